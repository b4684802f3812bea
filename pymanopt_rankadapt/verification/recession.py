"""Whether a cost only approaches its infimum, as the point goes to infinity.

A logistic loss on separable data does so along the ray through the point, and a
likelihood whose variance goes to zero along a coordinate. Such a direction of recession
(Rockafellar 1970, section 27) starts downhill and ends in a plateau.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from ..linalg import thin
from .candidate import Candidate
from .chart_hessian import Hessian
from .descent import Margin
from .rounding import MARGIN, Rounding

Ray = Callable[[float], tuple[float, float]]
"""Gives the cost and its slope at a relative distance."""

# The multiples of the point's own size at which a ray is examined.
_FAR = 4.0 ** np.arange(-1, 6)
# It has a plateau if the slope is under this share of the first, at so many in a row.
_LEVEL, _PLATEAU = 0.1, 3
# Bisections for the place at which a slope becomes zero. A hinge of degree p has a
# slope of about 2⁻⁴⁰ᵖ there. One that has underflowed is near the least number.
_BISECTIONS = 40
_UNDERFLOW, _SINGLE_UNDERFLOW = 1e-150, 1e-30


def along_radius(candidate: Candidate, noise: float, margin: Margin) -> bool:
    """Whether the cost recedes as the point is scaled up. ``noise`` is of the slope."""
    slope = candidate.iterate.radial_slope
    if candidate.is_on_constraint_set or not slope < -noise:
        return False
    return _levels_off(_radius(candidate), slope, margin, 0.0)


def along(hessian: Hessian, noise: Rounding, direction: Array, margin: Margin) -> bool:
    """Whether it recedes along a direction that was computed with this Hessian."""
    chart = hessian.chart
    direction = direction / (chart.relative_changes(direction).max() or 1.0)
    slope = thin.dot(chart.gradient, direction)
    if not -slope > MARGIN * thin.norm(noise.gradient * direction):
        return False

    def ray(distance: float) -> tuple[float, float]:
        cost, gradient = chart.sample(distance * direction)
        return cost, thin.dot(gradient, direction)

    # The error of the direction meets the typical curvature, which is one.
    drift = (hessian.accuracy * thin.norm(direction)) ** 2
    return _levels_off(ray, slope, margin, drift)


def has_underflowed(candidate: Candidate) -> bool:
    """Whether a gradient is zero only because a falling cost has underflowed."""
    least = _UNDERFLOW if candidate.precision == thin.EPS else _SINGLE_UNDERFLOW
    slope = candidate.iterate.radial_slope
    if candidate.is_on_constraint_set or not candidate.rank:
        return False
    if candidate.iterate.gradient_norm > least or abs(slope) > least:
        return False
    ray = _radius(candidate)
    if ray(-(thin.EPS**0.5))[1] < -least:  # it is an exact minimum
        return False
    sloped, level = -1.0, 0.0
    for _ in range(0 if slope else _BISECTIONS):
        middle = (sloped + level) / 2
        found = ray(middle)[1]
        if found:
            sloped, slope = middle, found
        else:
            level = middle
    return -least < slope < 0


def _radius(candidate: Candidate) -> Ray:
    iterate, layout = candidate.iterate, candidate.layout
    rays = tuple(
        m.projection(x, x)
        for m, x in zip(layout.other_manifolds, iterate.other_factors)
    )

    def ray(distance: float) -> tuple[float, float]:
        point = iterate.point._replace(s=(1 + distance) * iterate.point.s)
        far = candidate.evaluate(
            point, layout.retract_others(iterate.other_factors, rays, distance)
        )
        return far.cost, far.iterate.radial_slope / (1 + distance)

    return ray


def _levels_off(ray: Ray, slope: float, margin: Margin, drift: float) -> bool:
    """``drift`` is the curvature that the error of the ray's direction may add."""
    level = 0
    for distance in _FAR:
        cost, far_slope = ray(distance)
        if not cost <= margin.cost + margin.rounding + drift * distance**2:
            return False
        allowed = -_LEVEL * slope / (1 + distance) + drift * distance
        level = level + 1 if abs(far_slope) <= allowed else 0
        if level == _PLATEAU:
            return True
    return False
