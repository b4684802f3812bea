"""The outer loop: it carries out a strategy's moves until the verifier agrees."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..objective.iterate import Iterate, Penalty
from ..verification import Finding, Verdict
from . import lower_points, truncation
from .monitor import Stop
from .moves import InnerSolver, Jump, Moves, Solve, T, Verify
from .run import Run
from .status import Status
from .verdicts import Verdicts, status_of

# A solve has stalled after this many steps, plus a tenth of the run's, in which the
# cost has not fallen past rounding nor the gradient by a tenth.
_IDLE_STEPS = 30


class Progress:
    """Notices when neither the cost nor the gradient has improved for a long time."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.reset()

    def reset(self) -> None:
        self._cost = self._norm = math.inf
        self._idle = 0

    def has_ended(self, iterate: Iterate) -> bool:
        run = self._run
        self._idle += 1
        if iterate.cost < self._cost - run.accuracy.rounding(iterate):
            self._cost, self._norm, self._idle = iterate.cost, iterate.gradient_norm, 0
        elif iterate.gradient_norm < 0.9 * self._norm:
            self._norm, self._idle = iterate.gradient_norm, 0
        return self._idle > _IDLE_STEPS + run.monitor.iteration / 10


class Loop:
    """Runs a strategy to its end."""

    def __init__(
        self,
        run: Run,
        solvers: list[InnerSolver],
        adapts: bool,
        verdicts: Verdicts | None = None,
    ) -> None:
        """Without ``verdicts``, a stationary point ends it as ``STOPPING_RULE``."""
        self._run, self._solvers, self._adapts = run, solvers, adapts
        self._verdicts = verdicts
        self._progress = Progress(run)
        self._regularization: Penalty = 0.0
        self._vanishing = truncation.VanishingComponents(run)

    def finish(self, moves: Callable[[], Moves[Status | None]]) -> Status:
        """Run, and return why it ended. Budgets end it by raising ``Stop``."""
        run = self._run
        while True:
            failure = self.carry_out(moves()) or Status.STALLED
            if run.monitor.met_non_finite:
                failure = Status.NOT_FINITE
            is_stationary = run.is_stationary()
            lower = self._lower_point(is_stationary)
            if lower and not self._adapts:
                return Status.FALSE_LIMIT
            if lower:
                self._progress.reset()
                (run.escape if is_stationary else run.advance)(lower)
                continue
            if is_stationary and self._adapts and run.effort.is_checked:
                self.carry_out(truncation.truncate_negligible(run))
            if self._verdicts is None:
                return Status.STOPPING_RULE if is_stationary else failure
            verdict = self._verdicts.current()
            if run.state.stalled and self._adapts:
                verdict = self._verdicts.polished(verdict)
            is_saddle = verdict.finding is Finding.SADDLE
            if is_saddle and not self._adapts:
                return Status.FALSE_LIMIT
            if not ((is_stationary or is_saddle) and self._resumes(verdict)):
                is_at_rounding = is_stationary and not is_saddle
                return status_of(
                    verdict, Status.PRECISION_LIMIT if is_at_rounding else failure
                )

    def carry_out(self, moves: Moves[T]) -> T:
        """Make each move, and return what the generator does."""
        self._run.stop_if_on_target()
        while True:
            try:
                move = next(moves)
            except StopIteration as end:
                return end.value
            if isinstance(move, Jump):
                self._jump(move)
            elif isinstance(move, Solve):
                self._solve(move)
            elif isinstance(move, Verify):
                self._verify()
            else:
                raise TypeError(f"A strategy must yield Solve or Jump, got {move!r}.")

    def _lower_point(self, is_stationary: bool) -> Iterate | None:
        """One that lies too far away for the verifier's local tests."""
        run = self._run
        if is_stationary:
            return lower_points.lower_point(run) if run.effort.is_checked else None
        return lower_points.lower_at_zero(run) if self._adapts else None

    def _verify(self) -> None:
        if self._verdicts is None:
            return
        verdict = self._verdicts.current()
        if self._run.is_stationary() or verdict.finding is Finding.SADDLE:
            self._resumes(verdict)
            return
        verdict = self._verdicts.polished(verdict)
        if verdict.converged:
            self._run.state.accepted = self._run.current
        elif verdict.finding is Finding.NO_MINIMUM:
            raise Stop(Status.NO_MINIMUM)

    def _resumes(self, verdict: Verdict) -> bool:
        assert self._verdicts is not None
        self._progress.reset()
        return self._verdicts.resume(verdict)

    def _jump(self, move: Jump) -> None:
        self._progress.reset()
        self._run.advance(*move)

    def _solve(self, move: Solve) -> None:
        run, regularization = self._run, move.regularization
        if not np.array_equal(regularization, self._regularization):
            self._regularization = regularization
            self._progress.reset()
        run.state.stalled = False
        steps = math.inf if move.max_steps is None else move.max_steps
        truncates = move.truncates or run.penalty > 0
        is_done = steps <= 0 or move.until(run.current.regularized(regularization))
        is_idle = False

        def has_vanishing(regularized: Iterate) -> bool:
            return truncates and bool(self._vanishing.mark(regularized).any())

        def visit(iterate: Iterate, regularized: Iterate) -> bool:
            nonlocal is_done, is_idle, steps
            run.advance(iterate)
            steps -= 1
            is_done = move.until(regularized) or steps <= 0
            is_idle = self._progress.has_ended(regularized)
            return is_done or is_idle or has_vanishing(regularized)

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
