"""One solve at a fixed rank, from a truncation or from a random start."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..._checks import Array
from ...engine.moves import Jump, Moves, Solve
from ...engine.recognition import least_squares
from ...engine.records import Event
from ...engine.run import Run
from ...manifolds.points import from_product
from ...objective.interface import Evaluation

KNEE = 10.0
"""Regularization is the nuclear norm up to this many times the size of the component
that it is meant for, and logarithmic above. Otherwise the bias of the large components
would drown the small ones of a graded spectrum."""
# A continuation starts at this share of the gradient that the weakest components make,
# and ends below the last. It falls by the factor after each stage.
_FIRST_SHARE, _FACTOR, _LAST_SHARE = 0.03, 0.2, 1e-5
# A stage ends after this many steps, or after one that gains under this share.
_STAGE, _LEVEL = 6, 0.01
# A descent is given up when, at the pace of its last stage, it needs this many more.
_HORIZON = 10
# Too low a rank can approach the cost as X goes to infinity. Growth by this factor is
# taken for that.
_GROWTH = 1e3


def concave_weights(s: Array, knee: float) -> Array:
    """The slopes of a regularizer that is linear up to ``knee``."""
    return np.minimum(1, knee / s)


@contextmanager
def undone(run: Run) -> Iterator[None]:
    """Forget what an excursion taught the run about its scales."""
    known = run.curved_reference, run.gradient_noise, run.cost_noise, run.stalled
    yield
    run.curved_reference, run.gradient_noise, run.cost_noise, run.stalled = known


def solve_at_rank(run: Run, rank: int, target: float, is_random: bool) -> Moves[float]:
    """Return the cost reached. Stay there if it meets the target, else go back."""
    before = run.current
    start = _random_start(run, rank) if is_random else run.truncation(rank)
    if start.cost == math.inf:
        return math.inf
    with undone(run):
        yield Jump(start, Event.DECREASE if rank < before.rank else Event.ESCAPE)
        if start.cost > target and (is_random or least_squares(run)):
            yield from _continuation(run)
        yield from _descent(run, target)
        is_bounded = run.current.point.s[0] <= _GROWTH * before.point.s[0]
        if (cost := run.current.cost if is_bounded else math.inf) > target:
            yield Jump(before, Event.RESTORE)
    run.stalled &= cost > target
    return cost


def _random_start(run: Run, rank: int) -> Evaluation:
    point = from_product(*run.layout.random_factors(run.rng, rank))
    size = np.median(run.current.point.s) / point.s[0]
    return run.evaluate(run.feasible(point._replace(s=size * point.s)))


def _continuation(run: Run) -> Moves[None]:
    """Descend under a regularization that fades. It steers past most local minima."""
    reference = run.reference if run.samples else run.least_reference
    share, cost = _FIRST_SHARE, math.inf

    def is_level(at: Evaluation) -> bool:
        nonlocal cost
        gain, cost = cost - at.cost, at.cost
        return gain < _LEVEL * (abs(run.current.cost) + weights[-1] * s[-1])

    while share > _LAST_SHARE and not run.constraint.codimension:
        cost, s = math.inf, run.current.point.s
        weights = concave_weights(s, KNEE * s[-1])
        weights *= share * reference * weights[0]
        if weights @ s < _LEVEL * abs(run.current.cost):
            return
        yield Solve(is_level, _STAGE, weights)
        share *= _FACTOR


def _descent(run: Run, target: float) -> Moves[None]:
    def is_over(at: Evaluation) -> bool:
        return at.cost <= target or at.gradient_norm <= run.threshold / 10

    while not is_over(run.current):
        cost = run.current.cost
        yield Solve(is_over, _STAGE)
        if run.stalled or _HORIZON * (cost - run.current.cost) < cost - target:
            return
