"""Matrix completion: observed entries, the costs on them, and their faster steps."""

from ...local_models.general.entrywise_least_squares import register_recognizer
from .sampled_least_squares import SampledLeastSquares

register_recognizer(SampledLeastSquares)
