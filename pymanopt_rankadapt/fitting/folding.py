"""Fitting new rows to a model whose columns are fixed."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from .complete import Outcome
from .fitter import row_scale

# Numbers in the normal equations that are held at a time.
_CHUNK = 2_000_000


class Folding:
    """The ridge regression that the fit itself solves for each of its rows."""

    def __init__(self, outcome: Outcome, mean_count: float) -> None:
        fit, self._mean_count = outcome.fit, mean_count
        s, right = fit.point.s, fit.factors()[1]
        self._centres = fit.mean + fit.offsets[1]
        self._offset_ridge = fit.ridges[0] if fit.offsets[0].any() else np.inf
        self._ridge = outcome.penalty
        # ‖Y‖_* is the least ½ (‖L‖² + ‖R‖²) with L Rᵀ = Y, reached at R = V √S.
        loadings = right * np.sqrt(s)
        if not outcome.penalty:
            # With no penalty a short row is undetermined. Prefer the likeliest fit.
            noise = np.nan_to_num(outcome.validation_error) ** 2
            loadings, self._ridge = right * s / len(fit.point.u) ** 0.5, noise
        if self._offset_ridge < np.inf:
            loadings = np.column_stack([loadings, np.ones(len(loadings))])
        self._loadings, self._rank = loadings, len(s)

    def rows(self, table: Array) -> Array:
        """The fitted values of rows that have NaN for missing cells."""
        loadings = self._loadings
        width, fitted = loadings.shape[1], np.empty(table.shape)
        step = _CHUNK // ((len(loadings) + width) * max(width, 1)) + 1
        floor = 1e-13 * np.einsum("ij,ij->j", loadings, loadings) + 1e-300
        for start in range(0, len(table), step):
            part = table[start : start + step] - self._centres
            seen = ~np.isnan(part)
            ridges = np.full((len(part), width), self._offset_ridge)
            scales = row_scale(seen.sum(axis=1), self._mean_count)
            ridges[:, : self._rank] = self._ridge * scales[:, None] ** 2
            grams = (loadings.T * seen[:, None, :]) @ loadings
            grams[:, np.arange(width), np.arange(width)] += ridges + floor
            targets = np.where(seen, part, 0) @ loadings
            factors = np.linalg.solve(grams, targets[..., None])[..., 0]
            fitted[start : start + step] = factors @ loadings.T + self._centres
        return fitted
