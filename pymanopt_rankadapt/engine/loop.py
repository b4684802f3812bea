"""The outer loop: it carries out a strategy's moves and has the last word."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..objective.iterate import Iterate, Penalty
from . import checks, truncation
from .monitor import Stop
from .moves import InnerSolver, Jump, Moves, Solve, T
from .records import Event, Status
from .run import Run

# A solve has stalled after this many steps, plus a tenth of the run's, in which the
# cost has not fallen past rounding nor the gradient by a tenth.
_IDLE_STEPS = 30


class _Progress:
    """Notices when neither the cost nor the gradient has improved for a long time."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.reset()

    def reset(self) -> None:
        self._cost = self._norm = math.inf
        self._idle = 0

    def has_ended(self, at: Iterate) -> bool:
        run = self._run
        self._idle += 1
        if at.cost < self._cost - run.rounding(at):
            self._cost, self._norm, self._idle = at.cost, at.gradient_norm, 0
        elif at.gradient_norm < 0.9 * self._norm:
            self._norm, self._idle = at.gradient_norm, 0
        return self._idle > _IDLE_STEPS + run.monitor.iteration / 10


class Loop:
    """Runs a strategy to its end."""

    def __init__(self, run: Run, solvers: list[InnerSolver], adapts: bool) -> None:
        self._run, self._solvers, self._adapts = run, solvers, adapts
        self._progress = _Progress(run)
        self._regularization: Penalty = 0.0
        self._vanishing = truncation.VanishingComponents(run)

    def finish(
        self, moves: Callable[[], Moves[Status | None]], may_be_saddle: bool
    ) -> Status:
        """Run, and return why it ended. Budgets end it by raising ``Stop``."""
        run = self._run
        while True:
            failure = self.carry_out(moves()) or Status.STALLED
            if not run.is_stationary():
                if self._adapts and (zero := checks.lower_at_zero(run)):
                    self._jump(Jump(zero))
                    continue
                return Status.NOT_FINITE if run.monitor.met_non_finite else failure
            if not run.effort.is_checked:
                return Status.STOPPING_RULE
            lower = checks.lower_point(run)
            if lower is None and may_be_saddle:
                lower = self._below_saddle()
                may_be_saddle = lower is not None
            if lower is None:
                break
            if not self._adapts:
                return Status.FALSE_LIMIT
            self._jump(Jump(lower, Event.ESCAPE))
        if checks.gradient_is_wrong(run):
            return Status.STALLED
        if self._adapts:
            self.carry_out(truncation.truncate_negligible(run))
        if run.accuracy.is_precision_limited(run.stationarity(counts_rounding=True)):
            return Status.PRECISION_LIMIT
        return Status.CONVERGED

    def carry_out(self, moves: Moves[T]) -> T:
        """Make each move, and return what the generator does."""
        if self._run.is_on_target(self._run.current):
            raise Stop(Status.TARGET_COST)
        while True:
            try:
                move = next(moves)
            except StopIteration as end:
                return end.value
            if isinstance(move, Jump):
                self._jump(move)
            elif isinstance(move, Solve):
                self._solve(move)
            else:
                raise TypeError(f"A strategy must yield Solve or Jump, got {move!r}.")

    def _below_saddle(self) -> Iterate | None:
        run, at = self._run, self._run.current
        if not at.rank or (run.spare and run.variety.is_convex):
            return None
        # Where the normal part vanishes, a new component is one more free direction.
        widens = run.spare > 0 and not run.penalty
        with run.monitor.quiet():
            end = self.carry_out(checks.nudge_and_descend(run, widens))
        return end if end and end.cost < at.cost - run.negligible() else None

    def _jump(self, move: Jump) -> None:
        self._progress.reset()
        self._run.advance(*move)

    def _solve(self, move: Solve) -> None:
        run, regularization = self._run, move.regularization
        if not np.array_equal(regularization, self._regularization):
            self._regularization = regularization
            self._progress.reset()
        run.resume()
        steps = move.max_steps or math.inf
        truncates = move.truncates or run.penalty > 0
        is_done, is_idle = move.until(run.current.regularized(regularization)), False

        def has_vanishing(seen: Iterate) -> bool:
            return truncates and bool(self._vanishing.mark(seen).any())

        def visit(at: Iterate, seen: Iterate) -> bool:
            nonlocal is_done, is_idle, steps
            run.advance(at)
            steps -= 1
            is_done = move.until(seen) or steps <= 0
            is_idle = self._progress.has_ended(seen)
            return is_done or is_idle or has_vanishing(seen)

        solvers = list(self._solvers)
        while not is_done:
            is_idle = False
            has_failed = not solvers[0].solve(regularization, visit) or is_idle
            if has_vanishing(run.current.regularized(regularization)) and (
                cut := self._vanishing.without(regularization)
            ):
                self._jump(Jump(cut))
                if np.ndim(regularization):
                    return  # the weights were for the components that it had
                is_done = move.until(cut.regularized(regularization)) or is_done
            elif has_failed and not is_done:
                self._progress.reset()
                solvers.pop(0)
                if not solvers:
                    run.stall()
                    return
