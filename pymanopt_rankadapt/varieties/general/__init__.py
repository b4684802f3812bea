"""General m×n matrices: ``BoundedRank`` and ``BoundedRankSphere``."""

from .variety import General

__all__ = ["General"]
