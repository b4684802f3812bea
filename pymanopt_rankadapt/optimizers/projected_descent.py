"""The line-search methods of Schneider and Uschmajew (2015) on the variety.

They minimize f(X) over the m × n matrices of rank at most k. At X = U S Vᴴ, of rank r,
the projection of −∇f on the tangent cone is

    ξ = U M Vᴴ + Up Vᴴ + U Vpᴴ − Nₖ₋ᵣ,

where the first three terms are minus the fixed-rank gradient, and Nₖ₋ᵣ is the best
approximation of rank k − r to the gradient's normal part. Their Algorithm 3 goes to the
best rank-k approximation of X + t ξ, with t from Armijo's backtracking. Their Algorithm
4 leaves out the smaller of Up and Vp, so that X + t ξ itself has rank at most k.

The safeguard against limits that are not stationary is that of Olikier, Gallivan and
Absil.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from ..linalg import thin
from ..manifolds import vectors
from ..manifolds.points import Point, at_numerical_rank, from_product
from ..manifolds.vectors import TangentVector
from ..objective.iterate import Iterate
from ..objective.matrix_objective import Evaluation
from ..solver import rank_changes
from ..solver.line_search import armijo_search, wolfe_search
from ..solver.loop import Progress
from ..solver.moves import Jump, Moves
from ..solver.run import Run
from ..solver.status import State, Status
from ..strategies.steps import (
    FLATNESS,
    Curve,
    as_evaluation,
    first_step,
    minimize_along,
    objective_of,
    trial_function,
)
from ..strategies.strategy import RunView, Strategy, state_of
from .base import VarietyOptimizer

# The relative residual of the singular triplets that make Nₖ₋ᵣ. Tuned.
_TRIPLET_TOLERANCE = 1e-6
# By default, the safeguard cuts at singular values up to this share of s₁. Tuned.
_DEFAULT_SAFEGUARD = 0.1


@dataclass(frozen=True)
class _Descent(Strategy):
    """The strategy behind ``ProjectedDescent``, whose arguments are its fields."""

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
        """Take the best step from any start, until X is stationary or makes no way."""
        progress = Progress(run)
        while not run.is_stationary():
            steps = [self._step(run, as_evaluation(x)) for x in self._starts(run)]
            candidates = [iterate for iterate in steps if iterate is not None]
            if not candidates or progress.has_stalled(run.current):
                run.stall()
                break
            yield Jump(min(candidates, key=lambda iterate: iterate.cost))
        return Status.STALLED

    def _starts(self, run: Run) -> list[Iterate]:
        """Return X and, under the safeguard, its cuts at small singular values."""
        iterate = run.current
        starts = [iterate]
        if self.safeguard is None or not iterate.rank:
            return starts
        s = iterate.point.s
        numerical_rank = int(np.count_nonzero(s > self.safeguard * s[0]))
        for rank in range(numerical_rank, iterate.rank):
            cut = rank_changes.truncated(run, rank)
            if cut.cost < math.inf:
                starts.append(cut)
        return starts

    def _direction(self, run: Run, start: Evaluation) -> TangentVector:
        """Return the search direction ξ at ``start``."""
        spare = run.max_rank - start.rank
        normal = None
        if spare:
            normal = run.spectrum(spare, _TRIPLET_TOLERANCE, start).descent(spare)
        Up, M, Vp = -start.gradient
        if self.retraction_free:
            if thin.norm(Vp) >= thin.norm(Up):
                Up = 0 * Up
            else:
                Vp = 0 * Vp
        return TangentVector(Up, M, Vp, normal)

    def _first_step(
        self, run: Run, start: Evaluation, curve: Curve, direction: TangentVector
    ) -> float:
        """Return β̄: the user's, or else about the step that minimizes on the curve."""
        if self.initial_step is not None:
            return self.initial_step
        if not objective_of(run).is_builtin:
            minimum = minimize_along(run, start, curve, direction)
            if minimum is not None:
                run.accuracy.step = minimum.step
        return first_step(run, start, direction)

    def _step(self, run: Run, start: Evaluation) -> Iterate | None:
        """Return the iterate after a line search from X or a cut of it.

        Return None if the search fails, or ends no lower than X. A cut at which the
        direction vanishes is returned as it is.
        """
        layout = run.variety.layout
        direction = self._direction(run, start)
        other_directions = tuple(-gradient for gradient in start.other_gradients)

        def curve(step: float) -> Point:
            if self.retraction_free:
                return _add_tangent(start.point, direction * step)
            return layout.variety.retraction(start.point, direction * step)

        step = self._first_step(run, start, curve, direction)
        squared_norm = vectors.inner_product(direction, direction)
        squared_norm += layout.inner_product_of_others(
            start.other_factors, other_directions, other_directions
        )
        if not squared_norm:
            return None if start is run.current else start
        slope = -squared_norm
        trial = trial_function(run, start, curve, direction, other_directions)
        if squared_norm * step < run.accuracy.rounding(start) and start is run.current:
            # Armijo's test would compare rounding errors, so go by slopes.
            slack = run.accuracy.slack(start)
            accepted = wolfe_search(trial, start.cost, slope, step, slack, FLATNESS)
            return accepted.payload if accepted else None
        contraction = self.contraction_factor
        accepted = armijo_search(
            trial, start.cost, slope, step, contraction, self.sufficient_decrease
        )
        if accepted is None or accepted.cost >= run.current.cost:
            return None
        return accepted.payload


def _add_tangent(point: Point, vector: TangentVector) -> Point:
    """Return X + ξ, for a ξ with Up = 0 or Vp = 0, which keeps the rank bound."""
    u, s, vt = point
    core = np.diag(s) + vector.M
    if vector.Up.any():
        left = u @ core + vector.Up
        right = vt.conj().T
    else:
        left = u
        right = vt.conj().T @ core.conj().T + vector.Vp
    normal = vector.normal
    if normal is not None:
        left = np.hstack([left, normal.u * normal.s])
        right = np.hstack([right, normal.vt.conj().T])
    return at_numerical_rank(from_product(left, right), keep=len(s))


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
        seed: As for ``RankAdaptive``.
        callback: As for ``RankAdaptive``.
        **kwargs: Pymanopt's budgets and verbosity, as for ``RankAdaptive``.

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
        seed: int | np.random.Generator | None = 0,
        callback: Callable[[State], object] | None = None,
        **kwargs: Any,
    ) -> None:
        if initial_step is not None:
            initial_step = _checks.number("initial_step", initial_step, 0, strict=True)
        if safeguard is True:
            safeguard = _DEFAULT_SAFEGUARD
        descent = _Descent(
            retraction_free=bool(retraction_free),
            initial_step=initial_step,
            contraction_factor=_checks.fraction(
                "contraction_factor", contraction_factor
            ),
            sufficient_decrease=_checks.fraction(
                "sufficient_decrease", sufficient_decrease
            ),
            safeguard=_checks.fraction("safeguard", safeguard) if safeguard else None,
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
