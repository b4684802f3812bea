"""Numbers that stand for a missing value, such as -999."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Array

# The usual codes, with either sign: 999 and 999.9, and for further reasons of absence
# 998 to 996, and 888 to 666.
_USUAL = [-9.99, -9.0, -8.0, -7.0] + [
    sign * code
    for sign in (1, -1)
    for top in (10**power for power in range(2, 11))
    for code in [round(top - less, 2) for less in (0.01, 0.1, 1, 2, 3, 4)]
    + [top // 9 * digit for digit in (6, 7, 8)]
]
# Another repeated number is one if it lies this many ranges beyond all the rest, and
# if the rest have as many distinct values.
_ISOLATED = 10
# The most of those on either side.
_FAMILY = 4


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
    usual = np.append(_USUAL, np.array(_USUAL, np.float32))
    for part in parts:
        distinct = np.unique(part)
        plain = distinct[~np.isin(distinct, usual)]
        if (reach := min((len(plain) - _ISOLATED) // 2, _FAMILY)) > 0:
            width = plain[-1 - reach] - plain[reach]
            cuts = np.flatnonzero(np.diff(plain) > _ISOLATED * width) + 1
            plain = max(np.split(plain, cuts), key=len)
        low, high = (plain[0], plain[-1]) if len(plain) > 1 else (-np.inf, np.inf)
        lowest = 2 * low - high if low < 0 else max(2 * low - high, -1.0)
        far.append(part[(part < lowest) | (part > 2 * high - low)])
        ranges.append((low, high))
    values, counts = np.unique(np.concatenate(far), return_counts=True)
    return Codes(
        values[counts > 1], np.broadcast_to(np.transpose(ranges), (2, n)).copy()
    )
