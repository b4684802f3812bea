"""Line searches along a vector of the tangent cone, for the published methods.

A search leaves a general matrix X along a curve t ↦ R(t ξ), where R is a retraction
and ξ is a vector of the tangent cone at X. Where ξ is a projection of −∇f, the slope of
the cost at t = 0 is −‖ξ‖².
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import cast

from ..linalg import thin
from ..local_models.general import GeneralVariety
from ..manifolds import vectors
from ..manifolds.points import Point
from ..manifolds.vectors import TangentVector
from ..objective.iterate import Iterate
from ..objective.layout import OtherFactors
from ..objective.matrix_objective import Evaluation, Objective
from ..solver.line_search import Trial, wolfe_search
from ..solver.run import Run

FLATNESS = 0.1
"""A search by slopes shrinks the slope to this share. Cited: Wolfe's c₂ for an accurate
search (Nocedal and Wright 2006)."""

Curve = Callable[[float], Point]
"""Maps a step t to the point R(t ξ)."""


def objective_of(run: Run) -> Objective:
    """Return the objective of a run on general matrices."""
    assert isinstance(run.variety, GeneralVariety)
    return run.variety.objective


def as_evaluation(iterate: Iterate) -> Evaluation:
    """Return an iterate of a run on general matrices, under the type that it has."""
    return cast(Evaluation, iterate)


def trial_function(
    run: Run,
    start: Iterate,
    curve: Curve,
    direction: TangentVector,
    other_directions: OtherFactors | None = None,
) -> Callable[[float], Trial[Iterate | None]]:
    """Return the function by which a line search evaluates a step along a curve.

    The curve leaves ``start`` along ``direction``. The other factors of a product move
    along ``other_directions``, if those are given. A trial has an infinite cost and no
    iterate where the curve is not finite, or falls below the least rank.
    """
    layout = run.variety.layout
    left, right = vectors.as_product(start.point, direction)

    def trial(step: float) -> Trial[Iterate | None]:
        try:
            point = curve(step)
        except thin.NotFinite:
            return Trial(step, math.inf, math.nan, None)
        if len(point.s) < run.min_rank:
            return Trial(step, math.inf, math.nan, None)
        other_factors = start.other_factors
        if other_directions is not None:
            other_factors = layout.retract_others(other_factors, other_directions, step)
        iterate = run.evaluate(point, other_factors)
        slope = iterate.slope(left, right) if iterate.cost < math.inf else math.nan
        if other_directions:
            slope += layout.inner_product_of_others(
                other_factors, iterate.other_gradients, other_directions
            )
        return Trial(step, iterate.cost, slope, iterate)

    return trial


def first_step(run: Run, start: Evaluation, direction: TangentVector) -> float:
    """Return the first trial step along ξ = ``direction``, a projection of −∇f.

    For a quadratic cost it is ‖ξ‖² / ⟨ξ, ∇²f ξ⟩, which minimizes on the straight line.
    For another cost, or on a curved constraint set, it is the run's last step if any.
    """
    squared_norm = vectors.inner_product(direction, direction)
    left, right = vectors.as_product(start.point, direction)
    curvature = objective_of(run).line_curvature(left, right)
    if curvature and curvature > 0 and not start.curvature:
        return squared_norm / curvature
    if run.accuracy.step:
        return run.accuracy.step
    if not squared_norm:
        return 1.0
    # Any guess will do for the search, but one that scales with the problem keeps
    # the whole run independent of scale.
    length = thin.norm(start.point.s)
    if not length:
        length = abs(start.cost) / math.sqrt(squared_norm) or 1.0
    return length / math.sqrt(squared_norm)


def minimize_along(
    run: Run, start: Evaluation, curve: Curve, direction: TangentVector
) -> Trial[Iterate | None] | None:
    """Nearly minimize the cost on a curve that starts along a projection of −∇f.

    Return the trial that the search accepts, or None if it finds no step.
    """
    squared_norm = vectors.inner_product(direction, direction)
    if not squared_norm:
        return None
    return wolfe_search(
        trial_function(run, start, curve, direction),
        start.cost,
        -squared_norm,
        first_step(run, start, direction),
        run.accuracy.slack(start),
        flatness=FLATNESS,
    )
