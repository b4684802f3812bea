"""Damped variable projection, for weighted least squares on sampled entries.

This is Ruhe and Wedin's second algorithm, damped as Hong and Fitzgibbon advise (2015).
Write X or Xᵀ as K Eᵀ, with the kept factor K the shorter one and orthonormal. Each row
of E is eliminated by its own r×r system. A step moves K alone, on the Schur complement,
and then solves for E again. Damping E too, or moving it by the linear model, would lose
the method's wide basin.

A term λ‖X‖_* is the least of λ/2 Σ (sₐ‖Kₐ‖² + ‖Eₐ‖²/sₐ), so it enters as two ridges.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.linalg

from ..._checks import Array
from ...linalg import blocks, thin
from ...linalg.conjugate_gradients import conjugate_gradients
from ...linalg.operators import Operator
from ...local_models.general.counted_objective import CountedObjective
from ...local_models.local_model import Step
from ...manifolds.points import Point, from_product
from ...manifolds.retraction import positive
from ...objective.iterate import Iterate, Penalty
from ...objective.matrix_objective import Evaluation
from .samples import Samples
from .schur import MAX_UNKNOWNS, SchurPattern

# The relative residual of a step's linear system, and the most products spent on it.
_TOLERANCE, _MAX_PRODUCTS = 0.03, 300
# The most products that a factorization may cost, and the steps for which it is then
# used before conjugate gradients get another chance.
_MAX_DIRECT_COST, _DIRECT_STEPS = 1000, 6
# The ridge on the block of an eliminated row, in rounding errors of its trace.
_ULPS = 16
# Times in nanoseconds on a common processor. Only their ratios matter: they say after
# how many products it would have been cheaper to factor the complement.
_CALLS, _PER_ENTRY, _PER_PAIR, _PER_FLOP = 100_000, 5, 0.5, 0.03


class VariableProjection:
    """The samples, seen with the kept side first."""

    def __init__(self, counted: CountedObjective, samples: Samples) -> None:
        self.counted, self.samples = counted, samples
        self.is_flipped = samples.shape[0] > samples.shape[1]
        self.weights = self._oriented(samples.weights())
        self.direct_steps = 0
        """Steps to factor at once, since conjugate gradients have proved slower."""

    def model(self, iterate: Evaluation, regularization: Penalty) -> _Model:
        """The model at an iterate."""
        penalty = self.counted.penalty(iterate) + regularization
        self.counted.budget.spend_work(2 * iterate.rank)  # the blocks
        regularized = iterate.regularized(regularization)
        return _Model(self, regularized, penalty)

    def weighted(self, kept: Array, eliminated: Array, misfit: bool) -> Operator:
        factors = (eliminated, kept) if self.is_flipped else (kept, eliminated)
        return self._oriented(self.samples.weighted(*factors, misfit))

    def direct_cost(self, rank: int) -> float:
        """The time to form and factor the complement, in products with it."""
        unknowns = min(self.samples.shape) * rank
        is_plain = self.samples.is_local and self.samples.dtype is float
        if unknowns > MAX_UNKNOWNS or not is_plain:
            return np.inf
        counts = self.samples.counts()[not self.is_flipped].astype(float)
        forming = _PER_PAIR * (counts @ counts * (rank + 2) ** 2 / 2 + 10 * unknowns**2)
        factoring = _PER_FLOP * unknowns**3 / 3
        return (forming + factoring) / (_CALLS + _PER_ENTRY * self.samples.size)

    @cached_property
    def pattern(self) -> SchurPattern:
        weights = self.samples.weight_matrix()
        return SchurPattern(weights if self.is_flipped else weights.T.tocsr())

    def _oriented(self, operator: Operator) -> Operator:
        return operator.transposed() if self.is_flipped else operator


class _Model:
    def __init__(
        self, data: VariableProjection, regularized: Evaluation, penalty: Penalty
    ) -> None:
        self._data, self._s = data, regularized.point.s
        u, s, vt = regularized.point
        sides = [(u, regularized.gv), (vt.conj().T, regularized.gtu)]
        (kept, g_kept), (other, g_other) = sides[::-1] if data.is_flipped else sides
        self._kept, self._eliminated = np.ascontiguousarray(kept), other * s
        self._g_kept, self._g_eliminated = g_kept * s, g_other
        self._ridge = penalty / s
        self._inverse = self._inverse_blocks(self._kept)
        self._blocks = blocks.unpacked(
            data.weights.matmat(blocks.packed_squares(self._eliminated)), len(s)
        )
        diagonal = np.einsum("iij->ij", self._blocks)
        # Each component is damped by its own typical curvature.
        self._metric = np.median(diagonal.real[:, diagonal.any(axis=0)], axis=1)[None]
        diagonal += (penalty * s)[:, None]
        self._free = self._inverse(self._g_eliminated)

    def after(self, iterate: Iterate) -> None:
        """Each step solves for E again, and so ends on the floor of its valley."""

    def step(self, damping: float, is_exact: bool) -> Step | None:
        """The minimizer of the damped model, or None if it has none."""
        data, kept, eliminated = self._data, self._kept, self._eliminated
        shift = damping * self._metric
        residual = self._residual if is_exact else None

        def to_eliminated(move: Array) -> Array:
            image = data.weighted(move, eliminated, False).rmatmat(kept)
            return image + residual.rmatmat(move) if residual else image

        def to_kept(move: Array) -> Array:
            image = data.weighted(kept, move, False).matmat(eliminated)
            return image + residual.matmat(move) if residual else image

        def complement(move: Array) -> Array:
            data.counted.budget.spend_evaluation()
            coupled = to_kept(self._inverse(to_eliminated(move)))
            image = blocks.times(self._blocks, move) + shift * move - coupled
            return self._horizontal(image)

        target = self._horizontal(to_kept(self._free) - self._g_kept)
        move = self._solve(complement, target, shift, is_exact)
        if move is None:
            return None
        follow = -self._free - self._inverse(to_eliminated(move))
        gain = thin.dot(self._free, self._g_eliminated) + thin.dot(move, target)
        square = thin.norm(move * self._s) ** 2 + thin.norm(follow) ** 2
        return Step(
            (gain + thin.dot(move, shift * move)) / 2,
            square**0.5,
            thin.dot(move, target) / (thin.dot(move, self._metric * move) or np.inf),
            lambda: self._trial(kept + move, eliminated + follow),
        )

    def _solve(
        self,
        complement: Callable[[Array], Array],
        target: Array,
        shift: Array,
        is_exact: bool,
    ) -> Array | None:
        data = self._data
        direct_cost = data.direct_cost(len(self._s))
        can_factor = direct_cost <= _MAX_DIRECT_COST
        if not (data.direct_steps and can_factor):
            inverse = blocks.BlockInverse(self._blocks, shift.T)
            solution = conjugate_gradients(
                complement,
                lambda x: self._horizontal(inverse(x)),
                target,
                _TOLERANCE,
                int(min(direct_cost, _MAX_PRODUCTS)),
            )
            if not solution.is_definite:
                return None
            if solution.is_accurate or not can_factor:
                return solution.x
            data.direct_steps = _DIRECT_STEPS
        data.direct_steps -= 1
        data.counted.budget.spend_work(direct_cost)
        matrix = self._dense.copy()
        matrix.flat[:: len(matrix) + 1] += np.broadcast_to(shift, target.shape).ravel()
        try:
            factor = scipy.linalg.cho_factor(
                matrix.T, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            return None

        def solve(x: Array) -> Array:
            flat = scipy.linalg.cho_solve(factor, x.ravel(), check_finite=False)
            return self._horizontal(flat.reshape(x.shape))

        if not is_exact:
            return solve(target)
        solution = conjugate_gradients(complement, solve, target, _TOLERANCE, 30)
        return solution.x if solution.is_definite else None

    def _horizontal(self, move: Array) -> Array:
        """Remove what only changes the basis of the kept factor's span."""
        if self._ridge.any():
            return move
        return move - self._kept @ (self._kept.conj().T @ move)

    @cached_property
    def _dense(self) -> Array:
        return self._data.pattern.complement(
            self._kept, self._eliminated, self._blocks, self._inverse
        )

    @cached_property
    def _residual(self) -> Operator:
        return self._data.weighted(self._kept, self._eliminated, True)

    def _inverse_blocks(self, kept: Array) -> blocks.BlockInverse:
        sums = self._data.weights.rmatmat(blocks.packed_squares(kept))
        grams = blocks.unpacked(sums, kept.shape[1])
        # Without this floor, rounding errors in K would serve as a basis to fit with.
        floor = _ULPS * thin.EPS * np.trace(grams).real
        return blocks.BlockInverse(grams, self._ridge[:, None] + floor)

    def _trial(self, kept: Array, guess: Array) -> Evaluation:
        data = self._data
        gradient = data.weighted(kept, guess, True).rmatmat(kept) + guess * self._ridge
        u, s, vt = from_product(kept, guess - self._inverse_blocks(kept)(gradient))
        s = positive(s, self._s[0])
        return data.counted.evaluate(
            Point(vt.conj().T, s, u.conj().T) if data.is_flipped else Point(u, s, vt),
            (),
        )
