"""Semidefinite programs: the semidefinite variety, for a cost of known structure."""

from .objective import ProgramObjective
from .variety import ProgramVariety

__all__ = ["ProgramObjective", "ProgramVariety"]
