"""Ready-made problems."""

from .correlation import nearest_correlation
from .matrix_completion import completion
from .weighted import weighted_approximation

__all__ = ["completion", "nearest_correlation", "weighted_approximation"]
