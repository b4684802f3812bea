"""Trial points of lower and of higher rank. None of them changes the run's iterate."""

from __future__ import annotations

import math

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point, sorted_point, widened
from ..objective.iterate import SMALLEST, Iterate, Undefined
from ..verification.verdict import MOST_ROUNDING
from .line_search import Trial, wolfe_search
from .run import Run

# The line search of an increase shrinks the slope to this share. Cited: Wolfe's c₂ for
# an accurate search (Nocedal and Wright 2006).
_FLATNESS = 0.1


def truncated(run: Run, rank: int) -> Iterate:
    """Evaluate the best approximation of this rank to the current matrix."""
    return with_components(run, slice(rank))


def with_components(run: Run, components: slice | Array) -> Iterate:
    """Evaluate the sum of some of the current matrix's components.

    A cost that inverts X can take any value at a singular matrix. So a fall that is
    far beyond the cost's scale marks the point as undefined.
    """
    iterate = run.current
    part = run.evaluate(iterate.point.select(components))
    largest_fall = run.accuracy.largest_gradient_scale * iterate.size / MOST_ROUNDING
    if iterate.cost - part.cost > largest_fall + run.accuracy.rounding(iterate):
        return Undefined(part.point, part.other_factors)
    return part


def increased(
    run: Run, start: Iterate, descent: Point, regularization: float = 0.0
) -> Iterate | None:
    """Minimize f(X + t D) + regularization · ‖X + t D‖_* over t, nearly.

    The direction D = ``descent`` is normal to X = ``start``, and its singular values
    are the slopes along its components, so that the slope at t = 0 is −‖D‖². The run
    keeps t as its step. Return None if the line search fails.
    """
    square = thin.dot(descent.s, descent.s)
    if not square:
        return None
    left = descent.u * descent.s
    right = descent.vt.conj().T

    def trial(step: float) -> Trial[Iterate]:
        point = widened(start.point, descent.u, step * descent.s, right)
        iterate = run.evaluate(sorted_point(point), start.other_factors)
        regularized = iterate.regularized(regularization)
        if iterate.cost == math.inf:
            return Trial(step, regularized.cost, math.nan, iterate)
        return Trial(step, regularized.cost, regularized.slope(left, right), iterate)

    first_step = run.variety.increase_hints.exact_step(start, descent)
    first_step = first_step or run.accuracy.step
    if not first_step:
        # Any guess will do for the search, but one with the right units saves trials.
        length = start.size or abs(start.cost) / square**0.5 or 1.0
        first_step = length / square**0.5
    cost = start.regularized(regularization).cost
    slack = run.accuracy.slack(start)
    best = wolfe_search(trial, cost, -square, first_step, slack, _FLATNESS)
    if best is None or best.step * descent.s[0] < SMALLEST:
        return None
    run.accuracy.step = best.step
    return best.payload
