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
    """Return the solvers of a run. Each takes over when the one before finds no step.

    ``stock`` is one of Pymanopt's optimizers. It compares only costs, and so gives out
    at half the digits. The default solver therefore follows it.
    """
    default = Automatic(run)
    if stock is None:
        return [default]
    return [StockSolver(run, problem, stock), default]
