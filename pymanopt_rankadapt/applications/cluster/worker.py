"""The worker's side of a remote call: a block of rows, and the values derived from it.

A request is a chain of steps, each a function of the result of the step before. The
block starts from the last step whose result it has stored, and runs the others. If it
has none of them, it asks for the full lineage, which starts at its observations.
"""

from __future__ import annotations

import asyncio
import enum
import pickle
from collections.abc import Hashable
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from distributed import Worker
from distributed.protocol import Serialize

from ...kernels.threads import kernel_threads
from ..completion.observations import Observations

HANDLER = "rankadapt_answer"
"""The name of the operation that ``install`` adds to a Dask worker."""
OBSERVATIONS_ID = 0
"""The id under which a block stores its own observations."""

# The memory of an observation. Derived: a double and a 32-bit column index.
_BYTES_PER_ENTRY = 12
# The memory of an observation with a weight. Derived: one double more.
_BYTES_PER_WEIGHTED_ENTRY = 20


class Step(NamedTuple):
    """One step of a lineage: ``value = function(previous_value, *arguments)``."""

    value_id: int | None
    """The id under which the block stores the value, or None if it is not to."""
    function: bytes = b""
    """The pickled function. It is empty if the block should have the value already."""
    arguments: tuple[Any, ...] = ()


class Request(NamedTuple):
    """A remote call on one block, which returns the value of the last step."""

    steps: list[Step]
    released_ids: list[int]
    """The ids of the stored values that the client has no more use for."""
    float_errors: Any
    """The client's ``numpy.geterr()``, under which the steps run."""


class Outcome(enum.Enum):
    """How a remote call ended."""

    RETURNED = enum.auto()
    RAISED = enum.auto()
    NEEDS_LINEAGE = enum.auto()
    """The block lacks the value to start from, as after it was moved or rebuilt."""
    BLOCK_ABSENT = enum.auto()
    """The block is not on this worker."""


Reply = tuple[Outcome, Any]
"""An outcome, with the returned value, the raised exception, or else None."""


class Block:
    """The observations in some rows, with the values that were derived from them."""

    def __init__(self, observations: Observations, threads: int) -> None:
        self._kept: dict[int | None, Any] = {OBSERVATIONS_ID: observations}
        self._threads = threads

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle the observations alone. The client can have the rest recomputed."""
        return Block, (self._kept[OBSERVATIONS_ID], self._threads)

    def __sizeof__(self) -> int:
        """Estimate the bytes of the observations, for Dask's account of memory."""
        observations = self._kept[OBSERVATIONS_ID]
        if observations.is_weighted:
            return _BYTES_PER_WEIGHTED_ENTRY * observations.size
        return _BYTES_PER_ENTRY * observations.size

    def execute(self, request: Request) -> Reply:
        """Run the steps that follow the last one whose value is stored here."""
        for value_id in request.released_ids:
            self._kept.pop(value_id, None)
        steps = request.steps
        stored = [i for i, step in enumerate(steps) if step.value_id in self._kept]
        if not stored:
            return Outcome.NEEDS_LINEAGE, None
        start = stored[-1]
        value = self._kept[steps[start].value_id]
        try:
            with kernel_threads(self._threads), np.errstate(**request.float_errors):
                for step in steps[start + 1 :]:
                    function = pickle.loads(step.function)
                    value = function(value, *step.arguments)
                    if step.value_id is not None:
                        self._kept[step.value_id] = value
        except Exception as error:
            return Outcome.RAISED, error
        return Outcome.RETURNED, value


async def serve(key: Hashable, request: Request, dask_worker: Worker) -> Reply:
    """Execute a request on the block with this Dask key.

    It runs on one of the worker's threads, so that the worker's heartbeat goes on.
    Dask supplies the argument ``dask_worker`` by that name.
    """
    block = dask_worker.data.get(key)
    if block is None:
        return Outcome.BLOCK_ABSENT, None
    loop = asyncio.get_running_loop()
    try:
        reply = loop.run_in_executor(dask_worker.executor, block.execute, request)
    except RuntimeError:  # the worker is closing
        return Outcome.BLOCK_ABSENT, None
    return await reply


def install(dask_worker: Worker) -> None:
    """Add the handler by which a client calls ``serve`` with no scheduler between."""

    async def handle(message: Serialize | SimpleNamespace) -> Serialize:
        key, request = unpacked(message)
        return packed(await serve(key, request, dask_worker))

    dask_worker.handlers[HANDLER] = handle


def packed(content: tuple[Any, Any]) -> Serialize:
    """Wrap a pair as one message. Dask would serialize each item of a tuple apart."""
    return Serialize(SimpleNamespace(content=content))


def unpacked(message: Serialize | SimpleNamespace) -> tuple[Any, Any]:
    """Return the pair that ``packed`` wrapped."""
    # Within one process, a message may arrive as it was sent.
    if isinstance(message, Serialize):
        return message.data.content
    return message.content
