"""Positive semidefinite matrices: ``BoundedRankPSD``."""

from .variety import Semidefinite

__all__ = ["Semidefinite"]
