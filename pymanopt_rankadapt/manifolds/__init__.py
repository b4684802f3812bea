"""Points, strata, the tangent cone and the constraint sets."""

from .bounded_rank import BoundedRank, BoundedRankSphere

__all__ = ["BoundedRank", "BoundedRankSphere"]
