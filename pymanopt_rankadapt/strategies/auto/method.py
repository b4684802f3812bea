"""The default strategy. The step numbers are those of ``docs/default-method.md``."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ...engine.convergence import ROUNDING_FLOOR
from ...engine.moves import Jump, Moves, Solve
from ...engine.records import Event, Status
from ...engine.run import ROUGH, Run
from ...objective.interface import Evaluation
from ..interface import RunView, Strategy, state_of
from .increase import RankIncrease
from .reduction import RankReduction

# Each constant is a heuristic of ours. g is the fixed-rank gradient, σ the top of the
# normal part, λ the regularization.

# Steps at fixed rank after which the strategy takes stock in any case.
_STAGE = 30
# A start whose g is over this share of the reference says little about the answer.
_ROUGH_START = 0.1
# With fewer observations per unknown than this, a surplus rank can fit exactly.
_INTERPOLATING = 1.5
# A normal part within this many thresholds is what an exact fit leaves.
_EXACT = 100
# Below this ‖g‖/σ the rank is solved, however fast the cost still falls.
_SOLVED = 0.02
# The same where rounding hides the cost's fall, after a whole stage.
_NEARLY_SOLVED = 0.3
# A new component must gain this many times what the last two steps did: about what
# the remaining steps would, at a linear rate of 0.87.
_GAIN_RATIO = 3
# A fall of the estimated σ by this factor is believed without a partial SVD.
_CLEAR_FALL = 3
# λ leaves a normal part of its own, of up to about this many times λ.
_EXPLAINED = 6.0
# λ first shrinks by this factor, which is then squared until it passes the second.
_FIRST_DECAY = 0.1
_LAST_DECAY = 1e-3
# Returns to one rank, by components at the rounding floor, that end the run.
_RETURNS = 2


@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy. It has no parameters.

    Too high a rank is the expensive mistake, so the rank grows only once a new
    component would gain more than further steps at this rank do. It grows by a block
    where the normal part's spectrum shows a gap, and otherwise slowly and under a
    small nuclear-norm term that then vanishes. Components that head for zero are
    dropped. Where progress is slow, lower ranks are tried and kept if they do better.
    """

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        return self._search(state_of(run))

    def _search(self, run: Run) -> Moves[Status]:
        start, origin = run.current, run.origin
        is_guess = (
            start.rank > 0
            and start.gradient_norm > _ROUGH_START * run.reference
            and not (run.monitor.iteration or run.penalty or run.constraint.min_rank)
        )
        if origin is None or not is_guess:
            yield from _Search(run).moves()
            return Status.STALLED
        # Step 7. From a rough guess, spurious components can take hold for good.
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
        self._run, self._increase, self._reduction = (
            run,
            RankIncrease(run),
            RankReduction(run),
        )
        self._regularization, self._decay = 0.0, _FIRST_DECAY
        self._costs: list[float] = []
        """The regularized costs since the rank or the regularization last changed."""
        self._highest = self._returns = 0
        """The highest rank reached by tiny components, and the returns to it."""
        self._goal = run.threshold / 2
        """The fixed-rank gradient at which to test stationarity."""
        self._normal_top, self._residual = 0.0, run.current.residual
        """The top of the normal part as last seen, and the residual at that time."""

    def moves(self, gives_up: bool = False) -> Moves[None]:
        """Go on until stationary or stuck, or if it ``gives_up``, until slow."""
        run = self._run
        while True:
            if run.current.gradient_norm <= self._goal or run.stalled:  # step 1
                stationarity = run.stationarity()
                if stationarity <= run.threshold:
                    yield from self._reduction.at_the_end()
                    return
                share = run.threshold / stationarity
                self._goal = run.current.gradient_norm * share / 2
            is_stuck = run.stalled
            if (is_stuck and self._regularization) or (
                yield from self._reduction.if_slow()
            ):
                self._set_regularization(0.0)
            elif (gives_up and self._reduction.was_slow) or (
                not (yield from self._adapt()) and is_stuck
            ):
                return
            yield from self._descend()
            if self._is_fitting_rounding():
                run.stalled = True
                return

    def is_doubtful(self) -> bool:
        """Whether the point may hold spurious components."""
        run, rank = self._run, self._run.current.rank
        if self._reduction.was_slow:
            return True
        if rank < 2 or run.spectrum(1, ROUGH).top > _EXACT * run.threshold:
            return False
        # An exact fit proves little when the rank could fit anything.
        redundancy = run.objective.redundancy(rank)
        return not run.spare if redundancy is None else redundancy < _INTERPOLATING

    def _is_fitting_rounding(self) -> bool:
        """Whether components at the level of rounding keep coming and going."""
        run = self._run
        if self._returns < _RETURNS:
            return False
        self._returns = 0
        return run.stationarity() <= ROUNDING_FLOOR * run.reference

    def _descend(self) -> Moves[None]:
        """Step 6."""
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
                or self._increase_is_due(at, self._expected(at), self._increase.step)
            )

        yield Solve(until, _STAGE, self._regularization, truncates=True)

    def _expected(self, at: Evaluation) -> float:
        """A guess at the top of the normal part, which shrinks with the residual."""
        if self._residual and at.residual is not None and not self._run.penalty:
            return self._normal_top * at.residual / self._residual
        return self._normal_top

    def _increase_is_due(self, at: Evaluation, slope: float, step: float) -> bool:
        """Step 3: whether a new component of this slope would gain more than steps."""
        run, costs = self._run, self._costs
        if run.stalled:  # what is left of the gradient shows the level of its noise
            return at.gradient_norm < slope
        if at.gradient_norm <= _SOLVED * slope:
            return True
        if run.penalty:  # which removes a component that was added too soon
            return len(costs) > 2 and at.gradient_norm <= slope * at.rank**0.5
        gain = step * slope**2 / 2
        if gain < run.rounding(at):
            return len(costs) > _STAGE and at.gradient_norm <= _NEARLY_SOLVED * slope
        if at.gradient_norm > slope or len(costs) < 3:
            return False
        return _GAIN_RATIO * (costs[-3] - costs[-1]) < gain

    def _adapt(self) -> Moves[bool]:
        """Steps 4 and 5: lower λ or raise the rank. Return whether the rank grew."""
        run, at = self._run, self._run.current
        seen = at.regularized(self._regularization)
        if not run.spare:
            if self._regularization and self._increase_is_due(
                seen, self._normal_top, self._increase.step
            ):
                self._relax()
            self._expect(self._regularization)
            return False
        if self._normal_top and self._expected(at) < self._normal_top / _CLEAR_FALL:
            # The residual is falling, which tells enough without a partial SVD.
            self._expect(self._expected(at))
            if self._normal_top < self._regularization:
                self._relax()
                return False
            if not self._increase_is_due(seen, self._normal_top, self._increase.step):
                return False
        top = self._increase.spectrum()
        self._expect(top.top)
        if not self._increase_is_due(seen, top.top, math.inf) and top.top:
            return False
        if top.top <= _EXPLAINED * self._regularization:
            self._relax()
            return False
        increase = self._increase.propose(top)
        if increase is None:
            return False
        if not self._increase_is_due(seen, increase.slope, self._increase.step):
            self._expect(increase.slope)  # the top may be a spike on one row
            return False
        if not run.penalty and top.top <= ROUNDING_FLOOR * run.reference:
            self._returns += increase.to.rank <= self._highest
            self._highest = max(self._highest, increase.to.rank)
        yield Jump(increase.to)
        self._set_regularization(increase.regularization)
        self._decay, self._goal = _FIRST_DECAY, run.threshold / 2
        self._expect(increase.next_top)
        return True

    def _expect(self, top: float) -> None:
        self._normal_top, self._residual = top, self._run.current.residual

    def _relax(self) -> None:
        """Lower the regularization, faster each time, and soon to zero."""
        self._set_regularization(
            0.0 if self._decay < _LAST_DECAY else self._regularization * self._decay
        )
        self._decay *= self._decay

    def _set_regularization(self, regularization: float) -> None:
        self._regularization, self._costs = regularization, []
