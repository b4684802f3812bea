"""The test for the tip of a cone, such as an exact fit under a norm.

The gradient is not small there. But the mean of the gradients at x + h and x − h is, so
that zero is in the subdifferential of Goldstein (1977). The cost must also rise in all
directions.
"""

from __future__ import annotations

import math

from ..linalg import thin
from . import descent, higher_rank
from .descent import Margin
from .measurements import Measurements
from .verdict import STEP_TOLERANCES, TOLERANCE

# The relative length of h. Derived: a point may be this far from its minimum.
_RADIUS = STEP_TOLERANCES * TOLERANCE
# The gradient at h is compared with that at this multiple of h. Tuned.
_FURTHER = 4.0
# The share of a gradient that may be left in its sum with the opposite one. Tuned.
_CANCELLED = 1e-5
# A point is lower if it is so by this share of the rise at h. Tuned.
_CLEAR_FALL = 1e-5


def is_sharp_minimum(measured: Measurements) -> bool:
    """Whether a point whose gradient is not small is a minimum all the same."""
    candidate = measured.candidate
    if not measured.criteria.is_default or candidate.penalty:
        return False
    widened = higher_rank.with_null_component(measured, candidate)
    chart = measured.scales.chart(widened, is_flat=True)
    direction = chart.random(measured.rng)
    if not direction.any():
        return False
    step = _RADIUS * direction / chart.relative_changes(direction).max()
    cost_ahead, gradient_ahead = chart.sample(step)
    cost_behind, gradient_behind = chart.sample(-step)
    if not all(candidate.cost < x < math.inf for x in (cost_ahead, cost_behind)):
        return False

    # Near a smooth minimum the gradient grows with the distance. On a cone it does not.
    _, gradient_further = chart.sample(_FURTHER * step)
    slope = thin.norm(gradient_ahead)
    if not thin.norm(gradient_further) < _FURTHER**0.5 * slope:
        return False
    if thin.norm(gradient_ahead + gradient_behind) > _CANCELLED * slope:
        return False

    starts = [chart.moved(step)]
    if measured.spare and not candidate.has_flat_coordinates:
        component = candidate.random_component(measured.rng, measured.spectrum)
        size = _RADIUS * measured.scales.matrix_size
        starts.append(candidate.widened(component._replace(s=size * component.s)))
    margin = Margin(candidate.cost, (cost_ahead - candidate.cost) * _CLEAR_FALL)
    return not any(
        descent.descend_around(candidate, start, _RADIUS, measured.scales, margin)
        for start in starts
    )
