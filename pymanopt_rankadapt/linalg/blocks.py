"""Stacks of small positive semidefinite matrices, one for each row of a factor."""

from __future__ import annotations

from functools import cache

import numpy as np

from .._checks import Array

MAX_CELLS = 20_000_000
"""The most numbers in the blocks of all rows and columns: 160 MB."""
# A pivot is kept above this share of its diagonal entry, which is all that rounding
# leaves of it. A singular block then acts as if it had a tiny ridge.
_LEAST_PIVOT = 1e-12


@cache
def pairs(rank: int) -> tuple[Array, Array]:
    """The rows and columns of the upper triangle of a block."""
    i, j = np.triu_indices(rank)
    return i, j


def packed_squares(factor: Array) -> Array:
    """The upper triangle of each row's outer product with itself."""
    i, j = pairs(factor.shape[1])
    return factor[:, i] * factor[:, j].conj()


def unpacked(packed: Array, rank: int) -> Array:
    """Hermitian blocks from their upper triangles, with the stack on the last axis."""
    places = np.empty((rank, rank), dtype=int)
    i, j = pairs(rank)
    places[i, j] = places[j, i] = np.arange(len(i))
    whole = np.ascontiguousarray(packed.T)[places]
    if np.iscomplexobj(whole):
        whole[j, i] = whole[i, j].conj()
    return whole


class BlockInverse:
    """The inverses of blocks of shape (r, r, count), each held as Wᵀ W."""

    def __init__(self, blocks: Array, ridge: Array | float = 0.0) -> None:
        """``ridge`` is added to the diagonals, and broadcasts to shape (r, count)."""
        rank = len(blocks)
        diagonal = np.einsum("iij->ij", blocks).real + ridge
        floor = _LEAST_PIVOT * (diagonal + _LEAST_PIVOT * diagonal.sum(axis=0))
        floor[floor <= 0] = np.inf  # an empty row does not move
        # Cholesky's method row by row, on all the blocks at once. LAPACK would spend
        # its time in calls, and would give up on the whole stack for one bad block.
        self.roots = roots = np.zeros_like(blocks)
        for i in range(rank):
            known = roots[:i, :i]
            row = np.einsum("abj,bj->aj", known, blocks[:i, i])
            pivot = diagonal[i] - np.einsum("aj,aj->j", row.conj(), row).real
            roots[i, i] = (np.abs(pivot) + floor[i]) ** -0.5
            roots[i, :i] = np.einsum("aj,abj->bj", row.conj() * -roots[i, i], known)

    def __call__(self, rows: Array) -> Array:
        """Solve each block's system, for a right-hand side in each row."""
        return self.half_transposed(self.half(rows))

    def half(self, rows: Array) -> Array:
        """Multiply each row by its W."""
        return np.einsum("abj,bj->aj", self.roots, np.ascontiguousarray(rows.T)).T

    def half_transposed(self, rows: Array) -> Array:
        """Multiply each row by its Wᵀ."""
        return np.einsum(
            "abj,aj->bj", self.roots.conj(), np.ascontiguousarray(rows.T)
        ).T


def times(blocks: Array, rows: Array) -> Array:
    """Multiply each row by its block."""
    return np.einsum("abj,bj->aj", blocks, np.ascontiguousarray(rows.T)).T
