"""Line searches that work at any scale, and past the rounding of the cost.

Let φ(t) be the cost after a step t > 0 along a curve, with φ′(0) < 0. The strong Wolfe
conditions (Nocedal and Wright 2006) are

    φ(t) ≤ φ(0) + c₁ t φ′(0)      (sufficient decrease)
    |φ′(t)| ≤ c₂ |φ′(0)|          (curvature)

Near a minimum, differences of φ are lost in rounding long before φ′ is. So
``wolfe_search`` interpolates slopes alone, and treats costs within a slack ε of each
other as equal, in the manner of the approximate Wolfe conditions of Hager and Zhang
(2005). ``armijo_search`` backtracks, and asks for sufficient decrease alone.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

# The most trials of one Wolfe search. Tuned.
_MAX_TRIALS = 50
# Wolfe's c₁. Cited: Nocedal and Wright (2006).
_SUFFICIENT_DECREASE = 1e-4
# A decrease must also exceed this fraction of the slack. Tuned.
_LEAST_DECREASE = 1e-6
# Costs need not confirm a predicted decrease of up to this many slacks. Tuned.
_UNRESOLVED_SLACKS = 1e3
# A search is accurate if c₂ is below this, and loose if it is above. Tuned.
_MIDDLE_FLATNESS = 0.5

# Where the secant is of no use, the step first grows or shrinks by this factor. Tuned.
_FIRST_FACTOR = 4.0
# That factor is squared whenever the secant is not followed, up to this. Tuned.
_MAX_FACTOR = 1e8
# From the second extrapolation on, the step grows at least by this factor. Tuned.
_MIN_EXTRAPOLATION = 10
# A secant lengthens the step at most by this factor. Tuned.
_MAX_EXTRAPOLATION = 1e6
# While backtracking, a secant must shorten the step to below this fraction. Tuned.
_MAX_BACKTRACK = 0.9
# A secant must stay this fraction of a bracket's width away from its ends. Tuned.
_BRACKET_MARGIN = 0.02
# The relative width at which a bracket is given up. Tuned.
_MIN_BRACKET_WIDTH = 1e-3
# The most trials inside a bracket, if some trial has lowered the cost. Tuned.
_MAX_INTERPOLATIONS = 8
# A secant needs the slope to rise by more than this fraction of itself. Tuned.
_MIN_SLOPE_RISE = 1e-10
# The shortest step. Derived: doubles underflow near 1e-308.
_MIN_STEP = 1e-300
# The longest step. Derived: doubles overflow near 1e308.
_MAX_STEP = 1e300
# Armijo's search gives up at this fraction of its first step. Tuned.
_MIN_CONTRACTION = 1e-15


@dataclass
class Trial(Generic[T]):
    """A step t with φ(t) and φ′(t), and whatever else the caller wants back."""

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
    """Find a step that meets the strong Wolfe conditions, up to rounding.

    Args:
        trial: Evaluates a step. An undefined point has an infinite cost and a slope of
            NaN, and counts as too far.
        cost: φ(0).
        slope: φ′(0), which is negative.
        step: The first step to try.
        slack: ε, a difference of costs that may be rounding error.
        flatness: c₂, between 0 and 1.

    Returns:
        The first trial that ``_WolfeConditions.accepts``. Failing that, the lowest of
        those that decreased the cost, or None if none did.
    """
    conditions = _WolfeConditions(cost, slope, slack, flatness)
    bracket = _Bracket(slope)
    best: Trial[T] | None = None
    for _ in range(_MAX_TRIALS):
        new = trial(step)
        is_lower = conditions.has_decreased(new, best)
        if conditions.accepts(new, is_lower):
            return new
        if is_lower and (best is None or new.cost < best.cost):
            best = new

        if conditions.is_too_short(new, is_lower):
            bracket.raise_lower_end(step, new.slope)
        else:
            bracket.lower_upper_end(step, new.slope)
        if bracket.is_exhausted(has_fallback=best is not None):
            break
        step = bracket.next_step()
        if not _MIN_STEP < step < _MAX_STEP:
            break
    return best


class _WolfeConditions(NamedTuple):
    """The tests of a trial t, given φ(0), φ′(0), ε and c₂.

    An argument ``is_lower`` is the answer of ``has_decreased`` for the same trial.
    """

    cost: float
    slope: float
    slack: float
    flatness: float

    def has_decreased(self, trial: Trial[T], best: Trial[T] | None) -> bool:
        """Whether φ(t) < φ(0) + c₁ t φ′(0), or else φ(t) < φ(best) − ε.

        In the first case the decrease must also exceed a small fraction of ε.
        """
        armijo_change = _SUFFICIENT_DECREASE * trial.step * self.slope
        required_change = min(armijo_change, -_LEAST_DECREASE * self.slack)
        if trial.cost < self.cost + required_change:
            return True
        return best is not None and trial.cost < best.cost - self.slack

    def accepts(self, trial: Trial[T], is_lower: bool) -> bool:
        """Whether the search ends at this trial.

        It does if φ(t) ≤ φ(0) + ε and |φ′(t)| ≤ c₂ |φ′(0)|, provided that the cost has
        decreased or is too coarse to tell. An accurate search goes on while much more
        decrease may lie ahead. A loose search also takes any step that has passed a
        minimum, φ′(t) > 0, with a decrease of more than ε.
        """
        is_flat = abs(trial.slope) <= -self.flatness * self.slope
        if is_flat and self._has_not_risen(trial):
            is_accurate = self.flatness < _MIDDLE_FLATNESS
            if is_accurate and self._may_fall_further(trial):
                return False
            return is_lower or self._is_unresolved(trial)
        is_loose = self.flatness > _MIDDLE_FLATNESS
        is_clearly_lower = is_lower and trial.cost < self.cost - self.slack
        return is_loose and is_clearly_lower and trial.slope > 0

    def is_too_short(self, trial: Trial[T], is_lower: bool) -> bool:
        """Whether φ′(t) < 0, and the cost has decreased or is too coarse to tell."""
        if not trial.slope < 0:
            return False
        return is_lower or (self._has_not_risen(trial) and self._is_unresolved(trial))

    def _has_not_risen(self, trial: Trial[T]) -> bool:
        """Whether φ(t) ≤ φ(0) + ε."""
        return trial.cost <= self.cost + self.slack

    def _is_unresolved(self, trial: Trial[T]) -> bool:
        """Whether the predicted decrease −t φ′(0) is too small for costs to confirm."""
        return -trial.step * self.slope <= _UNRESOLVED_SLACKS * self.slack

    def _may_fall_further(self, trial: Trial[T]) -> bool:
        """Whether −t φ′(t) > c₂² (φ(0) − φ(t)) + ε.

        The left side is what doubling the step removes, to first order. A cost such
        as a logarithm meets the curvature condition long before it stops falling.
        """
        decrease = self.cost - trial.cost
        return -trial.slope * trial.step > self.flatness**2 * decrease + self.slack


class _Sample(NamedTuple):
    """A step t with its slope φ′(t)."""

    step: float
    slope: float


_UNBOUNDED = _Sample(math.inf, math.nan)


class _Bracket:
    """The interval (low, high) in which an acceptable step is sought, at first (0, ∞).

    The next step is the root of a secant of φ′ where that is safe. Otherwise it moves
    on a logarithmic scale, since the first step may be wrong by many orders.
    """

    def __init__(self, slope: float) -> None:
        self._low = _Sample(0.0, slope)
        self._previous_low = self._low
        self._high = _UNBOUNDED
        self._factor = _FIRST_FACTOR
        self._interpolations = 0

    def raise_lower_end(self, step: float, slope: float) -> None:
        """Record a step that was too short."""
        self._previous_low = self._low
        self._low = _Sample(step, slope)

    def lower_upper_end(self, step: float, slope: float) -> None:
        """Record a step that was too long."""
        self._high = _Sample(step, slope)

    def is_exhausted(self, has_fallback: bool) -> bool:
        """Whether both ends are trials, and no more should be made between them.

        ``has_fallback`` says that some trial has decreased the cost.
        """
        low = self._low.step
        high = self._high.step
        if low == 0 or high == math.inf:
            return False
        if high - low < _MIN_BRACKET_WIDTH * high:
            return True
        return has_fallback and self._interpolations >= _MAX_INTERPOLATIONS

    def next_step(self) -> float:
        """Choose the next step to try."""
        if self._high.step == math.inf:
            step, guess = self._extrapolate()
        elif self._low.step == 0:
            step, guess = self._backtrack()
        else:
            step, guess = self._interpolate()
            self._interpolations += 1
        if step != guess:
            self._factor = min(self._factor * self._factor, _MAX_FACTOR)
        return step

    def _extrapolate(self) -> tuple[float, float]:
        """Return a step beyond the lower end, and the guess that it safeguards."""
        low = self._low.step
        guess = _secant_root(self._previous_low, self._low)
        if not guess > low:
            return self._factor * low, guess
        if self._previous_low.step:  # the last extrapolation fell short too
            guess = max(guess, _MIN_EXTRAPOLATION * low)
        return min(guess, _MAX_EXTRAPOLATION * low), guess

    def _backtrack(self) -> tuple[float, float]:
        """Return a step below the upper end, and the guess that it safeguards."""
        high = self._high.step
        guess = _secant_root(self._low, self._high)
        if 0 < guess < _MAX_BACKTRACK * high:
            return guess, guess
        return high / self._factor, guess

    def _interpolate(self) -> tuple[float, float]:
        """Return a step well between the ends, and the guess that it safeguards."""
        low = self._low.step
        high = self._high.step
        guess = _secant_root(self._low, self._high)
        margin = _BRACKET_MARGIN * (high - low)
        if low + margin < guess < high - margin:
            return guess, guess
        return math.sqrt(low) * math.sqrt(high), guess


def _secant_root(a: _Sample, b: _Sample) -> float:
    """Return the root of the secant of φ′ from a to b, or NaN if it hardly rises."""
    rise = b.slope - a.slope
    if not _MIN_SLOPE_RISE * abs(a.slope) < rise < math.inf:
        return math.nan
    return a.step - a.slope / rise * (b.step - a.step)


def armijo_search(
    trial: Callable[[float], Trial[T]],
    cost: float,
    slope: float,
    step: float,
    contraction: float,
    sufficient_decrease: float,
) -> Trial[T] | None:
    """Multiply the step by ``contraction`` until φ(t) − φ(0) ≤ c₁ t φ′(0).

    ``cost`` is φ(0), ``slope`` is φ′(0), and ``sufficient_decrease`` is c₁. Return None
    if the step becomes negligible first.
    """
    shortest = _MIN_CONTRACTION * step
    while step > shortest:
        new = trial(step)
        if new.cost - cost <= sufficient_decrease * step * slope:
            return new
        step *= contraction
    return None
