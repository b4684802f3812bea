"""The numba kernels. Each works on the rows ``first`` to ``last`` of a CSR pattern.

Factors are C-ordered and padded to the width ``len(lanes)``, which is part of the
argument's type and so a constant to the compiler. Nothing here checks an index.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ..._checks import Array
from .simd import axpy, dot, load, prefetch, store

Lanes = tuple[int, ...]

AHEAD = 16
"""Rows are prefetched this many entries early, so ``indices`` is that much longer."""


def _kernel(function: Callable[..., Any]) -> Any:
    options = {"nogil": True, "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no writable place for the cache
        return numba.njit(**options)(function)


@numba.njit(inline="always")
def _place(array: Array, order: Array, entry: Any) -> Any:
    """``order[entry]``, having prefetched a later entry's place in the array."""
    soon = min(entry + np.uint64(2 * AHEAD), np.uint64(len(order) - 1))
    prefetch(array, order[soon], (0,))
    return order[entry]


@_kernel
def least_squares(
    lanes: Lanes,
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    values: Array,
    weights: Array | None,
    left: Array,
    right: Array,
    by_row: Array,
    by_column: Array,
) -> float:
    """Return Σ w r², and add G @ right and G.T @ left, for G = w r."""
    total = 0.0
    for i in range(first, last):
        row, sums = load(left, i, lanes), load(by_row, i, lanes)
        subtotal = 0.0
        for entry in range(indptr[i], indptr[i + 1]):
            soon = indices[entry + np.uint64(AHEAD)]
            prefetch(right, soon, lanes)
            prefetch(by_column, soon, lanes)
            j = indices[entry]
            column = load(right, j, lanes)
            residual = dot(row, column) - values[entry]
            slope = residual if weights is None else weights[entry] * residual
            subtotal += slope * residual
            sums = axpy(slope, column, sums)
            store(by_column, j, axpy(slope, row, load(by_column, j, lanes)))
        store(by_row, i, sums)
        total += subtotal
    return total


@_kernel
def entries(
    lanes: Lanes,
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    order: Array | None,
    left: Array,
    right: Array,
    out: Array,
) -> None:
    """Write the entries of ``left @ right.T`` to ``out``, or to ``out[order]``."""
    for i in range(first, last):
        row = load(left, i, lanes)
        for entry in range(indptr[i], indptr[i + 1]):
            prefetch(right, indices[entry + np.uint64(AHEAD)], lanes)
            place = entry if order is None else _place(out, order, entry)
            out[place] = dot(row, load(right, indices[entry], lanes))


@_kernel
def both_products(
    lanes: Lanes,
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    order: Array | None,
    values: Array,
    left: Array,
    right: Array,
    by_row: Array,
    by_column: Array,
) -> None:
    """Add ``S @ right`` and ``S.T @ left``. S holds ``values`` or ``values[order]``."""
    for i in range(first, last):
        row, sums = load(left, i, lanes), load(by_row, i, lanes)
        for entry in range(indptr[i], indptr[i + 1]):
            soon = indices[entry + np.uint64(AHEAD)]
            prefetch(right, soon, lanes)
            prefetch(by_column, soon, lanes)
            j = indices[entry]
            value = values[entry if order is None else _place(values, order, entry)]
            sums = axpy(value, load(right, j, lanes), sums)
            store(by_column, j, axpy(value, row, load(by_column, j, lanes)))
        store(by_row, i, sums)


@_kernel
def gather(
    lanes: Lanes,
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    values: Array,
    right: Array,
    by_row: Array,
) -> None:
    """Add ``S @ right`` to ``by_row``."""
    for i in range(first, last):
        sums = load(by_row, i, lanes)
        for entry in range(indptr[i], indptr[i + 1]):
            prefetch(right, indices[entry + np.uint64(AHEAD)], lanes)
            sums = axpy(values[entry], load(right, indices[entry], lanes), sums)
        store(by_row, i, sums)


@_kernel
def scatter(
    lanes: Lanes,
    first: int,
    last: int,
    indptr: Array,
    indices: Array,
    values: Array,
    left: Array,
    by_column: Array,
) -> None:
    """Add ``S.T @ left`` to ``by_column``."""
    for i in range(first, last):
        row = load(left, i, lanes)
        for entry in range(indptr[i], indptr[i + 1]):
            prefetch(by_column, indices[entry + np.uint64(AHEAD)], lanes)
            j = indices[entry]
            store(by_column, j, axpy(values[entry], row, load(by_column, j, lanes)))
