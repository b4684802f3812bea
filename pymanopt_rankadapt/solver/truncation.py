"""Lowering the rank where the goal does not need all of it.

Components of X = Σ sᵢ uᵢ vᵢᴴ are dropped on three occasions:

- during a descent, if a gradient step would take sᵢ through zero;
- at a stationary point, if the last sᵢ are too small for the tolerance to resolve;
- once a target cost is met, for as long as a lower rank can meet it too.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from ..objective.iterate import Iterate, Penalty
from . import rank_changes, whitening
from .moves import Jump, Moves, Solve
from .run import Run
from .status import Event

# Dropping vanishing components may raise the cost by its rounding over this. Tuned.
_RISE_DIVISOR = 100
# After a drop that was of no use, the test gets stricter by this factor. Tuned.
_SAFETY_GROWTH = 2

# A negligible singular value is below this many of the last gradient steps. Tuned.
_NEGLIGIBLE_STEPS = 10_000
# It is also this many times smaller than the last one that is kept. Tuned.
_NEGLIGIBLE_GAP = 100
# The most steps of a descent that makes a truncation stationary again. Tuned.
_POLISH_STEPS = 50
# Such a descent aims this many times below the threshold. Tuned.
_POLISH_MARGIN = 4
# A second one follows if the first ends within this many thresholds. Tuned.
_NEAR_THRESHOLDS = 100

# On the way to a target cost, the pace is taken over this many steps. Tuned.
_WINDOW_STEPS = 4
# A lower rank is given up if it would need more such windows, at its pace. Tuned.
_MAX_WINDOWS = 2000
# It is given up for good if it would need more second-order steps than this. Tuned.
_MAX_SECOND_ORDER_STEPS = 100


class VanishingComponents:
    """Finds the components that a gradient step would take through zero."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._safety_factor = 1.0
        self._last_truncated_cost = math.inf

    def mask(self, regularized: Iterate) -> Array:
        """Return for each component whether γ sᵢ < t ∂f/∂sᵢ.

        Here t is the run's step and γ ≥ 1 a safety factor. The components that the
        least rank needs are never marked.
        """
        run = self._run
        is_vanishing = (
            self._safety_factor * regularized.singular_values
            < run.accuracy.step * regularized.slopes
        )
        is_vanishing[: run.min_rank] = False
        return is_vanishing

    def truncated(self, regularization: Penalty) -> Iterate | None:
        """Return the current point less those components, or None if that is worse."""
        run = self._run
        regularized = run.current.regularized(regularization)
        is_kept = ~self.mask(regularized)
        truncated = rank_changes.with_components(run, is_kept)
        kept_weights = np.broadcast_to(regularization, is_kept.shape)[is_kept]
        rise = truncated.regularized(kept_weights).cost - regularized.cost
        if 0 < rise <= run.accuracy.rounding(regularized):
            run.accuracy.measure_noise(run.current)  # which may lower the rounding
        rounding = run.accuracy.rounding(regularized)
        if rise > rounding / _RISE_DIVISOR:
            self._safety_factor *= _SAFETY_GROWTH
            return None

        # Where rounding hides the cost, the same component could come and go for ever.
        if truncated.cost < self._last_truncated_cost - rounding:
            self._safety_factor = 1.0
        else:
            self._safety_factor *= _SAFETY_GROWTH
        self._last_truncated_cost = truncated.cost
        return truncated


def truncate_negligible(run: Run) -> Moves[None]:
    """Drop trailing components that were on their way to zero when the run ended.

    The lowest rank is kept at which a short descent is stationary again, with a cost
    that is higher by no more than rounding and the threshold explain. If there is none,
    the run is left where it was.
    """
    before = run.current
    highest_cost = (
        before.cost + run.accuracy.rounding(before) + run.threshold * before.size
    )
    for rank in _ranks_above_negligible(run):
        truncated = rank_changes.truncated(run, rank)
        if truncated.cost == math.inf:
            continue
        with run.excursion():
            yield Jump(truncated)
            yield from _polish(run)
            if run.current.cost <= highest_cost and run.is_stationary():
                return
            yield Jump(before, Event.RESTORE)


def _ranks_above_negligible(run: Run) -> list[int]:
    """Return, in ascending order, the ranks at a gap above tiny singular values."""
    s = run.current.point.s
    step_length = max(run.threshold, run.current.gradient_norm) * run.accuracy.step
    preceding = np.concatenate([[math.inf], s[:-1]])
    is_tiny = s < _NEGLIGIBLE_STEPS * step_length
    is_below_gap = preceding > _NEGLIGIBLE_GAP * s
    ranks = np.flatnonzero(is_tiny & is_below_gap).tolist()
    if 0 in ranks and not s[0] < step_length:
        # Rank zero has no gap to show, so all of X must be within one step of zero.
        ranks.remove(0)
    return [rank for rank in ranks if rank >= run.min_rank]


def _polish(run: Run) -> Moves[None]:
    """Descend briefly from a truncation, to make it stationary again."""
    yield _short_descent(run.threshold / _POLISH_MARGIN)
    stationarity = run.stationarity()
    if run.threshold < stationarity < _NEAR_THRESHOLDS * run.threshold:
        # In sampled data, what is left of the gradient swells the normal part.
        needed_norm = run.current.gradient_norm * run.threshold / stationarity
        yield _short_descent(needed_norm / _POLISH_MARGIN)


def _short_descent(gradient_norm: float) -> Solve:
    """Return the move that descends to this gradient norm, in a few steps at most."""
    return Solve(lambda iterate: iterate.gradient_norm <= gradient_norm, _POLISH_STEPS)


def truncate_to_target(run: Run) -> Moves[None]:
    """Lower the rank for as long as the target cost can still be met."""
    target = run.accuracy.goal.target_cost
    assert target is not None
    whitening.whiten(run)  # a start that met the target has not been whitened yet
    while run.current.rank > run.min_rank:
        before = run.current
        truncated = _bisect_rank(run, target)
        if truncated.cost <= target:
            yield Jump(truncated)
            continue
        if truncated.cost == math.inf:
            return
        yield Jump(truncated)
        is_met = yield from _regain_target(run, target)
        if not is_met:
            yield Jump(before, Event.RESTORE)
            return


def _bisect_rank(run: Run, target: float) -> Iterate:
    """Bisect for the shortest truncation that meets the target cost as it stands.

    If none is found, return the truncation by one component. The current rank must be
    above the least.
    """
    shortest = run.current
    failing_rank = run.min_rank - 1
    while shortest.rank - failing_rank > 1:
        truncated = rank_changes.truncated(run, (shortest.rank + failing_rank) // 2)
        if truncated.cost <= target:
            shortest = truncated
        else:
            failing_rank = truncated.rank
    return truncated if shortest is run.current else shortest


def _regain_target(run: Run, target: float) -> Moves[bool]:
    """Descend from a truncation to the target cost. Return whether that was reached."""
    is_met = yield from _descend_to(run, target, _MAX_WINDOWS, _WINDOW_STEPS)
    if is_met:
        return True
    is_least_squares = run.variety.least_squares.misfit(run.current) is not None
    if is_least_squares or run.state.is_second_order_phase:
        return False
    # First-order steps can crawl where a flat direction has much to give.
    run.begin_second_order_phase()
    return (
        yield from _descend_to(run, target, _MAX_SECOND_ORDER_STEPS, window_steps=1)
    )


def _descend_to(
    run: Run, target: float, max_windows: int, window_steps: int
) -> Moves[bool]:
    """Descend to a cost, in windows of a few steps. Return whether it was reached.

    The descent is given up if it stalls, or if it would need more than ``max_windows``
    windows at the pace of the last.
    """
    while run.current.cost > target:
        cost_before = run.current.cost
        yield Solve(lambda iterate: iterate.cost <= target, window_steps)
        decrease = cost_before - run.current.cost
        if run.state.stalled or max_windows * decrease < cost_before - target:
            break
    return run.current.cost <= target
