"""Ready-made problems."""

from .correlation import nearest_correlation
from .matrix_completion import completion
from .sdpa import read_sdpa
from .semidefinite import semidefinite
from .weighted import weighted_approximation

__all__ = [
    "completion",
    "nearest_correlation",
    "read_sdpa",
    "semidefinite",
    "weighted_approximation",
]
