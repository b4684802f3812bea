"""The objective behind a cost that the user wrote."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pymanopt import Problem

from .. import _pymanopt
from .._checks import Array
from ..linalg import thin
from ..linalg.operators import Operator, as_operator
from ..manifolds import derivatives, vectors
from ..manifolds.points import Point
from .iterate import Penalty
from .layout import Layout, OtherFactors
from .matrix_objective import (
    Evaluation,
    NormalPart,
    ObjectiveWithHessian,
    Preconditioner,
    Sides,
)
from .metering import count_call
from .probe import Probe, padded, padded_width
from .user_functions import UserFunctions

# Below this relative gap, dividing by it would cost more than four digits.
_NEAR_TIE = 1e-4
# Two readings of one number agree to within this many rounding errors.
_ULPS = 100


def _spread(s: Array) -> Array:
    """Shifts that pull nearly equal singular values apart, and sum to about zero."""
    breaks = np.flatnonzero(s[1:] < (1 - _NEAR_TIE) * s[:-1]) + 1
    return np.concatenate(
        [
            3 * _NEAR_TIE * cluster * ((len(cluster) - 1) / 2 - np.arange(len(cluster)))
            for cluster in np.split(s, breaks)
        ]
    )


class UserObjective(ObjectiveWithHessian):
    """A Pymanopt problem, differentiated by its backend or by hand."""

    is_builtin = False

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.layout = Layout(problem.manifold)
        self._functions = UserFunctions(problem, self.layout)

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self._functions.precision

    def describe(self) -> str:
        return self._functions.describe()

    def cost(self, point: Point, other_factors: OtherFactors) -> float:
        return self._functions.cost(self.as_argument(point), other_factors)

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        wide = self.as_argument(point)
        cost, gradient, others = self._functions.both(wide, other_factors)
        u, s, vt = point
        if not math.isfinite(cost):
            return self.from_sides(
                point, other_factors, math.inf, (0 * u, 0 * vt.conj().T, other_factors)
            )
        memo: Any = None
        if self._functions.is_riemannian:
            gv, gtu = (side[:, : len(s)] for side in vectors.to_sides(wide, gradient))
            return self.from_sides(point, other_factors, cost, (gv, gtu, others))
        if derivatives.is_factor_gradient(gradient):
            gv, gtu = self._sides(point, other_factors, _cut(point, wide, gradient))
        else:
            variety = self.layout.variety
            memo = as_operator(
                "euclidean_gradient", gradient, variety.shape, variety.dtype
            )
            gv, gtu = memo.matmat(vt.conj().T), memo.rmatmat(u)
        others = tuple(
            manifold.euclidean_to_riemannian_gradient(*arguments)
            for manifold, *arguments in zip(
                self.layout.other_manifolds, other_factors, others
            )
        )
        return self.from_sides(point, other_factors, cost, (gv, gtu, others), memo=memo)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        if isinstance(iterate.memo, Operator):
            return NormalPart(iterate.memo, 0.0)
        return self._probe(iterate).normal_part()

    def has_nuclear_penalty(self, iterate: Evaluation) -> bool:
        return (
            isinstance(iterate.memo, Operator)
            or self._probe(iterate).has_nuclear_penalty()
        )

    def check(self, iterate: Evaluation) -> None:
        if self._functions.is_automatic:
            self._probe(iterate).check()

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        layout, problem, point = self.layout, self._problem, iterate.point
        if "riemannian_hessian" in self._functions.written:
            whole = (
                layout.join(point, iterate.other_factors),
                layout.join_vector(vector, other_factors),
            )
            count_call()
            return layout.split(problem.riemannian_hessian(*whole))
        if self._functions.backend == "NumPy" and not any(
            "hessian" in name for name in self._functions.written
        ):
            raise ValueError(
                "A NumPy cost has no automatic Hessian. Pass euclidean_hessian to the "
                "problem, or use a first-order optimizer."
            )
        if iterate.memo is None:
            # The SVD has no derivative at a tie; a nearby Hessian serves as well.
            point = point._replace(s=point.s + _spread(point.s))
        manifold = layout.stratum(iterate.rank)
        whole_point = layout.join(point, iterate.other_factors)
        whole_vector = layout.join_vector(vector, other_factors)
        # Product forgets to embed the vectors of its factors.
        embedded = whole_vector
        if layout.is_product:
            others = [
                m.embedding(*x)
                for m, *x in zip(
                    layout.other_manifolds, iterate.other_factors, other_factors
                )
            ]
            embedded = layout.join(derivatives.svd_derivative(point, vector), others)
        ambient = (
            embedded if layout.is_product else derivatives.svd_derivative(point, vector)
        )
        found = self._functions.derivatives(point, iterate.other_factors, ambient)
        if found is None:
            count_call()
            gradient = problem.euclidean_gradient(whole_point)
            count_call()
            found = gradient, problem.euclidean_hessian(whole_point, embedded)
        return layout.split(
            manifold.euclidean_to_riemannian_hessian(whole_point, *found, whole_vector)
        )

    def preconditioner(
        self, iterate: Evaluation, penalty: Penalty
    ) -> Preconditioner | None:
        if not _pymanopt.has_preconditioner(self._problem):
            return None

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            layout, point = self.layout, iterate.point
            vector = layout.join_vector(vectors.from_sides(point, *sides[:2]), sides[2])
            whole = self._problem.preconditioner(
                layout.join(point, iterate.other_factors), vector
            )
            (Up, M, Vp), other_factors = layout.split(whole)
            return (
                Up + point.u @ M / 2,
                Vp + point.vt.conj().T @ M.conj().T / 2,
                other_factors,
            )

        return Preconditioner(apply, is_scaled=False)

    def _probe(self, iterate: Evaluation) -> Probe:
        return Probe(self._functions, iterate, self.layout.variety.max_rank)

    def as_argument(self, point: Point) -> Point:
        """Spare the cost factors of width zero, and JAX a compilation per rank."""
        if self._functions.backend == "Jax":
            return padded(point, padded_width(point, not len(point.s)))
        if len(point.s):
            return point
        return padded(point, 1)._replace(s=np.zeros(1))

    def _sides(
        self, point: Point, other_factors: OtherFactors, gradient: Any
    ) -> tuple[Array, Array]:
        """Return G V and Gᵀ U, given (du, ds, dvt)."""
        u, s, vt = point
        du, ds, dvt = gradient
        a, b = u.conj().T @ du, vt @ dvt.conj().T
        gv, gtu = du / s, dvt.conj().T / s
        # A cost that uses only the product shows the core twice. Taking it as it
        # stands divides by no gap, which would magnify the gradient's rounding.
        size = np.linalg.norm(gv, axis=0) + np.linalg.norm(gtu, axis=0)[:, None]
        if (np.abs(a / s - (b / s).conj().T) <= _ULPS * self.precision * size).all():
            slopes = ds - a.diagonal().real / s
            return gv + u * slopes, gtu + vt.conj().T * slopes
        core = derivatives.gradient_core(s, a, b, ds)
        tied = derivatives.ties(s, _NEAR_TIE) & ~np.eye(len(s), dtype=bool)
        if tied.any():
            symmetric = derivatives.product_core(s, a, b)
            # A cost that relies on orthonormal factors departs from the product's
            # formula. Measure by how much on both sides of the tie.
            symmetric += self._departure_at_tie(point, other_factors, ds)
            core = np.where(tied, (core - core.conj().T) / 2 + symmetric, core)
        return gv + u @ (core - a / s), gtu + vt.conj().T @ (core.conj().T - b / s)

    def _departure_at_tie(
        self, point: Point, other_factors: OtherFactors, ds: Array
    ) -> Array | float:
        """Interpolate it from four points, with an error of fourth order."""

        def iterate(multiple: int) -> tuple[Array, Array]:
            s = point.s + multiple * _spread(point.s)
            return self._departure(point._replace(s=s), other_factors)

        first, slopes = iterate(1)
        if thin.norm(first) <= self.precision ** (1 / 3) * thin.norm(slopes - ds):
            return 0.0  # it is the rounding of a cost that uses only the product
        return (4 * (first + iterate(-1)[0]) - iterate(2)[0] - iterate(-2)[0]) / 6

    def _departure(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        """The symmetric part of the core less the product's formula, and ``ds``."""
        wide = self.as_argument(point)
        du, ds, dvt = _cut(
            point, wide, self._functions.gradient(wide, other_factors)[0]
        )
        a, b = point.u.conj().T @ du, point.vt @ dvt.conj().T
        core = derivatives.gradient_core(point.s, a, b, ds)
        return (core + core.conj().T) / 2 - derivatives.product_core(point.s, a, b), ds


def _cut(point: Point, wide: Point, gradient: Any) -> tuple[Array, Array, Array]:
    """The gradient of the factors of ``point``, from that of its padded twin."""
    du, ds, dvt = derivatives.checked_factors(wide, gradient)
    rank = len(point.s)
    return du[:, :rank], ds[:rank], dvt[:rank]
