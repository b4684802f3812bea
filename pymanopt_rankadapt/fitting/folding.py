"""Fitting new rows to a model whose columns are fixed."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..observations.container import Observations
from .complete import Outcome

# Numbers in the normal equations that are held at a time.
_CHUNK = 2_000_000


class Folding:
    """The expected row given some of its cells, if it is drawn like the fitted ones.

    This is the regression of factor analysis: the fitted rows give a mean and a
    low-rank covariance, and their residuals give each column's noise.
    """

    def __init__(self, outcome: Outcome, data: Observations) -> None:
        fit, (m, n) = outcome.fit, data.shape
        left, right = fit.factors()
        left = np.column_stack([left, fit.offsets[0]])
        right = np.column_stack([right, np.ones(n)])
        mean = left.mean(axis=0)
        self._centres = fit.mean + fit.offsets[1] + right @ mean
        self._loadings = right @ thin.triangular((left - mean) / m**0.5).T

        rows, cols = data.pattern.rows, data.pattern.cols
        squares = (fit.predict(rows, cols) - data.values) ** 2
        # Residuals understate the noise, and may vanish for a column that is overfit.
        floor = np.nan_to_num(outcome.validation_error) ** 2 / 10
        floor += 1e-13 * np.mean(data.values**2) + 1e-300
        self._precisions = 1 / (np.bincount(cols, squares) / data.counts()[1] + floor)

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
