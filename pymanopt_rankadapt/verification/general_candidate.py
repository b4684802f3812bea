"""Candidates on general m×n matrices.

At Z = U S Vᴴ of rank r, a tangent vector is ξ = A Vᴴ + U Bᴴ with Vᴴ B = 0. Then
‖ξ‖² = ‖A‖² + ‖B‖², and the gradient G has the coordinates G V and (I − V Vᴴ) Gᴴ U. A
step leads to one of two matrices:

    curved:  (U S + A) (V + B S⁻¹)ᴴ, of rank r. At a stationary point, differences of
             the gradient along it give the Riemannian Hessian.
    flat:    Z + ξ, of rank 2r. They then lack the term N S⁻¹ of that Hessian
             (Vandereycken 2013, Proposition 2.2), which is right where the normal part
             N vanishes, and they stay accurate however small a singular value is.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point, from_product
from ..objective import normal
from ..objective.layout import OtherFactors
from ..objective.matrix_objective import Evaluation, NormalPart, Objective
from ..objective.metering import count_call
from ..objective.normal import Spectrum
from ..objective.whitened import Change, Whitened, unwhitened
from .candidate import Candidate, Coordinates, Sample, orthogonal_to

# Lanczos steps for a spectrum that is only reported.
_ROUGH_STEPS = 5
# Random columns behind the response of a row. With four, chance seldom hides a row.
_RESPONSE_COLUMNS = 4
# A new component under this share of a step is a by-product of its second order.
_BY_PRODUCT = 0.01


class GeneralCandidate(Candidate):
    """A point of ``BoundedRank`` or ``BoundedRankSphere``."""

    iterate: Evaluation
    is_general = True

    def __init__(
        self, objective: Objective, iterate: Evaluation, changed: Whitened | None = None
    ) -> None:
        """``objective`` is the cost in X, and ``changed`` that in Z if it differs."""
        self.iterate = iterate
        self.layout = objective.layout
        self.claims_convexity = objective.is_convex
        self.is_convex = objective.is_convex and objective.is_convexity_proven
        self.trusts_gradient = objective.is_builtin
        self.objective = objective
        self.changed = changed

    @property
    def precision(self) -> float:
        return self.objective.precision

    @property
    def size(self) -> float:
        return thin.norm(self.iterate.point.s)

    @cached_property
    def normal_part(self) -> NormalPart:
        return (self.changed or self.objective).normal_part(self.iterate)

    @cached_property
    def penalty(self) -> float:
        return max(self.normal_part.penalty, 0.0) if self.has_nuclear_penalty() else 0.0

    @property
    def has_flat_coordinates(self) -> bool:
        return not self.normal_part.penalty

    def check(self, rng: np.random.Generator) -> None:
        self.objective.check(self.iterate)

    def public_point(self) -> Any:
        return self.layout.join(
            unwhitened(self.iterate).point, self.iterate.other_factors
        )

    def arguments(self, point: Point) -> list[Array]:
        assert self.changed is None
        return list(self.objective.as_argument(point))

    def evaluate(self, point: Point, other_factors: OtherFactors) -> GeneralCandidate:
        if self.objective.is_builtin:  # a user's cost counts its own calls
            count_call()
        if self.changed:
            iterate = self.changed.evaluate(point, other_factors)
        else:
            s = self.layout.variety.constraint.nearest(point.s)
            iterate = self.objective.evaluate(point._replace(s=s), other_factors)
        return GeneralCandidate(self.objective, iterate, self.changed)

    def again(self) -> GeneralCandidate:
        iterate = self.objective.evaluate(
            unwhitened(self.iterate).point, self.iterate.other_factors
        )
        return GeneralCandidate(self.objective, iterate)

    def coordinates(self, is_flat: bool = False) -> Coordinates:
        return _Coordinates(self, is_flat)

    def normal_spectrum(
        self,
        count: int,
        tolerance: float,
        floor: float,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> Spectrum:
        options: dict[str, Any] = {"max_steps": _ROUGH_STEPS} if is_rough else {}
        part = self.normal_part
        # Under a penalty the top values crowd towards it, and need a wider block.
        options["extra"] = 6 if part.penalty else 3
        return normal.spectrum(
            self.iterate, part, count, rng, tolerance=tolerance, floor=floor, **options
        )

    def normal_slope(self, top: Spectrum, spare: int) -> float:
        return top.norm(spare)

    def random_component(
        self, rng: np.random.Generator, near: Spectrum | None = None
    ) -> Point:
        u, _, vt = self.iterate.point
        left, right = (x / thin.norm(x) for x in self.layout.random_factors(rng, 1))
        if near is not None:
            left = 0.1 * left - near.triplets.left[:, :1]
            right = 0.1 * right + near.triplets.right[:, :1]
        left = orthogonal_to(u, left)
        right = orthogonal_to(vt.conj().T, right)
        return Point(left, np.ones(1), right.conj().T)

    def row_responses(
        self, reach: float, rng: np.random.Generator
    ) -> list[Array] | None:
        # A penalty is a norm of X itself, and a preconditioner knows better units.
        if not self.rank or self.normal_part.penalty:
            return []
        if self.objective.preconditioner(unwhitened(self.iterate), 0.0) is not None:
            return []
        u, s, vt = self.iterate.point
        a, b = self.layout.random_factors(rng, _RESPONSE_COLUMNS)
        a *= reach / self.relative_change(a, b)
        right = np.hstack([vt.conj().T, b])
        ahead, behind = (
            self.at_product(
                np.hstack([u * s, sign * a]), right, self.iterate.other_factors
            )
            for sign in (1, -1)
        )
        if max(ahead[0], behind[0]) == math.inf:
            return None
        by_rows, by_columns = ahead[1] - behind[1], ahead[2] + behind[2]
        return [
            np.linalg.norm(x[:, self.rank :], axis=1) for x in (by_rows, by_columns)
        ]

    def with_scaling(self, scaling: list[Array] | None) -> GeneralCandidate:
        if scaling is None:
            return GeneralCandidate(self.objective, unwhitened(self.iterate))
        # Z gets the norm of X, so that it lies on the same sphere if X does.
        u, s, vt = unwhitened(self.iterate).point
        rows, cols = scaling
        scaled = from_product(u * s / rows[:, None], vt.conj().T / cols[:, None])
        rows = rows * thin.norm(scaled.s) / thin.norm(s)
        return self.in_variable((Change(rows, 1 / rows), Change(cols, 1 / cols)))

    def in_variable(self, changes: tuple[Change, ...]) -> GeneralCandidate:
        changed = Whitened(self.objective, changes)
        return GeneralCandidate(
            self.objective, changed.expressed(self.iterate), changed
        )

    def gradient_size(self, rng: np.random.Generator) -> float:
        return self.penalty

    def blended_cost(
        self, other: Point, share: float, other_factors: OtherFactors
    ) -> float:
        u, s, vt = unwhitened(self.iterate).point
        left = np.hstack([u * s * (1 - share), other.u * other.s * share])
        right = np.vstack([vt, other.vt]).conj().T
        return self.objective.cost(
            self._lifted(from_product(left, right)), other_factors
        )

    def random_like(self, size: float, rng: np.random.Generator) -> Point:
        u, s, vt = unwhitened(self.iterate).point
        left, right = self.layout.random_factors(rng, 1)
        if self.rank:
            left = left * np.linalg.norm(u * s, axis=1, keepdims=True)
            right = right * np.linalg.norm(vt.T * s, axis=1, keepdims=True)
        return from_product(left, right)._replace(s=np.full(1, size))

    def duality_gap(self, top: Spectrum, rng: np.random.Generator) -> float | None:
        # A bound that holds in other units needs no norm of the normal part.
        return self.objective.duality_gap(unwhitened(self.iterate), top.bound)

    def is_exact_fit(self, tolerance: float) -> bool:
        return self.objective.is_exact_fit(unwhitened(self.iterate), tolerance)

    def fits_to_rounding(self) -> bool:
        return self.normal_part.is_rounding and not self.normal_part.penalty

    def has_nuclear_penalty(self) -> bool:
        return self._has_nuclear_penalty

    @cached_property
    def _has_nuclear_penalty(self) -> bool:
        return not self.normal_part.penalty or self.objective.has_nuclear_penalty(
            self.iterate
        )

    def acts_as_ball(self, slope: float) -> bool:
        iterate = unwhitened(self.iterate)
        return bool(iterate.curvature * thin.norm(iterate.point.s) >= -slope)

    def norm_in_x(self, left: Array, right: Array) -> float:
        """The Frobenius norm of the X that stands for Z = ``left @ right.T``."""
        if self.changed:
            left, right = self.changed.factors_in_x(left, right)
        return _norm_of_product(left, right)

    def relative_change(self, left: Array, right: Array) -> float:
        """The norm of a change of Z over that of Z, or the same for X if it is more."""
        in_x = self.norm_in_x(left, right) / thin.norm(unwhitened(self.iterate).point.s)
        return max(_norm_of_product(left, right) / self.size, in_x)

    def at_product(
        self, left: Array, right: Array, other_factors: OtherFactors
    ) -> tuple[float, Array, Array, OtherFactors]:
        """The cost at ``left @ right.T``, with G right, Gᴴ left and the rest."""
        point = self._lifted(from_product(left, right))
        iterate = self.evaluate(point, other_factors).iterate
        u, s, vt = iterate.point
        # On a sphere, the function is that of the matrix scaled to the radius.
        stretch = s[0] / point.s[0]
        # Where the matrix is narrow, the side that spans all of it gives all of G.
        if len(s) < min(right.shape):
            by_rows = u @ (iterate.gtu.conj().T @ right)
        else:
            by_rows = iterate.gv @ (vt @ right)
        if len(s) < min(left.shape):
            by_columns = vt.conj().T @ (iterate.gv.conj().T @ left)
        else:
            by_columns = iterate.gtu @ (u.conj().T @ left)
        return (
            iterate.cost,
            stretch * by_rows,
            stretch * by_columns,
            iterate.other_gradients,
        )

    def _lifted(self, point: Point) -> Point:
        """Part zeros far below rounding. A gradient divides by them and their gaps."""
        top = point.s[0] or self.size or 1.0
        least = self.precision**2 * top * np.linspace(2, 1, len(point.s))
        return point._replace(s=np.maximum(point.s, least))


def _norm_of_product(left: Array, right: Array) -> float:
    return thin.norm(left @ thin.triangular(right).conj().T)


class _Coordinates(Coordinates):
    def __init__(self, candidate: GeneralCandidate, is_flat: bool) -> None:
        self._candidate = candidate
        self._is_flat = is_flat
        iterate = candidate.iterate
        self._u, self._s = iterate.point.u, iterate.point.s
        self._v = iterate.point.vt.conj().T
        self.unit_length = candidate.size
        self.gradient = self.project(self._joined(iterate.gv, iterate.gtu))

    def sample(self, step: Array, other_factors: OtherFactors) -> Sample:
        rank = len(self._s)
        if not rank:
            iterate = self._candidate.evaluate(
                self._candidate.iterate.point, other_factors
            ).iterate
            return Sample(iterate.cost, step, iterate.other_gradients)
        cost, by_rows, by_columns, others = self._candidate.at_product(
            *self._factors(step), other_factors
        )
        if self._is_flat:
            gradient = self._joined(by_rows[:, :rank], by_columns[:, rank:])
        else:
            gradient = self._joined(by_rows, by_columns / self._s)
        return Sample(cost, self.project(gradient), others)

    def moved(self, step: Array, other_factors: OtherFactors) -> Candidate:
        if not len(self._s):
            return self._candidate.evaluate(
                self._candidate.iterate.point, other_factors
            )
        point = from_product(*self._factors(step))
        point = point.truncated(
            min(len(self._s), self._candidate.layout.variety.max_rank)
        )
        # A singular value that was far below rounding only widened the tangent space.
        was_absent = self._s[: len(point.s)] < self._candidate.precision * self._s[0]
        is_by_product = was_absent & (point.s < _BY_PRODUCT * thin.norm(step))
        point = point.select(~is_by_product & (point.s > 0))
        return self._candidate.evaluate(point, other_factors)

    def project(self, vector: Array) -> Array:
        a, b = self._sides(vector)
        b = b - self._v @ (self._v.conj().T @ b)
        if self._candidate.is_on_constraint_set:
            radial = self._u * (self._s / thin.norm(self._s))
            a = a - thin.dot(radial, a) * radial
        return self._joined(a, b)

    def norm(self, step: Array) -> float:
        if self._candidate.changed is None:
            return thin.norm(step)
        a, b = self._sides(step)
        return self._candidate.norm_in_x(
            np.hstack([a, self._u]), np.hstack([self._v, b])
        )

    def relative_change(self, step: Array) -> float:
        size_of_x = thin.norm(unwhitened(self._candidate.iterate).point.s)
        return max(thin.norm(step) / self.unit_length, self.norm(step) / size_of_x)

    def away_from(self, point: Point) -> Array:
        u, s, vt = point
        a = self._u * self._s - (u * s) @ (vt @ self._v)
        b = self._v * self._s - (vt.conj().T * s) @ (u.conj().T @ self._u)
        return self.project(self._joined(a, b))

    def beyond(self, point: Point, step: Array) -> tuple[float, Array]:
        left, right = self._factors(step)
        left = left - point.u @ (point.u.conj().T @ left)
        right = right - point.vt.conj().T @ (point.vt @ right)
        by_rows = left @ (right.conj().T @ right)
        by_columns = right @ (left.conj().T @ left)
        gradient = 2 * self._joined(by_rows, by_columns / self._s)
        return thin.dot(left, by_rows), self.project(gradient)

    def bend(self, step: Array) -> float:
        if self._is_flat:
            return 0.0
        return math.hypot(*(thin.norm(side / self._s) for side in self._sides(step)))

    def precondition(
        self, vector: Array, other_factors: OtherFactors, curvature: float
    ) -> tuple[Array, OtherFactors | None]:
        u, v, iterate = self._u, self._v, self._candidate.iterate
        a, b = self._sides(vector)
        if self._given is not None:
            core = u.conj().T @ a
            a, b, other_factors = self._given.apply(
                iterate, (a, b + v @ core.conj().T, other_factors)
            )
            return self._joined(a + u @ (b.conj().T @ v), b), other_factors
        # A term λ·sum(s) adds λ/s to the curvature of turning a singular vector.
        inside = u @ (u.conj().T @ a)
        turning = curvature + self._penalty / self._s
        a = inside / curvature + (a - inside) / turning
        return self._joined(a, b / turning), None

    @cached_property
    def _penalty(self) -> float:
        return 0.0 if self._is_flat else self._candidate.penalty

    @cached_property
    def _given(self) -> Any:
        candidate = self._candidate
        if candidate.changed or not candidate.rank:
            return None
        return candidate.objective.preconditioner(candidate.iterate, self._penalty)

    def _factors(self, step: Array) -> tuple[Array, Array]:
        a, b = self._sides(step)
        left = self._u * self._s + a
        if self._is_flat:
            return np.hstack([left, self._u]), np.hstack([self._v, b])
        return left, self._v + b / self._s

    def _sides(self, vector: Array) -> tuple[Array, Array]:
        end = self._u.nbytes // vector.itemsize
        a = thin.shaped_like(vector[:end], self._u)
        return a, thin.shaped_like(vector[end:], self._v)

    def _joined(self, a: Array, b: Array) -> Array:
        return np.concatenate([thin.as_reals(a), thin.as_reals(b)])
