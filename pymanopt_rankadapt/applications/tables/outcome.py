"""What a search hands back."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...kernels.pattern import gathered_entries
from ...linalg import thin
from ..completion.losses import Loss
from ..completion.observations import Observations


class Factors(NamedTuple):
    """The matrix ``left @ right.T`` plus an offset for each row and column."""

    left: Array
    right: Array
    row_offsets: Array
    column_offsets: Array

    @property
    def rank(self) -> int:
        return self.left.shape[1]

    def predict(self, rows: Array, cols: Array) -> Array:
        low_rank = gathered_entries(rows, cols, self.left, self.right)
        return low_rank + self.row_offsets[rows] + self.column_offsets[cols]

    def residuals(self, block: Observations) -> Array:
        return block.values - self.predict(block.rows, block.cols)

    def minus(self, other: Factors, unit: float) -> Factors:
        """The difference, in this unit and with no offsets that cancel its factors."""
        (m, n), pairs = map(len, self[:2]), zip(self[2:], other[2:])
        rows, cols = (a - b for a, b in pairs)
        u, s, v = thin.svd_of_product(
            np.column_stack([self.left, -other.left, rows, np.ones(m)]),
            np.column_stack([self.right, other.right, np.ones(n), cols]),
        )
        return Factors(u * s / unit, v, np.zeros(m), np.zeros(n))

    def bound(self) -> float:
        """No entry of the low-rank part is larger."""
        return math.prod(np.linalg.norm(x, axis=1).max() for x in self[:2])

    def row_distribution(self, rows: Array | slice) -> tuple[Array, Array]:
        """The mean of the chosen rows, and a root W of their covariance W Wᵀ."""
        left = np.column_stack([self.left, self.row_offsets])[rows]
        right = np.column_stack([self.right, np.ones(len(self.right))])
        mean = left.mean(axis=0)
        root = np.linalg.qr((left - mean) / len(left) ** 0.5, mode="r")
        return self.column_offsets + right @ mean, right @ np.transpose(root)


class Spread(NamedTuple):
    """A cell's standard deviation is the product of its entries in these."""

    rows: Array
    cols: Array
    table: Array | None = None

    def at(self, rows: Array, cols: Array) -> Array:
        own = 1.0 if self.table is None else self.table[rows, cols]
        return self.rows[rows] * self.cols[cols] * own


def is_moved(changes: tuple[Factors, ...], rows: Array, cols: Array) -> Array:
    moved = (np.abs(x.predict(rows, cols)) > 1 for x in changes)
    return np.any([np.zeros(len(rows), dtype=bool), *moved], axis=0)


class Outcome(NamedTuple):
    """A fit to all the standardized data, and how it was found."""

    factors: Factors
    method: str
    penalty: float
    validation_error: float
    spread: Spread
    gaussian: Any = None
    """The distribution of the rows, with a method ``rows``, if that was fitted."""
    loss: Loss | None = None
    """The loss with its threshold, unless it is least squares."""
    freedom: tuple[Factors, ...] = ()
    """Changes that leave the observed cells alone. Beyond ±1, they change a cell."""

    def is_free(self, rows: Array, cols: Array) -> Array:
        """Mark the cells that other exact fits would fill otherwise."""
        return is_moved(self.freedom, rows, cols)

    def transposed(self) -> Outcome:
        (left, right, by_row, by_column), (rows, cols, table) = (
            self.factors,
            self.spread,
        )
        return self._replace(
            factors=Factors(right, left, by_column, by_row),
            spread=Spread(cols, rows, None if table is None else table.T),
            gaussian=None,
        )
