"""What the optimizers on the variety share: settings in, a result out."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from .. import _checks
from .._pymanopt import BaseOptimizer
from ..engine.checks import Checks
from ..engine.lagrangian import Outer
from ..engine.loop import Loop
from ..engine.monitor import Monitor, Stop
from ..engine.records import REASONS, Event, Record, State, Status
from ..engine.run import Goal, Run
from ..engine.semidefinite.checks import SemidefiniteChecks
from ..engine.semidefinite.run import SemidefiniteRun
from ..inner import inner_solvers
from ..linalg import thin
from ..objective import ConstrainedProblem, objective_of
from ..objective.constrained import Lagrangian
from ..objective.interface import Objective
from ..objective.semidefinite import SemidefiniteObjective
from ..strategies import RunView, Strategy
from .certificates import certify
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
        convex: bool = False,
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
        self._seed, self._callback, self._convex = seed, callback, bool(convex)
        self.best_point: Any = None
        """The point of lowest cost in the last run, however that run ended."""

    def run(
        self, problem: Problem | ConstrainedProblem, initial_point: Any = None
    ) -> RankAdaptiveResult:
        """Minimize the problem's cost.

        Args:
            problem: A Pymanopt problem on ``BoundedRank``, ``BoundedRankSphere``,
                ``BoundedRankPSD``, or a ``Product`` with one of them. Or a
                ``ConstrainedProblem`` on any of those.
            initial_point: A start of any rank up to k, in any form that ``as_point``
                takes; on ``BoundedRankPSD``, a factor Y. By default the zero matrix.

        Returns:
            A ``RankAdaptiveResult``, whose ``status`` says why the run ended.
        """
        lagrangian = None
        if isinstance(problem, ConstrainedProblem):
            lagrangian = Lagrangian(problem)
            problem = lagrangian.problem
        objective = lagrangian.objective if lagrangian else objective_of(problem)
        self.best_point = None
        monitor = Monitor(objective, self.settings, self._callback)
        checks = self._new_run(objective, monitor)
        run, outer = checks.run, Outer(checks, lagrangian) if lagrangian else None
        try:
            # Overflow at a trial point is expected, and is dealt with.
            with objective.threads(), np.errstate(all="ignore"):
                status = self._finish(checks, outer, problem, initial_point)
                result = self._report(run, status)
                if lagrangian and outer:
                    _add_constraints(result, outer, lagrangian, run)
        finally:
            if monitor.best is not None:
                self.best_point = objective.public_point(monitor.best)
        if self.settings.verbosity >= 1:
            print(f"{result.stopping_criterion}\n")
        objective.review(run.current, run.is_undetermined and result.converged)
        return result

    def _new_run(self, objective: Objective, monitor: Monitor) -> Checks:
        arguments = monitor, self._goal, self._seed
        if not isinstance(objective, SemidefiniteObjective):
            return Checks(Run(objective, *arguments))
        if name := self._strategy._general_only:
            raise ValueError(
                f"The method {name!r} is for general matrices, and cannot apply to "
                "BoundedRankPSD. Use RankAdaptive with its default strategy."
            )
        return SemidefiniteChecks(SemidefiniteRun(objective, *arguments))

    def _finish(
        self, checks: Checks, outer: Outer | None, problem: Problem, initial_point: Any
    ) -> Status:
        run, monitor, strategy = checks.run, checks.run.monitor, self._strategy

        def solve(is_first: bool) -> Status:
            solvers = inner_solvers(run, problem, self._inner or strategy._inner())
            has_start = initial_point is not None or outer is not None
            return Loop(checks, solvers, self._adapts).finish(
                strategy._opening(run, has_start) if is_first else None,
                lambda: strategy.moves(RunView(run)),
            )

        try:
            (outer or checks).begin(initial_point)
            status = outer.finish(solve) if outer else solve(True)
        except Stop as stop:
            status = stop.status
        except thin.NotFinite:
            if not monitor.history:
                raise
            status = Status.NOT_FINITE
        assert monitor.best is not None
        has_arrived = Status.CONVERGED, Status.PRECISION_LIMIT, Status.TARGET_COST
        if outer or status in has_arrived:
            monitor.best = run.current
        elif monitor.best.cost < monitor.history[-1].cost:
            monitor.record(monitor.best, Event.RESTORE, monitor.iteration)
        run.current = monitor.best
        return status

    def _report(self, run: Run, status: Status) -> RankAdaptiveResult:
        at, monitor = run.current, run.monitor
        try:
            stationarity = _stationarity(run, status)
            certificate = certify(run, status, self._convex)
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
                zip(Record._fields, map(list, zip(*monitor.history))),
                point=monitor.points,
            )
        return RankAdaptiveResult(
            point=run.objective.public_point(at),
            cost=run.objective.public_cost(at),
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


def _add_constraints(
    result: RankAdaptiveResult, outer: Outer, lagrangian: Lagrangian, run: Run
) -> None:
    result.violation, result.multipliers = outer.violation(), outer.multipliers()
    result.stopping_criterion += f" The largest violation is {result.violation:.2g}."
    if lagrangian.not_finite and result.status in (Status.NOT_FINITE, Status.STALLED):
        result.stopping_criterion += (
            f" {lagrangian.not_finite} returned NaN or infinity."
        )
    if certificate := result.certificate:
        # The least of the augmented Lagrangian is a lower bound on the minimum.
        gap = max(certificate.duality_gap + result.cost - run.current.cost, 0.0)
        result.certificate = replace(certificate, duality_gap=gap)


def _stationarity(run: Run, status: Status) -> float:
    is_settled = status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    if is_settled or not run.spare or isinstance(run, SemidefiniteRun):
        return run.stationarity(counts_rounding=True)
    # Few directions exceed a penalty, and the run is over: keep this short.
    count, steps = (8, 4) if run.penalty else (32, 8)
    top = run.spectrum(min(run.spare, count), 1e-3, max_steps=steps)
    return math.hypot(
        run.current.gradient_norm, top._replace(rounding=0.0).norm(run.spare)
    )
