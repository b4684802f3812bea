"""The rounding errors of a cost and its gradient, measured and not assumed.

Along four evenly spaced points on a line, the third difference of a smooth gradient is
nothing but its rounding error (Moré and Wild 2011). The points lie to one side of the
candidate, so that a kink there does not pass for noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from .chart import Chart
from .scales import MOVE

MARGIN = 100
"""A measured rounding error is one draw, and a solver that sees such errors comes to
rest some way above them. Up to this many times the measurement is still rounding."""
# The first relative spacing. Its cube, which a smooth gradient adds, is far below
# rounding, and few kinks lie so near.
_SPACING = 1e-8
# The spacing grows by this factor until the gradient's change is this many times its
# noise. Short of that, hidden single precision may round all four points alike.
_GROWTH, _RESOLVED = 100.0, 10.0


class Rounding(NamedTuple):
    """Rounding errors near the origin of a chart."""

    cost: float
    gradient: Array
    """One draw of the gradient's error."""
    length: float
    """The length of a step whose change of the gradient is that large."""


def measure(chart: Chart, rng: np.random.Generator) -> Rounding:
    """Take four evaluations, or more if the arithmetic is coarser than it seems."""
    candidate = chart.candidate
    least_cost = thin.EPS * abs(candidate.cost)
    direction = chart.random(rng)
    found = Rounding(least_cost, 0 * direction, 0.0)
    if not direction.any():
        return found
    direction *= chart.reach(direction)
    spacing = max(_SPACING, _RESOLVED * candidate.precision)
    while spacing <= MOVE:
        step = spacing * direction
        samples = [chart.sample(i * step) for i in (1, 2, 3, 4)]
        if any(cost == math.inf for cost, _ in samples):
            break
        a, b, c, d = (gradient for _, gradient in samples)
        # The squares of the weights sum to 20.
        error = (a - 3 * b + 3 * c - d) / math.sqrt(20)
        change = thin.norm(d - a) / 3
        costs = [candidate.cost, *(cost for cost, _ in samples)]
        cost_error = float(np.abs(np.diff(costs, 3)).max()) / math.sqrt(20)
        length = thin.norm(step) * thin.norm(error) / change if change else 0.0
        length = max(length, thin.EPS * thin.norm(direction))
        found = Rounding(max(cost_error, least_cost), error, length)
        is_constant = not change and len(set(costs)) == len(
            costs
        )  # and not by rounding
        if is_constant or change > _RESOLVED * thin.norm(error):
            break
        spacing *= _GROWTH
    return found
