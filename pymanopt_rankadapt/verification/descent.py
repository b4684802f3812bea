"""Searches for a lower point. They turn a suspicion into evidence, or drop it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.optimize

from .._checks import Array
from ..linalg import thin
from ..linalg.lbfgs_memory import Memory
from .candidate import Candidate
from .chart import Chart, Scales

Curve = Callable[[float], Candidate]

# A line search changes its step by this factor, and tries at most so many steps.
_FACTOR, _TRIALS = 4.0, 16
# A scan doubles its step at most so often.
_DOUBLINGS = 100
# A descent at a fixed distance takes at most so many evaluations, with so many pairs
# in its memory.
_EVALUATIONS, _PAIRS = 60, 8
# It has levelled off once so many steps remove under this share of its height.
_WINDOW, _LEVEL = 4, 0.1


class Margin(NamedTuple):
    """By how much a point must be lower to count as evidence."""

    cost: float
    """That of the candidate."""
    rounding: float
    slope: float = 0.0
    """What the gradient that is let pass can gain, over a step of the point's size."""

    def is_beaten(self, cost: float, distance: float = 0.0) -> bool:
        """Whether a cost at this relative distance is clearly lower."""
        return cost < self.cost - self.rounding - self.slope * distance


def tried(curve: Curve, step: float) -> Candidate | None:
    try:
        found = curve(step)
    except thin.NotFinite:
        return None
    return found if found.cost < math.inf else None


def line_search(
    curve: Curve, step: float, margin: Margin, slope: float
) -> Candidate | None:
    """Shorten a step until it is clearly lower, or lengthen it while that helps.

    The step is a relative distance, and ``slope`` what one of length one should gain.
    """
    for trial in range(_TRIALS):
        if slope * step <= margin.rounding:
            break
        best = tried(curve, step)
        if best and margin.is_beaten(best.cost, step):
            return best if trial else lengthened(curve, step, best)
        step /= _FACTOR
    return None


def lengthened(curve: Curve, step: float, best: Candidate) -> Candidate:
    """Go on along a curve from a lower point, for as long as the cost falls."""
    for _ in range(_TRIALS):
        step *= _FACTOR
        further = tried(curve, step)
        if further is None or further.cost >= best.cost:
            break
        best = further
    return best


def scan(curve: Curve, step: float, ceiling: float) -> Candidate | None:
    """The lowest point of a curve that may rise first, until it passes a ceiling."""

    def cost(step: float) -> float:
        found = tried(curve, step)
        return found.cost if found else math.inf

    costs = {}
    for _ in range(_DOUBLINGS):
        costs[step] = cost(step)
        if costs[step] > ceiling:
            break
        step *= 2
    best = min(costs, key=costs.__getitem__)
    options = {"xatol": thin.EPS**0.5 * best}
    refined = scipy.optimize.minimize_scalar(
        cost, bounds=(best / 2, 2 * best), options=options
    )
    return tried(curve, refined.x if refined.fun < costs[best] else best)


def descend_around(
    centre: Candidate, start: Candidate, radius: float, scales: Scales, margin: Margin
) -> Candidate | None:
    """Minimize at a fixed distance from a candidate, by L-BFGS (Nocedal 1980).

    No step may lead back to the centre, so the least cost has the sign of the least
    term of the cost's expansion there, whatever its order. Return a clearly lower
    point, or None. ``radius`` is the relative distance of the start.
    """
    if start.cost == math.inf:
        return None
    if margin.is_beaten(start.cost, radius):
        return start
    chart = scales.chart(start)
    outward = chart.away_from(centre)
    outward /= thin.norm(outward) or 1.0

    def sideways(vector: Array) -> Array:
        return vector - thin.dot(outward, vector) * outward

    step = np.zeros(len(outward))
    height_at = _height_function(chart, centre, margin.cost)
    height, gradient = height_at(step, start.cost, chart.gradient)
    heights, gradient = [height], sideways(gradient)
    memory, scale, share = Memory(len(step), _PAIRS), 1.0, 1.0
    for _ in range(_EVALUATIONS):
        if share == 1:
            direction = _direction(chart, memory, gradient, scale, sideways)
        move = share * direction
        if not thin.dot(gradient, move) < -margin.rounding / _EVALUATIONS:
            break
        cost, new_gradient = chart.sample(step + move)
        height, new_gradient = height_at(step + move, cost, new_gradient)
        if not height < heights[-1]:
            share /= _FACTOR
            continue
        change = sideways(new_gradient) - gradient
        step, gradient, share = step + move, gradient + change, 1.0
        heights.append(height)
        if margin.is_beaten(cost, radius + chart.relative_changes(step).max()):
            return chart.moved(step)
        curvature = thin.dot(move, change)
        if curvature <= 0:  # on a ridge, where progress is slow but not over
            scale *= _FACTOR
            memory = Memory(len(step), _PAIRS)
            continue
        memory.add(move, change, curvature)
        scale = curvature / (thin.dot(change, chart.precondition(change)) or 1.0)
        if len(heights) > _WINDOW and heights[-1 - _WINDOW] - height < _LEVEL * height:
            break
    return None


def _height_function(
    chart: Chart, centre: Candidate, level: float
) -> Callable[[Array, float, Array], tuple[float, Array]]:
    """Turns a step, its cost and its gradient into what is minimized, and its gradient.

    That is the cost above a level. New components w grow as they turn, which would hold
    them back. So with them it is the Rayleigh quotient (f − level) / ‖w‖², to a factor.
    """
    if chart.candidate.rank <= centre.rank:
        return lambda step, cost, gradient: (cost - level, gradient)
    first, _ = chart.beyond(centre, 0 * chart.gradient)

    def quotient(step: Array, cost: float, gradient: Array) -> tuple[float, Array]:
        square, growth = chart.beyond(centre, step)
        height, factor = cost - level, first / square
        return factor * height, factor * (gradient - height / square * growth)

    return quotient


def _direction(
    chart: Chart,
    memory: Memory,
    gradient: Array,
    scale: float,
    sideways: Callable[[Array], Array],
) -> Array:
    """That of L-BFGS, cut to the reach of the chart."""
    direction = memory.descent(
        gradient, lambda vector: scale * sideways(chart.precondition(sideways(vector)))
    )
    return direction * min(chart.reach(direction), 1) if direction.any() else direction
