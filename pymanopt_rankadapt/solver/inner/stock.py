"""Any Pymanopt optimizer as the inner solver.

Pymanopt's optimizers have absolute tolerances, a first step of norm one, and no
callback. So they are shown the problem in units where a good step has norm one. If t is
a good multiple of the gradient g at the start, and ℓ = ‖t g‖, they see

    the metric ⟨a, b⟩ / ℓ²,  the cost f t / ℓ²,  the gradient t g,  the Hessian t H.

They are watched through the gradient, which they ask for at accepted points only, and
are stopped by an exception. Points and vectors have whatever form the manifold's have.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pymanopt
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from ... import _pymanopt
from ...local_models.optional_parts import HasStrata
from ...objective.iterate import Iterate, Penalty
from ...objective.layout import seeded_global_generator
from ..moves import Visit
from ..run import Run

# The first trust radius is the manifold's typical distance over this. Cited: Pymanopt's
# TrustRegions.
_RADII_PER_TYPICAL_DISTANCE = 8
# The least norm of a gradient to descend along. Derived: its square must stay well
# above the underflow near 1e-308.
_MIN_GRADIENT_NORM = 1e-140
# A solve that did not lower the cost is repeated if it divided the gradient's norm by
# more than this. Tuned.
_GRADIENT_PROGRESS = 2


class StockSolver:
    """Descends from the run's current point with one of Pymanopt's optimizers."""

    def __init__(self, run: Run, problem: pymanopt.Problem, inner: Optimizer) -> None:
        self._run = run
        self._problem = problem
        self._inner = inner

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if it gets nowhere."""
        run = self._run
        while True:
            start = run.current.regularized(regularization)
            if not start.gradient_norm > _MIN_GRADIENT_NORM:
                return False
            scaled = _ScaledProblem(run, self._problem, regularization, visit)
            try:
                _pymanopt.as_inner(self._inner).run(scaled, initial_point=scaled.start)
            except _Interrupt as interrupt:
                if interrupt.is_requested:
                    return True
            # It ended by itself, or broke down. Start it afresh while that helps.
            end = run.current.regularized(regularization)
            norm_to_beat = start.gradient_norm / _GRADIENT_PROGRESS
            if end.cost >= start.cost and end.gradient_norm >= norm_to_beat:
                return False


class _Interrupt(Exception):
    """Stops an optimizer, because ``visit`` requested it or because it broke down."""

    def __init__(self, is_requested: bool) -> None:
        self.is_requested = is_requested


class _Evaluation(NamedTuple):
    """A point as the optimizer holds it, with its iterate, plain and regularized."""

    point: Any
    iterate: Iterate
    regularized: Iterate


class _ScaledManifold:
    """A manifold whose lengths are measured in multiples of ``unit``."""

    typical_dist: float

    def __init__(
        self, manifold: Manifold, unit: float, rng: np.random.Generator
    ) -> None:
        self._manifold = manifold
        self._unit = np.float64(unit)  # so that a division by zero does not raise
        self._rng = rng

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
        # The line searchers' estimates turn to NaN or zero when they find no decrease.
        if not 0 < self.norm(point, vector) < math.inf:
            raise _Interrupt(is_requested=False)
        return self._manifold.retraction(point, vector)


class _ScaledProblem(pymanopt.Problem):
    """The regularized problem at the current rank, in the scaled units."""

    def __init__(
        self,
        run: Run,
        problem: pymanopt.Problem,
        regularization: Penalty,
        visit: Visit,
    ) -> None:
        if not isinstance(run.variety, HasStrata):
            raise TypeError("inner must be None on this manifold.")
        self._run = run
        self._regularization = regularization
        self._visit = visit
        iterate = run.current
        stratum = run.variety.stratum(iterate.rank)
        self._stratum = stratum
        regularized = iterate.regularized(regularization)
        self.start = stratum.point(iterate)
        self._accepted = _Evaluation(self.start, iterate, regularized)
        self._trial = self._accepted

        step = stratum.first_step(regularized, run.accuracy.step or 1.0)
        self._step = np.float64(step)
        gradient = self._step * stratum.gradient(regularized)
        length_unit = stratum.manifold.norm(self.start, gradient)
        self._cost_unit = length_unit**2 / self._step
        self.manifold = _ScaledManifold(stratum.manifold, length_unit, run.rng)

        # A trust region starts at about X's own size, counted in gradient steps.
        step_length = run.accuracy.step * regularized.gradient_norm
        size_in_steps = iterate.size / (step_length or math.inf)
        self.manifold.typical_dist = _RADII_PER_TYPICAL_DISTANCE * (1 + size_in_steps)

        # The user's preconditioner P is scaled so that |⟨g, P g⟩| = 1 at the start.
        precondition = problem.preconditioner
        preconditioned = precondition(self.start, gradient)
        scale = abs(self.manifold.inner_product(self.start, gradient, preconditioned))
        self.preconditioner = lambda point, vector: precondition(point, vector) / scale

    def cost(self, point: Any) -> float:
        return self._evaluation_at(point).regularized.cost / self._cost_unit

    def riemannian_gradient(self, point: Any) -> Any:
        """Return the scaled gradient. A new point is shown to ``visit`` as accepted."""
        evaluation = self._evaluation_at(point)
        if evaluation.iterate.cost == math.inf:
            raise _Interrupt(is_requested=False)
        if evaluation is not self._accepted:
            self._accepted = evaluation
            if self._visit(evaluation.iterate, evaluation.regularized):
                raise _Interrupt(is_requested=True)
        return self._step * self._stratum.gradient(evaluation.regularized)

    def riemannian_hessian(self, point: Any, vector: Any) -> Any:
        iterate = self._evaluation_at(point).iterate
        return self._step * self._stratum.hessian(iterate, vector, self._regularization)

    def _evaluation_at(self, point: Any) -> _Evaluation:
        """Evaluate a point, unless it is the last accepted one or the last trial."""
        if point is self._accepted.point:
            return self._accepted
        if point is not self._trial.point:
            iterate = self._stratum.evaluate(point)
            self._run.monitor.note_cost(iterate.cost)
            regularized = iterate.regularized(self._regularization)
            self._trial = _Evaluation(point, iterate, regularized)
        return self._trial
