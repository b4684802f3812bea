"""Counting of a run's calls of the user's functions, wherever they are made from.

A run installs a callback, the meter, with ``metered``. All code that calls the user's
functions calls ``count_call`` first.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

# A problem may serve runs in several threads, so the meter cannot be part of it.
_METER: ContextVar[Callable[[], None] | None] = ContextVar("meter", default=None)


@contextmanager
def metered(meter: Callable[[], None] | None) -> Iterator[None]:
    """Within this context, call ``meter`` before each call of the user's functions.

    The meter may end a run by raising an exception. None suspends the counting.
    """
    token = _METER.set(meter)
    try:
        yield
    finally:
        _METER.reset(token)


def count_call() -> None:
    """Announce a call of the cost, its derivatives or its constraints to the meter."""
    meter = _METER.get()
    if meter is not None:
        meter()
