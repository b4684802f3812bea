"""A run's calls to the verifier, and what the run does when its point is rejected."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from ..objective.iterate import Iterate
from ..verification import Criteria, Finding, Hints, Verdict, judge, unmeasured
from .accuracy import COARSEST, TOLERANCE
from .monitor import Stop
from .run import Run
from .status import Event, Status

# A run gives up after this many rejections that were followed by no fall of the cost.
_PATIENCE = 8
# The most steps of the verifier's that are taken in a row.
_POLISHING_STEPS = 3
# A run is idle once its work has grown by this factor, and by about the evaluations of
# a verification, with no fall of the cost.
_IDLE_FACTOR, _IDLE_WORK = 1.5, 200

_STATUSES = {
    Finding.CONVERGED: Status.CONVERGED,
    Finding.INFEASIBLE: Status.INFEASIBLE,
    Finding.ROUNDING: Status.PRECISION_LIMIT,
    Finding.NO_MINIMUM: Status.NO_MINIMUM,
    Finding.NOT_FINITE: Status.NOT_FINITE,
    Finding.WRONG_GRADIENT: Status.STALLED,
    Finding.DEGENERATE: Status.STALLED,
}
_FINAL = _STATUSES.keys() - {Finding.ROUNDING}


def status_of(verdict: Verdict, otherwise: Status) -> Status:
    """The only way to ``CONVERGED`` or ``INFEASIBLE``."""
    if otherwise in (Status.CONVERGED, Status.INFEASIBLE):  # a strategy's own claim
        otherwise = Status.STALLED
    return _STATUSES.get(verdict.finding, otherwise)


class Idleness:
    """Notices when a run has spent as much on nothing as on all that it has gained."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._cost = math.inf
        self._work = run.monitor.work

    def observe(self, cost: float, negligible: float) -> None:
        """Count from now if the cost has fallen by more than a negligible amount."""
        if cost < self._cost - negligible:
            self._cost = cost
            self.reset()

    def is_due(self) -> bool:
        """Whether to ask the verifier."""
        return self._run.monitor.work >= _IDLE_FACTOR * self._work + _IDLE_WORK

    def reset(self) -> None:
        """Count from now."""
        self._work = self._run.monitor.work


class Verdicts:
    """Asks for the verdict on a run's current point, and remembers the last."""

    def __init__(
        self,
        run: Run,
        problem: Any,
        criteria: Criteria,
        seed: int,
        flatter_point: Callable[[], Any],
    ) -> None:
        self._run = run
        self._problem = problem
        self._criteria = criteria
        self._seed = seed
        self._flatter_point = flatter_point
        self._last: tuple[Iterate, Verdict] | None = None
        self._rejected: Iterate | None = None
        self._lowest = math.inf
        self._fruitless = 0

    @property
    def is_convex(self) -> bool:
        """Whether the user has said so."""
        return self._criteria.is_convex

    @property
    def known(self) -> Verdict | None:
        """That on the current point, if it has been asked for."""
        if self._last and self._last[0] is self._run.current:
            return self._last[1]
        return None

    def current(self, multipliers: Any = None, measures_only: bool = False) -> Verdict:
        """That on the current point. Under constraints it is never an old one."""
        run = self._run
        if self.known and multipliers is None:
            return self.known
        hints = Hints(
            multipliers,
            run.variety.variable.changes(),
            run.state.is_second_order_phase,
            flatter_point=self._flatter_point,
        )
        with run.monitor.with_reserve() if measures_only else nullcontext():
            verdict = judge(
                self._problem,
                run.variety.public_point(run.current),
                self._criteria._replace(measures_only=measures_only),
                hints,
                np.random.default_rng(self._seed),
            )
        self._last = run.current, verdict
        return verdict

    def final(self, status: Status, multipliers: Any) -> Verdict:
        """That to report. A point that has not been judged is only measured."""
        if self.known and self.known.converged == (status is Status.CONVERGED):
            return self.known
        self._last = None
        monitor = self._run.monitor
        # The budgets are for the user's functions. Measuring one of ours is short.
        is_users = self._run.variety.has_users_cost
        with suppress(Stop), nullcontext() if is_users else monitor.unlimited():
            return self.current(multipliers, measures_only=True)
        return unmeasured(Finding.UNTESTED, self._problem, self._criteria)

    def may_go_on(self, verdict: Verdict) -> bool:
        """Whether more search could change a verdict. Each call is a rejection."""
        if verdict.finding in _FINAL:
            return False
        iterate = self._run.current
        has_fallen = iterate.cost < self._lowest - self._run.accuracy.rounding(
            self._run.current
        )
        self._fruitless = 0 if has_fallen else self._fruitless + 1
        self._lowest = min(self._lowest, iterate.cost)
        return self._fruitless < _PATIENCE

    def go_lower(self, verdict: Verdict) -> bool:
        """Jump to the verdict's lower point. Return whether it has one."""
        run = self._run
        if verdict.lower is None:
            return False
        lower = run.variety.first_iterate(verdict.lower.public_point())
        if lower.cost == math.inf:
            return False
        run.escape(lower)
        return True

    def polished(self, verdict: Verdict) -> Verdict:
        """Take the verifier's own steps from a point where the search gets no further.

        They are Newton's, in other units, and so may see what the search cannot.
        """
        run, last = self._run, math.inf
        start, first = run.current, verdict
        for _ in range(_POLISHING_STEPS):
            is_short = verdict.finding in (Finding.NOT_STATIONARY, Finding.LONG_STEP)
            is_near = verdict.excess < min(last, COARSEST / TOLERANCE)
            keeps_rank = verdict.lower and verdict.lower.rank <= start.rank
            if not (is_short and is_near and keeps_rank and self.go_lower(verdict)):
                break
            last, verdict = verdict.excess, self.current()
        if verdict.converged or run.current.cost <= start.cost:
            return verdict
        run.advance(start, Event.RESTORE)
        self._last = run.current, first
        return first

    def resume(self, verdict: Verdict) -> bool:
        """Prepare a run to go on from a point that it took for stationary.

        Return False if there is no use in that.
        """
        run, iterate = self._run, self._run.current
        is_stuck = run.state.stalled or iterate is self._rejected
        self._rejected = iterate
        if not self.may_go_on(verdict):
            return False
        if verdict.finding is Finding.SADDLE:
            return self.go_lower(verdict)
        run.accuracy.demand(run.stationarity(counts_rounding=True) / verdict.excess)
        if verdict.finding is Finding.LONG_STEP:
            run.begin_second_order_phase()
        return self.go_lower(verdict) if is_stuck else True
