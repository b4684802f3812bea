"""The count of a run's calls into a cost, wherever they are made from."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A problem may serve runs in several threads, so the meter cannot be part of it.
_METER: ContextVar[Callable[[], None] | None] = ContextVar("meter", default=None)


@contextmanager
def metered(meter: Callable[[], None] | None) -> Iterator[None]:
    """Call ``meter`` before each call of a cost meanwhile. It may end a run."""
    token = _METER.set(meter)
    try:
        yield
    finally:
        _METER.reset(token)


def count_call() -> None:
    """Announce a call of the cost, its gradient or its constraints."""
    meter = _METER.get()
    if meter is not None:
        meter()
