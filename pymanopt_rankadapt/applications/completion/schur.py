"""The Schur complement of variable projection, as a dense matrix."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import scipy.sparse

from ..._checks import Array
from ...linalg import blocks

MAX_UNKNOWNS = 3000
"""The order of the largest dense system. Each copy of it takes 72 MB."""
# Pairs of entries that are held at a time.
_CHUNK = 1_000_000
# Rows are padded to the longest of their group, which is at most this much longer.
_PADDING = 1.25


def _groups(counts: Array) -> Iterator[Array]:
    """The rows that are not empty, in groups of like length and bounded work."""
    order = np.argsort(counts, kind="stable")
    lengths = counts[order]
    first = int(np.searchsorted(lengths, 1))
    while first < len(order):
        longest = int(_PADDING * lengths[first]) + 1
        last = int(np.searchsorted(lengths, longest, side="right"))
        last = min(last, first + max(_CHUNK // longest**2, 1))
        yield order[first:last]
        first = last


class SchurPattern:
    """Weights, with a row for each eliminated vector and a column for each kept one."""

    def __init__(self, weights: scipy.sparse.csr_array) -> None:
        counts, self._groups = np.diff(weights.indptr), []
        for rows in _groups(counts):
            offsets = np.arange(counts[rows[-1]])
            is_real = offsets < counts[rows, None]
            places = np.where(is_real, weights.indptr[rows, None] + offsets, 0)
            cols = weights.indices[places].astype(np.int32)
            self._groups.append((rows, cols, weights.data[places] * is_real))

    def complement(
        self,
        kept: Array,
        eliminated: Array,
        kept_blocks: Array,
        inverse: blocks.BlockInverse,
    ) -> Array:
        """The Gauss–Newton matrix in the kept factor, with the other eliminated.

        Eliminated vector e couples kept rows i and j by a multiple of e eᵀ, so the
        sum over all e is one sparse product.
        """
        size, rank = kept.shape
        squares = blocks.packed_squares(eliminated)
        total = np.zeros((size * size, squares.shape[1]))
        roots = np.ascontiguousarray(inverse.roots.T)
        for rows, cols, weights in self._groups:
            z = (kept[cols] * weights[..., None]) @ roots[rows]
            multiples = z @ np.ascontiguousarray(z.transpose(0, 2, 1))
            places = (cols * size)[:, :, None] + cols[:, None]
            starts = np.arange(len(rows) + 1, dtype=np.int32) * cols.shape[1] ** 2
            coupling = multiples.ravel(), places.ravel(), starts
            shape = size * size, len(rows)
            total -= scipy.sparse.csc_array(coupling, shape) @ squares[rows]
        whole = blocks.unpacked(total, rank).reshape(rank, rank, size, size)
        whole[:, :, np.arange(size), np.arange(size)] += kept_blocks
        return whole.transpose(2, 0, 3, 1).reshape(size * rank, size * rank)
