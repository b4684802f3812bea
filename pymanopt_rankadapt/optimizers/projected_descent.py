"""Schneider and Uschmajew's line-search methods on the variety."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from ..linalg import thin
from ..manifolds import vectors
from ..manifolds.points import Point, from_product, without_rounding
from ..manifolds.vectors import TangentVector
from ..objective.iterate import Iterate
from ..solver import rank_changes
from ..solver.accuracy import COMPARED
from ..solver.line_search import armijo_search, wolfe_search
from ..solver.loop import Progress
from ..solver.moves import Jump, Moves
from ..solver.run import Run
from ..solver.status import State, Status
from ..strategies.steps import first_step, minimize_along, objective, trials
from ..strategies.strategy import RunView, Strategy, state_of
from .base import VarietyOptimizer


@dataclass(frozen=True)
class _Descent(Strategy):
    _general_only = "ProjectedDescent"

    retraction_free: bool
    initial_step: float | None
    contraction_factor: float
    sufficient_decrease: float
    safeguard: float | None

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        return self._search(state_of(run))

    def _search(self, run: Run) -> Moves[Status]:
        progress = Progress(run)
        while not run.is_stationary():
            steps = [self._step(run, start) for start in self._starts(run)]
            found = [step for step in steps if step is not None]
            if not found or progress.has_ended(run.current):
                run.stall()
                break
            yield Jump(min(found, key=lambda iterate: iterate.cost))
        return Status.STALLED

    def _starts(self, run: Run) -> list[Iterate]:
        """The point, and under the safeguard its cuts at small singular values."""
        iterate = run.current
        if self.safeguard is None or not iterate.rank:
            return [iterate]
        large = int(
            np.count_nonzero(iterate.point.s > self.safeguard * iterate.point.s[0])
        )
        cuts = (
            rank_changes.truncated(run, rank) for rank in range(large, iterate.rank)
        )
        return [iterate, *(cut for cut in cuts if cut.cost < math.inf)]

    def _step(self, run: Run, start: Any) -> Iterate | None:
        variety, spare = run.variety.layout.variety, run.max_rank - start.rank
        normal = run.spectrum(spare, 1e-6, start).descent(spare) if spare else None
        Up, M, Vp = -start.gradient
        if self.retraction_free:
            Up, Vp = (0 * Up, Vp) if thin.norm(Vp) >= thin.norm(Up) else (Up, 0 * Vp)
        direction = TangentVector(Up, M, Vp, normal)
        other_factors = tuple(-part for part in start.other_gradients)

        def curve(step: float) -> Point:
            if self.retraction_free:
                return _sum(start.point, direction * step)
            return variety.retraction(start.point, direction * step)

        step = self.initial_step
        if step is None:
            if not objective(run).is_builtin and (
                found := minimize_along(run, start, curve, direction)
            ):
                run.accuracy.step = found.step
            step = first_step(run, start, direction)
        square = vectors.inner_product(direction, direction)
        square += run.variety.layout.inner_product_of_others(
            start.other_factors, other_factors, other_factors
        )
        if not square:
            return None if start is run.current else start
        trial = trials(run, start, curve, direction, other_factors)
        if square * step < run.accuracy.rounding(start) and start is run.current:
            # Armijo's test would compare rounding errors, so go by slopes.
            slack = run.accuracy.slack(start)
            found = wolfe_search(trial, start.cost, -square, step, slack, COMPARED)
            return found.payload if found else None
        shrink, share = self.contraction_factor, self.sufficient_decrease
        found = armijo_search(trial, start.cost, -square, step, shrink, share)
        if found is None or found.cost >= run.current.cost:
            return None
        return found.payload


def _sum(point: Point, vector: TangentVector) -> Point:
    """X + ξ, for a ξ that keeps X's column or row space, and so the rank bound."""
    u, s, vt = point
    core = np.diag(s) + vector.M
    if vector.Up.any():
        left, right = u @ core + vector.Up, vt.conj().T
    else:
        left, right = u, vt.conj().T @ core.conj().T + vector.Vp
    if (normal := vector.normal) is not None:
        left = np.hstack([left, normal.u * normal.s])
        right = np.hstack([right, normal.vt.conj().T])
    return without_rounding(from_product(left, right), keep=len(s))


class ProjectedDescent(VarietyOptimizer):
    """Steepest descent along the projection of −∇f on the tangent cone.

    This is Schneider and Uschmajew's Algorithm 3, which retracts by best rank-k
    approximation. It jumps to rank k at once and does not look for a lower rank. It
    returns the same kind of result as ``RankAdaptive``.

    Args:
        retraction_free: Use their Algorithm 4, which keeps the row or the column
            space at each step, and so needs no truncation.
        initial_step: β̄, the first trial step as a multiple of the direction. By
            default the step that minimizes the cost along it.
        contraction_factor: β, by which a rejected step shrinks.
        sufficient_decrease: c, in Armijo's condition.
        safeguard: Also try each step from the truncations that drop small singular
            values, and keep the best. This rules out false limits. True means those
            below 0.1 of the largest; a number gives another share.
        tolerance: As for ``RankAdaptive``.
        seed: Likewise.
        callback: Likewise.
        **kwargs: Likewise.

    Raises:
        ValueError: If an option is out of range, or the manifold is ``BoundedRankPSD``.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> ProjectedDescent(verbosity=0).run(problem).converged
        True
    """

    def __init__(
        self,
        *,
        retraction_free: bool = False,
        initial_step: float | None = None,
        contraction_factor: float = 0.5,
        sufficient_decrease: float = 1e-4,
        safeguard: bool | float = False,
        tolerance: float | None = None,
        seed: Any = 0,
        callback: Callable[[State], Any] | None = None,
        **kwargs: Any,
    ) -> None:
        if initial_step is not None:
            initial_step = _checks.number("initial_step", initial_step, 0, strict=True)
        share = 0.1 if safeguard is True else safeguard
        descent = _Descent(
            bool(retraction_free),
            initial_step,
            _checks.fraction("contraction_factor", contraction_factor),
            _checks.fraction("sufficient_decrease", sufficient_decrease),
            _checks.fraction("safeguard", share) if share else None,
        )
        super().__init__(
            descent,
            inner=None,
            adapts=False,
            tolerance=tolerance,
            target_cost=None,
            seed=seed,
            callback=callback,
            **kwargs,
        )
