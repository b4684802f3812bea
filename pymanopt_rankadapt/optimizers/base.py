"""What the optimizers on the variety share: settings in, a result out."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import Any, cast

import numpy as np
from pymanopt import Problem
from pymanopt.optimizers.optimizer import Optimizer

from .. import _checks
from .._pymanopt import BaseOptimizer
from ..linalg import thin
from ..local_models import variety_of
from ..local_models.general import GeneralVariety
from ..objective import ConstrainedProblem
from ..objective.bounded_rank_problem import thread_limits
from ..objective.constrained import Lagrangian
from ..objective.iterate import Iterate
from ..objective.layout import Layout
from ..objective.matrix_objective import Evaluation
from ..objective.metering import metered
from ..solver import truncation
from ..solver.accuracy import Effort, Goal
from ..solver.augmented_lagrangian import AugmentedLagrangianLoop
from ..solver.inner import inner_solvers
from ..solver.loop import Loop
from ..solver.monitor import Monitor, Stop
from ..solver.outer_loop import OuterLoop, outer_loop_of
from ..solver.run import Run
from ..solver.status import Event, State, Status
from ..solver.verdicts import Verdicts
from ..strategies import Auto, RunView, Strategy
from ..verification import Criteria
from .dual_point import flatter_point
from .report import report
from .result import RankAdaptiveResult

_ARRIVED = (
    Status.CONVERGED,
    Status.PRECISION_LIMIT,
    Status.TARGET_COST,
    Status.NO_MINIMUM,
)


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
        is_own = type(self._strategy) is Auto and self._inner is None
        return run_with_effort(self, problem, initial_point, Effort(may_whiten=is_own))

    def _finish(
        self,
        run: Run,
        outer: OuterLoop | None,
        verdicts: Verdicts | None,
        problem: Problem,
        initial_point: Any,
    ) -> Status:
        monitor, strategy = run.monitor, self._strategy
        opening = [
            strategy._opening(run, initial_point is not None or outer is not None)
        ]
        solvers = inner_solvers(run, problem, self._inner or strategy._inner())
        has_rounds = outer is not None and not outer.is_single_solve

        def solve() -> Status:
            loop = Loop(run, solvers, self._adapts, None if has_rounds else verdicts)
            if opening:
                loop.carry_out(opening.pop())
            return loop.finish(lambda: strategy.moves(RunView(run)))

        try:
            try:
                (outer or run).begin(initial_point)
                status = outer.finish(solve) if outer else solve()
            except Stop as stop:
                if (status := stop.status) is Status.TARGET_COST:
                    run.state.target_cost = None
                    Loop(run, solvers, self._adapts).carry_out(
                        truncation.truncate_to_target(run)
                    )
        except Stop as stop:
            status = stop.status
        except thin.NotFinite:
            if not monitor.history:
                raise
            status = Status.NOT_FINITE
        with monitor.unlimited():
            if not monitor.history:
                run.begin_unexamined(initial_point)
            is_judged = verdicts is not None and verdicts.known is not None
            _end(run, bool(has_rounds) or status in _ARRIVED, is_judged)
        return status


def _end(run: Run, has_arrived: bool, is_judged: bool) -> None:
    """Keep the current point as the result, or go back to the best one."""
    monitor = run.monitor
    assert monitor.best is not None
    is_as_good = (
        is_judged
        and run.current.cost <= monitor.best.cost + run.accuracy.rounding(run.current)
    )
    if has_arrived or is_as_good:
        run.end_at(run.current)
    else:
        run.end_at(monitor.best)
        if run.current.cost < monitor.history[-1].cost:
            monitor.record(run.current, Event.RESTORE, monitor.iteration)


def run_with_effort(
    optimizer: VarietyOptimizer,
    problem: Problem | ConstrainedProblem,
    initial_point: Any,
    effort: Effort,
) -> RankAdaptiveResult:
    """As ``optimizer.run``. Without the checks it never reports ``converged``."""
    lagrangian, given = None, problem
    if isinstance(problem, ConstrainedProblem):
        lagrangian = Lagrangian(problem)
        problem = lagrangian.problem
    if not isinstance(problem, Problem):
        raise TypeError(
            f"problem must be a pymanopt.Problem, got {type(problem).__name__}. "
            "Wrap the cost: pymanopt.Problem(manifold, cost)."
        )
    manifold, settings = Layout(problem.manifold).variety, optimizer.settings
    optimizer._strategy._check_manifold(manifold)
    monitor, rng = (
        Monitor(settings, optimizer._callback),
        np.random.default_rng(optimizer._seed),
    )
    variety, optimizer.best_point = variety_of(manifold, problem, monitor, rng), None

    def own_cost(iterate: Iterate) -> float:
        if lagrangian is None or not lagrangian.has_constraints:
            return variety.reported_cost(iterate)
        return lagrangian.cost(variety.arguments(iterate.point), iterate.other_factors)

    def smoothly(iterate: Iterate) -> AbstractContextManager[Any]:
        if lagrangian is None:
            return nullcontext()
        return lagrangian.with_active_set(
            lagrangian.values(variety.arguments(iterate.point), iterate.other_factors)
        )

    monitor.watch(variety, own_cost, variety.has_users_cost)
    goal = optimizer._goal
    run = Run(variety, monitor, goal, effort, smoothly)
    criteria = Criteria(goal.tolerance, goal.min_gradient_norm, optimizer._convex)
    # With the same seed, ``verify`` repeats the run's own verification.
    seed = optimizer._seed if isinstance(optimizer._seed, int) else rng.integers(2**32)
    verdicts = Verdicts(run, given, criteria, int(seed), partial(flatter_point, run))
    outer: OuterLoop | None
    if lagrangian:
        outer = AugmentedLagrangianLoop(run, lagrangian, verdicts)
    else:
        outer = outer_loop_of(problem, run, verdicts)
    checked = verdicts if effort.is_checked else None
    try:
        # Overflow at a trial point is expected, and is dealt with.
        with (
            thread_limits(problem),
            np.errstate(all="ignore"),
            metered(monitor.count_call),
        ):
            status = optimizer._finish(run, outer, checked, problem, initial_point)
            log = optimizer._new_log(strategy=optimizer._strategy)
            result, warning = report(run, status, checked, outer, log)
    finally:
        if monitor.best is not None:
            optimizer.best_point = variety.public_point(monitor.best)
        monitor.release()
    if settings.verbosity >= 1:
        print(f"{result.stopping_criterion}\n")
    if warning:
        warnings.warn(warning, stacklevel=3)
    if effort.is_checked and isinstance(variety, GeneralVariety):
        is_undetermined = run.state.is_undetermined and result.converged
        variety.objective.review(cast(Evaluation, run.current), is_undetermined)
    return result
