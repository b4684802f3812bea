"""Optimization over matrices of bounded rank, with the rank found for you.

The modules ``imputer``, ``plotting`` and ``distributed`` each need an extra, and are
imported on first use.
"""

import importlib
from types import ModuleType

from . import _compat, problems, strategies
from .engine.records import Event, Status
from .fitting import CompletionModel, complete
from .inner.barzilai_borwein import BarzilaiBorwein, NonmonotoneLineSearcher
from .manifolds import BoundedRank, BoundedRankPSD, BoundedRankSphere
from .objective import BoundedRankProblem, ConstrainedProblem
from .observations.kernels.threads import get_num_threads, set_num_threads
from .optimizers import ProjectedDescent, RankAdaptive, RankAdaptiveResult
from .problems.entries import Entries
from .problems.linear_map import LinearMap
from .robust import RobustPCAResult, robust_pca
from .verification import Verification, verify

__version__ = "0.4.0.dev0"

__all__ = [
    "BarzilaiBorwein",
    "BoundedRank",
    "BoundedRankPSD",
    "BoundedRankProblem",
    "BoundedRankSphere",
    "CompletionModel",
    "ConstrainedProblem",
    "Entries",
    "Event",
    "LinearMap",
    "NonmonotoneLineSearcher",
    "ProjectedDescent",
    "RankAdaptive",
    "RankAdaptiveResult",
    "RobustPCAResult",
    "Status",
    "Verification",
    "complete",
    "get_num_threads",
    "problems",
    "robust_pca",
    "set_num_threads",
    "strategies",
    "verify",
]

_compat.install()


def __getattr__(name: str) -> ModuleType:
    if name in ("imputer", "plotting", "distributed"):
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
