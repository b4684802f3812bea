"""A Pymanopt problem whose gradient can raise the rank."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import numpy as np
from pymanopt import Problem

from .._checks import Array
from ..linalg import thin
from ..manifolds import BoundedRank, vectors
from ..manifolds.points import Point, as_given, widened
from ..manifolds.vectors import TangentVector
from . import normal
from .layout import Layout, OtherFactors
from .matrix_objective import Evaluation, ObjectiveWithHessian
from .user_objective import UserObjective


class BoundedRankProblem(Problem):
    """Minimize f(X) subject to rank(X) ≤ k, with any of Pymanopt's solvers.

    Below the rank bound, the Riemannian gradient of this problem includes the best
    rank-(k − r) part of the gradient that is normal to the stratum. A stock solver
    can therefore raise the rank, and start from zero. ``RankAdaptive`` needs only a
    plain ``pymanopt.Problem``.

    Args:
        manifold: ``BoundedRank``, ``BoundedRankSphere``, or a ``Product`` with one.
        cost: A function of ``(u, s, vt)``, with one of Pymanopt's decorators.
        **kwargs: The derivatives and the preconditioner of ``pymanopt.Problem``.

    Raises:
        TypeError: For any other manifold.

    Example:
        >>> import autograd.numpy as np, pymanopt
        >>> from pymanopt_rankadapt import BoundedRank
        >>> manifold = BoundedRank(3, 3, 2)
        >>> @pymanopt.function.autograd(manifold)
        ... def cost(u, s, vt):
        ...     return np.sum(((u * s) @ vt - np.diag([4.0, 3.0, 1.0])) ** 2) / 2
        >>> zero = manifold.as_point(np.zeros((3, 3)))
        >>> round(BoundedRankProblem(manifold, cost).stationarity(zero), 10)
        5.0
    """

    def __init__(self, manifold: Any, cost: Any, **kwargs: Any) -> None:
        if not isinstance(Layout(manifold).variety, BoundedRank):
            raise TypeError(
                "BoundedRankProblem does not take BoundedRankPSD. Use "
                "pymanopt.Problem, and RankAdaptive to have the rank found."
            )
        self._plain = Problem(manifold, cost, **kwargs)
        self._objective = self._make_objective()
        self._last: Evaluation | None = None
        self._last_normal: tuple[Evaluation, Point, Array | None] | None = None
        self._is_checked = False
        if kwargs.get("preconditioner") is not None:
            kwargs["preconditioner"] = self._precondition
        super().__init__(manifold, cost, **kwargs)

    @property
    def cost(self) -> Callable[[Any], float]:
        """The cost, as a function of a point."""
        return self._cost_at

    @property
    def riemannian_gradient(self) -> Callable[[Any], Any]:
        """Minus the projection of −∇f on the tangent cone, as a function."""
        return self._gradient_at

    @property
    def riemannian_hessian(self) -> Callable[[Any, Any], Any]:
        """The Hessian on the point's stratum, as a function of point and vector.

        The normal part of a vector is scaled by the cost's curvature along the
        normal part of the gradient.
        """
        return self._hessian_at

    def stationarity(self, point: Any) -> float:
        """The norm of the projection of −∇f on the tangent cone.

        With a term λ·sum(s), only what exceeds λ counts in the normal part.
        """
        return float(self.manifold.norm(point, self._gradient_at(point)))

    def _make_objective(self) -> ObjectiveWithHessian:
        return UserObjective(self._plain)

    def _split(self, whole: Any) -> tuple[Point, OtherFactors]:
        layout = self._objective.layout
        factors, other_factors = layout.split(whole)
        u, s, vt = point = as_given(factors, layout.variety.dtype)
        m, n = layout.variety.shape
        if s.ndim != 1 or u.shape != (m, len(s)) or vt.shape != (len(s), n):
            raise ValueError(
                f"point must be (u, s, vt) with shapes ({m}, r), (r,) and (r, {n}), "
                f"got {[part.shape for part in point]}."
            )
        return point, other_factors

    def _evaluate(self, whole: Any, reuse: bool = True) -> Evaluation:
        point, other_factors = self._split(whole)
        last = self._last
        if (
            last is None
            or not reuse
            or not all(
                map(
                    np.array_equal,
                    (*point, *other_factors),
                    (*last.point, *last.other_factors),
                )
            )
        ):
            # Copies, because the caller may change its arrays in place.
            point = Point(*(part.copy(order="K") for part in point))
            last = self._objective.evaluate(point, tuple(map(np.array, other_factors)))
            self._last = last
        return last

    def _cost_at(self, point: Any) -> float:
        return self._objective.cost(*self._split(point))

    def _gradient_at(self, point: Any) -> Any:
        # The user's cost may read data that have changed since the last call.
        iterate = self._evaluate(point, reuse=self._objective.is_builtin)
        if not math.isfinite(iterate.cost):
            raise thin.NotFinite("The cost or its gradient at this point")
        descent = self._descent(iterate)
        gradient = iterate.gradient.with_normal(descent._replace(s=-descent.s))
        return self._objective.layout.join_vector(gradient, iterate.other_gradients)

    def _descent(self, iterate: Evaluation) -> Point:
        spare = self._objective.layout.variety.max_rank - iterate.rank
        if spare <= 0:
            return iterate.point.truncated(0)
        if self._last_normal is None or self._last_normal[0] is not iterate:
            if not self._is_checked:
                self._objective.check(iterate)
                self._is_checked = True
            part, rng = self._objective.normal_part(iterate), np.random.default_rng(0)
            floor = 64 * thin.EPS * iterate.gradient_norm
            top = normal.spectrum(
                iterate, part, spare, rng, floor=floor, tolerance=1e-9, max_steps=60
            )
            count = min(spare, int(np.count_nonzero(top.excess > floor)))
            self._last_normal = iterate, top.descent(count), None
        return self._last_normal[1]

    def _normal_hessian(self, iterate: Evaluation, part: Point) -> Point:
        """Scale a normal vector by the curvatures along the gradient's directions."""
        descent = self._descent(iterate)
        assert self._last_normal is not None
        if not len(descent.s):
            return descent
        curvatures = self._last_normal[2]
        if curvatures is None:
            # A short step, on the scale of the point or else of the cost.
            scale = (
                thin.norm(iterate.point.s) or abs(iterate.cost) / descent.s[0] or 1.0
            )
            steps = np.full(len(descent.s), 1e-5 * scale)
            moved = widened(iterate.point, descent.u, steps, descent.vt.conj().T)
            slopes = (
                self._objective.evaluate(moved, iterate.other_factors)
                .core.diagonal()
                .real
            )
            curvatures = (slopes[iterate.rank :] + descent.s) / steps
            self._last_normal = iterate, descent, curvatures
        is_aligned = part.u is descent.u
        return part._replace(
            s=part.s * (curvatures if is_aligned else curvatures.mean())
        )

    def _hessian_at(self, point: Any, tangent_vector: Any) -> Any:
        layout, iterate = self._objective.layout, self._evaluate(point)
        vector, other_factors = layout.split(tangent_vector)
        image = TangentVector(*vector)
        if iterate.rank or other_factors:
            image, other_factors = self._objective.hessian(
                iterate, image, other_factors
            )
        if (part := vectors.normal_of(vector)) is not None:
            part = self._normal_hessian(iterate, part)
        return layout.join_vector(
            vectors.as_vector(image).with_normal(part), other_factors
        )

    def _precondition(self, point: Any, tangent_vector: Any) -> Any:
        """Apply the user's preconditioner on the stratum, and keep the normal part."""
        layout = self._objective.layout
        vector, other_factors = layout.split(tangent_vector)
        if not (len(vector.M) or other_factors):
            return tangent_vector
        on_stratum = layout.join_vector(TangentVector(*vector), other_factors)
        image, other_factors = layout.split(
            self._plain.preconditioner(point, on_stratum)
        )
        image = vectors.as_vector(image).with_normal(vectors.normal_of(vector))
        return layout.join_vector(image, other_factors)


def objective_of(problem: Problem) -> ObjectiveWithHessian:
    """The objective behind any Pymanopt problem on general matrices."""
    return getattr(problem, "_objective", None) or UserObjective(problem)


def thread_limits(problem: object) -> AbstractContextManager[object]:
    """Return the limits on threads under which a problem's cost is fastest."""
    if isinstance(problem, BoundedRankProblem):
        return problem._objective.threads()
    return nullcontext()
