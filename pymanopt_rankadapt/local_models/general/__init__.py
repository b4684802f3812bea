"""General m×n matrices: ``BoundedRank`` and ``BoundedRankSphere``."""

from .general_variety import GeneralVariety

__all__ = ["GeneralVariety"]
