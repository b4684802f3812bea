"""Samples that are fitted under a loss other than least squares."""

from __future__ import annotations

import copy

import numpy as np

from ..._checks import Array
from ...linalg import thin
from .losses import Loss
from .observations import Observations
from .samples import LocalSamples

# A curvature counts as at least this share of the mean, so that no row leaps.
_LEAST_STIFFNESS = 1e-3


class LossSamples(LocalSamples):
    """The loss is that of Xᵢⱼ / (aᵢ bⱼ) + αᵢ + βⱼ, with any scales and offsets.

    To the rest of the package these are weighted least squares: the sum is twice the
    loss, the misfits are its slopes, and the weights are its curvatures, at zero unless
    the samples come from ``near``.
    """

    is_quadratic = False

    def __init__(
        self,
        observations: Observations,
        loss: Loss,
        scales: list[Array] | None = None,
        offsets: tuple[Array, Array] | None = None,
    ) -> None:
        super().__init__(observations, 0.0)
        self.loss, self._given, self.is_weighted = loss, self._data, True
        self._scales = scales and [x[:, None] for x in scales]
        self._offsets, pattern = offsets, self._pattern
        self._factors = (
            scales[0][pattern.rows] * scales[1][pattern.cols] if scales else 1.0
        )
        left, right = (np.zeros((size, 1)) for size in self.shape)
        self._data = self.near(left, right)._data

    def near(self, left: Array, right: Array, is_exact: bool = False) -> LocalSamples:
        given, twin = self._given, copy.copy(self)
        curvature = self.loss.curvature if is_exact else self.loss.stiffness
        weights = curvature(self._fitted(left, right), given.values)
        if not is_exact and self.size:
            weights = np.maximum(weights, _LEAST_STIFFNESS * weights.mean())
        twin._data = Observations(
            self._pattern, given.values, self._weighted(weights) / self._factors**2
        )
        return twin

    def least_squares(self, left: Array, right: Array) -> tuple[float, Array, Array]:
        given, rank = self._given, left.shape[1]
        total, by_row, by_column = self._pattern.losses(
            self.loss, given.values, given.weights, *self._whole(left, right)
        )
        a, b = self._scales or (1.0, 1.0)
        return 2 * total, by_row[:, :rank] / a, by_column[:, :rank] / b

    def slack(self, left: Array, right: Array, share: float) -> float:
        """The gap in Fenchel's inequality, between X and this share of its slopes."""
        fitted, values = self._fitted(left, right), self._given.values
        value, slope = self.loss.terms(fitted, values)
        gaps = (
            value + self.loss.conjugate(share * slope, values) - share * slope * fitted
        )
        return float(self._weighted(gaps + thin.EPS * np.abs(value)).sum())

    def _values(self, left: Array, right: Array, misfit: bool) -> Array:
        if not misfit:
            return super()._values(left, right, False)
        slopes = self.loss.terms(self._fitted(left, right), self._given.values)[1]
        return self._weighted(slopes) / self._factors

    def _weighted(self, terms: Array) -> Array:
        return terms if self._given.weights is None else self._given.weights * terms

    def _fitted(self, left: Array, right: Array) -> Array:
        return self._pattern.entries(*self._whole(left, right))

    def _whole(self, left: Array, right: Array) -> tuple[Array, Array]:
        if self._scales:
            left, right = left / self._scales[0], right / self._scales[1]
        if self._offsets:
            left = np.column_stack([left, self._offsets[0], np.ones(len(left))])
            right = np.column_stack([right, np.ones(len(right)), self._offsets[1]])
        return left, right
