"""Products with the Hessian in a chart, as forward differences of the gradient.

A difference of length t errs by ν / t from rounding and by t / R from curvature, where
ν is the length of a step that rounding hides, and R that over which the Hessian
changes. The best t is √(ν R) (Nocedal and Wright 2006, section 8.1). A quadratic has no
second error, and gets a long difference.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from ..linalg import thin
from .chart import Chart
from .rounding import MARGIN, Rounding
from .scales import MOVE


class Hessian:
    """The Hessian at the origin of a chart."""

    def __init__(
        self, chart: Chart, rounding: Rounding, is_flat: bool, rng: np.random.Generator
    ) -> None:
        self.chart = chart
        self._hidden = rounding.length
        direction = chart.random(rng)
        direction *= chart.reach(direction) if direction.any() else 0.0
        self._is_quadratic = is_flat and self._has_constant_slope(direction, rounding)
        step = (
            self._multiple(direction) * thin.norm(direction) if direction.any() else 1
        )
        self.accuracy = max(self._hidden / step, thin.EPS)
        """The relative error of a product."""

    def __call__(self, vector: Array) -> Array:
        if not vector.any():
            return vector
        multiple = self._multiple(vector)
        for sign in 1, -1:  # the cost may be undefined on one side
            cost, gradient = self.chart.sample(sign * multiple * vector)
            if cost < math.inf:
                return (gradient - self.chart.gradient) / (sign * multiple)
        raise thin.NotFinite

    def _multiple(self, vector: Array) -> float:
        reach = self.chart.reach(vector)
        if self._is_quadratic or not self._hidden:
            return MOVE * reach
        return min(math.sqrt(self._hidden / thin.norm(vector) * reach), MOVE * reach)

    def _has_constant_slope(self, direction: Array, rounding: Rounding) -> bool:
        """Whether long differences, forward and back, agree to rounding."""
        (first, ahead), (second, behind) = (
            self.chart.sample(sign * MOVE * direction) for sign in (1, -1)
        )
        if max(first, second) == math.inf:
            return False
        difference = ahead + behind - 2 * self.chart.gradient
        return thin.norm(difference) <= MARGIN * thin.norm(rounding.gradient)
