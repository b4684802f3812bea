"""Points, strata, the tangent cone and the constraint sets."""

from .bounded_rank import BoundedRank, BoundedRankSphere, RankBounded
from .semidefinite import BoundedRankPSD

__all__ = ["BoundedRank", "BoundedRankPSD", "BoundedRankSphere", "RankBounded"]
