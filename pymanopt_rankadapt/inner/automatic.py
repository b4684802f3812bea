"""The default inner solver: L-BFGS, and second-order steps once that proves slow."""

from __future__ import annotations

import math

from ..engine.moves import Visit
from ..engine.run import Run
from ..objective.interface import Evaluation, Penalty, is_zero
from .lbfgs import LBFGS
from .second_order import SecondOrder
from .steady import SHORT, SteadyDescent

# L-BFGS is slow if this many steps at one rank do not gain a digit of the gradient. At
# that pace it needs 300 steps, each digit costing about what a second-order step does.
_PATIENCE, _DIGIT = 30, 0.1


class Automatic:
    """Descends from the run's current point."""

    def __init__(self, run: Run) -> None:
        self._run, self._first, self._second = run, LBFGS(run), SecondOrder(run)
        self._rank, self._norm, self._waited = -1, math.inf, 0
        self._may_switch = not run.objective.is_rough
        self._steady: SteadyDescent | None = None

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        run, is_done = self._run, False
        is_plain = is_zero(regularization) and run.objective.least_squares() is not None

        def watch(at: Evaluation, seen: Evaluation) -> bool:
            nonlocal is_done
            is_done = visit(at, seen)
            self._waited += 1
            if at.rank != self._rank or seen.gradient_norm < _DIGIT * self._norm:
                self._rank, self._norm, self._waited = at.rank, seen.gradient_norm, 0
            run.is_ill_conditioned |= self._waited >= _PATIENCE and self._may_switch
            return is_done or run.is_ill_conditioned

        def watch_for_steadiness(at: Evaluation, seen: Evaluation) -> bool:
            if watch(at, seen):
                return True
            scales = self._first.row_scales
            if is_plain and scales and self._first.length < SHORT * at.point.s[-1]:
                self._steady = SteadyDescent(run, scales)
            return self._steady is not None

        while not (is_done or run.is_ill_conditioned):
            steady = self._steady
            if (
                is_plain
                and steady
                and steady.last is run.current
                and steady.solve(watch)
            ):
                break
            self._steady = None
            if not self._first.solve(regularization, watch_for_steadiness):
                break
        if is_done:
            return True
        if self._may_switch and self._second.solve(regularization, visit):
            return True
        return self._first.solve(regularization, visit)
