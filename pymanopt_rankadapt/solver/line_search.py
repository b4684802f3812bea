"""Line searches that work at any scale, and past the rounding of the cost."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

_MAX_TRIALS = 50


@dataclass
class Trial(Generic[T]):
    """The cost and its slope at a step, with whatever the caller wants back."""

    step: float
    cost: float
    slope: float
    payload: T


def wolfe_search(
    trial: Callable[[float], Trial[T]],
    cost: float,
    slope: float,
    step: float,
    slack: float,
    flatness: float,
) -> Trial[T] | None:
    """Find a step that lowers the cost and shrinks the slope by ``flatness``.

    Near a minimum, differences of costs are lost in rounding long before slopes are.
    A step that flattens the slope is then taken on the slope's word. Costs within
    ``slack`` of each other count as level.
    """
    low = previous = (0.0, slope)
    high = (math.inf, math.nan)
    best: Trial[T] | None = None
    factor, patience = 4.0, 8
    for _ in range(_MAX_TRIALS):
        new = trial(step)
        is_lower = new.cost < cost + min(1e-4 * step * slope, -1e-6 * slack)
        is_lower |= best is not None and new.cost < best.cost - slack
        is_level = new.cost <= cost + slack
        # A logarithm flattens long before it has stopped falling.
        may_fall = (
            flatness < 0.5
            and -new.slope * step > flatness**2 * (cost - new.cost) + slack
        )
        if is_level and abs(new.slope) <= -flatness * slope:
            if not may_fall and (is_lower or -step * slope <= 1e3 * slack):
                return new
        elif flatness > 0.5 and is_lower and new.slope > 0 and new.cost < cost - slack:
            return new
        if is_lower and (best is None or new.cost < best.cost):
            best = new
        if new.slope < 0 and (is_lower or (is_level and -step * slope <= 1e3 * slack)):
            previous, low = low, (step, new.slope)
        else:
            high = step, new.slope

        if high[0] == math.inf:
            guess = _secant(previous, low)
            if previous[0] and guess > step:  # the last secant fell short too
                guess = max(guess, 10 * step)
            step = min(guess, 1e6 * step) if guess > step else factor * step
        elif low[0] == 0:
            guess = _secant(low, high)
            step = guess if 0 < guess < 0.9 * step else step / factor
        else:
            patience -= 1
            if high[0] - low[0] < 1e-3 * high[0] or (best and patience < 0):
                break
            guess, margin = _secant(low, high), 0.02 * (high[0] - low[0])
            inside = low[0] + margin < guess < high[0] - margin
            step = guess if inside else math.sqrt(low[0]) * math.sqrt(high[0])
        if step != guess:
            factor = min(factor * factor, 1e8)
        if not 1e-300 < step < 1e300:
            break
    return best


def _secant(a: tuple[float, float], b: tuple[float, float]) -> float:
    """Where the slope crosses zero, or NaN if it does not clearly rise."""
    rise = b[1] - a[1]
    if not 1e-10 * abs(a[1]) < rise < math.inf:
        return math.nan
    return a[0] - a[1] / rise * (b[0] - a[0])


def armijo_search(
    trial: Callable[[float], Trial[T]],
    cost: float,
    slope: float,
    step: float,
    contraction: float,
    sufficient_decrease: float,
) -> Trial[T] | None:
    """Shrink the step until the cost falls by a share of what the slope predicts."""
    shortest = 1e-15 * step
    while step > shortest:
        new = trial(step)
        if new.cost - cost <= sufficient_decrease * step * slope:
            return new
        step *= contraction
    return None
