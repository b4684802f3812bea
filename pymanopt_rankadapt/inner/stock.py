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

from .. import _pymanopt
from ..engine.moves import Visit
from ..engine.run import Run
from ..engine.semidefinite.model import Model
from ..engine.semidefinite.run import SemidefiniteRun
from ..engine.steps import first_step
from ..linalg import thin
from ..manifolds import derivatives
from ..manifolds.points import Point
from ..objective.interface import Evaluation, Penalty
from ..objective.layout import Rest, seeded_global_generator
from ..objective.semidefinite import flattened, parted


class _Finished(Exception):
    def __init__(self, made_progress: bool) -> None:
        self.made_progress = made_progress


class _ScaledManifold:
    """A manifold whose lengths are measured in ``unit``."""

    def __init__(self, manifold: Any, unit: float, size: float, rng: Any) -> None:
        self._manifold, self._unit, self._rng = manifold, np.float64(unit), rng
        self.typical_dist = 8 * (1 + size / unit)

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
        layout, start = run.layout, run.current
        seen = start.regularized(regularization)
        self.start = layout.join(start.point, start.rest)
        self._trial = self._accepted = self.start, start, seen
        self._step = np.float64(first_step(run, start, seen.gradient))
        self._cost_unit = self._step * seen.gradient_norm**2
        unit, size = self._step * seen.gradient_norm, thin.norm(start.point.s)
        self.manifold = _ScaledManifold(layout.stratum(start.rank), unit, size, run.rng)
        gradient, precondition = self._vector(seen), problem.preconditioner
        image = precondition(self.start, gradient)
        gain = self.manifold.inner_product(self.start, gradient, image)
        self.preconditioner = lambda x, vector: precondition(x, vector) / abs(gain)

    def cost(self, point: Any) -> float:
        return self._lookup(point)[2].cost / self._cost_unit

    def riemannian_gradient(self, point: Any) -> Any:
        found = _, at, seen = self._lookup(point)
        if at.cost == math.inf:
            raise _Finished(made_progress=False)
        if found is not self._accepted:
            self._accepted = found
            if self._visit(at, seen):
                raise _Finished(made_progress=True)
        return self._vector(seen)

    def riemannian_hessian(self, point: Any, whole: Any) -> Any:
        layout, at = self._run.layout, self._lookup(point)[1]
        vector, rest = layout.split(whole)
        image, rest = self._run.objective.hessian(at, vector, rest)
        if np.any(self._regularization):
            image += derivatives.nuclear_norm_hessian(
                at.point, vector, self._regularization
            )
        return self._step * layout.join_vector(image, rest)

    def _vector(self, seen: Evaluation) -> Any:
        whole = self._run.layout.join_vector(seen.gradient, seen.rest_gradient)
        return self._step * whole

    def _evaluate(self, point: Any, rest: Rest) -> Evaluation:
        return self._run.evaluate(Point(*point), rest)

    def _lookup(self, whole: Any) -> tuple[Any, Any, Evaluation]:
        if whole is self._accepted[0]:
            return self._accepted
        if whole is not self._trial[0]:
            point, rest = self._run.layout.split(whole)
            at = self._evaluate(point, tuple(map(np.asarray, rest)))
            self._trial = whole, at, at.regularized(self._regularization)
        return self._trial


class _ScaledFactorProblem(_ScaledProblem):
    """The same for a factor Y."""

    def __init__(self, run: SemidefiniteRun, visit: Visit) -> None:
        self._factor_run, self._run, self._visit = run, run, visit
        self._regularization = 0.0
        layout, start = run.layout, run.current
        self.start = layout.join(start.y, start.rest)
        self._trial = self._accepted = self.start, start, start
        size, norm = Model(run, start).size, thin.norm(start.flat)
        unit = size * min(start.gradient_norm / run.reference, 0.1)
        self._step = np.float64(unit / norm)
        self._cost_unit = self._step * norm**2
        self.manifold = _ScaledManifold(layout.manifold, unit, size, run.rng)
        self.preconditioner = lambda point, vector: vector

    def riemannian_hessian(self, point: Any, whole: Any) -> Any:
        layout, at = self._run.layout, self._lookup(point)[1]
        image = Model(self._factor_run, at).times(flattened(*layout.split(whole)))
        whole = layout.join_vector(*parted(image, at))
        return self._step * layout.manifold.to_tangent_space(point, whole)

    def _vector(self, seen: Any) -> Any:
        return self._step * self._run.layout.join_vector(*parted(seen.flat, seen))

    def _evaluate(self, point: Any, rest: Rest) -> Evaluation:
        return self._factor_run.at_factor(point, rest)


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
            view = self._view(regularization, visit)
            try:
                _pymanopt.as_inner(self._inner).run(view, initial_point=view.start)
            except _Finished as finished:
                if finished.made_progress:
                    return True
            # It ended on a rule of its own. Start it afresh for as long as that helps.
            end = run.current.regularized(regularization)
            if end.cost >= start.cost and end.gradient_norm >= start.gradient_norm / 2:
                return False

    def _view(self, regularization: Penalty, visit: Visit) -> _ScaledProblem:
        if isinstance(self._run, SemidefiniteRun):
            return _ScaledFactorProblem(self._run, visit)
        return _ScaledProblem(self._run, self._problem, regularization, visit)
