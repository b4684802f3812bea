"""One solve at a fixed rank, from a truncation or from a random start."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ...objective.iterate import Iterate
from ...solver import rank_changes
from ...solver.moves import Jump, Moves, Solve
from ...solver.run import Run
from ...solver.status import Event

KNEE = 10.0
"""Regularization is the nuclear norm up to this many times the size of the component
that it is meant for, and logarithmic above. Otherwise the bias of the large components
would drown the small ones of a graded spectrum."""
# The stages of a continuation, as shares of the gradient that the weakest component
# makes.
_SHARES = 0.03 * 0.2 ** np.arange(5)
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


def solve_at_rank(run: Run, rank: int, target: float, is_random: bool) -> Moves[float]:
    """Return the cost reached. Stay there if it meets the target, else go back."""
    before, threshold = run.current, run.accuracy.requested
    if is_random:
        point = run.variety.random_point(rank)
        start = run.evaluate(point._replace(s=np.median(before.point.s) * point.s))
    else:
        start = rank_changes.truncated(run, rank)
    if start.cost == math.inf:
        return math.inf
    is_squares, gradient_scale = (
        run.variety.least_squares.misfit(before) is not None,
        run.accuracy.gradient_scale,
    )
    gradient_scale = gradient_scale if is_squares else run.accuracy.least_gradient_scale

    def is_over(iterate: Iterate) -> bool:
        return iterate.cost <= target or iterate.gradient_norm <= threshold / 10

    with run.excursion():
        yield Jump(start, Event.DECREASE if rank < before.rank else Event.ESCAPE)
        if start.cost > target and (is_random or is_squares) and not run.min_rank:
            yield from _continuation(run, gradient_scale)
        while not is_over(run.current):
            cost = run.current.cost
            yield Solve(is_over, _STAGE)
            if (
                run.state.stalled
                or _HORIZON * (cost - run.current.cost) < cost - target
            ):
                break
        is_bounded = run.current.size <= _GROWTH * before.size
        if (cost := run.current.cost if is_bounded else math.inf) > target:
            yield Jump(before, Event.RESTORE)
    return cost


def _continuation(run: Run, gradient_scale: float) -> Moves[None]:
    """Descend under a regularization that fades. It steers past most local minima."""

    cost = math.inf

    def misfit() -> float:
        return run.variety.least_squares.misfit(run.current) or 0.0

    def is_level(iterate: Iterate) -> bool:
        nonlocal cost
        gain, cost = cost - iterate.cost, iterate.cost
        return gain < _LEVEL * (misfit() + weights[-1] * s[-1])

    for share in _SHARES:
        cost, s = math.inf, run.current.point.s
        weights = concave_weights(s, KNEE * s[-1])
        weights *= share * gradient_scale * weights[0]
        if weights @ s < _LEVEL * misfit():
            return
        yield Solve(is_level, _STAGE, weights)
