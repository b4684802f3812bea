"""General m×n matrices: ``BoundedRank`` and ``BoundedRankSphere``."""

from .general_variety import General

__all__ = ["General"]
