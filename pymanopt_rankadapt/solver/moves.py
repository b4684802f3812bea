"""What a strategy may decide, and what the loop needs to carry it out."""

from __future__ import annotations

from collections.abc import Callable, Generator
from typing import NamedTuple, Protocol, TypeVar

from ..objective.iterate import Iterate, Penalty
from .status import Event


class Solve(NamedTuple):
    """A strategy's move: descend at the current rank, until told to stop or stalled.

    Attributes:
        until: Sees each iterate, with the regularization included. True ends the
            descent.
        max_steps: The most steps to take.
        regularization: The weight of a term sum(s) to add to the cost meanwhile.
        truncates: Whether to drop components that head for zero. With a penalty in
            the cost they are always dropped.

    Example:
        >>> Solve(lambda iterate: iterate.gradient_norm < 1e-6, max_steps=20).max_steps
        20
    """

    until: Callable[[Iterate], bool]
    max_steps: int | None = None
    regularization: Penalty = 0.0
    truncates: bool = False


class Jump(NamedTuple):
    """A strategy's move: go to an iterate that the run has evaluated.

    Attributes:
        to: The iterate.
        event: Its mark in the history. By default a change of rank is marked as an
            increase or a decrease.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> from pymanopt_rankadapt.strategies import Strategy
        >>> class OneComponent(Strategy):
        ...     def moves(self, run):
        ...         yield Jump(run.increased(by=1))
        >>> RankAdaptive(strategy=OneComponent(), verbosity=0).run(problem).rank
        1
    """

    to: Iterate
    event: Event | None = None


class Verify:
    """The default strategy's move: have the verifier judge the current point.

    If it rejects a stationary point, the run is no longer stationary afterwards. If it
    accepts one that the search would have gone on from, the run ends.
    """


T = TypeVar("T")
Moves = Generator[Solve | Jump | Verify, None, T]
"""Yields moves, and returns a T. Each move is carried out before it is resumed."""

Visit = Callable[[Iterate, Iterate], bool]
"""Takes each new iterate, plain and regularized. True ends the descent."""


class InnerSolver(Protocol):
    """Descends at a fixed rank from the current point of its run."""

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
