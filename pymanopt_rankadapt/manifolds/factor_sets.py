"""The constraints on X = Y Yᴴ that a factor Y can keep exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..linalg import thin


@dataclass(frozen=True, eq=False)
class RowNorms:
    """What is fixed of Y: the norm of each row, that of the whole, or nothing."""

    squares: Array | None
    """A column with one entry for each row, or a single entry, or None."""

    @property
    def min_rank(self) -> int:
        return int(self.squares is not None)

    @property
    def codimension(self) -> int:
        return 0 if self.squares is None else len(self.squares)

    @property
    def trace(self) -> float:
        """The trace of every matrix of the set, or infinity."""
        return math.inf if self.squares is None else float(self.squares.sum())

    def radial(self, y: Array, vector: Array) -> Array | float:
        """The multiple of Y, or of each row, that the vector holds."""
        return 0.0 if self.squares is None else self._dots(y, vector) / self.squares

    def tangent(self, y: Array, vector: Array) -> Array:
        """The vector without its radial part."""
        return vector if self.squares is None else vector - self.radial(y, vector) * y

    def nearest(self, y: Array) -> Array:
        """The nearest factor of the set. A row of zeros turns to NaN."""
        return y if self.squares is None else y * self.radial(y, y) ** -0.5

    def geodesic(self, y: Array, vector: Array) -> Array:
        if self.squares is None:
            return y + vector
        angles = np.sqrt(self.radial(vector, vector))
        return np.cos(angles) * y + np.sinc(angles / np.pi) * vector

    def _dots(self, a: Array, b: Array) -> Array | float:
        if self.codimension == 1:
            return thin.dot(a, b)
        return (a.conj() * b).real @ np.ones((a.shape[1], 1))
