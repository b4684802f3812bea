"""Ready-made problems."""

from .applications.completion.matrix_completion import completion
from .applications.completion.weighted import weighted_approximation
from .applications.sdp.correlation import nearest_correlation
from .applications.sdp.program_problem import semidefinite
from .applications.sdp.sdpa import read_sdpa

__all__ = [
    "completion",
    "nearest_correlation",
    "read_sdpa",
    "semidefinite",
    "weighted_approximation",
]
