"""``Cells`` on a cluster."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from ..completion.observations import Observations
from .remote_samples import ClusterSamples, joined
from .remote_value import Held

T = TypeVar("T")


class ClusterCells:
    """Observations in blocks of rows, on the workers of a cluster."""

    def __init__(self, held: Held, futures: list[Any]) -> None:
        """``futures`` are those of the blocks from which all else is derived."""
        spans, widths, sizes, weighted = zip(*held.map(_traits))
        held.places = [
            place._replace(span=span)
            for place, span in zip(held.places, spans)
            if span.start < span.stop
        ]
        self._held, self._futures = held, futures
        self.shape, self.size = (spans[-1].stop, widths[0]), sum(sizes)
        self.is_weighted = any(weighted)
        self.counts = cache(lambda: joined(held.map(Observations.counts)))

    def gathered(self, read: Callable[[Observations], T]) -> list[T]:
        return self._held.map(read)

    def derived(self, change: Callable[[Observations], Observations]) -> ClusterCells:
        return ClusterCells(self._held.then(change), self._futures)

    def samples(self, make: Callable[[Observations], Any]) -> ClusterSamples:
        return ClusterSamples(self._held.then(make), self.shape, self.counts)

    def release(self) -> None:
        for future in self._futures:
            future.release()


def _traits(block: Observations) -> tuple[slice, int, int, bool]:
    return block.span, block.shape[1], block.size, block.is_weighted
