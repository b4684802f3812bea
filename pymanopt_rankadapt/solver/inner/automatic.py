"""The default inner solver: L-BFGS, and second-order steps once that proves slow.

A run begins with L-BFGS. If many steps fail to gain a digit of the gradient, it enters
its second-order phase. There a Levenberg–Marquardt step by conjugate gradients is
followed by L-BFGS with the same preconditioner, for as long as that has the better

    pace = fall of the cost / work, in evaluations.

In either phase, the other kind of step is tried when the preferred kind finds none.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from ...linalg import thin
from ...objective.iterate import Iterate, Penalty
from ..moves import Visit
from ..run import Run
from .lbfgs import LBFGS
from .levenberg_marquardt import LevenbergMarquardt

# L-BFGS is slow if this many steps at one rank do not gain a digit of the gradient. A
# digit then costs about what a second-order step does. Tuned.
_PATIENCE = 30
# At a high rank r that step costs more, and the patience is r² over this. Tuned.
_RANK_SQUARED_PER_STEP = 4
# The pace of L-BFGS is taken over a window of this many steps. Tuned.
_WINDOW_STEPS = 5
# The most such windows that make up one iteration of the second-order phase. Tuned.
_MAX_WINDOWS = 6

_StepMethod = Callable[[Iterate, Penalty], Iterate | None]


class Automatic:
    """Descends at a fixed rank, and chooses between first- and second-order steps."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._lbfgs = LBFGS(run)
        self._newton = LevenbergMarquardt(run)
        self._regularization: Penalty = 0.0
        self._last_iterate: Iterate | None = None
        self._norm_at_last_digit = math.inf
        """The gradient's norm when it had last fallen tenfold."""
        self._steps_since_digit = 0
        self._pace_to_beat = math.inf
        """The last Newton step's pace while L-BFGS beats it, and otherwise infinite."""

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        run = self._run
        self._regularization = regularization
        if run.current is not self._last_iterate:
            self._norm_at_last_digit = math.inf
            self._pace_to_beat = math.inf
            self._newton.restart(run.current)
        while True:
            new = self._step(run.current)
            self._last_iterate = new
            if new is None:
                return False
            regularized = new.regularized(regularization)
            self._steps_since_digit += 1
            if regularized.gradient_norm < self._norm_at_last_digit / 10:
                self._norm_at_last_digit = regularized.gradient_norm
                self._steps_since_digit = 0
            if self._steps_since_digit >= self._patience(new.rank):
                run.begin_second_order_phase()
            if visit(new, regularized):
                return True

    def _patience(self, rank: int) -> float:
        """Return the steps that L-BFGS may take for one digit of the gradient."""
        patience = max(_PATIENCE, rank**2 / _RANK_SQUARED_PER_STEP)
        if self._run.effort.is_checked:
            return patience
        # No restart waits for the second-order phase, so L-BFGS may fill its memory.
        return max(patience, self._lbfgs.depth)

    def _step(self, iterate: Iterate) -> Iterate | None:
        """Return the next iterate, by the first kind of step that finds one."""
        run = self._run
        methods: list[_StepMethod]
        if not run.effort.is_second_order:
            methods = [self._lbfgs.step]
        elif run.state.is_second_order_phase:
            methods = [self._second_order_step, self._lbfgs.step]
        else:
            methods = [self._lbfgs.step, self._second_order_step]
        for method in methods:
            new = self._attempt(method, iterate)
            if new is not None:
                return new
            if run.accuracy.is_noise(iterate.gradient_norm):
                break
        return None

    def _second_order_step(
        self, iterate: Iterate, regularization: Penalty
    ) -> Iterate | None:
        """Take a Newton step, and then L-BFGS steps while they have the better pace.

        The Newton step is left out if L-BFGS was still ahead at the end of the last
        call. Return None if no step is found.
        """
        monitor = self._run.monitor
        new: Iterate | None = iterate
        if self._pace_to_beat == math.inf:
            work_before = monitor.work
            new = self._newton.step(iterate, regularization)
            if new is None or self._newton.local_model is None:
                return new
            pace = self._pace(iterate, new, work_before)
            if not pace or self._newton.is_gathering_pace:
                return new  # it does not show yet which is better
            self._pace_to_beat = pace
            self._lbfgs.restart(new, regularization, nearby=self._newton.local_model)

        assert new is not None
        for _ in range(_MAX_WINDOWS):
            new, is_ahead = self._lbfgs_window(new)
            if not is_ahead:
                self._pace_to_beat = math.inf
                break
        if new is iterate:  # L-BFGS found no step, so it is Newton's turn after all
            return self._second_order_step(iterate, regularization)
        return new

    def _lbfgs_window(self, start: Iterate) -> tuple[Iterate, bool]:
        """Take a window of L-BFGS steps, or as many as are found.

        Return the last iterate, and whether all were found, at a better pace than the
        last Newton step had.
        """
        work_before = self._run.monitor.work
        end = start
        for _ in range(_WINDOW_STEPS):
            new = self._attempt(self._lbfgs.step, end)
            if new is None:
                return end, False
            end = new
        is_behind = self._pace(start, end, work_before) <= self._pace_to_beat
        return end, not is_behind

    def _pace(self, start: Iterate, end: Iterate, work_before: float) -> float:
        """Return the fall of the regularized cost per unit of work since ``start``.

        ``work_before`` is the run's work at ``start``. A fall within rounding is zero.
        """
        run = self._run
        start = start.regularized(self._regularization)
        end = end.regularized(self._regularization)
        decrease = start.cost - end.cost
        if decrease > run.accuracy.rounding(start):
            return decrease / max(run.monitor.work - work_before, 1)
        return 0.0

    def _attempt(self, method: _StepMethod, iterate: Iterate) -> Iterate | None:
        """Take a step. Return None if there is none, or if it meets an infinity."""
        try:
            return method(iterate, self._regularization)
        except thin.NotFinite:
            self._run.monitor.note_cost(math.inf)
            return None
