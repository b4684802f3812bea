"""Candidates on positive semidefinite matrices X = Y Yᴴ.

The working variable is the factor D⁻¹ Y, for a diagonal matrix D of units. A step W
leads to Y + D W, scaled to any fixed trace or diagonal. The gradient in W is 2 D S Y,
for the dual slack S. A new component w wᴴ has the slope wᴴ D S D w (Journée, Bach,
Absil and Sepulchre 2010).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.factor_sets import Frames
from ..manifolds.points import Point
from ..objective import dual_slack
from ..objective.factor_iterate import FactorIterate
from ..objective.factor_objective import FactorObjective
from ..objective.layout import Layout, OtherFactors
from ..objective.metering import count_call
from ..objective.normal import Spectrum
from .candidate import Candidate, Coordinates, Sample, orthogonal_to

Preconditioning = Callable[[FactorIterate], dual_slack.Map | None]
"""Builds a guess at the inverse of S, for the search for its least eigenvalues."""

# Random columns behind the response of a row. With four, chance seldom hides a row.
_RESPONSE_COLUMNS = 4


class SemidefiniteCandidate(Candidate):
    """A point of ``BoundedRankPSD``."""

    iterate: FactorIterate
    is_general = False

    def __init__(
        self,
        objective: FactorObjective,
        layout: Layout,
        iterate: FactorIterate,
        preconditioning: Preconditioning = lambda iterate: None,
        data_scaling: Array | None = None,
    ) -> None:
        """``data_units`` are those in which a program's rows were restated, if any."""
        self._data_scaling = data_scaling
        self.iterate = iterate
        self.layout = layout
        self.is_convex = self.claims_convexity = objective.is_builtin
        self.trusts_gradient = objective.is_builtin
        self.objective = objective
        self._preconditioning = preconditioning
        self._is_linear: bool | None = None

    @property
    def precision(self) -> float:
        return self.objective.precision

    @property
    def size(self) -> float:
        return self.iterate.trace

    def check(self, rng: np.random.Generator) -> None:
        if self.rank and not self.objective.is_builtin:
            self.objective.check_rotation(
                self.iterate.y, self.iterate.other_factors, rng
            )

    def public_point(self) -> Any:
        y = (
            self.iterate.y
            if self._data_scaling is None
            else self.iterate.y * self._data_scaling
        )
        return self.layout.join(y, self.iterate.other_factors)

    def arguments(self, point: Point) -> list[Array]:
        return [self.objective.padded(self._factor(point))]

    def evaluate(
        self, point: Point, other_factors: OtherFactors
    ) -> SemidefiniteCandidate:
        return self.at_factor(self._factor(point), other_factors)

    def at_factor(self, y: Array, other_factors: OtherFactors) -> SemidefiniteCandidate:
        """The candidate nearest to a Y in the user's units."""
        if self.objective.is_builtin:  # a user's cost counts its own calls
            count_call()
        constraint = self.layout.variety.constraint
        iterate = self.objective.iterate_at(
            constraint.nearest(y), other_factors, self.iterate.scaling
        )
        return self._with(iterate)

    def again(self) -> SemidefiniteCandidate:
        return self._with(
            self.objective.iterate_at(self.iterate.y, self.iterate.other_factors, None)
        )

    def coordinates(self, is_flat: bool = False) -> Coordinates:
        return _Coordinates(self)

    def normal_spectrum(
        self,
        count: int,
        tolerance: float,
        floor: float,
        rng: np.random.Generator,
        is_rough: bool = False,
    ) -> Spectrum:
        return dual_slack.spectrum(
            self.slack_times,
            self.iterate.point.u,
            count,
            rng,
            tolerance=tolerance,
            floor=floor,
            is_dense=self.objective.is_dense,
            is_rough=is_rough and self.layout.variety.constraint.trace == math.inf,
            preconditioner=lambda: self._preconditioning(self.iterate),
        )

    def normal_slope(self, top: Spectrum, spare: int) -> float:
        return -dual_slack.least_eigenvalue(self.slack_times, self.iterate.point.u, top)

    def random_component(
        self, rng: np.random.Generator, near: Spectrum | None = None
    ) -> Point:
        vector = self.layout.random_factors(rng, 1)[0]
        if near is not None:
            vector = 0.1 * vector / thin.norm(vector) + near.triplets.right[:, :1]
        vector = orthogonal_to(self.iterate.point.u, vector)
        return Point(vector, np.ones(1), vector.conj().T)

    def row_responses(
        self, reach: float, rng: np.random.Generator
    ) -> list[Array] | None:
        # The rows of a block share one unit. A program's units come from its data.
        has_blocks = isinstance(self.layout.variety.constraint, Frames)
        if has_blocks or self.objective.preconditioner or self.objective.is_builtin:
            return []
        iterate = self.iterate
        new = self.layout.random_factors(rng, _RESPONSE_COLUMNS)[0]
        if not self.rank:
            return [np.linalg.norm(self.slack_times(new), axis=1)]
        scaling = 1.0 if iterate.scaling is None else iterate.scaling
        step = self.layout.random_factors(rng, self.rank)[0]
        step *= reach / _relative_change(iterate, step)
        new *= reach**0.5 / _relative_change(iterate, new)  # X changes by its square
        moved = self.at_factor(
            np.hstack([iterate.y + scaling * step, scaling * new]),
            iterate.other_factors,
        ).iterate
        if moved.cost == math.inf:
            return None
        change = moved.riemannian_gradient - np.hstack(
            [iterate.riemannian_gradient, 0 * new]
        )
        return [np.linalg.norm(scaling * change, axis=1)]

    def with_scaling(self, scaling: list[Array] | None) -> SemidefiniteCandidate:
        column = None if scaling is None else scaling[0][:, None]
        if column is not None and self.rank:  # Z gets the trace of X
            column = (
                column * thin.norm(self.iterate.y / column) / thin.norm(self.iterate.y)
            )
        same = self._with(self.iterate.with_scaling(column))
        same._is_linear = self._is_linear
        return same

    def gradient_size(self, rng: np.random.Generator) -> float:
        block = self.layout.random_factors(rng, 1)[0]
        return thin.norm(self.slack_times(block)) / thin.norm(block)

    def blended_cost(
        self, other: Point, share: float, other_factors: OtherFactors
    ) -> float:
        own = self.iterate.y * (1 - share) ** 0.5
        y = np.hstack([own, other.u * (other.s * share) ** 0.5])
        return self.objective.iterate_at(y, other_factors, None).cost

    def random_like(self, size: float, rng: np.random.Generator) -> Point:
        constraint = self.layout.variety.constraint
        y = self.layout.random_factors(rng, max(constraint.min_rank, 1))[0]
        if self.rank:
            y = y * np.linalg.norm(self.iterate.y, axis=1, keepdims=True)
        y = constraint.nearest(y * size**0.5 / thin.norm(y))
        return Point(y, np.ones(y.shape[1]), y.conj().T)

    def duality_gap(self, top: Spectrum, rng: np.random.Generator) -> float | None:
        """⟨S, X − W⟩ ≤ −λ_min(S) trace(W), for any W of the set, since ⟨S, X⟩ = 0."""
        constraint = self.layout.variety.constraint
        if constraint.trace == math.inf or self.iterate.other_factors:
            return None
        if constraint.codimension == 1 and self.iterate.scaling is not None:
            plain = self.with_scaling(None)  # in which alone the trace is fixed
            return plain.duality_gap(plain.normal_spectrum(1, 0.1, 0.0, rng), rng)
        return self.size * self.normal_slope(top, 1)

    def is_linear(self, rng: np.random.Generator) -> bool:
        if self._is_linear is None:
            self._is_linear = False
            is_bounded = self.layout.variety.constraint.trace < math.inf
            is_visible = not (
                self.objective.is_riemannian or self.iterate.other_factors
            )
            if is_bounded and is_visible and not self.objective.is_builtin:
                # The cost need not work at zero, as a logarithm shows.
                with suppress(ValueError, ArithmeticError, RuntimeError):
                    self._is_linear = dual_slack.has_gradient_of_zero(
                        self.objective, self.iterate, rng
                    )
        return self._is_linear

    def slack_times(self, block: Array) -> Array:
        """D S D times a block."""
        return dual_slack.times(
            self.objective, self.iterate, bool(self._is_linear), block
        )

    def _with(self, iterate: FactorIterate) -> SemidefiniteCandidate:
        return SemidefiniteCandidate(
            self.objective,
            self.layout,
            iterate,
            self._preconditioning,
            self._data_scaling,
        )

    def _factor(self, point: Point) -> Array:
        y = point.u * np.sqrt(point.s)
        return y if self.iterate.scaling is None else y * self.iterate.scaling


def _relative_change(iterate: FactorIterate, step: Array) -> float:
    """That of X, which is twice that of its factor: scaled, or in the user's units."""
    scaled = thin.norm(step) / thin.norm(iterate.scaled)
    if iterate.scaling is None:
        return 2 * scaled
    return 2 * max(scaled, thin.norm(iterate.scaling * step) / thin.norm(iterate.y))


class _Coordinates(Coordinates):
    def __init__(self, candidate: SemidefiniteCandidate) -> None:
        self._candidate = candidate
        self._at = iterate = candidate.iterate
        self._scaling = 1.0 if iterate.scaling is None else iterate.scaling
        self._constraint = candidate.layout.variety.constraint
        self.unit_length = thin.norm(iterate.scaled) / 2
        self.gradient = self.project(
            thin.as_reals(self._scaling * iterate.riemannian_gradient)
        )

    def sample(self, step: Array, other_factors: OtherFactors) -> Sample:
        iterate = self.moved(step, other_factors).iterate
        gradient = self.project(
            thin.as_reals(self._scaling * iterate.riemannian_gradient)
        )
        return Sample(iterate.cost, gradient, iterate.other_gradients)

    def moved(self, step: Array, other_factors: OtherFactors) -> SemidefiniteCandidate:
        y = self._at.y + self._scaling * self._shaped(step)
        return self._candidate.at_factor(y, other_factors)

    def project(self, vector: Array) -> Array:
        """Remove what only rescales the rows of Y, or only rotates its columns."""
        step, z = self._shaped(vector), self._at.scaled
        if not step.size:
            return vector
        if self._at.scaling is None:
            step = self._constraint.tangent(z, step)
        elif self._constraint.min_rank:
            radial = self._constraint.radial
            step = step - radial(z, step) / radial(z, z) * z
        # The rotation Ω solves the Lyapunov equation Ω ZᴴZ + ZᴴZ Ω = ZᴴW − WᴴZ.
        values, axes = self._at.axes
        overlap = axes.conj().T @ (z.conj().T @ step) @ axes
        rotation = (overlap - overlap.conj().T) / (values + values[:, None])
        return thin.as_reals(step - z @ (axes @ rotation @ axes.conj().T))

    def norm(self, step: Array) -> float:
        return thin.norm(self._scaling * self._shaped(step))

    def relative_change(self, step: Array) -> float:
        return _relative_change(self._at, self._shaped(step)) if len(step) else 0.0

    def away_from(self, point: Point) -> Array:
        z, (u, s, _) = self._at.scaled, point
        direction = z @ self._at.gram - (u * s) @ (u.conj().T @ z)
        return self.project(thin.as_reals(direction))

    def beyond(self, point: Point, step: Array) -> tuple[float, Array]:
        z = self._at.scaled + self._shaped(step)
        z = z - point.u @ (point.u.conj().T @ z)
        trace = thin.dot(z, z)
        return trace**2, self.project(thin.as_reals(4 * trace * z))

    def precondition(
        self, vector: Array, other_factors: OtherFactors, curvature: float
    ) -> tuple[Array, OtherFactors | None]:
        iterate, layout = self._at, self._candidate.layout
        step = self._shaped(vector)
        if not step.size:
            return vector, None
        given = self._candidate.objective.preconditioner
        if given is not None:
            whole = given(
                layout.join(iterate.y, iterate.other_factors),
                layout.join_vector(step, other_factors),
            )
            step, other_factors = layout.split(whole)
            return thin.as_reals(step), other_factors
        # The Hessian is about W ↦ 2 S W + κ W ZᴴZ, for the curvature κ in X.
        values, axes = iterate.axes
        least = max(self._slack_size, self._candidate.precision**0.5 * curvature)
        by_column = least + curvature * values / values[0]
        return thin.as_reals((step @ axes / by_column) @ axes.conj().T), None

    @cached_property
    def _slack_size(self) -> float:
        return 2 * self._candidate.gradient_size(np.random.default_rng(0))

    def _shaped(self, vector: Array) -> Array:
        return thin.shaped_like(vector, self._at.y)
