"""Hermitian matrices Aᵢ, sparse or of low rank, as linear forms ⟨Aᵢ, Y Yᴴ⟩."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from ..._checks import Array
from ...kernels.pattern import Pattern
from ...linalg import thin

# Whole n×n products are faster than gathering if one cell in this many is needed.
_DENSE = 24
# Up to this order they are in any case.
_SMALL = 100
# With this many cells, the compiled kernels repay their compilation.
_MANY = 150_000


class Terms(NamedTuple):
    """Matrices as sums of cells on or above the diagonal, and of terms d w wᴴ."""

    order: int
    number: int
    owners: Array
    rows: Array
    cols: Array
    values: Array
    term_owners: Array
    vectors: Array
    """The unit vectors w, in columns."""
    scales: Array

    def select(self, chosen: Array) -> Terms:
        """The matrices that a mask marks, numbered anew."""
        numbers = np.cumsum(chosen) - 1
        cells, terms = chosen[self.owners], chosen[self.term_owners]
        return Terms(
            self.order,
            int(chosen.sum()),
            numbers[self.owners[cells]],
            self.rows[cells],
            self.cols[cells],
            self.values[cells],
            numbers[self.term_owners[terms]],
            self.vectors[:, terms],
            self.scales[terms],
        )


def joined(parts: list[Terms]) -> Terms:
    """The matrices of all parts, in order."""
    firsts = np.cumsum([0, *(part.number for part in parts)])
    parts = [
        x._replace(owners=x.owners + first, term_owners=x.term_owners + first)
        for x, first in zip(parts, firsts)
    ]
    fields = (np.hstack(x) for x in list(zip(*parts))[2:])
    return Terms(parts[0].order, int(firsts[-1]), *fields)


class Hermitian(NamedTuple):
    """A sparse or small dense matrix, plus W diag(d) Wᴴ."""

    cells: Any
    vectors: Array
    scales: Array

    def times(self, block: Array) -> Array:
        cells = self.cells
        if scipy.sparse.issparse(cells) and cells.nnz >= _MANY and block.size:
            pattern = Pattern(cells.indptr, cells.indices, cells.shape)
            image = pattern.matmat(cells.data, block)
        else:
            image = cells @ block
        if not len(self.scales):
            return image
        return image + self.vectors @ (
            self.scales[:, None] * (self.vectors.conj().T @ block)
        )

    def dense(self) -> Array:
        cells = (
            self.cells.toarray() if scipy.sparse.issparse(self.cells) else self.cells
        )
        return cells + self.vectors * self.scales @ self.vectors.conj().T


class Forms:
    """The map from X to the numbers ⟨Aᵢ, X⟩, and its adjoint."""

    def __init__(self, terms: Terms) -> None:
        self.terms, n = terms, terms.order
        self._cells, places = np.unique(
            terms.rows * n + terms.cols, return_inverse=True
        )
        self._rows, self._cols = rows, cols = np.divmod(self._cells, n)
        size, count = len(rows), len(terms.scales)
        self.is_dense = n <= _SMALL or n * n <= _DENSE * size
        coefficients = scipy.sparse.csr_array(
            (
                np.append(terms.values, terms.scales),
                (
                    np.append(terms.owners, terms.term_owners),
                    np.append(places, size + np.arange(count)),
                ),
            ),
            (terms.number, size + count),
        )
        self._adjoint = coefficients.T.tocsr()
        twice = np.append(1.0 + (rows != cols), np.ones(count))
        self._forward = (coefficients.conj() * twice).tocsr()
        self.norms = np.sqrt(abs(coefficients).power(2) @ twice)
        """The Frobenius norm of each matrix."""
        self._pattern = Pattern(np.searchsorted(rows, np.arange(n + 1)), cols, (n, n))
        below = np.flatnonzero(rows != cols)
        sources = np.append(np.arange(size), size + below)
        whole = np.append(rows, cols[below]), np.append(cols, rows[below])
        self._template = scipy.sparse.csr_array((sources + 1, whole), (n, n))
        self._sources = self._template.data - 1
        self._mirrored = cols * n + rows

    def values(self, y: Array, z: Array | None = None) -> Array:
        """The forms at Y Yᴴ, or at Y Zᴴ + Z Yᴴ."""
        other = y if z is None else z
        if self.is_dense:
            product = (y @ other.conj().T).ravel()
            cells = product[self._cells]
            cells = cells if z is None else cells + product[self._mirrored].conj()
        else:
            cells = self._pattern.entries(y, other.conj())
            cells = cells if z is None else cells + self._pattern.entries(z, y.conj())
        if len(self.terms.scales):
            a, b = (x.conj().T @ self.terms.vectors for x in (y, other))
            cells = np.append(cells, thin.column_dots(a, b) * (1 + (z is not None)))
        return (self._forward @ cells).real

    def sizes(self, rows: Array) -> Array:
        """How large the terms of each form can be, where Y's rows have these norms."""
        cells = rows[self._rows] * rows[self._cols]
        terms = np.abs(self.terms.vectors.T) ** 2 @ rows**2
        return abs(self._forward) @ np.append(cells, terms)

    def combination(self, weights: Array) -> Hermitian:
        """Σ wᵢ Aᵢ."""
        n, size, sums = self.terms.order, len(self._cells), self._adjoint @ weights
        upper = sums[:size]
        if self.is_dense:
            matrix = np.zeros(n * n, upper.dtype)
            matrix[self._mirrored], matrix[self._cells] = upper.conj(), upper
            matrix = matrix.reshape(n, n)
        else:
            matrix = copy.copy(self._template)
            matrix.data = np.append(upper, upper.conj())[self._sources]
        return Hermitian(matrix, self.terms.vectors, sums[size:].real)

    def images(self, y: Array) -> Array:
        """The stack of all Aᵢ Y."""
        terms = self.terms
        images = (self._stacked @ y).reshape(terms.number, *y.shape)
        rows = terms.scales[:, None] * (terms.vectors.conj().T @ y)
        np.add.at(
            images, terms.term_owners, terms.vectors.T[:, :, None] * rows[:, None]
        )
        return images

    @cached_property
    def _stacked(self) -> Any:
        n, count, owners, rows, cols, values = self.terms[:6]
        off = rows != cols
        places = np.append(owners * n + rows, (owners * n + cols)[off])
        data = (
            np.append(values, values[off].conj()),
            (places, np.append(cols, rows[off])),
        )
        return scipy.sparse.csr_array(data, (count * n, n))
