"""Matrix completion with a nuclear-norm penalty.

For observed entries Aᵢⱼ of an m×n matrix and weights wᵢⱼ > 0, the cost is

    f(X) = ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)² + λ ‖X‖_*,

where another loss may replace the square. The gradient of the sum is the sparse matrix
G = w ∘ (X − A). At X = U S Vᵀ the solver needs only the products G V (m×r) and
Gᵀ U (n×r), to which the penalty adds λ U and λ V. One pass over the samples gives both.
"""

from __future__ import annotations

import math
import warnings
from contextlib import AbstractContextManager
from functools import cached_property
from typing import Any, cast

import numpy as np

from ... import _checks
from ..._checks import Array
from ...kernels.threads import single_threaded_blas
from ...linalg import thin
from ...manifolds import BoundedRank, derivatives, vectors
from ...manifolds.points import Point
from ...objective import BoundedRankProblem
from ...objective.builtin_problem import BuiltinProblem
from ...objective.iterate import Penalty
from ...objective.layout import Layout, OtherFactors
from ...objective.matrix_objective import (
    Evaluation,
    NormalPart,
    ObjectiveWithHessian,
    Preconditioner,
    Sides,
)
from . import losses, readers
from .block_jacobi import BlockJacobi
from .loss_samples import LossSamples
from .samples import LocalSamples, Samples


def completion(
    data: Any,
    max_rank: int,
    *,
    shape: tuple[int, int] | None = None,
    weights: Any = None,
    penalty: float = 0.0,
    loss: str = "squared",
) -> BoundedRankProblem:
    """Minimize ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)² + penalty · ‖X‖_* subject to rank(X) ≤ k.

    The sum runs over the observed cells. No m×n array is formed for sparse input.

    Args:
        data: An array with NaN for missing cells, a masked array, a SciPy sparse
            matrix whose stored entries (zeros too) are the observed ones, or
            ``(values, (rows, cols))``. It is copied. A repeated cell is refused.
            Complex data give a complex problem, with squared moduli in the cost.
        max_rank: The bound k.
        shape: The matrix's shape, for triplets. By default the smallest that fits.
        weights: An m×n dense or sparse matrix, or one number per observation in the
            order of the triplets, of ``data.tocoo()``, or else row by row.
        penalty: The weight of the nuclear norm, the sum of the singular values.
        loss: What replaces ½ (x − a)². ``"huber"`` is linear beyond a misfit of 1, so
            divide the data by the threshold that you want. ``"logistic"`` is
            log(1 + eˣ) − a x, for 0 and 1, or else −1 and 1. ``"poisson"`` is eˣ − a x,
            for counts. These two seldom have a minimum without a penalty.

    Returns:
        A problem on ``BoundedRank``, for ``RankAdaptive`` or a stock solver. Its
        result has a certificate.

    Raises:
        ValueError: If the data hold no observation, an infinity, a repeated cell, or a
            value that the loss cannot take.

    Example:
        >>> from numpy import nan
        >>> from pymanopt_rankadapt import RankAdaptive
        >>> problem = completion([[1, 2, 3], [2, 4, 6], [3, nan, 9]], max_rank=1)
        >>> u, s, vt = RankAdaptive(verbosity=0).run(problem).point
        >>> print(((u * s) @ vt)[2, 1].round(6))
        6.0
    """
    loss_function = losses.named(loss)
    observations = readers.read(data, shape, weights, dtype=complex)
    samples: Samples
    if loss_function is None:
        samples = LocalSamples(observations)
    else:
        samples = LossSamples(loss_function.checked(observations), loss_function)
    return completion_of(samples, max_rank, penalty)


def completion_of(samples: Samples, max_rank: int, penalty: float) -> BuiltinProblem:
    """Return the completion problem for samples in this process or on a cluster."""
    penalty = _checks.number("penalty", penalty, 0)
    max_rank = _checks.integer("max_rank", max_rank, 1, min(samples.shape))
    layout = Layout(BoundedRank(*samples.shape, max_rank, dtype=samples.dtype))
    return BuiltinProblem(CompletionObjective(samples, layout, penalty))


class CompletionObjective(ObjectiveWithHessian):
    """The completion cost, computed by passes over the samples."""

    is_convex = True
    warns = True
    """Whether ``review`` warns of a result that the data do not determine."""

    def __init__(self, samples: Samples, layout: Layout, penalty: float) -> None:
        self.samples = samples
        self.layout = layout
        self.penalty = penalty
        self.has_unit_weights = not samples.is_weighted
        self.is_quadratic = samples.is_quadratic

    def describe(self) -> str:
        return self.samples.describe()

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        sum_of_squares, gv, gtus = self.samples.least_squares(
            *self._factors(point, other_factors)
        )
        return self._add_penalty(point, other_factors, sum_of_squares, (gv, gtus, ()))

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        samples = self.samples
        left, right = self._factors(iterate.point, iterate.other_factors)
        is_rounding = (
            samples.rounding > 0 and samples.misfit(left, right) <= samples.rounding
        )
        gradient = samples.weighted(left, right, misfit=True)
        return NormalPart(gradient, self.penalty, is_rounding)

    def is_exact_fit(self, iterate: Evaluation, tolerance: float) -> bool:
        if self.penalty or self.least_squares() is None:
            return False
        misfit = iterate.residual
        if self.samples.is_weighted:
            # Measure it without the weights, so that light cells count too.
            left, right = self._factors(iterate.point, iterate.other_factors)
            misfit = self.samples.misfit(left, right)
        assert misfit is not None
        return misfit <= max(tolerance * self._data_norm, self.samples.rounding)

    def least_squares(self) -> Samples | None:
        """Return the samples if the cost, less its penalty, is their sum of squares."""
        return self.samples if self.is_quadratic else None

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        point = iterate.point
        gradient_change = self._reweighted_samples(iterate, is_exact=True).weighted(
            *vectors.as_product(point, vector), misfit=False
        )
        gradient = self.normal_part(iterate).operator
        image = derivatives.hessian_from_matrices(
            point, gradient, gradient_change, vector
        )
        if self.penalty:
            image += derivatives.nuclear_norm_hessian(point, vector, self.penalty)
        return image, ()

    def line_curvature(self, left: Array, right: Array) -> float:
        return self.samples.weighted_square(left, right)

    def preconditioner(
        self, iterate: Evaluation, penalty: Penalty
    ) -> Preconditioner | None:
        if not iterate.rank:
            return None
        jacobi = BlockJacobi(self._reweighted_samples(iterate), iterate.point, penalty)

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            gv, gtu, _ = sides
            row_step, col_step = jacobi.solve(iterate.point, gv, gtu)
            return row_step, col_step, ()

        return Preconditioner(apply, is_scaled=True, row_scales=jacobi.row_scales)

    def magnitudes(self, iterate: Evaluation) -> tuple[Array, Array] | None:
        left, right = self._factors(iterate.point, iterate.other_factors)
        row_squares, col_squares = self.samples.squared_gradient_norms(left, right)
        return np.sqrt(row_squares), np.sqrt(col_squares)

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> float | None:
        """Return the gap to the dual point θ G, for a θ that makes ‖θ G‖₂ ≤ λ.

        The gradient of the loss F is G = −λ U Vᵀ + N + ξ, for the normal part N and the
        fixed-rank gradient ξ. So ‖G‖₂ ≤ max(λ, ‖N‖₂) + ‖ξ‖, and the gap is

            [F(X) + F*(θ G) − θ ⟨G, X⟩] + (1 − θ) λ ‖X‖_* + θ ⟨ξ, X⟩.
        """
        norm_bound = max(normal_norm, self.penalty) + iterate.gradient_norm
        theta = self.penalty / norm_bound if norm_bound else 1.0
        if self.is_quadratic:
            fenchel_gap = (1 - theta) ** 2 * (iterate.residual or 0.0) ** 2 / 2
        else:
            left, right = self._factors(iterate.point, iterate.other_factors)
            fenchel_gap = cast(LossSamples, self.samples).slack(left, right, theta)
        s = iterate.point.s
        penalty_term = (1 - theta) * self.penalty * float(s.sum())
        gradient_term = theta * thin.dot(s, iterate.core.diagonal())
        return max(0.0, fenchel_gap + penalty_term + gradient_term)

    def warn_about_result(self, iterate: Evaluation, is_undetermined: bool) -> None:
        row_counts, col_counts = self.samples.counts()
        short_rows = np.count_nonzero(row_counts < iterate.rank)
        short_cols = np.count_nonzero(col_counts < iterate.rank)
        if self.penalty or not self.warns:
            return
        if short_rows or short_cols:
            fault = (
                f"{short_rows} rows and {short_cols} columns hold fewer observed "
                f"entries than the rank {iterate.rank}, too few to determine them."
            )
        elif is_undetermined:
            fault = (
                f"Other matrices of rank {iterate.rank} fit as well: the observed "
                "entries are too few to determine one, or too loosely connected."
            )
        else:
            return
        warnings.warn(
            f"{fault} Observe more entries, lower max_rank or set a penalty.",
            stacklevel=4,
        )

    def threads(self) -> AbstractContextManager[Any]:
        return single_threaded_blas()

    @cached_property
    def _data_norm(self) -> float:
        """‖A‖ over the observations, without weights: the misfit of zero."""
        m, n = self.samples.shape
        dtype = self.samples.dtype
        return self.samples.misfit(np.zeros((m, 1), dtype), np.zeros((n, 1), dtype))

    def _reweighted_samples(
        self, iterate: Evaluation, *, is_exact: bool = False
    ) -> Samples:
        """Return the samples, weighted by the loss's curvatures at an iterate.

        ``is_exact`` is as in ``Samples.near``.
        """
        if self.is_quadratic:
            return self.samples
        left, right = self._factors(iterate.point, iterate.other_factors)
        return self.samples.near(left, right, is_exact)

    def _factors(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        """Return ``left, right`` with ``left @ right.T`` the fitted matrix."""
        u, s, vt = point
        return u * s, vt.conj().T

    def _add_penalty(
        self,
        point: Point,
        other_factors: OtherFactors,
        sum_of_squares: float,
        gradients: Sides,
    ) -> Evaluation:
        """Return the evaluation of f, from the results of a pass over the samples.

        ``sum_of_squares`` is twice the loss. ``gradients`` holds G V, Gᵀ U S and the
        gradients of the other factors.
        """
        u, s, vt = point
        gv, gtus, other_gradients = gradients
        gv = np.ascontiguousarray(gv)
        gtu = gtus / np.where(s != 0, s, 1)
        cost = sum_of_squares / 2
        if self.penalty:
            cost += self.penalty * float(s.sum())
            gv = gv + self.penalty * u
            gtu = gtu + self.penalty * vt.conj().T
        residual = None
        if self.is_quadratic:
            # The comparison is false for NaN.
            residual = math.sqrt(sum_of_squares) if sum_of_squares >= 0 else math.inf
        return self.from_sides(
            point, other_factors, cost, (gv, gtu, other_gradients), residual=residual
        )
