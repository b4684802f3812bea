"""Checking and sorting the positions of entries."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from .. import _checks
from .._checks import Array
from .pattern import Pattern

# Floats below this may be read as indices. Derived: they fit in a 64-bit integer.
_FLOAT_INDEX_BOUND = 2**62
# A dimension may be this large however few the entries are. Tuned.
_BASE_EXTENT = 1_000_000
# Each entry allows a dimension to be larger by this much. Tuned.
_EXTENT_PER_ENTRY = 100
# No dimension may exceed this. Derived: the kernels take 32-bit indices.
_MAX_EXTENT = 2**31 - 1


def index_array(name: str, indices: Any, size: int | None = None) -> Array:
    """Return whole numbers from 0 to below ``size`` as an integer array."""
    array = np.asarray(indices)
    if array.dtype.kind == "b":
        raise ValueError(f"{name} is a mask. Give indices, as numpy.nonzero does.")
    if array.dtype.kind not in "iu":
        array = _checks.real_array(name, indices)
        is_integer = (array == np.floor(array)) & (np.abs(array) < _FLOAT_INDEX_BOUND)
        if not is_integer.all():
            raise ValueError(
                f"{name} holds {array[~is_integer].flat[0]}, which is not an integer. "
                "Indices must be whole numbers."
            )
        array = array.astype(np.int64)
    if array.size and array.min() < 0:
        raise ValueError(
            f"{name} holds the negative index {array.min()}. Indices count from 0."
        )
    if array.size and size is not None and array.max() >= size:
        raise ValueError(
            f"{name} holds the index {array.max()}, which is out of range for a "
            f"dimension of {size}. Indices count from 0: check them and the shape."
        )
    return array


def check_extent(shape: tuple[int, int], count: int) -> None:
    """Refuse a shape so far beyond the entries that its indices must be labels."""
    if max(shape) > min(_BASE_EXTENT + _EXTENT_PER_ENTRY * count, _MAX_EXTENT):
        raise ValueError(
            f"The shape {shape} is far beyond the {count} entries given, and memory "
            "grows with it. If the indices are ids, renumber them from 0 with "
            "numpy.unique(ids, return_inverse=True), or give complete() a pandas "
            "Series indexed by them."
        )


def checked_cells(
    rows: Any, cols: Any, shape: Any
) -> tuple[Array, Array, tuple[int, int]]:
    """Return valid 32-bit indices and the shape, which is inferred if it is None."""
    m, n = (None, None) if shape is None else _checks.matrix_shape(shape)
    rows = index_array("rows", rows, m)
    cols = index_array("cols", cols, n)
    if rows.ndim != 1 or rows.shape != cols.shape:
        raise ValueError(
            "rows and cols must be one-dimensional and of the same length, got "
            f"shapes {rows.shape} and {cols.shape}."
        )
    if m is None or n is None:
        m = int(rows.max(initial=0)) + 1
        n = int(cols.max(initial=0)) + 1
    extent = (m, n)
    check_extent(extent, len(rows))
    return rows.astype(np.int32, copy=False), cols.astype(np.int32, copy=False), extent


def sort_cells(
    rows: Array, cols: Array, shape: tuple[int, int]
) -> tuple[Pattern, Array | None]:
    """Return the pattern of valid cells, and the order that sorts them by rows.

    The order is None if they are sorted already. Repeated cells are kept.
    """
    in_later_row = rows[1:] > rows[:-1]
    if (in_later_row | ((rows[1:] == rows[:-1]) & (cols[1:] >= cols[:-1]))).all():
        indptr = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype))
        return Pattern(indptr, cols, shape), None
    positions = np.arange(len(rows), dtype=np.int32 if len(rows) < 2**31 else np.int64)
    cells = scipy.sparse.coo_array((positions, (rows, cols)), shape)
    # Two counting sorts. The flag stops SciPy from sorting and summing repeats.
    cells.has_canonical_format = True
    by_row = cells.tocsc().tocsr()
    return Pattern(by_row.indptr, by_row.indices, shape), by_row.data


def first_repeat(pattern: Pattern) -> tuple[int, int] | None:
    """Return the row and position of the first cell that repeats another, if any."""
    repeats = np.flatnonzero(pattern.cols[1:] == pattern.cols[:-1]) + 1
    rows = np.searchsorted(pattern.indptr, repeats, side="right") - 1
    # An equal column is no repeat at the start of a row.
    within_row = np.flatnonzero(pattern.indptr[rows] != repeats)
    if len(within_row) == 0:
        return None
    first = within_row[0]
    return int(rows[first]), int(repeats[first])


def refuse_repeats(
    pattern: Pattern, order: Array | None, labels: tuple[Any, Any] | None = None
) -> None:
    """Refuse a cell given twice, and name it by its row's and column's ``labels``.

    The first two arguments are the results of ``sort_cells``.
    """
    repeat = first_repeat(pattern)
    if repeat is None:
        return
    row, entry = repeat
    col = pattern.cols[entry]
    if labels is not None:
        row = labels[0][row]
        col = labels[1][col]
    first = entry - 1 if order is None else order[entry - 1]
    second = entry if order is None else order[entry]
    raise repeat_error(row, col, f", at positions {first} and {second}")


def repeat_error(row: object, col: object, where: str = "") -> ValueError:
    """Make the error for a cell that is given twice."""
    return ValueError(
        f"data gives the cell ({row}, {col}) twice{where}. Drop or average duplicate "
        "entries."
    )
