"""The augmented Lagrangian method: a sequence of warm solves by the ordinary loop.

The cost and each constraint are measured in units of their own, taken anew in each
round, so that one number ρ weighs them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import distance
from ..objective.constrained import Lagrangian
from . import units
from .accuracy import COARSEST, SLACK, Effort, Goal, feasibility_bounds
from .monitor import Stop
from .records import Event, Status
from .run import COMPARED, Run

TOLERANCE = 1e-9
"""The default for stationarity and for feasibility, both relative."""
# ρ at first. It grows by the second factor if the residual has not fallen by as much.
_FIRST_WEIGHT, _GROWTH = 10.0, 5.0
# A round aims at this share of the multipliers' last change, and at least as low.
_SHARE = 0.02
# The steps after which a round is begun again, with twice as many.
_FIRST_STEPS = 20
# Rounds without progress after which its cause is looked for.
_PATIENCE = 3
# The constraints cannot be met if their violation has a minimum at which its gradient
# is this share of what it would be if they did not pull against each other.
_CANCELLED = 1e-4

_UNCHECKED = Effort(is_checked=False)


class Outer:
    """Adjusts the multipliers and ρ between solves."""

    def __init__(self, run: Run, lagrangian: Lagrangian) -> None:
        self._run, self.lagrangian = run, lagrangian
        self._goal, self._weight = run.accuracy.goal, _FIRST_WEIGHT
        self._unit = 0.0
        self._tolerance = self._goal.tolerance or TOLERANCE
        if self._goal.target_cost is not None:
            raise ValueError(
                "target_cost does not apply to a ConstrainedProblem. Leave it out, or "
                "give the bound on the cost as an inequality."
            )

    def begin(self, initial_point: Any) -> None:
        """Start as on the cost alone, and guess the size of the answer."""
        run, lagrangian, variety = self._run, self.lagrangian, self._run.variety
        run.begin(initial_point)
        at, ray = run.current, variety.random(1)
        generic = variety.arguments(ray._replace(s=ray.s * (at.size or 1.0)))
        lagrangian.add_constraints(generic, variety.arguments(at.point), at.rest)
        zero, rest = variety.layout.origin(run.rng)
        constants = lagrangian.values(variety.arguments(zero), rest)
        constants = np.where(np.isfinite(constants), constants, 0)
        self._constants = np.abs(constants)
        # Too small a size would make the first weights far too stiff.
        reach = units.distance_to_constraints(variety, lagrangian, constants, rest)
        self._size = max(reach, self._own_size()) or 1.0

    def finish(self, solve: Callable[[], Status]) -> Status:
        """Run to the end. ``solve`` runs the loop."""
        run, lagrangian = self._run, self.lagrangian
        share, last, stuck, is_feasible = _SHARE, None, 0, False
        steps, stalls = _FIRST_STEPS, 0
        self._measure()
        while True:
            is_final = is_feasible
            goal = self._goal._replace(
                default=self._tolerance, energy=self._energy, is_linear=self._is_linear
            )
            if not is_final:
                goal = goal._replace(
                    tolerance=share,
                    min_gradient_norm=None,
                    last_iteration=run.monitor.iteration + steps,
                )
            self._restate(goal, Effort() if is_final else _UNCHECKED)
            start = run.current
            try:
                if (status := solve()) is Status.NOT_FINITE:
                    return status
            except Stop as stop:
                if stop.status is not Status.STOPPING_RULE:
                    raise
                # The round may be long because X has outgrown its units.
                steps *= 2
                self._measure()
                run.speed_up()
                continue
            values = self.values()
            residual, updated = lagrangian.residual(values), lagrangian.updated(values)
            has_moved = distance(start.point, run.current.point) > COMPARED * start.size
            if is_final or has_moved or thin.norm(residual / self._units) > _SHARE**2:
                self._measure()
            is_feasible = self._excess(residual, updated) <= 1
            if is_feasible and is_final and not self._sheds():
                return status
            norm = thin.norm(residual / self._units)
            before = math.inf if last is None else thin.norm(last / self._units)
            stuck = stuck + 1 if 2 * norm > before and not is_feasible else 0
            is_near = self._excess(residual, updated) <= COARSEST / self._tolerance
            stalls += run.stalled and is_near
            if stalls == _PATIENCE:  # rounding is what keeps the residual up
                if not self._relaxes():
                    return Status.PRECISION_LIMIT
                stalls = 0
            if stuck and stuck % _PATIENCE == 0 and self._is_infeasible(solve):
                return Status.INFEASIBLE
            if self._weight * run.variety.precision * SLACK > 1:
                return (
                    Status.PRECISION_LIMIT
                )  # the cost is lost in the penalty's rounding
            lagrangian.multipliers, last = updated, residual
            change = self._weight * norm * self._unit / self._energy
            share = min(share, max(_SHARE * change, run.variety.precision))
            if _GROWTH * norm > before and not is_feasible:
                self._weight *= _GROWTH

    def values(self) -> Array:
        """Those of all constraints at the current point."""
        at = self._run.current
        return self.lagrangian.values(self._run.variety.arguments(at.point), at.rest)

    def _own_size(self) -> float:
        """The size at which the cost alone levels off, or zero if it never does."""
        run, at = self._run, self._run.current
        if at.rank:
            return at.size
        descent = run.spectrum(1, COMPARED, is_rough=True).descent(1)
        raised = run.raised(at, descent)
        if raised is None or abs(raised.slopes[0]) > descent.s[0] / 2:
            return 0.0
        return raised.size

    def _measure(self) -> None:
        """Take the units at the current point, or if that is zero at a random one."""
        variety, at = self._run.variety, self._run.current
        self._size = at.size if at.rank else self._size
        point = at.point if at.rank else variety.random(1)
        self._somewhere = point = (
            point if at.rank else point._replace(s=self._size * point.s)
        )
        cost, energy, self._is_linear, sizes, even = units.measure(
            variety, self.lagrangian, point, at.rest, self._constants > 0
        )
        breadth = math.sqrt(math.prod(variety.shape))
        whole = breadth * sizes + self._constants
        self._units = np.where(whole > 0, whole, 1.0)
        before, self._unit = self._unit, breadth * cost + energy or 1.0
        violation = self.lagrangian.violation(self.values()) / self._units
        if violation.max(initial=0) > 1 / 2:  # X is far from the size that it will have
            self._unit = max(self._unit, before)
        # What ρ gained may only have made up for too small a unit.
        self._weight = max(self._weight * min(before / self._unit, 1), _FIRST_WEIGHT)
        self._energy = cost + energy or 1.0
        self._gradients = breadth * even
        self._terms = sizes + self._constants
        self.lagrangian.margins = COARSEST * self._terms

    def _restate(self, goal: Goal, effort: Effort) -> None:
        """Give the run the next subproblem."""
        run = self._run
        weights, before = (
            self._weight * self._unit / self._units**2,
            self.lagrangian.weights,
        )
        self.lagrangian.weights = weights
        run.restate(goal, effort, is_alike=np.allclose(before, weights, 1 / 2, 0))
        if not run.current.rank and run.is_stationary():
            # Constraints such as ‖X‖² = 1 have no gradient at zero.
            other = run.evaluate(self._somewhere)
            if other.cost < run.current.cost:
                run.advance(other, Event.ESCAPE)

    def _excess(self, residual: Array, multipliers: Array) -> float:
        """The worst ratio to its bound of a constraint, or of their total effect."""
        precision = self._run.variety.precision
        bounds = feasibility_bounds(
            self._tolerance, precision, self._terms, self._constants
        )
        effect = abs(thin.dot(multipliers, residual)) / self._energy
        return max(
            float(np.max(np.abs(residual) / np.where(bounds, bounds, 1), initial=0)),
            effect / SLACK / max(self._tolerance, precision),
        )

    def _sheds(self) -> bool:
        """Drop components that only fit what is left to converge, and ask for less."""
        run, s = self._run, self._run.current.point.s
        is_tiny = s[1:] < np.minimum(SLACK * TOLERANCE * s[:1], s[:-1] / SLACK)
        if not (is_tiny.any() and self._relaxes()):
            return False
        run.advance(run.truncation(int(np.argmax(is_tiny)) + 1))
        return True

    def _relaxes(self) -> bool:
        """Ask for less, once, if the user left the accuracy to us."""
        if self._tolerance != TOLERANCE or not self._goal.is_default:
            return False
        # A heavy weight magnifies rounding, and pulls dropped components back.
        self._tolerance *= SLACK
        self._weight = max(self._weight / SLACK, _FIRST_WEIGHT)
        return True

    def _is_infeasible(self, solve: Callable[[], Status]) -> bool:
        """Minimize the violation alone, until it has halved or cannot."""
        run, lagrangian = self._run, self.lagrangian
        shares = lagrangian.violation(self.values()) / self._units
        # The gradient, if the constraints did not pull against each other.
        pull = thin.dot(shares, self._gradients / self._units)
        target = thin.dot(shares, shares) / 8
        with lagrangian.violation_alone(self._units**-2.0):
            run.restate(
                Goal(TOLERANCE, target_cost=target, energy=pull, is_linear=True),
                _UNCHECKED,
            )
            try:
                solve()
            except Stop as stop:
                if stop.status is not Status.TARGET_COST:
                    raise
                self._measure()
                return False
            slope = run.stationarity(counts_rounding=True) * self._size
        violation = lagrangian.violation(self.values())
        is_cancelled = (
            slope <= (_CANCELLED if run.stalled else SLACK * TOLERANCE) * pull
        )
        return is_cancelled and self._excess(violation, 0 * violation) > SLACK
