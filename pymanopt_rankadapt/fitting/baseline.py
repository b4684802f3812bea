"""Row and column offsets alone, shrunk by as much as the data call for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..observations.container import Observations
from ..observations.losses import Loss

# The most sweeps, and the change of the offsets, over the noise, that ends them.
_SWEEPS, _SETTLED = 30, 1e-3
# Rounds of reweighting under another loss.
_ROUNDS = 8


class Baseline(NamedTuple):
    """A mean, the offsets of rows and of columns, and the ridge on each."""

    mean: float
    offsets: tuple[Array, Array]
    ridges: tuple[float, float]


def fit_baseline(data: Observations, sides: tuple[bool, bool]) -> Baseline:
    """Fit offsets as random effects: each ridge is noise variance over their own.

    ``sides`` says whether rows, and whether columns, have offsets.
    """
    cells = data.pattern.rows, data.pattern.cols
    weights = np.ones(data.size) if data.weights is None else data.weights
    mean = float(np.average(data.values, weights=weights)) * any(sides)
    residual = data.values - mean
    totals = [np.bincount(x, weights, size) for x, size in zip(cells, data.shape)]
    offsets = [np.zeros(size) for size in data.shape]
    ridges = [float(weights.mean())] * 2
    freedoms = [0.0, 0.0]
    for _ in range(_SWEEPS):
        change = noise = 0.0
        for side, (index, total) in enumerate(zip(cells, totals)):
            if not sides[side]:
                continue
            sums = np.bincount(index, weights * residual, len(total))
            new = (sums + total * offsets[side]) / (total + ridges[side])
            residual -= (new - offsets[side])[index]
            change += float(total @ (new - offsets[side]) ** 2) / data.size
            offsets[side] = new
            freedoms[side] = float(np.sum(total / (total + ridges[side])))
            # MacKay's fixed point for the ratio of the two variances.
            noise = thin.dot(weights, residual**2) / max(data.size - sum(freedoms), 1)
            spread = new @ new / freedoms[side]
            ratio = noise / spread if spread else np.inf
            ridges[side] = float(np.clip(ratio, 1e-12 * total.max(), 100 * total.max()))
        if change <= _SETTLED**2 * noise:
            break
    return Baseline(mean, (offsets[0], offsets[1]), (ridges[0], ridges[1]))


def reweighted_baseline(
    data: Observations, sides: tuple[bool, bool], loss: Loss
) -> Baseline:
    """The same under a loss, by least squares on its quadratic models in turn."""
    values, rows, cols = data.values, data.pattern.rows, data.pattern.cols
    given = 1.0 if data.weights is None else data.weights
    fitted = np.full(data.size, np.median(values))
    if not loss.is_plain:  # halfway to the mean, no value is at an end of the domain
        middle = (values.sum() + 0.5) / (data.size + 1)
        fitted = loss.link((values + middle) / 2)
    for _ in range(_ROUNDS):
        weights = np.maximum(loss.stiffness(fitted, values), thin.EPS)
        targets = fitted - loss.terms(fitted, values)[1] / weights
        found = fit_baseline(
            Observations(data.pattern, targets, given * weights), sides
        )
        fitted = found.mean + found.offsets[0][rows] + found.offsets[1][cols]
    return found
