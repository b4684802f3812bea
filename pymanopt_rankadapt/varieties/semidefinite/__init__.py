"""Positive semidefinite matrices: ``BoundedRankPSD``."""
