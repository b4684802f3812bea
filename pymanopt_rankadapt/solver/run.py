"""The state of a run, which only its own methods change."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..local_models import LocalModel, Variety
from ..manifolds.points import Point, distance, in_order, widened
from ..objective.iterate import SMALLEST, Iterate, Penalty, Undefined
from ..objective.layout import OtherFactors
from ..objective.normal import Spectrum
from .accuracy import COARSEST, Accuracy, Effort, Goal
from .line_search import Trial, wolfe_search
from .monitor import Monitor, Stop
from .status import Event, Status

COMPARED = 0.1
"""The relative accuracy of a slope that is only compared with another."""


class _Known(NamedTuple):
    iterate: Iterate
    top: Spectrum
    wanted: int
    tolerance: float


class Run:
    """One run of an optimizer on a variety."""

    current: Iterate
    origin: Iterate | None = None
    """The zero matrix, if the cost is finite there."""
    restated_from: Iterate | None = None
    """The current matrix under the last cost, if that had much the same Hessian."""
    step = 0.0
    """A good step along a gradient, which is one over the cost's curvature."""
    is_second_order_phase = False
    """Whether first-order steps have proved slow, or are known to be."""
    stalled = False
    """Whether the last descent at fixed rank could make no more progress."""
    is_undetermined = False
    """Whether other matrices nearby have been found to reach the same cost."""

    def __init__(
        self,
        variety: Variety,
        monitor: Monitor,
        goal: Goal,
        effort: Effort,
        smoothly: Callable[
            [Iterate], contextlib.AbstractContextManager[Any]
        ] = contextlib.nullcontext,
    ) -> None:
        """Within ``smoothly``, a cost made of pieces is its piece at a point."""
        self.smoothly = smoothly
        self.variety, self.monitor, self.rng = variety, monitor, variety.rng
        self.accuracy, self.effort = Accuracy(variety, goal), effort
        self.max_rank, self.min_rank = variety.max_rank, variety.min_rank
        self._known: _Known | None = None
        self._measured: Iterate | None = None
        self._accepted: Iterate | None = None
        self._target = goal.target_cost

    @property
    def threshold(self) -> float:
        return self.accuracy.threshold

    @property
    def spare(self) -> int:
        """How much the rank may still grow."""
        return self.max_rank - self.current.rank

    @property
    def penalty(self) -> float:
        return self.variety.penalty(self.current)

    @property
    def is_accepted(self) -> bool:
        """Whether the verifier passed this point before the search's own test did."""
        return self._accepted is self.current

    # Changes of state.

    def begin(self, initial_point: Any) -> None:
        """Take the first point, and the first scales."""
        variety, steepest = self.variety, None
        self.origin, given = variety.start(initial_point)
        if self.origin and not (given and len(given[0].s) and variety.trace < math.inf):
            self.current = self.origin
            try:
                steepest = self._scales_at_zero().descent(1)
            except thin.NotFinite:
                self.origin = None
        point, other_factors = given or variety.layout.origin(self.rng)
        if len(point.s) < self.min_rank or not (given or self.origin):
            point = steepest if steepest and len(steepest.s) else variety.random(1)
        if self.origin is None or len(point.s) or (given and other_factors):
            self.current = self.evaluate(point, other_factors)
        self._refuse_infinite_start()
        self.measure()
        self.monitor.record(self.current, None, 0)

    def begin_unexamined(self, initial_point: Any) -> None:
        """Take the first point by one evaluation, if the budgets allow no more."""
        self.current = self.variety.first_iterate(initial_point)
        self._refuse_infinite_start()
        self.monitor.record(self.current, None, 0)

    def _refuse_infinite_start(self) -> None:
        if self.current.cost == math.inf:
            raise ValueError(
                "The cost or its gradient is not finite at the start. Check the cost's "
                "data for NaN, or give an initial_point at which it is finite."
            )

    def restate(self, goal: Goal, effort: Effort, is_alike: bool = False) -> None:
        """Go on from the current matrix after the cost has changed."""
        self.variety.forget()
        self.accuracy, self.effort = Accuracy(self.variety, goal), effort
        iterate, self._target = self.current, goal.target_cost
        self.origin, self.stalled, self.step = None, False, 0.0
        self.current = self.monitor.best = self.evaluate(
            iterate.point, iterate.other_factors
        )
        if self.current.cost == math.inf:
            raise thin.NotFinite
        if not self.current.size:
            self.origin = self.current
            self._scales_at_zero()
        self.restated_from = iterate if is_alike else None
        if is_alike or not self.calibrate():
            self.measure()

    def take_new_cost(self) -> None:
        """Evaluate the current matrix again, with no goal until ``restate``."""
        self.variety.forget()
        self._target, self._known = None, None
        iterate = self.current
        self.current = self.monitor.best = self.evaluate(
            iterate.point, iterate.other_factors
        )

    def advance(self, to: Iterate, event: Event | None = None) -> None:
        """Make ``to`` the next iterate."""
        before, to = self.current, self.variety.expressed(to)
        if event is None and to.rank != before.rank:
            event = Event.INCREASE if to.rank > before.rank else Event.DECREASE
        self.monitor.record_next(to, event)
        self.current, self.stalled, self.restated_from = to, False, None
        if event is not None:
            self.accuracy.leave()
            # A quadratic has the same scales everywhere, and a cut hardly moves X.
            is_near = event is Event.DECREASE and to.size > before.size / 2
            if not (self.variety.is_quadratic or is_near):
                self.measure()
        if self.is_on_target(to):
            raise Stop(Status.TARGET_COST)
        if self.monitor.iteration >= self.accuracy.goal.last_iteration:
            raise Stop(Status.STOPPING_RULE)
        shortest = self.accuracy.goal.min_step_size
        if shortest and event is None and self.distance(before, to) < shortest:
            raise Stop(Status.MIN_STEP_SIZE)

    def escape(self, to: Iterate) -> None:
        """Leave a stationary point for a lower one."""
        if not self.variety.is_quadratic:
            self.step = 0.0  # one along a slope that vanished can have any length
        self.advance(to, Event.ESCAPE)

    def end_at(self, iterate: Iterate) -> None:
        """Make a point the result, with no more steps."""
        self.current = self.monitor.best = self.variety.expressed(iterate)

    def stall(self) -> None:
        """Note that no step was found, and measure the rounding that may be why."""
        with self.smoothly(self.current):
            self.accuracy.observe_stall(self.current)
        self.stalled = True

    def accept(self) -> None:
        """Take the current point for stationary, on the verifier's word."""
        self._accepted = self.current

    def resume(self) -> None:
        """Begin a descent."""
        self.stalled = False

    def begin_second_order_phase(self) -> None:
        """Take second-order steps from now on, if the effort allows them."""
        self.is_second_order_phase = self.effort.is_second_order

    def speed_up(self) -> None:
        """Try first-order steps again."""
        self.is_second_order_phase = False

    def allow_any_steps(self) -> None:
        """Go on past the goal's last iteration."""
        self.accuracy.goal = self.accuracy.goal._replace(last_iteration=math.inf)

    def drop_target(self) -> None:
        """Go on past the target cost."""
        self._target = None

    def note_another_minimum(self, is_found: bool) -> None:
        self.is_undetermined = is_found

    def note_step(self, step: float) -> None:
        """Keep the step of a line search along a gradient."""
        self.step = step

    def measure(self) -> None:
        """Take the scales at the current point."""
        iterate, accuracy = self.current, self.accuracy
        accuracy.measure(iterate)
        if iterate.rank and accuracy.largest_gradient_scale > accuracy.zero_gradient:
            # The step of the last increase is too short where the cost has flattened.
            self.step = max(
                self.step,
                iterate.singular_values[0] ** 2
                / iterate.size
                / accuracy.largest_gradient_scale,
            )

    def calibrate(self) -> bool:
        """Let the variety choose units here. Return whether they changed."""
        before = self.current
        if self.accuracy.goal.min_gradient_norm is None:  # which is in the user's units
            with contextlib.suppress(thin.NotFinite), self.smoothly(before):
                self.variety.calibrate(before)
        return self._take_units()

    def whiten(self) -> None:
        """Let the variety level the curvature by a change of variable."""
        is_allowed = (
            self.effort.may_whiten and self.accuracy.goal.min_gradient_norm is None
        )
        if is_allowed and self.variety.may_whiten(self.current):
            with contextlib.suppress(thin.NotFinite):
                self.variety.whiten(self.typical_size())
            self._take_units()

    def typical_size(self) -> float:
        """That of X, or at zero that of its best first component."""
        if (iterate := self.current).size:
            return iterate.size
        descent = self.spectrum(1, COMPARED, is_rough=True).descent(1)
        if not self.step:
            self.raised(iterate, descent)
        return self.step * float(descent.s.sum())

    def _take_units(self) -> bool:
        before = self.current
        self.current = self.variety.expressed(before)
        if has_changed := self.current is not before:
            self._known, self.step, self.stalled = None, 0.0, False
            self.accuracy.leave()
            self.accuracy.demanded = math.inf
            self.measure()
            if not self.current.size:
                self._scales_at_zero()
        return has_changed

    @contextlib.contextmanager
    def excursion(self) -> Iterator[None]:
        """If the run comes back to the current point, it is as if it had not left."""
        before, state, scales = (
            self.current,
            dict(vars(self)),
            dict(vars(self.accuracy)),
        )
        yield
        if self.current is before:
            vars(self).update(state)
            vars(self.accuracy).update(scales)

    # Points near the current one.

    def evaluate(
        self, point: Point, other_factors: OtherFactors | None = None
    ) -> Iterate:
        """Evaluate a trial, with the other factors unchanged by default."""
        iterate = self.variety.evaluate(
            point,
            self.current.other_factors if other_factors is None else other_factors,
        )
        self.monitor.note_cost(iterate.cost)
        return iterate

    def truncation(self, rank: int) -> Iterate:
        """Evaluate the current point cut to a lower rank."""
        return self.part(slice(rank))

    def part(self, components: slice | Array) -> Iterate:
        """Evaluate the sum of some of the current point's components."""
        iterate = self.current
        cut = self.evaluate(iterate.point.select(components))
        # The inverse of a singular matrix gives a cost of any size, and of either sign.
        is_absurd = (
            iterate.cost - cut.cost
            > self.accuracy.largest_gradient_scale * iterate.size / COARSEST
            + self.rounding()
        )
        return Undefined(cut.point, cut.other_factors) if is_absurd else cut

    def raised(
        self, start: Iterate, descent: Point, regularization: float = 0.0
    ) -> Iterate | None:
        """Nearly minimize along new components, whose ``s`` are their slopes."""
        square = thin.dot(descent.s, descent.s)
        left, right = descent.u * descent.s, descent.vt.conj().T

        def trial(step: float) -> Trial[Iterate]:
            wide = widened(start.point, descent.u, step * descent.s, right)
            iterate = self.evaluate(in_order(wide), start.other_factors)
            regularized = iterate.regularized(regularization)
            slope = (
                regularized.slope(left, right) if iterate.cost < math.inf else math.nan
            )
            return Trial(step, regularized.cost, slope, iterate)

        if not square:
            return None
        first = self.variety.first_step(start, descent) or self.step
        # Any guess will do for the search, but one that scales saves trials.
        first = (
            first or (start.size or abs(start.cost) / square**0.5 or 1.0) / square**0.5
        )
        cost, slack = start.regularized(regularization).cost, self.accuracy.slack(start)
        found = wolfe_search(trial, cost, -square, first, slack, COMPARED)
        if found is None or found.step * descent.s[0] < SMALLEST:
            return None
        self.step = found.step
        return found.payload

    def local(
        self, regularization: Penalty = 0.0, iterate: Iterate | None = None
    ) -> LocalModel:
        """Coordinates at a point, by default the current one."""
        iterate = iterate or self.current
        step = self.step or (abs(iterate.cost) or 1.0) / (
            iterate.gradient_norm**2 or 1.0
        )
        return self.variety.local(iterate, regularization, step)

    def is_on_target(self, iterate: Iterate) -> bool:
        return self._target is not None and iterate.cost <= self._target

    def distance(self, a: Iterate, b: Iterate) -> float:
        a, b = (self.variety.expressed(x, is_public=True) for x in (a, b))
        others = (thin.norm(x - y) for x, y in zip(a.other_factors, b.other_factors))
        return math.hypot(distance(a.point, b.point), *others)

    def rounding(self, iterate: Iterate | None = None) -> float:
        return self.accuracy.rounding(iterate or self.current)

    def negligible(self) -> float:
        return self.accuracy.negligible(self.current, self.step)

    def has_vanished(self, gradient: float) -> bool:
        return self.accuracy.has_vanished(self.current, gradient, self.step)

    # The normal part, and stationarity.

    def spectrum(
        self,
        count: int,
        tolerance: float,
        iterate: Iterate | None = None,
        *,
        is_rough: bool = False,
        is_warm: bool = True,
    ) -> Spectrum:
        """The top of the normal part, if warm started from the last one seen."""
        iterate, known = iterate or self.current, self._known
        rigour = math.inf if is_rough else tolerance
        if not (
            known
            and known.iterate is iterate
            and known.wanted >= count
            and known.tolerance <= rigour
        ):
            start: Array | None = None
            if known and is_warm:
                # Directions that have since joined the point are no guide.
                start = known.top.triplets.right[:, : 2 * count + 8]
                start = start[
                    :, np.sum(abs(iterate.point.vt @ start) ** 2, axis=0) < 0.5
                ]
            floor = (
                0.7 * self.threshold / math.sqrt(max(self.max_rank - iterate.rank, 1))
            )
            top = self.variety.normal_spectrum(
                iterate, count, tolerance, floor, start=start, is_rough=is_rough
            )
            known = self._known = _Known(iterate, top, count, rigour)
        return self.accuracy.above_rounding(known.top, iterate)

    def accurate_spectrum(self) -> Spectrum:
        """The top of the normal part, well enough to compare with the threshold."""
        if self._known and self._known.iterate is self.current:
            last = self.accuracy.above_rounding(self._known.top, self.current)
            if COMPARED * last.top > self.threshold:
                return last
        return self.bounding_spectrum()

    def bounding_spectrum(self) -> Spectrum:
        """The top of the normal part, well enough to bound it."""
        # A Ritz value errs by about the square of its residual.
        relative = max(self.threshold / (self.penalty or self.threshold or 1), thin.EPS)
        return self.spectrum(1, COMPARED * math.sqrt(min(relative, 1)))

    def stationarity(self, counts_rounding: bool = False) -> float:
        """The steepest slope of the cost on the variety, erring upward."""
        top = self.accurate_spectrum() if self.spare else None
        if top and counts_rounding and top.rounding < math.inf:  # if not the data's
            top = top._replace(rounding=0.0)
        return self.variety.stationarity(self.current, top)

    def is_stationary(self) -> bool:
        """Whether the search may stop here, by scales taken here. It is no verdict."""
        if self.is_accepted:
            return True
        if self._measured is not self.current:
            if self.current.gradient_norm > self.threshold:
                return False
            if not self.stalled:
                self.measure()
            if self._is_within_threshold():
                self.calibrate()
                self._measured = self.current
        return self._is_within_threshold()

    def _is_within_threshold(self) -> bool:
        norm = self.current.gradient_norm
        return norm <= self.threshold and self.stationarity() <= self.threshold

    def _scales_at_zero(self) -> Spectrum:
        iterate = self.current
        self.accuracy.start_from(self.variety.gradient_size(iterate))
        top = self.spectrum(1, COMPARED, is_rough=True)
        largest_gradient_scale = max(
            top.triplets.values[0], self.accuracy.gradient_scale
        )
        self.accuracy.start_from(
            math.hypot(largest_gradient_scale, iterate.gradient_norm)
        )
        return top
