"""The state of a run on positive semidefinite matrices, and the spectrum of S."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.lobpcg import Eigenpairs, all_eigenpairs, least_eigenpairs
from ...linalg.partial_svd import Triplets
from ...manifolds.points import Point
from ...objective.interface import Evaluation, Penalty
from ...objective.layout import Rest
from ...objective.normal import Spectrum
from ...objective.semidefinite import FactorEvaluation, SemidefiniteObjective, parted
from ..monitor import Monitor
from ..run import Goal, Run

LINEAR_TOLERANCE = 5e-7
"""The default relative gap of a semidefinite program. Its solution is often not unique
and ill-conditioned, so that it is the value which can be had to many digits."""
# Its least stationarity, in rounding errors of the cost's matrix.
_ULPS = 100
# Up to this order, or this many blocks, the whole spectrum is as cheap as iterating.
_SMALL, _BLOCKS = 150, 5
# Vectors that an eigenvalue search carries beyond those wanted.
_EXTRA = 3
# Its steps: at least, before a value is believed to be the least, and at most.
_LEAST_STEPS, _MOST_STEPS = 12, 3000
# A value is known well enough at this relative residual, if it is to be a bound.
_BOUND_TOLERANCE = 0.1
# The share of the threshold that a residual may always have.
_UNSEEN = 0.2
# The share of a start that is random: a guess can be orthogonal to the best vector.
_NOISE = 0.01


class _Known(NamedTuple):
    at: Evaluation
    pairs: Eigenpairs
    tolerance: float


class SemidefiniteRun(Run):
    """A run whose iterates are factors Y."""

    current: FactorEvaluation
    objective: SemidefiniteObjective

    def __init__(
        self, objective: SemidefiniteObjective, monitor: Monitor, goal: Goal, seed: Any
    ) -> None:
        super().__init__(objective, monitor, goal, seed)
        self.is_linear = False
        """Whether the cost was linear in X at the last point where that was tested."""
        self._penalty, self.is_examined = 0.0, True
        self._known: _Known | None = None
        self._tested: Evaluation | None = None
        self._bound: tuple[_Known | None, float] = None, 0.0

    @property
    def threshold(self) -> float:
        at, threshold = self.current, super().threshold
        if not (self.is_linear and self.goal.is_default and at.trace):
            return threshold
        scale = min(abs(at.cost) / at.trace, self.reference)
        return max(
            LINEAR_TOLERANCE * scale, self.floor, _ULPS * thin.EPS * self.reference
        )

    def forget(self) -> None:
        super().forget()
        self._penalty, self.is_linear = 0.0, False

    def cost_scale(self, at: Evaluation) -> float:
        assert isinstance(at, FactorEvaluation)
        return max(abs(at.cost), self.reference * at.trace)

    def hessian(self, at: Evaluation, regularization: Penalty = 0.0) -> None:
        return None

    def feasible(self, point: Point) -> Point:
        return point  # the objective scales every factor

    def distance(self, a: Evaluation, b: Evaluation) -> float:
        others = (thin.norm(x - y) for x, y in zip(a.rest, b.rest))
        u, v = a.point.u, b.point.u
        core = thin.triangular(np.hstack([u, v]))
        difference = core * np.concatenate([a.point.s, -b.point.s]) @ core.conj().T
        return math.hypot(thin.norm(difference), *others)

    def at_factor(self, y: Array, rest: Rest | None = None) -> FactorEvaluation:
        """Evaluate a trial, with the other factors unchanged by default."""
        self.monitor.spend_evaluation()
        at = self.objective.at_factor(y, self.current.rest if rest is None else rest)
        self.met_non_finite |= at.cost == math.inf
        return at

    def moved(self, at: FactorEvaluation, flat: Array) -> FactorEvaluation:
        """Evaluate the end of a step."""
        own, others = parted(flat, at)
        rest = zip(self.layout.others, at.rest, others)
        return self.at_factor(at.y + own, tuple(m.retraction(*x) for m, *x in rest))

    def test_linearity(self, at: FactorEvaluation) -> bool:
        """Set ``is_linear``, and return it. A piecewise linear cost can change it."""
        if not at.rank or self.is_flat_at_zero:
            return False
        if self._tested is not at and (self.is_linear or self._tested is None):
            self._tested, self.is_linear = at, self.objective.is_linear(at, self.rng)
        return self.is_linear

    def dual_matrix(self, at: FactorEvaluation) -> Callable[[Array], Array]:
        """Multiplication by S."""
        objective, half = self.objective, at.pull / 2
        if at.rank == len(at.y):  # there is no room to probe, and no need
            u = at.point.u
            return lambda block: u @ (at.core @ (u.conj().T @ block))
        # A linear cost has the same G at zero, where the probe is narrower.
        y = at.y[:, :0] if self.test_linearity(at) else at.y
        return lambda block: objective.gradient_times(y, at.rest, block) - half * block

    def spectrum(
        self,
        count: int,
        tolerance: float,
        at: Evaluation | None = None,
        *,
        warm: bool = True,
        **options: Any,
    ) -> Spectrum:
        """The top of −S outside the range of Y, to a relative residual."""
        at = at or self.current
        assert isinstance(at, FactorEvaluation)
        known, room = self._known, len(at.y) - at.rank
        if not (
            known
            and known.at is at
            and known.tolerance <= tolerance
            and len(known.pairs.values) >= min(count, room)
        ):
            known = self._known = self._eigenpairs(at, count, tolerance)
        values, vectors, residuals = known.pairs
        return Spectrum(
            Triplets(-vectors, -values, vectors, residuals), 0.0, self.floor
        )

    def accurate_spectrum(self) -> Spectrum:
        return self.spectrum(1, _BOUND_TOLERANCE)

    def least_eigenvalue(self) -> float:
        """A lower bound on the least eigenvalue of S, or zero if that is less.

        It joins what S does on the range of Y to the bound outside that range.
        """
        _, values, _, residuals = self.accurate_spectrum().triplets
        if self._bound[0] is not self._known:
            at = self.current
            u, outside = at.point.u, -float((values + residuals)[:1].sum())
            image = self.dual_matrix(at)(u) if at.rank else u
            inside = u.conj().T @ image
            link = thin.triangular(image - u @ inside) if at.rank else inside
            whole = np.block(
                [[inside, link.conj().T], [link, outside * np.eye(at.rank)]]
            )
            if not np.isfinite(whole).all():
                raise thin.NotFinite
            least = np.linalg.eigvalsh(whole).min(initial=min(outside, 0))
            self._bound = self._known, float(least)
        return self._bound[1]

    def stationarity(self, counts_rounding: bool = False) -> float:
        """The gradient at this rank, and below the bound the negative part of S."""
        norm = self.current.gradient_norm
        return math.hypot(norm, self.least_eigenvalue()) if self.spare else norm

    def _eigenpairs(self, at: FactorEvaluation, count: int, tolerance: float) -> _Known:
        (n, rank), width, u = at.y.shape, count + _EXTRA, at.point.u
        multiply = self.dual_matrix(at)
        if self.objective.is_dense or n - rank <= max(_SMALL, _BLOCKS * width, rank):
            return _Known(at, all_eigenpairs(multiply, u), 0.0)
        start = thin.normal_like(self.rng, (n, width), u) / math.sqrt(n)
        if self._known is not None:
            old = self._known.pairs.vectors[:, : 2 * width]
            # Directions that have since joined the point are no guide.
            old = old[:, np.linalg.norm(u.conj().T @ old, axis=0) < 0.7][:, : width - 1]
            start[:, : old.shape[1]] = old + _NOISE * start[:, : old.shape[1]]
        # A rough value is only compared with the gradient.
        unseen = max(_UNSEEN * self.threshold, (tolerance >= 1) * at.gradient_norm)

        def is_enough(step: int, values: Array, residuals: Array) -> bool:
            allowed = max(tolerance * abs(values[0]), unseen)
            return step >= _MOST_STEPS or (
                step >= _LEAST_STEPS and residuals[0] <= allowed
            )

        pairs = least_eigenpairs(multiply, u, start, self.rng, is_enough)
        return _Known(at, pairs, tolerance)
