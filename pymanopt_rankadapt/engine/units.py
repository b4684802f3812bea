"""The units of a cost and of each constraint, read from their values near a point."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..manifolds.points import Point
from ..objective.constrained import Lagrangian
from ..objective.layout import Rest
from ..varieties import Variety
from ..varieties.interface import row_sizes
from .accuracy import COARSEST

# The sizes at which a ray is examined: wide enough for data of any sane scale.
_SIZES = 2.0 ** np.arange(-100, 101, 2)
# Random moves behind each unit, and their length relative to the point. Those of a
# cost are long, since a logarithm is steep at a low rank only for a short way.
_MOVES, _REACH, _SHORT = 8, 0.1, 1e-3
# The gaps in the sizes of rows below which they may be on their way to zero.
_GAPS = 3
# An entry can be this much below a typical one by chance. To weigh it by its own size
# would only make the rounds ill-conditioned.
_CHANCE = 5.0


class Units(NamedTuple):
    """Sizes near one point. Arrays have an entry for each constraint."""

    cost: float
    """The norm of the cost's gradient times that of X, and its curvature along X."""
    energy: float
    """What the cost changes by when X, or each entry, changes by its own size."""
    is_linear: bool
    """Whether it changes linearly along the ray through X."""
    constraints: Array
    """As ``cost``, with each constraint's constant."""
    terms: Array
    """As ``energy``."""
    gradients: Array
    """As ``constraints``, if all entries of X had a typical size, and no constant."""


def measure(
    variety: Variety,
    lagrangian: Lagrangian,
    point: Point,
    rest: Rest,
    constants: Array,
    is_pinned: Array,
) -> Units:
    """Take the units at a point.

    A constraint with no constant may be met by entries that vanish, so that their own
    size says nothing. Unless it is pinned, it is weighed by that of a typical entry.
    """
    others = variety.layout.others

    def changes(function: Callable[..., Any], reach: float, is_even: bool) -> Array:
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
                function(
                    variety.arguments(near),
                    variety.layout.moved_rest(rest, moves, step),
                )
                for near, step in zip(
                    variety.nudged(point, reach, rng, is_even), (reach / 2, -reach / 2)
                )
            )
            found.append(np.abs(ahead - behind) / reach)
        is_finite = np.isfinite(found)
        squares = np.where(is_finite, np.square(found), 0).sum(axis=0)
        return np.sqrt(squares / np.maximum(is_finite.sum(axis=0), 1))

    breadth = math.sqrt(math.prod(variety.shape))
    typical = float(np.linalg.norm(point.s)) / breadth
    cost = float(changes(lagrangian.cost, _REACH, False))
    own, even = (changes(lagrangian.values, _SHORT, x) for x in (False, True))
    sizes = np.where(is_pinned, np.clip(even, own, _CHANCE * own), even)
    less, here, more = (
        lagrangian.cost(variety.arguments(point._replace(s=x * point.s)), rest)
        for x in (1 - _REACH, 1, 1 + _REACH)
    )
    slope, bend = (
        abs(more - less) / (2 * _REACH),
        abs(more + less - 2 * here) / _REACH**2,
    )
    energy = slope + bend if slope + bend < math.inf else 0.0
    whole = breadth * sizes + constants
    return Units(
        breadth * cost + energy or 1.0,
        cost + energy or 1.0,
        bend <= COARSEST * (slope + cost),
        np.where(whole > 0, whole, 1.0),
        own + constants,
        breadth * even,
    )


def without_small_rows(point: Point) -> Iterator[Point]:
    """The point without the rows and columns below each of a few wide gaps."""
    u, s, vt = point
    sizes = [row_sizes(x * s**0.5) for x in (u, vt.T)]
    sizes = [x / x.max() for x in sizes]
    ordered = np.unique(np.concatenate(sizes))
    ratios = ordered[1:] / ordered[:-1]
    for index in np.argsort(-ratios)[:_GAPS]:
        if ratios[index] > 1 / _REACH:
            rows, cols = (x > ordered[index] for x in sizes)
            yield Point(u * rows, s, vt * cols.T)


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
