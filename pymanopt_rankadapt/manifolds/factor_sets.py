"""The constraints on X = Y Yᴴ that a factor Y can keep exactly."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._checks import Array
from ..linalg import thin


def by_rows(factors: Array | float, y: Array) -> Array:
    """Multiply Y by a number, by a column of them, or by a stack of diagonal blocks."""
    if isinstance(factors, np.ndarray) and factors.ndim == 3:
        return (factors @ y.reshape(*factors.shape[:2], y.shape[1])).reshape(y.shape)
    return factors * y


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
        if self.squares is None:
            return vector
        return vector - by_rows(self.radial(y, vector), y)

    def stretch(self, y: Array) -> Array | float:
        """What brings the rows of Y onto the set."""
        return self.radial(y, y) ** -0.5

    def nearest(self, y: Array) -> Array:
        """The nearest factor of the set. A row of zeros turns to NaN."""
        return y if self.squares is None else by_rows(self.stretch(y), y)

    def geodesic(self, y: Array, vector: Array) -> Array:
        if self.squares is None:
            return y + vector
        angles = np.sqrt(self.radial(vector, vector))
        return np.cos(angles) * y + np.sinc(angles / np.pi) * vector

    def _dots(self, a: Array, b: Array) -> Array | float:
        if self.codimension == 1:
            return thin.dot(a, b)
        return (a.conj() * b).real @ np.ones((a.shape[1], 1))


@dataclass(frozen=True, eq=False)
class GroupNorms(RowNorms):
    """The norm of each group of rows is fixed. ``squares`` has it for each row."""

    squares: Array
    groups: Array

    @property
    def codimension(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def trace(self) -> float:
        shares = np.bincount(self.groups)[self.groups, None]
        return float(np.sum(self.squares / shares))

    def _dots(self, a: Array, b: Array) -> Array:
        dots = np.einsum("ij,ij->i", a.conj(), b).real
        return np.bincount(self.groups, dots)[self.groups, None]


@dataclass(frozen=True, eq=False)
class Frames(RowNorms):
    """Each block of rows is orthonormal. Multiples are then stacks of d×d matrices."""

    block: int
    is_complex: bool

    @property
    def min_rank(self) -> int:
        return self.block

    @property
    def codimension(self) -> int:
        d = self.block
        return int(self.trace) // d * (d * d if self.is_complex else d * (d + 1) // 2)

    def radial(self, y: Array, vector: Array) -> Array:
        products = self._stack(vector) @ _adjoint(self._stack(y))
        return (products + _adjoint(products)) / 2

    def stretch(self, y: Array) -> Array:
        """NaN for a block of too low a rank."""
        values, turn = thin.eigh(np.nan_to_num(self.radial(y, y)))
        values[values[:, 0] <= len(y.T) * thin.EPS * values[:, -1]] = np.nan
        return turn * values[:, None] ** -0.5 @ _adjoint(turn)

    def geodesic(self, y: Array, vector: Array) -> Array:
        """By the formula of Edelman, Arias and Smith (1998)."""
        a, b = _adjoint(self._stack(y)), _adjoint(self._stack(vector))
        turn, square = _adjoint(a) @ b, _adjoint(b) @ b
        unit = np.broadcast_to(np.eye(self.block), turn.shape)
        flow = scipy.linalg.expm(np.block([[turn, -square], [unit, turn]]))
        moved = np.dstack([a, b]) @ flow[..., : self.block] @ scipy.linalg.expm(-turn)
        return _adjoint(moved).reshape(y.shape)

    def _stack(self, y: Array) -> Array:
        return y.reshape(len(y) // self.block, self.block, y.shape[1])


def _adjoint(stack: Array) -> Array:
    return stack.conj().swapaxes(1, 2)
