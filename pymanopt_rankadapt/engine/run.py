"""The changing state of a run, and what can be asked about its current point."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point
from ..objective import normal
from ..objective.interface import Evaluation, NormalPart, Objective
from ..objective.layout import Rest
from ..objective.normal import Spectrum
from .monitor import Monitor, Stop
from .records import Event, Status

DEFAULT_TOLERANCE = 1e-10
# The relative accuracy of a singular value that is only compared with a threshold.
ROUGH = 0.1
# Rounding errors that a sum over many terms may gather, in units of the last place.
_ULPS = 1e3
# The condition number up to which a gradient within the threshold bounds the cost.
_CONDITION = 1e3


class Goal(NamedTuple):
    """When the user wants the run to end. None means not given."""

    tolerance: float | None
    min_gradient_norm: float | None
    min_step_size: float
    target_cost: float | None

    def threshold(self, reference: float) -> float:
        """The stationarity to reach, for gradients of the order of ``reference``."""
        if self.tolerance is None and self.min_gradient_norm is not None:
            return self.min_gradient_norm
        relative = DEFAULT_TOLERANCE if self.tolerance is None else self.tolerance
        return max(relative * reference, self.min_gradient_norm or 0.0)


class Run:
    """One run of an optimizer on an objective."""

    current: Evaluation

    def __init__(
        self, objective: Objective, monitor: Monitor, goal: Goal, seed: Any
    ) -> None:
        self.objective, self.monitor, self.goal = objective, monitor, goal
        self.layout = objective.layout
        self.max_rank = self.layout.variety.max_rank
        self.constraint = self.layout.variety.constraint
        self.rng = np.random.default_rng(seed)
        self.reference = 0.0
        """The size of the gradient at the zero matrix."""
        self.origin: Evaluation | None = None
        """The zero matrix, if the cost is finite there."""
        self.is_flat_at_zero = False
        """Whether the whole gradient vanishes there, and so gives no scale."""
        self.step = 0.0
        """A good step along a gradient, which is one over the cost's curvature."""
        self.stalled = False
        """Whether the last descent at fixed rank could make no more progress."""
        self.met_non_finite = False
        """Whether a trial since the last iterate had no finite cost."""
        self.stops_at_target = True
        self._normal: tuple[Evaluation, NormalPart] | None = None
        self._spectrum: tuple[Evaluation, Spectrum, int, float] | None = None
        self._penalty: float | None = None

    @property
    def threshold(self) -> float:
        """The stationarity at which the run has converged."""
        return self.goal.threshold(self.reference)

    @property
    def spare(self) -> int:
        """How much the rank may still grow."""
        return self.max_rank - self.current.rank

    @property
    def penalty(self) -> float:
        """The slope λ of a term λ·sum(s) in the cost, as last seen."""
        if self._penalty is None:
            self.normal_part(self.current)
        return max(self._penalty or 0.0, 0.0)

    def cost_scale(self, at: Evaluation) -> float:
        """The size of the terms of the cost, which may have cancelled in its value."""
        if at.residual is not None and self.origin and self.origin.residual:
            return abs(at.cost) + at.residual * self.origin.residual
        return max(abs(at.cost), self.reference * thin.norm(at.point.s))

    def rounding(self, at: Evaluation) -> float:
        """A difference of costs that is surely more than rounding error."""
        return _ULPS * thin.EPS * self.cost_scale(at)

    def negligible(self, at: Evaluation) -> float:
        """A difference of costs that two converged points at one minimum may show."""
        return self.rounding(at) + _CONDITION * self.step * self.threshold**2

    def evaluate(self, point: Point, rest: Rest | None = None) -> Evaluation:
        """Evaluate a trial, with the other factors unchanged by default."""
        self.monitor.spend_evaluation()
        at = self.objective.evaluate(point, self.current.rest if rest is None else rest)
        self.met_non_finite |= at.cost == math.inf
        return at

    def feasible(self, point: Point) -> Point:
        """The nearest point of the constraint set."""
        return point._replace(s=self.constraint.nearest(point.s))

    def truncation(self, rank: int) -> Evaluation:
        """Evaluate the current point cut to a lower rank."""
        return self.evaluate(self.feasible(self.current.point.truncated(rank)))

    def advance(self, to: Evaluation, event: Event | None = None) -> None:
        """Make ``to`` the next iterate."""
        if event is None and to.rank != self.current.rank:
            event = Event.INCREASE if to.rank > self.current.rank else Event.DECREASE
        before = self.current
        self.monitor.iterate(to, event)
        self.current, self.stalled, self.met_non_finite = to, False, False
        if self.stops_at_target and self.on_target(to):
            raise Stop(Status.TARGET_COST)
        shortest = self.goal.min_step_size
        if shortest and event is None and self.distance(before, to) < shortest:
            raise Stop(Status.MIN_STEP_SIZE)

    def on_target(self, at: Evaluation) -> bool:
        return self.goal.target_cost is not None and at.cost <= self.goal.target_cost

    def distance(self, a: Evaluation, b: Evaluation) -> float:
        others = (thin.norm(x - y) for x, y in zip(a.rest, b.rest))
        return math.hypot(self.layout.variety.dist(a.point, b.point), *others)

    def normal_part(self, at: Evaluation) -> NormalPart:
        if self._normal is None or self._normal[0] is not at:
            self._normal = None  # it can be as large as the data
            self._normal = at, self.objective.normal_part(at)
            self._penalty = self._normal[1].penalty
        return self._normal[1]

    def spectrum(
        self,
        count: int,
        tolerance: float,
        at: Evaluation | None = None,
        *,
        warm: bool = True,
        **options: Any,
    ) -> Spectrum:
        """The top of the normal part, if ``warm`` started from the last one seen."""
        at = at or self.current
        start: Array | None = None
        if self._spectrum is not None:
            where, last, last_count, last_tolerance = self._spectrum
            if where is at and last_count >= count and last_tolerance <= tolerance:
                return last
            # Directions that have since joined the point are no guide.
            right = last.triplets.right
            start = right[:, np.sum((at.point.vt @ right) ** 2, axis=0) < 0.5]
        top = normal.spectrum(
            at,
            self.normal_part(at),
            count,
            self.rng,
            start=start if warm else None,
            tolerance=tolerance,
            floor=0.7 * self.threshold / math.sqrt(max(self.max_rank - at.rank, 1)),
            **options,
        )
        self._spectrum = at, top, count, tolerance
        return top

    def rough_spectrum(self) -> Spectrum:
        """A rough top of the spectrum, which the start and a strategy can share."""
        return self.spectrum(1, ROUGH, extra=3, max_steps=4)

    def accurate_spectrum(self) -> Spectrum:
        """The top of the normal part, well enough to compare with the threshold."""
        last = self._spectrum
        if last and last[0] is self.current and last[1].top > 10 * self.threshold:
            return last[1]
        if not self.penalty:
            return self.spectrum(2, ROUGH, extra=2, max_steps=30)
        # A Ritz value errs by about the square of its residual.
        relative = max(self.threshold / self.penalty, 1e-14)
        return self.spectrum(1, min(0.1 * math.sqrt(relative), 0.01), extra=7)

    def stationarity(self) -> float:
        """The norm of the projection of −∇f on the tangent cone, erring upward."""
        outside = self.accurate_spectrum().norm(self.spare) if self.spare else 0.0
        return math.hypot(self.current.gradient_norm, outside)

    def is_stationary(self) -> bool:
        threshold = self.threshold
        return (
            self.current.gradient_norm <= threshold and self.stationarity() <= threshold
        )
