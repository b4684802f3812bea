"""The tests of a local minimum, in order. The first that fails gives the verdict."""

from __future__ import annotations

import math

import numpy as np

from ..linalg import thin
from ..objective.normal import Spectrum
from . import convexity, descent, first_order, newton, recession, rounding, second_order
from .candidate import Candidate
from .chart_hessian import Hessian
from .descent import Margin
from .measurements import Measurements
from .second_order import Curvature
from .verdict import COARSEST, STEP_TOLERANCES, Finding, Verdict

# The relative distance at which new components are tried. A quadratic term there is
# 1e-6 of the cost's scale: far above rounding, and far above the next term.
_NEW_RADIUS = 1e-3
# The same along a direction of zero curvature, where a quartic term must show.
_FLAT_RADIUS = 1e-2
# The cost over new components of one size is a quartic form, with local minima of its
# own. Unless the cost seems convex, the first start is followed by random ones.
_RANDOM_STARTS = 3

_SINGLE_PRECISION = (
    "What more components could fit is below 1.2e-7 of the whole, and was taken for "
    "the rounding of single-precision data. Set tolerance to fit it."
)
_ANOTHER_PENALTY = (
    "The cost has a term in s that is not the nuclear norm, and whose kink at zero can "
    "make a lower rank a local minimum. Other starts may lead lower."
)


def test(measured: Measurements) -> Verdict:
    """Judge a point of a problem that has no constraints but its manifold's."""
    verdict = _first_failure(measured)
    verdict = verdict._replace(stationarity=measured.stationarity)
    if not (verdict.converged and measured.may_grow) or measured.is_exact_fit:
        return verdict
    if verdict.rests_on_guess or first_order.is_normal_part_rounding(measured):
        return verdict._replace(remark=_SINGLE_PRECISION, rests_on_guess=True)
    return verdict


def has_proof(measured: Measurements) -> bool:
    """Whether a stationary point is known to be a global minimum, by convexity."""
    candidate = measured.candidate
    if not (candidate.is_convex or measured.unscaled.is_linear(measured.rng)):
        return False
    return measured.is_exact_fit or measured.passes(
        np.array([measured.normal_reduction])
    )


def _first_failure(measured: Measurements) -> Verdict:
    candidate = measured.candidate
    if measured.criteria.measures_only:
        return Verdict(Finding.UNTESTED)
    if recession.has_underflowed(candidate):
        return Verdict(Finding.NO_MINIMUM)
    if not measured.passes(first_order.reductions(measured)):
        if first_order.is_sharp_minimum(measured):
            remark = "It is a sharp minimum, around which the gradients cancel."
            return Verdict(Finding.CONVERGED, least_curvature=0.0, remark=remark)
        return first_order.failure(measured)

    remark = ""
    if not candidate.has_nuclear_penalty():
        remark = _ANOTHER_PENALTY if measured.spare else ""
        lower = first_order.below_another_penalty(measured)
        if lower:
            return Verdict(Finding.SADDLE, lower=lower, remark=remark)
    if not candidate.trusts_gradient:
        contradiction = first_order.contradiction(measured)
        if contradiction:
            return contradiction

    is_proven = has_proof(measured)
    is_value_enough = (
        measured.is_linear or measured.criteria.min_gradient_norm is not None
    )
    is_fitted = measured.is_exact_fit and not measured.hints.is_stiff
    if is_proven and (is_value_enough or is_fitted):
        return Verdict(Finding.CONVERGED, least_curvature=0.0, remark=remark)

    hessian, noise = _hessian(measured)
    margin = Margin(
        candidate.cost,
        rounding.MARGIN * noise.cost,
        float(
            measured.tangent_reductions.sum()
            + measured.may_grow * measured.normal_reduction
        ),
    )
    curvature, least = None, 0.0
    if not is_proven:
        curvature = second_order.search(hessian, margin, measured.rng)
        least = curvature.least
        if curvature.failure:
            return curvature.failure._replace(least_curvature=least)
        lower = first_order.below_false_limit(measured)
        lower = lower or _below_degenerate_point(measured, hessian, curvature, margin)
        if lower:
            return Verdict(Finding.SADDLE, lower=lower, least_curvature=least)
    verdict = Verdict(Finding.CONVERGED, remark=remark)
    if measured.criteria.min_gradient_norm is None:
        failure = _newton_failure(measured, hessian, noise, curvature)
        verdict = failure or _new_component_failure(measured) or verdict
    return verdict._replace(least_curvature=least)


def _hessian(measured: Measurements) -> tuple[Hessian, rounding.Rounding]:
    """That at the rank of the point, and along new components where N vanishes."""
    candidate, scales = measured.conditioned
    is_flat = candidate.has_flat_coordinates and (
        measured.spare > 0 or measured.passes(np.array([measured.normal_reduction]))
    )
    if is_flat and not candidate.fits_to_rounding():
        candidate = first_order.extended(measured, candidate)
    if candidate is measured.candidate and not is_flat:
        chart = measured.chart
    else:
        chart = scales.chart(candidate, is_flat)
    noise = measured.rounding_in(chart)
    return Hessian(chart, noise, is_flat, measured.rng), noise


def _below_degenerate_point(
    measured: Measurements, hessian: Hessian, curvature: Curvature, margin: Margin
) -> Candidate | None:
    """Descend where neither slopes nor the Hessian decide."""
    if curvature.is_nearly_singular:
        chart = hessian.chart
        step = curvature.direction / chart.relative_changes(curvature.direction).max()
        starts = [chart.moved(sign * _FLAT_RADIUS * step) for sign in (1, -1)]
        lower = descent.descend_around(
            chart.candidate,
            min(starts, key=lambda x: x.cost),
            _FLAT_RADIUS,
            chart.scales,
            margin,
        )
        if lower:
            return lower
    return below_new_component(measured, margin)


def below_new_component(measured: Measurements, margin: Margin) -> Candidate | None:
    """Minimize over new components of a fixed size, unless all of them rise at once."""
    if not measured.spare:
        return None
    own, top = measured.scales, measured.top
    rise = (top.penalty - top.triplets.values[0]) * own.matrix_size
    if rise > COARSEST * max(own.costs[0], own.typical_costs[0]):
        return None
    candidate, scales = measured.conditioned
    # At zero, the size is already that at which the cost begins to change.
    radius = _NEW_RADIUS if candidate.rank else 1.0

    def descend_from(near: Spectrum | None) -> Candidate | None:
        new = candidate.random_component(measured.rng, near)
        start = candidate.widened(new._replace(s=radius * scales.matrix_size * new.s))
        return descent.descend_around(candidate, start, radius, scales, margin)

    lower = descend_from(top if candidate is measured.candidate else None)
    if lower or convexity.seems_to_hold(measured):
        return lower
    return next(filter(None, map(descend_from, [None] * _RANDOM_STARTS)), None)


def _new_component_failure(measured: Measurements) -> Verdict | None:
    """The test of the Newton step, along the steepest new component alone.

    A stiff cost can be flat along it, and far from flat in any direction nearby.
    """
    if measured.is_linear or not measured.candidate.rank:
        return None
    allowed = STEP_TOLERANCES * measured.tolerance
    # A quadratic is lower for twice the length of its Newton step.
    lower = first_order.beyond_new_component(measured, 2 * allowed)
    if lower is None:
        return None
    change = float(lower.iterate.singular_values[-1]) / measured.scales.matrix_size
    if change <= thin.SINGLE_EPS and measured.may_be_single_precision:
        return Verdict(Finding.CONVERGED, rests_on_guess=True)
    return Verdict(Finding.LONG_STEP, lower=lower, excess=max(change / allowed, 1))


def _newton_failure(
    measured: Measurements,
    hessian: Hessian,
    noise: rounding.Rounding,
    curvature: Curvature | None,
) -> Verdict | None:
    """Test ‖δ‖ ≤ 100 · tolerance · ‖x‖, for the Newton step δ of each factor x."""
    chart, tolerance = hessian.chart, measured.tolerance
    allowed = STEP_TOLERANCES * tolerance
    step = newton.solve(hessian, chart.gradient, curvature, allowed)
    change = newton.length(hessian, step, allowed)
    if change <= allowed:
        return None
    if change <= STEP_TOLERANCES * thin.SINGLE_EPS:
        if measured.candidate.fits_to_rounding():
            return None
        if measured.may_grow and measured.has_single_precision_floor:
            return Verdict(Finding.CONVERGED, rests_on_guess=True)
    excess = change / allowed
    if measured.is_linear:  # whose minimum need not be unique
        excess = math.sqrt(
            step.predicted_reduction / (tolerance * measured.cost_scales.min())
        )
        if not excess > 1:
            return None

    if first_order.recedes(measured):
        return Verdict(Finding.NO_MINIMUM)
    verdict = newton.failure(hessian, noise, step, Finding.LONG_STEP)
    raises_rank = verdict.lower and verdict.lower.rank > measured.candidate.rank
    if raises_rank and change <= thin.SINGLE_EPS and measured.may_be_single_precision:
        return Verdict(Finding.CONVERGED, rests_on_guess=True)
    if verdict.finding is Finding.LONG_STEP and not (
        verdict.lower and verdict.is_cost_lower
    ):
        # The step that rounding alone asks for is the accuracy that can be had.
        blur = newton.solve(hessian, noise.gradient, curvature, 0.0)
        bounds = np.maximum(
            rounding.MARGIN * blur.changes, allowed * step.changes.max() / change
        )
        if (step.changes <= bounds).all():
            is_default = measured.criteria.is_default
            if step.is_flat or (is_default and change <= STEP_TOLERANCES * COARSEST):
                return None
            return Verdict(Finding.ROUNDING, excess=excess)
    return verdict._replace(excess=excess)
