"""The default strategy: grow late, under a vanishing penalty, and retreat on trial."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...problem.objective import Evaluation
from ..convergence import ROUNDING_FLOOR
from ..moves import Jump, Moves, Solve, Strategy
from ..result import Event, Status
from ..run import Run
from .growth import Growth
from .retreat import Retreat

# Steps at fixed rank after which the strategy takes stock in any case.
_STAGE = 30
# A penalty λ leaves a normal part of its own, of up to about this many times λ.
_EXPLAINED = 6.0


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
        start, origin = run.current, run.origin
        is_guess = (
            start.rank > 0
            and start.gradient_norm > 0.1 * run.reference
            and not (run.monitor.iteration or run.penalty or run.constraint.min_rank)
        )
        if origin is None or not is_guess:
            yield from _Search(run).moves()
            return Status.STALLED
        # From a rough guess of high rank, spurious components can take hold for good.
        # At the first sign of that, grow from zero as well and keep the better end.
        yield from (search := _Search(run)).moves(gives_up=True)
        if search.is_doubtful():
            first = run.current
            yield Jump(origin)
            yield from _Search(run).moves()
            gain = first.cost - run.current.cost
            is_tie = abs(gain) <= run.negligible(first)
            if first.rank < run.current.rank if is_tie else gain < 0:
                yield Jump(first, Event.RESTORE)
                yield from _Search(run).moves()
        return Status.STALLED


class _Search:
    """The state of the default strategy."""

    def __init__(self, run: Run) -> None:
        self._run, self._growth, self._retreat = run, Growth(run), Retreat(run)
        self._damping, self._decay = 0.0, 0.1
        self._costs: list[float] = []
        """The damped costs since the rank or the damping last changed."""
        self._highest = self._returns = 0
        """The highest rank reached by tiny components, and the returns to it."""
        self._goal = run.threshold / 2
        """The fixed-rank gradient at which to test stationarity."""
        self._level, self._residual = 0.0, run.current.residual
        """The top of the normal part as last seen, and the residual at that time."""

    def moves(self, gives_up: bool = False) -> Moves[None]:
        """Go on until stationary or stuck, or if it ``gives_up``, until slow."""
        run = self._run
        while True:
            if run.current.gradient_norm <= self._goal or run.stalled:
                stationarity = run.stationarity()
                if stationarity <= run.threshold:
                    yield from self._retreat.at_the_end()
                    return
                share = run.threshold / stationarity
                self._goal = run.current.gradient_norm * share / 2
            is_stuck = run.stalled
            if (is_stuck and self._damping) or (yield from self._retreat.if_slow()):
                self._set_damping(0.0)
            elif (gives_up and self._retreat.was_slow) or (
                not (yield from self._adapt()) and is_stuck
            ):
                return
            yield from self._descend()
            if self._is_chasing_noise():
                run.stalled = True
                return

    def is_doubtful(self) -> bool:
        """Whether the point may hold spurious components."""
        run, rank = self._run, self._run.current.rank
        if self._retreat.was_slow:
            return True
        if rank < 2 or run.spectrum(1, 0.1).top > 100 * run.threshold:
            return False
        # An exact fit proves little when the rank could fit anything.
        redundancy = run.objective.redundancy(rank)
        return not run.spare if redundancy is None else redundancy < 1.5

    def _is_chasing_noise(self) -> bool:
        """Whether components at the level of rounding keep coming and going."""
        run = self._run
        if self._returns < 2:
            return False
        self._returns = 0
        return run.stationarity() <= ROUNDING_FLOOR * run.reference

    def _descend(self) -> Moves[None]:
        run = self._run
        begun, rank = run.monitor.iteration, run.current.rank

        def until(at: Evaluation) -> bool:
            nonlocal rank
            if at.rank != rank:
                rank, self._costs = at.rank, []
            has_moved = run.monitor.iteration > begun
            if has_moved or not self._costs:
                self._costs.append(at.cost)
            # At least one step, so that the strategy cannot go round in a circle.
            return has_moved and (
                at.gradient_norm <= self._goal
                or self._is_spent(at, self._expected(at), self._growth.step)
            )

        yield Solve(until, _STAGE, self._damping, sheds=True)

    def _expected(self, at: Evaluation) -> float:
        """A guess at the top of the normal part, which shrinks with the residual."""
        if self._residual and at.residual is not None and not self._run.penalty:
            return self._level * at.residual / self._residual
        return self._level

    def _is_spent(self, at: Evaluation, slope: float, step: float) -> bool:
        """Whether a new component of this slope would gain more than recent steps."""
        run, costs = self._run, self._costs
        if run.stalled:  # what is left of the gradient shows the level of its noise
            return at.gradient_norm < slope
        if at.gradient_norm <= 0.02 * slope:
            return True
        if run.penalty:  # which removes a component that was added too soon
            return len(costs) > 2 and at.gradient_norm <= slope * at.rank**0.5
        gain = step * slope**2 / 2
        if gain < run.rounding(at):
            return len(costs) > _STAGE and at.gradient_norm <= 0.3 * slope
        if at.gradient_norm > slope or len(costs) < 3:
            return False
        return 3 * (costs[-3] - costs[-1]) < gain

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
        self._expect(top.top)
        if not self._is_spent(seen, top.top, math.inf) and top.top:
            return False
        if top.top <= _EXPLAINED * self._damping:
            self._relax()
            return False
        increase = self._growth.propose(top)
        if increase is None:
            return False
        if not self._is_spent(seen, increase.slope, self._growth.step):
            self._expect(increase.slope)  # the top may be a spike on one row
            return False
        if not run.penalty and top.top <= ROUNDING_FLOOR * run.reference:
            self._returns += increase.to.rank <= self._highest
            self._highest = max(self._highest, increase.to.rank)
        yield Jump(increase.to)
        self._set_damping(increase.damping)
        self._decay, self._goal = 0.1, run.threshold / 2
        self._expect(increase.next_level)
        return True

    def _expect(self, level: float) -> None:
        self._level, self._residual = level, self._run.current.residual

    def _relax(self) -> None:
        """Lower the damping, faster each time, and soon to zero."""
        self._set_damping(0.0 if self._decay < 1e-3 else self._damping * self._decay)
        self._decay *= self._decay

    def _set_damping(self, damping: float) -> None:
        self._damping, self._costs = damping, []
