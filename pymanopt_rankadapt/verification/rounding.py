"""The rounding errors of a cost and its gradient, measured and not assumed.

At four close and evenly spaced points on a line, the third difference of a smooth
gradient is nothing but rounding error (Moré and Wild 2011). For independent errors,

    e = (g₁ − 3 g₂ + 3 g₃ − g₄) / √20

has the variance of a single one, since the squares of the weights sum to 20. The points
lie to one side of the candidate, so that a kink there does not pass for noise.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from .chart import Chart

MARGIN = 100
"""An error of up to this many times the measured one still counts as rounding. The
measurement is one draw, and a solver that sees such errors comes to rest some way above
them. Tuned."""
# The first relative spacing of the points. Its cube, which a smooth gradient adds, is
# far below rounding, and few kinks lie so near. Tuned.
_FIRST_SPACING = 1e-8
# The first spacing is also at least this many times the cost's precision. Tuned.
_LEAST_SPACING_ULPS = 10.0
# The spacing grows by this factor at a time. Tuned.
_SPACING_GROWTH = 100.0
# The spacing grows no further than this. Tuned.
_LARGEST_SPACING = 0.01
# The spacing is wide enough once the gradient changes by this many times its error.
# Short of that, hidden single precision may round all four points alike. Tuned.
_SIGNAL_TO_NOISE = 10.0


class Rounding(NamedTuple):
    """Rounding errors near the origin of a chart."""

    cost: float
    """The size of the cost's error."""
    gradient: Array
    """One draw e of the gradient's error."""
    length: float
    """The length of a step that changes the gradient by as much as its error."""


def measure(chart: Chart, rng: np.random.Generator) -> Rounding:
    """Measure the rounding errors along a random line from the origin of a chart.

    This takes four evaluations, and four more each time that the spacing has to grow.
    If the cost is not finite at one of them, the last estimate stands.
    """
    candidate = chart.candidate
    least_cost_error = thin.EPS * abs(candidate.cost)
    direction = chart.random(rng)
    estimate = Rounding(least_cost_error, gradient=0 * direction, length=0.0)
    if not direction.any():
        return estimate
    direction *= chart.reach(direction)
    spacing = max(_FIRST_SPACING, _LEAST_SPACING_ULPS * candidate.precision)
    while spacing <= _LARGEST_SPACING:
        step = spacing * direction
        samples = [chart.sample(i * step) for i in (1, 2, 3, 4)]
        if any(cost == math.inf for cost, _ in samples):
            break
        costs = [candidate.cost, *(cost for cost, _ in samples)]
        cost_error = float(np.abs(np.diff(costs, n=3)).max()) / math.sqrt(20)
        g1, g2, g3, g4 = [gradient for _, gradient in samples]
        gradient_error = (g1 - 3 * g2 + 3 * g3 - g4) / math.sqrt(20)
        noise = thin.norm(gradient_error)
        change_per_step = thin.norm(g4 - g1) / 3

        length = thin.norm(step) * noise / change_per_step if change_per_step else 0.0
        length = max(length, thin.EPS * thin.norm(direction))
        estimate = Rounding(max(cost_error, least_cost_error), gradient_error, length)

        # If the costs all differ, it is not rounding that keeps the gradient constant.
        are_costs_distinct = len(set(costs)) == len(costs)
        is_gradient_constant = not change_per_step and are_costs_distinct
        if is_gradient_constant or change_per_step > _SIGNAL_TO_NOISE * noise:
            break
        spacing *= _SPACING_GROWTH
    return estimate
