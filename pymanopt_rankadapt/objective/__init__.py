"""The cost, the gradient and its normal part at a point."""

from .bounded_rank_problem import BoundedRankProblem, objective_of
from .constrained import ConstrainedProblem, Multipliers

__all__ = ["BoundedRankProblem", "ConstrainedProblem", "Multipliers", "objective_of"]
