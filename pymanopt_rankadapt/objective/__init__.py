"""The cost, the gradient and its normal part at a point."""

from .bounded_rank_problem import BoundedRankProblem, objective_of

__all__ = ["BoundedRankProblem", "objective_of"]
