"""Chosen entries of a low-rank matrix, as a primitive of every autodiff backend.

For factors L (m×r) and R (n×r), and a set Ω of cells, the two bilinear maps

    entries(L, R) = (L Rᵀ)[Ω]    and    products(z, L, R) = (S R, Sᵀ L),

with S the sparse m×n matrix that holds z on Ω, each take O(|Ω| r) operations. The
derivatives of either are made of the two, so they exist to any order.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from .. import _checks
from .._checks import Array
from ..kernels.indices import checked_cells, sort_cells
from ..kernels.pattern import LOOK_AHEAD, Pattern
from .primitives import Arrays, BackendArray, Primitive, is_complex


class Entries:
    """The map from ``(u, s, vt)`` to the entries X[rows, cols] of X = (u * s) @ vt.

    It runs on the completion kernels and never forms X. Autograd, JAX and PyTorch
    differentiate it, so any loss on observed entries can be written with it. The
    factors may be complex, or in single precision.

    Args:
        rows: The row of each entry, in any order. Cells may repeat.
        cols: The column of each entry.
        shape: The shape (m, n) of X.

    Raises:
        ValueError: If an index is not a whole number within the shape.

    Example:
        >>> import numpy as np
        >>> entries = Entries([1, 0], [0, 1], (2, 2))
        >>> entries(np.array([[1.0], [2.0]]), np.array([10.0]), np.array([[3.0, 4.0]]))
        array([60., 40.])
    """

    def __init__(
        self, rows: ArrayLike, cols: ArrayLike, shape: tuple[int, int]
    ) -> None:
        rows, cols, self.shape = checked_cells(rows, cols, _checks.matrix_shape(shape))
        pattern, order = sort_cells(rows, cols, self.shape)
        if order is not None:
            order = np.pad(order.astype(np.int64), (0, LOOK_AHEAD))
        self._entries = _Entries(pattern, order)

    def __call__(
        self, u: BackendArray, s: BackendArray, vt: BackendArray
    ) -> BackendArray:
        """Return the entries, in the order in which their cells were given."""
        m, n = self.shape
        shapes = [tuple(np.shape(part)) for part in (u, s, vt)]
        u_shape, s_shape, vt_shape = shapes
        if len(s_shape) != 1 or u_shape != (m, *s_shape) or vt_shape != (*s_shape, n):
            raise ValueError(
                f"Entries takes (u, s, vt) with shapes ({m}, r), (r,) and (r, {n}), "
                f"got {shapes}."
            )
        left = u * s
        right = vt.T
        if is_complex(left) != is_complex(right):
            left = left + 0j
            right = right + 0j
        return self._entries(left, right)[0]


class _Entries(Primitive):
    """The map from (L, R) to the entries of L Rᵀ on a pattern.

    The pattern's cells are sorted. ``order`` holds the user's position of each, or is
    None if they came sorted.
    """

    def __init__(self, pattern: Pattern, order: Array | None) -> None:
        self.pattern = pattern
        self.order = order
        self._products = _Products(self)

    def compute(self, *factors: Array) -> Arrays:
        left, right = map(_in_double_precision, factors)
        return (self.pattern.entries(left, right, self.order),)

    def shapes(self, *factors: BackendArray) -> list[tuple[int, ...]]:
        return [(self.pattern.size,)]

    def forward(self, arrays: Arrays, tangents: Arrays) -> Arrays:
        left, right = arrays
        d_left, d_right = tangents
        return (self(d_left, right)[0] + self(left, d_right)[0],)

    def backward(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        left, right = arrays
        return self._products(cotangents[0], left, right)


class _Products(Primitive):
    """The map from (z, L, R) to (S R, Sᵀ L), in one pass over the pattern.

    As a function of z it is the transpose of the derivative of ``_Entries``.
    """

    def __init__(self, entries: _Entries) -> None:
        self._entries = entries

    def compute(self, *arrays: Array) -> Arrays:
        values, left, right = map(_in_double_precision, arrays)
        values = np.require(values, requirements="C")
        return self._entries.pattern.products(values, left, right, self._entries.order)

    def shapes(self, *arrays: BackendArray) -> list[tuple[int, ...]]:
        _, left, right = arrays
        return [left.shape, right.shape]

    def forward(self, arrays: Arrays, tangents: Arrays) -> Arrays:
        values, left, right = arrays
        d_values, d_left, d_right = tangents
        by_values = self(d_values, left, right)
        by_factors = self(values, d_left, d_right)
        return by_values[0] + by_factors[0], by_values[1] + by_factors[1]

    def backward(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        """For cotangents (A, B), return (A Rᵀ + L Bᵀ)[Ω], S B and Sᵀ A."""
        values, left, right = arrays
        a = cotangents[0]
        b = cotangents[1]
        for_factors = self(values, a, b)
        for_values = self._entries.forward((left, right), (a, b))
        return for_values[0], for_factors[0], for_factors[1]


def _in_double_precision(array: Array) -> Array:
    """Convert a real or complex array to the precision that the kernels take."""
    return array.astype(np.result_type(array, float), copy=False)
