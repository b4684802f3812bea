"""What the optimizers on the variety share: settings in, a result out."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from .. import _checks
from .._pymanopt import BaseOptimizer
from ..engine.loop import Loop
from ..engine.monitor import Monitor, Stop
from ..engine.records import REASONS, Event, Record, State, Status
from ..engine.run import Goal, Run
from ..engine.start import begin
from ..inner import inner_solvers
from ..linalg import thin
from ..objective import objective_of
from ..objective.interface import Certificate
from ..strategies import RunView, Strategy
from .result import RankAdaptiveResult


class VarietyOptimizer(BaseOptimizer):
    """An optimizer that runs the outer loop with a strategy."""

    def __init__(
        self,
        strategy: Strategy,
        *,
        inner: Optimizer | None,
        adapts: bool,
        tolerance: float | None,
        target_cost: float | None,
        seed: Any,
        callback: Callable[[State], Any] | None,
        **kwargs: Any,
    ) -> None:
        def optional(name: str, value: Any, low: float = 0.0) -> float | None:
            return None if value is None else _checks.number(name, value, low)

        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function or None, got {callback!r}.")
        if seed is not None and not isinstance(seed, np.random.Generator):
            seed = _checks.integer("seed", seed, 0)
        defaults = {
            "max_time": 1000,
            "max_iterations": 10_000,
            "max_cost_evaluations": 50_000,
            "min_step_size": 0.0,
        }
        for name, default in defaults.items():
            if kwargs.setdefault(name, default) != math.inf:
                _checks.number(name, kwargs[name], 0)
        self._goal = Goal(
            optional("tolerance", tolerance),
            optional("min_gradient_norm", kwargs.setdefault("min_gradient_norm", None)),
            kwargs["min_step_size"],
            optional("target_cost", target_cost, -math.inf),
        )
        super().__init__(**kwargs)
        self._strategy, self._inner, self._adapts = strategy, inner, adapts
        self._seed, self._callback = seed, callback
        self.best_point: Any = None
        """The point of lowest cost in the last run, however that run ended."""

    def run(self, problem: Problem, initial_point: Any = None) -> RankAdaptiveResult:
        """Minimize the problem's cost.

        Args:
            problem: A Pymanopt problem on ``BoundedRank``, ``BoundedRankSphere``, or
                a ``Product`` with one of them.
            initial_point: A start of any rank up to k, in any form that ``as_point``
                takes. By default the zero matrix.
        """
        objective = objective_of(problem)
        self.best_point = None
        monitor = Monitor(objective, self.settings, self._callback)
        run = Run(objective, monitor, self._goal, self._seed)
        try:
            # Overflow at a trial point is expected, and is dealt with.
            with objective.threads(), np.errstate(all="ignore"):
                result = self._report(run, self._finish(run, problem, initial_point))
        finally:
            if monitor.best is not None:
                self.best_point = run.layout.join(monitor.best.point, monitor.best.rest)
        if self.settings.verbosity >= 1:
            print(f"{result.stopping_criterion}\n")
        objective.review(run.current, run.is_undetermined and result.converged)
        return result

    def _finish(self, run: Run, problem: Problem, initial_point: Any) -> Status:
        monitor = run.monitor
        try:
            begin(run, initial_point)
            strategy = self._strategy
            solvers = inner_solvers(run, problem, self._inner or strategy._inner())
            status = Loop(run, solvers, self._adapts).finish(
                strategy._opening(run, initial_point is not None),
                lambda: strategy.moves(RunView(run)),
            )
        except Stop as stop:
            status = stop.status
        except thin.NotFinite:
            if not monitor.history:
                raise
            status = Status.NOT_FINITE
        assert monitor.best is not None
        if status in (Status.CONVERGED, Status.PRECISION_LIMIT, Status.TARGET_COST):
            monitor.best = run.current
        elif monitor.best.cost < monitor.history[-1].cost:
            monitor.record(monitor.best, Event.RESTORE, monitor.iteration)
        run.current = monitor.best
        return status

    def _report(self, run: Run, status: Status) -> RankAdaptiveResult:
        at, monitor = run.current, run.monitor
        try:
            stationarity = _stationarity(run, status)
            certificate = _certificate(run, status)
        except thin.NotFinite:
            stationarity, certificate = math.inf, None
        message = (
            f"Terminated - {REASONS[status]} at rank {at.rank} after "
            f"{monitor.iteration} iterations, {monitor.elapsed:.2f} seconds."
        )
        if status is Status.PRECISION_LIMIT:
            message += (
                f" It reached a stationarity of {stationarity:.2g}, which is "
                f"{stationarity / run.reference:.2g} of the gradient at zero."
            )
        if run.is_undetermined and status is Status.CONVERGED:
            message += " The minimum is not unique: other matrices reach the same cost."
        if certificate and certificate.rank_limited:
            message += " The bound k stopped the rank: raise max_rank for a lower cost."
        log = self._new_log(strategy=self._strategy)
        if log["iterations"] is not None:
            log["iterations"].update(
                zip(Record._fields, map(list, zip(*monitor.history)))
            )
        return RankAdaptiveResult(
            point=run.layout.join(at.point, at.rest),
            cost=at.cost,
            iterations=monitor.iteration,
            stopping_criterion=message,
            time=monitor.elapsed,
            cost_evaluations=monitor.evaluations,
            gradient_norm=at.gradient_norm,
            log=log,
            rank=at.rank,
            status=status,
            stationarity=stationarity,
            history=monitor.history,
            certificate=certificate,
        )


def _stationarity(run: Run, status: Status) -> float:
    if status in (Status.CONVERGED, Status.PRECISION_LIMIT) or not run.spare:
        return run.stationarity(counts_rounding=True)
    # Few directions exceed a penalty, and the run is over: keep this short.
    count, steps = (8, 4) if run.penalty else (32, 8)
    top = run.spectrum(min(run.spare, count), 1e-3, max_steps=steps)
    return math.hypot(
        run.current.gradient_norm, top._replace(rounding=0.0).norm(run.spare)
    )


def _certificate(run: Run, status: Status) -> Certificate | None:
    at = run.current
    if run.objective.duality_gap(at, 0.0) is None:
        return None
    converged = status is Status.CONVERGED
    top = run.accurate_spectrum() if converged else run.spectrum(1, 0.1, max_steps=12)
    _, values, _, residuals = top.triplets.leading(1)
    norm = float(values.sum())
    gap = run.objective.duality_gap(at, norm + float(residuals.sum()))
    assert gap is not None
    # What is left of the gradient on the stratum leaks into the normal part.
    exceeds = top.top > 100 * max(run.threshold, at.gradient_norm)
    return Certificate(converged and not exceeds, gap, norm, exceeds and not run.spare)
