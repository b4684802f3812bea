"""Completion with row and column offsets, as a problem on a product manifold.

With fixed scales a and b of the rows and columns, the samples are fitted by

    Xᵢⱼ + aᵢ bⱼ (αᵢ + βⱼ).

Offsets α⁰ and β⁰ are already taken out of the data, so ridges ρ on the whole offsets
add ½ ρ_α ‖α⁰ + α‖² + ½ ρ_β ‖β⁰ + β‖² to the completion cost.

The variables beside X are x = ‖b‖ a ∘ α (length m) and y = ‖a‖ b ∘ β (length n). Each
has the Frobenius norm of what it adds to the matrix, so all parts of the gradient are
in the same units. At X = U S Vᵀ the fitted matrix is

    [U S, x / ‖b‖, a] [V, b, y / ‖a‖]ᵀ,

and so one pass at rank r + 2 gives the whole gradient.
"""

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
    """What is fixed about the offsets of the rows, or about those of the columns."""

    scale: Array
    """The scales a, by which each row's entries and its offset are multiplied."""
    removed: Array
    """The part α⁰ of each offset that is already taken out of the data."""
    ridge: float
    """The weight ρ of the ridge."""
    is_free: bool
    """Whether the offsets are fitted. If not, they stay at α⁰."""


class OffsetObjective(CompletionObjective):
    """The completion cost as a function of (X, x, y)."""

    def __init__(
        self,
        samples: Samples,
        max_rank: int,
        penalty: float,
        offsets: tuple[Offsets, Offsets],
        shape: tuple[int, int] | None = None,
    ) -> None:
        """``shape`` is that of the matrix variable, by default that of the samples."""
        m, n = samples.shape
        variety = BoundedRank(*(shape or samples.shape), max_rank)
        manifold = Product([variety, Euclidean(m), Euclidean(n)])
        super().__init__(samples, Layout(manifold), penalty)
        self._offsets = offsets
        rows, cols = offsets
        # An infinite divisor leaves a variable with no effect and no gradient.
        self._x_divisor = thin.norm(cols.scale) if rows.is_free else np.inf
        self._y_divisor = thin.norm(rows.scale) if cols.is_free else np.inf
        self.units = [
            1 / (rows.scale * self._x_divisor),
            1 / (cols.scale * self._y_divisor),
        ]
        """The change of each offset per unit of its variable: dα/dx and dβ/dy."""

        # The second derivative in αᵢ is aᵢ² Σⱼ wᵢⱼ bⱼ² + ρ.
        sums = samples.weight_sums(rows.scale[:, None] ** 2, cols.scale[:, None] ** 2)
        self._offset_curvatures = [
            (side_sums[:, 0] * side.scale**2 + side.ridge) * unit**2
            for side_sums, side, unit in zip(sums, offsets, self.units)
        ]

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        sum_of_squares, g_right, gt_left = self.samples.least_squares(
            *self._factors(point, other_factors)
        )
        g_b = g_right[:, -2]
        gt_a = gt_left[:, -1]
        ridge_cost = 0.0
        offset_gradients = []
        for side, variable, product, unit in zip(
            self._offsets, other_factors, (g_b, gt_a), self.units
        ):
            offset = side.removed + unit * variable
            ridge_cost += side.ridge * thin.dot(offset, offset) / 2
            offset_gradients.append(unit * (side.scale * product + side.ridge * offset))

        rank = len(point.s)
        gv, gtus = self._pull_back(g_right[:, :rank], gt_left[:, :rank])
        gradients = (gv, gtus, tuple(offset_gradients))
        iterate = self._add_penalty(point, other_factors, sum_of_squares, gradients)
        return replace(iterate, cost=iterate.cost + ridge_cost)

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        raise NotImplementedError("The problem with offsets is first-order only.")

    def preconditioner(self, iterate: Evaluation, penalty: Penalty) -> Preconditioner:
        jacobi = None
        if iterate.rank:
            samples = self._reweighted_samples(iterate)
            jacobi = BlockJacobi(samples, iterate.point, penalty)

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            gv, gtu, offset_gradients = sides
            if jacobi is not None:
                gv, gtu = jacobi.solve(iterate.point, gv, gtu)
            return gv, gtu, self._precondition_offsets(offset_gradients)

        return Preconditioner(apply, is_scaled=True)

    def least_squares(self) -> None:
        return None

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> None:
        """Return None, since the bound for X alone does not cover the offsets."""
        return None

    def _precondition_offsets(self, gradients: OtherFactors) -> OtherFactors:
        """Divide the gradients in x and y by the Hessian's diagonal, where not zero."""
        return tuple(
            gradient / np.where(curvature == 0, 1.0, curvature)
            for gradient, curvature in zip(gradients, self._offset_curvatures)
        )

    def _pull_back(self, gv: Array, gtus: Array) -> tuple[Array, Array]:
        """Turn G V and Gᵀ U S into those of the matrix variable, which here is X."""
        return gv, gtus

    def _factors(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        u, s, vt = point
        x, y = other_factors
        rows, cols = self._offsets
        left = np.column_stack([u * s, x / self._x_divisor, rows.scale])
        right = np.column_stack([vt.T, cols.scale, y / self._y_divisor])
        return left, right
