"""General m×n matrices: ``BoundedRank`` and ``BoundedRankSphere``."""
