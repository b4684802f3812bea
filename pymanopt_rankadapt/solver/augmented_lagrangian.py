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
from ..objective import constraint_scales
from ..objective.constrained import Lagrangian, Multipliers
from ..verification import Finding, Verdict, feasibility
from ..verification.constrained_problem import TOLERANCE as ACCEPTED
from . import rank_changes
from .accuracy import COARSEST, COMPARED, SLACK, Effort
from .least_violation import LeastViolation
from .monitor import Stop
from .run import ROUGH_TOLERANCE, Run, distance
from .status import Event, Status
from .verdicts import Idleness, Verdicts, status_of

TOLERANCE = ACCEPTED / SLACK
"""What the rounds aim at by default. The verifier accepts less."""
# ρ at first. It grows by the second factor if the residual has not fallen by as much.
_FIRST_WEIGHT, _GROWTH = 10.0, 5.0
# A round aims at this share of the multipliers' last change, and at least as low.
_SHARE = 0.02
# The steps after which a round is begun again, with twice as many.
_FIRST_STEPS = 20
# Rounds without progress after which its cause is looked for.
_PATIENCE = 3


class AugmentedLagrangianLoop:
    """Adjusts the multipliers and ρ between solves."""

    is_single_solve = False

    def __init__(self, run: Run, lagrangian: Lagrangian, verdicts: Verdicts) -> None:
        self._run, self.lagrangian, self._verdicts = run, lagrangian, verdicts
        self._strictness = 1.0
        """What the verifier's rejections have divided the tolerance by."""
        self._judged = np.zeros(0)
        """The multipliers with which the verifier last saw a point."""
        self._goal, self._weight = run.accuracy.goal, _FIRST_WEIGHT
        self._cost_unit, self._steps = 0.0, _FIRST_STEPS
        self.is_rank_limited = False
        """Whether a higher rank would lower the violation that could not be."""
        self.has_many_minima = False
        """Whether the violation has too many local minima to call any the least."""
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
        iterate, ray = run.current, variety.random_point(1)
        generic = variety.arguments(ray._replace(s=ray.s * (iterate.size or 1.0)))
        lagrangian.add_constraints(
            generic, variety.arguments(iterate.point), iterate.other_factors
        )
        zero, other_factors = variety.layout.origin(run.rng)
        constants = lagrangian.values(variety.arguments(zero), other_factors)
        constants = np.where(np.isfinite(constants), constants, 0)
        self._constants, self._is_pinned = np.abs(constants), constants != 0
        # Too small a size would make the first weights far too stiff.
        reach = constraint_scales.distance_to_constraints(
            variety.arguments,
            lagrangian,
            variety.random_point(1),
            constants,
            other_factors,
        )
        self._size = max(reach, self._own_size()) or 1.0
        for _ in range(_PATIENCE**2):  # nor may it be one at which the cost overflows
            if run.evaluate(ray._replace(s=self._size * ray.s)).cost < math.inf:
                break
            self._size /= SLACK

    def finish(self, solve: Callable[[], Status]) -> Status:
        """Run to the end. ``solve`` runs the loop."""
        run, lagrangian = self._run, self.lagrangian
        share, last, stuck, stalls, is_feasible = _SHARE, None, 0, 0, False
        self._measure()
        idleness = Idleness(run)
        while True:
            is_final, start, cost_scale = (
                is_feasible,
                run.current,
                self._scales.cost_scale,
            )
            status = self._round(solve, None if is_final else share)
            if status is Status.NOT_FINITE:
                if self._weight > _FIRST_WEIGHT / COARSEST:
                    return status
                # Weights that are too light can leave a round with no minimum.
                run.advance(start, Event.RESTORE)
                self._weight *= SLACK
                continue
            values = self.values()
            residual, updated = lagrangian.residual(values), lagrangian.updated(values)
            has_moved = (
                distance(run.variety, start, run.current) > COMPARED * self._user_size()
            )
            if is_final or has_moved or self._norm(residual) > _SHARE**2:
                self._measure()
            is_feasible = (excess := self._excess(updated)).max() <= 1
            is_final &= (
                COMPARED * cost_scale <= self._scales.cost_scale
            )  # or it asked too little
            if is_feasible and is_final and not self._sheds():
                verdict = self._verdict(updated)
                is_stationary = status is Status.STOPPING_RULE
                if not self._resumes(verdict, is_stationary):
                    return status_of(
                        verdict, Status.PRECISION_LIMIT if is_stationary else status
                    )
                if verdict.finding is Finding.SADDLE:
                    self._start_afresh(updated)
                    share, last, stuck, stalls, is_feasible = _SHARE, None, 0, 0, False
                    continue
            elif not self._is_acceptable(excess):
                idleness.reset()
            elif idleness.is_due():
                idleness.reset()
                verdict = self._verdict(updated)
                if verdict.converged:
                    return status_of(verdict, status)
            norm = self._norm(residual)
            fall = math.inf if last is None or is_feasible else self._norm(last) / norm
            stuck = stuck + 1 if fall < 2 else 0
            stalls += run.state.stalled and excess.max() <= COARSEST / self._tolerance
            if stalls == _PATIENCE:  # rounding is what keeps the residual up
                if not self._relaxes():
                    return status_of(self._verdict(updated), Status.PRECISION_LIMIT)
                stalls = 0
            is_loose = (excess[:-1] > 1) & ~self._is_pinned
            if stuck >= _PATIENCE and is_loose.any() and norm < COMPARED:
                self._is_pinned, stuck = self._is_pinned | is_loose, 0
                self._measure()
            if stuck and stuck % _PATIENCE == 0:
                search = LeastViolation(
                    run, lagrangian, self._scales, self._size, solve
                )
                found = search.search(self._verdict, self._verdicts.is_convex)
                if found.verdict:
                    self.is_rank_limited = found.is_rank_limited
                    self.has_many_minima = not found.is_conclusive
                    if self.has_many_minima:
                        return Status.STALLED
                    return status_of(found.verdict, Status.STALLED)
                if found.has_jumped:
                    self._start_afresh(0 * updated)  # they only grew against a saddle
                    share, last, stuck, stalls = _SHARE, None, 0, 0
                    continue
                self._measure()
            if self._weight * run.variety.precision * SLACK > 1:
                # The penalty's rounding hides the cost.
                updated = lagrangian.updated(self.values())
                return status_of(self._verdict(updated), Status.PRECISION_LIMIT)
            lagrangian.multipliers, last = updated, residual
            change = self._weight * norm * self._cost_unit / self._scales.cost_scale
            share = min(share, max(_SHARE * change, run.variety.precision))
            self._weight *= _GROWTH if fall < _GROWTH else 1

    def values(self) -> Array:
        """Those of all constraints at the current point."""
        iterate = self._run.current
        return self.lagrangian.values(
            self._run.variety.arguments(iterate.point), iterate.other_factors
        )

    def violation_and_multipliers(self) -> tuple[float, Multipliers]:
        """Those to report at the current point."""
        lagrangian, iterate = self.lagrangian, self._run.current
        if not lagrangian.has_constraints:  # the budgets ended the run as it began
            arguments = self._run.variety.arguments(iterate.point)
            lagrangian.add_constraints(arguments, arguments, iterate.other_factors)
        values = self.values()
        found = self._judged if self._verdicts.known else lagrangian.updated(values)
        violation = float(lagrangian.violation(values).max(initial=0))
        return violation, lagrangian.parted(found)

    def _start_afresh(self, multipliers: Array) -> None:
        """Go on from a jump with light weights. Under heavy ones, descent crawls."""
        self.lagrangian.multipliers = multipliers
        self._weight, self._cost_unit, self._steps = _FIRST_WEIGHT, 0.0, _FIRST_STEPS
        self._size = self._run.current.size or self._size
        self._run.state.is_second_order_phase = False
        self._measure()

    def _is_acceptable(self, excess: Array) -> bool:
        """Whether the constraints are met to the verifier's default tolerance."""
        aim = self._tolerance / self._strictness
        return self._goal.is_default and excess.max() * aim <= ACCEPTED

    def _verdict(self, multipliers: Array) -> Verdict:
        self._judged = multipliers
        return self._verdicts.current(self.lagrangian.parted(multipliers))

    def _resumes(self, verdict: Verdict, is_stationary: bool) -> bool:
        """Prepare for more rounds after a verdict. Return whether they are of use."""
        if not self._verdicts.may_go_on(verdict):
            return False
        if verdict.finding is Finding.SADDLE:
            return self._verdicts.go_lower(verdict)
        if verdict.finding is Finding.LONG_STEP:
            self._run.begin_second_order_phase()
        self._strictness *= 2 * verdict.excess
        return is_stationary

    def _own_size(self) -> float:
        """The size at which the cost alone levels off, or zero if it never does."""
        run, iterate = self._run, self._run.current
        if iterate.rank:
            return iterate.size
        descent = run.spectrum(1, ROUGH_TOLERANCE, is_rough=True).descent(1)
        raised = rank_changes.increased(run, iterate, descent)
        if raised is None or abs(raised.slopes[0]) > descent.s[0] / 2:
            return 0.0
        return raised.size

    def _user_size(self) -> float:
        return self._run.variety.variable.to_users(self._run.current).size

    def _measure(self) -> None:
        """Take the units at the current point, or if that is zero at a random one."""
        variety, iterate, before = self._run.variety, self._run.current, self._cost_unit
        point = iterate.point if iterate.rank else variety.random_point(1)
        if iterate.rank and (before or iterate.size > self._size):
            self._size = iterate.size
        else:  # zero, or a start that is too small
            point = self._somewhere = point._replace(
                s=self._size / point.s.sum() * point.s
            )
        self._scales = found = constraint_scales.measure(
            variety.layout,
            variety.arguments,
            self.lagrangian,
            point,
            iterate.other_factors,
            self._constants,
            self._is_pinned,
        )
        self.lagrangian.margins, self._cost_unit = COARSEST * found.terms, found.cost
        if (2 * self.lagrangian.violation(self.values()) > found.constraints).any():
            self._cost_unit = max(found.cost, before)  # X is far from its final size
        # Weights that are light beside the multipliers would let those drive X away.
        pulls = np.abs(self.lagrangian.multipliers) * found.constraints
        self._cost_unit = float(pulls.max(initial=self._cost_unit))
        # What ρ gained may only have made up for too small a unit.
        self._weight = max(
            self._weight * min(before / self._cost_unit, 1), _FIRST_WEIGHT
        )

    def _round(self, solve: Callable[[], Status], tolerance: float | None) -> Status:
        """Solve under the present multipliers: to a tolerance, or else in full."""
        run, lagrangian = self._run, self.lagrangian
        while True:
            found, effort = self._scales, Effort(is_checked=tolerance is None)
            goal = self._goal._replace(
                default=self._tolerance / self._strictness,
                cost_scale=found.cost_scale,
                is_linear=found.is_linear,
            )
            if goal.tolerance is not None:
                goal = goal._replace(tolerance=goal.tolerance / self._strictness)
            if tolerance is not None:
                last = run.monitor.iteration + self._steps
                goal = goal._replace(
                    tolerance=tolerance, min_gradient_norm=None, last_iteration=last
                )
            before = lagrangian.weights
            lagrangian.weights = self._weight * self._cost_unit / found.constraints**2
            run.restate(goal, effort, np.allclose(before, lagrangian.weights, 1 / 2, 0))
            if not run.current.rank and run.is_stationary():
                # Constraints such as ‖X‖² = 1 have no gradient at zero.
                self._measure()
                if (other := run.evaluate(self._somewhere)).cost < run.current.cost:
                    run.advance(other, Event.ESCAPE)
            try:
                return solve()
            except Stop as stop:
                if stop.status is not Status.STOPPING_RULE:
                    raise
            # The round may be long because X has outgrown its units.
            self._steps *= 2
            self._measure()
            run.state.is_second_order_phase = False

    def _norm(self, residual: Array) -> float:
        return thin.norm(residual / self._scales.constraints)

    def _excess(self, multipliers: Array) -> Array:
        """Each constraint's residual over its bound, and last their total effect's."""
        variety = self._run.variety
        residual = self.lagrangian.residual(self.values())
        return feasibility.excess(
            self.lagrangian,
            variety.arguments,
            self._run.current,
            residual,
            abs(thin.dot(multipliers, residual)),
            self._scales,
            self._constants,
            self._tolerance / self._strictness,
            variety.precision,
        )

    def _sheds(self) -> bool:
        """Drop components that only fit what is left to converge, and ask for less."""
        run, s = self._run, self._run.current.point.s
        is_tiny = s[1:] < np.minimum(SLACK * TOLERANCE * s[:1], s[:-1] / SLACK)
        if not (is_tiny.any() and self._relaxes()):
            return False
        run.advance(rank_changes.truncated(run, int(np.argmax(is_tiny)) + 1))
        return True

    def _relaxes(self) -> bool:
        """Ask for less, once, if the user left the accuracy to us."""
        if self._tolerance != TOLERANCE or not self._goal.is_default:
            return False
        # A heavy weight magnifies rounding, and pulls dropped components back.
        self._tolerance *= SLACK
        self._weight = max(self._weight / SLACK, _FIRST_WEIGHT)
        return True
