"""The user's matrices, in any of their forms, as ``Terms``."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from ... import _checks
from ..._checks import Array
from ...linalg import thin
from .forms import Terms, joined

# A matrix with this many cells for each row may be cheaper as one term w wᴴ.
_FULL = 4


def order_of(c: Any) -> int:
    """The n of a cost matrix."""
    shape = np.shape(c[0])[:1] * 2 if _is_factored(c) else np.shape(c)
    if len(shape) != 2 or not 0 < shape[0] == shape[1]:
        raise ValueError(
            "c must be a square matrix, or factors (left, right) of one, got shape "
            f"{shape}. For no cost, pass a sparse matrix of zeros."
        )
    return shape[0]


def read_matrices(name: str, given: Any, n: int) -> Terms:
    """A sequence of matrices, or one matrix with a row for each, flattened."""
    if scipy.sparse.issparse(given) or (
        isinstance(given, np.ndarray) and given.ndim == 2
    ):
        if given.ndim != 2 or given.shape[1] != n * n:
            raise ValueError(
                f"{name} must be a list of {n}×{n} matrices, or one matrix with "
                f"{n * n} columns and a row for each, got shape {given.shape}."
            )
        owners, cells, values = _triplets(name, given)
        return from_cells(n, given.shape[0], owners, *np.divmod(cells, n), values)
    if not isinstance(given, Sequence | np.ndarray):
        raise TypeError(
            f"{name} must be a list of matrices, got {type(given).__name__}."
        )
    empty = np.zeros(0, np.int64)
    parts: list[Any] = [(empty,) * 4]
    terms: list[Any] = [(empty, np.zeros((n, 0)), np.zeros(0))]
    for index, matrix in enumerate(given):
        label = name if name == "c" else f"{name}[{index}]"
        if _is_factored(matrix):
            vectors, scales = _eigenpairs(label, matrix, n)
            terms.append((np.full(len(scales), index), vectors, scales))
        elif (shape := np.shape(matrix)) == (n, n):
            own = _triplets(label, matrix)
            parts.append((np.full(len(own[0]), index), *own))
        else:
            raise ValueError(f"{label} must have c's shape {(n, n)}, got {shape}.")
    found = from_cells(n, len(given), *map(np.hstack, zip(*parts)))
    return Terms._make([*found[:6], *map(np.hstack, zip(found[6:], *terms))])


def from_cells(
    n: int, number: int, owners: Array, rows: Array, cols: Array, values: Array
) -> Terms:
    """The Hermitian parts of matrices given by cells, which may repeat."""
    values = np.where(rows < cols, values, values.conj()) / 2
    values = np.where(rows == cols, 2 * values.real, values)
    keys = np.minimum(rows, cols) * n + np.maximum(rows, cols)
    merged = scipy.sparse.csr_array((values, (owners, keys)), (number, n * n))
    merged.eliminate_zeros()
    owners = np.repeat(np.arange(number), np.diff(merged.indptr))
    cells = owners, *np.divmod(merged.indices.astype(np.int64), n), merged.data
    is_kept, found = np.ones(len(owners), dtype=bool), []
    for index in np.flatnonzero(np.diff(merged.indptr) > _FULL * n):
        own = slice(*merged.indptr[index : index + 2])
        if term := _as_one_term(n, *(x[own] for x in cells[1:])):
            is_kept[own] = False
            found.append((index, *term))
    indices, vectors, scales = (
        map(np.array, zip(*found)) if found else [np.zeros(0)] * 3
    )
    terms = indices.astype(np.int64), vectors.reshape(-1, n).T, scales
    return Terms._make([n, number, *(x[is_kept] for x in cells), *terms])


def fixed_parts(n: int, trace: Any, diagonal: Any, block: Any, is_complex: bool) -> Any:
    """The equalities that these keywords stand for, with their right-hand sides."""
    rows = np.arange(n)
    if trace is not None:
        return from_cells(n, 1, 0 * rows, rows, rows, np.ones(n)), np.full(
            1, trace, float
        )
    parts = [from_cells(n, n, rows, rows, rows, np.ones(n))]
    within = np.triu_indices(block or 1, 1)
    rows, cols = ((rows[:: block or 1, None] + x).ravel() for x in within)
    for unit in (1.0, 1j)[: 1 + is_complex]:
        cells = np.arange(len(rows)), rows, cols, np.full(len(rows), unit)
        parts.append(from_cells(n, len(rows), *cells))
    sides = np.zeros((terms := joined(parts)).number)
    sides[:n] = 1 if diagonal is None else diagonal
    return terms, sides


def _is_factored(matrix: Any) -> bool:
    return (
        isinstance(matrix, tuple)
        and len(matrix) == 2
        and all(isinstance(x, np.ndarray) for x in matrix)
    )


def _numbers(name: str, values: Any) -> Array:
    return _checks.finite_array(
        name, values, complex if np.iscomplexobj(values) else float
    )


def _triplets(name: str, matrix: Any) -> tuple[Array, Array, Array]:
    if not scipy.sparse.issparse(matrix):
        matrix = _numbers(name, matrix)
        rows, cols = np.nonzero(matrix)
        return rows, cols, matrix[rows, cols]
    cells = matrix.tocoo()
    return (
        cells.row.astype(np.int64),
        cells.col.astype(np.int64),
        _numbers(name, cells.data),
    )


def _eigenpairs(name: str, factors: Any, n: int) -> tuple[Array, Array]:
    """Those of the Hermitian part of ``left @ right.conj().T``."""
    left, right = (_numbers(name, x) for x in factors)
    if left.shape != right.shape or left.ndim not in (1, 2) or len(left) != n:
        raise ValueError(
            f"{name} must be factors (left, right) of one shape, with {n} rows, got "
            f"shapes {left.shape} and {right.shape}."
        )
    basis, core = np.linalg.qr(np.column_stack([left, right]))
    a, b = np.split(core, 2, axis=1)
    scales, turn = thin.eigh((a @ b.conj().T + b @ a.conj().T) / 2)
    is_kept = np.abs(scales) > 16 * thin.EPS * thin.norm(a) * thin.norm(b)
    return basis @ turn[:, is_kept], scales[is_kept]


def _as_one_term(n: int, rows: Array, cols: Array, values: Array) -> Any:
    """The unit w and the d of a matrix that is d w wᴴ, or else None."""
    pivot = np.argmax(np.abs(values) * (rows == cols))
    index, column = rows[pivot], np.zeros(n, values.dtype)
    column[rows[cols == index]] = values[cols == index]
    column[cols[rows == index]] = values[rows == index].conj()
    size = np.count_nonzero(column)
    if index != cols[pivot] or len(values) != size * (size + 1) // 2:
        return None
    products = column[rows] * column[cols].conj() / values[pivot]
    if not np.allclose(products, values, 16 * thin.EPS, 0):
        return None
    return column / thin.norm(column), thin.dot(column, column) / values[pivot].real
