"""Preconditioning for completion, row by row and column by column.

With V fixed, the Hessian has one r×r block per row: Σⱼ wᵢⱼ vⱼ vⱼᵀ. For a row with many
entries it is close to a multiple of the identity. For a row with barely r entries it
is close to singular, and these few rows would set the pace of the whole solve.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ...linalg.blocks import MAX_CELLS
from ...manifolds.points import Point
from ...objective.iterate import Penalty, is_zero
from .samples import Samples

# Rows with fewer entries than this many times the rank get their whole block.
_SPARSE_ROW = 3
# Beyond this, the blocks cost more time than they save.
_MAX_BLOCK_RANK = 20
# The numbers in a work array that spans all rows and columns.
_CHUNK = 1_000_000


def _leverage(basis: Array, by_column: bool) -> Array:
    """The squares of a basis, smoothed so that they outlast a few steps."""
    leverage = np.einsum("ij,ij->i", basis.conj(), basis).real[:, None] / basis.shape[1]
    if by_column:  # penalized fits of uneven data have very unlike components
        leverage = 0.75 * np.abs(basis) ** 2 + 0.25 * leverage
    # The floor keeps a row from leaping where the factors barely see its data.
    return leverage + 0.1 / len(basis)


def _needs_blocks(count: Array, rank: int) -> bool:
    """A few rows that are only somewhat short cost fewer steps than the blocks do."""
    count = count[count > 0]
    return bool(count.min() < 2 * rank or np.mean(count < _SPARSE_ROW * rank) > 0.005)


def _packed_blocks(samples: Samples, point: Point, chosen: list[Array]) -> list[Array]:
    """The upper triangles of the blocks of the chosen rows, and columns."""
    u, _, vt = point
    pairs = np.triu_indices(len(vt))
    step, parts = max(_CHUNK // sum(samples.shape), 8), []
    for start in range(0, len(pairs[0]), step):
        i, j = (index[start : start + step] for index in pairs)
        sums = samples.weight_sums(u[:, i] * u[:, j], (vt[i] * vt[j]).T)
        parts.append([whole[rows] for whole, rows in zip(sums, chosen)])
    return [np.hstack(side) for side in zip(*parts)]


class _Side:
    """The inverse blocks of the rows, in the basis V for which they were built."""

    def __init__(self, means: Array) -> None:
        self.means = means + 1e-3 * means.mean()
        self._blocks: tuple[Array, Array, Array] | None = None

    def set_blocks(
        self, basis: Array, rows: Array, packed: Array, ridge: Array
    ) -> None:
        rank = basis.shape[1]
        blocks = np.empty((len(rows), rank, rank))
        i, j = np.triu_indices(rank)
        blocks[:, i, j] = blocks[:, j, i] = packed
        diagonal = np.arange(rank)
        blocks[:, diagonal, diagonal] += ridge + 1e-2 * self.means[rows]
        self._blocks = basis, rows, np.linalg.inv(blocks)

    def solve(self, gradient: Array, basis: Array, stiffness: Array | float) -> Array:
        step = gradient / (self.means + stiffness)
        if self._blocks is not None:
            old_basis, rows, inverses = self._blocks
            turn = basis.T @ old_basis
            solved = np.einsum("ijk,ik->ij", inverses, gradient[rows] @ turn)
            step[rows] = solved @ turn.T
        return step


class BlockJacobi:
    """An approximate inverse of the Hessian's diagonal blocks, near one point."""

    def __init__(self, samples: Samples, point: Point, penalty: Penalty) -> None:
        u, s, vt = point
        rank, self._penalty = len(s), penalty
        self.row_scales: tuple[Array, Array] | None = None
        leverages = [_leverage(basis, not is_zero(penalty)) for basis in (u, vt.T)]
        self._sides = [_Side(sums) for sums in samples.weight_sums(*leverages)]
        if (
            1 < rank <= _MAX_BLOCK_RANK
            and np.isrealobj(u)
            and sum(samples.shape) * rank**2 <= MAX_CELLS
            and any(_needs_blocks(count, rank) for count in samples.counts())
        ):
            sparse = [
                np.flatnonzero((count > 0) & (count < _SPARSE_ROW * rank))
                for count in samples.counts()
            ]
            packed = _packed_blocks(samples, point, sparse)
            for side, basis, short, sums in zip(self._sides, (vt.T, u), sparse, packed):
                side.set_blocks(basis, short, sums, penalty / s)
        elif is_zero(penalty):
            # NumPy broadcasts slowly along short rows, so repeat while that is small.
            width = rank if sum(samples.shape) * rank <= _CHUNK else 1
            rows, cols = (np.repeat(1 / x.means, width, axis=1) for x in self._sides)
            self.row_scales = rows, cols

    def solve(self, point: Point, gv: Array, gtu: Array) -> tuple[Array, Array]:
        """Apply the inverse to a gradient at a nearby point of the same rank."""
        stiffness = 0.0 if is_zero(self._penalty) else self._penalty / point.s
        rows, cols = self._sides
        return rows.solve(gv, point.vt.T, stiffness), cols.solve(
            gtu, point.u, stiffness
        )
