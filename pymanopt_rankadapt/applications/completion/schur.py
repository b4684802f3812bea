"""The Schur complement of variable projection, as a dense matrix.

The notation is that of ``variable_projection.py``: K is p×r with rows kᵢ, E is q×r with
rows eⱼ, and both are real here. In Gauss–Newton's model the coupling has the r×r blocks
Bᵢⱼ = wᵢⱼ eⱼ kᵢᵀ. So the block (i, l) of B C⁻¹ Bᵀ is

    Σⱼ cᵢₗⱼ eⱼ eⱼᵀ,    cᵢₗⱼ = wᵢⱼ wₗⱼ kᵢᵀ Cⱼ⁻¹ kₗ.

All blocks together are one product: of the sparse p²×q matrix of the coefficients c,
with the matrix whose row j is the upper triangle of eⱼ eⱼᵀ.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..._checks import Array
from ...linalg import blocks

MAX_UNKNOWNS = 3000
"""The order of the largest dense system, each copy of which takes 72 MB. Tuned."""
# The most coefficients that are held at a time, unless one row has more. Tuned.
_MAX_COEFFICIENTS = 1_000_000
# The longest row of a group is at most about this many times the shortest. Tuned.
_MAX_LENGTH_RATIO = 1.25


class _Group(NamedTuple):
    """Rows of a sparse matrix, padded with zero weights to a common length."""

    rows: Array
    """The indices of the rows."""
    cols: Array
    """The column of each entry, with shape (len(rows), length)."""
    weights: Array
    """The weight of each entry, with the same shape."""


def _rows_of_similar_length(counts: Array) -> Iterator[Array]:
    """Yield the indices of the rows that are not empty, in groups, shortest first.

    ``counts`` holds the number of entries in each row.
    """
    order = np.argsort(counts, kind="stable")
    lengths = counts[order]
    start = int(np.searchsorted(lengths, 1))
    while start < len(order):
        max_length = int(_MAX_LENGTH_RATIO * lengths[start]) + 1
        max_rows = max(_MAX_COEFFICIENTS // max_length**2, 1)
        stop = int(np.searchsorted(lengths, max_length, side="right"))
        stop = min(stop, start + max_rows)
        yield order[start:stop]
        start = stop


class SchurPattern:
    """The weights, in groups whose coefficients come from one batched product."""

    def __init__(self, weights: scipy.sparse.csr_array) -> None:
        """``weights`` is q×p: its row j belongs to eⱼ, and its column i to kᵢ."""
        counts = np.diff(weights.indptr)
        self._groups: list[_Group] = []
        for rows in _rows_of_similar_length(counts):
            offsets = np.arange(counts[rows[-1]])
            is_entry = offsets < counts[rows, None]
            positions = np.where(is_entry, weights.indptr[rows, None] + offsets, 0)
            cols = weights.indices[positions].astype(np.int32)
            padded_weights = np.where(is_entry, weights.data[positions], 0.0)
            self._groups.append(_Group(rows, cols, padded_weights))

    def complement(
        self,
        kept: Array,
        eliminated: Array,
        kept_blocks: Array,
        c_inverse: blocks.BlockInverse,
    ) -> Array:
        """Return P − B C⁻¹ Bᵀ as a pr×pr array, which acts on ``ΔK.ravel()``.

        Args:
            kept: The factor K.
            eliminated: The factor E.
            kept_blocks: The blocks of P, with shape (r, r, p).
            c_inverse: The inverses of the blocks of C, as Cⱼ⁻¹ = Wⱼᵀ Wⱼ.
        """
        p, r = kept.shape
        outer_products = blocks.packed_squares(eliminated)
        packed = np.zeros((p * p, outer_products.shape[1]))
        transposed_roots = np.ascontiguousarray(c_inverse.roots.T)
        for rows, cols, weights in self._groups:
            # With zᵢⱼ = wᵢⱼ Wⱼ kᵢ, the coefficient cᵢₗⱼ is ⟨zᵢⱼ, zₗⱼ⟩.
            z = (kept[cols] * weights[..., None]) @ transposed_roots[rows]
            coefficients = z @ np.ascontiguousarray(z.transpose(0, 2, 1))
            block_indices = (cols * p)[:, :, None] + cols[:, None]
            indptr = np.arange(len(rows) + 1, dtype=np.int32) * cols.shape[1] ** 2
            csc_parts = (coefficients.ravel(), block_indices.ravel(), indptr)
            shape = (p * p, len(rows))
            packed -= scipy.sparse.csc_array(csc_parts, shape) @ outer_products[rows]
        complement = blocks.unpacked(packed, r).reshape(r, r, p, p)
        complement[:, :, np.arange(p), np.arange(p)] += kept_blocks
        return complement.transpose(2, 0, 3, 1).reshape(p * r, p * r)
