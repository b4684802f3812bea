"""Completion with row and column offsets, as a problem on a product manifold."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pymanopt.manifolds import Euclidean, Product

from ..._checks import Array
from ...linalg import thin
from ...manifolds import BoundedRank
from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.layout import Layout, OtherFactors
from ...objective.matrix_objective import Evaluation, Preconditioner, Sides
from .block_jacobi import BlockJacobi
from .matrix_completion import CompletionObjective
from .samples import Samples


class Offsets(NamedTuple):
    """The offsets of the rows, or of the columns."""

    scale: Array
    """What each row's entries, and so its offset, are multiplied by."""
    removed: Array
    """The part of each offset that is already taken out of the data."""
    ridge: float
    is_free: bool
    """False holds the offsets where they are."""


class OffsetObjective(CompletionObjective):
    """The completion cost for X + (aᵢ bⱼ (αᵢ + βⱼ)), with ridges on the offsets."""

    def __init__(
        self,
        samples: Samples,
        max_rank: int,
        penalty: float,
        offsets: tuple[Offsets, Offsets],
        shape: tuple[int, int] | None = None,
    ) -> None:
        variety = BoundedRank(*(shape or samples.shape), max_rank)
        manifold = Product([variety, *map(Euclidean, samples.shape)])
        super().__init__(samples, Layout(manifold), penalty)
        self._offsets = offsets
        # A variable is the norm of what its offset adds to the matrix, so that all
        # parts of the gradient are in the same units.
        self._norms = [
            thin.norm(other.scale) if side.is_free else np.inf
            for side, other in zip(offsets, offsets[::-1])
        ]
        self.units = [1 / (x.scale * norm) for x, norm in zip(offsets, self._norms)]
        """The change of each offset per unit of its variable."""
        sums = samples.weight_sums(*(side.scale[:, None] ** 2 for side in offsets))
        self._curvatures = [
            (total[:, 0] * side.scale**2 + side.ridge) * unit**2
            for total, side, unit in zip(sums, offsets, self.units)
        ]

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        rank, ridges, gradients = len(point.s), 0.0, []
        square, gv, gtus = self.samples.least_squares(
            *self._factors(point, other_factors)
        )
        sums = gv[:, -2], gtus[:, -1]
        for side, part, total, unit in zip(
            self._offsets, other_factors, sums, self.units
        ):
            whole = side.removed + unit * part
            ridges += side.ridge * thin.dot(whole, whole) / 2
            gradients.append(unit * (side.scale * total + side.ridge * whole))
        sides = *self._pulled_back(gv[:, :rank], gtus[:, :rank]), tuple(gradients)
        iterate = self._penalized(point, other_factors, square, sides)
        return replace(iterate, cost=iterate.cost + ridges)

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        raise NotImplementedError("The problem with offsets is first-order only.")

    def preconditioner(self, iterate: Evaluation, penalty: Penalty) -> Preconditioner:
        scaling = (
            BlockJacobi(self._near(iterate), iterate.point, penalty)
            if iterate.rank
            else None
        )

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            a, b = scaling.solve(iterate.point, *sides[:2]) if scaling else sides[:2]
            return a, b, self._scaled_rest(sides[2])

        return Preconditioner(apply, is_scaled=True)

    def least_squares(self) -> None:
        return None

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> None:
        return None

    def _scaled_rest(self, gradients: OtherFactors) -> OtherFactors:
        return tuple(x / (h + (h == 0)) for x, h in zip(gradients, self._curvatures))

    def _pulled_back(self, gv: Array, gtus: Array) -> tuple[Array, Array]:
        """The gradient's products for the variable, from those for the matrix."""
        return gv, gtus

    def _factors(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        u, s, vt = point
        a, b = (side.scale for side in self._offsets)
        left = np.column_stack([u * s, other_factors[0] / self._norms[0], a])
        return left, np.column_stack([vt.T, b, other_factors[1] / self._norms[1]])
