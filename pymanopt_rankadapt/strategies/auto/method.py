"""The default strategy. The step numbers are those of ``docs/default-method.md``."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._checks import Array
from ...objective.iterate import Iterate, Penalty
from ...solver import whitening
from ...solver.accuracy import SLACK, TOLERANCE
from ...solver.moves import Jump, Moves, Solve, Verify
from ...solver.run import Run
from ...solver.status import Status
from ...solver.truncation import truncate_negligible
from ...solver.verdicts import Idleness
from ..strategy import RunView, Strategy, state_of
from .fixed_rank_solve import KNEE, concave_weights
from .increase import RankIncrease
from .restarts import Restarts

# g is the fixed-rank gradient, σ the top of the normal part, λ the regularization.

# Steps at fixed rank after which the strategy takes stock in any case: first-order
# ones, and second-order ones.
_STAGE, _SHORT_STAGE = 30, 10
# Below this ‖g‖/σ the rank is solved, however fast the cost still falls.
_SOLVED = 0.02
# The same where a component that is added too soon does no harm.
_LEAD = 0.3
# A new component must gain this many times what the last two steps did: about what
# the remaining steps would, at a linear rate of 0.87.
_GAIN_RATIO = 3
# A fall of the estimated σ by this factor is believed without a partial SVD.
_CLEAR_FALL = 3
# λ leaves a normal part of its own, of up to about this many times λ.
_EXPLAINED = 6.0
# The factors by which λ shrinks, in turn.
_DECAYS = 0.1, 0.01, 0.0


@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy. It has no parameters.

    The rank grows once a new component would gain more than further steps at this
    rank do. It grows by a block where the normal part's spectrum shows a gap, and
    otherwise slowly and under a small nuclear-norm term that then vanishes. Components
    that head for zero are dropped. Where progress is slow it changes to second-order
    steps, and tries other ranks and starts. It ends at the least rank that it finds to
    reach the cost.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> strategy = Auto()
        >>> RankAdaptive(strategy=strategy, verbosity=0).run(problem).rank
        2
    """

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        whitening.whiten(state_of(run))
        yield from _Search(state_of(run)).moves()
        return Status.STALLED


class _Search:
    """The state of the default strategy."""

    def __init__(self, run: Run) -> None:
        self._run, self._increase, self._restarts = (
            run,
            RankIncrease(run),
            Restarts(run),
        )
        self._regularization, self._decays, self._knee = 0.0, iter(_DECAYS), math.inf
        self._idleness = Idleness(run)
        self._costs: list[float] = []
        """The regularized costs since the rank or the regularization last changed."""
        self._held: Array | None = None
        """The weights relative to λ, which stay as they are while λ does."""
        self._share = 0.5
        """The share of the threshold at which g is small enough to test the rest."""
        self._normal_top, self._residual = 0.0, run.current.residual
        """The top of the normal part as last seen, and the residual at that time."""

    def moves(self) -> Moves[None]:
        """Go on until stationary or stuck."""
        run = self._run
        while True:
            # A penalty that shows itself late undoes any change of variable.
            is_penalized = run.effort.may_whiten and run.penalty
            if (
                run.state.is_second_order_phase and not run.state.stalled
            ) or is_penalized:
                run.rescale()
            if self._is_idle():
                self._idleness.reset()
                yield Verify()
            is_small = run.current.gradient_norm <= self._goal
            if (
                is_small or run.state.stalled or run.state.accepted is run.current
            ):  # step 1
                if run.is_stationary():
                    yield from truncate_negligible(run)
                    verified = run.current
                    if not run.accuracy.has_vanished(run.current):  # it may be a saddle
                        yield Verify()
                    if run.current is not verified or not run.is_stationary():
                        self._set_regularization(0.0)
                        yield from self._descend()
                        continue
                    if self._increase.is_preconditioned or not (
                        yield from self._restarts.at_the_end()
                    ):
                        return
                    self._set_regularization(0.0)
                    self._share = 1.0
                    self._idleness.reset()
                    continue
                if run.current.gradient_norm <= self._goal:
                    self._share = run.current.gradient_norm / run.stationarity() / 2
            is_stuck = run.state.stalled
            if (is_stuck and self._regularization) or (
                not self._increase.is_preconditioned
                and (yield from self._restarts.on_the_way())
            ):
                self._set_regularization(0.0)
            elif not (yield from self._adapt()) and is_stuck:
                return
            yield from self._descend()

    @property
    def _goal(self) -> float:
        return self._share * self._run.accuracy.requested

    def _is_idle(self) -> bool:
        run = self._run
        scale = run.accuracy.gradient_scale * run.current.size
        self._idleness.observe(
            run.current.cost, run.accuracy.rounding(run.current) + TOLERANCE * scale
        )
        return self._idleness.is_due()

    def _descend(self) -> Moves[None]:
        """Step 6."""
        run = self._run
        was_second_order, start, rank = (
            run.state.is_second_order_phase,
            run.current,
            run.current.rank,
        )

        def until(iterate: Iterate) -> bool:
            nonlocal rank
            if iterate.rank != rank:
                rank, self._costs = iterate.rank, []
            has_moved = run.current is not start
            if has_moved or not self._costs:
                self._costs.append(iterate.cost)
            # At least one step, so that the strategy cannot go round in a circle.
            return has_moved and (
                iterate.gradient_norm <= self._goal
                or run.state.is_second_order_phase != was_second_order
                or (was_second_order and self._is_idle())
                or self._increase_is_due(
                    iterate, self._expected(iterate), run.accuracy.step
                )
            )

        steps = _SHORT_STAGE if was_second_order else _STAGE
        yield Solve(until, steps, self._weights(), not self._increase.is_preconditioned)

    def _weights(self) -> Penalty:
        if not (self._regularization and self._run.current.rank):
            return 0.0
        if self._held is None or len(self._held) != self._run.current.rank:
            self._held = concave_weights(self._run.current.point.s, self._knee)
        return self._regularization * self._held

    def _expected(self, iterate: Iterate) -> float:
        """A guess at the top of the normal part, which shrinks with the residual."""
        if self._residual and iterate.residual is not None and not self._run.penalty:
            return self._normal_top * iterate.residual / self._residual
        return self._normal_top

    def _increase_is_due(self, iterate: Iterate, slope: float, step: float) -> bool:
        """Step 3: whether a new component of this slope would gain more than steps."""
        run, costs, norm = self._run, self._costs, iterate.gradient_norm
        if run.state.stalled or norm <= self._goal:
            return norm < slope
        if (
            self._increase.is_preconditioned
        ):  # g is then stiff, and says little of the gain
            return len(costs) > 1 and norm <= SLACK * slope
        if run.variety.shrinks_excess_rank(iterate) or self._increase.is_adding_blocks:
            is_eager = run.penalty or self._increase.is_adding_blocks
            lead = max(iterate.rank, 1) ** 0.5 if is_eager else _LEAD
            return norm <= slope * (lead if len(costs) > 2 else _SOLVED)
        # In a narrow valley g is small long before the rank is solved.
        if norm <= _SOLVED * slope and not run.state.is_second_order_phase:
            return True
        gain = step * slope**2 / 2
        if gain < run.accuracy.rounding(
            iterate
        ):  # which then hides the fall of the cost too
            return norm <= slope * (1 / _GAIN_RATIO if len(costs) > _STAGE else _SOLVED)
        recent_gain = costs[-3] - costs[-1] if len(costs) > 2 else math.inf
        return norm <= slope and _GAIN_RATIO * recent_gain < gain

    def _adapt(self) -> Moves[bool]:
        """Steps 4 and 5: lower λ or raise the rank. Return whether the rank grew."""
        run, iterate = self._run, self._run.current
        regularized = iterate.regularized(self._weights())
        if not run.spare:
            if self._regularization and self._increase_is_due(
                regularized, self._normal_top, run.accuracy.step
            ):
                self._relax()
            self._expect(self._regularization)
            return False
        if (
            self._normal_top
            and self._expected(iterate) < self._normal_top / _CLEAR_FALL
        ):
            self._expect(self._expected(iterate))
            if self._normal_top < self._regularization:
                self._relax()
                return False
            if not self._increase_is_due(
                regularized, self._normal_top, run.accuracy.step
            ):
                return False
        top = self._increase.spectrum()
        self._expect(top.top)
        if top.top and not self._increase_is_due(regularized, top.top, math.inf):
            return False
        if top.top <= _EXPLAINED * self._regularization:
            self._relax()
            return False
        if (increase := self._increase.propose(top)) is None:
            return False
        if not self._increase_is_due(regularized, increase.slope, run.accuracy.step):
            self._expect(increase.slope)  # the top may be a spike on one row
            return False
        yield Jump(increase.to)
        self._set_regularization(increase.regularization)
        largest = increase.to.singular_values[0]
        self._knee = KNEE * increase.slope / run.accuracy.gradient_scale * largest
        self._decays, self._share = iter(_DECAYS), 0.5
        self._expect(increase.next_top)
        return True

    def _expect(self, top: float) -> None:
        self._normal_top, self._residual = top, self._run.current.residual

    def _relax(self) -> None:
        """Lower the regularization, faster each time, and soon to zero."""
        self._set_regularization(self._regularization * next(self._decays, 0.0))

    def _set_regularization(self, regularization: float) -> None:
        self._regularization, self._costs, self._held = regularization, [], None
