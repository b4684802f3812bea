"""Ready-made problems."""

from .matrix_completion import completion
from .weighted import weighted_approximation

__all__ = ["completion", "weighted_approximation"]
