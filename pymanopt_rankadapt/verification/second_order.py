"""The search for negative curvature, by the Lanczos process from a random vector b.

Conjugate gradients on H x = b leave the residual p(H) b, for a polynomial with p(0) = 1
whose roots are the Ritz values. While those are positive, |p(λ)| ≥ 1 for all λ ≤ 0. So
the residual is at least b's part along any such eigenvector, which is standard normal.
A residual below δ therefore proves H definite, but for a chance of about δ. This is
a minimum eigenvalue oracle (Royer, O'Neill and Wright 2020), under any preconditioner.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.lanczos import Lanczos
from . import descent
from .candidate import Candidate
from .chart import Chart
from .chart_hessian import Hessian
from .descent import Margin
from .verdict import Finding, Verdict

# The chance δ of missing a negative eigenvalue, where the search ends in a proof. It is
# the first until so many steps have been taken. By then |p(λ)| is over 100 for any λ
# beyond 1% of the largest eigenvalue, so that only a faint one has the second chance.
_EARLY_CHANCE, _CHANCE, _EARLY_STEPS = 1e-6, 1e-2, 30
# Without a proof it ends after this many steps, which resolve an eigenvalue to about
# 1e-3 of the largest (Kuczyński and Woźniakowski 1992).
MOST_STEPS = 120
# Its vectors may hold this many numbers, 64 MB, or as many as L-BFGS's and a few more.
_MOST_NUMBERS, _LEAST_STEPS = 8_000_000, 24
# A Ritz value within this many errors of a product is not told from zero.
_NOISE = 10
# The error from a cubic term can be this many times what was expected.
_CUBIC = 100
# A negative one has settled once a step lowers it by less than this share.
_SETTLED = 0.01
# A step along it is first tried where it should gain this many margins.
_VISIBLE = 10
# Slopes confirm it over at most this share of the chart's reach.
_BY_SLOPES = 0.1


class Curvature(NamedTuple):
    """What the search found. Ritz values are those of the preconditioned Hessian."""

    least: float
    """The second derivative along ``direction``, for a step of unit length."""
    direction: Array
    least_ritz_value: float
    noise: float
    """The Ritz value that is not told from zero."""
    is_proven: bool
    steps: int
    failure: Verdict | None

    @property
    def is_singular(self) -> bool:
        return self.least_ritz_value <= self.noise

    @property
    def is_nearly_singular(self) -> bool:
        """Whether it may be only the cubic term that a forward difference sees."""
        return self.least_ritz_value <= _CUBIC * self.noise


def search(hessian: Hessian, margin: Margin, rng: np.random.Generator) -> Curvature:
    """Find a direction that curves down and leads lower, or fail to."""
    chart = hessian.chart
    start = chart.random(rng)
    most = max(min(MOST_STEPS, _MOST_NUMBERS // max(len(start), 1)), _LEAST_STEPS)
    lanczos = Lanczos(hessian, chart.precondition, start, most)
    noise, last, is_proven, failure = 0.0, math.inf, False, None
    while not (is_proven or failure or lanczos.is_exhausted or lanczos.steps == most):
        lanczos.step()
        least = float(lanczos.values[0])
        noise = max(noise, _NOISE * hessian.accuracy * np.abs(lanczos.values).max())
        is_last = lanczos.is_exhausted or lanczos.steps in (most, len(start))
        if least < -noise and (is_last or last - least < -_SETTLED * least):
            failure = _borne_out(hessian, lanczos.least_vector(), least, margin)
            if failure is None:  # so the products are coarser than they seemed
                noise = -2 * least
        chance = _EARLY_CHANCE if lanczos.steps < _EARLY_STEPS else _CHANCE
        is_proven = least > -noise and lanczos.residual(noise) <= chance
        last = least
    if not lanczos.steps:
        return Curvature(0.0, start, 1.0, 0.0, True, 0, None)
    direction = lanczos.least_vector()
    curvature = last / chart.length(direction) ** 2
    return Curvature(
        curvature, direction, last, noise, is_proven, lanczos.steps, failure
    )


def _borne_out(
    hessian: Hessian, direction: Array, curvature: float, margin: Margin
) -> Verdict | None:
    """Test a negative curvature by a step each way, as short as should show a fall."""
    chart = hessian.chart
    change = chart.relative_changes(direction).max()
    unit, fall = direction / change, -curvature / change**2 / 2
    reach = chart.reach(unit)
    # Any shorter, and the gradient that was let pass could explain the fall.
    shortest = max(
        _VISIBLE * margin.slope / fall, chart.candidate.precision**0.5 * reach
    )
    if shortest >= 1:
        return None
    step = max(math.sqrt(_VISIBLE * margin.rounding / fall), shortest)
    lower = _lower_along(chart, unit, step, margin) if step < 1 else None
    if lower:
        return Verdict(Finding.SADDLE, lower=lower)
    # The cost's own rounding, as under a large constant, may hide what slopes show.
    step = max(min(step, _BY_SLOPES * reach), shortest)
    (first, ahead), (second, behind) = (chart.sample(x * step * unit) for x in (1, -1))
    if max(first, second) == math.inf:
        return None
    if not thin.dot(ahead - behind, unit) / (2 * step) < -fall:
        return None
    if min(first, second) > margin.cost + margin.rounding:
        return Verdict(Finding.WRONG_GRADIENT)
    return Verdict(Finding.SADDLE, lower=chart.moved(step * unit), is_cost_lower=False)


def _lower_along(
    chart: Chart, direction: Array, step: float, margin: Margin
) -> Candidate | None:
    found = []
    for way in direction, -direction:

        def curve(length: float, way: Array = way) -> Candidate:
            return chart.moved(length * way)

        first = descent.tried(curve, step)
        if first and margin.is_beaten(first.cost, step):
            found.append(descent.lengthened(curve, step, first))
    return min(found, key=lambda x: x.cost, default=None)
