"""The outer loop: it carries out a strategy's moves and has the last word."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..objective.interface import Evaluation, Penalty
from . import convergence, truncation
from .checks import Checks
from .monitor import Stop
from .moves import InnerSolver, Jump, Moves, Solve, T
from .noise import measure_noise
from .records import Event, Status
from .run import Run

# A solve has stalled after this many steps, plus a tenth of the run's, in which the
# cost has not fallen past rounding nor the gradient to this share of its least value.
_IDLE_STEPS = 30
_IDLE_SHARE = 0.1
_GRADIENT_PROGRESS = 0.9


class _Progress:
    """Notices when neither the cost nor the gradient has improved for a long time."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.reset()

    def reset(self) -> None:
        self._cost = self._norm = math.inf
        self._idle = 0

    def has_ended(self, at: Evaluation) -> bool:
        run = self._run
        self._idle += 1
        if at.cost < self._cost - run.rounding(at):
            self._cost, self._norm, self._idle = at.cost, at.gradient_norm, 0
        elif at.gradient_norm < _GRADIENT_PROGRESS * self._norm:
            self._norm, self._idle = at.gradient_norm, 0
        return self._idle > _IDLE_STEPS + _IDLE_SHARE * run.monitor.iteration


class Loop:
    """Runs a strategy to its end."""

    def __init__(
        self, checks: Checks, solvers: list[InnerSolver], adapts: bool
    ) -> None:
        self._run = run = checks.run
        self._checks, self._solvers, self._adapts = checks, solvers, adapts
        self._progress = _Progress(run)
        self._regularization: Penalty = 0.0
        # Descent from zero has random directions. A start may lie on a saddle's ridge.
        self._may_be_saddle = run.current.rank > 0 and run.objective.checks_curvature
        self._vanishing = truncation.VanishingComponents(run)

    def finish(
        self, opening: Moves[None] | None, moves: Callable[[], Moves[Status | None]]
    ) -> Status:
        """Run, and return why it ended. Budgets end it by raising ``Stop``."""
        run = self._run
        try:
            if run.on_target(run.current):
                raise Stop(Status.TARGET_COST)
            if opening is not None:
                self._carry_out(opening)
            return self._converge(moves)
        except Stop as stop:
            if stop.status is not Status.TARGET_COST:
                raise
        run.stops_at_target = False
        self._carry_out(truncation.truncate_to_target(run))
        return Status.TARGET_COST

    def _converge(self, moves: Callable[[], Moves[Status | None]]) -> Status:
        run = self._run
        while True:
            failure = self._carry_out(moves()) or Status.STALLED
            if not convergence.is_settled(run):
                return Status.NOT_FINITE if run.met_non_finite else failure
            if not self._checks.confirm():
                continue
            lower = self._checks.lower_point()
            if lower is None and self._may_be_saddle:
                lower = self._checks.down_negative_curvature()
                self._may_be_saddle = lower is not None
            if lower is None:
                break
            if not self._adapts:
                return Status.FALSE_LIMIT
            was_zero = not run.current.rank
            self._jump(Jump(lower, Event.ESCAPE))
            run.curved_reference = math.inf  # it was that of another place
            if was_zero:
                self._checks.rescale()
        if self._checks.gradient_is_wrong():
            return Status.STALLED
        if self._adapts:
            self._carry_out(truncation.truncate_negligible(run))
        if convergence.is_precision_limited(run):
            return Status.PRECISION_LIMIT
        return Status.CONVERGED

    def _carry_out(self, moves: Moves[T]) -> T:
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

    def _jump(self, move: Jump) -> None:
        self._progress.reset()
        self._run.advance(*move)

    def _solve(self, move: Solve) -> None:
        run = self._run
        if not np.array_equal(move.regularization, self._regularization):
            self._regularization = move.regularization
            self._progress.reset()
        run.stalled = False
        last = run.monitor.iteration + (move.max_steps or math.inf)
        truncates = move.truncates or run.penalty > 0
        is_done, is_idle = (
            move.until(run.current.regularized(move.regularization)),
            False,
        )

        def has_vanishing(seen: Evaluation) -> bool:
            return (
                truncates
                and not seen.is_steady
                and bool(self._vanishing.mark(seen).any())
            )

        def visit(at: Evaluation, seen: Evaluation) -> bool:
            nonlocal is_done, is_idle
            run.advance(at)
            is_done = move.until(seen) or run.monitor.iteration >= last
            is_idle = self._progress.has_ended(seen)
            return is_done or is_idle or has_vanishing(seen)

        solvers = list(self._solvers)
        while not is_done:
            is_idle = False
            has_failed = not solvers[0].solve(move.regularization, visit) or is_idle
            if has_vanishing(run.current.regularized(move.regularization)) and (
                cut := self._vanishing.without(move.regularization)
            ):
                self._jump(Jump(cut))
                if np.ndim(move.regularization):
                    return  # the weights were for the components that it had
                is_done = move.until(cut.regularized(move.regularization)) or is_done
            elif has_failed and not is_done:
                self._progress.reset()
                solvers.pop(0)
                is_done = run.stalled = not solvers
        if run.stalled:
            measure_noise(run)
