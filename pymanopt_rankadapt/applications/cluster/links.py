"""The client's side of a remote call, which survives the loss of a worker.

A block is an ordinary Dask future, so the scheduler rebuilds a lost one. A remote call
is not a Dask task: it goes straight to the worker that holds the block, or else through
``Client.run``. So blocks stay where they are, and the scheduler's records do not grow.
"""

from __future__ import annotations

import asyncio
from collections.abc import Coroutine, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np
from distributed import Future
from distributed.core import send_recv

from . import worker
from .worker import Outcome, Reply, Request, Step

T = TypeVar("T")

# Seconds between looks for a block that is being built. Tuned.
_LOCATE_INTERVAL = 0.02
# Seconds between checks that a silent worker still holds its block. Tuned.
_LIVENESS_INTERVAL = 1.0
# Seconds that a direct connection to a worker may take to open. Tuned.
_CONNECT_TIMEOUT = 3.0
# Seconds before a retry, for the scheduler to hear of a lost worker too. Tuned.
_RETRY_DELAY = 0.1
# Attempts at one call, after which the fault is taken to lie elsewhere. Tuned.
_MAX_ATTEMPTS = 20

OBSERVATIONS_GONE = (
    "The observations are gone from the cluster. Keep the client open, and give a "
    "frame that Dask can compute again, such as one read from files."
)


class StepBuilder(Protocol):
    """Makes the steps of a remote call on one block."""

    def __call__(self, *, full_lineage: bool) -> list[Step]:
        """Return the steps from the observations, or from the last stored value."""


class Link:
    """A connection to one block, on whichever worker holds it.

    Its coroutines run on the client's event loop.
    """

    def __init__(self, future: Future) -> None:
        self.future = future
        self._client = future.client
        self.released_ids: list[int] = []
        """The ids of values that the next call tells the block to delete."""
        self._address: str | None = None
        self._is_direct = False

    async def call(
        self, build_steps: StepBuilder, float_errors: Mapping[str, object]
    ) -> Reply:
        """Make a remote call, and retry until the steps return or raise.

        A retry sends the full lineage, since the block may have been rebuilt.
        """
        # Finalizers may append from another thread, so pop, and do not copy and clear.
        released_ids = [self.released_ids.pop() for _ in range(len(self.released_ids))]
        full_lineage = False
        connection_error = None
        for _ in range(_MAX_ATTEMPTS):
            try:
                if self._address is None:
                    address = await self._locate()
                    if address is None:
                        return Outcome.RAISED, await self._build_error()
                    self._address = address
                    await self._while_block_stays(self._connect())
                steps = build_steps(full_lineage=full_lineage)
                request = Request(steps, released_ids, float_errors)
                outcome, value = await self._while_block_stays(self._send(request))
            except (OSError, asyncio.TimeoutError) as error:
                outcome = Outcome.BLOCK_ABSENT
                connection_error = error
            if outcome in (Outcome.RETURNED, Outcome.RAISED):
                return outcome, value
            full_lineage = True
            if outcome is Outcome.BLOCK_ABSENT:
                self._address = None
                await asyncio.sleep(_RETRY_DELAY)
        raise RuntimeError(
            "The cluster's workers keep failing to answer."
        ) from connection_error

    async def _holders(self) -> list[str]:
        """Ask the scheduler for the addresses of the workers that hold the block."""
        holders_by_key = await self._client.who_has([self.future])
        return list(holders_by_key.get(self.future.key, ()))

    async def _locate(self) -> str | None:
        """Wait for the block's address. Return None if the block cannot be built."""
        while True:
            holders = await self._holders()
            if holders:
                return holders[0]
            if self.future.status in ("error", "cancelled"):
                return None
            await asyncio.sleep(_LOCATE_INTERVAL)

    async def _build_error(self) -> BaseException:
        """Return the exception that says why the block cannot be built."""
        if self.future.status == "error":
            return await self.future.exception()
        return RuntimeError(OBSERVATIONS_GONE)

    async def _connect(self) -> None:
        """Install the handler on the worker, and try a direct connection to it."""
        client = self._client
        address = self._address
        await client.run(worker.install, workers=[address])
        # Dask's default of None allows a direct connection too.
        self._is_direct = client.direct_to_workers is not False
        if self._is_direct:
            try:
                comm = await client.rpc.connect(address, _CONNECT_TIMEOUT)
                client.rpc.reuse(address, comm)
            except (OSError, asyncio.TimeoutError):
                self._is_direct = False

    async def _send(self, request: Request) -> Reply:
        """Send a request to the worker, directly or else through the scheduler."""
        client = self._client
        address = self._address
        key = self.future.key
        if not self._is_direct:
            replies = await client.run(worker.serve, key, request, workers=[address])
            return replies[address]
        comm = await client.rpc.connect(address, _CONNECT_TIMEOUT)
        try:
            message = worker.packed((key, request))
            reply = await send_recv(comm, op=worker.HANDLER, message=message)
            return worker.unpacked(reply)
        finally:
            client.rpc.reuse(address, comm)

    async def _while_block_stays(self, coroutine: Coroutine[Any, Any, T]) -> T:
        """Await a coroutine for as long as the scheduler has the block on this worker.

        This takes the place of a timeout, which would cut a long computation short.
        """
        task = asyncio.ensure_future(coroutine)
        try:
            while True:
                done, _ = await asyncio.wait([task], timeout=_LIVENESS_INTERVAL)
                if done:
                    return task.result()
                if self._address not in await self._holders():
                    raise ConnectionError(f"{self._address} has left the cluster.")
        finally:
            task.cancel()


def call_all(calls: list[tuple[Link, StepBuilder]]) -> list[Any]:
    """Make remote calls on several blocks at once, and return their values in order.

    If some of the calls raise an exception, the first in that order is raised here.
    """
    first_link, _ = calls[0]
    client = first_link.future.client
    float_errors = np.geterr()
    if client.status != "running":
        raise RuntimeError(
            "The Dask client that holds these observations is closed. Keep it open "
            "for as long as the problem is in use."
        )

    async def gather_replies() -> list[Reply]:
        return await asyncio.gather(
            *(link.call(build_steps, float_errors) for link, build_steps in calls)
        )

    replies = client.sync(gather_replies)
    for outcome, value in replies:
        if outcome is Outcome.RAISED:
            raise value
    return [value for _, value in replies]
