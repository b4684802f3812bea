"""Any Pymanopt optimizer as the inner solver.

Pymanopt's optimizers have absolute tolerances, a first step of norm one, and no
callback. So they are shown the problem in units where a good step has norm one, and
are watched through the gradient, which they ask for at accepted points only.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pymanopt
from pymanopt.optimizers.optimizer import Optimizer

from ... import _pymanopt
from ...local_models.optional_parts import HasStrata
from ...objective.iterate import Iterate, Penalty
from ...objective.layout import seeded_global_generator
from ..moves import Visit
from ..run import Run


class _Finished(Exception):
    def __init__(self, made_progress: bool) -> None:
        self.made_progress = made_progress


class _ScaledManifold:
    """A manifold whose lengths are measured in ``unit``."""

    typical_dist: float

    def __init__(self, manifold: Any, unit: float, rng: Any) -> None:
        self._manifold, self._unit, self._rng = manifold, np.float64(unit), rng

    def __getattr__(self, name: str) -> Any:
        return getattr(self._manifold, name)

    def inner_product(self, point: Any, a: Any, b: Any) -> float:
        return self._manifold.inner_product(point, a, b) / self._unit**2

    def norm(self, point: Any, vector: Any) -> float:
        return self._manifold.norm(point, vector) / self._unit

    def random_tangent_vector(self, point: Any) -> Any:
        with seeded_global_generator(self._rng):
            return self._unit * self._manifold.random_tangent_vector(point)

    def retraction(self, point: Any, vector: Any) -> Any:
        # The line searchers' estimates turn to NaN or zero when they run dry.
        if not 0 < self.norm(point, vector) < math.inf:
            raise _Finished(made_progress=False)
        return self._manifold.retraction(point, vector)


class _ScaledProblem(pymanopt.Problem):
    """The regularized problem on the current stratum, with a gradient of norm one."""

    def __init__(
        self,
        run: Run,
        problem: pymanopt.Problem,
        regularization: Penalty,
        visit: Visit,
    ) -> None:
        self._run, self._regularization, self._visit = run, regularization, visit
        start = run.current
        if not isinstance(run.variety, HasStrata):
            raise TypeError("inner must be None on this manifold.")
        self._stratum = stratum = run.variety.stratum(start.rank)
        regularized, self.start = (
            start.regularized(regularization),
            stratum.point(start),
        )
        self._trial = self._accepted = self.start, start, regularized
        self._step = np.float64(
            stratum.first_step(regularized, run.accuracy.step or 1.0)
        )
        gradient = self._step * stratum.gradient(regularized)
        unit = stratum.manifold.norm(self.start, gradient)
        self._cost_unit = unit**2 / self._step
        self.manifold = _ScaledManifold(stratum.manifold, unit, run.rng)
        # How far X's own size is, in steps, tells a trust region how far it may grow.
        reach = start.size / (run.accuracy.step * regularized.gradient_norm or math.inf)
        self.manifold.typical_dist = 8 * (1 + reach)
        precondition = problem.preconditioner
        image = precondition(self.start, gradient)
        gain = self.manifold.inner_product(self.start, gradient, image)
        self.preconditioner = lambda x, vector: precondition(x, vector) / abs(gain)

    def cost(self, point: Any) -> float:
        return self._lookup(point)[2].cost / self._cost_unit

    def riemannian_gradient(self, point: Any) -> Any:
        found = _, iterate, regularized = self._lookup(point)
        if iterate.cost == math.inf:
            raise _Finished(made_progress=False)
        if found is not self._accepted:
            self._accepted = found
            if self._visit(iterate, regularized):
                raise _Finished(made_progress=True)
        return self._step * self._stratum.gradient(regularized)

    def riemannian_hessian(self, point: Any, vector: Any) -> Any:
        iterate = self._lookup(point)[1]
        return self._step * self._stratum.hessian(iterate, vector, self._regularization)

    def _lookup(self, point: Any) -> tuple[Any, Iterate, Iterate]:
        if point is self._accepted[0]:
            return self._accepted
        if point is not self._trial[0]:
            iterate = self._stratum.evaluate(point)
            self._run.monitor.note_cost(iterate.cost)
            self._trial = point, iterate, iterate.regularized(self._regularization)
        return self._trial


class StockSolver:
    """Descends from the run's current point with one of Pymanopt's optimizers."""

    def __init__(self, run: Run, problem: pymanopt.Problem, inner: Optimizer) -> None:
        self._run, self._problem, self._inner = run, problem, inner

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if it gets nowhere."""
        run = self._run
        while True:
            start = run.current.regularized(regularization)
            if not start.gradient_norm > 1e-140:  # its square must not underflow
                return False
            view = _ScaledProblem(run, self._problem, regularization, visit)
            try:
                _pymanopt.as_inner(self._inner).run(view, initial_point=view.start)
            except _Finished as finished:
                if finished.made_progress:
                    return True
            # It ended on a rule of its own. Start it afresh for as long as that helps.
            end = run.current.regularized(regularization)
            if end.cost >= start.cost and end.gradient_norm >= start.gradient_norm / 2:
                return False
