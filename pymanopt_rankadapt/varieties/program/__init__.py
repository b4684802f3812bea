"""Semidefinite programs: the semidefinite variety, for a cost of known structure."""

from .variety import ProgramVariety

__all__ = ["ProgramVariety"]
