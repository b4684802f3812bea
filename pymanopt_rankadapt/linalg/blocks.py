"""Stacks of small positive semidefinite matrices, one for each row of a factor.

For a factor of shape (count, r), the blocks have shape (r, r, count). The stack is on
the last axis, so that each operation runs over all the blocks at once. A packed stack
holds the upper triangles alone, and has shape (count, r (r + 1) / 2).
"""

from __future__ import annotations

from functools import cache

import numpy as np

from .._checks import Array

MAX_CELLS = 20_000_000
"""The most numbers in the blocks of all rows and columns, 160 MB. Tuned."""
# Each pivot is raised by this fraction of its diagonal entry, below which it is mostly
# rounding error. A singular block then acts as if it had a tiny ridge. Tuned.
_LEAST_PIVOT = 1e-12
# For that purpose a diagonal entry is itself raised by this fraction of its block's
# trace, since it may be zero. Tuned.
_LEAST_DIAGONAL = 1e-12


@cache
def pairs(rank: int) -> tuple[Array, Array]:
    """Return the row and column indices of the upper triangle of a block."""
    i, j = np.triu_indices(rank)
    return i, j


def packed_squares(factor: Array) -> Array:
    """Return the upper triangle of each row's outer product with itself."""
    i, j = pairs(factor.shape[1])
    return factor[:, i] * factor[:, j].conj()


def unpacked(packed: Array, rank: int) -> Array:
    """Return the Hermitian blocks whose upper triangles are the rows of ``packed``."""
    positions = np.empty((rank, rank), dtype=int)
    i, j = pairs(rank)
    positions[i, j] = np.arange(len(i))
    positions[j, i] = positions[i, j]
    blocks = np.ascontiguousarray(packed.T)[positions]
    if np.iscomplexobj(blocks):
        blocks[j, i] = blocks[i, j].conj()
    return blocks


class BlockInverse:
    """The inverses Wᴴ W of blocks L Lᴴ, where W = L⁻¹ is lower triangular."""

    def __init__(self, blocks: Array, ridge: Array | float = 0.0) -> None:
        """``ridge`` is added to the diagonals, and broadcasts to shape (r, count)."""
        rank = len(blocks)
        diagonal = np.einsum("iij->ij", blocks).real + ridge
        floor = _LEAST_PIVOT * (diagonal + _LEAST_DIAGONAL * diagonal.sum(axis=0))
        floor[floor <= 0] = np.inf  # a zero block gets W = 0
        # Cholesky's method row by row, on all the blocks at once. LAPACK would spend
        # its time in calls, and would give up on the whole stack for one bad block.
        roots = np.zeros_like(blocks)
        for i in range(rank):
            leading = roots[:i, :i]
            # This is row i of L left of the diagonal, conjugated.
            row = np.einsum("abj,bj->aj", leading, blocks[:i, i])
            pivot = diagonal[i] - np.einsum("aj,aj->j", row.conj(), row).real
            roots[i, i] = (np.abs(pivot) + floor[i]) ** -0.5
            roots[i, :i] = np.einsum("aj,abj->bj", row.conj() * -roots[i, i], leading)
        self.roots = roots
        """The matrices W, of shape (r, r, count)."""

    def __call__(self, rows: Array) -> Array:
        """Solve each block's system, for a right-hand side in each row."""
        return self.half_transposed(self.half(rows))

    def half(self, rows: Array) -> Array:
        """Multiply each row by its W."""
        return np.einsum("abj,bj->aj", self.roots, np.ascontiguousarray(rows.T)).T

    def half_transposed(self, rows: Array) -> Array:
        """Multiply each row by its Wᴴ."""
        return np.einsum(
            "abj,aj->bj", self.roots.conj(), np.ascontiguousarray(rows.T)
        ).T


def times(blocks: Array, rows: Array) -> Array:
    """Multiply each row by its block."""
    return np.einsum("abj,bj->aj", blocks, np.ascontiguousarray(rows.T)).T
