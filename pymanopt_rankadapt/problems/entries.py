"""Chosen entries of a low-rank matrix, as an autograd primitive."""

from __future__ import annotations

from typing import Any

import numpy as np
from autograd.extend import defjvp, defvjp, primitive

from .. import _checks
from .._checks import Array
from .indices import checked_cells, sort_cells
from .kernels.pattern import Pattern


class Entries:
    """The map from ``(u, s, vt)`` to the entries X[rows, cols] of X = (u * s) @ vt.

    It runs on the completion kernels and never forms X. Autograd differentiates it
    to any order, so any loss on observed entries can be written with it.

    Args:
        rows: The row of each entry, in any order. Cells may repeat.
        cols: The column of each entry.
        shape: The shape (m, n) of X.

    Example:
        >>> import numpy as np
        >>> entries = Entries([1, 0], [0, 1], (2, 2))
        >>> entries(np.array([[1.0], [2.0]]), np.array([10.0]), np.array([[3.0, 4.0]]))
        array([60., 40.])
    """

    def __init__(self, rows: Any, cols: Any, shape: tuple[int, int]) -> None:
        cells = checked_cells(rows, cols, _checks.matrix_shape(shape))
        self.shape = cells[2]
        self._pattern, order = sort_cells(*cells)
        self._orders = None
        if order is not None:
            self._orders = order.astype(np.intp), np.empty(len(order), np.intp)
            self._orders[1][order] = np.arange(len(order))

    def __call__(self, u: Any, s: Any, vt: Any) -> Any:
        """The entries, in the order in which their cells were given."""
        (m, n), shapes = self.shape, [np.shape(part) for part in (u, s, vt)]
        if len(shapes[1]) != 1 or shapes[::2] != [(m, *shapes[1]), (*shapes[1], n)]:
            raise ValueError(
                f"Entries takes (u, s, vt) with shapes ({m}, r), (r,) and (r, {n}), "
                f"got {shapes}."
            )
        values = _entries(self._pattern, u * s, vt.T)
        return values if self._orders is None else _permute(values, *self._orders[::-1])


def _vector(values: Array) -> Array:
    return np.require(values, float, ["C", "W"])


@primitive
def _permute(values: Array, order: Array, inverse: Array) -> Array:
    return values.take(order)


@primitive
def _entries(pattern: Pattern, left: Array, right: Array) -> Array:
    return pattern.entries(left, right)


@primitive
def _matmat(pattern: Pattern, values: Array, right: Array) -> Array:
    return pattern.matmat(_vector(values), right)


@primitive
def _rmatmat(pattern: Pattern, values: Array, left: Array) -> Array:
    return pattern.rmatmat(_vector(values), left)


# The three bilinear maps are one another's adjoints, which closes the set.
defvjp(
    _entries,
    lambda _, pattern, left, right: lambda g: _matmat(pattern, g, right),
    lambda _, pattern, left, right: lambda g: _rmatmat(pattern, g, left),
    argnums=(1, 2),
)
defvjp(
    _matmat,
    lambda _, pattern, values, right: lambda g: _entries(pattern, g, right),
    lambda _, pattern, values, right: lambda g: _rmatmat(pattern, values, g),
    argnums=(1, 2),
)
defvjp(
    _rmatmat,
    lambda _, pattern, values, left: lambda g: _entries(pattern, left, g),
    lambda _, pattern, values, left: lambda g: _matmat(pattern, values, g),
    argnums=(1, 2),
)
defvjp(_permute, lambda _, x, order, inverse: lambda g: _permute(g, inverse, order))
defjvp(_permute, "same")
for _bilinear in (_entries, _matmat, _rmatmat):
    defjvp(_bilinear, "same", "same", argnums=(1, 2))
