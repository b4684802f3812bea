"""Reading the observed entries of a matrix from any container.

The data may be an array with NaN for missing cells, a sparse matrix, or triplets
``(values, (rows, cols))``. Each is turned into triplets, which are checked and sorted.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse

from ... import _checks
from ..._checks import Array
from ...kernels.indices import checked_cells, refuse_repeats, sort_cells
from .observations import Observations

# Row or column indices have at most this many distinct values for each distinct pair
# of them. Tuned.
_MAX_DISTINCT_INDICES = 0.8
# At least this fraction of their pairs is distinct. Tuned.
_MIN_DISTINCT_PAIRS = 0.9

_NO_OBSERVATIONS = "data holds no observations. Give at least one entry."


def read(
    data: Any, shape: Any = None, weights: Any = None, dtype: type = float
) -> Observations:
    """Check and copy the observations. NaN and a zero weight mean missing.

    The arguments are those of ``problems.completion``. Complex values are refused
    unless ``dtype`` is complex.
    """
    values, rows, cols, shape = _as_triplets(data, shape, dtype)
    if not values.size and not np.size(rows):
        raise ValueError(_NO_OBSERVATIONS)
    rows, cols, shape = checked_cells(rows, cols, shape)
    if values.shape != rows.shape:
        raise ValueError(
            f"data has values of shape {values.shape} for {len(rows)} cells. "
            "The values, rows and cols must have the same length."
        )
    is_observed = np.isfinite(values)
    if weights is not None:
        weights = _weights_of_cells(weights, rows, cols, shape)
        if not np.all((np.isfinite(weights) & (weights >= 0)) | np.isnan(values)):
            raise ValueError("weights must be finite and not negative where observed.")
        is_observed &= weights > 0
    if not is_observed.all():
        _refuse_infinity(values, rows, cols)
    if not is_observed.any():
        raise ValueError(_NO_OBSERVATIONS)
    pattern, order = sort_cells(rows, cols, shape)
    refuse_repeats(pattern, order)

    def sorted_copy(array: Array) -> Array:
        return array.copy() if order is None else array[order]

    if weights is not None:
        weights = sorted_copy(weights)
    observations = Observations(pattern, sorted_copy(values), weights)
    if is_observed.all():
        return observations
    return observations.subset(sorted_copy(is_observed))


def are_cells(rows: Array, cols: Array) -> bool:
    """Whether two arrays look like the row and column indices of observations.

    They do if each repeats whole numbers, while their pairs seldom repeat.
    """
    if not (_holds_whole_numbers(rows) and _holds_whole_numbers(cols)):
        return False
    distinct_rows, i = np.unique(rows, return_inverse=True)
    distinct_cols, j = np.unique(cols, return_inverse=True)
    pair_count = len(np.unique(i * len(distinct_cols) + j))
    index_count = max(len(distinct_rows), len(distinct_cols))
    indices_repeat = index_count <= _MAX_DISTINCT_INDICES * pair_count
    pairs_differ = pair_count >= _MIN_DISTINCT_PAIRS * len(rows)
    return len(rows) > 0 and indices_repeat and pairs_differ


def _holds_whole_numbers(array: Array) -> bool:
    """Whether an array is of integers, or of floats with no fractional part."""
    return array.dtype.kind in "iuf" and bool((array == np.floor(array)).all())


def _as_triplets(data: Any, shape: Any, dtype: type) -> tuple[Array, Any, Any, Any]:
    """Return the values, rows, columns and shape. The last three are not checked."""
    if _is_triplets(data):
        values = _checks.array_in_field("data", data[0], dtype)
        indices = data[1]
        return values, indices[0], indices[1], shape

    _refuse_dask(data)
    _refuse_flat_triplets(data, shape)
    is_sparse = scipy.sparse.issparse(data)
    matrix: Any = (
        _as_coo(data) if is_sparse else _checks.array_in_field("data", data, dtype)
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
        values = _checks.array_in_field("data", matrix.data, dtype)
        return values, matrix.row, matrix.col, matrix.shape
    rows, cols = np.nonzero(~np.isnan(matrix))
    return matrix[rows, cols], rows, cols, matrix.shape


def _is_triplets(data: Any) -> bool:
    """Whether the data are ``(values, (rows, cols))``, and not a matrix of two rows."""
    return (
        isinstance(data, (tuple, list))
        and len(data) == 2
        and hasattr(data[1], "__len__")
        and len(data[1]) == 2
        and np.ndim(next(iter(data[1]))) > 0
    )


def _as_coo(matrix: Any) -> scipy.sparse.coo_array:
    """Return all the stored cells of a sparse matrix, zeros too, in COO form."""
    if matrix.format != "dia":
        return matrix.tocoo()
    # SciPy drops this format's zeros when it converts, so convert their positions.
    positions = np.arange(1, matrix.data.size + 1).reshape(matrix.data.shape)
    cells = scipy.sparse.dia_array((positions, matrix.offsets), matrix.shape).tocoo()
    cells.data = matrix.data.ravel()[cells.data - 1]
    return cells


def _weights_of_cells(
    weights: Any, rows: Array, cols: Array, shape: tuple[int, int]
) -> Array:
    """Return each cell's weight, from an m×n matrix, a vector or a single number."""
    if scipy.sparse.issparse(weights):
        if weights.shape != shape:
            raise ValueError(f"weights must have shape {shape}, got {weights.shape}.")
        weights = scipy.sparse.csr_array(weights)[rows, cols]
    array = _checks.real_array("weights", weights)
    if array.shape == shape:
        return array[rows, cols]
    if array.shape not in (rows.shape, ()):
        raise ValueError(
            f"weights must have the matrix's shape {shape} or one value for each of "
            f"the {len(rows)} observations, got shape {array.shape}."
        )
    return np.broadcast_to(array, rows.shape)


def _refuse_dask(data: Any) -> None:
    """Refuse a Dask collection, which NumPy would silently bring to this process."""
    if _checks.library(data) == "dask":
        raise TypeError(
            "data is a Dask collection. For a long frame that stays on a cluster, "
            "call complete(data, index=..., columns=..., values=...) or "
            "distributed.completion. Or bring it here with data.compute()."
        )


def _refuse_flat_triplets(data: Any, shape: Any) -> None:
    """Refuse ``(rows, cols, values)`` or ``(values, rows, cols)``.

    They would be misread as a matrix of three rows. Nested lists are taken to be such
    a matrix, and so is anything whose ``shape`` says so.
    """
    if not (isinstance(data, tuple | list) and len(data) == 3):
        return
    if isinstance(data, list) and isinstance(data[0], list | tuple):
        return
    parts = [np.asarray(part) for part in data]
    size = parts[0].size
    if any(part.shape != (size,) for part in parts) or np.array_equal(shape, (3, size)):
        return
    if are_cells(parts[0], parts[1]) or are_cells(parts[1], parts[2]):
        raise ValueError(
            "data looks like three arrays of rows, cols and values. If so, give them "
            f"as (values, (rows, cols)). If it is a matrix, give shape=(3, {size})."
        )


def _refuse_infinity(values: Array, rows: Array, cols: Array) -> None:
    """Refuse infinite values, with an error that names the first one's cell."""
    infinite = np.flatnonzero(np.isinf(values))
    if infinite.size:
        cell = (int(rows[infinite[0]]), int(cols[infinite[0]]))
        raise ValueError(f"data is infinite at {cell}. Mark a missing cell with NaN.")
