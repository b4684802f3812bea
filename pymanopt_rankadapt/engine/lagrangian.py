"""The augmented Lagrangian method: a sequence of warm solves by the ordinary loop.

Each constraint is measured in units of its gradient's norm, so that one weight ρ, in
the units of the cost's curvature, serves all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..objective.constrained import Lagrangian, Multipliers, matrix_of
from ..objective.interface import Evaluation
from . import units
from .checks import Checks
from .records import Event, Status
from .run import Goal
from .semidefinite.run import SemidefiniteRun

TOLERANCE = 1e-9
"""The default for stationarity and for feasibility, both relative."""
# It is relaxed by this factor for rounding, or to save a rank, which is tried so often.
_SLACK, _CUTS = 100.0, 3
# Feasibility is relative to X, but to at least this share of the expected size.
_LEAST_SIZE = 1e-6
# In single precision, this many rounding errors.
_SINGLE_ULPS = 100
# The first ρ over the cost's curvature.
_FIRST_WEIGHT = 5.0
# ρ grows by the first factor if the residual has not fallen to this share.
_GROWTH, _PROGRESS = 4.0, 0.3
# Past this multiple of the first ρ, the cost is lost in the penalty's rounding.
_MOST_WEIGHT = 1e13
# A solve aims at this share of the multipliers' last change. Where that change is large
# it aims lower: at this share of the reference, or this one of the change.
_SHARE, _OF_REFERENCE, _LEAST_SHARE = 0.05, 0.01, 1e-5
# The constraints cannot be met if this many solves in a row leave this share of the
# violation, while it pulls this many times harder than the cost and ρ has grown as
# much.
_STUCK_SOLVES, _STUCK_SHARE, _OVERWHELMING = 3, 0.995, 1e4


class Outer:
    """Adjusts the multipliers and ρ between solves."""

    def __init__(self, checks: Checks, lagrangian: Lagrangian) -> None:
        self._checks, self._run, self._lagrangian = checks, checks.run, lagrangian
        self._goal = checks.run.goal
        self._size = self._weight = self._reference = self._curvature = 0.0
        self._cuts = 0
        if self._goal.target_cost is not None:
            raise ValueError(
                "target_cost does not apply to a ConstrainedProblem. Leave it out, or "
                "give the bound on the cost as an inequality."
            )

    def begin(self, initial_point: Any) -> None:
        """Start as on the cost alone, and then find the scales."""
        run, lagrangian = self._run, self._lagrangian
        self._checks.begin(initial_point)
        at = run.current
        generic = units.ray(run)(thin.norm(at.point.s) or 1.0)
        lagrangian.add_blocks(generic, at.rest)
        self._refuse_nan(generic)
        self._curvature, distance = units.scales_on_a_ray(run, lagrangian)
        reference = (
            0.0
            if run.is_flat_at_zero and not run.constraint.min_rank
            else run.reference
        )
        self._size = (
            (run.constraint.min_rank and thin.norm(at.point.s))
            or (self._curvature and reference / self._curvature)
            or distance
            or run.size(at)
            or 1.0
        )
        self._reference = max(reference, self._curvature * self._size) or 1.0
        self._weight = _FIRST_WEIGHT * self._reference / self._size
        run.origin, run.is_examined, run.is_flat_at_zero = None, True, False

    def finish(self, solve: Callable[[bool], Status]) -> Status:
        """Run to the end. ``solve`` runs the loop, and is told if it is the first."""
        run, first_weight = self._run, self._weight
        goal, last, stuck, is_first = _OF_REFERENCE * self._reference, math.inf, 0, True
        least: tuple[float, Evaluation] | None = None
        while True:
            self._restate(goal)
            status, is_first = solve(is_first), False
            if status is Status.NOT_FINITE:
                return status
            values, final = self._values(), self._threshold()
            residual, violation = self._norms(values)
            size = max(self._norm() or self._size, _LEAST_SIZE * self._size)
            is_feasible = residual <= self._tolerance() * size
            if is_feasible and goal <= final:
                if not self._sheds():
                    return self._verdict(status, final)
                self._update_multipliers(values)
                # A lighter weight does not pull the components back.
                self._weight = max(self._weight / _SLACK, first_weight)
                goal, last = self._threshold(), math.inf
                continue
            if least is None or violation < _STUCK_SHARE * least[0]:
                stuck = 0
            elif not is_feasible:
                stuck += 1
            if least is None or violation < least[0]:
                least = violation, run.current
            pull = self._weight * min(violation / run.reference, 1 / first_weight)
            if stuck >= _STUCK_SOLVES and pull > _OVERWHELMING and not is_feasible:
                if least[1] is not run.current:
                    run.advance(least[1], Event.RESTORE)
                return Status.INFEASIBLE
            if self._weight > _MOST_WEIGHT * first_weight:
                return Status.PRECISION_LIMIT
            self._update_multipliers(values)
            change = self._weight * residual
            if residual > _PROGRESS * last and not is_feasible:
                self._weight *= _GROWTH
            cap = max(_OF_REFERENCE * run.reference, _LEAST_SHARE * change)
            goal = final if is_feasible else max(min(_SHARE * change, cap), final)
            last = residual

    def violation(self) -> float:
        """The largest violation at the current point, in the user's units."""
        pairs = zip(self._lagrangian.blocks, self._values())
        return max(
            (float(x.violation(y).max(initial=0)) for x, y in pairs), default=0.0
        )

    def multipliers(self) -> Multipliers:
        """The best estimates at the current point."""
        pairs = zip(self._lagrangian.blocks, self._values())
        found = {block.name: np.asarray(block.updated(part)) for block, part in pairs}
        return Multipliers(*(found.get(x, np.zeros(0)) for x in Multipliers._fields))

    def _update_multipliers(self, values: list[Array]) -> None:
        for block, part in zip(self._lagrangian.blocks, values):
            block.multipliers = block.updated(part)

    def _sheds(self) -> bool:
        """Drop components that only fit what is left to converge."""
        run, s = self._run, self._run.current.point.s
        if self._cuts == _CUTS or not self._goal.is_default or not len(s):
            return False
        is_tiny = s[1:] < np.minimum(_SLACK * TOLERANCE * s[0], s[:-1] / _SLACK)
        if not is_tiny.any():
            return False
        self._cuts += 1
        run.advance(run.truncation(int(np.argmax(is_tiny)) + 1))
        return True

    def _verdict(self, status: Status, threshold: float) -> Status:
        """The loop took the threshold for the user's own, and would not relax it."""
        run = self._run
        # A heavy ρ magnifies the constraints' rounding errors in the gradient.
        allowed = max(threshold, run.floor, _SLACK * TOLERANCE * run.reference)
        is_close = run.stationarity() <= allowed
        if status is Status.PRECISION_LIMIT and self._goal.is_default and is_close:
            return Status.CONVERGED
        return status

    def _restate(self, goal: float) -> None:
        """Give the run the next subproblem."""
        run, lagrangian = self._run, self._lagrangian
        units.measure_norms(run, lagrangian, self._norm() or self._size)
        for block in lagrangian.blocks:
            block.weights = self._weight / block.norms**2
        run.forget()
        run.reference = max(self._reference, self._curvature * self._norm())
        run.goal = Goal(None, goal, self._goal.min_step_size, None)
        run.step = 1 / self._weight
        at = self._evaluate(matrix_of(run.current))
        run.current = run.monitor.best = at
        if at.cost == math.inf or (not at.rank and run.is_stationary()):
            # Constraints such as ‖X‖² = 1 have no gradient at zero.
            other = self._evaluate(units.ray(run)(self._size))
            if other.cost < at.cost:
                run.advance(other, Event.ESCAPE)
        if run.current.cost == math.inf:
            raise thin.NotFinite

    def _evaluate(self, matrix: Any) -> Evaluation:
        run = self._run
        if isinstance(run, SemidefiniteRun):
            return run.at_factor(matrix)
        return run.evaluate(run.feasible(matrix) if len(matrix.s) else matrix)

    def _refuse_nan(self, generic: Any) -> None:
        lagrangian, at = self._lagrangian, self._run.current
        tried = (lagrangian.values(x, at.rest) for x in (matrix_of(at), generic))
        for block, *values in zip(lagrangian.blocks, *tried):
            if not any(np.isfinite(part).all() for part in values):
                raise ValueError(
                    f"{block.name} returns NaN or infinity at the start. Check its "
                    "data, or give an initial_point at which it is finite."
                )

    def _values(self) -> list[Array]:
        at = self._run.current
        return self._lagrangian.values(matrix_of(at), at.rest)

    def _norms(self, values: list[Array]) -> tuple[float, float]:
        """Those of the residual and of the violation, as distances."""
        pairs = list(zip(self._lagrangian.blocks, values))
        return (
            math.hypot(*(thin.norm(x.residual(y) / x.norms) for x, y in pairs)),
            math.hypot(*(thin.norm(x.violation(y) / x.norms) for x, y in pairs)),
        )

    def _norm(self) -> float:
        at = self._run.current
        return math.hypot(*map(thin.norm, (at.point.s, *at.rest)))

    def _tolerance(self) -> float:
        if self._goal.tolerance is not None:
            return self._goal.tolerance
        slack = _SLACK if self._cuts else 1.0
        return max(slack * TOLERANCE, _SINGLE_ULPS * self._run.objective.precision)

    def _threshold(self) -> float:
        if self._goal.is_default:
            return self._tolerance() * self._run.reference
        return self._goal.threshold(self._run.reference)
