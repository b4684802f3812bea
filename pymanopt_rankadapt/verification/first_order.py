"""The first-order condition: no direction of the tangent cone descends.

    ‖P(−∇f)‖ ‖x‖ ≤ tolerance · E,   for each factor x,

where P projects on the tangent cone (Schneider and Uschmajew 2015, Theorem 3.2). For
the matrix, both the gradient at its rank and the top of the normal part must meet it.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.derivatives import ties
from ..manifolds.points import Point
from . import descent, newton, recession, rounding
from .candidate import Candidate
from .chart_hessian import Hessian
from .descent import Curve, Margin
from .measurements import Measurements
from .second_order import MOST_STEPS
from .verdict import COARSEST, STEP_TOLERANCES, TOLERANCE, Finding, Verdict

# A component below this share of the largest may be all that keeps the rank at k.
_WEAK = TOLERANCE**0.5
# Singular values within this relative gap are where a descent ends on a kink of theirs.
_TIE = 1e-6
# A scan along new components begins at this share of the matrix's size, and ends where
# the cost has risen by this many times its scale.
_SCAN_START, _SCAN_RISE = 1e-6, 10.0
# A step is tried where it should gain this many times the cost's rounding.
_VISIBLE = 10
# The gradient around a sharp minimum is compared with that so many times further out.
_FURTHER = 4.0
# A gradient is wrong if it explains under this share of a rise. A quadratic's has four.
_EXPLAINED = 0.01


def reductions(measured: Measurements) -> Array:
    """What each factor can gain to first order."""
    found = measured.tangent_reductions.copy()
    if measured.may_grow and not is_normal_part_rounding(measured):
        found[0] = max(found[0], measured.normal_reduction)
    return found


def is_normal_part_rounding(measured: Measurements) -> bool:
    """Whether single-precision data explain the normal part: surely, or by its look."""
    if measured.normal_reduction <= measured.asked[0]:
        return False
    return measured.candidate.fits_to_rounding() or measured.has_single_precision_floor


def margin(measured: Measurements, with_slope: bool = False) -> Margin:
    slope = float(reductions(measured).sum()) if with_slope else 0.0
    noise = rounding.MARGIN * measured.rounding.cost
    return Margin(measured.candidate.cost, noise, slope)


def failure(measured: Measurements) -> Verdict:
    """The account of a point that misses the condition."""
    found = reductions(measured)
    ratios = found / np.maximum(measured.excused, np.finfo(float).tiny)
    excess = float(ratios.max())
    if (found <= np.maximum(measured.noise_reductions, measured.excused)).all():
        return Verdict(Finding.ROUNDING, excess=excess)
    if recedes(measured):
        return Verdict(Finding.NO_MINIMUM)
    is_near = (found <= COARSEST * measured.widest).all()
    if is_near and not measured.passes(measured.tangent_reductions):
        noise = measured.rounding_in(measured.chart)
        hessian = Hessian(measured.chart, noise, False, measured.rng)
        step = newton.solve(hessian, measured.chart.gradient, None, 0.0, MOST_STEPS)
        verdict = newton.failure(hessian, noise, step, Finding.NOT_STATIONARY)
        if verdict.lower or verdict.finding is Finding.NO_MINIMUM:
            return verdict._replace(excess=excess)
    remark = ""
    s = measured.candidate.iterate.point.s
    if measured.candidate.is_general and ties(s, _TIE).sum() > len(s):
        remark = (
            "Singular values are tied. If the cost has a term such as max(s), it has a "
            "kink here, and the only such term that is supported is sum(s)."
        )
    lower = _steepest_descent(measured, int(ratios.argmax()))
    return Verdict(Finding.NOT_STATIONARY, lower=lower, excess=excess, remark=remark)


def _steepest_descent(measured: Measurements, factor: int) -> Candidate | None:
    """Search along the part of the gradient that failed."""
    chart, gain = measured.chart, reductions(measured)[factor]
    step = min(gain / (measured.scales.typical_costs[factor] or gain), 1.0)
    if gain > measured.tangent_reductions[factor]:
        return _with_new_component(measured, measured.candidate, step)
    direction = np.zeros(len(chart.gradient))
    direction[chart.blocks[factor]] = -chart.gradient[chart.blocks[factor]]
    direction /= chart.relative_changes(direction).max()
    return descent.line_search(
        lambda length: chart.moved(length * direction), step, margin(measured), gain
    )


def _with_new_component(
    measured: Measurements, start: Candidate, step: float
) -> Candidate | None:
    curve = _along_new_component(measured, start)
    if curve is None:
        return None
    return descent.line_search(curve, step, margin(measured), measured.normal_reduction)


def _along_new_component(measured: Measurements, start: Candidate) -> Curve | None:
    new = measured.top.descent(1)
    if not len(new.s) or start.rank == start.layout.variety.max_rank:
        return None

    def curve(length: float) -> Candidate:
        size = length * measured.scales.matrix_size
        return start.widened(new._replace(s=np.full(1, size)))

    return curve


def beyond_new_component(measured: Measurements, length: float) -> Candidate | None:
    """A lower point along the steepest new component, at a relative length or more."""
    if not (measured.spare and measured.normal_reduction) or is_normal_part_rounding(
        measured
    ):
        return None
    level = margin(measured)
    step = max(length, _VISIBLE * level.rounding / measured.normal_reduction)
    curve = _along_new_component(measured, measured.candidate)
    if curve is None or step >= 1:
        return None
    found = descent.tried(curve, step)
    if not (found and level.is_beaten(found.cost)):
        return None
    return descent.lengthened(curve, step, found)


def recedes(measured: Measurements) -> bool:
    """Whether the cost falls towards a limit as the whole point is scaled up."""
    noise = measured.noise_reductions[0]
    return recession.along_radius(measured.candidate, noise, margin(measured))


def is_sharp_minimum(measured: Measurements) -> bool:
    """Whether the point is the tip of a cone, as is an exact fit under a norm.

    The gradient is not small there. But the mean of the gradients on opposite sides
    is, so zero is in the subdifferential of Goldstein (1977). The cost must also rise
    in all directions.
    """
    candidate = measured.candidate
    if not measured.criteria.is_default or candidate.penalty:
        return False
    chart = measured.scales.chart(extended(measured), is_flat=True)
    direction = chart.random(measured.rng)
    if not direction.any():
        return False
    radius = STEP_TOLERANCES * TOLERANCE
    step = radius * direction / chart.relative_changes(direction).max()
    (first, ahead), (second, behind) = chart.sample(step), chart.sample(-step)
    cost = candidate.cost
    if not (cost < first < math.inf and cost < second < math.inf):
        return False
    # Near a smooth minimum, the gradient grows with the distance.
    _, further = chart.sample(_FURTHER * step)
    if not thin.norm(further) < _FURTHER**0.5 * thin.norm(ahead):
        return False
    if thin.norm(ahead + behind) > COARSEST * thin.norm(ahead):
        return False
    starts = [chart.moved(step)]
    if measured.spare and not candidate.has_flat_coordinates:
        new = candidate.random_component(measured.rng, measured.top)
        size = radius * measured.scales.matrix_size
        starts.append(candidate.widened(new._replace(s=size * new.s)))
    level = Margin(cost, (first - cost) * COARSEST)
    return not any(
        descent.descend_around(candidate, start, radius, measured.scales, level)
        for start in starts
    )


def extended(measured: Measurements, candidate: Candidate | None = None) -> Candidate:
    """The candidate with one more component, far below rounding, if it may have one.

    Its tangent space then holds new components too.
    """
    candidate = candidate or measured.candidate
    if not (measured.spare and candidate.has_flat_coordinates):
        return candidate
    near = measured.top if candidate is measured.candidate else None
    new = candidate.random_component(measured.rng, near)
    least = candidate.iterate.point.s.min(initial=measured.scales.matrix_size)
    return candidate.widened(new._replace(s=candidate.precision**2 * least * new.s))


def below_false_limit(measured: Measurements) -> Candidate | None:
    """At rank k, trade a component that has all but vanished for the steepest new one.

    Stationarity is not continuous as a singular value goes to zero (Levin, Kileel and
    Boumal 2023).
    """
    candidate = measured.candidate
    s = candidate.iterate.point.s
    least_rank = candidate.layout.variety.constraint.min_rank
    if measured.may_grow or len(s) <= max(least_rank, 1) or s[-1] > _WEAK * s[0]:
        return None
    if measured.passes(np.array([measured.normal_reduction])):
        return None
    cut = candidate.evaluate(
        candidate.iterate.point.truncated(len(s) - 1), candidate.iterate.other_factors
    )
    step = min(measured.normal_reduction / measured.scales.typical_costs[0], 1.0)
    return _with_new_component(measured, cut, step) if cut.cost < math.inf else None


def below_another_penalty(measured: Measurements) -> Candidate | None:
    """Scan along new components, under a term in s that is not the nuclear norm.

    The steepest single component then says little. The best direction under max(s) has
    equal singular values, and that under norm(s) has those of the normal part. Under
    sum(sqrt(s)) every direction rises at first.
    """
    candidate, size = measured.candidate, measured.scales.matrix_size
    if not measured.spare:
        return None
    top = candidate.normal_spectrum(measured.spare, 1e-6, 0.0, measured.rng)
    steepest = top._replace(penalty=0.0).descent(measured.spare)
    count = len(steepest.s)
    if not count:
        return None
    counts = {min(2**i, count) for i in range(count.bit_length() + 1)}
    directions = [steepest.truncated(i)._replace(s=np.ones(i)) for i in sorted(counts)]
    directions.append(steepest._replace(s=steepest.s / steepest.s[0]))
    rise = _SCAN_RISE * (abs(candidate.cost) + measured.scales.typical_costs[0])

    def lowest_along(new: Point) -> Candidate | None:
        return descent.scan(
            lambda length: candidate.widened(new._replace(s=length * new.s)),
            _SCAN_START * size,
            candidate.cost + rise,
        )

    found = [x for x in map(lowest_along, directions) if x]
    best = min(found, key=lambda x: x.cost, default=None)
    return best if best and margin(measured).is_beaten(best.cost) else None


def contradiction(measured: Measurements) -> Verdict | None:
    """Compare a small gradient with central differences of the cost."""
    candidate, chart = measured.candidate, measured.chart
    level = margin(measured, with_slope=True)
    # They are most accurate over this relative length.
    length = candidate.precision ** (1 / 3)
    direction = chart.random(measured.rng)
    if direction.any():
        step = length * chart.reach(direction) * direction
        (first, ahead), (second, behind) = chart.sample(step), chart.sample(-step)
        if _falls_through(first, second, level, length):
            lower = chart.moved(step if first < second else -step)
            return Verdict(Finding.WRONG_GRADIENT, lower=lower)
        rise = min(first, second) - candidate.cost
        explained = thin.dot(ahead - behind, step)
        is_finite = max(first, second) < math.inf
        if is_finite and rise > level.rounding and explained < _EXPLAINED * rise:
            return Verdict(Finding.WRONG_GRADIENT)
    if candidate.rank and not candidate.is_on_constraint_set:
        point, other_factors = candidate.iterate.point, candidate.iterate.other_factors
        scaled = (point._replace(s=(1 + sign * length) * point.s) for sign in (1, -1))
        larger, smaller = (candidate.evaluate(x, other_factors) for x in scaled)
        if _falls_through(larger.cost, smaller.cost, level, length):
            lower = min(larger, smaller, key=lambda x: x.cost)
            return Verdict(Finding.WRONG_GRADIENT, lower=lower)
    return None


def _falls_through(first: float, second: float, level: Margin, length: float) -> bool:
    """Whether one side is clearly lower, and the other higher: not so at a saddle."""
    is_higher = max(first, second) > level.cost
    return is_higher and level.is_beaten(min(first, second), 2 * length)
