"""What a search hands back."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..observations.container import Observations
from ..observations.kernels.pattern import gathered_entries
from ..observations.losses import Loss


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

    def row_distribution(self, rows: Array | slice) -> tuple[Array, Array]:
        """The mean of the chosen rows, and a root W of their covariance W Wᵀ."""
        left = np.column_stack([self.left, self.row_offsets])[rows]
        right = np.column_stack([self.right, np.ones(len(self.right))])
        mean = left.mean(axis=0)
        root = np.linalg.qr((left - mean) / len(left) ** 0.5, mode="r")
        return self.column_offsets + right @ mean, right @ np.transpose(root)


class Outcome(NamedTuple):
    """A fit to all the standardized data, and how it was found."""

    factors: Factors
    method: str
    penalty: float
    validation_error: float
    gaussian: Any = None
    """The distribution of the rows, with a method ``rows``, if that was fitted."""
    loss: Loss | None = None
    """The loss with its threshold, unless it is least squares."""
