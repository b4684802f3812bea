"""What differs between kinds of matrices, behind the one interface of ``Variety``."""

from . import general, semidefinite  # noqa: F401  (each registers its manifold)
from .variety import Budget, LocalModel, Stratum, Variety, variety_of

__all__ = ["Budget", "LocalModel", "Stratum", "Variety", "variety_of"]
