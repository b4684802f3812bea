"""Lowering the rank where the goal does not need all of it."""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from ..objective.iterate import Iterate, Penalty
from . import rank_changes, whitening
from .accuracy import SLACK
from .moves import Jump, Moves, Solve
from .run import Run
from .status import Event

# Steps between two estimates of the pace.
_ROUND = 4
# The steps that a truncation of such components gets to become stationary again.
_POLISH_STEPS = 50
# The rounds that a lower rank may need, at its pace, to meet the target cost.
_TARGET_HORIZON = 2000


class VanishingComponents:
    """Finds the components that a gradient step would take through zero."""

    def __init__(self, run: Run) -> None:
        self._run, self._safety_factor = run, 1.0
        self._cost = math.inf

    def mark(self, regularized: Iterate) -> Array:
        run = self._run
        vanishing = (
            self._safety_factor * regularized.singular_values
            < run.accuracy.step * regularized.slopes
        )
        vanishing[: run.min_rank] = False
        return vanishing

    def without(self, regularization: Penalty) -> Iterate | None:
        """The current point without them, if that is no worse."""
        run = self._run
        regularized = run.current.regularized(regularization)
        kept = ~self.mark(regularized)
        cut = rank_changes.with_components(run, kept)
        weights = np.broadcast_to(regularization, kept.shape)[kept]
        rise = cut.regularized(weights).cost - regularized.cost
        if 0 < rise <= run.accuracy.rounding(regularized):
            run.accuracy.measure_noise(run.current)
        if rise > run.accuracy.rounding(regularized) / SLACK:
            self._safety_factor *= 2
            return None
        # Where rounding hides the cost, the same component could come and go for ever.
        has_fallen, self._cost = (
            cut.cost < self._cost - run.accuracy.rounding(regularized),
            cut.cost,
        )
        self._safety_factor = 1.0 if has_fallen else 2 * self._safety_factor
        return cut


def truncate_negligible(run: Run) -> Moves[None]:
    """Drop trailing components that were on their way to zero when the run ended."""
    before = run.current
    s = before.point.s
    visible = max(run.threshold, before.gradient_norm) * run.accuracy.step
    ceiling = (
        before.cost + run.accuracy.rounding(run.current) + run.threshold * before.size
    )
    above = np.concatenate([[math.inf], s[:-1]])
    cuts = np.flatnonzero((s < SLACK**2 * visible) & (above > SLACK * s))
    cuts = cuts[(cuts >= run.min_rank) & ((cuts > 0) | (s[:1] < visible))]
    for rank in cuts.tolist():
        cut = rank_changes.truncated(run, rank)
        if cut.cost == math.inf:
            continue
        with run.excursion():
            yield Jump(cut)
            yield _polish(run.threshold / 4)
            if run.threshold < (left := run.stationarity()) < SLACK * run.threshold:
                # In sampled data, what is left of the gradient swells the normal part.
                yield _polish(run.current.gradient_norm * run.threshold / left / 4)
            if run.current.cost <= ceiling and run.is_stationary():
                return
            yield Jump(before, Event.RESTORE)


def _polish(gradient_norm: float) -> Solve:
    return Solve(lambda iterate: iterate.gradient_norm <= gradient_norm, _POLISH_STEPS)


def truncate_to_target(run: Run) -> Moves[None]:
    """Lower the rank for as long as the target cost can still be met."""
    target = run.accuracy.goal.target_cost
    assert target is not None
    whitening.whiten(run)  # which a start that met the target has not had
    while (before := run.current).rank > run.min_rank:
        # Bisect for the shortest truncation that needs no further work.
        enough, low = before, run.min_rank - 1
        while enough.rank - low > 1:
            cut = rank_changes.truncated(run, (enough.rank + low) // 2)
            enough, low = (cut, low) if cut.cost <= target else (enough, cut.rank)
        if enough is not before:
            yield Jump(enough)
            continue
        if cut.cost == math.inf:
            return
        yield Jump(cut)
        is_met = yield from descend_to(run, target, _TARGET_HORIZON)
        if (
            not is_met
            and run.variety.least_squares.misfit(run.current) is None
            and not run.state.is_second_order_phase
        ):
            # First-order steps can crawl where a flat direction has much to give.
            run.begin_second_order_phase()
            is_met = yield from descend_to(run, target, SLACK, 1)
        if not is_met:
            yield Jump(before, Event.RESTORE)
            return


def descend_to(
    run: Run, target: float, horizon: int, steps: int = _ROUND
) -> Moves[bool]:
    """Descend to a cost, or give up if that is over ``horizon`` rounds away."""
    while run.current.cost > target:
        cost = run.current.cost
        yield Solve(lambda iterate: iterate.cost <= target, steps)
        if run.state.stalled or horizon * (cost - run.current.cost) < cost - target:
            break
    return run.current.cost <= target
