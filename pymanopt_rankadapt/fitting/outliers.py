"""Cells that look mistyped: far from all others, in a row that is otherwise ordinary.

A large row is far out in several columns at once, and is kept.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from .columns import by_column

# The central range leaves out this share of the values at each end, and at least one.
_TAIL = 0.01
# It also leaves out a group of up to this share that stands far apart.
_GROUP = 0.05
# Fewer values than this do not show a range.
_LEAST_COUNT = 20
# Widths of that range beyond it: at which a cell is unusual, and at which it is gross.
# For normal data these are about 3.5 and 12 standard deviations.
_UNUSUAL, _GROSS = 0.25, 2.0


class Fences(NamedTuple):
    """The middle and the width of each column's central range."""

    middles: Array
    widths: Array
    is_pooled: bool
    """Whether all columns share one range, so that a column can be a large one too."""

    def outliers(self, rows: Array, cols: Array, values: Array) -> Array:
        """Mark the mistyped ones among these cells."""
        beyond = np.abs(values - self.middles[cols]) / self.widths[cols] - 0.5
        is_gross, is_unusual = beyond > _GROSS, beyond > _UNUSUAL
        if is_gross.any():
            for index in (rows, cols) if self.is_pooled else (rows,):
                is_gross &= np.bincount(index, is_unusual)[index] == 1
        return is_gross


def fences(data: Observations, is_pooled: bool) -> Fences:
    """The fences of each column, or of all together."""
    parts = [data.values] if is_pooled else by_column(data)
    ranges = np.transpose([_central_range(part) for part in parts])
    middles, widths = np.broadcast_to(ranges, (2, data.shape[1])).copy()
    return Fences(middles, widths, is_pooled)


def _central_range(values: Array) -> tuple[float, float]:
    if len(values) < _LEAST_COUNT:
        return 0.0, math.inf
    values, most = np.sort(values), math.ceil(_GROUP * len(values))
    width = values[-1 - most] - values[most]
    ends = []
    for side in values, -values[::-1]:
        # A group of wrong values shows as a gap, far wider than all that is left.
        gaps = np.diff(side[: most + 1])
        rest = width + side[most] - side[1 : most + 1]
        cut = np.flatnonzero((gaps > _GROSS * rest) & (width > 0)).max(initial=-1) + 1
        ends.append(side[max(cut, math.ceil(_TAIL * len(values)))])
    low, high = ends[0], -ends[1]
    return (low + high) / 2, high - low or math.inf
