"""Damped variable projection, for weighted least squares on sampled entries.

The cost is ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)² + λ ‖X‖_* at a fixed rank r. The method is Ruhe and
Wedin's second algorithm, damped as Hong and Fitzgibbon (2015) advise.

Write X or Xᵀ, whichever is p×q with p ≤ q, as K Eᵀ. The kept factor K is p×r and
orthonormal. The eliminated factor E is q×r, and carries the singular values s. The
penalty enters as two ridges, since λ ‖X‖_* is the least of λ/2 Σ (sₐ‖Kₐ‖² + ‖Eₐ‖²/sₐ).
With gradients g_K and g_E, the damped Gauss–Newton equations are

    [P + μD  B] [ΔK]     [g_K]
    [Bᵀ      C] [ΔE] = − [g_E].

P and C are block diagonal, with an r×r block for each row kᵢ of K and eⱼ of E:

    Pᵢ = Σⱼ wᵢⱼ eⱼ eⱼᵀ + λ diag(s),    Cⱼ = Σᵢ wᵢⱼ kᵢ kᵢᵀ + λ diag(1/s).

The coupling is B ΔE = (w ∘ K ΔEᵀ) E. Newton's exact model adds G ΔE to it, where
G = w ∘ (K Eᵀ − A). The damping is μ, and D is diagonal. Eliminating ΔE leaves a system
with the Schur complement,

    (P + μD − B C⁻¹ Bᵀ) ΔK = B C⁻¹ g_E − g_K.

It is solved by conjugate gradients, or by a dense Cholesky factorization where that is
cheaper. A step moves K alone, and then solves for E again. Damping E too, or moving it
by the linear model, would lose the method's wide basin of convergence.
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

# The relative residual at which conjugate gradients stop. Tuned.
_CG_TOLERANCE = 0.03
# The most steps of conjugate gradients, preconditioned by the blocks of P. Tuned.
_MAX_CG_STEPS = 300
# The most steps when the preconditioner is the factored Gauss–Newton complement. Tuned.
_MAX_NEWTON_CG_STEPS = 30
# The most that a factorization may cost, in products with the complement. Tuned.
_MAX_DIRECT_COST = 1000
# The systems that are factored before conjugate gradients get another chance. Tuned.
_DIRECT_SOLVES = 6
# The least ridge on a block of C, in rounding errors of its trace. Tuned.
_RIDGE_ULPS = 16

# The next four are times in nanoseconds on a common processor. Only their ratios
# matter: they say after how many products it would have been cheaper to factor.
# The overhead of one product with the complement. Tuned.
_TIME_PER_PRODUCT = 100_000
# What each observed entry adds to a product. Tuned.
_TIME_PER_ENTRY = 5
# One operation in forming the dense complement. Tuned.
_TIME_PER_FORMING_FLOP = 0.5
# One operation in its Cholesky factorization. Tuned.
_TIME_PER_CHOLESKY_FLOP = 0.03
# The operations spent on rearranging each entry of the dense complement. Tuned.
_FLOPS_PER_DENSE_ENTRY = 10


class VariableProjection:
    """What all steps of a run share: the samples, oriented as a p×q matrix."""

    def __init__(self, counted: CountedObjective, samples: Samples) -> None:
        self.counted = counted
        self.samples = samples
        self.is_transposed = samples.shape[0] > samples.shape[1]
        """Whether K Eᵀ is Xᵀ, and not X."""
        self.weights = self._oriented(samples.weights())
        self.direct_solves_left = 0
        """The systems to factor at once, as conjugate gradients have proved slower."""

    def model(self, iterate: Evaluation, regularization: Penalty) -> _ReducedModel:
        """Return the model of the cost plus ``sum(regularization * s)``."""
        penalty = self.counted.penalty(iterate) + regularization
        self.counted.budget.spend_work(2 * iterate.rank)  # for the blocks of P and C
        regularized = iterate.regularized(regularization)
        return _ReducedModel(self, regularized, penalty)

    def weighted(self, kept: Array, eliminated: Array, *, misfit: bool) -> Operator:
        """Return w ∘ (K Eᵀ − A) if ``misfit``, and otherwise w ∘ K Eᵀ."""
        if self.is_transposed:
            return self.samples.weighted(eliminated, kept, misfit).transposed()
        return self.samples.weighted(kept, eliminated, misfit)

    def direct_cost(self, rank: int) -> float:
        """Estimate the time to form and factor the complement, in products with it.

        It is infinite for a large system, and for complex or remote samples.
        """
        unknowns = min(self.samples.shape) * rank
        is_local_and_real = self.samples.is_local and self.samples.dtype is float
        if unknowns > MAX_UNKNOWNS or not is_local_and_real:
            return np.inf
        row_counts, col_counts = self.samples.counts()
        counts = (row_counts if self.is_transposed else col_counts).astype(float)
        # Each pair of entries that share a row of E adds to a block of the complement.
        pair_flops = counts @ counts * (rank + 2) ** 2 / 2
        dense_flops = _FLOPS_PER_DENSE_ENTRY * unknowns**2
        forming_time = _TIME_PER_FORMING_FLOP * (pair_flops + dense_flops)
        factoring_time = _TIME_PER_CHOLESKY_FLOP * unknowns**3 / 3
        product_time = _TIME_PER_PRODUCT + _TIME_PER_ENTRY * self.samples.size
        return (forming_time + factoring_time) / product_time

    @cached_property
    def pattern(self) -> SchurPattern:
        """The weights, arranged for forming the dense complement."""
        weights = self.samples.weight_matrix()
        return SchurPattern(weights if self.is_transposed else weights.T.tocsr())

    def _oriented(self, operator: Operator) -> Operator:
        """Return an m×n operator as a p×q one."""
        return operator.transposed() if self.is_transposed else operator


class _ReducedModel:
    """The quadratic model at one iterate, with E eliminated: a ``QuadraticModel``."""

    def __init__(
        self, projection: VariableProjection, regularized: Evaluation, penalty: Penalty
    ) -> None:
        """Form the blocks. ``penalty`` is all of λ, which ``regularized`` includes."""
        self._projection = projection
        u, s, vt = regularized.point
        self._s = s
        if projection.is_transposed:
            self._kept = np.ascontiguousarray(vt.conj().T)
            self._eliminated = u * s
            self._kept_gradient = regularized.gtu * s
            self._eliminated_gradient = regularized.gv
        else:
            self._kept = np.ascontiguousarray(u)
            self._eliminated = vt.conj().T * s
            self._kept_gradient = regularized.gv * s
            self._eliminated_gradient = regularized.gtu

        self._eliminated_ridge = penalty / s
        self._c_inverse = self._invert_eliminated_blocks(self._kept)
        self._c_inverse_gradient = self._c_inverse(self._eliminated_gradient)

        packed = projection.weights.matmat(blocks.packed_squares(self._eliminated))
        self._kept_blocks = blocks.unpacked(packed, len(s))
        diagonals = np.einsum("iij->ij", self._kept_blocks)  # an r×p view
        # D, as a 1×r array: each column of K is damped by its own median curvature.
        has_data = diagonals.any(axis=0)
        self._damping_scales = np.median(diagonals.real[:, has_data], axis=1)[None]
        diagonals += (penalty * s)[:, None]

    def after(self, iterate: Iterate) -> None:
        """Return None: a step solves for E again, so it never leaves its valley."""

    def step(self, damping: float, is_exact: bool) -> Step | None:
        """Minimize the model damped by μ, or return None if it is not convex.

        The model is Newton's if ``is_exact``, and otherwise Gauss–Newton's.
        """
        shift = damping * self._damping_scales
        residual = self._weighted_residual if is_exact else None

        def complement(d_kept: Array) -> Array:
            """Return (P + μD − B C⁻¹ Bᵀ) ΔK."""
            self._projection.counted.budget.spend_evaluation()
            response = self._c_inverse(self._times_b_transposed(d_kept, residual))
            coupled = self._times_b(response, residual)
            image = blocks.times(self._kept_blocks, d_kept) + shift * d_kept - coupled
            return self._horizontal(image)

        rhs = self._horizontal(
            self._times_b(self._c_inverse_gradient, residual) - self._kept_gradient
        )
        d_kept = self._solve(complement, rhs, shift, is_exact)
        if d_kept is None:
            return None
        response = self._c_inverse(self._times_b_transposed(d_kept, residual))
        d_elim = -self._c_inverse_gradient - response

        # The undamped model falls by ½ (⟨g_E, C⁻¹ g_E⟩ + ⟨ΔK, rhs⟩ + ⟨ΔK, μD ΔK⟩).
        eliminated_term = thin.dot(self._c_inverse_gradient, self._eliminated_gradient)
        kept_term = thin.dot(d_kept, rhs)
        damping_term = thin.dot(d_kept, shift * d_kept)
        predicted_reduction = (eliminated_term + kept_term + damping_term) / 2
        length = (thin.norm(d_kept * self._s) ** 2 + thin.norm(d_elim) ** 2) ** 0.5
        # The Rayleigh quotient of the damped complement at ΔK, relative to D.
        squared_d_norm = thin.dot(d_kept, self._damping_scales * d_kept)
        curvature = kept_term / (squared_d_norm or np.inf)

        def trial() -> Evaluation:
            return self._evaluate(self._kept + d_kept, self._eliminated + d_elim)

        return Step(predicted_reduction, length, curvature, trial)

    def _times_b(self, d_elim: Array, residual: Operator | None) -> Array:
        """Return B ΔE. ``residual`` is G in Newton's model, and otherwise None."""
        weighted = self._projection.weighted
        image = weighted(self._kept, d_elim, misfit=False).matmat(self._eliminated)
        if residual is None:
            return image
        return image + residual.matmat(d_elim)

    def _times_b_transposed(self, d_kept: Array, residual: Operator | None) -> Array:
        """Return Bᵀ ΔK. ``residual`` is G in Newton's model, and otherwise None."""
        weighted = self._projection.weighted
        image = weighted(d_kept, self._eliminated, misfit=False).rmatmat(self._kept)
        if residual is None:
            return image
        return image + residual.rmatmat(d_kept)

    def _solve(
        self,
        complement: Callable[[Array], Array],
        rhs: Array,
        shift: Array,
        is_exact: bool,
    ) -> Array | None:
        """Solve ``complement(ΔK) = rhs``, or return None if it is indefinite.

        Conjugate gradients may spend what a factorization would cost. If that is not
        enough, this system and the next few are factored. ``shift`` is μD.
        """
        projection = self._projection
        direct_cost = projection.direct_cost(len(self._s))
        can_factor = direct_cost <= _MAX_DIRECT_COST
        factors_at_once = can_factor and projection.direct_solves_left > 0
        if not factors_at_once:
            block_inverse = blocks.BlockInverse(self._kept_blocks, shift.T)
            solution = conjugate_gradients(
                complement,
                lambda x: self._horizontal(block_inverse(x)),
                rhs,
                _CG_TOLERANCE,
                int(min(direct_cost, _MAX_CG_STEPS)),
            )
            if not solution.is_definite:
                return None
            if solution.is_accurate or not can_factor:
                return solution.x
            projection.direct_solves_left = _DIRECT_SOLVES

        projection.direct_solves_left -= 1
        projection.counted.budget.spend_work(direct_cost)
        solve = self._factor_complement(shift)
        if solve is None:
            return None
        if not is_exact:
            return solve(rhs)
        # The dense complement is Gauss–Newton's, so it only preconditions Newton's.
        solution = conjugate_gradients(
            complement, solve, rhs, _CG_TOLERANCE, _MAX_NEWTON_CG_STEPS
        )
        return solution.x if solution.is_definite else None

    def _factor_complement(self, shift: Array) -> Callable[[Array], Array] | None:
        """Return a solver for the Gauss–Newton complement, damped by ``shift`` = μD.

        Return None if the Cholesky factorization fails.
        """
        matrix = self._dense_complement.copy()
        diagonal_shift = np.broadcast_to(shift, self._kept.shape).ravel()
        matrix.flat[:: len(matrix) + 1] += diagonal_shift
        try:
            # The transpose is in Fortran's order, which LAPACK can factor in place.
            factor = scipy.linalg.cho_factor(
                matrix.T, overwrite_a=True, check_finite=False
            )
        except np.linalg.LinAlgError:
            return None

        def solve(rhs: Array) -> Array:
            flat = scipy.linalg.cho_solve(factor, rhs.ravel(), check_finite=False)
            return self._horizontal(flat.reshape(rhs.shape))

        return solve

    def _horizontal(self, d_kept: Array) -> Array:
        """Return (I − K Kᵀ) ΔK, or ΔK itself under a penalty.

        The part in the span of K is a change of basis, which E undoes. Only the ridges
        depend on the basis.
        """
        if self._eliminated_ridge.any():
            return d_kept
        return d_kept - self._kept @ (self._kept.conj().T @ d_kept)

    @cached_property
    def _dense_complement(self) -> Array:
        """Gauss–Newton's P − B C⁻¹ Bᵀ, as a pr×pr array."""
        return self._projection.pattern.complement(
            self._kept, self._eliminated, self._kept_blocks, self._c_inverse
        )

    @cached_property
    def _weighted_residual(self) -> Operator:
        """The sparse matrix G = w ∘ (K Eᵀ − A)."""
        return self._projection.weighted(self._kept, self._eliminated, misfit=True)

    def _invert_eliminated_blocks(self, kept: Array) -> blocks.BlockInverse:
        """Return C⁻¹ for a kept factor."""
        packed = self._projection.weights.rmatmat(blocks.packed_squares(kept))
        grams = blocks.unpacked(packed, kept.shape[1])
        # Without this floor, rounding errors in K would serve as a basis to fit with.
        floor = _RIDGE_ULPS * thin.EPS * np.trace(grams).real
        return blocks.BlockInverse(grams, self._eliminated_ridge[:, None] + floor)

    def _evaluate(self, kept: Array, guess: Array) -> Evaluation:
        """Evaluate the cost at K Eᵀ, with the best E for this K.

        The problem in E is quadratic, so one Newton step from ``guess`` solves it.
        """
        projection = self._projection
        gradient = (
            projection.weighted(kept, guess, misfit=True).rmatmat(kept)
            + guess * self._eliminated_ridge
        )
        eliminated = guess - self._invert_eliminated_blocks(kept)(gradient)
        u, s, vt = from_product(kept, eliminated)
        s = positive(s, self._s[0])
        if projection.is_transposed:
            point = Point(vt.conj().T, s, u.conj().T)
        else:
            point = Point(u, s, vt)
        return projection.counted.evaluate(point, ())
