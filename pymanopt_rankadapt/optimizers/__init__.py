"""The outer loop, its strategies and the inner solvers."""

from .barzilai_borwein import BarzilaiBorwein, NonmonotoneLineSearcher
from .projected_descent import ProjectedDescent
from .rank_adaptive import RankAdaptive
from .result import Event, RankAdaptiveResult, Status

__all__ = [
    "BarzilaiBorwein",
    "Event",
    "NonmonotoneLineSearcher",
    "ProjectedDescent",
    "RankAdaptive",
    "RankAdaptiveResult",
    "Status",
]
