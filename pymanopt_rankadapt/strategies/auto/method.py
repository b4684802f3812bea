"""The default strategy for minimizing f(X) subject to rank(X) ≤ k.

At an iterate X of rank r, g is the fixed-rank gradient, and σ₁ is the slope of the best
new component: the largest singular value of the gradient's normal part, less any
penalty in the cost. With t the step of the last increase, adding that component is
predicted to lower the cost by t σ₁² / 2. After a cautious increase, the search descends
on f + λ R(X) for a while, with the concave regularizer R of ``fixed_rank_solve.py``.

The loop has the step numbers of ``docs/default-method.md``, which lists the sources:

1. If X is stationary, drop negligible components, ask the verifier, and go to 7.
2. In the second-order phase, restart at other ranks (``restarts.py``).
3. Decide from ‖g‖, σ₁ and the predicted reduction whether an increase is due.
4. If one is, but λ explains σ₁ or r = k, lower λ.
5. If one is otherwise, raise the rank (``increase.py``).
6. Descend at a fixed rank, and go to 1.
7. Restart at other ranks. Go to 1 if a restart succeeds, and otherwise stop.

Steps 2 and 7 are left out while the user's preconditioner supplies the new components.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..._checks import Array
from ...objective.iterate import Iterate, Penalty
from ...solver import whitening
from ...solver.moves import Jump, Moves, Solve, Verify
from ...solver.run import Run
from ...solver.status import Status
from ...solver.truncation import truncate_negligible
from ...solver.verdicts import Idleness
from ...verification.verdict import TOLERANCE
from ..strategy import RunView, Strategy, state_of
from .fixed_rank_solve import KNEE, concave_weights
from .increase import Increase, RankIncrease
from .restarts import Restarts

# The most first-order steps of one descent. Tuned.
_FIRST_ORDER_STEPS = 30
# The most steps of one descent in the second-order phase. Tuned.
_SECOND_ORDER_STEPS = 10
# A descent first aims at this share of the requested stationarity, which leaves room
# for the normal part. Tuned.
_GRADIENT_SHARE = 0.5

# Below this ‖g‖ / σ₁ the rank is solved, however fast the cost still falls. Tuned.
_SOLVED_RATIO = 0.02
# The ‖g‖ / σ₁ at which to add a component where adding it early does no harm. Tuned.
_EARLY_RATIO = 0.3
# The ‖g‖ / σ₁ up to which a preconditioned rank-one update is made. Tuned.
_PRECONDITIONED_RATIO = 100
# The ‖g‖ / σ₁ that will do after a long descent whose progress rounding hides. Tuned.
_HIDDEN_PROGRESS_RATIO = 1 / 3
# Such a descent is long once it has over this many iterates. Tuned.
_LONG_DESCENT = 30
# The predicted reduction must be this many times that of the last two steps, which is
# about what all further steps would give at a linear rate of 0.87. Tuned.
_REDUCTION_FACTOR = 3
# A fall of the estimated σ₁ by this factor is believed without a partial SVD. Tuned.
_CLEAR_FALL = 3

# λ leaves a normal part of its own, of up to about this many times λ. Tuned.
_REGULARIZATION_BIAS = 6.0
# The factors by which λ shrinks, in turn. Tuned.
_DECAYS = 0.1, 0.01, 0.0


@dataclass(frozen=True)
class Auto(Strategy):
    """The default strategy. It has no parameters.

    The rank grows once a new component would lower the cost more than further steps at
    this rank do. It grows by a block where the normal part's spectrum shows a gap, and
    otherwise slowly and under a small nuclear-norm term that then vanishes. Components
    that head for zero are dropped. Where progress is slow it changes to second-order
    steps, and restarts at other ranks and from other points. It ends at the least rank
    that it finds to reach the cost.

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


class _Regularizer:
    """The temporary term λ R(X), as a weighted sum of the singular values."""

    def __init__(self) -> None:
        self.weight = 0.0
        """The factor λ."""
        self._knee = math.inf
        self._decays = iter(_DECAYS)
        self._slopes: Array | None = None
        """The slopes of R, which stay as they are while λ and the rank do."""

    def begin(self, weight: float, knee: float) -> None:
        """Start anew from λ = ``weight``, with an R that is linear up to ``knee``."""
        self.weight = weight
        self._knee = knee
        self._decays = iter(_DECAYS)
        self._slopes = None

    def lower(self) -> None:
        """Lower λ, faster each time, and soon to zero."""
        self.weight = self.weight * next(self._decays, 0.0)
        self._slopes = None

    def remove(self) -> None:
        """Set λ to zero."""
        self.weight = 0.0
        self._slopes = None

    def weights_at(self, iterate: Iterate) -> Penalty:
        """Return the weight of each singular value, or zero if there is no term."""
        if not (self.weight and iterate.rank):
            return 0.0
        if self._slopes is None or len(self._slopes) != iterate.rank:
            self._slopes = concave_weights(iterate.point.s, self._knee)
        return self.weight * self._slopes


class _Search:
    """The loop of the default strategy, with its state during one run."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._increase = RankIncrease(run)
        self._restarts = Restarts(run)
        self._regularizer = _Regularizer()
        self._idleness = Idleness(run)
        self._costs: list[float] = []
        """The regularized costs since the rank or λ last changed."""
        self._gradient_share = _GRADIENT_SHARE
        """The share of the requested stationarity at which a descent ends."""
        self._slope = 0.0
        """The last estimate of σ₁."""
        self._residual_at_slope = run.current.residual
        """The residual of a fitting problem when that estimate was made."""

    def moves(self) -> Moves[None]:
        """Yield moves until the iterate is stationary, or no move lowers the cost."""
        run = self._run
        while True:
            self._rescale_if_due()
            if self._is_idle():
                self._idleness.reset()
                yield Verify()

            if self._test_stationarity():
                is_confirmed = yield from self._confirm_stationarity()
                if not is_confirmed:
                    self._remove_regularizer()
                    yield from self._descend()
                    continue
                has_restarted = yield from self._restart_at_the_end()
                if not has_restarted:
                    return
                continue

            has_stalled = run.state.stalled
            if has_stalled and self._regularizer.weight:
                self._remove_regularizer()
            else:
                has_moved = yield from self._restart_on_the_way()
                if not has_moved:
                    has_moved = yield from self._adapt_rank()
                if has_stalled and not has_moved:
                    return
            yield from self._descend()

    @property
    def _gradient_tolerance(self) -> float:
        """The ‖g‖ at which a descent ends, and the normal part is tested too."""
        return self._gradient_share * self._run.accuracy.requested

    def _rescale_if_due(self) -> None:
        """Renew the diagonal scaling in the second-order phase, or under a penalty."""
        run = self._run
        # A penalty that shows itself late undoes any change of variable.
        is_penalized = run.effort.may_whiten and run.penalty != 0
        is_second_order = run.state.is_second_order_phase and not run.state.stalled
        if is_second_order or is_penalized:
            run.rescale()

    def _is_idle(self) -> bool:
        """Note the current cost, and return whether it has long ceased to fall."""
        run = self._run
        cost_scale = run.accuracy.gradient_scale * run.current.size
        negligible = run.accuracy.rounding(run.current) + TOLERANCE * cost_scale
        self._idleness.observe(run.current.cost, negligible)
        return self._idleness.is_due()

    def _test_stationarity(self) -> bool:
        """Step 1: return whether the descent has ended at a stationary point.

        If g is small but the point is not stationary, the tolerance on g is tightened
        in proportion, since the normal part may shrink along with g.
        """
        run = self._run
        is_small = run.current.gradient_norm <= self._gradient_tolerance
        is_accepted = run.state.accepted is run.current
        if not (is_small or run.state.stalled or is_accepted):
            return False
        if run.is_stationary():
            return True
        # That test may have changed the scales, and with them both sides of this one.
        if run.current.gradient_norm <= self._gradient_tolerance:
            self._gradient_share = run.current.gradient_norm / run.stationarity() / 2
        return False

    def _confirm_stationarity(self) -> Moves[bool]:
        """Step 1: drop negligible components, and have the verifier judge the point.

        Return whether the run is still at that point, and still takes it as stationary.
        """
        run = self._run
        yield from truncate_negligible(run)
        candidate = run.current
        if not run.accuracy.has_vanished(candidate):  # it may be a saddle
            yield Verify()
        return run.current is candidate and run.is_stationary()

    def _restart_on_the_way(self) -> Moves[bool]:
        """Step 2: make any restarts that are due, and return whether one succeeded."""
        if self._increase.is_preconditioned:
            return False
        has_succeeded = yield from self._restarts.on_the_way()
        if has_succeeded:
            self._remove_regularizer()
        return has_succeeded

    def _restart_at_the_end(self) -> Moves[bool]:
        """Step 7: restart from a stationary point, and return whether to go on."""
        # Such increases come from a normal part of rank one, as in a matrix equation.
        # Each then adds a component that is needed, so there is no excess to remove.
        if self._increase.is_preconditioned:
            return False
        has_succeeded = yield from self._restarts.at_the_end()
        if has_succeeded:
            self._remove_regularizer()
            self._gradient_share = 1.0
            self._idleness.reset()
        return has_succeeded

    def _increase_is_due(self, iterate: Iterate, slope: float, step: float) -> bool:
        """Step 3: return whether a new component would do more than further steps.

        Args:
            iterate: The iterate, with the regularizer in its cost and gradient.
            slope: The slope σ of the new component.
            step: The step t along it, which predicts a reduction of t σ² / 2.
        """
        run = self._run
        costs = self._costs
        gradient_norm = iterate.gradient_norm
        has_two_steps = len(costs) > 2
        if run.state.stalled or gradient_norm <= self._gradient_tolerance:
            return gradient_norm < slope
        if self._increase.is_preconditioned:
            # The cost is stiff, so that ‖g‖ says little of what a step would achieve.
            return len(costs) > 1 and gradient_norm <= _PRECONDITIONED_RATIO * slope

        if run.variety.shrinks_excess_rank(iterate) or self._increase.is_adding_blocks:
            ratio = _EARLY_RATIO
            if run.penalty or self._increase.is_adding_blocks:
                ratio = max(iterate.rank, 1) ** 0.5
            return gradient_norm <= slope * (ratio if has_two_steps else _SOLVED_RATIO)

        # In a narrow valley g is small long before the rank is solved.
        is_first_order = not run.state.is_second_order_phase
        if is_first_order and gradient_norm <= _SOLVED_RATIO * slope:
            return True
        predicted_reduction = step * slope**2 / 2
        if predicted_reduction < run.accuracy.rounding(iterate):
            # Rounding then hides the reduction of the last steps too.
            is_long = len(costs) > _LONG_DESCENT
            ratio = _HIDDEN_PROGRESS_RATIO if is_long else _SOLVED_RATIO
            return gradient_norm <= slope * ratio
        recent_reduction = costs[-3] - costs[-1] if has_two_steps else math.inf
        return (
            gradient_norm <= slope
            and _REDUCTION_FACTOR * recent_reduction < predicted_reduction
        )

    def _adapt_rank(self) -> Moves[bool]:
        """Steps 3 to 5: lower λ or raise the rank if due. Return whether it grew."""
        run = self._run
        iterate = run.current
        regularizer = self._regularizer
        regularized = iterate.regularized(regularizer.weights_at(iterate))

        def is_due(slope: float) -> bool:
            return self._increase_is_due(regularized, slope, run.accuracy.step)

        if not run.spare:
            if regularizer.weight and is_due(self._slope):
                self._lower_regularizer()
            self._note_slope(regularizer.weight)
            return False

        if self._slope and self._expected_slope(iterate) < self._slope / _CLEAR_FALL:
            self._note_slope(self._expected_slope(iterate))
            if self._slope < regularizer.weight:
                self._lower_regularizer()
                return False
            if not is_due(self._slope):
                return False

        spectrum = self._increase.spectrum()
        slope = spectrum.largest_excess
        self._note_slope(slope)
        # The line search is spared if no step, however long, would make it due.
        if slope and not self._increase_is_due(regularized, slope, step=math.inf):
            return False
        if slope <= _REGULARIZATION_BIAS * regularizer.weight:
            self._lower_regularizer()
            return False

        increase = self._increase.propose(spectrum)
        if increase is None:
            return False
        if not is_due(increase.slope):
            self._note_slope(increase.slope)  # σ₁ may be a spike on one row
            return False
        yield from self._accept(increase)
        return True

    def _accept(self, increase: Increase) -> Moves[None]:
        """Step 5: go to the point of higher rank, and set the regularizer for it."""
        yield Jump(increase.to)
        # The new component will be about s₁ times its slope over the gradient's scale.
        largest_value = increase.to.singular_values[0]
        gradient_scale = self._run.accuracy.gradient_scale
        knee = KNEE * increase.slope / gradient_scale * largest_value
        self._regularizer.begin(increase.regularization, knee)
        self._costs = []
        self._gradient_share = _GRADIENT_SHARE
        self._note_slope(increase.next_slope)

    def _descend(self) -> Moves[None]:
        """Step 6: descend on f + λ R(X), until another step of the method is due."""
        run = self._run
        was_second_order = run.state.is_second_order_phase
        start = run.current
        rank = start.rank

        def is_done(iterate: Iterate) -> bool:
            nonlocal rank
            if iterate.rank != rank:
                rank = iterate.rank
                self._costs = []
            has_moved = run.current is not start
            if has_moved or not self._costs:
                self._costs.append(iterate.cost)
            if not has_moved:
                return False  # without one step, the method could go round in a circle
            if iterate.gradient_norm <= self._gradient_tolerance:
                return True
            if run.state.is_second_order_phase != was_second_order:
                return True
            if was_second_order and self._is_idle():
                return True
            slope = self._expected_slope(iterate)
            return self._increase_is_due(iterate, slope, run.accuracy.step)

        yield Solve(
            is_done,
            max_steps=_SECOND_ORDER_STEPS if was_second_order else _FIRST_ORDER_STEPS,
            regularization=self._regularizer.weights_at(start),
            truncates=not self._increase.is_preconditioned,
        )

    def _note_slope(self, slope: float) -> None:
        """Take ``slope`` as the estimate of σ₁ at the current iterate."""
        self._slope = slope
        self._residual_at_slope = self._run.current.residual

    def _expected_slope(self, iterate: Iterate) -> float:
        """Estimate σ₁ at an iterate. Without a penalty it shrinks with the residual."""
        last_residual = self._residual_at_slope
        if last_residual and iterate.residual is not None and not self._run.penalty:
            return self._slope * iterate.residual / last_residual
        return self._slope

    def _lower_regularizer(self) -> None:
        """Step 4: lower λ, and forget the costs that were seen under the last one."""
        self._regularizer.lower()
        self._costs = []

    def _remove_regularizer(self) -> None:
        """Set λ to zero, and forget the costs that were seen before."""
        self._regularizer.remove()
        self._costs = []
