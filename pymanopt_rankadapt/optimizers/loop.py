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
            if convergence.tighten_reference(run):
                continue
            lower = convergence.lower_point(run)
            if lower is None:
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
        run, steps, is_idle = self._run, 0, False
        if move.damping != self._damping:
            self._damping = move.damping
            self._progress.reset()
        run.stalled = False
        if move.until(run.current.damped(move.damping)):
            return

        def visit(at: Evaluation, seen: Evaluation) -> bool:
            nonlocal steps, is_idle
            run.advance(at)
            steps += 1
            if move.until(seen):
                return True
            is_idle = self._progress.has_ended(seen)
            return is_idle or steps == move.max_steps

        # A solver that compares only costs gives out at half the digits. The default
        # one, which goes by slopes, then takes over.
        for solver in self._solvers:
            is_idle = False
            if solver.solve(move.damping, visit) and not is_idle:
                return
            self._progress.reset()
        run.stalled = True
