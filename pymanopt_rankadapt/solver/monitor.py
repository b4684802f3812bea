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
from ..local_models import Variety
from ..objective.iterate import Iterate
from ..objective.metering import metered
from .status import Event, Record, State, Status

# On a cost of the user's, the search leaves this share of each budget for measuring its
# last point, but no more than so many calls.
_RESERVE, _MOST_RESERVE = 0.1, 200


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
        self._is_metered = self._is_unlimited = self._has_reserve = False
        self._started = time.perf_counter()
        self.history: list[Record] = []
        self.points: list[Any] = []
        """The point of each row, if Pymanopt's log is asked for."""
        self.best: Iterate | None = None
        self.evaluations = 0
        """The calls of the cost. Its gradient and constraints at one point add none."""
        self.work = 0.0
        """The evaluations, and as many more as dear linear algebra is worth."""
        self.met_non_finite = False
        """Whether a trial since the last iterate had no finite cost."""
        self._table: Any = VoidPrinter()

    def watch(
        self, variety: Variety, cost: Callable[[Iterate], float], is_metered: bool
    ) -> None:
        """Begin. ``cost`` gives that of an iterate as the user knows it.

        If metered, the cost is the user's, and reports each call to ``count_call``.
        """
        self._variety, self.cost, settings = variety, cost, self._settings
        self._is_metered = is_metered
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

    @property
    def has_budget(self) -> bool:
        return self._spent_budget() is None

    def count_call(self) -> None:
        """Count a call of the cost that is about to happen, if the budgets allow it."""
        if self._is_unlimited and not self._is_metered:
            return
        self._stop_if_spent()
        self.evaluations += 1

    def spend_evaluation(self) -> None:
        """Count the work of an evaluation, or of a product with the Hessian."""
        if self._is_metered:
            self._stop_if_spent()
        else:
            self.count_call()
        self.work += 1

    def _stop_if_spent(self) -> None:
        # Nothing can be returned before the first iterate, unless by one more call.
        if self._is_unlimited or not (self.history or self._is_metered):
            return
        status = self._spent_budget()
        if status is not None:
            raise Stop(status)

    def _spent_budget(self) -> Status | None:
        calls: float = self._settings.max_cost_evaluations
        seconds = self._settings.max_time
        if self._is_metered and not self._has_reserve:
            pace = self.elapsed / max(self.evaluations, 1)
            calls -= max(min(_RESERVE * calls, _MOST_RESERVE), 1)
            seconds -= min(_RESERVE * seconds, _MOST_RESERVE * pace)
        if self.evaluations + 1 > calls:
            return Status.MAX_COST_EVALUATIONS
        return Status.MAX_TIME if self.elapsed >= seconds else None

    def spend_work(self, evaluations: float) -> None:
        self.work += evaluations

    def note_cost(self, cost: float) -> None:
        """See the cost of a trial."""
        self.met_non_finite |= cost == math.inf

    @contextmanager
    def unlimited(self) -> Iterator[None]:
        """Lift the budgets meanwhile, for work that the result cannot do without."""
        before, self._is_unlimited = self._is_unlimited, True
        try:
            yield
        finally:
            self._is_unlimited = before

    @contextmanager
    def with_reserve(self) -> Iterator[None]:
        """Let the verifier spend what the search had to leave of the budgets."""
        before, self._has_reserve = self._has_reserve, True
        try:
            yield
        finally:
            self._has_reserve = before

    def record(self, iterate: Iterate, event: Event | None, iteration: int) -> None:
        """Add a row to the history and the table."""
        cost, norm = (
            self.cost(iterate),
            self._variety.variable.to_users(iterate).gradient_norm,
        )
        self.history.append(
            Record(iteration, cost, iterate.rank, norm, self.elapsed, event)
        )
        if self._settings.log_verbosity >= 1:
            self.points.append(self._variety.public_point(iterate))
        label = event.value if event else ""
        self._table.print_row([iteration, iterate.rank, cost, norm, label])
        if self.best is None or iterate.cost <= self.best.cost:
            self.best = iterate

    def record_next(self, iterate: Iterate, event: Event | None) -> None:
        """Record the next iterate, and show it to the callback."""
        self.met_non_finite = False
        if self.iteration >= self._settings.max_iterations:
            raise Stop(Status.MAX_ITERATIONS)
        self.record(iterate, event, self.iteration + 1)
        if self._callback is not None:
            point = copy.deepcopy(self._variety.public_point(iterate))
            with metered(None):  # what the callback evaluates is not the run's work
                stops = self._callback(State(*self.history[-1], point))
            if stops:
                raise Stop(Status.CALLBACK)
