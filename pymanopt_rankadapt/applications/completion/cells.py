"""Sums, subsets and random samples of observations, wherever they are held.

The observations are in blocks of whole rows: one in this process, or many on a cluster.
A function that is applied to the blocks may be sent to another machine, so it should
refer only to the arrays that it needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Protocol, TypeVar

import numpy as np

from ..._checks import Array
from ...kernels.pattern import Pattern
from .observations import Observations
from .samples import Samples

T = TypeVar("T")

SAMPLE = 250_000
"""The cells in a sample that stands for all. The standard error of its mean is 0.2% of
the standard deviation. Tuned."""
# The seed of ``lots`` for samples. Derived: a user's seed is never negative.
_SAMPLE_SEED = -1
# The increment of the generator SplitMix64. Cited: Steele, Lea and Flood (2014).
_SPLITMIX_INCREMENT = 0x9E3779B97F4A7C15
# The shift and the multiplier of each of its mixing rounds. Cited: the same.
_SPLITMIX_ROUNDS = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB))


class Cells(Protocol):
    """Observations in blocks of whole rows, each of which is an ``Observations``.

    A cluster calls methods of the blocks by name.
    """

    shape: tuple[int, int]
    size: int
    """The number of observations."""
    is_weighted: bool

    def counts(self) -> tuple[Array, Array]:
        """Return the number of observations in each row, and in each column."""

    def gathered(self, read: Callable[[Observations], T]) -> list[T]:
        """Apply a function to each block, and return the results in the rows' order."""

    def derived(self, change: Callable[[Observations], Observations]) -> Cells:
        """Make new observations of each block, and leave them where the block is."""

    def samples(self, make: Callable[[Observations], Samples]) -> Samples:
        """Make samples for a solver of each block, and leave them where it is."""

    def release(self) -> None:
        """Free what other machines hold of these cells, and of all related ones."""


def sums(
    data: Cells, terms: Callable[[Observations], Sequence[Array]]
) -> tuple[Array, Array]:
    """Sum some quantities over each row, and over each column.

    ``terms`` returns k arrays, each with a number for every cell of a block. The sums
    have the shapes (k, m) and (k, n).
    """

    def block_sums(block: Observations) -> tuple[Array, Array]:
        m, n = block.shape
        quantities = terms(block)
        rows = block.pattern.rows
        by_row = [np.bincount(rows, x, minlength=m) for x in quantities]
        by_column = [np.bincount(block.cols, x, minlength=n) for x in quantities]
        return np.array(by_row), np.array(by_column)

    row_sums, col_sums = zip(*data.gathered(block_sums))
    return np.hstack(row_sums), np.sum(col_sums, axis=0)


def picked(data: Cells, choose: Callable[[Observations], Array]) -> Observations:
    """Bring to this process the cells that the mask ``choose(block)`` marks."""
    parts = data.gathered(lambda block: block.subset(choose(block)))
    if len(parts) == 1:
        return parts[0]
    row_counts = [np.diff(part.pattern.indptr) for part in parts]
    indptr = np.concatenate([[0], *row_counts]).cumsum()
    cols = np.concatenate([part.cols for part in parts])
    values = np.concatenate([part.values for part in parts])
    weights = None
    if parts[0].is_weighted:
        weights = np.concatenate([part.masses for part in parts])
    return Observations(Pattern(indptr, cols, data.shape), values, weights)


def sample(data: Cells, count: int = SAMPLE) -> Observations:
    """Bring about ``count`` random cells to this process, or all if they are fewer."""
    fraction = count / data.size
    if fraction >= 1 and isinstance(data, Observations):
        return data

    def choose(block: Observations) -> Array:
        return lots(block.rows, block.cols, _SAMPLE_SEED) < fraction

    return picked(data, choose)


def some_rows(data: Cells, cells: int) -> tuple[Array, Array]:
    """Return the indices of random rows, and a dense table of those rows.

    The table has about ``cells`` entries at most, with NaN for the missing ones.
    """
    m, n = data.shape
    indices = np.arange(m)
    is_chosen = lots(indices, cols=0, seed=_SAMPLE_SEED) < cells / (m * n)

    def block_table(block: Observations) -> Array:
        is_chosen_here = is_chosen[block.span]
        table = np.full((np.count_nonzero(is_chosen_here), n), np.nan)
        table_rows = is_chosen_here.cumsum() - 1
        chosen = block.subset(is_chosen[block.rows])
        table[table_rows[chosen.pattern.rows], chosen.cols] = chosen.values
        return table

    return indices[is_chosen], np.vstack(data.gathered(block_table))


def without_empty(data: Cells) -> tuple[Cells, tuple[Array, Array]]:
    """Drop the empty rows and columns. Also return masks of those that are kept."""
    row_counts, col_counts = data.counts()
    keeps_row = row_counts > 0
    keeps_col = col_counts > 0
    masks = (keeps_row, keeps_col)
    if keeps_row.all() and keeps_col.all():
        return data, masks

    def compact(block: Observations) -> Observations:
        keeps_row_here = keeps_row[block.span]
        first_row = int(keeps_row[: block.span.start].sum())
        indptr = block.pattern.indptr[np.append(keeps_row_here, True)]
        new_cols = np.cumsum(keeps_col, dtype=np.int32) - 1
        shape = (int(keeps_row_here.sum()), int(keeps_col.sum()))
        pattern = Pattern(indptr, new_cols[block.cols], shape)
        return Observations(pattern, block.values, block.weights, first_row)

    return data.derived(compact), masks


def whole(data: Cells) -> Observations:
    """Bring a copy of all the cells to this process. They should be few."""
    return picked(data, lambda block: np.ones(block.size, dtype=bool))


def lots(rows: Array, cols: Array | int, seed: int) -> Array:
    """Return a pseudorandom number in [0, 1) for each cell.

    It is a hash of the row, the column and the seed, so it does not depend on the
    division into blocks. The hash is the mixing function of SplitMix64 (Steele, Lea and
    Flood, 2014), without its last shift.
    """
    keys = rows.astype(np.uint64) << np.uint64(32)
    keys |= np.asarray(cols, np.uint64)
    keys += np.uint64((seed + 2) * _SPLITMIX_INCREMENT % 2**64)
    for shift, multiplier in _SPLITMIX_ROUNDS:
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(multiplier)
    # The leading 53 bits fill the significand of a double.
    return (keys >> np.uint64(11)) * 2.0**-53
