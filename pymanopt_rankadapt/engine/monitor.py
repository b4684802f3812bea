"""The history, the printed table and the budgets of a run."""

from __future__ import annotations

import copy
import time
from collections.abc import Callable
from typing import Any

from pymanopt.tools.printer import ColumnPrinter, VoidPrinter

from .._pymanopt import Settings
from ..objective.interface import Evaluation, Objective
from .records import Event, Record, State, Status


class Stop(Exception):
    """Ends a run from however deep inside it."""

    def __init__(self, status: Status) -> None:
        self.status = status


class Monitor:
    """Sees every iterate, keeps the best, and stops the run when it must."""

    def __init__(
        self,
        objective: Objective,
        settings: Settings,
        callback: Callable[[State], Any] | None,
    ) -> None:
        self._objective, self._settings = objective, settings
        self._callback = callback
        self._started = time.perf_counter()
        self.history: list[Record] = []
        self.points: list[Any] = []
        """The point of each row, if Pymanopt's log is asked for."""
        self.best: Evaluation | None = None
        self.evaluations = 0
        self.other_work = 0.0
        """Linear algebra that is dear, as the evaluations that would take as long."""
        self._table: Any = VoidPrinter()
        if settings.verbosity >= 1:
            print(f"Optimizing... ({objective.describe()})")
        if settings.verbosity >= 2:
            columns = [("Iteration", "6d"), ("Rank", "4d"), ("Cost", "+.16e")]
            columns += [("Gradient norm", ".8e"), ("Event", "")]
            self._table = ColumnPrinter(columns=columns)
        self._table.print_header()

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def work(self) -> float:
        return self.evaluations + self.other_work

    @property
    def iteration(self) -> int:
        return self.history[-1].iteration if self.history else 0

    def spend_evaluation(self) -> None:
        """Count an evaluation that is about to happen, if the budgets allow it."""
        if self.history and self.evaluations >= self._settings.max_cost_evaluations:
            raise Stop(Status.MAX_COST_EVALUATIONS)
        if self.history and self.elapsed >= self._settings.max_time:
            raise Stop(Status.MAX_TIME)
        self.evaluations += 1

    def record(self, at: Evaluation, event: Event | None, iteration: int) -> None:
        """Add a row to the history and the table."""
        cost, norm = self._objective.public_cost(at), at.gradient_norm
        self.history.append(Record(iteration, cost, at.rank, norm, self.elapsed, event))
        if self._settings.log_verbosity >= 1:
            self.points.append(self._objective.public_point(at))
        label = event.value if event else ""
        self._table.print_row([iteration, at.rank, cost, norm, label])
        if self.best is None or at.cost <= self.best.cost:
            self.best = at

    def iterate(self, at: Evaluation, event: Event | None) -> None:
        """Record the next iterate, and show it to the callback."""
        if self.iteration >= self._settings.max_iterations:
            raise Stop(Status.MAX_ITERATIONS)
        self.record(at, event, self.iteration + 1)
        if self._callback is not None:
            point = copy.deepcopy(self._objective.public_point(at))
            if self._callback(State(*self.history[-1], point)):
                raise Stop(Status.CALLBACK)
