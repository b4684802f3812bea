"""Positive semidefinite matrices: ``BoundedRankPSD``."""

from .semidefinite_variety import SemidefiniteVariety

__all__ = ["SemidefiniteVariety"]
