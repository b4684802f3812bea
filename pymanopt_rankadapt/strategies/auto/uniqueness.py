"""Whether a point that fits exactly is the only one of its rank to do so."""

from __future__ import annotations

import math

import numpy as np

from ...engine.moves import Jump, Moves, Solve
from ...engine.records import Event
from ...engine.run import DEFAULT_TOLERANCE, Run
from ...linalg import thin
from ...manifolds.points import from_product, widened
from ...objective.interface import Evaluation
from .solves import undone

# Curvatures within this ratio are those of a cost that sees all directions alike.
_ISOMETRY = 1.3
# The relative size of a move: far above rounding, and within the quadratic model.
_MOVE = 1e-3
# The share of a random move that one free direction among a million keeps.
_REMAINDER = 1e-3
# The relative error that convergence may leave, and the steps allowed for the return.
_ACCURACY, _STEPS = 1e-7, 50
# Steps past the threshold, which flat directions need more than the gradient shows.
_LAST_STEPS = 3
# The data do not see a move if it shows in them by under this share of a random one.
_UNSEEN = 0.01


def is_isometric(run: Run) -> bool:
    """Whether the cost curves alike along each component and a random direction.

    So it does where the data determine a matrix of this rank. A component that only
    interpolates them is drawn to the cells that are seen, or away from them. This
    takes one evaluation.
    """
    at = run.current
    u, s, vt = point = at.point
    if at.rank < min(run.layout.variety.shape):
        left, right = (
            thin.orthonormalize(run.rng.standard_normal((len(x), 1)), x, run.rng, True)
            for x in (u, vt.conj().T)
        )
        point = widened(point, left, np.zeros(1), right)
    moved = run.evaluate(point._replace(s=point.s + _MOVE * s[0]))
    rises = moved.core.diagonal() - (moved.curvature - at.curvature) * moved.point.s
    rises = rises.real
    rises[: at.rank] -= at.core.diagonal().real
    return bool(rises.max() < _ISOMETRY * rises.min())


def isolation(run: Run) -> Moves[tuple[bool, bool]]:
    """Whether descent from nearby leads back here, and if surely to another minimum."""
    before = run.current
    u, s, vt = before.point
    size = _MOVE * s[-1]
    a, b = (
        size / x.size**0.5 * thin.normal_like(run.rng, x.shape, x)
        for x in (u, vt.conj().T)
    )
    near = run.evaluate(run.feasible(from_product(u + a / s, vt.conj().T * s + b)))
    if near.cost == math.inf:
        return True, False

    def is_back(at: Evaluation) -> bool:
        distance = run.layout.variety.dist(at.point, before.point)
        return distance <= _REMAINDER * size + _ACCURACY * s[0]

    if is_back(near):
        return True, False
    with undone(run):
        yield Jump(near, Event.ESCAPE)
        yield Solve(lambda at: is_back(at) or at.gradient_norm <= run.threshold, _STEPS)
        yield Solve(is_back, _LAST_STEPS)
        has_returned = is_back(run.current)
        is_another = not has_returned and _is_another(run, before)
        yield Jump(before, Event.RESTORE)
    return has_returned, is_another


def _is_another(run: Run, before: Evaluation) -> bool:
    """Whether the cost cannot tell two points apart, and not just for rounding."""
    if run.samples is None:
        return run.floor <= DEFAULT_TOLERANCE * run.least_reference
    variety, samples = run.layout.variety, run.samples
    points = run.current.point, before.point
    misfit = max(samples.misfit(u * s, vt.conj().T) for u, s, vt in points)
    seen = variety.dist(*points)
    seen *= math.sqrt(samples.size / math.prod(variety.shape))
    return misfit <= _UNSEEN * seen + samples.rounding
