"""Optimization over matrices of bounded rank, with the rank found for you."""

from . import problems, strategies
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
