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
from .descent import Margin
from .hessian import Hessian

# The chance δ of missing a negative eigenvalue, where the search ends in a proof.
_CHANCE = 0.01
# Without a proof it ends after this many steps, which resolve an eigenvalue to about
# 1e-3 of the largest (Kuczyński and Woźniakowski 1992).
MOST_STEPS = 120
# Its vectors may hold this many numbers, 64 MB, or as many as L-BFGS's and a few more.
_MOST_NUMBERS, _LEAST_STEPS = 8_000_000, 24
# A Ritz value within this many errors of a product is not told from zero.
_NOISE = 10
# A negative one has settled once a step lowers it by less than this share.
_SETTLED = 0.01
# A step along it is first tried where it should gain this many margins.
_VISIBLE = 10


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
    lower_point: Candidate | None

    @property
    def is_singular(self) -> bool:
        return self.least_ritz_value <= self.noise


def search(hessian: Hessian, margin: Margin, rng: np.random.Generator) -> Curvature:
    """Find a direction that curves down and leads lower, or fail to."""
    chart = hessian.chart
    start = chart.random(rng)
    most = max(min(MOST_STEPS, _MOST_NUMBERS // max(len(start), 1)), _LEAST_STEPS)
    lanczos = Lanczos(hessian, chart.precondition, start, most)
    noise, last, is_proven, lower = 0.0, math.inf, False, None
    while not (is_proven or lower or lanczos.is_exhausted or lanczos.steps == most):
        lanczos.step()
        least = float(lanczos.values[0])
        noise = max(noise, _NOISE * hessian.accuracy * np.abs(lanczos.values).max())
        is_last = lanczos.is_exhausted or lanczos.steps in (most, len(start))
        if least < -noise and (is_last or last - least < -_SETTLED * least):
            lower = _lower_along(hessian, lanczos.least_vector(), least, margin)
            if lower is None:  # so the products are coarser than they seemed
                noise = -2 * least
        is_proven = least > -noise and lanczos.residual(noise) <= _CHANCE
        last = least
    if not lanczos.steps:
        return Curvature(0.0, start, 1.0, 0.0, True, 0, None)
    direction = lanczos.least_vector()
    curvature = last / chart.length(direction) ** 2
    return Curvature(curvature, direction, last, noise, is_proven, lanczos.steps, lower)


def _lower_along(
    hessian: Hessian, direction: Array, curvature: float, margin: Margin
) -> Candidate | None:
    """Try both ways, from the shortest step at which the fall should be clear."""
    chart = hessian.chart
    change = chart.relative_changes(direction).max()
    unit = direction / change
    fall = -curvature / change**2 / 2
    step = max(
        math.sqrt(_VISIBLE * margin.rounding / fall), _VISIBLE * margin.slope / fall
    )
    step = max(step, chart.candidate.precision**0.5)
    found = []
    for way in (unit, -unit) if step < 1 else ():

        def curve(length: float, way: Array = way) -> Candidate:
            return chart.moved(length * way)

        try:
            first = curve(step)
        except thin.NotFinite:
            continue
        if margin.is_beaten(first.cost, step):
            found.append(descent.lengthened(curve, step, first))
    return min(found, key=lambda x: x.cost, default=None)
