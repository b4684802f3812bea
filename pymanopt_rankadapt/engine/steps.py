"""Single steps along a vector of the tangent cone."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from ..linalg import thin
from ..manifolds import vectors
from ..manifolds.points import Point, in_order, widened
from ..manifolds.vectors import TangentVector
from ..objective.interface import Evaluation
from ..objective.layout import Rest
from .line_search import Trial, wolfe_search
from .run import Run

Curve = Callable[[float], Point]


def moved_rest(run: Run, rest: Rest, direction: Rest, step: float) -> Rest:
    """Retract in the other factors of a product."""
    return tuple(
        manifold.retraction(point, step * vector)
        for manifold, point, vector in zip(run.layout.others, rest, direction)
    )


def trials(
    run: Run,
    start: Evaluation,
    curve: Curve,
    direction: TangentVector,
    rest: Rest | None = None,
    regularization: float = 0.0,
) -> Callable[[float], Trial[Evaluation | None]]:
    """The trials along a curve that leaves ``start`` in this direction."""
    left, right = _factors(start, direction)

    def trial(step: float) -> Trial[Evaluation | None]:
        try:
            point = curve(step)
        except thin.NotFinite:
            return Trial(step, math.inf, math.nan, None)
        if len(point.s) < run.constraint.min_rank:
            return Trial(step, math.inf, math.nan, None)
        others = start.rest if rest is None else moved_rest(run, start.rest, rest, step)
        at = run.evaluate(run.feasible(point), others)
        seen = at.regularized(regularization)
        slope = seen.slope(left, right) if at.cost < math.inf else math.nan
        if rest:
            slope += run.layout.rest_inner_product(others, at.rest_gradient, rest)
        return Trial(step, seen.cost, slope, at)

    return trial


def _factors(start: Evaluation, direction: TangentVector) -> tuple[np.ndarray, ...]:
    normal = direction.normal
    if normal is not None and not any(part.any() for part in direction):
        return normal.u * normal.s, normal.vt.conj().T
    return vectors.as_product(start.point, direction)


def first_step(run: Run, start: Evaluation, direction: TangentVector) -> float:
    """The step along a projected gradient: exact on the line if the cost can say."""
    square = vectors.inner_product(direction, direction)
    curvature = run.objective.line_curvature(*_factors(start, direction))
    if curvature and curvature > 0 and not start.curvature:
        return square / curvature
    if run.step or not square:
        return run.step or 1.0
    # Any guess will do for the search, but one that scales with the problem keeps
    # the whole run independent of scale.
    length = thin.norm(start.point.s) or abs(start.cost) / math.sqrt(square) or 1.0
    return length / math.sqrt(square)


def minimize_along(
    run: Run,
    start: Evaluation,
    curve: Curve,
    direction: TangentVector,
    regularization: float = 0.0,
) -> Trial[Evaluation | None] | None:
    """Nearly minimize along a curve that starts along minus a projected gradient."""
    square = vectors.inner_product(direction, direction)
    if not square:
        return None
    return wolfe_search(
        trials(run, start, curve, direction, regularization=regularization),
        start.regularized(regularization).cost,
        -square,
        first_step(run, start, direction),
        run.slack(start),
        flatness=0.1,
    )


def normal_step(
    run: Run, start: Evaluation, descent: Point, regularization: float = 0.0
) -> Evaluation | None:
    """Raise the rank along leading triplets of minus the normal part."""

    def curve(step: float) -> Point:
        return in_order(
            widened(start.point, descent.u, step * descent.s, descent.vt.conj().T)
        )

    zero = run.layout.variety.zero_vector(start.point)
    found = minimize_along(run, start, curve, zero.with_normal(descent), regularization)
    if found is None:
        return None
    run.step = found.step
    return found.payload


def measure_step(run: Run) -> None:
    """Set ``run.step`` from a search along the gradient, without moving."""
    start = run.current
    stratum, direction = run.layout.variety.stratum(start.rank), -start.gradient
    found = None
    if start.gradient_norm > run.threshold:
        found = minimize_along(
            run,
            start,
            lambda t: stratum.retraction(start.point, t * direction),
            direction,
        )
    size = thin.norm(start.point.s) or 1.0
    run.step = found.step if found else size / (run.reference or 1.0)
