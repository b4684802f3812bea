"""The ``Cells`` protocol of ``completion/cells.py``, for observations on a cluster."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from distributed import Future

from ..completion.observations import Observations
from .remote_samples import ClusterSamples, join_blocks
from .remote_value import RemoteValue

T = TypeVar("T")


class ClusterCells:
    """Observations in blocks of rows, on the workers of a cluster.

    Args:
        blocks: A remote value whose parts are ``Observations``. Its spans are updated
            in place, since the step that derived it may have dropped rows, and its
            parts with no rows are removed.
        futures: The Dask futures of the blocks from which all else is derived.
    """

    def __init__(self, blocks: RemoteValue, futures: list[Future]) -> None:
        spans, widths, sizes, are_weighted = zip(*blocks.map(_block_summary))
        blocks.parts = [
            part._replace(span=span)
            for part, span in zip(blocks.parts, spans)
            if span.start < span.stop
        ]
        self._blocks = blocks
        self._futures = futures
        self.shape = spans[-1].stop, widths[0]
        self.size = sum(sizes)
        self.is_weighted = any(are_weighted)
        self.counts = cache(lambda: join_blocks(blocks.map(Observations.counts)))

    def gathered(self, read: Callable[[Observations], T]) -> list[T]:
        return self._blocks.map(read)

    def derived(self, change: Callable[[Observations], Observations]) -> ClusterCells:
        return ClusterCells(self._blocks.derive(change), self._futures)

    def samples(self, make: Callable[[Observations], Any]) -> ClusterSamples:
        return ClusterSamples(self._blocks.derive(make), self.shape, self.counts)

    def release(self) -> None:
        for future in self._futures:
            future.release()


def _block_summary(block: Observations) -> tuple[slice, int, int, bool]:
    """Return a block's rows, width and number of entries, and if it has weights."""
    return block.span, block.shape[1], block.size, block.is_weighted
