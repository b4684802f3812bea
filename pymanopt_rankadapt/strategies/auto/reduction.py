"""Step 2 of the default method: trials of lower ranks."""

from __future__ import annotations

import math

import numpy as np

from ...engine.convergence import ROUNDING_FLOOR
from ...engine.moves import Jump, Moves, Solve
from ...engine.records import Event
from ...engine.run import ROUGH, Run
from ...engine.truncation import descend_to

# Steps at one rank that must gain a digit of the gradient, or lower ranks are tried.
_PATIENCE = 30
# A cost below this share of its terms, or a normal part within this many thresholds,
# is that of an exact fit.
_VANISHED, _EXACT = 1e-6, 100
# A trial ends when, at its pace, it would need more rounds than this to win.
_HORIZON = 20
# The steps that a winning trial gets to become stationary again.
_FINAL_STEPS = 200


class RankReduction:
    """Tries cuts when progress is slow, and keeps those that do better."""

    def __init__(self, run: Run) -> None:
        self._run, self._patience = run, _PATIENCE
        self._tried: set[int] = set()
        self.was_slow = False
        """Whether the run has been slow, as it is on its way to too high a rank."""
        self._mark()

    def if_slow(self) -> Moves[bool]:
        """Try lower ranks if this one is getting nowhere. Return whether one won."""
        run = self._run
        at = run.current
        if at.rank != self._rank:
            self._mark()
        waited = run.monitor.iteration - self._since
        if run.penalty or (waited < self._patience and not run.stalled):
            return False
        is_slow = at.gradient_norm > self._norm * 0.1 ** (waited / _PATIENCE)
        # Near a minimum that is not zero, rounding would decide the trial.
        is_within_rounding = (
            at.gradient_norm < ROUNDING_FLOOR * run.reference
            and not self._has_vanished()
        )
        has_won = False
        if is_slow and not is_within_rounding:
            self.was_slow = True
            self._patience += self._patience // 2
            has_won = yield from self._try_cuts()
        self._mark()
        return has_won

    def at_the_end(self) -> Moves[None]:
        """Spurious components can fit the data exactly. Try to do without them."""
        run = self._run
        is_exact = self._has_vanished()
        while (
            self.was_slow
            and is_exact
            and run.spectrum(1, ROUGH).top <= _EXACT * run.threshold
        ):
            self._tried.clear()
            if not (yield from self._try_cuts(until_stationary=True)):
                return

    def _has_vanished(self) -> bool:
        """Whether the cost is tiny beside its terms, as for an exact fit."""
        run, at = self._run, self._run.current
        return abs(at.cost) <= _VANISHED * run.reference * float(at.point.s.sum())

    def _mark(self) -> None:
        at = self._run.current
        self._rank, self._norm = at.rank, at.gradient_norm
        self._since = self._run.monitor.iteration

    def _candidates(self) -> list[int]:
        """A few ranks not yet tried: those at the widest gaps, and the next lower."""
        s = self._run.current.point.s
        ranks = (np.argsort(s[1:] / s[:-1]) + 1).tolist()
        if self._tried.issuperset(ranks):
            self._tried.clear()
        untried = [rank for rank in ranks if rank not in self._tried]
        chosen = list(dict.fromkeys(untried[:2] + sorted(untried)[-2:]))
        self._tried.update(chosen)
        return chosen

    def _try_cuts(self, until_stationary: bool = False) -> Moves[bool]:
        run = self._run
        before, was_stalled = run.current, run.stalled
        target = before.cost
        if until_stationary:
            target += run.negligible(before)
        for rank in self._candidates():
            cut = run.evaluate(run.feasible(before.point.truncated(rank)), before.rest)
            if cut.cost == math.inf:
                continue
            yield Jump(cut, Event.DECREASE)
            has_won = yield from descend_to(run, target, horizon=_HORIZON)
            if has_won and until_stationary:
                yield Solve(
                    lambda at: at.gradient_norm <= run.threshold / 10, _FINAL_STEPS
                )
                has_won = run.is_stationary()
            if has_won:
                self._tried.clear()
                return True
            yield Jump(before, Event.RESTORE)
        run.stalled = was_stalled
        return False
