"""The scales and the rounding by which the search steers. The verifier has its own.

Everything is measured at the current point X. Its **energy** is |⟨∇f, X⟩| plus the
curvature ⟨X, ∇²f X⟩: how much the cost changes when X changes by its own size. It moves
with the units of f and of X, and not with a constant in f.
"""

from __future__ import annotations

import math
from contextlib import suppress
from itertools import pairwise
from typing import Any, NamedTuple

from ..linalg import thin
from ..local_models import Variety
from ..manifolds.points import Point
from ..objective.iterate import Iterate
from ..objective.normal import Spectrum
from ..verification.verdict import COARSEST, LINEAR_TOLERANCE, TOLERANCE

GAP_TOLERANCE = LINEAR_TOLERANCE / 10
"""The relative gap that a run on a linear cost aims at, well within the verifier's."""
COMPARED = 0.1
"""A share by which one quantity is clearly below another."""
SLACK = 100
"""The condition number that is let pass: X may be so many tolerances from a minimum."""
# Rounding errors that a sum over many terms may gather, in units of the last place.
_ULPS = 1e3
# A measured rounding error is one draw. Another can be this many times larger.
_NOISE_MARGIN = 10
# The relative move that measures the energy. A kink swells it by one over this.
_ENERGY_MOVE = 0.01
# That which measures noise. Its square, which a smooth cost adds, is below rounding.
_NOISE_MOVE = 3e-9
# After a rejection, the search aims this many times lower than seems to be needed.
_AIM = 4
# A spectrum whose fourth value has this share of the first is flat, as noise is.
_FLAT = 0.4
# A gradient below this is the trace of the probe. A built-in cost has none, and is
# limited only by the range of its square.
_NOTHING = 1e-70


class Goal(NamedTuple):
    """When the run is to end. None means that the user did not say."""

    tolerance: float | None = None
    min_gradient_norm: float | None = None
    min_step_size: float = 0.0
    target_cost: float | None = None
    default: float = TOLERANCE
    last_iteration: float = math.inf
    """Where the caller wants to take stock."""
    cost_scale: float = math.inf
    """A bound on the energy, where the cost holds terms that are not the user's."""
    is_linear: bool = False
    """Whether the user's cost is then linear, so that only its value is asked."""

    @property
    def is_default(self) -> bool:
        """Whether the user left the accuracy to us."""
        return self.tolerance is None and self.min_gradient_norm is None


class Effort(NamedTuple):
    """What a run does beyond descending until its gradient is small."""

    is_second_order: bool = True
    """Whether it may take second-order steps."""
    is_checked: bool = True
    """Whether it tries other ranks, and goes to the verifier."""
    may_whiten: bool = False
    """Whether it may change the variable, which only our own methods can follow."""


ROUGH = Effort(is_second_order=False, is_checked=False)
"""For a fit that is only compared with others."""


def _along_the_ray(
    variety: Variety, iterate: Iterate, move: float, errors: Any = (0, 0)
) -> Iterate:
    """Evaluate (1 + move) X, on the variety or not, with errors in u and vt."""
    (u, s, vt), layout = iterate.point, variety.layout
    rays = tuple(
        m.projection(x, x)
        for m, x in zip(layout.other_manifolds, iterate.other_factors)
    )
    point = Point(u * (1 + errors[0]), s * (1 + move), vt * (1 + errors[1]))
    return variety.evaluate(
        point, layout.retract_others(iterate.other_factors, rays, move), True
    )


def _radial_slope(iterate: Iterate) -> float:
    return iterate.radial_slope + sum(
        map(thin.dot, iterate.other_factors, iterate.other_gradients)
    )


class Accuracy:
    """The scales of one cost near the current point, and the tests against them."""

    def __init__(self, variety: Variety, goal: Goal) -> None:
        self._variety, self.goal = variety, goal
        self.zero_gradient = _NOTHING ** (2 if variety.is_quadratic else 1)
        self.gradient_scale = self.zero_gradient
        """The energy over the size of X. Of a quadratic, about ‖∇f(0)‖."""
        self.largest_gradient_scale = 0.0
        """The size of the whole gradient, if that is more. Rounding goes with it."""
        self.floor = 0.0
        """The stationarity that rounding excuses, once descent has stalled."""
        self.demanded = math.inf
        """The stationarity that the verifier has asked for, on rejecting a point."""
        self.gradient_noise = 0.0
        self.step = 0.0
        """A good step along a gradient: one over the curvature. Zero if unknown."""
        self._cost_noise: float | None = None
        self._flat_gradient_scale = self._users_gradient_scale = math.inf
        self._tolerance = goal.default
        self.is_linear = goal.is_linear
        """Whether only the value of the cost is asked, and so no small Newton step."""

    def start_from(self, gradient: float) -> None:
        """At zero, which has no size, the gradient is the reference."""
        self.gradient_scale = self.largest_gradient_scale = max(
            gradient, self.zero_gradient
        )

    def measure(self, iterate: Iterate) -> None:
        """Take the scales at a point, by one evaluation."""
        variety, size = self._variety, iterate.size
        if not size:
            return
        slope = _radial_slope(iterate)
        cost_scale = abs(slope) + variety.penalty(iterate) * float(
            iterate.singular_values.sum()
        )
        near = _along_the_ray(variety, iterate, -_ENERGY_MOVE)
        if near.cost < math.inf:
            cost_scale += (
                abs(slope - _radial_slope(near) / (1 - _ENERGY_MOVE)) / _ENERGY_MOVE
            )
        self.gradient_scale = max(cost_scale / size, self.zero_gradient / max(size, 1))
        self._users_gradient_scale = self.goal.cost_scale / size
        whole = 0.0
        with suppress(thin.NotFinite):
            whole = variety.dual_slack.typical_norm(iterate)
        before, self.largest_gradient_scale = (
            self.largest_gradient_scale,
            max(self.gradient_scale, iterate.gradient_norm, whole),
        )
        self.gradient_noise *= min(
            self.largest_gradient_scale / (before or math.inf), 1
        )
        self.is_linear, self._tolerance = self.goal.is_linear, self.goal.default
        if variety.trace < math.inf and variety.dual_slack.is_cost_linear(iterate):
            # What the constraint fixes adds a constant, which has no part in S.
            self.is_linear, self._tolerance = True, GAP_TOLERANCE
            self._flat_gradient_scale = whole or math.inf

    def measure_noise(self, iterate: Iterate) -> None:
        """Measure the rounding errors of the gradient and of the cost."""
        move = max(_NOISE_MOVE, _NOISE_MARGIN * self._variety.precision)
        if near := self._sample_noise(iterate, move, 0.0):
            self._cost_noise = sum(
                abs(b.cost - a.cost - move * (_radial_slope(a) + _radial_slope(b)) / 2)
                for a, b in pairwise(near)
            )

    def _sample_noise(
        self, iterate: Iterate, move: float, turn: float
    ) -> list[Iterate]:
        """Evaluate points in a row, to one side of any kink at X.

        Their factors are off by a rounding error, as those of any iterate are. What is
        not linear in their gradients is noise.
        """
        if not iterate.size:
            return []
        draw, shapes = (
            self._variety.rng.standard_normal,
            (iterate.point.u.shape, iterate.point.vt.shape),
        )
        turns, near = [turn * draw(shape) for shape in shapes], []
        for i in 1, 2, 3:
            errors = [i * x + thin.EPS * draw(x.shape) for x in turns]
            near.append(_along_the_ray(self._variety, iterate, i * move, errors))
        if any(x.cost == math.inf for x in near):
            return []
        parts = zip(*(x.gradient_parts for x in near))
        noise = math.hypot(*(thin.norm(a + c - 2 * b) for a, b, c in parts))
        # Noise that comes from one sum can vanish by luck.
        self.gradient_noise = max(noise, self.gradient_noise / 2)
        return near

    def observe_stall(self, iterate: Iterate) -> None:
        """Let rounding excuse what a solver that has stalled could not see."""
        self.measure(iterate)
        self.measure_noise(iterate)
        # The other side of a kink, and then single precision that has not shown itself.
        for move in _NOISE_MOVE, _NOISE_MARGIN * thin.SINGLE_EPS:
            if iterate.gradient_norm > _ULPS * self.gradient_noise:
                self._sample_noise(iterate, -move, move / _NOISE_MARGIN)
        noise = max(
            self.gradient_noise,
            self._variety.precision * self.largest_gradient_scale / SLACK,
        )
        self.floor = min(_ULPS * noise, COARSEST * self.largest_gradient_scale)
        if self.is_linear and self._flat_gradient_scale <= self.floor:
            self._flat_gradient_scale = math.inf  # the cost is all but constant

    def observe_step(self, iterate: Iterate, gain: float, length: float) -> None:
        """Lower the reference to suit the curvature along a Newton step.

        A gradient within the threshold then puts X within ``SLACK`` tolerances of the
        minimum of its model.
        """
        if gain > 0 and length > 0 and not self.is_linear:
            curvature = 2 * gain / length / length
            size = (
                math.hypot(
                    *map(thin.norm, (iterate.singular_values, *iterate.other_factors))
                )
                + length
            )
            self._flat_gradient_scale = min(
                self._flat_gradient_scale, SLACK * curvature * size
            )

    def demand(self, stationarity: float) -> None:
        """Aim well below the stationarity at which the verifier would just agree."""
        self.demanded = min(self.demanded, stationarity) / _AIM

    def leave(self) -> None:
        """Forget what held only near a point that the run has jumped from."""
        self.floor, self._flat_gradient_scale, self._cost_noise = 0.0, math.inf, None

    @property
    def least_gradient_scale(self) -> float:
        return min(
            self.gradient_scale, self._users_gradient_scale, self._flat_gradient_scale
        )

    @property
    def requested(self) -> float:
        """The stationarity that the goal stands for, here."""
        tolerance, absolute = self.goal.tolerance, self.goal.min_gradient_norm
        if tolerance is None and absolute is not None:
            return min(absolute, self.demanded)
        relative = self._tolerance if tolerance is None else tolerance
        # A value of zero has no digits to ask for.
        least = (
            _NOISE_MARGIN
            * thin.EPS
            * self.largest_gradient_scale
            * (self.is_linear and tolerance is None)
        )
        own = max(relative * self.least_gradient_scale, absolute or 0.0, least)
        return min(own, self.demanded)

    @property
    def threshold(self) -> float:
        """The stationarity at which the run ends: the goal's, or else rounding."""
        return max(self.requested, self.floor)

    def is_noise(self, gradient: float) -> bool:
        return gradient <= _NOISE_MARGIN * self.gradient_noise

    def rounding(self, iterate: Iterate) -> float:
        """A difference of costs that is surely more than rounding error."""
        share = max(_ULPS * thin.EPS, _NOISE_MARGIN * self._variety.precision)
        terms = self.largest_gradient_scale * iterate.size
        if iterate.residual is not None:  # a sum of squares errs as its misfit does
            terms = min(terms, iterate.residual * terms**0.5)
        if self._cost_noise is not None:
            terms = min(terms, _NOISE_MARGIN * self._cost_noise / share)
        return share * (abs(iterate.cost) + terms)

    def slack(self, iterate: Iterate) -> float:
        """A difference of costs within which a line search goes by slopes."""
        return SLACK * self.rounding(iterate)

    def negligible(self, iterate: Iterate) -> float:
        """A difference of costs that two converged points at one minimum may show."""
        return self.rounding(iterate) + _ULPS * self.step * self.threshold**2

    def has_vanished(self, iterate: Iterate) -> bool:
        """Whether the cost is no further from zero than the threshold explains.

        Then it is a sum of squares that has been fitted, or a great coincidence. This
        only spares work, whose result would be the same.
        """
        gradient = min(self.threshold, TOLERANCE * self.least_gradient_scale)
        return abs(iterate.cost) <= _ULPS * self.step * gradient**2

    def above_rounding(self, top: Spectrum, iterate: Iterate) -> Spectrum:
        """Mark what is only rounding: of the arithmetic, or of single-precision data.

        The data of a user's cost cannot be seen. Their rounding shows as a flat
        spectrum, at the level of single precision.
        """
        noise = min(
            _NOISE_MARGIN * self.gradient_noise, COARSEST * self.largest_gradient_scale
        )
        values, rounding = top.triplets.values, max(top.rounding, self.floor, noise)
        is_hidden = (
            iterate.residual is None and self.goal.is_default and not top.penalty
        )
        if is_hidden and len(values) > 3 and values[3] >= _FLAT * values[0]:
            least = min(self.least_gradient_scale, self.demanded / self._tolerance)
            gradient_scale = min(self.gradient_scale, SLACK * least)
            if 0 < values[0] <= thin.SINGLE_EPS * gradient_scale:
                rounding = math.inf
        return top._replace(rounding=rounding)
