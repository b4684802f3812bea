"""Optimization over matrices of bounded rank, with the rank found for you.

The modules ``imputer``, ``plotting`` and ``distributed`` each need an extra, and are
imported on first use.
"""

import importlib
from types import ModuleType

from . import problems, strategies
from .fitting import CompletionModel, complete
from .manifolds import BoundedRank, BoundedRankSphere
from .optimizers import (
    BarzilaiBorwein,
    Event,
    NonmonotoneLineSearcher,
    ProjectedDescent,
    RankAdaptive,
    RankAdaptiveResult,
    Status,
)
from .problem import BoundedRankProblem
from .problems.entries import Entries
from .problems.kernels.threads import get_num_threads, set_num_threads

__version__ = "0.1.0"

__all__ = [
    "BarzilaiBorwein",
    "BoundedRank",
    "BoundedRankProblem",
    "BoundedRankSphere",
    "CompletionModel",
    "Entries",
    "Event",
    "NonmonotoneLineSearcher",
    "ProjectedDescent",
    "RankAdaptive",
    "RankAdaptiveResult",
    "Status",
    "complete",
    "get_num_threads",
    "problems",
    "set_num_threads",
    "strategies",
]


def __getattr__(name: str) -> ModuleType:
    if name in ("imputer", "plotting", "distributed"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
