"""The method of Zhou, Huang, Gallivan, Van Dooren and Absil (2016).

It minimizes f(X) over the m × n matrices of rank at most k. At X = U D Vᴴ, of rank r,
the gradient is the sum of the fixed-rank gradient g and the normal part N. Each pass
descends at rank r, until ‖g‖ ≤ ε₃ or a singular value falls below Δ times the largest.

- In the second case X is truncated, if that keeps enough of the last decrease of f.
- Otherwise, if ‖N‖ > max(ε₁ ‖g‖, ε₂), an Armijo step along −g − Nₗ raises the rank.
  Nₗ is the best approximation of N of the least rank l with ‖N − Nₗ‖ ≤ ε₄ ‖g + Nₗ‖.
- Otherwise ε₃ shrinks.

The numbers of equations and algorithms are the paper's. Lines are those of Algorithm 3.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .. import _checks
from ..manifolds.points import Point, at_numerical_rank, from_product
from ..manifolds.vectors import TangentVector, inner_product
from ..objective import normal
from ..objective.iterate import Iterate
from ..objective.matrix_objective import Evaluation
from ..solver import rank_changes
from ..solver.line_search import armijo_search, wolfe_search
from ..solver.moves import Jump, Moves, Solve
from ..solver.run import Run
from ..solver.status import Status
from .steps import (
    FLATNESS,
    as_evaluation,
    first_step,
    minimize_along,
    objective_of,
    trial_function,
)
from .strategy import RunView, Strategy, state_of

# The relative residual of the normal part's singular triplets. Tuned.
_TRIPLET_TOLERANCE = 1e-3
# The triplets that are computed at first. Their number doubles as needed. Tuned.
_FIRST_TRIPLETS = 4
# ε₃ shrinks no further once ‖g‖ is below this share of the run's threshold. Tuned.
_NEGLIGIBLE_GRADIENT = 1e-3


def numerical_rank(s: np.ndarray, threshold: float) -> int:
    """Algorithm 1: count the singular values sᵢ ≥ ``threshold`` · s₁."""
    return int(np.count_nonzero(s >= threshold * s[:1]))


def rank_related_retraction(point: Point, vector: TangentVector) -> Point:
    """Return the retraction (13), (U + U̇)(D + Ḋ)(V + V̇)ᴴ, with the normal part in Ḋ."""
    u, s, vt = point
    left = (u + vector.Up / s) @ (np.diag(s) + vector.M)
    right = vt.conj().T + vector.Vp / s
    added = vector.normal
    if added is not None:
        # (10) puts the parts of Up and Vp that lie along the new vectors in Ḋ.
        up_along = added.u.conj().T @ vector.Up
        vp_along = added.vt @ vector.Vp
        core = np.block(
            [[np.diag(s) + vector.M, vp_along.conj().T], [up_along, np.diag(added.s)]]
        )
        left = np.hstack([u + (vector.Up - added.u @ up_along) / s, added.u]) @ core
        right = np.hstack([right - added.vt.conj().T @ vp_along / s, added.vt.conj().T])
    return at_numerical_rank(from_product(left, right), keep=len(s))


@dataclass(frozen=True, kw_only=True)
class Zhou(Strategy):
    """The Riemannian rank-adaptive method of Zhou et al., their Algorithms 1 to 3.

    It solves at fixed rank to a tolerance that keeps shrinking, raises the rank when
    the full gradient is at a wide angle from the fixed-rank one, and lowers it when
    the iterate nears a lower rank. N is the normal part and g the fixed-rank gradient.

    Attributes:
        angle_threshold: ε₁. The rank grows only if ‖N‖ > ε₁ ‖g‖.
        distance_threshold: ε₂. And only if ‖N‖ > ε₂, an absolute value. None means
            half the run's stopping threshold; the paper's runs use 1e-4.
        inner_tolerance: The first ε₃, as a share of the gradient at zero.
        update_threshold: ε₄, below ε₁. The rank grows until the tangent of the angle
            between the gradient and the step is this. None means ε₁ / 2.
        rank_threshold: Δ₀. Singular values below this share of the largest are cut.
        increase_share: c_A. With it below 1, the step of an increase is shortened
            while it keeps this share of the Armijo step's decrease. None takes the
            Armijo step itself, which satisfies every c_A.
        reduction_share: c_R. A cut must keep this share of the decrease of the cost
            that the last rank increase made.
        contraction_factor: β, by which the Armijo search shrinks a step.
        sufficient_decrease: σ, in Armijo's condition.
        tolerance_factor: τ₁, by which ε₃ shrinks.
        threshold_factor: τ₂, by which Δ shrinks when a cut loses too much.
        initial_step: ᾱ. None means the step that minimizes along the direction.

    Raises:
        ValueError: If a parameter is out of range.

    Example:
        >>> import numpy as np
        >>> from pymanopt_rankadapt import RankAdaptive, problems
        >>> problem = problems.completion(np.diag([3.0, 2.0, 0.0]), max_rank=3)
        >>> strategy = Zhou(rank_threshold=0.001)
        >>> RankAdaptive(strategy=strategy, verbosity=0).run(problem).rank
        2
    """

    _general_only = "zhou"

    angle_threshold: float = math.sqrt(3)
    distance_threshold: float | None = None
    inner_tolerance: float = 0.01
    update_threshold: float | None = None
    rank_threshold: float = 0.01
    increase_share: float | None = None
    reduction_share: float = 0.1
    contraction_factor: float = 0.5
    sufficient_decrease: float = 1e-4
    tolerance_factor: float = 0.1
    threshold_factor: float = 0.1
    initial_step: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is None and getattr(Zhou, name) is None:
                continue
            if name == "distance_threshold":
                _checks.number(name, value, 0)
            elif name == "update_threshold":
                _checks.number(name, value, 0, self.angle_threshold, strict=True)
            elif name in ("angle_threshold", "inner_tolerance", "initial_step"):
                _checks.number(name, value, 0, strict=True)
            else:
                _checks.fraction(name, value)

    def _opening(self, run: Run, has_start: bool) -> Moves[None]:
        """Truncate the start to its numerical rank."""
        rank = numerical_rank(run.current.point.s, self.rank_threshold)
        if rank < run.current.rank:
            cut = rank_changes.truncated(run, rank)
            if cut.cost < math.inf:
                yield Jump(cut)

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        return self._search(state_of(run))

    def _search(self, run: Run) -> Moves[Status]:
        """Algorithm 3: alternate between fixed-rank solves and changes of rank."""
        delta = self.rank_threshold
        tolerance = self.inner_tolerance * run.accuracy.gradient_scale
        # The cost before the last rank increase, and its decrease by that. Until there
        # is one, the first solve stands in for it.
        reference_cost = run.current.cost
        decrease: float | None = None

        def is_near_lower_rank(iterate: Iterate) -> bool:
            return numerical_rank(iterate.point.s, delta) < iterate.rank

        def ends_the_solve(iterate: Iterate) -> bool:
            return is_near_lower_rank(iterate) or iterate.gradient_norm <= tolerance

        while True:
            yield Solve(ends_the_solve)
            iterate = run.current
            if decrease is None:
                decrease = reference_cost - iterate.cost
            if is_near_lower_rank(iterate):
                max_cost = reference_cost - self.reduction_share * decrease
                cut, delta = self._reduction(run, delta, max_cost)
                if cut is not None:
                    yield Jump(cut)
                continue
            if run.is_stationary():
                return Status.STALLED  # which the verifier may turn into CONVERGED

            raised = self._increase(run)
            if raised is not None:
                reference_cost = iterate.cost
                decrease = iterate.cost - raised.cost
                delta = self.rank_threshold
                yield Jump(raised)
                continue
            gradient_norm = iterate.gradient_norm
            is_negligible = gradient_norm <= _NEGLIGIBLE_GRADIENT * run.threshold
            if run.state.stalled or is_negligible:
                if self.distance_threshold and gradient_norm <= run.threshold:
                    return Status.STOPPING_RULE
                return Status.STALLED
            tolerance *= self.tolerance_factor

    def _reduction(
        self, run: Run, delta: float, max_cost: float
    ) -> tuple[Iterate | None, float]:
        """Lines 16 to 20: shrink Δ until the cut at Δ costs less than ``max_cost``.

        Return that cut, or None if Δ has come to cut nothing, and the new Δ.
        """
        iterate = run.current
        rejected_rank = None
        rank = numerical_rank(iterate.point.s, delta)
        while rank < iterate.rank:
            if rank != rejected_rank:
                cut = rank_changes.truncated(run, rank)
                if cut.cost < max_cost:
                    return cut, delta
                rejected_rank = rank
            delta = delta * self.threshold_factor
            rank = numerical_rank(iterate.point.s, delta)
        return None, delta

    def _increase(self, run: Run) -> Iterate | None:
        """Lines 5 to 10: return an iterate of higher rank, if (3) and (4) hold."""
        iterate = as_evaluation(run.current)
        spare = run.spare
        if not spare:
            return None
        count = min(spare, _FIRST_TRIPLETS)
        spectrum = run.spectrum(count, _TRIPLET_TOLERANCE)
        normal_norm = normal.frobenius_norm(
            iterate, objective_of(run).normal_part(iterate), spectrum, run.rng
        )
        distance = self.distance_threshold
        if distance is None:
            distance = run.threshold / 2
        if normal_norm <= max(self.angle_threshold * iterate.gradient_norm, distance):
            return None

        max_tangent = self.update_threshold or self.angle_threshold / 2
        while True:
            # For each l, these are ‖Nₗ‖², ‖N − Nₗ‖² and ‖g + Nₗ‖².
            added_squares = np.cumsum(spectrum.excess[:count] ** 2)
            omitted_squares = normal_norm**2 - added_squares
            direction_squares = iterate.gradient_norm**2 + added_squares
            is_within_angle = omitted_squares <= max_tangent**2 * direction_squares
            if is_within_angle.any():
                count = int(np.argmax(is_within_angle)) + 1
                break
            if count == spare:
                break
            count = min(2 * count, spare)
            spectrum = run.spectrum(count, _TRIPLET_TOLERANCE)
        direction = (-iterate.gradient).with_normal(spectrum.descent(count))
        return self._armijo_step(run, iterate, direction)

    def _armijo_step(
        self, run: Run, iterate: Evaluation, direction: TangentVector
    ) -> Iterate | None:
        """Algorithm 2: return the iterate after a backtracking search, or else None.

        The paper's safeguard (i) always holds for the retraction (13).
        """
        slope = -inner_product(direction, direction)

        def curve(step: float) -> Point:
            return rank_related_retraction(iterate.point, direction * step)

        step = self.initial_step
        minimum = None
        if step is None:
            minimum = minimize_along(run, iterate, curve, direction)
            step = minimum.step if minimum else first_step(run, iterate, direction)
            run.accuracy.step = step
        trial = trial_function(run, iterate, curve, direction)
        if -slope * step < run.accuracy.rounding(iterate):
            # Armijo's test would compare rounding errors, so go by slopes.
            if minimum is None:
                slack = run.accuracy.slack(iterate)
                minimum = wolfe_search(
                    trial, iterate.cost, slope, step, slack, FLATNESS
                )
            return minimum.payload if minimum else None

        contraction = self.contraction_factor
        accepted = armijo_search(
            trial, iterate.cost, slope, step, contraction, self.sufficient_decrease
        )
        if accepted is None:
            return None
        if self.increase_share is not None:
            decrease = iterate.cost - accepted.cost
            max_cost = iterate.cost - self.increase_share * decrease
            shorter = trial(contraction * accepted.step)
            while shorter.cost <= max_cost < iterate.cost:
                accepted = shorter
                shorter = trial(contraction * accepted.step)
        return accepted.payload
