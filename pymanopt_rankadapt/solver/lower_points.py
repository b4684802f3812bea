"""Searches for a lower point where first derivatives cannot show one.

The candidates are the zero matrix, a random component of any size if the gradient
vanishes at zero, an exchange of the weakest component at the rank bound, and the end of
a descent from a random perturbation.
"""

from __future__ import annotations

import math

import numpy as np

from ..linalg import thin
from ..manifolds.points import Point
from ..objective.iterate import Iterate
from ..objective.normal import Spectrum
from ..verification.verdict import TOLERANCE
from . import rank_changes
from .moves import Jump, Moves, Solve
from .run import ROUGH_TOLERANCE, Run, distance
from .status import Event

PERTURBATION = 1e-3
"""The size of a perturbation, relative to the least singular value: far above rounding,
and within the quadratic model. Tuned."""
# A descent has returned once this fraction of the perturbation is left. Derived: one
# free direction among a million keeps 1/√10⁶ of a random vector.
_RETURN_FRACTION = 1e-3
# It may be this many tolerances further away, as any converged point may. Tuned.
_RETURN_TOLERANCES = 100
# The most steps of the descent from a perturbation. Tuned.
_DESCENT_STEPS = 200
# The steps that follow, since flat directions need more than the gradient shows. Tuned.
_EXTRA_STEPS = 3
# An exchange is tried if this fraction of the top slope exceeds the threshold. Tuned.
_EXCHANGE_FRACTION = 0.1
# The binary exponents of the sizes at which a component is tried at zero. Tuned.
_SIZE_EXPONENTS = range(-96, 97, 4)


def lower_at_zero(run: Run) -> Iterate | None:
    """Return the iterate at zero, if it is feasible and lower than the current one.

    A descent approaches a minimum at zero without ever getting there.
    """
    if run.origin is None or run.min_rank:
        return None
    if run.origin.cost < run.current.cost - run.accuracy.rounding(run.current):
        return run.origin
    return None


def lower_point(run: Run) -> Iterate | None:
    """Look for a point that is clearly lower than the current, stationary one."""
    iterate = run.current
    if not iterate.rank:
        return _leave_zero(run)
    zero = lower_at_zero(run)
    if zero is not None:
        return zero
    if run.spare or iterate.rank == min(run.variety.shape):
        return None  # the whole gradient vanishes
    if run.accuracy.has_vanished(iterate):
        return None

    # At the rank bound the normal part cannot be used until a component makes room.
    spectrum = run.spectrum(1, ROUGH_TOLERANCE, is_rough=True)
    if _EXCHANGE_FRACTION * spectrum.largest_excess <= run.threshold:
        return None
    with run.excursion():
        exchanged = _exchange_weakest(run, spectrum)
    margin = run.accuracy.rounding(iterate) + run.threshold * iterate.size
    if exchanged is not None and exchanged.cost < iterate.cost - margin:
        return exchanged
    return None


def _exchange_weakest(run: Run, spectrum: Spectrum) -> Iterate | None:
    """Replace the last component of X by the steepest one of the normal part."""
    rank = run.current.rank
    if rank == run.min_rank:
        # X has one component, and the manifold allows no truncation to zero.
        return run.evaluate(spectrum.descent(1))
    truncated = rank_changes.truncated(run, rank - 1)
    if not truncated.cost < math.inf:
        return None
    return rank_changes.increased(run, truncated, spectrum.descent(1))


def _leave_zero(run: Run) -> Iterate | None:
    """Where the gradient vanishes at X = 0, try ± s u vᴴ for random u, v and growing s.

    The search ends once the cost has stopped falling, or has risen by its own size.
    Return the lowest point, if it is clearly below zero's cost.
    """
    accuracy = run.accuracy
    if run.variety.is_convex or accuracy.gradient_scale > accuracy.zero_gradient:
        return None
    zero = run.current
    best = zero
    u, _, vt = run.variety.random_point(1)
    for exponent in _SIZE_EXPONENTS:
        s = np.array([2.0**exponent])
        trials = (run.evaluate(Point(sign * u, s, vt)) for sign in (1, -1))
        trial = min(trials, key=lambda iterate: iterate.cost)
        if trial.cost < best.cost - accuracy.rounding(zero):
            best = trial
        elif best is not zero or trial.cost > zero.cost + abs(zero.cost):
            break
    return None if best is zero else best


def descend_from_perturbation(run: Run) -> Moves[Iterate | None]:
    """Descend from a random point nearby. Return where that ends, unless it is here.

    From a saddle it leads lower, and from a minimum that is not unique it leads to
    another. The run is left where it was.
    """
    before = run.current
    length = PERTURBATION * before.point.s[-1]
    perturbed = _perturbed(run, length)
    if perturbed is None:
        return None
    radius = _return_radius(run, perturbed, length)

    def has_returned(iterate: Iterate) -> bool:
        if iterate.cost == math.inf:
            return True
        return distance(run.variety, iterate, before) <= radius

    if has_returned(perturbed):
        return None
    accuracy = run.accuracy
    lower_cost = before.cost - accuracy.negligible(before)
    # A loose tolerance of the user's must not end this descent early.
    default_threshold = max(TOLERANCE * accuracy.least_gradient_scale, accuracy.floor)
    threshold = min(run.threshold, default_threshold)

    def is_decided(iterate: Iterate) -> bool:
        return (
            has_returned(iterate)
            or iterate.cost < lower_cost
            or iterate.gradient_norm <= threshold
        )

    with run.excursion():
        yield Jump(perturbed, Event.ESCAPE)
        yield Solve(is_decided, _DESCENT_STEPS)
        yield Solve(has_returned, _EXTRA_STEPS)
        end = None if has_returned(run.current) else run.current
        yield Jump(before, Event.RESTORE)
    return end


def _perturbed(run: Run, length: float) -> Iterate | None:
    """Take a random tangent step of this length. Return None if it is not finite."""
    try:
        model = run.local_model()
        direction = model.tangent(run.rng.standard_normal(len(model.gradient)))
        return model.retract(direction * length / (model.length(direction) or 1.0))
    except thin.NotFinite:
        return None


def _return_radius(run: Run, perturbed: Iterate, length: float) -> float:
    """Return the distance from the current point within which a descent has returned.

    ``length`` is that of the step to ``perturbed``, in the working variable. The radius
    is in the user's variable, as ``distance`` is.
    """
    relative_error = (
        _RETURN_TOLERANCES * run.threshold / run.accuracy.least_gradient_scale
    )
    radius = _RETURN_FRACTION * length + relative_error * run.current.point.s[0]
    if length:
        radius *= distance(run.variety, perturbed, run.current) / length
    return radius
