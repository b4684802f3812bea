"""A value that stays on the workers, with one part in each block of rows.

The client keeps only the lineage of each part: the chain of functions that computes it
from the block's observations. A part is computed by the first remote call that needs
it, and again if its block was moved or rebuilt. Once the client's ``RemoteValue`` has
been garbage collected, the next call on each block deletes the part.
"""

from __future__ import annotations

import itertools
import weakref
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cloudpickle

from .links import Link, call_all
from .worker import OBSERVATIONS_ID, Step

Arguments = Callable[[slice], tuple[Any, ...]]
"""Gives, on the client, the arguments to send to the block with these rows."""

_value_ids = itertools.count(OBSERVATIONS_ID + 1)


class RemotePart(NamedTuple):
    """The part of a remote value that lies in one block."""

    link: Link
    span: slice
    """The block's rows in the whole matrix."""
    lineage: list[Step]
    """The steps from the block's observations, which come first, to this part."""


def _no_arguments(_span: slice) -> tuple[()]:
    return ()


class RemoteValue:
    """The client's handle on a value that is computed lazily, on the workers."""

    def __init__(
        self, parts: Sequence[RemotePart], parent: RemoteValue | None = None
    ) -> None:
        self.parts = parts
        self._parent = parent
        """The value from which this one is derived, until this one is computed."""

    def map(
        self, function: Callable[..., Any], arguments: Arguments = _no_arguments
    ) -> list[Any]:
        """Return ``function(part, *arguments(span))`` for each block, in row order."""
        pickled_function = cloudpickle.dumps(function)
        pending = self._count_pending_steps()

        def build_steps(part: RemotePart, *, full_lineage: bool) -> list[Step]:
            call = Step(None, pickled_function, arguments(part.span))
            start = 0 if full_lineage else len(part.lineage) - 1 - pending
            return [*_replay(part.lineage[start:]), call]

        results = call_all(
            [(part.link, partial(build_steps, part)) for part in self.parts]
        )
        self._parent = None
        return results

    def derive(
        self, function: Callable[..., Any], arguments: Arguments = _no_arguments
    ) -> RemoteValue:
        """Return the remote value with the parts ``function(part, *arguments(span))``.

        Nothing is sent to the workers before the first ``map`` that needs it.
        """
        value_id = next(_value_ids)
        pickled_function = cloudpickle.dumps(function)
        parts = []
        for link, span, lineage in self.parts:
            step = Step(value_id, pickled_function, arguments(span))
            parts.append(RemotePart(link, span, [*lineage, step]))
        child = RemoteValue(parts, parent=self)
        queues = [part.link.released_ids for part in parts]
        weakref.finalize(child, _release, value_id, queues)
        return child

    def _count_pending_steps(self) -> int:
        """Count the steps since the last value that the workers should have stored."""
        if self._parent is None:
            return 0
        return 1 + self._parent._count_pending_steps()


def _replay(lineage: list[Step]) -> list[Step]:
    """Return the steps that compute the last value of a lineage from its first.

    The first value is only named. Those in between are not stored, because some may
    have been released, and nothing would delete them a second time.
    """
    first, *later = lineage
    steps = [Step(first.value_id)]
    if later:
        *intermediate, last = later
        steps += [step._replace(value_id=None) for step in intermediate]
        steps.append(last)
    return steps


def _release(value_id: int, queues: list[list[int]]) -> None:
    """Add a value's id to each block's queue of values to delete."""
    for queue in queues:
        queue.append(value_id)
