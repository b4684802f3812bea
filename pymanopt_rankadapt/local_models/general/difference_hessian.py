"""Products with the Hessian of any cost, as differences of its gradient.

A tangent vector ξ = A Vᵀ + U Bᵀ is the flat array of A, B and the other factors' parts,
and its image is that of H V, Hᵀ U and theirs. The gradient is taken at X + tξ itself,
of rank 2r, so that the variety's curvature stays out of the difference. For a quadratic
cost t can then be large, and the product is exact to rounding in every backend.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds import derivatives, vectors
from ...manifolds.points import Point
from ...objective import normal
from ...objective.iterate import Penalty
from ...objective.layout import OtherFactors
from ...objective.matrix_objective import Evaluation, NormalPart, Objective, Sides

Evaluate = Callable[[Point, OtherFactors], Evaluation]

# Two differences of a quadratic cost agree to within this many rounding errors.
_AGREEMENT = 1e4
# Singular values of zero are lifted to below this share of a rounding error, each to a
# value of its own: the gradient is divided by them, and by their differences.
_LIFT, _LIFT_RATIO = 1e-3, 0.9
# The most cells of a normal part that is held as an array.
_SMALL = 250_000


class Hessian:
    """The Hessian at a point, under a total penalty λ on ``sum(s)``.

    Components of the point that are far below rounding only widen its tangent space.
    """

    def __init__(
        self,
        objective: Objective,
        evaluate: Evaluate,
        iterate: Evaluation,
        penalty: float,
        scale: float,
    ) -> None:
        self._objective, self._evaluate, self.iterate = objective, evaluate, iterate
        self._own_penalty = penalty
        self.penalty: Penalty = penalty
        self.u, self.v = iterate.point.u, iterate.point.vt.conj().T
        self._likes = self.u, self.v, *iterate.other_factors
        self._ends = np.cumsum([x.size * (1 + np.iscomplexobj(x)) for x in self._likes])
        self.size = int(self._ends[-1])
        self._normal: Array | None = None
        self._columns_read = 0
        self.scale = scale
        """The size of the point."""
        self.reach = objective.precision**0.5
        """The length of a difference, relative to the point."""

    def is_quadratic(self, rng: np.random.Generator) -> bool:
        """Whether long differences, forward and back, give the same product."""
        direction, short = rng.standard_normal(self.size), self.reach
        self.reach = 1.0
        try:
            ahead, behind = self.plain(direction), self.plain(-direction)
        except thin.NotFinite:
            return False
        finally:
            self.reach = short
        allowed = _AGREEMENT * self._objective.precision * thin.norm(ahead)
        return thin.norm(ahead + behind) <= allowed

    def flat(self, sides: Sides) -> Array:
        parts = *sides[:2], *sides[2]
        return np.concatenate([thin.as_reals(np.asarray(x)) for x in parts])

    def sides(self, flat: Array) -> Sides:
        parts = np.split(flat, self._ends[:-1])
        a, b, *other_factors = map(thin.shaped_like, parts, self._likes)
        return a, b, tuple(other_factors)

    def tangent(self, flat: Array) -> Sides:
        """The same with what leaves the constraint set or another factor removed."""
        a, b, other_factors = self.sides(flat)
        layout, s = self._objective.layout, self.iterate.point.s
        if layout.variety.constraint.codimension:
            core = self.u.conj().T @ a + b.conj().T @ self.v
            excess = (layout.variety.constraint.tangent_core(s, core) - core) / 2
            a, b = a + self.u @ excess, b + self.v @ excess.conj().T
        return a, b, self._tangent_others(other_factors)

    def length(self, sides: Sides) -> float:
        """The Frobenius norm of a tangent vector."""
        return math.hypot(*map(thin.norm, (*self._vector(sides), *sides[2])))

    def times(self, flat: Array, is_exact: bool) -> Array:
        """A product with Newton's Hessian if ``is_exact``, else Gauss–Newton's."""
        sides = self.tangent(flat)
        a, b, other_factors = self.sides(self.plain(self.flat(sides)))
        point, vector = self.iterate.point, self._vector(sides)
        extra = self.iterate.curvature * vector
        if np.any(self.penalty):
            extra += derivatives.nuclear_norm_hessian(point, vector, self.penalty)
        if is_exact:
            up, vp = self._normal_products(vector.Up / point.s, vector.Vp / point.s)
            extra += vectors.TangentVector(up, 0 * vector.M, vp)
        more = vectors.to_sides(point, extra)
        return self.flat(
            self.tangent(self.flat((a + more[0], b + more[1], other_factors)))
        )

    def plain(self, flat: Array) -> Array:
        """A product with the Hessian of the smooth cost, as if X were free."""
        a, b, other_factors = sides = self.sides(flat)
        if not (length := self.length(sides)):
            return 0 * flat
        iterate, u, v, step = (
            self.iterate,
            self.u,
            self.v,
            self.reach * self.scale / length,
        )
        left, right = (
            np.hstack([x, thin.extension(x, y)]) for x, y in ((u, a), (v, b))
        )
        rank = iterate.rank
        core = np.zeros((left.shape[1], right.shape[1]), u.dtype)
        core[:, :rank] = step * (left.conj().T @ a)
        core[:rank] += step * (b.conj().T @ right)
        core[:rank, :rank] += np.diag(iterate.point.s)
        p, s, qt = thin.svd(core)
        lift = _LIFT * self._objective.precision * s.max(initial=0)
        s = np.maximum(s, lift * _LIFT_RATIO ** np.arange(len(s)))
        others = self._objective.layout.other_manifolds
        moved = tuple(
            m.retraction(x, step * y)
            for m, x, y in zip(others, iterate.other_factors, other_factors)
        )
        new = self._evaluate(Point(left @ p, s, qt @ right.conj().T), moved)
        if new.cost == math.inf:
            raise thin.NotFinite("The gradient near the point")
        gv, gtu = self._smooth_gradient(new)
        new_u, _, new_vt = new.point
        # Where the matrix is narrow, the factor that spans all of it gives all of G.
        by_row = (
            gv @ (new_vt @ v)
            if len(s) == len(qt.conj().T)
            else new_u @ (gtu.conj().T @ v)
        )
        by_column = (
            gtu @ (new_u.conj().T @ u)
            if len(s) == len(p)
            else new_vt.conj().T @ (gv.conj().T @ u)
        )
        carried = zip(others, moved, iterate.other_factors, new.other_gradients)
        other_factors = tuple(m.transport(*arguments) for m, *arguments in carried)
        return (self.flat((by_row, by_column, other_factors)) - self._gradient) / step

    def one_sided(self, side: int, part: Array) -> Array:
        """A diagonal block of ``plain``: that of A, of B, or of another factor."""
        flat, reals = np.zeros(self.size), thin.as_reals(part)
        span = slice(self._ends[side] - len(reals), self._ends[side])
        flat[span] = reals
        return thin.shaped_like(self.plain(flat)[span], part)

    def _normal_products(self, left: Array, right: Array) -> tuple[Array, Array]:
        """N times ``right``, and Nᵀ times ``left``. A small N is soon read whole."""
        operator, (m, n) = self._normal_part.operator, (len(self.u), len(self.v))
        self._columns_read += 2 * left.shape[1]
        if self._columns_read > n and m * n <= _SMALL and self._normal is None:
            whole = np.eye(n, dtype=self.v.dtype)
            self._normal = normal.times(operator, self.v, self.u, whole)
        if self._normal is not None:
            return self._normal @ right, self._normal.conj().T @ left
        return (
            normal.times(operator, self.v, self.u, right),
            normal.times(operator.transposed(), self.u, self.v, left),
        )

    def _tangent_others(self, other_factors: OtherFactors) -> OtherFactors:
        others = zip(
            self._objective.layout.other_manifolds,
            self.iterate.other_factors,
            other_factors,
        )
        return tuple(m.to_tangent_space(x, part) for m, x, part in others)

    def _smooth_gradient(self, iterate: Evaluation) -> tuple[Array, Array]:
        """G V and Gᵀ U, without the penalty and the constraint's multiplier."""
        u, s, vt = iterate.point
        pull = self._own_penalty + iterate.curvature * s
        return iterate.gv - u * pull, iterate.gtu - vt.conj().T * pull

    def _vector(self, sides: Sides) -> vectors.TangentVector:
        a, b, _ = sides
        across, down = self.u.conj().T @ a, self.v.conj().T @ b
        return vectors.TangentVector(
            a - self.u @ across, across + down.conj().T, b - self.v @ down
        )

    @cached_property
    def _gradient(self) -> Array:
        return self.flat(
            (*self._smooth_gradient(self.iterate), self.iterate.other_gradients)
        )

    @cached_property
    def _normal_part(self) -> NormalPart:
        return self._objective.normal_part(self.iterate)
