"""A cost on each variety: its evaluation, its normal part, its fixed-rank models."""

from . import general, semidefinite  # noqa: F401  (each registers its manifold)
from .local_model import LocalModel, Stratum
from .variety import Budget, Variety, variety_of

__all__ = ["Budget", "LocalModel", "Stratum", "Variety", "variety_of"]
