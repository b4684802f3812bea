"""The optimizers that users construct, and their result."""

from .projected_descent import ProjectedDescent
from .rank_adaptive import RankAdaptive
from .result import RankAdaptiveResult

__all__ = ["ProjectedDescent", "RankAdaptive", "RankAdaptiveResult"]
