"""Positive semidefinite matrices: ``BoundedRankPSD``."""

from .semidefinite_variety import Semidefinite

__all__ = ["Semidefinite"]
