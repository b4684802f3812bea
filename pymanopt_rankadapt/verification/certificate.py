"""How far a point is from the minimum of a convex cost, over all ranks."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg import thin
from . import convexity, rounding
from .candidate import Candidate
from .measurements import Measurements
from .records import Certificate
from .verdict import COARSEST, STEP_TOLERANCES, Verdict

# Rounding errors that a sum over many terms may gather, in units of the last place.
_ULPS = 1e3
# A gap counts as closed within this many tolerances, if that is more than COARSEST.
_GAP_TOLERANCES = 10
# The relative accuracy of the slope of a plane whose slope is well below the penalty.
_PLANE_ACCURACY = 0.01


def certified(
    measured: Measurements,
    verdict: Verdict,
    flatter: Callable[[], Candidate | None],
    has_constraints: bool = False,
) -> Verdict:
    """Add a certificate, if the cost is said or known to be convex.

    ``flatter`` finds a point at which the smooth part's gradient has a spectral norm
    below the penalty. Under constraints, the measurements are of the Lagrangian.
    """
    candidate = measured.candidate
    if not (measured.criteria.is_convex or candidate.claims_convexity):
        return verdict
    normal_norm = max(float(measured.unscaled_top.triplets.values[:1].sum()), 0.0)
    is_limited = exceeds_threshold(measured) and not measured.may_grow
    # On a curved factor, a stationary point proves nothing.
    is_flat = convexity.has_flat_factors(measured)
    is_known = candidate.is_convex or measured.unscaled.is_linear(measured.rng)
    is_refuted = is_flat and not is_known and convexity.is_refuted(measured)
    if is_refuted or not is_flat or not candidate.has_nuclear_penalty():
        certificate = Certificate(False, math.inf, normal_norm, is_limited)
        warning = convexity.WARNING if is_refuted else ""
        return verdict._replace(certificate=certificate, warning=warning)

    gap = candidate.duality_gap(measured.top, measured.rng)
    if gap is None:
        gap = _penalized_gap(measured, flatter)
    is_estimate = gap == math.inf and verdict.converged
    is_estimate &= has_constraints or candidate.penalty > 0
    if is_estimate:
        gap = float(measured.tangent_reductions.sum()) + measured.normal_reduction
    is_global = verdict.converged and not (is_limited or verdict.rests_on_guess)
    is_global &= candidate.acts_as_ball(measured.asked[0] / measured.scales.matrix_size)
    is_global &= gap == math.inf or _is_closed(measured, gap)
    certificate = Certificate(
        bool(is_global),
        float(max(gap, 0.0) + rounding_of_gap(measured)),
        normal_norm,
        is_limited,
        bool(is_estimate),
    )
    return verdict._replace(certificate=certificate)


def exceeds_threshold(measured: Measurements) -> bool:
    """Whether a new component would descend faster than the tangent part explains."""
    if measured.is_exact_fit:
        return False
    if measured.normal_reduction <= STEP_TOLERANCES * measured.tangent_reductions[0]:
        return False
    if measured.criteria.measures_only:
        return bool(measured.normal_reduction > measured.asked[0])
    return not measured.passes(np.array([measured.normal_reduction]))


def rounding_of_gap(measured: Measurements) -> float:
    candidate, terms = measured.candidate, float(measured.widest.max())
    if (
        candidate.iterate.residual is not None
    ):  # a sum of squares errs as its misfit does
        terms = min(terms, candidate.iterate.residual * terms**0.5)
    share = max(_ULPS * thin.EPS, _GAP_TOLERANCES * candidate.precision)
    if measured.is_linear:  # one huge entry of S need not enter the cost
        terms = min(terms, rounding.MARGIN * measured.rounding.cost / share)
    return share * (abs(candidate.cost) + terms)


def _is_closed(measured: Measurements, gap: float) -> bool:
    share = max(COARSEST, _GAP_TOLERANCES * measured.tolerance)
    scale = measured.cost_scales.max()
    if measured.is_linear and measured.criteria.cost_scale == math.inf:
        # One huge entry of S must not hide the rest of the cost.
        value = abs(measured.candidate.iterate.radial_slope)
        scale = min(value, max(STEP_TOLERANCES * scale, abs(measured.candidate.cost)))
    return gap <= max(share * scale, rounding_of_gap(measured))


def _penalized_gap(
    measured: Measurements, flatter: Callable[[], Candidate | None]
) -> float:
    """The gap of f + λ‖X‖_*, for any convex f.

    A plane below f whose slope has a spectral norm of at most λ bounds the minimum by
    its value at zero. The tangent plane at the point is a little too steep, so it is
    mixed with one that is flatter.
    """
    candidate, penalty = measured.candidate, measured.candidate.penalty
    if not penalty or candidate.iterate.other_factors or candidate.is_on_constraint_set:
        return math.inf
    value, slope = _tangent_plane(candidate, measured.top.bound, 0.0)
    if slope <= penalty:
        return candidate.cost - value
    other = flatter()
    if other is None or other.cost == math.inf:
        return math.inf
    top = other.normal_spectrum(1, _PLANE_ACCURACY, 0.0, measured.rng)
    # Along its own components, the other point's smooth part has about this slope.
    relief = float(np.mean(other.iterate.slopes)) if other.rank else 0.0
    other_value, other_slope = _tangent_plane(other, top.bound, relief)
    if not other_slope < penalty:
        return math.inf
    share = (penalty - other_slope) / (slope - other_slope)
    return candidate.cost - max(share * value + (1 - share) * other_value, other_value)


def _tangent_plane(
    candidate: Candidate, normal_norm: float, relief: float
) -> tuple[float, float]:
    """Of the smooth part's tangent plane: its value at zero, and its spectral norm.

    The slope is G = −(λ − relief) U Vᴴ + N + ξ, where ξ is the gradient of the cost
    under the penalty λ − relief.
    """
    iterate = candidate.iterate
    value = iterate.cost - thin.dot(iterate.point.s, iterate.slopes)
    inside = abs(candidate.penalty - relief) if iterate.rank else 0.0
    return value, max(normal_norm, inside) + iterate.regularized(-relief).gradient_norm
