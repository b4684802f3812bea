"""The history, the printed table and the budgets of a run."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from pymanopt.tools.printer import ColumnPrinter, VoidPrinter

from .._pymanopt import Settings
from ..objective.iterate import Iterate
from ..varieties import Variety
from .records import Event, Record, State, Status


class Stop(Exception):
    """Ends a run from however deep inside it."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """Sees every iterate, keeps the best, and stops the run when it must."""

    def __init__(
        self, settings: Settings, callback: Callable[[State], Any] | None
    ) -> None:
        self._settings, self._callback = settings, callback
        self._is_quiet = self._is_unlimited = False
        self._started = time.perf_counter()
        self.history: list[Record] = []
        self.points: list[Any] = []
        """The point of each row, if Pymanopt's log is asked for."""
        self.best: Iterate | None = None
        self.evaluations = 0
        self.work = 0.0
        """The evaluations, and as many more as dear linear algebra is worth."""
        self.met_non_finite = False
        """Whether a trial since the last iterate had no finite cost."""
        self._table: Any = VoidPrinter()

    def watch(self, variety: Variety, cost: Callable[[Iterate], float]) -> None:
        """Begin. ``cost`` gives that of an iterate as the user knows it."""
        self._variety, self.cost, settings = variety, cost, self._settings
        if settings.verbosity >= 1:
            print(f"Optimizing... ({variety.describe()})")
        if settings.verbosity >= 2:
            columns = [("Iteration", "6d"), ("Rank", "4d"), ("Cost", "+.16e")]
            columns += [("Gradient norm", ".8e"), ("Event", "")]
            self._table = ColumnPrinter(columns=columns)
        self._table.print_header()

    def release(self) -> None:
        """Let go of the variety, which holds this too, to free its arrays."""
        del self._variety, self.cost

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def iteration(self) -> int:
        return self.history[-1].iteration if self.history else 0

    def spend_evaluation(self) -> None:
        """Count an evaluation that is about to happen, if the budgets allow it."""
        if self._is_unlimited:
            return
        if self.history and self.evaluations >= self._settings.max_cost_evaluations:
            raise Stop(Status.MAX_COST_EVALUATIONS)
        if self.history and self.elapsed >= self._settings.max_time:
            raise Stop(Status.MAX_TIME)
        self.evaluations += 1
        self.work += 1

    def spend_work(self, evaluations: float) -> None:
        self.work += evaluations

    def note_cost(self, cost: float) -> None:
        """See the cost of a trial."""
        self.met_non_finite |= cost == math.inf

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """Lift the budgets meanwhile, and count nothing: for the work of the report."""
        self._is_unlimited = True
        try:
            yield
        finally:
            self._is_unlimited = False

    @contextmanager
    def quiet(self) -> Iterator[None]:
        """Record no iterates meanwhile. The other budgets still hold."""
        self._is_quiet = True
        try:
            yield
        finally:
            self._is_quiet = False

    def record(self, at: Iterate, event: Event | None, iteration: int) -> None:
        """Add a row to the history and the table."""
        cost, norm = self.cost(at), self._variety.expressed(at, True).gradient_norm
        self.history.append(Record(iteration, cost, at.rank, norm, self.elapsed, event))
        if self._settings.log_verbosity >= 1:
            self.points.append(self._variety.public_point(at))
        label = event.value if event else ""
        self._table.print_row([iteration, at.rank, cost, norm, label])
        if self.best is None or at.cost <= self.best.cost:
            self.best = at

    def iterate(self, at: Iterate, event: Event | None) -> None:
        """Record the next iterate, and show it to the callback."""
        self.met_non_finite = False
        if self._is_quiet:
            return
        if self.iteration >= self._settings.max_iterations:
            raise Stop(Status.MAX_ITERATIONS)
        self.record(at, event, self.iteration + 1)
        if self._callback is not None:
            point = copy.deepcopy(self._variety.public_point(at))
            if self._callback(State(*self.history[-1], point)):
                raise Stop(Status.CALLBACK)
