"""Single steps along a vector of the tangent cone, for the papers' methods."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

from ..linalg import thin
from ..local_models.general import GeneralVariety
from ..manifolds import vectors
from ..manifolds.points import Point
from ..manifolds.vectors import TangentVector
from ..objective.iterate import Iterate
from ..objective.layout import OtherFactors
from ..objective.matrix_objective import Objective
from ..solver.line_search import Trial, wolfe_search
from ..solver.run import Run

Curve = Callable[[float], Point]


def objective(run: Run) -> Objective:
    """The cost behind a run on general matrices."""
    assert isinstance(run.variety, GeneralVariety)
    return run.variety.objective


def trials(
    run: Run,
    start: Any,
    curve: Curve,
    direction: TangentVector,
    other_factors: OtherFactors | None = None,
) -> Callable[[float], Trial[Iterate | None]]:
    """The trials along a curve that leaves ``start`` in this direction."""
    left, right = vectors.as_product(start.point, direction)

    def trial(step: float) -> Trial[Iterate | None]:
        try:
            point = curve(step)
        except thin.NotFinite:
            return Trial(step, math.inf, math.nan, None)
        if len(point.s) < run.min_rank:
            return Trial(step, math.inf, math.nan, None)
        others = (
            start.other_factors
            if other_factors is None
            else run.variety.layout.retract_others(
                start.other_factors, other_factors, step
            )
        )
        iterate = run.evaluate(point, others)
        slope = iterate.slope(left, right) if iterate.cost < math.inf else math.nan
        if other_factors:
            slope += run.variety.layout.inner_product_of_others(
                others, iterate.other_gradients, other_factors
            )
        return Trial(step, iterate.cost, slope, iterate)

    return trial


def first_step(run: Run, start: Any, direction: TangentVector) -> float:
    """The step along a projected gradient: exact on the line if the cost can say."""
    square = vectors.inner_product(direction, direction)
    curvature = objective(run).line_curvature(
        *vectors.as_product(start.point, direction)
    )
    if curvature and curvature > 0 and not start.curvature:
        return square / curvature
    if run.accuracy.step or not square:
        return run.accuracy.step or 1.0
    # Any guess will do for the search, but one that scales with the problem keeps
    # the whole run independent of scale.
    length = thin.norm(start.point.s) or abs(start.cost) / math.sqrt(square) or 1.0
    return length / math.sqrt(square)


def minimize_along(
    run: Run,
    start: Any,
    curve: Curve,
    direction: TangentVector,
) -> Trial[Iterate | None] | None:
    """Nearly minimize along a curve that starts along minus a projected gradient."""
    square = vectors.inner_product(direction, direction)
    if not square:
        return None
    return wolfe_search(
        trials(run, start, curve, direction),
        start.cost,
        -square,
        first_step(run, start, direction),
        run.accuracy.slack(start),
        flatness=0.1,
    )
