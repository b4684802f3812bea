"""What a strategy may decide. The outer loop carries it out."""

from __future__ import annotations

import abc
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

from pymanopt.optimizers.optimizer import Optimizer

from ..problem.objective import Evaluation
from .result import Event, Status
from .run import Run


class Solve(NamedTuple):
    """Descend at fixed rank, until told to stop or stalled."""

    until: Callable[[Evaluation], bool]
    """Sees each iterate, with the damping included."""
    max_steps: int | None = None
    damping: float = 0.0
    """The weight of a term sum(s) to add to the cost meanwhile."""
    sheds: bool = False
    """Drop components that head for zero. A cost with a penalty always does."""


class Jump(NamedTuple):
    """Go to a point that has been evaluated."""

    to: Evaluation
    event: Event | None = None


T = TypeVar("T")
Moves = Generator[Solve | Jump, None, T]


class Strategy(abc.ABC):
    """The settings of a method that decides when and how the rank changes."""

    @abc.abstractmethod
    def _moves(self, run: Run) -> Moves[Status]:
        """Yield moves until the point is stationary or nothing is left to try.

        Return the status to report if the point then proves not to be stationary.
        """

    def _opening(self, run: Run, has_start: bool) -> Moves[None]:
        """Yield the moves that come once, before all others."""
        yield from ()

    def _inner(self) -> Optimizer | None:
        """The method's own inner optimizer, if it has one."""
        return None
