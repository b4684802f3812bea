"""Questions about observations, wherever they are held.

The observations are in blocks of whole rows: one in this process, or many on a cluster.
A function that is handed to them may be sent to another machine, so it should refer
only to the arrays that it needs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeVar

import numpy as np

from ..._checks import Array
from ...kernels.pattern import Pattern
from .observations import Observations
from .samples import Samples

T = TypeVar("T")

SAMPLE = 250_000
"""Cells that show any statistic of all to a fraction of a percent."""


class Cells(Protocol):
    """Observations in blocks of whole rows."""

    shape: tuple[int, int]
    size: int
    is_weighted: bool

    def counts(self) -> tuple[Array, Array]:
        """The number of observations in each row, and in each column."""

    def gathered(self, read: Callable[[Observations], T]) -> list[T]:
        """What a function makes of each block, in the order of the rows."""

    def derived(self, change: Callable[[Observations], Observations]) -> Cells:
        """Other observations, made of each block and left where it is."""

    def samples(self, make: Callable[[Observations], Any]) -> Samples:
        """Samples for a solver, likewise."""

    def release(self) -> None:
        """Free what other machines hold of these, and of all that is related."""


def sums(
    data: Cells, terms: Callable[[Observations], Sequence[Array]]
) -> tuple[Array, Array]:
    """The sums by row, and by column, of some arrays with a number for each cell."""

    def add(block: Observations) -> list[Array]:
        parts = terms(block)
        return [
            np.array([np.bincount(index, x, size) for x in parts])
            for index, size in zip((block.pattern.rows, block.cols), block.shape)
        ]

    by_row, by_column = zip(*data.gathered(add))
    return np.hstack(by_row), np.sum(by_column, axis=0)


def picked(data: Cells, choose: Callable[[Observations], Array]) -> Observations:
    """The cells that a mask marks, in this process."""
    parts = data.gathered(lambda block: block.subset(choose(block)))
    if len(parts) == 1:
        return parts[0]
    lengths = np.concatenate([[0], *(np.diff(x.pattern.indptr) for x in parts)])
    cols, values, weights = (
        None
        if getattr(parts[0], name) is None
        else np.concatenate([getattr(x, name) for x in parts])
        for name in ("cols", "values", "weights")
    )
    assert cols is not None and values is not None
    return Observations(Pattern(lengths.cumsum(), cols, data.shape), values, weights)


def sample(data: Cells, count: int = SAMPLE) -> Observations:
    """About so many cells at random, in this process, or all if there are no more."""
    share = count / data.size
    if share >= 1 and isinstance(data, Observations):
        return data
    return picked(data, lambda block: lots(block.rows, block.cols, -1) < share)


def some_rows(data: Cells, cells: int) -> tuple[Array, Array]:
    """Rows with about so many cells in all: their numbers, and a table of them."""
    (m, n), numbers = data.shape, np.arange(data.shape[0])
    is_chosen = lots(numbers, 0, -1) < cells / (m * n)

    def read(block: Observations) -> Array:
        own = is_chosen[block.span]
        table, part = (
            np.full((own.sum(), n), np.nan),
            block.subset(is_chosen[block.rows]),
        )
        table[(own.cumsum() - 1)[part.pattern.rows], part.cols] = part.values
        return table

    return numbers[is_chosen], np.vstack(data.gathered(read))


def without_empty(data: Cells) -> tuple[Cells, tuple[Array, Array]]:
    """Drop empty rows and columns. Also return masks of those that stay."""
    rows, cols = (count > 0 for count in data.counts())

    def compact(block: Observations) -> Observations:
        own, first = rows[block.span], int(rows[: block.span.start].sum())
        indptr = block.pattern.indptr[np.append(own, True)]
        indices = (np.cumsum(cols, dtype=np.int32) - 1)[block.cols]
        pattern = Pattern(indptr, indices, (int(own.sum()), int(cols.sum())))
        return Observations(pattern, block.values, block.weights, first)

    return data if rows.all() and cols.all() else data.derived(compact), (rows, cols)


def whole(data: Cells) -> Observations:
    """All of a few cells, in this process."""
    return picked(data, lambda block: np.ones(block.size, dtype=bool))


def lots(rows: Array, cols: Any, seed: int) -> Array:
    """A uniform draw for each cell, the same in whichever block it lies.

    It is the mixing function of SplitMix64 (Steele, Lea and Flood, 2014).
    """
    keys = rows.astype(np.uint64) << np.uint64(32)
    keys |= np.asarray(cols, np.uint64)
    keys += np.uint64((seed + 2) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys ^= keys >> np.uint64(shift)
        keys *= np.uint64(factor)
    return (keys >> np.uint64(11)) * 2.0**-53
