"""Chosen entries of a low-rank matrix, as a primitive of every autodiff backend."""

from __future__ import annotations

from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..kernels.indices import checked_cells, sort_cells
from ..kernels.pattern import LOOK_AHEAD, Pattern
from .primitives import Arrays, Primitive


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

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        cells = checked_cells(rows, cols, _checks.matrix_shape(shape))
        self.shape = cells[2]
        pattern, order = sort_cells(*cells)
        if order is not None:
            order = np.pad(order.astype(np.int64), (0, LOOK_AHEAD))
        self._entries = _Entries(pattern, order)

    def __call__(self, u: Any, s: Any, vt: Any) -> Any:
        """The entries, in the order in which their cells were given."""
        (m, n), shapes = self.shape, [tuple(np.shape(part)) for part in (u, s, vt)]
        if len(shapes[1]) != 1 or shapes[::2] != [(m, *shapes[1]), (*shapes[1], n)]:
            raise ValueError(
                f"Entries takes (u, s, vt) with shapes ({m}, r), (r,) and (r, {n}), "
                f"got {shapes}."
            )
        left, right = u * s, vt.T
        if ("complex" in str(left.dtype)) != ("complex" in str(right.dtype)):
            left, right = left + 0j, right + 0j
        return self._entries(left, right)[0]


class _Entries(Primitive):
    """The entries of ``left @ right.T``."""

    def __init__(self, pattern: Pattern, order: Array | None) -> None:
        self.pattern, self.order, self._products = pattern, order, _Products(self)

    def compute(self, *factors: Any) -> Arrays:
        left, right = map(_double, factors)
        return (self.pattern.entries(left, right, self.order),)

    def shapes(self, *factors: Any) -> list[tuple[int, ...]]:
        return [(self.pattern.size,)]

    def forward(self, arrays: Arrays, tangents: Arrays) -> Arrays:
        return (self(tangents[0], arrays[1])[0] + self(arrays[0], tangents[1])[0],)

    def backward(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        return self._products(cotangents[0], *arrays)


class _Products(Primitive):
    """``S @ right`` and ``S.T @ left``: the transpose of ``_Entries``, in one pass."""

    def __init__(self, entries: _Entries) -> None:
        self._entries = entries

    def compute(self, *arrays: Any) -> Arrays:
        (values, left, right), entries = map(_double, arrays), self._entries
        values = np.require(values, requirements="C")
        return entries.pattern.products(values, left, right, entries.order)

    def shapes(self, *arrays: Any) -> list[tuple[int, ...]]:
        return [factor.shape for factor in arrays[1:]]

    def forward(self, arrays: Arrays, tangents: Arrays) -> Arrays:
        a, b = self(tangents[0], *arrays[1:]), self(arrays[0], *tangents[1:])
        return a[0] + b[0], a[1] + b[1]

    def backward(self, arrays: Arrays, cotangents: Arrays) -> Arrays:
        factors = cotangents[0], cotangents[1]
        by_factors = self(arrays[0], *factors)
        return (
            self._entries.forward(arrays[1:], factors)[0],
            by_factors[0],
            by_factors[1],
        )


def _double(array: Array) -> Array:
    return array.astype(np.result_type(array, float), copy=False)
