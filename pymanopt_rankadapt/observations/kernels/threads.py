"""The kernels' threads, and the limit that keeps BLAS from competing with them.

The kernels release the GIL and run on plain Python threads, because none of numba's
own threading layers that install everywhere is both thread-safe and fork-safe.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import TypeVar

from threadpoolctl import ThreadpoolController

from ... import _checks

T = TypeVar("T")


class _Shared:
    """The state that all solves in a process share."""

    def __init__(self) -> None:
        self.requested: int | None = None
        self.limit = ExitStack()
        self.reset()

    def reset(self) -> None:
        """Start afresh, as a forked child must: it inherits no threads."""
        self.lock = threading.Lock()
        self.pool = ThreadPoolExecutor(os.cpu_count(), "rankadapt")
        self.keeper = ThreadPoolExecutor(1, "rankadapt-limit")
        """Only the thread that set a process-wide limit may lift it."""
        self.solves = 0
        self.limit.close()


_shared = _Shared()
_local_count: ContextVar[int | None] = ContextVar("kernel threads", default=None)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_shared.reset)


def set_num_threads(count: int | None) -> None:
    """Set the most threads that the sparse kernels use, or None for the default.

    The default is ``NUMBA_NUM_THREADS``, else ``OMP_NUM_THREADS``, else all cores.
    The count never exceeds the cores that the process may run on.
    """
    _shared.requested = None if count is None else _checks.integer("count", count, 1)


def get_num_threads() -> int:
    """The most threads that the sparse kernels use."""
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    else:
        cores = os.cpu_count() or 1
    count = _local_count.get() or _shared.requested
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if not count and os.environ.get(name, "").isdecimal():
            count = int(os.environ[name])
    return min(count or cores, cores)


@contextmanager
def kernel_threads(count: int) -> Iterator[None]:
    """Override the thread count, for the calling thread alone."""
    token = _local_count.set(count)
    try:
        yield
    finally:
        _local_count.reset(token)


def _start(pool: ThreadPoolExecutor, task: Callable[[], T]) -> Callable[[], T]:
    """Start a task, and return a function that waits for its result."""
    try:
        return pool.submit(task).result
    except RuntimeError:  # the main thread has ended, and the pools with it
        return task


def in_parallel(task: Callable[[int], T], count: int) -> list[T]:
    """Run ``task(0)`` to ``task(count - 1)`` at once."""
    others = [_start(_shared.pool, partial(task, index)) for index in range(1, count)]
    return [task(0), *(wait() for wait in others)]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread until the last of any overlapping solves ends."""
    limit = partial(_controller().limit, limits=1, user_api="blas")
    try:
        with _shared.lock:
            _shared.solves += 1
            if _shared.solves == 1:
                _start(_shared.keeper, lambda: _shared.limit.enter_context(limit()))()
        with limit():  # for the libraries whose limits are per thread
            yield
    finally:
        with _shared.lock:
            _shared.solves = max(_shared.solves - 1, 0)
            if not _shared.solves:
                _start(_shared.keeper, _shared.limit.close)()
