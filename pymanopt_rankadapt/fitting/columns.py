"""The columns' centres, units and ranges."""

from __future__ import annotations

import math
import warnings
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..observations.cells import Cells, sample, sums
from ..observations.container import Observations

# A column needs about this many values to show a spread of its own.
_LEAST_COUNT = 10
# Columns in one unit have spreads within these factors above and below the median.
# Those of a random matrix of rank one just do.
_ABOVE, _BELOW = 6, 30
# Data with no more distinct values than a byte has are on one scale, as pixels are.
_LEVELS = 256
# A prediction may pass the observed range by this share of its width.
_MARGIN = 0.25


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
        spreads.max() <= _ABOVE * middle
        and (middle <= _BELOW * low or len(np.unique(sample(data).values)) <= _LEVELS)
    )


def warn_if_transposed(data: Cells) -> None:
    """Warn of a short, wide table in which it is the rows that have their own units."""
    m, n = data.shape
    if not 1 < m < n or data.counts()[0].min() < _LEAST_COUNT:
        return
    by_row, by_column = (
        np.ptp(np.log(np.quantile(x[x > 0], [0.1, 0.9]))) if x.any() else 0.0
        for x in (moments(data, True)[1], moments(data)[1])
    )
    if by_row > max(math.log(_BELOW), by_column):
        warnings.warn(
            "The rows of data differ widely in scale, as variables in their own units "
            "do. If that is what they are, complete the transpose. If not, set scale.",
            stacklevel=3,
        )


def piled_bounds(values: Array, always: bool) -> tuple[float, float]:
    """The ends of the observed range: both, or those on which the values pile up."""
    low, high = (
        float(end)
        if always or np.sum(values == end) > 5 + len(values) / 200
        else beyond
        for end, beyond in ((values.min(), -math.inf), (values.max(), math.inf))
    )
    return low, high


def plausible_range(values: Array, zero: float = 0.0) -> tuple[float, float]:
    """The observed range with a margin, which crosses neither a pile nor ``zero``."""
    least, most = float(values.min()), float(values.max())
    low, high = piled_bounds(values, False)
    margin = _MARGIN * (most - least)
    return (
        max(low, least - margin, zero if least >= zero else -math.inf),
        min(high, most + margin, zero if most <= zero else math.inf),
    )


def by_column(data: Observations) -> list[Array]:
    """The values of each column."""
    matrix = data.pattern.matrix(data.values).tocsc()
    return np.split(matrix.data, matrix.indptr[1:-1])


def column_ranges(data: Observations, is_pooled: bool) -> Array:
    """The least and the greatest plausible value of each column, in two rows."""
    parts = [data.values] if is_pooled else by_column(data)
    ranges = np.transpose([plausible_range(part) for part in parts])
    return np.broadcast_to(ranges, (2, data.shape[1])).copy()
