"""Weighted low-rank approximation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from ... import _checks
from ..._checks import Array
from ...linalg import thin
from ...linalg.operators import Operator, as_operator
from ...manifolds import BoundedRank, derivatives, vectors
from ...manifolds.points import Point
from ...objective import BoundedRankProblem
from ...objective.builtin_problem import BuiltinProblem
from ...objective.layout import Layout, OtherFactors
from ...objective.matrix_objective import Evaluation, NormalPart, ObjectiveWithHessian


def weighted_approximation(
    target: Any, weights: Any, max_rank: int
) -> BoundedRankProblem:
    """Minimize vec(A − X)ᵀ W vec(A − X) subject to rank(X) ≤ k.

    Here vec stacks the columns. The target is dense, and so is the work. If it or W
    is complex then so is X, W is Hermitian, and the first factor is conjugated.

    Args:
        target: The m×n matrix A. It may hold NaN where the weight is zero.
        weights: An m×n matrix of entrywise weights, none negative. Or the symmetric
            positive semidefinite mn×mn matrix W: dense, sparse or a
            ``LinearOperator``. W is not copied, and an operator is not checked.
        max_rank: The bound k.

    Returns:
        A problem on ``BoundedRank``, for ``RankAdaptive`` or a stock solver. Its
        result has a certificate.

    Raises:
        ValueError: If the weights have the wrong shape, or are not symmetric.

    Example:
        >>> from pymanopt_rankadapt import RankAdaptive
        >>> problem = weighted_approximation([[3, 0], [0, 1]], [[1, 1], [1, 2]], 1)
        >>> round(RankAdaptive(verbosity=0).run(problem).cost, 8)
        2.0
    """
    target = _checks.number_array("target", _dense(target))
    if target.ndim != 2 or not target.size:
        raise ValueError(f"target must be an m×n matrix, got shape {target.shape}.")
    max_rank = _checks.integer("max_rank", max_rank, 1, min(target.shape))
    weigh, diagonal, is_complex = _weighting(weights, target.shape)
    dtype = complex if is_complex or np.iscomplexobj(target) else float
    target = np.where(np.isnan(target) & (diagonal == 0), 0.0, target)
    if not np.isfinite(target).all():
        raise ValueError(
            "target holds infinity, or NaN under a weight that is not zero. "
            "Mark a missing cell with NaN and give it zero weight."
        )
    m, n = target.shape
    return BuiltinProblem(
        _Objective(
            target,
            weigh,
            BoundedRank(m, n, max_rank, dtype=dtype),
            np.shape(weights) == (m, n),
        )
    )


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _weighting(
    weights: Any, shape: Any
) -> tuple[Callable[[Array], Array], Array, bool]:
    """Return W as a map of m×n matrices, its diagonal as one, and if it is complex."""
    size = shape[0] * shape[1]
    is_operator = isinstance(weights, LinearOperator)
    if not (is_operator or scipy.sparse.issparse(weights)):
        weights = _checks.finite_array("weights", weights, None)
    if weights.shape == shape and not is_operator:
        diagonal = _checks.finite_array("weights", _dense(weights)).copy()
        if (diagonal < 0).any():
            raise ValueError("weights holds a negative entry. Weights must be ≥ 0.")
        return diagonal.__mul__, diagonal, False
    if weights.shape != (size, size):
        raise ValueError(
            f"weights must have shape {shape} or {(size, size)}, got {weights.shape}."
        )
    diagonal = np.ones(size)
    if not is_operator:
        if scipy.sparse.issparse(weights):
            weights = scipy.sparse.csr_array(weights)
            weights = weights.astype(
                _checks.finite_array("weights", weights.data, None).dtype
            )
        if abs(weights - weights.conj().T).max() > 1e-10 * abs(weights).max():
            raise ValueError(
                "weights is not symmetric, or Hermitian. Pass (W + W.conj().T) / 2."
            )
        diagonal = weights.diagonal().real
        if (diagonal < 0).any():
            raise ValueError(
                "weights has a negative diagonal. W must be positive semidefinite."
            )
    multiply = as_operator("weights", weights, (size, size), complex).matmat
    return (
        lambda x: multiply(x.reshape(size, 1, order="F")).reshape(shape, order="F"),
        diagonal.reshape(shape, order="F"),
        np.iscomplexobj(weights),
    )


class _Objective(ObjectiveWithHessian):
    is_convex = True

    def __init__(
        self,
        target: Array,
        weigh: Callable[[Array], Array],
        variety: BoundedRank,
        is_entrywise: bool,
    ) -> None:
        self._target, self._weigh, self.layout = target, weigh, Layout(variety)
        self.is_convexity_proven = is_entrywise

    def describe(self) -> str:
        return "dense weighted approximation"

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        u, s, vt = point
        misfit = (u * s) @ vt - self._target
        gradient = 2 * self._weigh(misfit)
        cost, sides = (
            thin.dot(misfit, gradient) / 2,
            (gradient @ vt.conj().T, gradient.conj().T @ u),
        )
        memo = self._operator(gradient)
        return self.from_sides(point, other_factors, cost, (*sides, ()), memo=memo)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        return NormalPart(iterate.memo, 0.0)

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        left, right = vectors.as_product(iterate.point, vector)
        change = self._operator(2 * self._weigh(left @ right.conj().T))
        return derivatives.hessian_from_matrices(
            iterate.point, iterate.memo, change, vector
        ), ()

    def line_curvature(self, left: Array, right: Array) -> float:
        direction = left @ right.conj().T
        return 2 * thin.dot(direction, self._weigh(direction))

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> float:
        return iterate.cost  # the target itself costs nothing

    def _operator(self, matrix: Array) -> Operator:
        variety = self.layout.variety
        return as_operator("The gradient", matrix, variety.shape, variety.dtype)
