"""Low rank plus sparse gross errors."""

from .pca import RobustPCAResult, robust_pca

__all__ = ["RobustPCAResult", "robust_pca"]
