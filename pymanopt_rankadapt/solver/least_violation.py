"""The search for a feasible point, once the augmented Lagrangian nears none.

It minimizes Σ (vᵢ / sizeᵢ)² / 2 for the violations v, with the cost left out. That ends
near the feasible set, or at a local minimum, which is the evidence for ``INFEASIBLE``.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..objective.constrained import Lagrangian
from ..objective.constraint_scales import ConstraintScales
from ..objective.iterate import Iterate
from ..verification import Finding, Verdict
from .accuracy import COMPARED, SLACK, Effort, Goal
from .monitor import Stop
from .run import ROUGH_TOLERANCE, Run
from .status import Event, Status

# The relative stationarity to which the violation is minimized.
_TOLERANCE = 1e-9
# A stalled descent is at a minimum if its gradient is this share of what it would be if
# the constraints did not pull against each other.
_CANCELLED = 1e-4
# A first descent that halves the violation shows that the rounds were only slow. After
# a saddle or a restart it goes on to this share, to find the rank that is needed.
_HALVED, _NEARLY_FEASIBLE = 0.5, 1e-3
# The most random starts that are tried, and saddles that are left on the way.
_MOST_STARTS, _ESCAPES = 64, 50
# Violations within this share of each other are those of one local minimum.
_SAME = 0.01


class Outcome(NamedTuple):
    verdict: Verdict | None
    """That on the least violation, if the search ended above zero."""
    has_jumped: bool
    is_rank_limited: bool
    """Whether a higher bound k would lower the violation."""
    is_conclusive: bool = True
    """False if there are too many local minima to believe that the least was found."""


class LeastViolation:
    """One such search, in fixed units."""

    def __init__(
        self,
        run: Run,
        lagrangian: Lagrangian,
        scales: ConstraintScales,
        size: float,
        solve: Callable[[], Status],
    ) -> None:
        self._run = run
        self._lagrangian = lagrangian
        self._scales = scales
        self._size = size
        self._solve = solve
        self._is_rank_limited = False
        self._ends: list[float] = []
        """The violation that each random start has led to."""

    def search(self, judge: Callable[[Array], Verdict], is_convex: bool) -> Outcome:
        """``judge`` asks the verifier about the current point, given multipliers."""
        run, has_jumped = self._run, False
        share, start = _HALVED, None
        for _ in range(_ESCAPES):
            if not self._descends_to_minimum(start, share):
                break
            verdict = judge(self._violations() / self._scales.constraints**2)
            share = _NEARLY_FEASIBLE
            if verdict.lower is not None:
                start = run.variety.first_iterate(verdict.lower.public_point())
                has_jumped = True
                continue
            if verdict.finding is not Finding.INFEASIBLE:
                break
            if is_convex and not self._is_rank_limited:  # so the minimum is global
                return Outcome(verdict, has_jumped, False)
            least, is_limited = run.current, self._is_rank_limited
            start = self._restart()
            has_jumped = True
            if start is None:
                self._go_to(least, Event.RESTORE)
                verdict = judge(self._violations() / self._scales.constraints**2)
                return Outcome(verdict, True, is_limited, self._has_seen_all_minima())
        return Outcome(None, has_jumped, False)

    def _restart(self) -> Iterate | None:
        """A point of clearly less violation, from a random start."""
        run = self._run
        least = self._violation()
        rank = min(2 * run.current.rank + 1, run.max_rank)
        for _ in range(_MOST_STARTS - len(self._ends)):
            if self._has_seen_all_minima():
                break
            point = run.variety.random_point(rank)
            point = point._replace(s=self._size / point.s.sum() * point.s)
            start = run.evaluate(point)
            if start.cost == np.inf:
                continue
            self._descends_to_minimum(start, _NEARLY_FEASIBLE)
            self._ends.append(self._violation())
            if self._ends[-1] < (1 - COMPARED) * least:
                return run.current
        return None

    def _has_seen_all_minima(self) -> bool:
        """The stopping rule of Boender and Rinnooy Kan (1987) for random starts.

        After w minima in n starts, their expected number is w (n − 1) / (n − w − 2).
        It must be within a half of w. For one minimum that takes seven starts.
        """
        ends = np.sort(self._ends)
        starts = len(ends)
        minima = 1 + int(np.sum(np.diff(ends) > _SAME * ends[1:]))
        if starts <= minima + 2:
            return False
        return minima * (starts - 1) / (starts - minima - 2) <= minima + 0.5

    def _descends_to_minimum(self, start: Iterate | None, share: float) -> bool:
        """Return False if the violation falls to a share, or the descent gives out."""
        run, scales = self._run, self._scales
        if start is not None and start is not run.current:
            self._go_to(start, Event.ESCAPE)
        shares = np.abs(self._violations()) / scales.constraints
        # The gradient, if the constraints did not pull against each other.
        pull = thin.dot(shares, scales.gradients / scales.constraints)
        target = (share * thin.norm(shares)) ** 2 / 2
        goal = Goal(_TOLERANCE, target_cost=target, cost_scale=pull, is_linear=True)
        try:
            with self._lagrangian.violation_alone(scales.constraints**-2.0):
                run.restate(goal, Effort(is_checked=False))
                self._solve()
                slope = run.stationarity(counts_rounding=True) * self._size
                top = run.spectrum(1, ROUGH_TOLERANCE, is_rough=True).top * self._size
                self._is_rank_limited = not run.spare and top > _CANCELLED * pull
                allowed = _CANCELLED if run.state.stalled else SLACK * _TOLERANCE
                return slope <= allowed * pull
        except Stop as stop:
            if stop.status is not Status.TARGET_COST:
                raise
            return False
        finally:
            with run.monitor.unlimited():  # the report needs the true cost back
                run.take_new_cost()

    def _go_to(self, iterate: Iterate, event: Event) -> None:
        run = self._run
        run.advance(
            run.evaluate(
                run.variety.variable.to_working(iterate).point, iterate.other_factors
            ),
            event,
        )
        run.state.is_second_order_phase = False

    def _violation(self) -> float:
        return thin.norm(self._violations() / self._scales.constraints)

    def _violations(self) -> Array:
        """The values of the constraints, with zero for the inequalities that hold."""
        iterate, lagrangian = self._run.current, self._lagrangian
        values = lagrangian.values(
            self._run.variety.arguments(iterate.point), iterate.other_factors
        )
        return np.where(lagrangian.is_equality, values, np.maximum(values.real, 0))
