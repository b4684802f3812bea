"""The default strategy: grow late, under a vanishing penalty, and retreat on trial."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...problem.objective import Evaluation
from ..moves import Jump, Moves, Solve, Strategy
from ..result import Status
from ..run import Run
from .growth import Growth
from .retreat import Retreat

# Steps at fixed rank after which the strategy takes stock in any case.
_STAGE = 30
# A penalty λ leaves a normal part of its own, of up to about this many times λ.
_EXPLAINED = 6.0
P=dict(c=3,ex=6,dbg=0,w=2)

@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy. It has no parameters.

    Too high a rank is the expensive mistake, so the rank grows only once a new
    component would gain more than further steps at this rank do. It grows by a block
    where the normal part's spectrum shows a gap, and otherwise slowly and under a
    small nuclear-norm term that then vanishes. Components that head for zero are
    dropped. Where progress is slow, lower ranks are tried and kept if they do better.
    """

    def _moves(self, run: Run) -> Moves[Status]:
        return _Search(run).moves()


class _Search:
    """The state of the default strategy."""

    def __init__(self, run: Run) -> None:
        self._run, self._growth, self._retreat = run, Growth(run), Retreat(run)
        self._damping, self._decay = 0.0, 0.1
        self._costs: list[float] = []
        """The damped costs since the rank or the damping last changed."""
        self._goal = run.threshold / 2
        """The fixed-rank gradient at which to test stationarity."""
        self._level, self._residual = 0.0, run.current.residual
        """The top of the normal part as last seen, and the residual at that time."""

    def moves(self) -> Moves[Status]:
        run = self._run
        while True:
            if run.current.gradient_norm <= self._goal or run.stalled:
                stationarity = run.stationarity()
                if stationarity <= run.threshold:
                    yield from self._retreat.at_the_end()
                    return Status.STALLED
                self._goal = run.current.gradient_norm * run.threshold / stationarity / 2
            is_stuck = run.stalled and not self._damping
            if (yield from self._retreat.if_slow()):
                self._set_damping(0.0)
            elif not (yield from self._adapt()) and is_stuck:
                return Status.STALLED
            yield from self._descend()
            while (yield from self._retreat.drop_leavers(self._damping)):
                self._costs = []
                yield from self._descend()

    def _descend(self) -> Moves[None]:
        run, steps = self._run, -1

        def until(at: Evaluation) -> bool:
            nonlocal steps
            steps += 1
            if steps or not self._costs:
                self._costs.append(at.cost)
            # At least one step, so that the strategy cannot go round in a circle.
            return steps > 0 and (
                at.gradient_norm <= self._goal
                or self._retreat.has_leavers(at)
                or self._is_spent(at, self._expected(at), self._growth.step)
            )

        yield Solve(until, _STAGE, self._damping)

    def _expected(self, at: Evaluation) -> float:
        """A guess at the top of the normal part, which shrinks with the residual."""
        if self._residual and at.residual is not None and not self._run.penalty:
            return self._level * at.residual / self._residual
        return self._level

    def _is_spent(self, at: Evaluation, slope: float, step: float) -> bool:
        """Whether a new component of this slope would gain more than recent steps."""
        run, costs = self._run, self._costs
        if run.stalled or at.gradient_norm <= 0.02 * slope:
            return True
        gain = step * slope**2 / 2
        if at.gradient_norm > slope or len(costs) < 3 or gain < run.rounding(at):
            return False
        return P["c"] * (costs[-1-P["w"]] - costs[-1]) < gain

    def _adapt(self) -> Moves[bool]:
        """Raise the rank or lower the damping if it is time. Return whether it grew."""
        run, at = self._run, self._run.current
        seen = at.damped(self._damping)
        if not run.spare:
            if self._damping and self._is_spent(seen, self._level, self._growth.step):
                self._relax()
            self._expect(self._damping)
            return False
        if self._level and self._expected(at) < self._level / 3:
            # The residual is falling, which tells enough without a partial SVD.
            self._expect(self._expected(at))
            if self._level < self._damping:
                self._relax()
                return False
            if not self._is_spent(seen, self._level, self._growth.step):
                return False
        top = self._growth.look()
        if P["dbg"]: print(run.monitor.iteration, 'r',at.rank,'g/s %.3g'%(seen.gradient_norm/top.top),'d/s %.3g'%(self._damping/top.top),(top.excess/top.top).round(2)[:12], 'res', at.residual, at.point.s[-3:])
        self._expect(top.top)
        if not self._is_spent(seen, top.top, math.inf) and top.top:
            return False
        if top.top <= P["ex"] * self._damping:
            self._relax()
            return False
        increase = self._growth.propose(top)
        if increase is None or not self._is_spent(seen, top.top, self._growth.step):
            return False
        yield Jump(increase.to)
        self._set_damping(increase.damping)
        self._decay, self._goal = 0.1, run.threshold / 2
        self._expect(increase.next_level)
        return True

    def _expect(self, level: float) -> None:
        self._level, self._residual = level, self._run.current.residual

    def _relax(self) -> None:
        """Lower the damping, faster each time, and soon to zero."""
        is_over = self._decay < 1e-3 or self._run.stalled
        self._set_damping(0.0 if is_over else self._damping * self._decay)
        self._decay *= self._decay

    def _set_damping(self, damping: float) -> None:
        self._damping, self._costs = damping, []
