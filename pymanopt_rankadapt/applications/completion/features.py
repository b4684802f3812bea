"""Completion in which rows and columns have features as well as factors of their own.

The fitted matrix is [I, F] Z [I, H]ᵀ plus offsets, for sparse F and H, and the variable
is Z. The cost is still convex in Z.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ...linalg.operators import Operator
from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.layout import OtherFactors
from ...objective.matrix_objective import Evaluation, NormalPart, Preconditioner, Sides
from .offsets import OffsetObjective, Offsets
from .samples import Samples


class Features:
    """The map [I, F], from the rows of a factor of Z to those of the matrix."""

    def __init__(self, pattern: Operator, scales: Array) -> None:
        """F is a matrix of zeros and ones, with each row times its scale."""
        self._pattern, self._scales = pattern, scales[:, None]
        self.size = sum(pattern.shape)

    def __call__(self, factor: Array) -> Array:
        own = len(self._scales)
        return factor[:own] + self._scales * self._pattern.matmat(factor[own:])

    def adjoint(self, block: Array) -> Array:
        return np.vstack([block, self._pattern.rmatmat(self._scales * block)])

    def diagonal(self, weights: Array) -> Array:
        """The diagonal of [I, F]ᵀ diag(w) [I, F], for each column w of weights."""
        return np.vstack([weights, self._pattern.rmatmat(self._scales**2 * weights)])


class FeatureObjective(OffsetObjective):
    """The cost with offsets, as a function of Z."""

    def __init__(
        self,
        samples: Samples,
        max_rank: int,
        penalty: float,
        offsets: tuple[Offsets, Offsets],
        features: tuple[Features, Features],
    ) -> None:
        self._rows, self._cols = features
        shape = self._rows.size, self._cols.size
        super().__init__(samples, max_rank, penalty, offsets, shape)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        gradient, rows, cols = (
            super().normal_part(iterate).operator,
            self._rows,
            self._cols,
        )
        operator = Operator(
            self.layout.variety.shape,
            lambda block: rows.adjoint(gradient.matmat(cols(block))),
            lambda block: cols.adjoint(gradient.rmatmat(rows(block))),
        )
        return NormalPart(operator, self.penalty)

    def line_curvature(self, left: Array, right: Array) -> float:
        return super().line_curvature(self._rows(left), self._cols(right))

    def magnitudes(self, iterate: Evaluation) -> None:
        return None

    def preconditioner(self, iterate: Evaluation, penalty: Penalty) -> Preconditioner:
        u, _, vt = iterate.point
        rows, cols = self._near(iterate).weight_sums(
            self._rows(u) ** 2, self._cols(vt.T) ** 2
        )
        diagonals = self._rows.diagonal(rows), self._cols.diagonal(cols)

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            a, b = (
                side / (diagonal + penalty / iterate.point.s)
                for side, diagonal in zip(sides[:2], diagonals)
            )
            return a, b, self._scaled_rest(sides[2])

        return Preconditioner(apply, is_scaled=True)

    def _factors(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        u, s, vt = point
        return super()._factors(
            Point(self._rows(u), s, self._cols(vt.T).T), other_factors
        )

    def _pulled_back(self, gv: Array, gtus: Array) -> tuple[Array, Array]:
        return self._rows.adjoint(gv), self._cols.adjoint(gtus)
