"""What runs on a worker: a block of rows, and the answers to questions about it."""

from __future__ import annotations

import asyncio
import enum
import pickle
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from distributed.protocol import Serialize

from ...kernels.threads import kernel_threads
from ..completion.observations import Observations

HANDLER = "rankadapt_answer"
BASE = 0
"""The number under which a block keeps its own observations."""


class Step(NamedTuple):
    """A pickled function of the last step's result, and its further arguments."""

    number: int | None
    """Under which the result is kept, if it is."""
    function: bytes = b""
    """Empty if the block should have the result already."""
    arguments: tuple[Any, ...] = ()


class Request(NamedTuple):
    steps: list[Step]
    dropped: list[int]
    """The results that the client has no more use for."""
    float_errors: Any
    """The client's ``numpy.geterr()``."""


class Reply(enum.Enum):
    ANSWER = enum.auto()
    ERROR = enum.auto()
    FORGOTTEN = enum.auto()
    """The block was moved or rebuilt, and needs every step again."""
    ABSENT = enum.auto()
    """The block is not on this worker."""


class Block:
    """The observations in some rows, with what has been made of them."""

    def __init__(self, observations: Observations, threads: int) -> None:
        self._kept: dict[int | None, Any] = {BASE: observations}
        self._threads = threads

    def __reduce__(self) -> tuple[Any, ...]:
        return Block, (self._kept[BASE], self._threads)

    def __sizeof__(self) -> int:
        return (20 if self._kept[BASE].is_weighted else 12) * self._kept[BASE].size

    def answer(self, request: Request) -> tuple[Reply, Any]:
        steps, kept = request.steps, self._kept
        for dropped in request.dropped:
            kept.pop(dropped, None)
        known = [i for i, step in enumerate(steps) if step.number in kept]
        if not known:
            return Reply.FORGOTTEN, None
        value = kept[steps[known[-1]].number]
        try:
            with kernel_threads(self._threads), np.errstate(**request.float_errors):
                for number, function, arguments in steps[known[-1] + 1 :]:
                    value = pickle.loads(function)(value, *arguments)
                    if number is not None:
                        kept[number] = value
        except Exception as error:
            return Reply.ERROR, error
        return Reply.ANSWER, value


async def serve(key: Any, request: Request, dask_worker: Any) -> tuple[Reply, Any]:
    """Answer on one of the worker's threads, so that its heartbeat goes on."""
    if (block := dask_worker.data.get(key)) is None:
        return Reply.ABSENT, None
    loop = asyncio.get_running_loop()
    try:
        answer = loop.run_in_executor(dask_worker.executor, block.answer, request)
    except RuntimeError:  # the worker is closing
        return Reply.ABSENT, None
    return await answer


def install(dask_worker: Any) -> None:
    """Let a client call ``serve`` with no scheduler in between."""

    async def handle(message: Any) -> Any:
        return packed(await serve(*unpacked(message), dask_worker))

    dask_worker.handlers[HANDLER] = handle


def packed(content: tuple[Any, Any]) -> Any:
    """A message in one piece. Dask would send each item of a tuple apart."""
    return Serialize(SimpleNamespace(content=content))


def unpacked(message: Any) -> tuple[Any, Any]:
    # Within one process, a message may arrive as it was sent.
    return (message.data if isinstance(message, Serialize) else message).content
