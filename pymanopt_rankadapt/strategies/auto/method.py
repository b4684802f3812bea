"""The default strategy. The step numbers are those of ``docs/default-method.md``."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._checks import Array
from ...engine.curvature import confirm
from ...engine.moves import Jump, Moves, Solve
from ...engine.records import Status
from ...engine.run import Run
from ...engine.semidefinite.run import SemidefiniteRun
from ...objective.interface import Evaluation, Penalty
from ..interface import RunView, Strategy, state_of
from . import semidefinite
from .increase import RankIncrease
from .solves import KNEE, concave_weights
from .trials import Trials

# Each constant is a heuristic of ours. g is the fixed-rank gradient, σ the top of the
# normal part, λ the regularization.

# Steps at fixed rank after which the strategy takes stock in any case: first-order
# ones, and second-order ones.
_STAGE, _SHORT_STAGE = 30, 10
# In a narrow valley g is small long before the rank is solved. So an ill-conditioned
# run also waits until two steps gain under this share of the cost.
_STAGNANT = 0.02
# Below this ‖g‖/σ the rank is solved, however fast the cost still falls.
_SOLVED = 0.02
# The same where rounding hides the cost's fall, after a whole stage.
_NEARLY_SOLVED = 0.3
# A new component must gain this many times what the last two steps did: about what
# the remaining steps would, at a linear rate of 0.87.
_GAIN_RATIO = 3
# A fall of the estimated σ by this factor is believed without a partial SVD.
_CLEAR_FALL = 3
# Under the user's preconditioner the norms say little, and gains are soon lost in
# rounding. An increase is due once a step gains this share of the cost, at this ‖g‖/σ.
_LEVEL, _LEAD = 1e-3, 100
# λ leaves a normal part of its own, of up to about this many times λ.
_EXPLAINED = 6.0
# λ first shrinks by this factor, which is then squared until it passes the second.
_FIRST_DECAY = 0.1
_LAST_DECAY = 1e-3


@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy. It has no parameters.

    Too high a rank is the expensive mistake, so the rank grows only once a new
    component would gain more than further steps at this rank do. It grows by a block
    where the normal part's spectrum shows a gap, and otherwise slowly and under a
    small nuclear-norm term that then vanishes. Components that head for zero are
    dropped. Where progress is slow it changes to second-order steps, and tries other
    ranks and starts. It ends at the least rank that it finds to reach the cost.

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
        state = state_of(run)
        if isinstance(state, SemidefiniteRun):
            yield from semidefinite.search(state)
        else:
            yield from _Search(state).moves()
        return Status.STALLED


class _Search:
    """The state of the default strategy."""

    def __init__(self, run: Run) -> None:
        self._run, self._increase = run, RankIncrease(run)
        self._regularization, self._decay = 0.0, _FIRST_DECAY
        self._costs: list[float] = []
        """The regularized costs since the rank or the regularization last changed."""
        self._held: Array | None = None
        """The weights relative to λ, which stay as they are while λ does."""
        self._refined = 0
        self._knee, self._trials = math.inf, Trials(run)
        self._goal = run.threshold / 2
        """The fixed-rank gradient at which to test stationarity."""
        self._normal_top, self._residual = 0.0, run.current.residual
        """The top of the normal part as last seen, and the residual at that time."""

    def moves(self) -> Moves[None]:
        """Go on until stationary or stuck."""
        run = self._run
        while True:
            self._goal = max(min(self._goal, run.threshold / 2), run.floor)
            if run.current.gradient_norm <= self._goal or run.stalled:  # step 1
                if run.is_stationary() and confirm(run):
                    if not (
                        (yield from self._refine())
                        or (yield from self._trials.at_the_end())
                    ):
                        return
                    self._set_regularization(0.0)
                    self._goal = run.threshold
                    continue
                share = run.threshold / run.stationarity()
                self._goal = run.current.gradient_norm * share / 2
            is_stuck = run.stalled
            if (is_stuck and self._regularization) or (
                yield from self._trials.on_the_way()
            ):
                self._set_regularization(0.0)
            elif not (yield from self._adapt()) and is_stuck:
                return
            yield from self._descend()

    def _refine(self) -> Moves[bool]:
        """Step on past the rounding floor, once at each rank. Return whether it did.

        That floor may be the noise of one stiff direction, which others are far below.
        """
        run, cost = self._run, math.inf
        asked = run.goal.threshold(run.least_reference)
        if (
            run.floor <= asked
            or self._refined == run.current.rank
            or not run.is_ill_conditioned
        ):
            return False

        def is_level(at: Evaluation) -> bool:
            nonlocal cost
            last, cost = cost, at.cost
            return last - cost <= abs(cost)

        self._refined = run.current.rank
        yield Solve(is_level, _SHORT_STAGE)
        return True

    def _descend(self) -> Moves[None]:
        """Step 6."""
        run = self._run
        was_slow = run.is_ill_conditioned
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
                or run.is_ill_conditioned != was_slow
                or self._increase_is_due(at, self._expected(at), self._increase.step)
            )

        steps = _SHORT_STAGE if was_slow else _STAGE
        yield Solve(until, steps, self._weights(), truncates=True)

    def _weights(self) -> Penalty:
        s = self._run.current.point.s
        if not (self._regularization and len(s)):
            return 0.0
        if self._held is None or len(self._held) != len(s):
            self._held = concave_weights(s, self._knee)
        return self._regularization * self._held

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
        recent_gain = costs[-3] - costs[-1] if len(costs) > 2 else math.inf
        if (
            run.is_ill_conditioned
            and not run.penalty
            and at.gradient_norm > self._goal
            and recent_gain > _STAGNANT * abs(run.current.cost)
        ):
            return False
        if at.gradient_norm <= _SOLVED * slope:
            return True
        if (
            self._increase.is_preconditioned
            and len(costs) > 1
            and costs[-2] - costs[-1] <= _LEVEL * abs(at.cost)
            and at.gradient_norm <= _LEAD * slope
        ):
            return True
        if run.penalty:  # which removes a component that was added too soon
            return len(costs) > 2 and at.gradient_norm <= slope * at.rank**0.5
        gain = step * slope**2 / 2
        if gain < run.rounding(at):
            return len(costs) > _STAGE and at.gradient_norm <= _NEARLY_SOLVED * slope
        return at.gradient_norm <= slope and _GAIN_RATIO * recent_gain < gain

    def _adapt(self) -> Moves[bool]:
        """Steps 4 and 5: lower λ or raise the rank. Return whether the rank grew."""
        run, at = self._run, self._run.current
        seen = at.regularized(self._weights())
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
        yield Jump(increase.to)
        self._set_regularization(increase.regularization)
        self._knee = KNEE * increase.slope / run.reference * increase.to.point.s[0]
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
        self._held = None
