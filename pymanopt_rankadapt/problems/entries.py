"""Chosen entries of a low-rank matrix, as an autograd primitive."""

from __future__ import annotations

from typing import Any

import numpy as np
from autograd.extend import defjvp, defvjp_argnums, primitive

from .. import _checks
from .._checks import Array
from ..observations.indices import checked_cells, sort_cells
from ..observations.kernels.pattern import LOOK_AHEAD, Pattern


class Entries:
    """The map from ``(u, s, vt)`` to the entries X[rows, cols] of X = (u * s) @ vt.

    It runs on the completion kernels and never forms X. Autograd differentiates it
    to any order, so any loss on observed entries can be written with it. The factors
    may be complex.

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
        self._cells = pattern, order

    def __call__(self, u: Any, s: Any, vt: Any) -> Any:
        """The entries, in the order in which their cells were given."""
        (m, n), shapes = self.shape, [np.shape(part) for part in (u, s, vt)]
        if len(shapes[1]) != 1 or shapes[::2] != [(m, *shapes[1]), (*shapes[1], n)]:
            raise ValueError(
                f"Entries takes (u, s, vt) with shapes ({m}, r), (r,) and (r, {n}), "
                f"got {shapes}."
            )
        left, right = u * s, vt.T
        if left.dtype != right.dtype and "c" in (left.dtype.kind, right.dtype.kind):
            left, right = left + 0j, right + 0j
        return _entries(self._cells, left, right)


Cells = tuple[Pattern, Array | None]


@primitive
def _entries(cells: Cells, left: Array, right: Array) -> Array:
    return cells[0].entries(left, right, cells[1])


@primitive
def _products(
    cells: Cells, values: Array, left: Array, right: Array
) -> tuple[Array, Array]:
    """``S @ right`` and ``S.T @ left``: the adjoint of ``_entries``, in one pass."""
    values = np.require(values, np.result_type(values, float), ["C", "W"])
    return cells[0].products(values, left, right, cells[1])


def _entries_vjp(argnums: Any, _: Any, arguments: Any, __: Any) -> Any:
    cells, left, right = arguments

    def vjp(g: Any) -> Any:
        products = _products(cells, g, left, right)
        return tuple(products[index - 1] for index in argnums)

    return vjp


def _products_vjp(argnums: Any, _: Any, arguments: Any, __: Any) -> Any:
    cells, values, left, right = arguments

    def vjp(g: Any) -> Any:
        by_values = _entries(cells, g[0], right) + _entries(cells, left, g[1])
        by_factors = _products(cells, values, g[0], g[1])
        return tuple((by_values, by_factors[0], by_factors[1])[i - 1] for i in argnums)

    return vjp


defvjp_argnums(_entries, _entries_vjp)
defvjp_argnums(_products, _products_vjp)
defjvp(_entries, "same", "same", argnums=(1, 2))
defjvp(
    _products,
    "same",
    lambda g, _, cells, values, left, right: _products(cells, values, g, 0 * right),
    lambda g, _, cells, values, left, right: _products(cells, values, 0 * left, g),
    argnums=(1, 2, 3),
)
