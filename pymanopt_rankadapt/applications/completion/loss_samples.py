"""Samples that are fitted under a loss ℓ other than least squares.

With optional scales a, b and offsets α, β of the rows and columns, the cost is

    F(X) = Σ wᵢⱼ ℓ(ηᵢⱼ, Aᵢⱼ),    ηᵢⱼ = Xᵢⱼ / (aᵢ bⱼ) + αᵢ + βⱼ,

where η is the linear predictor. Its derivatives in Xᵢⱼ are w ℓ′ / (aᵢ bⱼ) and
w ℓ″ / (aᵢ bⱼ)².
"""

from __future__ import annotations

import copy

import numpy as np

from ..._checks import Array
from ...linalg import thin
from .losses import Loss
from .observations import Observations
from .samples import LocalSamples

# A preconditioner takes each curvature to be at least this fraction of their mean, so
# that no row takes a huge step. Tuned.
_CURVATURE_FLOOR = 1e-3


class LossSamples(LocalSamples):
    """The cost F, presented to the rest of the package as weighted least squares.

    The sum of squares is 2 F, the matrix G is the gradient of F, and the weights are
    its curvatures. Those are taken at X = 0, unless the samples come from ``near``.
    """

    is_quadratic = False

    def __init__(
        self,
        observations: Observations,
        loss: Loss,
        scales: list[Array] | None = None,
        offsets: tuple[Array, Array] | None = None,
    ) -> None:
        """``scales`` is [a, b], and ``offsets`` is (α, β)."""
        super().__init__(observations, rounding=0.0)
        self.loss = loss
        self.is_weighted = True
        self._offsets = offsets
        self._scales: tuple[Array, Array] | None = None
        self._cell_scales: Array | float = 1.0
        if scales:
            a, b = scales
            self._scales = (a[:, None], b[:, None])
            self._cell_scales = a[self._pattern.rows] * b[self._pattern.cols]
        # ``_observed`` keeps the weights w, and ``_data`` gets the curvatures.
        self._observed = self._data
        m, n = self.shape
        self._data = self.near(np.zeros((m, 1)), np.zeros((n, 1)))._data

    def near(self, left: Array, right: Array, is_exact: bool = False) -> LocalSamples:
        values = self._observed.values
        curvature_at = self.loss.curvature if is_exact else self.loss.stiffness
        curvatures = curvature_at(self._predictor(left, right), values)
        if not is_exact and self.size:
            curvatures = np.maximum(curvatures, _CURVATURE_FLOOR * curvatures.mean())
        weights = self._times_weights(curvatures) / self._cell_scales**2
        reweighted = copy.copy(self)
        reweighted._data = Observations(self._pattern, values, weights)
        return reweighted

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        observed = self._observed
        rank = left.shape[1]
        factors = self._predictor_factors(left, right)
        cost, by_row, by_column = self._pattern.losses(
            self.loss, observed.values, observed.weights, *factors
        )
        # Drop the columns of the offsets, and apply the chain rule for the scales.
        a, b = (1.0, 1.0) if self._scales is None else self._scales
        return 2 * cost, by_row[:, :rank] / a, by_column[:, :rank] / b

    def slack(self, left: Array, right: Array, share: float) -> float:
        """Return the gap in Fenchel's inequality, Σ w (ℓ(η) + ℓ*(y) − y η).

        The dual point is y = ``share`` · ℓ′(η). Each term is raised by a rounding error
        of the loss. A cluster calls this method by its name.
        """
        values = self._observed.values
        predictor = self._predictor(left, right)
        loss_values, slopes = self.loss.terms(predictor, values)
        gaps = (
            loss_values
            + self.loss.conjugate(share * slopes, values)
            - share * slopes * predictor
        )
        return float(self._times_weights(gaps + thin.EPS * np.abs(loss_values)).sum())

    def _weighted_entries(self, left: Array, right: Array, *, misfit: bool) -> Array:
        if not misfit:
            return super()._weighted_entries(left, right, misfit=False)
        values = self._observed.values
        slopes = self.loss.terms(self._predictor(left, right), values)[1]
        return self._times_weights(slopes) / self._cell_scales

    def _times_weights(self, terms: Array) -> Array:
        """Multiply a number for each cell by the weight w of its observation."""
        weights = self._observed.weights
        return terms if weights is None else weights * terms

    def _predictor(self, left: Array, right: Array) -> Array:
        """Return η in the observed cells."""
        return self._pattern.entries(*self._predictor_factors(left, right))

    def _predictor_factors(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Return factors of η from those of X. Offsets add two columns to each."""
        if self._scales is not None:
            a, b = self._scales
            left = left / a
            right = right / b
        if self._offsets:
            alpha, beta = self._offsets
            left = np.column_stack([left, alpha, np.ones(len(left))])
            right = np.column_stack([right, np.ones(len(right)), beta])
        return left, right
