"""Matrix completion with a nuclear-norm penalty."""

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
    chosen, seen = losses.named(loss), readers.read(data, shape, weights, complex)
    samples = (
        LossSamples(chosen.checked(seen), chosen) if chosen else LocalSamples(seen)
    )
    return completion_of(samples, max_rank, penalty)


def completion_of(samples: Samples, max_rank: int, penalty: float) -> BuiltinProblem:
    """The completion problem for samples held anywhere."""
    penalty = _checks.number("penalty", penalty, 0)
    max_rank = _checks.integer("max_rank", max_rank, 1, min(samples.shape))
    layout = Layout(BoundedRank(*samples.shape, max_rank, dtype=samples.dtype))
    return BuiltinProblem(CompletionObjective(samples, layout, penalty))


class CompletionObjective(ObjectiveWithHessian):
    """The completion cost, answered by passes over the samples."""

    warns = is_convex = True

    def __init__(self, samples: Samples, layout: Layout, penalty: float) -> None:
        self.samples, self.layout, self.penalty = samples, layout, penalty
        self.has_unit_weights = not samples.is_weighted
        self.is_quadratic = samples.is_quadratic

    def describe(self) -> str:
        return self.samples.describe()

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        square, gv, gtus = self.samples.least_squares(
            *self._factors(point, other_factors)
        )
        return self._penalized(point, other_factors, square, (gv, gtus, ()))

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        samples, factors = (
            self.samples,
            self._factors(iterate.point, iterate.other_factors),
        )
        is_rounding = (
            samples.rounding > 0 and samples.misfit(*factors) <= samples.rounding
        )
        return NormalPart(samples.weighted(*factors, True), self.penalty, is_rounding)

    def is_exact_fit(self, iterate: Evaluation, tolerance: float) -> bool:
        if self.penalty or self.least_squares() is None:
            return False
        # Without the weights, so that light cells count too.
        left, right = self._factors(iterate.point, iterate.other_factors)
        samples = self.samples
        misfit = (
            samples.misfit(left, right) if samples.is_weighted else iterate.residual
        )
        assert misfit is not None
        return misfit <= max(tolerance * self._data_norm, samples.rounding)

    def least_squares(self) -> Samples | None:
        return self.samples if self.is_quadratic else None

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        change = self._near(iterate, True).weighted(
            *vectors.as_product(iterate.point, vector), False
        )
        gradient = self.normal_part(iterate).operator
        image = derivatives.hessian_from_matrices(
            iterate.point, gradient, change, vector
        )
        if self.penalty:
            image += derivatives.nuclear_norm_hessian(
                iterate.point, vector, self.penalty
            )
        return image, ()

    def line_curvature(self, left: Array, right: Array) -> float:
        return self.samples.weighted_square(left, right)

    def preconditioner(
        self, iterate: Evaluation, penalty: Penalty
    ) -> Preconditioner | None:
        if not iterate.rank:
            return None
        scaling = BlockJacobi(self._near(iterate), iterate.point, penalty)

        def apply(iterate: Evaluation, sides: Sides) -> Sides:
            return *scaling.solve(iterate.point, *sides[:2]), ()

        return Preconditioner(apply, True, scaling.row_scales)

    def magnitudes(self, iterate: Evaluation) -> tuple[Array, Array] | None:
        rows, cols = self.samples.squared_gradient_norms(
            *self._factors(iterate.point, iterate.other_factors)
        )
        return np.sqrt(rows), np.sqrt(cols)

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> float | None:
        # G = −λ U Vᵀ + N + ξ, so this multiple of G is feasible for the dual.
        bound = max(normal_norm, self.penalty) + iterate.gradient_norm
        scale = self.penalty / bound if bound else 1.0
        s = iterate.point.s
        if not self.is_quadratic:
            factors = self._factors(iterate.point, iterate.other_factors)
            slack = cast(LossSamples, self.samples).slack(*factors, scale)
        else:
            slack = (1 - scale) ** 2 * (iterate.residual or 0.0) ** 2 / 2
        return max(
            0.0,
            slack
            + (1 - scale) * self.penalty * float(s.sum())
            + scale * thin.dot(s, iterate.core.diagonal()),
        )

    def review(self, iterate: Evaluation, is_undetermined: bool) -> None:
        rows, cols = (
            int(np.sum(count < iterate.rank)) for count in self.samples.counts()
        )
        if not ((rows or cols or is_undetermined) and self.warns and not self.penalty):
            return
        fault = (
            f"{rows} rows and {cols} columns hold fewer observed entries than the "
            f"rank {iterate.rank}, too few to determine them."
            if rows or cols
            else f"Other matrices of rank {iterate.rank} fit as well: the observed "
            "entries are too few to determine one, or too loosely connected."
        )
        warnings.warn(
            f"{fault} Observe more entries, lower max_rank or set a penalty.",
            stacklevel=4,
        )

    def threads(self) -> AbstractContextManager[Any]:
        return single_threaded_blas()

    @cached_property
    def _data_norm(self) -> float:
        m, n = self.samples.shape
        return self.samples.misfit(
            *(np.zeros((x, 1), self.samples.dtype) for x in (m, n))
        )

    def _near(self, iterate: Evaluation, is_exact: bool = False) -> Samples:
        """The samples, weighted by the loss's curvature at a point."""
        if self.is_quadratic:
            return self.samples
        return self.samples.near(
            *self._factors(iterate.point, iterate.other_factors), is_exact
        )

    def _factors(
        self, point: Point, other_factors: OtherFactors
    ) -> tuple[Array, Array]:
        """Return ``left, right`` with ``left @ right.T`` the fitted matrix."""
        u, s, vt = point
        return u * s, vt.conj().T

    def _penalized(
        self, point: Point, other_factors: OtherFactors, square: float, sides: Sides
    ) -> Evaluation:
        """Finish an evaluation from Σ w r², G V and Gᵀ U S."""
        u, s, vt = point
        gv, gtu = np.ascontiguousarray(sides[0]), sides[1] / np.where(s, s, 1)
        cost = square / 2
        if self.penalty:
            cost += self.penalty * float(s.sum())
            gv, gtu = gv + self.penalty * u, gtu + self.penalty * vt.conj().T
        residual = math.sqrt(square) if square >= 0 else math.inf
        return self.from_sides(
            point,
            other_factors,
            cost,
            (gv, gtu, sides[2]),
            residual=residual if self.is_quadratic else None,
        )
