"""From a long Dask frame to blocks of whole rows, one or more on each worker.

Every stage is a task on the frame's own partitions, so Dask can redo any of them.
"""

from __future__ import annotations

import itertools
import math
import operator
import uuid
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any, NamedTuple

import dask.dataframe
import distributed
import numpy as np
import pandas

from ... import _checks
from ..._checks import Array
from ...kernels import indices
from ..completion.observations import Observations
from .links import GONE, Link
from .remote_cells import ClusterCells
from .remote_value import Held, Place
from .worker import BASE, Block, Step

# Entries in a block, at most. Each block receives a whole factor, so few are best.
_BLOCK = 50_000_000
# The tallies of labels that one task merges.
_FAN_IN = 8


class _Part(NamedTuple):
    """The observed entries of one partition."""

    tallies: list[Any]
    """For rows and for columns: a Series of the number of entries with each label."""
    codes: list[Array]
    """Each entry's place in those."""
    numbers: list[Array]
    """The values, and any weights."""


class _Repeat(Exception):
    """A cell is given twice. The arguments are its row and column."""


def shuffled(
    frame: Any, names: list[Any], shape: tuple[int, int] | None = None
) -> tuple[ClusterCells, tuple[Any, Any]]:
    """The cells of a frame, and the labels of their rows and columns.

    ``names`` are the frame's columns of row labels, column labels, values and any
    weights. With a ``shape``, the labels are positions.
    """
    try:
        return _shuffled(_active_client(), frame, names, shape)
    except CancelledError as error:
        raise RuntimeError(GONE) from error


def _shuffled(
    client: Any, frame: Any, names: list[Any], shape: tuple[int, int] | None
) -> tuple[ClusterCells, tuple[Any, Any]]:
    token, serials = uuid.uuid4().hex, itertools.count()
    with ExitStack() as scaffold, ExitStack() as on_failure:

        def submit(function: Callable[..., Any], *inputs: Any, **where: Any) -> Any:
            # The scheduler keeps a record for each first part of a key, for good.
            name = f"rankadapt-{function.__name__.strip('_')}"
            key = name, token, next(serials)
            future = client.submit(function, *inputs, key=key, **where)
            (on_failure if where else scaffold).callback(future.release)
            return future

        partitions = client.compute(frame[list(dict.fromkeys(names))].to_delayed())
        parts = [submit(_read, x, names) for x in partitions]
        for partition in partitions:
            partition.release()
        tally = _merged_in_tree(submit, [submit(operator.getitem, x, 0) for x in parts])
        labels, counts = _labels(names, tally.result(), shape)
        homes, threads = _homes(client, int(counts.sum()))
        cuts = _cuts(counts, len(homes))
        parted = [submit(_parted, x, tally, cuts, bool(shape)) for x in parts]
        places = []
        for i, span in enumerate(map(slice, cuts[:-1], cuts[1:])):
            pieces = [submit(operator.getitem, x, i) for x in parted]
            extent = span, len(labels[1]), int(counts[span].sum()), threads[i]
            future = submit(
                _block, pieces, *extent, workers=homes[i], allow_other_workers=True
            )
            places.append(Place(Link(future), span, [Step(BASE)]))
        scaffold.close()  # each stage now lasts only until the next has used it
        try:
            cells = ClusterCells(Held(places), [x.link.future for x in places])
        except _Repeat as repeat:
            row, col = (side[i] for side, i in zip(labels, repeat.args))
            raise ValueError(
                f"data gives the cell ({row}, {col}) twice. Drop or average duplicate "
                "entries."
            ) from None
        on_failure.pop_all()
    return cells, labels


def require_frame(name: str, frame: Any) -> None:
    if not isinstance(frame, dask.dataframe.DataFrame):
        raise TypeError(
            f"{name} must be a Dask DataFrame with one cell in each row, got "
            f"{type(frame).__name__}. For data in this process, use complete or "
            "problems.completion without Dask."
        )


def _active_client() -> Any:
    try:
        return distributed.get_client()
    except ValueError:
        raise RuntimeError(
            "No Dask client is running. Start one with dask.distributed.Client(), or "
            "bring the frame into this process with .compute()."
        ) from None


def _merged_in_tree(submit: Callable[..., Any], tallies: list[Any]) -> Any:
    starts = range(0, len(tallies), _FAN_IN)
    merged = [submit(_merged, tallies[i : i + _FAN_IN]) for i in starts]
    return merged[0] if len(merged) == 1 else _merged_in_tree(submit, merged)


def _labels(
    names: list[Any], tallies: list[Any], shape: tuple[int, int] | None
) -> tuple[tuple[Any, Any], Array]:
    """The labels of rows and of columns, and the number of entries in each row."""
    counts = tallies[0].to_numpy()
    if not counts.sum():
        raise ValueError("data holds no observations. Give at least one entry.")
    if shape is None:
        rows, cols = (x.index.rename(name) for x, name in zip(tallies, names))
        return (rows, cols), counts
    rows, _ = map(indices.index_array, names, [x.index for x in tallies], shape)
    indices.check_extent(shape, int(counts.sum()))
    spread = np.zeros(shape[0], dtype=np.int64)
    spread[rows] = counts
    return (range(shape[0]), range(shape[1])), spread


def _homes(client: Any, size: int) -> tuple[list[str], list[int]]:
    """For each block, a worker and its share of that worker's threads."""
    client.wait_for_workers(1)
    threads = client.nthreads()
    each = math.ceil(size / len(threads) / _BLOCK)
    return list(threads) * each, [max(x // each, 1) for x in threads.values()] * each


def _cuts(counts: Array, blocks: int) -> list[int]:
    """Where blocks of about equal size begin and end."""
    shares = np.arange(1, blocks) * counts.sum() / blocks
    inner = np.searchsorted(counts.cumsum(), shares) + 1
    return np.unique([0, *inner, len(counts)]).tolist()


def _read(partition: Any, names: list[Any]) -> _Part:
    codes, labels = zip(*(partition[name].factorize() for name in names[:2]))
    for name, code in zip(names, codes):
        if (code < 0).any():
            raise ValueError(
                f"data has a missing label in {name!r}. Drop such entries."
            )
    numbers = [_checks.real_array("data", partition[name]) for name in names[2:]]
    keep = ~np.isnan(numbers[0])
    for i in np.flatnonzero(np.isinf(numbers[0]))[:1]:
        row, col = (side[code[i]] for side, code in zip(labels, codes))
        raise ValueError(
            f"data is infinite at ({row}, {col}). Mark a missing cell with NaN."
        )
    for weights in numbers[1:]:
        if not (np.isfinite(weights) & (weights >= 0))[keep].all():
            raise ValueError("weights must be finite and not negative where observed.")
        keep &= weights > 0
    kept = [code[keep].astype(np.int32) for code in codes]
    tallies = [
        pandas.Series(np.bincount(code, None, len(side)), side)
        for code, side in zip(kept, labels)
    ]
    return _Part(tallies, kept, [x[keep] for x in numbers])


def _merged(tallies: list[list[Any]]) -> list[Any]:
    """Tallies of several parts as one, in the order of the labels."""
    # An empty partition may have labels of another type.
    sides = ([x for x in side if len(x)] or side[:1] for side in zip(*tallies))
    return [pandas.concat(x).groupby(level=0, observed=True).sum() for x in sides]


def _parted(
    part: _Part, tallies: list[Any], cuts: list[int], are_positions: bool
) -> list[list[Array]]:
    """For each block: the rows, columns, values and any weights of its entries."""
    cells = []
    for own, whole, codes in zip(part.tallies, tallies, part.codes):
        places = own.index if are_positions else whole.index.get_indexer(own.index)
        cells.append(np.asarray(places, np.int32)[codes])
    owners = np.searchsorted(cuts[1:], cells[0], side="right")
    order = np.argsort(owners.astype(np.min_scalar_type(len(cuts))), kind="stable")
    ends = np.bincount(owners, None, len(cuts) - 1).cumsum()[:-1]
    return [[x[i] for x in cells + part.numbers] for i in np.split(order, ends)]


def _block(
    pieces: list[list[Array]], span: slice, width: int, size: int, threads: int
) -> Block:
    rows, cols, values, *weights = map(np.concatenate, zip(*pieces))
    shape, rows = (span.stop - span.start, width), rows - span.start
    if len(rows) != size or min(rows.min(initial=0), cols.min(initial=0)) < 0:
        raise ValueError(
            "data came out differently when Dask computed it again. Write it to files "
            "first, or give any random step in it a seed."
        )
    pattern, order = indices.sort_cells(rows, cols, shape)
    if repeat := indices.first_repeat(pattern):
        raise _Repeat(span.start + repeat[0], int(pattern.cols[repeat[1]]))
    values, *weights = (x if order is None else x[order] for x in (values, *weights))
    own = Observations(pattern, values, weights[0] if weights else None, span.start)
    return Block(own, threads)
