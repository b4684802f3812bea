"""The columns' centres, units and ranges."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ..completion.cells import Cells, sample, sums
from ..completion.observations import Observations

# A column needs about this many values to show a spread of its own.
_LEAST_COUNT = 10
# Columns in one unit have spreads within these factors above and below the median.
# Those of a random matrix of rank one just do.
_ABOVE, _BELOW = 6, 30
# Data with no more distinct values than a byte has are on one scale, as pixels are.
_LEVELS = 256
# A prediction comes no nearer to zero than the data do, or this many deviations.
_NEAR_ZERO = 0.25
# The signs that make both ends of a range lower ones.
_SIDES = np.array([[1.0], [-1.0]])


class Columns(NamedTuple):
    """A cell is its column's centre plus its unit times a standardized value."""

    centres: Array
    units: Array
    is_scaled: bool
    """Whether the columns have centres and units of their own."""

    def standardized(self, data: Cells) -> Cells:
        centres, units, _ = self
        return data.derived(
            lambda x: x.with_values((x.values - centres[x.cols]) / units[x.cols])
        )


def moments(data: Cells, by_row: bool = False) -> tuple[Array, Array]:
    """Each column's mean, and its standard deviation or zero if that is rounding."""
    means = np.zeros(data.shape[not by_row])

    def powers(block: Observations) -> tuple[Array, Array, Array]:
        weights = block.masses
        offsets = block.values - means[block.rows if by_row else block.cols]
        return weights, weights * offsets, weights * offsets**2

    for _ in range(2):  # the second pass makes up for the rounding of the first
        totals, shifts, squares = sums(data, powers)[not by_row]
        totals = np.where(totals > 0, totals, 1)
        means = means + (shifts := shifts / totals)
    spreads = np.sqrt(np.maximum(squares / totals - shifts**2, 0))
    return means, np.where(spreads > 4 * thin.EPS * np.abs(means), spreads, 0.0)


def describe(data: Cells, scale: bool | None, is_centred: bool) -> Columns:
    """The columns of data in which none is empty."""
    means, spreads = moments(data)
    if scale is None:
        scale = not _share_a_unit(data, spreads)
    if not scale:
        centre = float(np.median(means)) * is_centred
        return Columns(np.full(len(means), centre), np.ones(len(means)), False)
    centres = means * is_centred
    units = np.hypot(spreads, means - centres)
    return Columns(
        centres, np.where(units > 0, units, np.abs(means) + (means == 0)), True
    )


def _share_a_unit(data: Cells, spreads: Array) -> bool:
    has_spread = data.counts()[1] >= min(_LEAST_COUNT, data.shape[0] / 2)
    spreads = spreads[has_spread & (spreads > 0)]
    if has_spread.mean() < 0.5 or not len(spreads):
        return True
    low, middle = np.quantile(spreads, [0.05, 0.5], method="lower")
    return bool(
        np.quantile(spreads, 0.99, method="higher") <= _ABOVE * middle
        and (middle <= _BELOW * low or len(np.unique(sample(data).values)) <= _LEVELS)
    )


def rows_have_units(data: Cells) -> bool:
    """Whether this is a short, wide table in which the rows differ widely in scale."""
    (m, n), counts = data.shape, data.counts()[0]
    if not 1 < m < n or counts[counts > 0].min() < _LEAST_COUNT:
        return False
    by_row, by_column = (
        np.ptp(np.log(np.quantile(x[x > 0], [0.1, 0.9]))) if x.any() else 0.0
        for x in (moments(data, True)[1], moments(data)[1])
    )
    return bool(by_row > max(math.log(_BELOW), by_column))


def by_column(data: Observations) -> list[Array]:
    """The values of each column."""
    matrix = data.pattern.matrix(data.values).tocsc()
    return np.split(matrix.data, matrix.indptr[1:-1])


def ends(data: Cells, is_pooled: bool) -> tuple[Array, Array]:
    """Each column's least and greatest value, and whether values pile up on them.

    Pooled columns share those of the whole matrix.
    """
    n = data.shape[1]

    def read(block: Observations) -> Array:
        found = np.full((2, n), np.inf)
        for row, values in zip(found, (block.values, -block.values)):
            if is_pooled:
                row[:] = values.min(initial=np.inf)
            else:
                np.minimum.at(row, block.cols, values)
        return found

    found = np.min(data.gathered(read), axis=0) * _SIDES
    piles = sums(data, lambda x: [x.values == end[x.cols] for end in found])[1]
    if is_pooled:
        piles = np.tile(piles.sum(axis=1, keepdims=True), n)
    return found, piles > 5 + (data.size if is_pooled else data.counts()[1]) / 200


def column_ranges(data: Cells, is_pooled: bool) -> Array:
    """The least and the greatest plausible value of each column, in two rows.

    A trend may go on, but not past a pile, nor as far as a zero that was never reached.
    """
    (found, is_piled), spreads = ends(data, is_pooled), moments(data)[1]
    near = _NEAR_ZERO * (np.median(spreads) if is_pooled else spreads)
    inward = _SIDES * found
    return _SIDES * np.where(
        is_piled, inward, np.where(inward >= 0, np.minimum(inward, near), -np.inf)
    )


def unbounded(n: int) -> Array:
    return np.full(n, -np.inf) * _SIDES
