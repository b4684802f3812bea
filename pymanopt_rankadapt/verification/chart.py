"""The cost near a candidate, as a function of one flat real vector.

The vector holds a step of the matrix, and then one of each other factor of a product.
Each factor's part is in a unit of its own, in which its typical curvature is one.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean

from .._checks import Array
from ..linalg import thin
from ..linalg.conjugate_gradients import conjugate_gradients
from ..objective.layout import OtherFactors
from .candidate import Candidate


class Scales(NamedTuple):
    """Each array has an entry for the matrix, and then one for each other factor."""

    sizes: Array
    """The length of a step that changes the factor by its own size."""
    costs: Array
    """The cost scale E, which ``scales.py`` defines."""
    curvatures: Array
    """‖∇²f z‖, for a random unit vector z."""
    matrix_size: float
    """That of Z, or at zero that at which a first component would matter."""

    @property
    def typical_costs(self) -> Array:
        """What a random step of each factor's own size changes the cost by."""
        return self.curvatures * self.sizes**2

    def chart(self, candidate: Candidate, is_flat: bool = False) -> Chart:
        return Chart(candidate, self, is_flat)


def plain_chart(candidate: Candidate) -> Chart:
    """One in the units that the factors have, for use before any scale is known."""
    own = [
        candidate.coordinates().unit_length,
        *map(thin.norm, candidate.iterate.other_factors),
    ]
    sizes = np.array([size or 1.0 for size in own])
    ones = np.ones(len(sizes))
    return Chart(candidate, Scales(sizes, ones, ones, candidate.size))


class Chart:
    """Local coordinates on the whole product, with the candidate at the origin."""

    def __init__(
        self,
        candidate: Candidate,
        scales: Scales,
        is_flat: bool = False,
    ) -> None:
        self.scales = scales
        self.candidate = candidate
        self.coordinates = candidate.coordinates(is_flat)
        self._manifolds = candidate.layout.other_manifolds
        self._other_factors = candidate.iterate.other_factors
        self._sizes = scales.sizes
        self.scaling = scales.curvatures**-0.5
        counts = [
            len(self.coordinates.gradient),
            *(x.size for x in self._other_factors),
        ]
        ends = np.cumsum(counts).tolist()
        self.blocks = [slice(end - count, end) for count, end in zip(counts, ends)]
        self.gradient = self._joined_gradient(
            self.coordinates.gradient,
            self._other_factors,
            candidate.iterate.other_gradients,
        )

    def sample(self, step: Array) -> tuple[float, Array]:
        """The cost at the end of a step, and the gradient unless that is infinite."""
        own, others = self._parted(step)
        other_factors = self._retract_others(others)
        try:
            found = self.coordinates.sample(own, other_factors)
        except thin.NotFinite:
            return math.inf, step
        if found.cost == math.inf:
            return math.inf, step
        gradient = self._joined_gradient(
            found.gradient, other_factors, found.other_gradients
        )
        return found.cost, gradient

    def moved(self, step: Array) -> Candidate:
        """The point of the variety to which a step leads."""
        own, others = self._parted(step)
        return self.coordinates.moved(own, self._retract_others(others))

    def project(self, vector: Array) -> Array:
        """Remove what leaves a manifold, or does not change the point."""
        parts = [self.coordinates.project(vector[self.blocks[0]])]
        for manifold, x, block in zip(
            self._manifolds, self._other_factors, self.blocks[1:]
        ):
            part = vector[block].reshape(x.shape)
            parts.append(np.ravel(manifold.to_tangent_space(x, part)))
        return np.concatenate(parts)

    def random(self, rng: np.random.Generator, factor: int | None = None) -> Array:
        """A standard normal vector, in all factors or in one."""
        vector = np.zeros(len(self.gradient))
        part = vector if factor is None else vector[self.blocks[factor]]
        part[:] = rng.standard_normal(len(part))
        return self.project(vector)

    def norms(self, vector: Array) -> Array:
        """The Euclidean norm of each factor's part."""
        return np.array([thin.norm(vector[block]) for block in self.blocks])

    def reductions(self, gradient: Array) -> Array:
        """What each factor's part of a gradient gains over a step of its own size."""
        return self.norms(gradient) / self.scaling * self._sizes

    def relative_changes(self, step: Array) -> Array:
        """How much a step changes each factor, over that factor's size."""
        changes = self.norms(step) * self.scaling / self._sizes
        # A matrix far below its size is zero, and has no rows to compare with.
        if self.coordinates.unit_length >= self._sizes[0] / 2:
            changes[0] = self.coordinates.relative_change(self._parted(step)[0])
        return changes

    def reach(self, step: Array) -> float:
        """The multiple of a step within which the chart and the cost stay alike."""
        bend = self.coordinates.bend(self._parted(step)[0])
        return 1 / (max(self.relative_changes(step).max(), bend) or math.inf)

    def length(self, step: Array) -> float:
        """That of a step in the user's units, with all factors together."""
        own, others = self._parted(step)
        return math.hypot(self.coordinates.norm(own), *map(thin.norm, others))

    def away_from(self, other: Candidate) -> Array:
        """The direction in which the distance from another candidate grows."""
        own = self.coordinates.away_from(other.iterate.point)
        others = tuple(
            x - y for x, y in zip(self._other_factors, other.iterate.other_factors)
        )
        return self.project(self._joined((own, *others), 1 / self.scaling))

    def beyond(self, other: Candidate, step: Array) -> tuple[float, Array]:
        """The squared size of the components that a step's end adds to another matrix.

        Return its gradient too.
        """
        square, own = self.coordinates.beyond(
            other.iterate.point, self._parted(step)[0]
        )
        return square, self._joined(
            (own, *(0 * x for x in self._other_factors)), self.scaling
        )

    def precondition(self, vector: Array) -> Array:
        """Apply a guess at the inverse Hessian."""
        own, others = self._parted(vector, 1 / self.scaling)
        own, found = self.coordinates.precondition(own, others, self.scaling[0] ** -2)
        if found is None:
            found = tuple(x * unit**2 for x, unit in zip(others, self.scaling[1:]))
        return self.project(self._joined((own, *found), 1 / self.scaling))

    def _retract_others(self, steps: OtherFactors) -> OtherFactors:
        return self.candidate.layout.retract_others(self._other_factors, steps, 1.0)

    def _joined_gradient(
        self, own: Array, other_factors: OtherFactors, gradients: OtherFactors
    ) -> Array:
        covectors = []
        for manifold, x, y, part in zip(
            self._manifolds, self._other_factors, other_factors, gradients
        ):
            carried = part if x is y else manifold.transport(y, x, part)
            covectors.append(_covector(manifold, x, carried))
        return self._joined((own, *covectors), self.scaling)

    def _joined(self, parts: tuple[Array, ...], factors: Array) -> Array:
        return np.concatenate([f * np.ravel(x) for x, f in zip(parts, factors)])

    def _parted(
        self, vector: Array, factors: Array | None = None
    ) -> tuple[Array, OtherFactors]:
        factors = self.scaling if factors is None else factors
        own, *others = (f * vector[block] for block, f in zip(self.blocks, factors))
        return own, tuple(
            x.reshape(y.shape) for x, y in zip(others, self._other_factors)
        )


def _covector(manifold: Any, point: Array, gradient: Array) -> Array:
    """The array whose plain inner product with a tangent vector is the slope along it.

    Under a metric M it is M times the Riemannian gradient. Pymanopt offers only M⁻¹.
    """
    if isinstance(manifold, Euclidean):
        return gradient
    plain = thin.dot(gradient, gradient)
    own = float(manifold.inner_product(point, gradient, gradient))
    if abs(own - plain) <= thin.EPS**0.5 * plain:
        return gradient

    def inverse_metric(vector: Array) -> Array:
        return np.asarray(manifold.euclidean_to_riemannian_gradient(point, vector))

    solution = conjugate_gradients(
        inverse_metric, np.copy, np.array(gradient), thin.EPS, gradient.size
    )
    return solution.x
