"""Fitting new rows to a model whose columns are fixed."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ..completion.losses import Huber, Loss
from ..completion.observations import Observations
from .outcome import Factors
from .reweighting import shortened, working_response

# Numbers in the normal equations that are held at a time.
_CHUNK = 2_000_000
# Residuals understate the noise. A column's is at least this share of the held-out one.
_LEAST_NOISE = 0.1
# Newton's steps under a loss.
_STEPS = 30


class Folding:
    """The expected row given some of its cells, if it is drawn like the fitted ones.

    This is the regression of factor analysis: the fitted rows give a mean and a
    low-rank covariance, and their residuals give each column's noise.
    """

    def __init__(
        self,
        factors: Factors,
        data: Observations,
        error: float,
        typical: Array | slice = slice(None),
    ) -> None:
        """``error`` is the held-out one, or zero. New rows are like the ``typical``."""
        self._centres, self._loadings = factors.row_distribution(typical)
        rows, cols = data.pattern.rows, data.pattern.cols
        squares = (factors.predict(rows, cols) - data.values) ** 2
        noise = np.bincount(cols, squares, data.shape[1]) / np.maximum(
            data.counts()[1], 1
        )
        floor = _LEAST_NOISE * np.nan_to_num(error) ** 2
        self._precisions = 1 / (
            noise + floor + 1e-13 * np.mean(data.values**2) + 1e-300
        )

    def rows(self, table: Array) -> Array:
        """The fitted values of rows that have NaN for missing cells."""
        return self._regressed(table, np.broadcast_to(self._precisions, table.shape))

    def _regressed(self, table: Array, precisions: Array) -> Array:
        loadings = self._loadings
        width, fitted = loadings.shape[1], np.empty(table.shape)
        step = _CHUNK // ((len(loadings) + width) * width) + 1
        for start in range(0, len(table), step):
            part = table[start : start + step] - self._centres
            weights = np.where(np.isnan(part), 0, precisions[start : start + step])
            grams = (loadings.T * weights[:, None, :]) @ loadings + np.eye(width)
            targets = (weights * np.nan_to_num(part)) @ loadings
            factors = np.linalg.solve(grams, targets[..., None])[..., 0]
            fitted[start : start + step] = factors @ loadings.T + self._centres
        return fitted


class LossFolding(Folding):
    """The same under another loss, by reweighting. It gives the means."""

    def __init__(self, factors: Factors, loss: Loss) -> None:
        self._centres, self._loadings = factors.row_distribution(slice(None))
        self._loss = loss
        # Huber's threshold is 1.345 deviations of the noise.
        self._noise = (loss.threshold / 1.345) ** 2 if isinstance(loss, Huber) else 1.0

    def rows(self, table: Array) -> Array:
        loss, fitted = self._loss, np.tile(self._centres, (len(table), 1))
        for _ in range(_STEPS):
            targets, weights = working_response(loss, fitted, table, 1e-12)
            step = self._regressed(targets, weights / self._noise) - fitted
            fitted += step if loss.is_plain else shortened(step)
            if (np.abs(step) <= 1e-6 * self._noise**0.5).all():
                break
        return loss.mean(fitted)
