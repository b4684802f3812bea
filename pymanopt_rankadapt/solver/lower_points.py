"""Searches for a lower point where first derivatives cannot show one."""

from __future__ import annotations

import math

import numpy as np

from ..linalg import thin
from ..manifolds.points import Point
from ..objective.iterate import Iterate
from . import rank_changes
from .accuracy import COMPARED, SLACK, TOLERANCE
from .moves import Jump, Moves, Solve
from .run import ROUGH_TOLERANCE, Run, distance
from .status import Event

PERTURBATION = 1e-3
"""The relative size of a nudge: far above rounding, and within the quadratic model. It
is also the share of a nudge that one free direction among a million keeps."""
# The steps that a descent from there gets, and those past the threshold, which flat
# directions need more than the gradient shows.
_STEPS, _LAST_STEPS = 200, 3


def lower_at_zero(run: Run) -> Iterate | None:
    """Zero, if it is lower. An iterate nears a minimum there without getting there."""
    origin, iterate = run.origin, run.current
    is_lower = (
        origin
        and not run.min_rank
        and origin.cost < iterate.cost - run.accuracy.rounding(run.current)
    )
    return origin if is_lower else None


def lower_point(run: Run) -> Iterate | None:
    """A clearly lower point at or near zero, or with the weakest component traded."""
    iterate = run.current
    if not iterate.rank:
        return _leave_zero(run)
    if zero := lower_at_zero(run):
        return zero
    if run.spare or iterate.rank == min(run.variety.shape):
        return None  # the whole gradient vanishes
    if run.accuracy.has_vanished(run.current):
        return None
    # At the rank bound the normal part is out of reach until a component makes room.
    top = run.spectrum(1, ROUGH_TOLERANCE, is_rough=True)
    if COMPARED * top.top <= run.threshold:
        return None
    with run.excursion():
        if iterate.rank == run.min_rank:
            swapped: Iterate | None = run.evaluate(top.descent(1))
        else:
            cut = rank_changes.truncated(run, iterate.rank - 1)
            swapped = (
                rank_changes.increased(run, cut, top.descent(1))
                if cut.cost < math.inf
                else None
            )
    margin = run.accuracy.rounding(run.current) + run.threshold * iterate.size
    return swapped if swapped and swapped.cost < iterate.cost - margin else None


def _leave_zero(run: Run) -> Iterate | None:
    """Where the gradient vanishes at zero, try a random direction at many scales."""
    iterate = best = run.current
    if (
        run.variety.is_convex
        or run.accuracy.gradient_scale > run.accuracy.zero_gradient
    ):
        return None
    u, _, vt = run.variety.random_point(1)
    for exponent in range(-96, 97, 4):
        s = np.array([2.0**exponent])
        trials = (run.evaluate(Point(sign * u, s, vt)) for sign in (1, -1))
        trial = min(trials, key=lambda x: x.cost)
        if trial.cost < best.cost - run.accuracy.rounding(run.current):
            best = trial
        elif best is not iterate or trial.cost > iterate.cost + abs(iterate.cost):
            break
    return None if best is iterate else best


def descend_from_perturbation(run: Run) -> Moves[Iterate | None]:
    """Descend from a random point nearby. Return where that ends, unless it is here.

    From a minimum that is not unique it leads to another. The run is left where it was.
    """
    before = near = run.current
    s = before.point.s
    size = PERTURBATION * s[-1]
    try:
        local = run.local_model(iterate=near)
        noise = local.tangent(run.rng.standard_normal(len(local.gradient)))
        near = local.retract(noise * size / (local.length(noise) or 1.0))
    except thin.NotFinite:
        return None
    radius = (
        PERTURBATION * size
        + SLACK * run.threshold / run.accuracy.least_gradient_scale * s[0]
    )
    radius *= distance(run.variety, near, before) / size if size else 1.0

    def is_back(iterate: Iterate) -> bool:
        return (
            iterate.cost == math.inf or distance(run.variety, iterate, before) <= radius
        )

    if is_back(near):
        return None
    lower, accuracy = before.cost - run.accuracy.negligible(run.current), run.accuracy
    threshold = min(
        run.threshold, max(TOLERANCE * accuracy.least_gradient_scale, accuracy.floor)
    )
    with run.excursion():
        yield Jump(near, Event.ESCAPE)
        yield Solve(
            lambda iterate: (
                is_back(iterate)
                or iterate.cost < lower
                or iterate.gradient_norm <= threshold
            ),
            _STEPS,
        )
        yield Solve(is_back, _LAST_STEPS)
        end = None if is_back(run.current) else run.current
        yield Jump(before, Event.RESTORE)
    return end
