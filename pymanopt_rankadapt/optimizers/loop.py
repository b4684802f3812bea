"""The outer loop: it carries out a strategy's moves and has the last word."""

from __future__ import annotations

import math
from typing import Any

from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from ..problem.objective import Evaluation
from . import convergence, shedding
from .monitor import Stop
from .moves import Jump, Moves, Solve, Strategy, T
from .quasi_newton import QuasiNewton
from .result import Event, Status
from .run import Run
from .start import rescale
from .steps import measure_step
from .stock import StockSolver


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
        elif at.gradient_norm < 0.9 * self._norm:
            self._norm, self._idle = at.gradient_norm, 0
        return self._idle > 30 + run.monitor.iteration // 10


class Loop:
    """Runs a strategy to its end."""

    def __init__(
        self,
        run: Run,
        problem: Problem,
        strategy: Strategy,
        inner: Optimizer | None,
        adapts: bool,
    ) -> None:
        self._run, self._strategy, self._adapts = run, strategy, adapts
        self._solvers: list[Any] = [QuasiNewton(run)]
        if inner := inner or strategy._inner():
            self._solvers.insert(0, StockSolver(run, problem, inner))
        self._progress, self._damping = _Progress(run), 0.0
        self._leavers = shedding.Leavers(run)

    def finish(self, has_start: bool) -> Status:
        """Run, and return why it ended. Budgets end it by raising ``Stop``."""
        run = self._run
        try:
            if run.on_target(run.current):
                raise Stop(Status.TARGET_COST)
            self._carry_out(self._strategy._opening(run, has_start))
            return self._converge()
        except Stop as stop:
            if stop.status is not Status.TARGET_COST:
                raise
        run.stops_at_target = False
        self._carry_out(shedding.shed_to_target(run))
        return Status.TARGET_COST

    def _converge(self) -> Status:
        run = self._run
        while True:
            failure = self._carry_out(self._strategy._moves(run))
            if not convergence.is_settled(run):
                return Status.NOT_FINITE if run.met_non_finite else failure
            lower = convergence.lower_point(run)
            if lower is None:
                if convergence.tighten_reference(run):
                    continue
                break
            if not self._adapts:
                return Status.FALSE_LIMIT
            was_zero = not run.current.rank
            self._jump(Jump(lower, Event.ESCAPE))
            if was_zero:
                rescale(run)
                measure_step(run)
        if convergence.gradient_is_wrong(run):
            return Status.STALLED
        if self._adapts:
            self._carry_out(shedding.shed_negligible(run))
        return Status.CONVERGED

    def _carry_out(self, moves: Moves[T]) -> T:
        while True:
            try:
                move = next(moves)
            except StopIteration as end:
                return end.value
            if isinstance(move, Jump):
                self._jump(move)
            else:
                self._solve(move)

    def _jump(self, move: Jump) -> None:
        self._progress.reset()
        self._run.advance(*move)

    def _solve(self, move: Solve) -> None:
        run = self._run
        if move.damping != self._damping:
            self._damping = move.damping
            self._progress.reset()
        run.stalled = False
        last = run.monitor.iteration + (move.max_steps or math.inf)
        sheds = move.sheds or run.penalty > 0
        is_done, is_idle = move.until(run.current.damped(move.damping)), False

        def has_leavers(seen: Evaluation) -> bool:
            return sheds and bool(self._leavers.mark(seen).any())

        def visit(at: Evaluation, seen: Evaluation) -> bool:
            nonlocal is_done, is_idle
            run.advance(at)
            is_done = move.until(seen) or run.monitor.iteration >= last
            is_idle = self._progress.has_ended(seen)
            return is_done or is_idle or has_leavers(seen)

        # A solver that compares only costs gives out at half the digits. The default
        # one, which goes by slopes, then takes over.
        solvers = list(self._solvers)
        while not is_done:
            is_idle = False
            has_failed = not solvers[0].solve(move.damping, visit) or is_idle
            if has_leavers(run.current.damped(move.damping)) and (
                cut := self._leavers.without(move.damping)
            ):
                self._jump(Jump(cut))
                is_done = move.until(cut.damped(move.damping)) or is_done
            elif has_failed and not is_done:
                self._progress.reset()
                solvers.pop(0)
                is_done = run.stalled = not solvers
