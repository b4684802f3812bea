"""The changing state of a run, and what can be asked about its current point."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point
from ..objective import normal
from ..objective.hessian import Hessian
from ..objective.interface import Evaluation, NormalPart, Objective, Penalty
from ..objective.layout import Rest
from ..objective.normal import Spectrum
from ..observations.container import SINGLE_ERROR
from ..observations.samples import Samples
from .monitor import Monitor, Stop
from .records import Event, Status

DEFAULT_TOLERANCE = 1e-10
# The relative accuracy of a singular value that is only compared with a threshold.
ROUGH = 0.1
# Rounding errors that a sum over many terms may gather, in units of the last place.
_ULPS = 1e3
# The condition number up to which a gradient within the threshold bounds the cost.
_CONDITION = 1e3
# The same in single precision, where so wide a margin would leave no digits.
_SINGLE_ULPS = 10
# The reference is at most this many times κ‖X‖, for each curvature κ met on the way. A
# gradient within the threshold then puts X within 100 tolerances of the minimum.
_CURVATURE_SLACK = 100
# A measured rounding error is one draw. Another can be this many times larger.
_NOISE_MARGIN = 10
# Past this share of the reference, what looks like rounding may be a kink of the cost.
MAX_NOISE = 1e-5
# A spectrum whose fourth value has this share of the first is flat, as noise is.
_FLAT = 0.4


class Goal(NamedTuple):
    """When the user wants the run to end. None means not given."""

    tolerance: float | None
    min_gradient_norm: float | None
    min_step_size: float
    target_cost: float | None

    @property
    def is_default(self) -> bool:
        """Whether the user left the accuracy to us."""
        return self.tolerance is None and self.min_gradient_norm is None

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
        self.curved_reference = math.inf
        """A lower one, where some direction is much flatter than that suggests."""
        self.gradient_noise = 0.0
        self.cost_noise: float | None = None
        """The rounding errors of the gradient and of the cost, once measured."""
        self.is_ill_conditioned = False
        """Whether first-order steps have proved slow, or are known to be."""
        self.confirmed: Evaluation | None = None
        """The last iterate at which the curvature bore out the gradient."""
        self.samples: Samples | None = None
        self.is_examined = False
        """Whether the cost has been examined for the ``samples`` behind it."""
        self.is_undetermined = False
        """Whether other matrices nearby have been found to reach the same cost."""
        self._is_quadratic: bool | None = None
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
        """The stationarity at which the run ends: the goal's, or else rounding."""
        return max(self.goal.threshold(self.least_reference), self.floor)

    @property
    def least_reference(self) -> float:
        return min(self.reference, self.curved_reference)

    @property
    def floor(self) -> float:
        """The stationarity below which rounding is known to leave nothing to see."""
        return min(_NOISE_MARGIN * self.gradient_noise, MAX_NOISE * self.reference)

    @property
    def spare(self) -> int:
        """How much the rank may still grow."""
        return self.max_rank - self.current.rank

    @property
    def is_quadratic(self) -> bool:
        """Whether ``hessian`` has found the cost to be quadratic."""
        return bool(self._is_quadratic)

    @property
    def penalty(self) -> float:
        """The slope λ of a term λ·sum(s) in the cost, as last seen."""
        if self._penalty is None:
            self.normal_part(self.current)
        return max(self._penalty or 0.0, 0.0)

    def forget(self) -> None:
        """Drop what was known of the cost, which has been changed."""
        self._normal = self._spectrum = self._penalty = self._is_quadratic = None
        self.confirmed, self.cost_noise, self.gradient_noise = None, None, 0.0
        self.stalled = self.met_non_finite = False

    def cost_scale(self, at: Evaluation) -> float:
        """The size of the terms of the cost, which may have cancelled in its value."""
        if at.residual is not None and self.origin and self.origin.residual:
            return abs(at.cost) + at.residual * self.origin.residual
        return max(abs(at.cost), self.reference * thin.norm(at.point.s))

    def rounding(self, at: Evaluation) -> float:
        """A difference of costs that is surely more than rounding error."""
        share = max(_ULPS * thin.EPS, _SINGLE_ULPS * self.objective.precision)
        bound = share * self.cost_scale(at)
        if self.cost_noise is None:
            return bound
        return min(bound, share * abs(at.cost) + _NOISE_MARGIN * self.cost_noise)

    def slack(self, at: Evaluation) -> float:
        """A difference of costs within which a line search goes by slopes."""
        share = max(1e-9, _SINGLE_ULPS * self.objective.precision)
        return share * self.cost_scale(at)

    def observe_newton_step(self, gain: float, length: float) -> None:
        """Lower the reference to suit the curvature along a step from this point."""
        if gain > 0 and length > 0 and self.objective.checks_curvature:
            size = self.size(self.current) + length
            reference = _CURVATURE_SLACK * 2 * (gain / length) * (size / length)
            self.curved_reference = min(self.curved_reference, reference)

    def size(self, at: Evaluation) -> float:
        """The norm of a point, or of the step from it if that is more."""
        parts = map(thin.norm, (at.point.s, *at.rest))
        return max(math.hypot(*parts), self.step * at.gradient_norm)

    def hessian(self, at: Evaluation, regularization: Penalty = 0.0) -> Hessian | None:
        """The Hessian at a point. Each product counts as an evaluation."""

        def evaluate(point: Point, rest: Rest) -> Evaluation:
            self.monitor.spend_evaluation()
            return self.objective.evaluate(point, rest)

        hessian = Hessian(self.objective, evaluate, at, self.penalty, self.size(at))
        if not hessian.is_available:
            return None
        if self._is_quadratic is None:
            self._is_quadratic = hessian.is_quadratic(self.rng)
        if self._is_quadratic:
            hessian.reach = 1.0
        hessian.penalty += regularization
        return hessian

    def negligible(self, at: Evaluation) -> float:
        """A difference of costs that two converged points at one minimum may show."""
        return self.rounding(at) + _CONDITION * self.step * self.threshold**2

    @property
    def data_rounding(self) -> float:
        """The cost that the rounding of single-precision data explains, or zero."""
        samples = self.samples or self.objective.least_squares()
        if not (samples and samples.rounding and self.origin):
            return 0.0
        return SINGLE_ERROR**2 * abs(self.origin.cost)

    def fits_the_data(self, at: Evaluation) -> bool:
        """Whether only the rounding of single-precision data is left to fit."""
        if self.samples is None or self.objective.is_builtin:
            return self.normal_part(at).is_rounding
        u, s, vt = at.point
        return self.samples.misfit(u * s, vt.conj().T) <= self.samples.rounding

    def has_vanished(self, gradient: float) -> bool:
        """Whether the cost is no further from zero than such a gradient explains.

        Then it is a sum of squares that has been fitted, or a great coincidence.
        """
        gradient = min(gradient, DEFAULT_TOLERANCE * self.least_reference)
        return abs(self.current.cost) <= _CONDITION * self.step * gradient**2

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
                return self._above_rounding(last, at)
            # Directions that have since joined the point are no guide.
            right = last.triplets.right
            start = right[:, np.sum(abs(at.point.vt @ right) ** 2, axis=0) < 0.5]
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
        return self._above_rounding(top, at)

    def _above_rounding(self, top: Spectrum, at: Evaluation) -> Spectrum:
        """Mark what is only rounding: of the arithmetic, or of single-precision data.

        The data of a user's cost cannot be seen. Their rounding shows as a flat
        spectrum, at the level of single precision.
        """
        rounding, values = self.floor, top.triplets.values
        size = rounding and self.reference * thin.norm(at.point.s)
        if abs(at.cost) <= (_NOISE_MARGIN * _ULPS * thin.EPS) ** 2 * size:
            # The last digits of an ill-conditioned fit swell the normal part.
            rounding *= _CONDITION / _NOISE_MARGIN
        if not top.penalty:
            reference = min(self.reference, _CURVATURE_SLACK * self.curved_reference)
            is_rounding = self.fits_the_data(at)
            is_hidden = at.residual is None and self.goal.is_default
            if is_hidden and not is_rounding and len(values) > 3:
                is_flat = values[3] >= _FLAT * values[0]
                is_rounding = is_flat and values[0] <= thin.SINGLE_EPS * reference
            if is_rounding:
                rounding = math.inf
        return top._replace(rounding=rounding)

    def rough_spectrum(self) -> Spectrum:
        """A rough top of the spectrum, which the start and a strategy can share."""
        return self.spectrum(1, ROUGH, extra=3, max_steps=4)

    def accurate_spectrum(self) -> Spectrum:
        """The top of the normal part, well enough to compare with the threshold."""
        if self._spectrum and self._spectrum[0] is self.current:
            last = self._above_rounding(self._spectrum[1], self.current)
            if last.top > 10 * self.threshold:
                return last
        if not self.penalty:
            return self.spectrum(2, ROUGH, extra=2, max_steps=30)
        # A Ritz value errs by about the square of its residual.
        relative = max(self.threshold / self.penalty, 1e-14)
        return self.spectrum(1, min(0.1 * math.sqrt(relative), 0.01), extra=7)

    def stationarity(self, counts_rounding: bool = False) -> float:
        """The norm of the projection of −∇f on the tangent cone, erring upward."""
        if not self.spare:
            return self.current.gradient_norm
        top = self.accurate_spectrum()
        top = top._replace(rounding=0.0) if counts_rounding else top
        return math.hypot(self.current.gradient_norm, top.norm(self.spare))

    def is_stationary(self) -> bool:
        threshold = self.threshold
        return (
            self.current.gradient_norm <= threshold and self.stationarity() <= threshold
        )
