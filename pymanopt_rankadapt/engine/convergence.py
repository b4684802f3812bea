"""The checks that stand between a small gradient and the word "converged"."""

from __future__ import annotations

import math

import numpy as np

from ..linalg import thin
from ..manifolds import vectors
from ..manifolds.points import Point
from ..objective.interface import Evaluation
from .noise import measure_noise
from .recognition import least_squares
from .run import MAX_NOISE, Run
from .start import random_rank_one
from .steps import moved_rest, normal_step

# A solver that has stalled within this many rounding errors of zero has arrived.
_STALLED_NOISE = 1e3
# The most relative stationarity that the rounding of the cost can excuse.
_HALF_THE_DIGITS = 1e-6
# If the rounding floor could hide a step and a gain of this relative size, only a cost
# of about zero proves a minimum.
_HIDING = 1e-5


def is_settled(run: Run) -> bool:
    """Whether the point is stationary, to the tolerance or to its rounding errors."""
    if run.stalled or run.floor >= run.threshold:
        measure_noise(run)
    if run.is_stationary():
        return True
    if not run.stalled:
        return False
    least_squares(run)  # it may show that only the data's rounding is left
    # A solver that compares costs can see no step that gains less than their rounding.
    unseen = math.sqrt(run.rounding(run.current) / (run.step or math.inf))
    return run.stationarity() <= max(
        min(_STALLED_NOISE * run.gradient_noise, MAX_NOISE * run.reference),
        min(unseen, _HALF_THE_DIGITS * run.least_reference),
    )


def is_precision_limited(run: Run) -> bool:
    """Whether rounding ended the run short of a claim that it cannot make."""
    at = run.current
    size, flat = run.size(at), run.curved_reference
    hides_a_step = run.floor > _HIDING * flat
    hides_a_gain = run.floor * size > _HIDING * abs(at.cost)
    zero = max(_HIDING**2 * flat * size, run.data_rounding)
    if hides_a_step and hides_a_gain and abs(at.cost) > zero:
        return True
    asked = run.goal.threshold(run.reference)
    return not run.goal.is_default and run.stationarity(counts_rounding=True) > asked


def lower_point(run: Run) -> Evaluation | None:
    """A clearly lower point, found where first derivatives cannot show one."""
    at = run.current
    if not at.rank:
        return _leave_zero(run)
    if run.origin and not run.constraint.min_rank:
        # An iterate nears a minimum at zero without ever getting there.
        margin = 0.0 if run.is_flat_at_zero else run.rounding(at)
        if run.origin.cost <= at.cost - margin:
            return run.origin
    if run.spare or at.rank == min(run.layout.variety.shape):
        return None  # the whole gradient vanishes
    if run.objective.is_rough:
        return None
    # At the rank bound the normal part is out of reach until a component makes room.
    weakest = at.point.s[-1]
    if at.residual is not None and at.cost <= run.negligible(at):
        return None  # a sum of squares can go no lower
    rough = run.spectrum(1, 1.0, extra=3, max_steps=2).triplets.values[0]
    if rough <= max(10 * run.threshold, run.penalty / 2):
        return None
    top = run.spectrum(1, 0.01, max_steps=30)
    if not top.top:
        return None
    swapped = _swap(run, top.descent(1))
    margin = run.rounding(at) + 10 * run.threshold * max(weakest, run.step * top.top)
    return swapped if swapped and swapped.cost < at.cost - margin else None


def _swap(run: Run, descent: Point) -> Evaluation | None:
    """Trade the weakest component for the best normal direction."""
    if run.current.rank == run.constraint.min_rank:
        return run.evaluate(run.feasible(descent))
    step, cut = run.step, run.truncation(run.current.rank - 1)
    swapped = normal_step(run, cut, descent) if cut.cost < math.inf else None
    run.step = step
    return swapped


def _leave_zero(run: Run) -> Evaluation | None:
    """Where the gradient vanishes at zero, try a random direction at many scales."""
    at = run.current
    if run.objective.is_builtin or not run.is_flat_at_zero:
        return None
    direction = random_rank_one(run, 1.0)
    best = at
    for exponent in range(-96, 97, 4):
        trial = run.evaluate(direction._replace(s=np.array([2.0**exponent])))
        if trial.cost < best.cost - run.rounding(at):
            best = trial
        elif best is not at or trial.cost > at.cost + abs(at.cost):
            break
    return None if best is at else best


def gradient_is_wrong(run: Run) -> bool:
    """Whether differences of the cost contradict a hand-written gradient near zero."""
    at = run.current
    if run.objective.trusts_gradient or not at.rank:
        return False
    stratum = run.layout.variety.stratum(at.rank)
    zero = stratum.zero_vector(at.point)
    Up, M, Vp = (thin.normal_like(run.rng, x.shape, x) for x in zero)
    noise = vectors.TangentVector(Up, M, Vp)
    radial = vectors.TangentVector(zero.Up, np.diag(at.point.s), zero.Vp)
    # Shorter than the least singular value, within which sum(s) is smooth.
    size, difference = thin.norm(at.point.s), 2 * run.objective.precision ** (1 / 3)
    for vector, length in ((radial, size), (noise, at.point.s[-1])):
        scale = difference * length / stratum.norm(at.point, vector)
        vector = stratum.to_tangent_space(at.point, scale * vector)
        rest = tuple(
            difference * manifold.projection(point, point)
            for manifold, point in zip(run.layout.others, at.rest)
        )
        ahead, behind = (
            run.evaluate(
                stratum.retraction(at.point, sign * vector),
                moved_rest(run, at.rest, rest, sign),
            ).cost
            for sign in (1, -1)
        )
        reach = math.hypot(difference * length, *map(thin.norm, rest))
        allowed = reach * (difference * run.reference + 2 * at.gradient_norm)
        allowed += run.rounding(at) + abs(ahead + behind - 2 * at.cost)
        if abs(ahead - behind) > 2 * allowed:
            return True
    return False
