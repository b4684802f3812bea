"""The units of a cost and of each constraint, read from their values near a point."""

from __future__ import annotations

import bisect
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds import BoundedRankPSD
from ..manifolds.points import Point, from_product, widened
from .constrained import Lagrangian
from .layout import Layout, OtherFactors

Arguments = Callable[[Point], list[Array]]
"""Gives the arguments that stand for a matrix in the user's functions."""

# A cost whose curvature along X is below this share of its slope is linear.
_LINEAR = 1e-5
# The sizes at which a ray is examined: wide enough for data of any sane scale.
_SIZES = 2.0 ** np.arange(-100, 101, 2)
# Random moves behind each unit, and their length relative to the point. Those of a
# cost are long, since a logarithm is steep at a low rank only for a short way.
_MOVES, _REACH, _SHORT = 8, 0.1, 1e-3
# A constraint counts as at least this share of its curvature along such a move.
_OF_CURVATURE = 0.1
# The gaps in the sizes of rows below which they may be on their way to zero.
_GAPS = 3
# An entry can be this much below a typical one by chance. To weigh it by its own size
# would only make the rounds ill-conditioned.
_CHANCE = 5.0


class ConstraintScales(NamedTuple):
    """Sizes near one point. Arrays have an entry for each constraint."""

    cost: float
    """The norm of the cost's gradient times that of X, and its curvature along X."""
    cost_scale: float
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
    layout: Layout,
    arguments: Arguments,
    lagrangian: Lagrangian,
    point: Point,
    other_factors: OtherFactors,
    constants: Array,
    is_pinned: Array,
) -> ConstraintScales:
    """Take the units at a point.

    A constraint with no constant may be met by entries that vanish, so that their own
    size says nothing. Unless it is pinned, it is weighed by that of a typical entry.
    """
    others = layout.other_manifolds

    def changes(function: Callable[..., Any], reach: float, is_even: bool) -> Array:
        # The same moves each time, so that the units do not jitter.
        rng, found = np.random.default_rng(0), []
        # A product of two entries that vanish has no slope, but does change.
        is_central = is_even and not isinstance(layout.variety, BoundedRankPSD)
        centre = function(arguments(point), other_factors) if is_central else None
        for _ in range(_MOVES):
            moves = tuple(
                m.to_tangent_space(
                    x, (abs(x).max() or typical) * rng.normal(size=x.shape)
                )
                for m, x in zip(others, other_factors)
            )
            ahead, behind = (
                function(
                    arguments(near),
                    layout.retract_others(other_factors, moves, step),
                )
                for near, step in zip(
                    _neighbours(layout, point, reach, rng, is_even),
                    (reach / 2, -reach / 2),
                )
            )
            change = np.abs(ahead - behind) / reach
            if centre is not None:
                bend = np.abs(ahead + behind - 2 * centre) * (2 / reach) ** 2
                change = np.maximum(change, _OF_CURVATURE * bend)
            found.append(change)
        is_finite = np.isfinite(found)
        squares = np.where(is_finite, np.square(found), 0).sum(axis=0)
        return np.sqrt(squares / np.maximum(is_finite.sum(axis=0), 1))

    breadth = math.sqrt(math.prod(layout.variety.shape))
    typical = float(np.linalg.norm(point.s)) / breadth
    cost = float(changes(lagrangian.cost, _REACH, False))
    own, even = (changes(lagrangian.values, _SHORT, x) for x in (False, True))
    sizes = np.where(is_pinned, np.clip(even, own, _CHANCE * own), even)
    less, here, more = (
        lagrangian.cost(arguments(point._replace(s=x * point.s)), other_factors)
        for x in (1 - _REACH, 1, 1 + _REACH)
    )
    slope, bend = (
        abs(more - less) / (2 * _REACH),
        abs(more + less - 2 * here) / _REACH**2,
    )
    cost_scale = slope + bend if slope + bend < math.inf else 0.0
    whole = breadth * sizes + constants
    return ConstraintScales(
        breadth * cost + cost_scale or 1.0,
        cost + cost_scale or 1.0,
        bend <= _LINEAR * (slope + cost),
        np.where(whole > 0, whole, 1.0),
        own + constants,
        breadth * even,
    )


def _neighbours(
    layout: Layout, point: Point, share: float, rng: np.random.Generator, is_even: bool
) -> tuple[Point, Point]:
    """Two matrices near a point, whose entries differ by a share of their size.

    That is the size of a typical entry if even, or else that of its row and column.
    """
    u, s, vt = point
    left, right = layout.random_factors(rng, 1)
    if isinstance(layout.variety, BoundedRankPSD):
        rows = _row_sizes(u * s**0.5)
        rows = np.maximum(rows, is_even * np.mean(rows**2) ** 0.5)
        ahead, behind = (
            widened(point, rows * x, np.full(1, share), rows * x) for x in (left, right)
        )
        return ahead, behind
    if is_even:
        left *= share * thin.norm(s) / math.sqrt(math.prod(layout.variety.shape))
    else:
        rows, cols = (_row_sizes(x * s**0.5) for x in (u, vt.T))
        left = share * thin.norm(s) / s.sum() * rows * left
        right = cols * right
    ahead, behind = (
        from_product(np.hstack([u * s, x * left]), np.hstack([vt.conj().T, right]))
        for x in (0.5, -0.5)
    )
    return ahead, behind


def _row_sizes(factor: Array) -> Array:
    """The column of a factor's row norms, down to its rounding."""
    rows = np.linalg.norm(factor, axis=1, keepdims=True)
    return np.maximum(rows, thin.EPS * rows.max())


def without_small_rows(point: Point) -> Iterator[Point]:
    """The point without the rows and columns below each of a few wide gaps."""
    u, s, vt = point
    sizes = [_row_sizes(x * s**0.5) for x in (u, vt.T)]
    sizes = [x / x.max() for x in sizes]
    ordered = np.unique(np.concatenate(sizes))
    ratios = ordered[1:] / ordered[:-1]
    for index in np.argsort(-ratios)[:_GAPS]:
        if ratios[index] > 1 / _REACH:
            rows, cols = (x > ordered[index] for x in sizes)
            yield Point(u * rows, s, vt * cols.T)


def distance_to_constraints(
    arguments: Arguments,
    lagrangian: Lagrangian,
    ray: Point,
    constants: Array,
    other_factors: OtherFactors,
) -> float:
    """The size along a ray at which half the constraints change by their constants."""
    is_offset = constants != 0

    def has_changed(size: float) -> bool:
        values = lagrangian.values(
            arguments(ray._replace(s=size * ray.s)), other_factors
        )
        return not np.median(np.abs(values[is_offset] / constants[is_offset] - 1)) < 1

    if not is_offset.any() or not has_changed(_SIZES[-1]):
        return 0.0
    return float(_SIZES[bisect.bisect(_SIZES, False, key=has_changed)])
