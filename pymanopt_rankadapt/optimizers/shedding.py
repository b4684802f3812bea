"""Lowering the rank at the end of a run, where the goal does not need all of it."""

from __future__ import annotations

import math

import numpy as np

from .moves import Jump, Moves, Solve
from .result import Event
from .run import Run


def shed_negligible(run: Run) -> Moves[None]:
    """Drop trailing components that were on their way to zero when the run ended."""
    before = run.current
    s = before.point.s
    visible = max(run.threshold, before.gradient_norm) * run.step
    above = np.concatenate([[math.inf], s[:-1]])
    cuts = np.flatnonzero((s < 1e4 * visible) & (above > 100 * s))
    cuts = cuts[(cuts >= run.constraint.min_rank) & ((cuts > 0) | (s[:1] < visible))]
    for rank in cuts.tolist():
        cut = run.truncation(rank)
        if cut.cost == math.inf:
            continue
        yield Jump(cut)
        yield Solve(lambda at: at.gradient_norm <= run.threshold / 4, 50)
        if run.is_stationary():
            return
        yield Jump(before, Event.RESTORE)


def shed_to_target(run: Run) -> Moves[None]:
    """Lower the rank for as long as the target cost can still be met."""
    while (before := run.current).rank > run.constraint.min_rank:
        # Bisect for the shortest truncation that needs no further work.
        enough, low = before, run.constraint.min_rank - 1
        while enough.rank - low > 1:
            cut = run.truncation((enough.rank + low) // 2)
            enough, low = (cut, low) if run.on_target(cut) else (enough, cut.rank)
        if enough is not before:
            yield Jump(enough)
            continue
        if cut.cost == math.inf:
            return
        yield Jump(cut)
        yield from _chase_target(run)
        if not run.on_target(run.current):
            yield Jump(before, Event.RESTORE)
            return


def _chase_target(run: Run) -> Moves[None]:
    """Descend until the target is met, or progress is far too slow to meet it."""
    target = run.goal.target_cost
    assert target is not None
    while True:
        cost = run.current.cost
        yield Solve(lambda at: at.cost <= target or at.gradient_norm <= run.threshold, 25)
        if run.on_target(run.current) or cost - run.current.cost < 1e-3 * (cost - target):
            return
