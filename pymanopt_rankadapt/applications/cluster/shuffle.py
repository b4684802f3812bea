"""From a long Dask frame to blocks of whole rows, spread over the workers.

The frame lists one cell in each of its rows, in any order and partitioning. The stages
of the shuffle are:

1. Read each partition, and count its entries by row label and by column label.
2. Merge those tallies in a tree. The client fetches the result, and cuts the matrix
   into ranges of rows with about equal numbers of entries.
3. Split each partition into one piece for each range.
4. Build each block from its pieces, on the worker that is to hold it.

Every stage consists of Dask tasks that descend from the frame's own partitions, so Dask
can redo any of them when a worker is lost. The tasks are in ``shuffle_tasks.py``.
"""

from __future__ import annotations

import itertools
import math
import operator
import uuid
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import CancelledError
from contextlib import ExitStack
from typing import Any

import dask.dataframe
import distributed
import numpy as np
import pandas
from distributed import Client, Future

from ..._checks import Array
from ...kernels import indices
from ...kernels.indices import repeat_error
from . import shuffle_tasks
from .links import OBSERVATIONS_GONE, Link
from .remote_cells import ClusterCells
from .remote_value import RemotePart, RemoteValue
from .worker import OBSERVATIONS_ID, Step

# A worker gets several blocks only if one would have more entries than this. Each block
# receives a whole factor in every pass, so few blocks are best. Tuned.
_MAX_BLOCK_SIZE = 50_000_000
# The number of pairs of tallies that one task merges. Tuned.
_FAN_IN = 8

Labels = tuple[Any, Any]
"""The labels of the rows and of the columns, each a pandas Index or a range."""


def require_frame(name: str, frame: object) -> None:
    """Refuse anything but a Dask DataFrame. The error calls the argument ``name``."""
    if not isinstance(frame, dask.dataframe.DataFrame):
        raise TypeError(
            f"{name} must be a Dask DataFrame with one cell in each row, got "
            f"{type(frame).__name__}. For data in this process, use complete or "
            "problems.completion without Dask."
        )


def shuffled(
    frame: dask.dataframe.DataFrame,
    names: Sequence[Hashable],
    shape: tuple[int, int] | None = None,
) -> tuple[ClusterCells, Labels]:
    """Return the cells of a frame in blocks of rows, and the labels of the matrix.

    ``names`` are the frame's columns of row labels, column labels, values and any
    weights. With a ``shape``, the labels are indices into a matrix of that shape.
    """
    try:
        return _run_shuffle(_active_client(), frame, names, shape)
    except CancelledError as error:
        raise RuntimeError(OBSERVATIONS_GONE) from error


class _TaskGraph:
    """Submits the tasks of one shuffle, and registers their futures for release.

    Closing the stack ``intermediates`` releases the futures of the first three stages,
    and closing ``blocks`` releases those of the last.
    """

    def __init__(
        self, client: Client, intermediates: ExitStack, blocks: ExitStack
    ) -> None:
        self.client = client
        self._intermediates = intermediates
        self._blocks = blocks
        self._token = uuid.uuid4().hex
        self._serial_numbers = itertools.count()

    def submit(self, stage: str, function: Callable[..., Any], *inputs: Any) -> Future:
        """Submit an intermediate task, which may run on any worker."""
        future = self.client.submit(function, *inputs, key=self._new_key(stage))
        self._intermediates.callback(future.release)
        return future

    def submit_item(self, sequence: Future, index: int) -> Future:
        """Submit a task that picks one item, so that only this item need be moved."""
        return self.submit("getitem", operator.getitem, sequence, index)

    def submit_block(self, *inputs: Any, address: str) -> Future:
        """Submit ``build_block`` to a worker, or to another if that one is lost."""
        future = self.client.submit(
            shuffle_tasks.build_block,
            *inputs,
            key=self._new_key("block"),
            workers=address,
            allow_other_workers=True,
        )
        self._blocks.callback(future.release)
        return future

    def _new_key(self, stage: str) -> tuple[str, str, int]:
        """Return a Dask key that no other task has."""
        # The scheduler keeps a record of each first item of a key for good, so that
        # item is the same in all shuffles.
        return f"rankadapt-{stage}", self._token, next(self._serial_numbers)


def _run_shuffle(
    client: Client,
    frame: dask.dataframe.DataFrame,
    names: Sequence[Hashable],
    shape: tuple[int, int] | None,
) -> tuple[ClusterCells, Labels]:
    """Run the four stages. After a failure, nothing stays on the cluster."""
    with ExitStack() as intermediates, ExitStack() as blocks:
        graph = _TaskGraph(client, intermediates, blocks)
        entries = _submit_reads(graph, frame, names)
        # The tallies are the first field of ``PartitionEntries``.
        partition_tallies = [graph.submit_item(x, index=0) for x in entries]
        tallies = _submit_merges(graph, partition_tallies)
        labels, row_counts = _labels_and_row_counts(names, tallies.result(), shape)
        row_labels, col_labels = labels
        parts = _submit_blocks(
            graph,
            entries,
            tallies,
            row_counts,
            width=len(col_labels),
            labels_are_indices=shape is not None,
        )
        intermediates.close()  # each stage then lasts only until the next has used it

        futures = [part.link.future for part in parts]
        try:
            cells = ClusterCells(RemoteValue(parts), futures)  # waits for the blocks
        except shuffle_tasks.RepeatedCell as repeat:
            row, col = repeat.args
            raise repeat_error(row_labels[row], col_labels[col]) from None
        blocks.pop_all()  # from here on, ``cells`` is in charge of releasing them
    return cells, labels


def _active_client() -> Client:
    """Return the current Dask client, or raise an error that says how to start one."""
    try:
        return distributed.get_client()
    except ValueError:
        raise RuntimeError(
            "No Dask client is running. Start one with dask.distributed.Client(), or "
            "bring the frame into this process with .compute()."
        ) from None


def _submit_reads(
    graph: _TaskGraph, frame: dask.dataframe.DataFrame, names: Sequence[Hashable]
) -> list[Future]:
    """Submit stage 1, and return a future of each partition's ``PartitionEntries``."""
    distinct_names = list(dict.fromkeys(names))
    partitions = graph.client.compute(frame[distinct_names].to_delayed())
    entries = [
        graph.submit("read", shuffle_tasks.read_partition, partition, names)
        for partition in partitions
    ]
    for partition in partitions:
        partition.release()
    return entries


def _submit_merges(graph: _TaskGraph, tallies: list[Future]) -> Future:
    """Submit stage 2, and return the future of the whole frame's pair of tallies."""
    merged = [
        graph.submit("merged", shuffle_tasks.merge_tallies, tallies[i : i + _FAN_IN])
        for i in range(0, len(tallies), _FAN_IN)
    ]
    if len(merged) == 1:
        return merged[0]
    return _submit_merges(graph, merged)


def _submit_blocks(
    graph: _TaskGraph,
    entries: list[Future],
    tallies: Future,
    row_counts: Array,
    *,
    width: int,
    labels_are_indices: bool,
) -> list[RemotePart]:
    """Submit stages 3 and 4, and return the client's handle on each block."""
    addresses, threads = _assign_workers(graph.client, int(row_counts.sum()))
    boundaries = _block_boundaries(row_counts, len(addresses))
    split_arguments = tallies, boundaries, labels_are_indices
    splits = [
        graph.submit("parted", shuffle_tasks.split_by_block, x, *split_arguments)
        for x in entries
    ]
    parts = []
    for i, (first_row, end_row) in enumerate(itertools.pairwise(boundaries)):
        span = slice(first_row, end_row)
        size = int(row_counts[span].sum())
        pieces = [graph.submit_item(split, i) for split in splits]
        future = graph.submit_block(
            pieces, span, width, size, threads[i], address=addresses[i]
        )
        parts.append(RemotePart(Link(future), span, [Step(OBSERVATIONS_ID)]))
    return parts


def _labels_and_row_counts(
    names: Sequence[Hashable],
    tallies: list[pandas.Series],
    shape: tuple[int, int] | None,
) -> tuple[Labels, Array]:
    """Return the labels of the matrix, and the number of entries in each row."""
    row_name, col_name = names[:2]
    row_tally, col_tally = tallies
    counts = row_tally.to_numpy()
    if not counts.sum():
        raise ValueError("data holds no observations. Give at least one entry.")
    if shape is None:
        row_labels = row_tally.index.rename(row_name)
        col_labels = col_tally.index.rename(col_name)
        return (row_labels, col_labels), counts
    m, n = shape
    rows = indices.index_array(str(row_name), row_tally.index, m)
    indices.index_array(str(col_name), col_tally.index, n)  # only as a check
    indices.check_extent(shape, int(counts.sum()))
    row_counts = np.zeros(m, dtype=np.int64)
    row_counts[rows] = counts
    return (range(m), range(n)), row_counts


def _assign_workers(client: Client, size: int) -> tuple[list[str], list[int]]:
    """Return a worker's address and a number of threads for each block.

    The ``size`` entries are spread evenly over the workers. The blocks of one worker
    divide its threads among them.
    """
    client.wait_for_workers(1)
    threads_by_worker = client.nthreads()
    blocks_per_worker = math.ceil(size / len(threads_by_worker) / _MAX_BLOCK_SIZE)
    addresses = list(threads_by_worker)
    threads = [max(x // blocks_per_worker, 1) for x in threads_by_worker.values()]
    return addresses * blocks_per_worker, threads * blocks_per_worker


def _block_boundaries(row_counts: Array, block_count: int) -> list[int]:
    """Cut the rows into at most ``block_count`` ranges with about equally many entries.

    Return the first row of each range, followed by the number of rows.
    """
    quantiles = np.arange(1, block_count) * row_counts.sum() / block_count
    interior = np.searchsorted(row_counts.cumsum(), quantiles) + 1
    return np.unique([0, *interior, len(row_counts)]).tolist()
