"""Numbers that stand for a missing value, such as -999."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from .._checks import Array

# The usual codes: nines, with either sign, and as -9 or -999.9 too.
_NINES = [-9.0, -9.99] + [
    sign * round(10**power - less, 2)
    for sign in (1, -1)
    for power in range(2, 11)
    for less in (1, 0.1, 0.01)
]
# Another repeated number is one if it lies this many ranges beyond all the rest, and
# if the rest have as many distinct values.
_ISOLATED = 10


class Codes(NamedTuple):
    """The codes, and each column's range without them. Within it they are data."""

    values: Array
    ranges: Array

    def marks(self, cols: Array, values: Array) -> Array:
        is_code = np.isin(values, self.values)
        low, high = self.ranges[:, cols[is_code]]
        is_code[is_code] = (values[is_code] < low) | (values[is_code] > high)
        return is_code


def find_codes(parts: list[Array], n: int) -> Codes:
    """Search the values of each of n columns, or those of all in one part."""
    far, ranges = [], []
    usual = np.append(_NINES, np.array(_NINES, np.float32))
    for part in parts:
        distinct = np.unique(part)
        plain = distinct[~np.isin(distinct, usual)]
        if len(plain) >= _ISOLATED + 2:
            gaps = np.diff(plain)[[0, -1]] > _ISOLATED * (plain[-2] - plain[1])
            plain = plain[int(gaps[0]) : len(plain) - int(gaps[1])]
        low, high = (plain[0], plain[-1]) if len(plain) > 1 else (-np.inf, np.inf)
        lowest = 2 * low - high if low < 0 else max(2 * low - high, -1.0)
        far.append(part[(part < lowest) | (part > 2 * high - low)])
        ranges.append((low, high))
    values, counts = np.unique(np.concatenate(far), return_counts=True)
    return Codes(
        values[counts > 1], np.broadcast_to(np.transpose(ranges), (2, n)).copy()
    )
