"""The first point of a run, and the scale against which stationarity is judged."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..linalg import thin
from ..manifolds.points import Point
from ..objective.interface import Evaluation
from .run import Run
from .steps import measure_step


def _nothing(run: Run) -> float:
    """A gradient this small is the trace of the probe, or has no square to speak of."""
    return 1e-140 if run.objective.is_builtin else 1e-70


def random_rank_one(run: Run, size: float) -> Point:
    """A seeded random matrix of rank one and this norm."""
    u, v = run.layout.random_factors(run.rng, 1)
    return Point(u / thin.norm(u), np.full(1, float(size)), v.conj().T / thin.norm(v))


def gradient_at_half(run: Run, at: Evaluation) -> float:
    """The gradient's size halfway to zero: a scale that outlasts convergence."""
    half = run.evaluate(at.point._replace(s=at.point.s / 2), at.rest)
    return math.hypot(half.gradient_norm, half.curvature * thin.norm(half.point.s))


def begin(run: Run, initial_point: Any) -> None:
    """Set the run's current point, its reference and its step."""
    objective = run.objective
    zero, rest = run.layout.origin(run.rng)
    given = None
    if initial_point is not None:
        given = run.layout.checked_start(initial_point, rest)
    # The plain call comes first: its errors are the clearest.
    if not run.objective.is_builtin:
        objective.cost(*(given or (zero, rest)))
    origin = run.current = run.evaluate(zero, rest)
    steepest = None
    if origin.cost < math.inf:
        run.origin = origin
        objective.check(origin)
        try:
            top = run.rough_spectrum()
            steepest = top.descent(1)
            run.reference = math.hypot(top.triplets.values[0], origin.gradient_norm)
        except thin.NotFinite:
            run.origin = None

    point, rest = given or (zero, rest)
    if len(point.s) < run.constraint.min_rank or (given is None and not run.origin):
        if steepest is None or run.reference <= _nothing(run) or not len(steepest.s):
            steepest = random_rank_one(run, 1)
        point = run.feasible(steepest)
    if len(point.s) or (given is not None and rest):
        run.current = run.evaluate(point, rest)
    start = run.current
    if start.cost == math.inf:
        raise ValueError(
            "The cost or its gradient is not finite at the start. Check the cost's "
            "data for NaN, or give an initial_point at which it is finite."
        )
    if start.rank and not run.origin:
        objective.check(start)
    if run.reference <= _nothing(run):
        run.is_flat_at_zero = run.origin is not None
        rescale(run)
    run.monitor.record(start, None, 0)
    if start.rank:
        measure_step(run)


def rescale(run: Run) -> None:
    """Take the reference from the current point, where the zero matrix offers none."""
    at = run.current
    half = gradient_at_half(run, at) if at.rank else 0.0
    run.reference = (
        half if 0 < half < math.inf else max(at.gradient_norm, _nothing(run))
    )
