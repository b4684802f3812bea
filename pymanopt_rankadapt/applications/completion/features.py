"""Completion in which rows and columns have features as well as factors of their own.

For sparse features F (m×p) of the rows and H (n×q) of the columns, the matrix X of
``offsets.py`` is

    X = [I, F] Z [I, H]ᵀ.

The variable is the (m + p)×(n + q) matrix Z, which bears the rank bound and the
penalty. The cost is still convex in Z. If G is its gradient in X, then that in Z is
[I, F]ᵀ G [I, H].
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
    """The map [I, F], from a factor of Z to a factor of X."""

    def __init__(self, pattern: Operator, scales: Array) -> None:
        """F is ``pattern``, a matrix of zeros and ones, with its rows scaled."""
        self._pattern = pattern
        self._scales = scales[:, None]
        self.size = sum(pattern.shape)
        """The number of columns of [I, F]."""

    def __call__(self, factor: Array) -> Array:
        """Return ``[I, F] @ factor``."""
        m = len(self._scales)
        return factor[:m] + self._scales * self._pattern.matmat(factor[m:])

    def adjoint(self, block: Array) -> Array:
        """Return ``[I, F].T @ block``."""
        return np.vstack([block, self._pattern.rmatmat(self._scales * block)])

    def diagonal(self, weights: Array) -> Array:
        """Return the diagonal of [I, F]ᵀ diag(w) [I, F], for each column w."""
        return np.vstack([weights, self._pattern.rmatmat(self._scales**2 * weights)])


class FeatureObjective(OffsetObjective):
    """The completion cost with offsets, as a function of Z in place of X."""

    def __init__(
        self,
        samples: Samples,
        max_rank: int,
        penalty: float,
        offsets: tuple[Offsets, Offsets],
        features: tuple[Features, Features],
    ) -> None:
        self._row_map, self._col_map = features
        shape = (self._row_map.size, self._col_map.size)
        super().__init__(samples, max_rank, penalty, offsets, shape)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        gradient = super().normal_part(iterate).operator
        row_map = self._row_map
        col_map = self._col_map
        operator = Operator(
            self.layout.variety.shape,
            matmat=lambda block: row_map.adjoint(gradient.matmat(col_map(block))),
            rmatmat=lambda block: col_map.adjoint(gradient.rmatmat(row_map(block))),
        )
        return NormalPart(operator, self.penalty)

    def line_curvature(self, left: Array, right: Array) -> float:
        return super().line_curvature(self._row_map(left), self._col_map(right))

    def magnitudes(self, iterate: Evaluation) -> None:
        return None

    def preconditioner(self, iterate: Evaluation, penalty: Penalty) -> Preconditioner:
        """Return the Jacobi preconditioner of each factor of Z, the other one fixed."""
        u, _, vt = iterate.point
        row_sums, col_sums = self._reweighted_samples(iterate).weight_sums(
            self._row_map(u) ** 2, self._col_map(vt.T) ** 2
        )
        row_diagonal = self._row_map.diagonal(row_sums)
        col_diagonal = self._col_map.diagonal(col_sums)

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            gv, gtu, offset_gradients = sides
            ridge = penalty / iterate.point.s
            row_step = gv / (row_diagonal + ridge)
            col_step = gtu / (col_diagonal + ridge)
            return row_step, col_step, self._precondition_offsets(offset_gradients)

        return Preconditioner(apply, is_scaled=True)

    def _factors(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        u, s, vt = point
        # These factors of X are not orthonormal, which the base class does not need.
        mapped = Point(self._row_map(u), s, self._col_map(vt.T).T)
        return super()._factors(mapped, other_factors)

    def _pull_back(self, gv: Array, gtus: Array) -> tuple[Array, Array]:
        """Turn the gradient's products for X into those for Z, by the chain rule."""
        return self._row_map.adjoint(gv), self._col_map.adjoint(gtus)
