"""The solvers that descend at a fixed rank."""

from __future__ import annotations

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..moves import InnerSolver
from ..run import Run
from .automatic import Automatic
from .stock import StockSolver


def inner_solvers(
    run: Run, problem: Problem, stock: Optimizer | None
) -> list[InnerSolver]:
    """The solvers of a run. Each takes over when the one before finds no step.

    A stock solver compares only costs, and so gives out at half the digits.
    """
    own = Automatic(run)
    return [own] if stock is None else [StockSolver(run, problem, stock), own]
