"""Steps 2 and 7 of the default method: trials of other ranks and other starts.

A surplus rank can fit sampled data exactly, and a local minimum can pass for the need
of one. No derivative shows either.
"""

from __future__ import annotations

from collections import Counter

import numpy as np

from ...engine.moves import Moves
from ...engine.recognition import least_squares
from ...engine.run import ROUGH, Run
from ...linalg import thin
from .solves import solve_at_rank
from .uniqueness import is_isometric, isolation

# The share of a slow run's work that goes to trials.
_SHARE = 0.5
# Below this share of the reference, a gradient says that the end is near.
_NEARLY_DONE = 1e-7
# A cost below this share of its terms, or a normal part within this many thresholds,
# is that of an exact fit.
_FITTED, _EXACT = 1e-6, 100
# The tries of one rank at the end. They may take this many times the work of the run
# so far, or this many evaluations.
_TRIES, _WORK_RATIO, _LEAST_WORK = 3, 4, 5000
# Costs within the first share of each other are one minimum, once solved. A trial is
# cut short, so for it the second share is enough.
_SAME, _NEARLY_SAME = 1e-6, 1e-4
# In the order of trials, the current rank counts as a gap of this ratio.
_OWN_GAP = 0.5
# Components below this share of their neighbour may be surplus at a unique minimum.
_WIDE_GAP = 1e-3


class Trials:
    """Chooses the trials of a run, and keeps those that do better."""

    def __init__(self, run: Run) -> None:
        self._run, self._rank = run, 0
        self._tries: Counter[int] = Counter()
        """The trials of each rank since the run came to ``_rank``."""
        self._outgrown: set[int] = set()
        """Ranks that won at the end. If the run leaves one, it was too low."""
        self._work = 0.0
        self._fitted = 0
        """The last rank seen to fit single-precision data to their rounding."""

    def on_the_way(self) -> Moves[bool]:
        """Step 2. Return whether a trial won."""
        run, at = self._run, self._run.current
        if run.penalty or not run.objective.has_trials:
            return False
        if not (run.is_ill_conditioned and at.rank):
            return False
        if at.cost <= run.data_rounding and run.fits_the_data(at):
            # A surplus rank fits the rounding so slowly that the end may never come.
            is_new, self._fitted = at.rank != self._fitted, at.rank
            return is_new and at.rank > 1 and (yield from self._lower_ranks())
        near = run.threshold if self._is_fitted() else _NEARLY_DONE * run.reference
        if at.gradient_norm <= near or run.has_vanished(run.threshold):
            return False
        if at.rank != self._rank:
            self._rank = at.rank
            self._tries.clear()
        while self._work < _SHARE * run.monitor.work:
            rank = self._next_rank(at.rank)
            target = at.cost - (self._margin(_SAME) if rank == at.rank else 0.0)
            if (yield from self._try(rank, target)) <= target:
                return True
        return False

    def at_the_end(self) -> Moves[bool]:
        """Step 7. Return whether a trial won, so that the run must go on."""
        run = self._run
        if run.penalty or not (run.current.rank and run.objective.has_trials):
            return False
        if not (
            run.spare
            or run.has_vanished(run.threshold)
            or run.current.cost <= run.data_rounding
            or run.spectrum(1, ROUGH).top <= _EXACT * run.threshold
        ):
            return (yield from self._other_starts())
        if run.objective.is_rough or self._cost_hides_rank():
            return False
        if run.current.rank == 1 or (not run.is_ill_conditioned and is_isometric(run)):
            return False
        return (yield from self._lower_ranks())

    def _other_starts(self) -> Moves[bool]:
        """At the bound k, solve afresh until the least cost has been met twice."""
        run, at = self._run, self._run.current
        if not (run.is_ill_conditioned and least_squares(run)):
            return False
        target, same = (
            at.cost - self._margin(_SAME),
            at.cost + self._margin(_NEARLY_SAME),
        )
        for _ in range(_TRIES):
            if (cost := (yield from solve_at_rank(run, at.rank, target, True))) <= same:
                return cost <= target
        return False

    def _lower_ranks(self) -> Moves[bool]:
        """Try one lower rank, or all of them if the minimum is not unique."""
        run, at, s = self._run, self._run.current, self._run.current.point.s
        run.is_ill_conditioned = True  # so that the trials take second-order steps
        rounding = thin.SINGLE_EPS**2 * run.least_reference * thin.norm(s)
        target = max(at.cost + max(run.negligible(at), rounding), run.data_rounding)
        self._tries.clear()
        self._tries.update(dict.fromkeys(self._outgrown, _TRIES))
        is_alone, run.is_undetermined = yield from isolation(run)
        limit = run.monitor.work + max(_WORK_RATIO * run.monitor.work, _LEAST_WORK)
        rank = self._next_rank(at.rank - 1)
        if is_alone and s[rank] > _WIDE_GAP * s[rank - 1]:
            rank = at.rank - 1
        while self._tries[rank] < _TRIES and run.monitor.work < limit:
            if (yield from self._try(rank, target)) <= target:
                self._outgrown.add(rank)
                run.is_undetermined = False
                return True
            if is_alone:
                break
            rank = self._next_rank(at.rank - 1)
        return False

    def _is_fitted(self) -> bool:
        run, at = self._run, self._run.current
        return abs(at.cost) <= _FITTED * run.reference * float(at.point.s.sum())

    def _cost_hides_rank(self) -> bool:
        """Whether the weakest component is lost in the rounding of a large cost.

        Any trial would then seem to win. So it is with the energy of an equation.
        """
        run, at = self._run, self._run.current
        if at.rank == 1 or self._is_fitted():
            return False
        return run.truncation(at.rank - 1).cost <= at.cost + run.rounding(at)

    def _margin(self, share: float) -> float:
        at = self._run.current
        return share * abs(at.cost) + self._run.rounding(at)

    def _next_rank(self, highest: int) -> int:
        """Of the ranks that have been tried least, the one at the widest gap."""
        s = self._run.current.point.s
        ratios = np.append(s[1:] / s[:-1], _OWN_GAP)
        return min(range(1, highest + 1), key=lambda r: (self._tries[r], ratios[r - 1]))

    def _try(self, rank: int, target: float) -> Moves[float]:
        """Start from a truncation and from a random point in turn."""
        run, is_random = self._run, self._tries[rank] % 2 == 1
        self._tries[rank] += 1
        begun = run.monitor.work
        cost = yield from solve_at_rank(run, rank, target, is_random)
        self._work += max(run.monitor.work - begun, 1)
        return cost
