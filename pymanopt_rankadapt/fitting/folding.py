"""Fitting new rows to a model whose columns are fixed."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from .outcome import Factors

# Numbers in the normal equations that are held at a time.
_CHUNK = 2_000_000
# Residuals understate the noise. A column's is at least this share of the held-out one.
_LEAST_NOISE = 0.1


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
        loadings = self._loadings
        width, fitted = loadings.shape[1], np.empty(table.shape)
        step = _CHUNK // ((len(loadings) + width) * width) + 1
        for start in range(0, len(table), step):
            part = table[start : start + step] - self._centres
            weights = np.where(np.isnan(part), 0, self._precisions)
            grams = (loadings.T * weights[:, None, :]) @ loadings + np.eye(width)
            targets = (weights * np.nan_to_num(part)) @ loadings
            factors = np.linalg.solve(grams, targets[..., None])[..., 0]
            fitted[start : start + step] = factors @ loadings.T + self._centres
        return fitted
