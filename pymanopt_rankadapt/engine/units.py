"""The units of a cost and of each constraint, read from their values near a point."""

from __future__ import annotations

import bisect
import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..manifolds.points import Point
from ..objective.constrained import Lagrangian
from ..objective.layout import Rest
from ..varieties import Variety
from .accuracy import COARSEST

# The sizes at which a ray is examined: wide enough for data of any sane scale.
_SIZES = 2.0 ** np.arange(-100, 101, 2)
# Random moves behind each unit, and their length relative to the point.
_MOVES, _REACH = 8, 0.1


class Units(NamedTuple):
    """Sizes near one point. Those of the constraints are end to end."""

    cost: float
    """What the cost changes by when each entry of X changes by its own size."""
    energy: float
    """What it changes by along the ray through X."""
    is_linear: bool
    """Whether it does so linearly."""
    constraints: Array
    """As ``cost``, for each constraint."""
    even: Array
    """The same when each entry changes by the size of a typical one."""


def measure(
    variety: Variety, lagrangian: Lagrangian, point: Point, rest: Rest, is_offset: Array
) -> Units:
    """Take the units at a point.

    A constraint with no constant may be met by entries that vanish, so that their own
    size says nothing. It is measured by that of a typical entry.
    """
    others = variety.layout.others

    def values(point: Point, rest: Rest) -> Array:
        arguments = variety.arguments(point)
        cost = lagrangian.cost(arguments, rest)
        return np.append(cost, lagrangian.values(arguments, rest))

    def changes(is_even: bool) -> Array:
        # The same moves each time, so that the units do not jitter.
        rng, found = np.random.default_rng(0), []
        for _ in range(_MOVES):
            moves = tuple(
                m.to_tangent_space(
                    x, (abs(x).max() or typical) * rng.normal(size=x.shape)
                )
                for m, x in zip(others, rest)
            )
            ahead, behind = (
                values(near, variety.layout.moved_rest(rest, moves, sign * _REACH / 2))
                for near, sign in zip(
                    variety.nudged(point, _REACH, rng, is_even), (1, -1)
                )
            )
            found.append(np.abs(ahead - behind) / _REACH)
        is_finite = np.isfinite(found)
        squares = np.where(is_finite, np.square(found), 0).sum(axis=0)
        return np.sqrt(squares / np.maximum(is_finite.sum(axis=0), 1))

    typical = float(np.linalg.norm(point.s)) / math.sqrt(math.prod(variety.shape))
    sizes, even = changes(False), changes(True)[1:]
    sizes[1:] = np.where(is_offset, sizes[1:], even)
    less, here, more = (
        lagrangian.cost(variety.arguments(point._replace(s=x * point.s)), rest)
        for x in (1 - _REACH, 1, 1 + _REACH)
    )
    slope, bend = (
        abs(more - less) / (2 * _REACH),
        abs(more + less - 2 * here) / _REACH**2,
    )
    energy = slope + bend if slope + bend < math.inf else 0.0
    is_linear = bend <= COARSEST * (slope + sizes[0])
    return Units(float(sizes[0]), energy, is_linear, sizes[1:], even)


def distance_to_constraints(
    variety: Variety, lagrangian: Lagrangian, constants: Array, rest: Rest
) -> float:
    """The size of X at which half the constraints have changed by their constants."""
    ray, is_offset = variety.random(1), constants != 0

    def has_changed(size: float) -> bool:
        values = lagrangian.values(
            variety.arguments(ray._replace(s=size * ray.s)), rest
        )
        return not np.median(np.abs(values[is_offset] / constants[is_offset] - 1)) < 1

    if not is_offset.any() or not has_changed(_SIZES[-1]):
        return 0.0
    return float(_SIZES[bisect.bisect(_SIZES, False, key=has_changed)])
