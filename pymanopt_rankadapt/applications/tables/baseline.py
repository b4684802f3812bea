"""Row and column offsets alone, shrunk by as much as the data call for."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ..completion.cells import Cells, sample, sums
from ..completion.losses import Loss
from ..completion.observations import Observations
from ..completion.samples import LocalSamples
from .reweighting import working_response

# The most sweeps, and the change of the offsets, over the noise, that ends them.
_SWEEPS, _SETTLED = 30, 1e-3
# Rounds of reweighting under another loss.
_ROUNDS = 8


class Baseline(NamedTuple):
    """A mean, the offsets of rows and of columns, and the ridge on each."""

    mean: float
    offsets: tuple[Array, Array]
    ridges: tuple[float, float]


def fit_baseline(data: Cells, sides: tuple[bool, bool]) -> Baseline:
    """Fit offsets as random effects: each ridge is noise variance over their own.

    ``sides`` says whether rows, and whether columns, have offsets.
    """
    by_row, by_column = sums(data, lambda x: (x.masses, x.masses * x.values))
    totals = by_row[0], by_column[0]
    mean = float(by_row[1].sum() / totals[0].sum()) * any(sides)
    samples = data.samples(lambda x: LocalSamples(x.with_values(x.values - mean), 0.0))
    offsets = [np.zeros(size) for size in data.shape]
    ridges, freedoms = [float(totals[0].sum() / data.size)] * 2, [0.0, 0.0]

    def misfits() -> tuple[float, Array, Array]:
        a, b = (np.column_stack([x, np.ones(len(x))]) for x in offsets)
        square, rows, cols = samples.least_squares(a, b[:, ::-1])
        return square, rows[:, 0], cols[:, 1]

    square, *slopes = misfits()
    for _ in range(_SWEEPS):
        change = noise = 0.0
        for side in np.flatnonzero(sides):
            total, old = totals[side], offsets[side]
            new = offsets[side] = (total * old - slopes[side]) / (total + ridges[side])
            square, *slopes = misfits()
            change += float(total @ (new - old) ** 2) / data.size
            freedoms[side] = float(np.sum(total / (total + ridges[side])))
            # MacKay's fixed point for the ratio of the two variances.
            noise = square / max(data.size - sum(freedoms), 1)
            spread = new @ new / freedoms[side]
            ratio = noise / spread if spread else np.inf
            ridges[side] = float(np.clip(ratio, 1e-12 * total.max(), 100 * total.max()))
        if change <= _SETTLED**2 * noise:
            break
    return Baseline(mean, (offsets[0], offsets[1]), (ridges[0], ridges[1]))


def reweighted_baseline(data: Cells, sides: tuple[bool, bool], loss: Loss) -> Baseline:
    """The same under a loss, by least squares on its quadratic models in turn."""
    values = sample(data).values
    middle = (values.sum() + 0.5) / (len(values) + 1)
    centre = float(np.median(values))

    def model(found: Baseline | None, block: Observations) -> Observations:
        if found:
            by_row, by_column = found.offsets
            fitted = found.mean + by_row[block.rows] + by_column[block.cols]
        elif loss.is_plain:
            fitted = np.full(block.size, centre)
        else:  # halfway to the mean, no value is at an end of the domain
            fitted = loss.link((block.values + middle) / 2)
        targets, weights = working_response(loss, fitted, block.values, thin.EPS)
        return block.reweighted(targets, block.masses * weights)

    found = fit_baseline(data.derived(partial(model, None)), sides)
    for _ in range(_ROUNDS - 1):
        found = fit_baseline(data.derived(partial(model, found)), sides)
    return found
