"""The Newton step, which says how far a point with a small gradient is from a minimum.

A gradient of 1e-12 says nothing of a direction whose curvature is 1e-12 of the largest.
The step δ = −H⁻¹ g does. Conjugate gradients approach it from below.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.conjugate_gradients import conjugate_gradients
from . import descent, recession
from .candidate import Candidate
from .chart import Chart
from .chart_hessian import Hessian
from .descent import Margin
from .rounding import MARGIN, Rounding
from .second_order import MOST_STEPS, Curvature
from .verdict import COARSEST, Finding, Verdict

# The products of a solve that no search for curvature has prepared.
_PRODUCTS = 20
# The least Ritz value of a search that ended in a proof is within about this factor of
# the least eigenvalue.
_RITZ_ERROR = 2
# A step whose curvature is within this many times the noise is along a flat direction.
_FLAT = 10


class Step(NamedTuple):
    chart: Chart
    vector: Array
    changes: Array
    """How much it changes each factor, over that factor's size."""
    predicted_reduction: float
    """The fall of the cost that it predicts."""
    is_flat: bool
    """Whether the curvature along it is lost in the errors of the products."""

    def curve(self, distance: float) -> Candidate:
        """The point at a relative distance along the step."""
        return self.chart.moved(distance / self.changes.max() * self.vector)


def solve(
    hessian: Hessian,
    gradient: Array,
    curvature: Curvature | None,
    allowed: float,
    products: int = _PRODUCTS,
) -> Step:
    """Solve H δ = −g well enough to compare δ with an allowed relative change."""
    chart = hessian.chart
    tolerance = thin.EPS
    shift = curvature.noise if curvature else hessian.accuracy
    if curvature and gradient.any():
        products = max(curvature.steps, products)
        if curvature.is_proven and not curvature.is_singular:
            # A residual r leaves an error of up to about P r over the least eigenvalue.
            first = -chart.precondition(gradient)
            bound = chart.relative_changes(first).max()
            bound *= _RITZ_ERROR / curvature.least_ritz_value
            if bound <= allowed:
                gain = -thin.dot(gradient, first) / curvature.least_ritz_value / 2
                return Step(
                    chart, first, np.full(len(chart.blocks), bound), gain, False
                )
            tolerance = min(max(allowed / bound, thin.EPS), 0.1)
    found = conjugate_gradients(
        hessian, chart.precondition, -gradient, tolerance, products, shift
    )
    is_flat = found.curvature <= _FLAT * shift
    return Step(
        chart,
        found.x,
        chart.relative_changes(found.x),
        found.predicted_reduction,
        is_flat,
    )


def length(hessian: Hessian, step: Step, allowed: float) -> float:
    """The largest relative change of a factor, on the way to the minimum.

    Along a flat direction the solve has stopped short, by its shift. The slope at the
    allowed distance then shows how much further the minimum is.
    """
    chart, change = hessian.chart, float(step.changes.max())
    if not (step.is_flat and 0 < change <= allowed):
        return change
    cost, gradient = chart.sample(allowed / change * step.vector)
    here, there = (thin.dot(x, step.vector) for x in (chart.gradient, gradient))
    if cost == math.inf or not (here < 0 and there < 0):
        return change
    return allowed * min(here / (here - there), 1 / allowed) if there > here else 1.0


def failure(hessian: Hessian, noise: Rounding, step: Step, finding: Finding) -> Verdict:
    """The account of a step that is too long, with the point to which it leads."""
    change = float(step.changes.max())
    margin = Margin(hessian.chart.candidate.cost, MARGIN * noise.cost)
    if not change:
        return Verdict(finding)
    if _leads_to_infinity(hessian, noise, step, margin):
        return Verdict(Finding.NO_MINIMUM)
    lower = descent.line_search(
        step.curve, min(change, 1), margin, step.predicted_reduction / change
    )
    if lower:
        return Verdict(finding, lower=lower)
    # A search can use the step even if the cost cannot show its gain. In a narrow
    # valley that bends, a short one may raise the cost and still come nearer.
    end = descent.tried(step.curve, change)
    if end and (change <= COARSEST or end.cost <= margin.cost + margin.rounding):
        return Verdict(finding, lower=end, is_cost_lower=False)
    return Verdict(finding)


def _leads_to_infinity(
    hessian: Hessian, noise: Rounding, step: Step, margin: Margin
) -> bool:
    """Follow the flattest part of a step, which one more solve brings out."""
    if not (step.is_flat or step.changes.max() > COARSEST):
        return False
    flattest = solve(hessian, -step.vector, None, 0.0, MOST_STEPS)
    return recession.along(hessian, noise, flattest.vector, margin)
