"""The client's line to a block, which outlasts the worker that holds it.

A block is an ordinary Dask future, so the scheduler rebuilds a lost one. Questions are
no tasks: they go straight to the worker, or else through ``Client.run``. So blocks stay
where they are, and the scheduler's records do not grow.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

import numpy as np
from distributed.core import send_recv

from . import worker
from .worker import Reply, Request, Step

T = TypeVar("T")

# Seconds: between looks for a block that is being rebuilt, between checks that a silent
# worker still counts as alive, and to connect before the scheduler has to relay.
_POLL, _WATCH, _CONNECT = 0.02, 1.0, 3.0
# Seconds for the scheduler to hear of a lost worker too.
_NEWS = 0.1
# Workers that may fail one question before the fault is taken to lie elsewhere.
_ATTEMPTS = 20
GONE = (
    "The observations are gone from the cluster. Keep the client open, and give a "
    "frame that Dask can compute again, such as one read from files."
)


class Link:
    """Asks one block, wherever it now is. Its coroutines run on the client's loop."""

    def __init__(self, future: Any) -> None:
        self.future, self._client = future, future.client
        self.dropped: list[int] = []
        self._address: str | None = None
        self._is_direct = False

    async def ask(
        self, steps: Callable[[bool], list[Step]], float_errors: Any
    ) -> tuple[Reply, Any]:
        """``steps`` gives either all of them, or those that should be enough."""
        is_whole, fault = False, None
        dropped = [self.dropped.pop() for _ in range(len(self.dropped))]
        for _ in range(_ATTEMPTS):
            try:
                if self._address is None:
                    if (address := await self._located()) is None:
                        return Reply.ERROR, await self._failure()
                    self._address = address
                    await self._watched(self._connect())
                request = Request(steps(is_whole), dropped, float_errors)
                reply, value = await self._watched(self._send(request))
            except (OSError, asyncio.TimeoutError) as error:
                reply, fault = Reply.ABSENT, error
            if reply in (Reply.ANSWER, Reply.ERROR):
                return reply, value
            is_whole = True
            if reply is Reply.ABSENT:
                self._address = None
                await asyncio.sleep(_NEWS)
        raise RuntimeError("The cluster's workers keep failing to answer.") from fault

    async def _holders(self) -> list[str]:
        return list(
            (await self._client.who_has([self.future])).get(self.future.key, ())
        )

    async def _located(self) -> str | None:
        """The block's worker, or None if it cannot be built."""
        while not (holders := await self._holders()):
            if self.future.status in ("error", "cancelled"):
                return None
            await asyncio.sleep(_POLL)
        return holders[0]

    async def _failure(self) -> BaseException:
        if self.future.status == "error":
            return await self.future.exception()
        return RuntimeError(GONE)

    async def _connect(self) -> None:
        client, address = self._client, self._address
        await client.run(worker.install, workers=[address])
        self._is_direct = client.direct_to_workers is not False
        if self._is_direct:
            try:
                client.rpc.reuse(address, await client.rpc.connect(address, _CONNECT))
            except (OSError, asyncio.TimeoutError):
                self._is_direct = False

    async def _send(self, request: Request) -> tuple[Reply, Any]:
        client, address, key = self._client, self._address, self.future.key
        if not self._is_direct:
            replies = await client.run(worker.serve, key, request, workers=[address])
            return replies[address]
        comm = await client.rpc.connect(address, _CONNECT)
        try:
            message = worker.packed((key, request))
            reply = await send_recv(comm, op=worker.HANDLER, message=message)
            return worker.unpacked(reply)
        finally:
            client.rpc.reuse(address, comm)

    async def _watched(self, call: Coroutine[Any, Any, T]) -> T:
        """Wait for as long as the scheduler has the block on this worker."""
        task = asyncio.ensure_future(call)
        try:
            while not (await asyncio.wait([task], timeout=_WATCH))[0]:
                if self._address not in await self._holders():
                    raise ConnectionError(f"{self._address} has left the cluster.")
            return task.result()
        finally:
            task.cancel()


def ask_all(questions: list[tuple[Link, Callable[[bool], list[Step]]]]) -> list[Any]:
    """Ask several blocks at once, and return their answers in order."""
    client, float_errors = questions[0][0].future.client, np.geterr()
    if client.status != "running":
        raise RuntimeError(
            "The Dask client that holds these observations is closed. Keep it open "
            "for as long as the problem is in use."
        )

    async def gathered() -> list[tuple[Reply, Any]]:
        return await asyncio.gather(
            *(link.ask(steps, float_errors) for link, steps in questions)
        )

    replies = client.sync(gathered)
    for reply, value in replies:
        if reply is Reply.ERROR:
            raise value
    return [value for _, value in replies]
