"""Observed entries of a matrix, read from any container."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ... import _checks
from ..._checks import Array
from ...kernels.indices import checked_cells, refuse_repeats, sort_cells
from .observations import Observations

# Indices have at most the first share of distinct values, and their pairs the second.
_REPEATED, _DISTINCT = 0.8, 0.9


def _is_triplets(data: Any) -> bool:
    """Tell ``(values, (rows, cols))`` from a matrix of two rows."""
    return (
        isinstance(data, (tuple, list))
        and len(data) == 2
        and hasattr(data[1], "__len__")
        and len(data[1]) == 2
        and np.ndim(next(iter(data[1]))) > 0
    )


def are_cells(rows: Array, cols: Array) -> bool:
    """Whether two arrays look like indices: each repeats itself, their pairs do not."""
    if any(x.dtype.kind not in "iuf" or (x != np.floor(x)).any() for x in (rows, cols)):
        return False
    (a, i), (b, j) = (np.unique(x, return_inverse=True) for x in (rows, cols))
    pairs = len(np.unique(i * len(b) + j))
    return (
        max(len(a), len(b)) <= _REPEATED * pairs and pairs >= _DISTINCT * len(rows) > 0
    )


def _refuse_misread(data: Any, shape: Any) -> None:
    if _checks.library(data) == "dask":
        raise TypeError(
            "data is a Dask collection. For a long frame that stays on a cluster, "
            "call complete(data, index=..., columns=..., values=...) or "
            "distributed.completion. Or bring it here with data.compute()."
        )
    if not (isinstance(data, tuple | list) and len(data) == 3):
        return
    if isinstance(data, list) and isinstance(data[0], list | tuple):
        return
    parts = [np.asarray(part) for part in data]
    size = parts[0].size
    if any(part.shape != (size,) for part in parts) or np.array_equal(shape, (3, size)):
        return
    if are_cells(*parts[:2]) or are_cells(*parts[1:]):
        raise ValueError(
            "data looks like three arrays of rows, cols and values. If so, give them "
            f"as (values, (rows, cols)). If it is a matrix, give shape=(3, {size})."
        )


def _stored(matrix: Any) -> Any:
    """All the stored cells of a sparse matrix, in COO form."""
    if matrix.format != "dia":
        return matrix.tocoo()
    # SciPy drops this format's zeros when it converts, so convert their positions.
    numbers = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
    cells = scipy.sparse.dia_array((numbers, matrix.offsets), matrix.shape).tocoo()
    cells.data = matrix.data.ravel()[cells.data - 1]
    return cells


def _triplets(data: Any, shape: Any, dtype: type) -> tuple[Array, Any, Any, Any]:
    if _is_triplets(data):
        return (
            _checks.within_field("data", data[0], dtype),
            data[1][0],
            data[1][1],
            shape,
        )
    _refuse_misread(data, shape)
    is_sparse = scipy.sparse.issparse(data)
    matrix: Any = (
        _stored(data) if is_sparse else _checks.within_field("data", data, dtype)
    )
    if matrix.ndim != 2:
        raise ValueError(
            "data must be a two-dimensional array with NaN for missing cells, a "
            f"sparse matrix or (values, (rows, cols)), got shape {matrix.shape}."
        )
    if shape is not None and _checks.matrix_shape(shape) != matrix.shape:
        raise ValueError(
            f"shape is {shape}, but data has shape {matrix.shape}. Leave shape out."
        )
    if is_sparse:
        values = _checks.within_field("data", matrix.data, dtype)
        return values, matrix.row, matrix.col, matrix.shape
    rows, cols = np.nonzero(~np.isnan(matrix))
    return matrix[rows, cols], rows, cols, matrix.shape


def _weights(weights: Any, rows: Array, cols: Array, shape: tuple[int, int]) -> Array:
    if scipy.sparse.issparse(weights) and weights.shape == shape:
        weights = scipy.sparse.csr_array(weights)[rows, cols]
    elif scipy.sparse.issparse(weights):
        raise ValueError(f"weights must have shape {shape}, got {weights.shape}.")
    array = _checks.real_array("weights", weights)
    if array.shape == shape:
        return array[rows, cols]
    if array.shape not in (rows.shape, ()):
        raise ValueError(
            f"weights must have the matrix's shape {shape} or one value for each of "
            f"the {len(rows)} observations, got shape {array.shape}."
        )
    return np.broadcast_to(array, rows.shape)


def read(
    data: Any, shape: Any = None, weights: Any = None, dtype: type = float
) -> Observations:
    """Check and copy the observations. NaN and a zero weight mean missing.

    Complex values are refused unless ``dtype`` is complex.
    """
    values, rows, cols, shape = _triplets(data, shape, dtype)
    nothing = ValueError("data holds no observations. Give at least one entry.")
    if not values.size and not np.size(rows):
        raise nothing
    rows, cols, shape = checked_cells(rows, cols, shape)
    if values.shape != rows.shape:
        raise ValueError(
            f"data has values of shape {values.shape} for {len(rows)} cells. "
            "The values, rows and cols must have the same length."
        )
    keep = np.isfinite(values)
    if weights is not None:
        weights = _weights(weights, rows, cols, shape)
        if not np.all((np.isfinite(weights) & (weights >= 0)) | np.isnan(values)):
            raise ValueError("weights must be finite and not negative where observed.")
        keep &= weights > 0
    if not keep.all() and (infinite := np.flatnonzero(np.isinf(values))).size:
        cell = int(rows[infinite[0]]), int(cols[infinite[0]])
        raise ValueError(f"data is infinite at {cell}. Mark a missing cell with NaN.")
    if not keep.any():
        raise nothing
    pattern, order = sort_cells(rows, cols, shape)
    refuse_repeats(pattern, order)

    def arranged(array: Array) -> Array:
        return array.copy() if order is None else array[order]

    weights = None if weights is None else arranged(weights)
    observations = Observations(pattern, arranged(values), weights)
    return observations if keep.all() else observations.subset(arranged(keep))
