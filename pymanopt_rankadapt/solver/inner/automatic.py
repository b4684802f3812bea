"""The default inner solver: L-BFGS, and second-order steps once that proves slow."""

from __future__ import annotations

import math
from collections.abc import Callable

from ...linalg import thin
from ...objective.iterate import Iterate, Penalty
from ..moves import Visit
from ..run import Run
from .lbfgs import LBFGS
from .levenberg_marquardt import SecondOrder

# L-BFGS is slow if this many steps at one rank do not gain a digit of the gradient. At
# that pace it needs 300 steps, each digit costing about what a second-order step does.
# At a high rank r that step's blocks cost more, and the patience is r² / 4.
_PATIENCE = 30
# The steps over which its pace is taken.
_WINDOW = 5


class Automatic:
    """Descends from the run's current point."""

    def __init__(self, run: Run) -> None:
        self._run, self._first, self._second = run, LBFGS(run), SecondOrder(run)
        self._last: Iterate | None = None
        self._regularization: Penalty = 0.0
        self._norm, self._waited = math.inf, 0
        self._pace_to_beat = math.inf
        """The last Newton step's gain per evaluation, while L-BFGS beats it."""

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        run, self._regularization = self._run, regularization
        if run.current is not self._last:
            self._norm = self._pace_to_beat = math.inf
            self._second.restart(run.current)
        while (new := self._step(run.current)) is not None:
            self._last, regularized = new, new.regularized(regularization)
            self._waited += 1
            if regularized.gradient_norm < self._norm / 10:
                self._norm, self._waited = regularized.gradient_norm, 0
            # Where no trial waits for it, Newton's turn comes once the memory is full.
            depth = 0 if run.effort.is_checked else self._first.depth
            if self._waited >= max(_PATIENCE, new.rank**2 / 4, depth):
                run.begin_second_order_phase()
            if visit(new, regularized):
                return True
        self._last = None
        return False

    def _step(self, iterate: Iterate) -> Iterate | None:
        run = self._run
        steps = [self._first.step, self._second_order_step][
            : 1 + run.effort.is_second_order
        ]
        for step in steps[:: -1 if run.state.is_second_order_phase else 1]:
            if new := self._tried(step, iterate):
                return new
            if run.accuracy.is_noise(iterate.gradient_norm):
                break
        return None

    def _second_order_step(
        self, iterate: Iterate, regularization: Penalty
    ) -> Iterate | None:
        """A Newton step, and then L-BFGS while that gains more for its work."""
        new: Iterate | None = iterate
        if self._pace_to_beat == math.inf:
            work = self._run.monitor.work
            new = self._second.step(iterate, regularization)
            if new is None or self._second.local is None:
                return new
            pace = self._pace(iterate, new, work)
            if not pace or self._second.is_gathering_pace:
                return new  # it does not show yet which is better
            self._pace_to_beat = pace
            self._first.restart(new, regularization, like=self._second.local)
        assert new is not None
        for _ in range(_PATIENCE // _WINDOW):
            before, work = new, self._run.monitor.work
            for _ in range(_WINDOW):
                if not (further := self._tried(self._first.step, new)):
                    break
                new = further
            if not further or self._pace(before, new, work) <= self._pace_to_beat:
                self._pace_to_beat = math.inf
                break
        return (
            self._second_order_step(iterate, regularization) if new is iterate else new
        )

    def _pace(self, before: Iterate, after: Iterate, work: float) -> float:
        run, (a, b) = (
            self._run,
            (x.regularized(self._regularization) for x in (before, after)),
        )
        gain = a.cost - b.cost
        return (
            gain / max(run.monitor.work - work, 1)
            if gain > run.accuracy.rounding(a)
            else 0.0
        )

    def _tried(
        self, step: Callable[[Iterate, Penalty], Iterate | None], iterate: Iterate
    ) -> Iterate | None:
        try:
            return step(iterate, self._regularization)
        except thin.NotFinite:
            self._run.monitor.note_cost(math.inf)
            return None
