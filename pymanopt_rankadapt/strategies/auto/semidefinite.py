"""The default strategy on ``BoundedRankPSD``, as in ``docs/semidefinite.md``.

A surplus rank opens a way past local minima, and in most problems vanishes by itself.
So the rank grows early and in blocks. Only a slow run tries lower ranks.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...engine.moves import Jump, Moves, Solve
from ...engine.semidefinite.checks import SemidefiniteChecks, raised
from ...engine.semidefinite.run import SemidefiniteRun
from ...engine.truncation import VanishingComponents
from .solves import solve_at_rank

# Steps after which the strategy takes stock in any case: first-order, second-order.
_STAGE, _SHORT_STAGE = 40, 8
# A descent aims at a gradient of this share of the steepest new component's slope.
_AHEAD = 0.3
# Components with this share of the steepest slope join at once.
_BLOCK = 0.1
# The relative residual of eigenvectors that are only stepped along.
_ROUGH = 1.0
# The least number of eigenvectors that are looked at.
_WINDOW = 4
# A slow run raises the rank only after a descent that gained under this share.
_STAGNANT = 0.1
# A slow run tries the ranks at gaps of this ratio, with this share of its work.
_GAP, _SHARE = 0.3, 0.5
# At its end, any run tries one at a gap of this ratio.
_WIDE_GAP = 1e-3


class _Trials:
    """Solves at lower ranks, and keeps one that reaches the current cost."""

    def __init__(self, run: SemidefiniteRun) -> None:
        self._run, self._work = run, 0.0
        self._tries: Counter[int] = Counter()
        self._outgrown: set[int] = set()

    def attempt(self, is_last: bool) -> Moves[bool]:
        """Try the rank at the widest gap of those tried least. Return if it won."""
        run, at = self._run, self._run.current
        is_due = is_last or (
            run.is_ill_conditioned and self._work < _SHARE * run.monitor.work
        )
        if run.is_linear or not (run.objective.has_trials and is_due):
            return False
        ratios = at.point.s[1:] / at.point.s[:-1]
        gap = _GAP if run.is_ill_conditioned else _WIDE_GAP
        ranks = [int(r) + 1 for r in np.flatnonzero(ratios < gap)]
        ranks = [r for r in ranks if not (is_last and r in self._outgrown)]
        if not ranks:
            return False
        rank = min(ranks, key=lambda r: (not is_last and self._tries[r], ratios[r - 1]))
        self._tries[rank] += 1
        run.is_ill_conditioned = True  # so that the trial takes second-order steps
        begun, target = run.monitor.work, at.cost + is_last * run.negligible(at)
        cost = yield from solve_at_rank(run, rank, target, False)
        self._work += run.monitor.work - begun
        if is_last:
            self._outgrown.add(rank)  # if the run comes back, it was too low
        return cost <= target


def search(run: SemidefiniteRun) -> Moves[None]:
    """Go on until stationary or stuck."""
    checks, vanishing = SemidefiniteChecks(run), VanishingComponents(run)
    goal, window = _AHEAD * min(run.current.gradient_norm, run.reference), 1
    trials = _Trials(run)
    while True:
        cost = run.current.cost
        if run.current.gradient_norm > goal:  # step 1
            steps = _SHORT_STAGE if run.is_ill_conditioned else _STAGE
            yield Solve(lambda at, goal=goal: at.gradient_norm <= goal, steps)  # type: ignore[misc]
        is_stuck = run.stalled or not run.current.gradient_norm
        if vanishing.mark(run.current).any() and (cut := vanishing.without(0.0)):
            yield Jump(cut)  # step 2
            continue
        if (yield from trials.attempt(is_last=False)):  # step 3
            continue
        norm = run.current.gradient_norm
        is_falling = cost - run.current.cost > _STAGNANT * abs(cost)
        if norm > goal and not is_stuck:
            continue
        slope = 0.0
        if run.spare and not (is_falling and run.is_ill_conditioned):  # step 4
            window = min(window, run.spare)
            top = run.spectrum(window, _ROUGH)
            if top.top <= run.threshold / 2 and norm <= run.threshold:
                top = run.accurate_spectrum()
            slope = top.top
        if slope > max(norm, run.threshold / 2):  # step 5
            limit = min(max(run.current.rank, window), run.spare)
            count = int(np.count_nonzero(top.excess[:limit] > _BLOCK * slope))
            if higher := raised(run, run.current, top, count):
                yield Jump(higher)
                window = max(2 * count if count >= window else count, _WINDOW)
                goal = max(_AHEAD * _BLOCK * slope, run.threshold / 2)
                continue
        if norm <= run.threshold and run.is_stationary() and checks.confirm():  # step 6
            if not (yield from trials.attempt(is_last=True)):
                return
            continue
        if is_stuck:
            return
        goal = _AHEAD * min(norm, slope or _AHEAD * norm)
        goal = max(goal, min(run.threshold / 2, _AHEAD * norm))
