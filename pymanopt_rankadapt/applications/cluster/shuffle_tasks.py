"""The tasks that the workers run in a shuffle. ``shuffle.py`` lists the stages.

A tally is a pandas Series that gives the number of observed entries with each label.
Tallies, labels and codes come in pairs: first for the rows, and then for the columns.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
import pandas

from ... import _checks
from ..._checks import Array
from ...kernels import indices
from ..completion.observations import Observations
from .worker import Block


class PartitionEntries(NamedTuple):
    """The observed entries of one partition of the frame."""

    tallies: list[pandas.Series]
    """The tallies of the partition's row labels and of its column labels."""
    codes: list[Array]
    """The position of each entry's label in the first tally, and in the second."""
    numbers: list[Array]
    """The values, followed by the weights if there are any."""


class RepeatedCell(Exception):
    """A cell is given twice. The arguments are the indices of its row and column."""


def read_partition(
    partition: pandas.DataFrame, names: Sequence[Hashable]
) -> PartitionEntries:
    """Check a partition, and keep the entries with a value and no weight of zero.

    ``names`` are its columns of row labels, column labels, values and any weights.
    """
    row_name, col_name, *number_names = names
    row_codes, row_labels = partition[row_name].factorize()
    col_codes, col_labels = partition[col_name].factorize()
    for name, codes in (row_name, row_codes), (col_name, col_codes):
        if (codes < 0).any():
            raise ValueError(
                f"data has a missing label in {name!r}. Drop such entries."
            )

    numbers = [_checks.real_array("data", partition[name]) for name in number_names]
    values = numbers[0]
    is_observed = ~np.isnan(values)
    infinite = np.flatnonzero(np.isinf(values))
    if len(infinite):
        row = row_labels[row_codes[infinite[0]]]
        col = col_labels[col_codes[infinite[0]]]
        raise ValueError(
            f"data is infinite at ({row}, {col}). Mark a missing cell with NaN."
        )
    if len(numbers) > 1:
        weights = numbers[1]
        if not (np.isfinite(weights) & (weights >= 0))[is_observed].all():
            raise ValueError("weights must be finite and not negative where observed.")
        is_observed &= weights > 0

    row_codes = row_codes[is_observed].astype(np.int32)
    col_codes = col_codes[is_observed].astype(np.int32)
    return PartitionEntries(
        tallies=[_tally(row_codes, row_labels), _tally(col_codes, col_labels)],
        codes=[row_codes, col_codes],
        numbers=[array[is_observed] for array in numbers],
    )


def _tally(codes: Array, labels: pandas.Index) -> pandas.Series:
    """Count the entries with each label. A code is a position in ``labels``."""
    return pandas.Series(np.bincount(codes, minlength=len(labels)), index=labels)


def merge_tallies(pairs: list[list[pandas.Series]]) -> list[pandas.Series]:
    """Add up several pairs of tallies to one pair, with its labels sorted."""
    merged = []
    for tallies in zip(*pairs):
        # An empty partition may have labels of another type.
        terms = [tally for tally in tallies if len(tally)]
        if not terms:
            terms = [tallies[0]]
        merged.append(pandas.concat(terms).groupby(level=0, observed=True).sum())
    return merged


def split_by_block(
    entries: PartitionEntries,
    frame_tallies: list[pandas.Series],
    boundaries: list[int],
    labels_are_indices: bool,
) -> list[list[Array]]:
    """Return, for each block, a partition's rows, columns, values and any weights.

    Block i has the rows from ``boundaries[i]`` to below ``boundaries[i + 1]``. Unless
    ``labels_are_indices``, a label's index is its position in the whole frame's tally.
    """
    coordinates = []
    for tally, frame_tally, codes in zip(entries.tallies, frame_tallies, entries.codes):
        if labels_are_indices:
            index_of_code = tally.index
        else:
            index_of_code = frame_tally.index.get_indexer(tally.index)
        coordinates.append(np.asarray(index_of_code, np.int32)[codes])

    block_of_entry = np.searchsorted(boundaries[1:], coordinates[0], side="right")
    # NumPy's stable sort of small integer types is a radix sort.
    small_type = np.min_scalar_type(len(boundaries))
    order = np.argsort(block_of_entry.astype(small_type), kind="stable")
    block_sizes = np.bincount(block_of_entry, minlength=len(boundaries) - 1)
    arrays = coordinates + entries.numbers
    return [
        [array[selection] for array in arrays]
        for selection in np.split(order, block_sizes.cumsum()[:-1])
    ]


def build_block(
    pieces: list[list[Array]], span: slice, width: int, size: int, threads: int
) -> Block:
    """Join one block's pieces from all partitions, and sort its entries.

    Args:
        pieces: What ``split_by_block`` gave this block from each partition.
        span: The block's rows in the whole matrix.
        width: The number of columns of the matrix.
        size: The number of entries that the tallies promise the block.
        threads: The number of threads for the block's kernels.
    """
    rows, cols, *numbers = map(np.concatenate, zip(*pieces))
    rows = rows - span.start
    # A label that the tallies lack has the index −1.
    has_unknown_label = min(rows.min(initial=0), cols.min(initial=0)) < 0
    if len(rows) != size or has_unknown_label:
        raise ValueError(
            "data came out differently when Dask computed it again. Write it to files "
            "first, or give any random step in it a seed."
        )
    pattern, order = indices.sort_cells(rows, cols, (span.stop - span.start, width))
    repeat = indices.first_repeat(pattern)
    if repeat is not None:
        row, entry = repeat
        raise RepeatedCell(span.start + row, int(pattern.cols[entry]))
    if order is not None:
        numbers = [array[order] for array in numbers]
    values = numbers[0]
    weights = numbers[1] if len(numbers) > 1 else None
    return Block(Observations(pattern, values, weights, span.start), threads)
