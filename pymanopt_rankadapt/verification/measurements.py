"""What is measured at one candidate. Each quantity is taken once, when it is needed.

Gradients are compared as **gains**: a slope times the size of its factor, which is what
it would lower the cost by over a step of that size. They then have the units of the
cost scale E, whatever the variety.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..objective.normal import Spectrum
from . import rounding, scales
from .candidate import Candidate
from .chart import Chart, Scales
from .rounding import Rounding
from .verdict import (
    COARSEST,
    LINEAR_TOLERANCE,
    STEP_TOLERANCES,
    TOLERANCE,
    Criteria,
    Hints,
)

# The relative accuracy of a slope that is only compared with another.
_COMPARED = 0.1
# The slopes behind the stationarity of a point that is far from stationary, and their
# relative accuracy.
_REPORTED_SLOPES, _REPORTED_ACCURACY = 32, 1e-3
# Four values in a row, of so many, are flat as those of noise are if the last has this
# share of the first.
_NOISE_VALUES, _FLAT = 8, 0.4


class Measurements:
    """The first derivatives at a candidate, their scales, and their rounding."""

    def __init__(
        self,
        candidate: Candidate,
        criteria: Criteria,
        hints: Hints,
        rng: np.random.Generator,
    ) -> None:
        self.criteria = criteria
        self.hints = hints
        self.rng = rng
        self.unscaled = candidate
        self.spare = candidate.layout.variety.max_rank - candidate.rank
        self.is_linear = criteria.is_linear or candidate.is_linear(rng)
        default = LINEAR_TOLERANCE if candidate.is_linear(rng) else criteria.default
        self.tolerance = default if criteria.tolerance is None else criteria.tolerance
        self.is_exact_fit = candidate.is_exact_fit(STEP_TOLERANCES * TOLERANCE)
        keeps_units = criteria.measures_only or criteria.min_gradient_norm is not None
        if not (keeps_units or self.is_exact_fit):
            candidate = scales.equilibrated(candidate, rng)
        self.candidate = candidate
        """The point in the working variable."""
        self.scales = scales.measure(candidate, self.tolerance, rng)
        self.chart = self.scales.chart(candidate)
        self.tangent_reductions = self.chart.reductions(self.chart.gradient)

    def change_cost(self, candidate: Candidate) -> None:
        """Go on with another cost that has the same gradient at the point."""
        self.unscaled = candidate

    @cached_property
    def conditioned(self) -> tuple[Candidate, Scales]:
        """The point and its scales, in the variable that suits the Hessian best."""
        if not (self.hints.changes and self.candidate.rank):
            return self.candidate, self.scales
        candidate = self.unscaled.in_variable(self.hints.changes)
        return candidate, scales.measure(candidate, self.tolerance, self.rng)

    @cached_property
    def cost_scales(self) -> Array:
        """The E of each factor."""
        own, given = self.scales.costs, self.criteria.cost_scale
        found = np.minimum(own, given)
        if self.criteria.is_linear and given < math.inf:
            found[:] = given
        elif self.is_linear:  # whose curvature is that of the constraint set alone
            found[0] = self._whole_gradient
        if not self.candidate.rank:
            found[0] = own[0]
        return found

    @cached_property
    def asked(self) -> Array:
        """The gain that the criteria let pass in each factor."""
        relative = self.tolerance * self.cost_scales
        absolute = self.criteria.min_gradient_norm
        if absolute is None:
            return relative
        sizes = np.append(self.scales.matrix_size, self.scales.sizes[1:])
        if self.criteria.tolerance is None:
            return absolute * sizes
        return np.maximum(relative, absolute * sizes)

    @cached_property
    def top(self) -> Spectrum:
        """The steepest new components."""
        candidate, size = self.candidate, self.scales.matrix_size
        is_convex = self.criteria.is_convex or candidate.claims_convexity
        if not (self.spare or is_convex or self.is_linear):  # only its order counts
            return candidate.normal_spectrum(1, _COMPARED, math.inf, self.rng)
        # What is left of the tangent part leaks into the normal part.
        slope = max(self.asked[0], self.tangent_reductions[0]) / size
        floor = slope / math.sqrt(2 * max(self.spare, 1))
        # A Ritz value errs by about the square of its residual.
        share = min(max(slope / (candidate.penalty or math.inf), thin.EPS), 1)
        tolerance = _COMPARED * (math.sqrt(share) if candidate.penalty else 1)
        is_rough = self.criteria.measures_only and not is_convex
        return candidate.normal_spectrum(1, tolerance, floor, self.rng, is_rough)

    @cached_property
    def normal_slope(self) -> float:
        """The steepest rate of descent along new components, even beyond rank k."""
        return self.candidate.normal_slope(self.top, max(self.spare, 1))

    @property
    def normal_reduction(self) -> float:
        return self.normal_slope * self.scales.matrix_size

    @property
    def may_grow(self) -> bool:
        """Whether the bound k is not in the way of any matrix."""
        return self.spare > 0 or self.candidate.rank == min(self.candidate.shape)

    @property
    def may_be_single_precision(self) -> bool:
        """Whether the data cannot be seen, and the user asked for no accuracy."""
        return self.candidate.iterate.residual is None and self.criteria.is_default

    @cached_property
    def has_single_precision_floor(self) -> bool:
        """Whether the normal part looks like the rounding of single-precision data.

        The data of a user's cost cannot be seen. Their rounding shows as a flat
        spectrum at that level. This is a guess, on which no certificate rests.
        """
        candidate = self.candidate
        if not self.may_be_single_precision:
            return False
        most = thin.SINGLE_EPS * self.cost_scales[0]
        least = STEP_TOLERANCES * self.tangent_reductions[0]  # or that would explain it
        if self.top.penalty or not least < self.normal_reduction <= most:
            return False
        top = candidate.normal_spectrum(_NOISE_VALUES, _COMPARED, 0.0, self.rng, True)
        # Heavy weights on a few rows raise as many values, so look past the first.
        values = top.triplets.values[:_NOISE_VALUES]
        values = values[values > thin.EPS**0.5 * values.max(initial=0)]
        return bool((values[3:] >= _FLAT * values[:-3]).any())

    @cached_property
    def rounding(self) -> Rounding:
        return rounding.measure(self._noise_chart, self.rng)

    def rounding_in(self, chart: Chart) -> Rounding:
        """The rounding errors in the coordinates of a given chart."""
        if chart is self.chart and self.candidate.rank:
            return self.rounding
        return rounding.measure(chart, self.rng)

    @cached_property
    def noise_reductions(self) -> Array:
        """The gain that rounding may account for in each factor."""
        reductions = self._noise_chart.reductions(self.rounding.gradient)
        reductions[0] += self.candidate.precision * self._whole_gradient
        return rounding.MARGIN * reductions

    @cached_property
    def excused(self) -> Array:
        """The gain that is let pass in each factor, with what rounding may excuse."""
        return np.maximum(
            self.asked, np.minimum(self.noise_reductions, self._excusable)
        )

    def passes(self, reductions: Array) -> bool:
        """Whether gains are small. Rounding is measured only if it has to be."""
        count = len(reductions)
        if (reductions <= self.asked[:count]).all():
            return True
        if (reductions > np.maximum(self.asked, self._excusable)[:count]).any():
            return False
        return bool((reductions <= self.excused[:count]).all())

    @cached_property
    def widest(self) -> Array:
        """The largest scale that each factor's gradient can take rounding from."""
        own = np.maximum(self.scales.costs, self.scales.typical_costs)
        radial = abs(
            self.candidate.iterate.radial_slope
        )  # which a constraint set takes up
        own[0] = max(own[0], self._whole_gradient, self.normal_reduction, radial)
        return np.sqrt(own) * np.sqrt(own.sum())

    @cached_property
    def unscaled_top(self) -> Spectrum:
        candidate = self.unscaled
        is_far = self.normal_reduction > STEP_TOLERANCES * self.asked[0]
        count = (
            min(self.spare, _REPORTED_SLOPES) if is_far and not candidate.penalty else 1
        )
        if self.candidate is candidate and (count <= 1 or not candidate.is_general):
            return self.top
        return candidate.normal_spectrum(
            max(count, 1), _REPORTED_ACCURACY, 0.0, self.rng, is_rough=True
        )

    @cached_property
    def stationarity(self) -> float:
        """The norm of −∇f's projection on the tangent cone, in the user's units."""
        candidate, slope = self.unscaled, 0.0
        if self.may_grow and self.unscaled_top is self.top:
            slope = self.normal_slope
        elif self.may_grow:
            slope = candidate.normal_slope(self.unscaled_top, self.spare)
        return math.hypot(candidate.iterate.gradient_norm, slope)

    @cached_property
    def _excusable(self) -> Array:
        """The most that rounding may excuse, however large it is."""
        most = COARSEST if self.criteria.is_default else self.criteria.tolerance or 0.0
        # A cost that is constant on the variety has no scale but that of its value.
        return most * np.maximum(self.widest, thin.EPS**0.5 * abs(self.candidate.cost))

    @cached_property
    def _whole_gradient(self) -> float:
        return self.candidate.gradient_size(self.rng) * self.scales.matrix_size

    @cached_property
    def _noise_chart(self) -> Chart:
        if self.candidate.rank:
            return self.chart
        # Zero has no tangent space in which to see the rounding of its gradient.
        new = self.candidate.random_component(self.rng)
        small = new._replace(s=self.scales.matrix_size * new.s)
        return self.scales.chart(self.candidate.widened(small))
