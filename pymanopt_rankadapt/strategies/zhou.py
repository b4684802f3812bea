"""The method of Zhou, Huang, Gallivan, Van Dooren and Absil (2016)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import _checks
from ..manifolds.points import Point, from_product, without_rounding
from ..manifolds.vectors import TangentVector, inner_product
from ..objective import normal
from ..objective.iterate import Iterate
from ..solver import rank_changes
from ..solver.line_search import armijo_search, wolfe_search
from ..solver.moves import Jump, Moves, Solve
from ..solver.run import Run
from ..solver.status import Status
from .steps import first_step, minimize_along, objective, trials
from .strategy import RunView, Strategy, state_of


def numerical_rank(s: np.ndarray, threshold: float) -> int:
    """Algorithm 1: how many singular values are at least this share of the largest."""
    return int(np.count_nonzero(s >= threshold * s[:1]))


def rank_related_retraction(point: Point, vector: TangentVector) -> Point:
    """The retraction (13): (U + U̇)(D + Ḋ)(V + V̇)ᵀ, with the normal part in Ḋ."""
    u, s, vt = point
    left = (u + vector.Up / s) @ (np.diag(s) + vector.M)
    right = vt.conj().T + vector.Vp / s
    if (part := vector.normal) is not None:
        # (10) puts the share of Up and Vp that lies along the new vectors in Ḋ.
        across, down = part.u.conj().T @ vector.Up, part.vt @ vector.Vp
        core = np.block(
            [[np.diag(s) + vector.M, down.conj().T], [across, np.diag(part.s)]]
        )
        left = np.hstack([u + (vector.Up - part.u @ across) / s, part.u]) @ core
        right = np.hstack([right - part.vt.conj().T @ down / s, part.vt.conj().T])
    return without_rounding(from_product(left, right), keep=len(s))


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
        reduction_share: c_R. A cut must keep this share of the last increase's gain.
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
        rank = numerical_rank(run.current.point.s, self.rank_threshold)
        if (
            rank < run.current.rank
            and (cut := rank_changes.truncated(run, rank)).cost < math.inf
        ):
            yield Jump(cut)

    def moves(self, run: RunView) -> Moves[Status]:
        """Yield the moves of this method."""
        return self._search(state_of(run))

    def _search(self, run: Run) -> Moves[Status]:
        delta, tolerance = (
            self.rank_threshold,
            self.inner_tolerance * run.accuracy.gradient_scale,
        )
        gain: float | None = None
        ceiling = run.current.cost

        def is_near_lower_rank(iterate: Iterate) -> bool:
            return numerical_rank(iterate.point.s, delta) < iterate.rank

        while True:
            yield Solve(
                lambda iterate, goal=tolerance: (  # type: ignore[misc]
                    is_near_lower_rank(iterate) or iterate.gradient_norm <= goal
                )
            )
            iterate = run.current
            if gain is None:
                gain = ceiling - iterate.cost
            if is_near_lower_rank(iterate):
                cut, delta = self._reduction(
                    run, delta, ceiling - self.reduction_share * gain
                )
                if cut is not None:
                    yield Jump(cut)
            elif run.is_stationary():
                return Status.STALLED
            elif (raised := self._increase(run)) is not None:
                gain, ceiling, delta = (
                    iterate.cost - raised.cost,
                    iterate.cost,
                    self.rank_threshold,
                )
                yield Jump(raised)
            elif run.state.stalled or iterate.gradient_norm <= 1e-3 * run.threshold:
                by_rule = (
                    self.distance_threshold and iterate.gradient_norm <= run.threshold
                )
                return Status.STOPPING_RULE if by_rule else Status.STALLED
            else:
                tolerance *= self.tolerance_factor

    def _reduction(
        self, run: Run, delta: float, ceiling: float
    ) -> tuple[Iterate | None, float]:
        """Lines 16 to 20: shrink Δ until the cut keeps enough of the last gain."""
        iterate, tried = run.current, None
        while (rank := numerical_rank(iterate.point.s, delta)) < iterate.rank:
            if (
                rank != tried
                and (cut := rank_changes.truncated(run, rank)).cost < ceiling
            ):
                return cut, delta
            tried, delta = rank, delta * self.threshold_factor
        return None, delta

    def _increase(self, run: Run) -> Iterate | None:
        """Lines 5 to 10, or None where the conditions (3) and (4) do not hold."""
        iterate: Any = run.current
        spare = run.spare
        if not spare:
            return None
        count = min(spare, 4)
        top = run.spectrum(count, 1e-3)
        outside = normal.frobenius_norm(
            iterate, objective(run).normal_part(iterate), top, run.rng
        )
        distance = self.distance_threshold
        distance = run.threshold / 2 if distance is None else distance
        if outside <= max(self.angle_threshold * iterate.gradient_norm, distance):
            return None
        narrow = self.update_threshold or self.angle_threshold / 2
        while True:
            taken = np.cumsum(top.excess[:count] ** 2)
            enough = outside**2 - taken <= narrow**2 * (
                iterate.gradient_norm**2 + taken
            )
            if enough.any() or count == spare:
                break
            count = min(2 * count, spare)
            top = run.spectrum(count, 1e-3)
        count = int(np.argmax(enough)) + 1 if enough.any() else count
        return self._armijo_step(
            run, (-iterate.gradient).with_normal(top.descent(count))
        )

    def _armijo_step(self, run: Run, direction: TangentVector) -> Iterate | None:
        """Algorithm 2. Its safeguard (i) always holds for the retraction (13)."""
        iterate, slope = run.current, -inner_product(direction, direction)

        def curve(step: float) -> Point:
            return rank_related_retraction(iterate.point, direction * step)

        step, best = self.initial_step, None
        if step is None:
            best = minimize_along(run, iterate, curve, direction)
            step = best.step if best else first_step(run, iterate, direction)
            run.accuracy.step = step
        trial = trials(run, iterate, curve, direction)
        if -slope * step < run.accuracy.rounding(iterate):
            # Armijo's test would compare rounding errors.
            found = best or wolfe_search(
                trial, iterate.cost, slope, step, run.accuracy.slack(iterate), 0.1
            )
            return found.payload if found else None
        shrink = self.contraction_factor
        found = armijo_search(
            trial, iterate.cost, slope, step, shrink, self.sufficient_decrease
        )
        if found is not None and self.increase_share is not None:
            ceiling = iterate.cost - self.increase_share * (iterate.cost - found.cost)
            while (
                (shorter := trial(shrink * found.step)).cost <= ceiling < iterate.cost
            ):
                found = shorter
        return found.payload if found else None
