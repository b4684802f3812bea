"""Weighted low-rank approximation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .. import _checks
from .._checks import Array
from ..linalg import thin
from ..linalg.operators import as_operator
from ..manifolds import BoundedRank, derivatives, vectors
from ..manifolds.points import Point
from ..objective import BoundedRankProblem
from ..objective.interface import Evaluation, NormalPart, Objective
from ..objective.layout import Layout, Rest
from .builtin import BuiltinProblem


def weighted_approximation(
    target: Any, weights: Any, max_rank: int
) -> BoundedRankProblem:
    """Minimize vec(A − X)ᵀ W vec(A − X) subject to rank(X) ≤ k.

    Here vec stacks the columns. The target is dense, and so is the work.

    Args:
        target: The m×n matrix A. It may hold NaN where the weight is zero.
        weights: An m×n matrix of entrywise weights, none negative. Or the symmetric
            positive semidefinite mn×mn matrix W: dense, sparse or a
            ``LinearOperator``. W is not copied, and an operator is not checked.
        max_rank: The bound k.

    Example:
        >>> from pymanopt_rankadapt import RankAdaptive
        >>> problem = weighted_approximation([[3, 0], [0, 1]], [[1, 1], [1, 2]], 1)
        >>> round(RankAdaptive(verbosity=0).run(problem).cost, 8)
        2.0
    """
    target = _checks.real_array("target", _dense(target))
    if target.ndim != 2 or not target.size:
        raise ValueError(f"target must be an m×n matrix, got shape {target.shape}.")
    max_rank = _checks.integer("max_rank", max_rank, 1, min(target.shape))
    weigh, diagonal = _weighting(weights, target.shape)
    target = np.where(np.isnan(target) & (diagonal == 0), 0.0, target)
    if not np.isfinite(target).all():
        raise ValueError(
            "target holds infinity, or NaN under a weight that is not zero. "
            "Mark a missing cell with NaN and give it zero weight."
        )
    m, n = target.shape
    return BuiltinProblem(_Objective(target, weigh, BoundedRank(m, n, max_rank)))


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _weighting(weights: Any, shape: Any) -> tuple[Callable[[Array], Array], Array]:
    """Return W as a map of m×n matrices, and its diagonal as such a matrix."""
    size = shape[0] * shape[1]
    is_operator = isinstance(weights, LinearOperator)
    if not (is_operator or scipy.sparse.issparse(weights)):
        weights = _checks.finite_array("weights", weights)
    if weights.shape == shape and not is_operator:
        diagonal = _checks.finite_array("weights", _dense(weights)).copy()
        if (diagonal < 0).any():
            raise ValueError("weights holds a negative entry. Weights must be ≥ 0.")
        return diagonal.__mul__, diagonal
    if weights.shape != (size, size):
        raise ValueError(
            f"weights must have shape {shape} or {(size, size)}, got {weights.shape}."
        )
    diagonal = np.ones(size)
    if not is_operator:
        if scipy.sparse.issparse(weights):
            weights = scipy.sparse.csr_array(weights)
            _checks.finite_array("weights", weights.data)
            weights = weights.astype(float)
        if abs(weights - weights.T).max() > 1e-10 * abs(weights).max():
            raise ValueError("weights is not symmetric. Pass (W + W.T) / 2.")
        diagonal = weights.diagonal()
        if (diagonal < 0).any():
            raise ValueError(
                "weights has a negative diagonal. W must be positive semidefinite."
            )
    multiply = as_operator("weights", weights, (size, size)).matmat
    return (
        lambda x: multiply(x.reshape(size, 1, order="F")).reshape(shape, order="F"),
        diagonal.reshape(shape, order="F"),
    )


class _Objective(Objective):
    def __init__(
        self, target: Array, weigh: Callable[[Array], Array], variety: BoundedRank
    ) -> None:
        self._target, self._weigh, self.layout = target, weigh, Layout(variety)

    def describe(self) -> str:
        return "dense weighted approximation"

    def evaluate(self, point: Point, rest: Rest) -> Evaluation:
        u, s, vt = point
        misfit = (u * s) @ vt - self._target
        gradient = 2 * self._weigh(misfit)
        cost, sides = thin.dot(misfit, gradient) / 2, (gradient @ vt.T, gradient.T @ u)
        memo = as_operator("The gradient", gradient, self.layout.variety.shape)
        return self._evaluation(point, rest, cost, (*sides, ()), memo=memo)

    def normal_part(self, at: Evaluation) -> NormalPart:
        return NormalPart(at.memo, 0.0)

    def hessian(self, at: Evaluation, vector: Any, rest: Rest) -> tuple[Any, Rest]:
        left, right = vectors.as_product(at.point, vector)
        change = as_operator("W", 2 * self._weigh(left @ right.T), at.memo.shape)
        return derivatives.hessian_from_matrices(at.point, at.memo, change, vector), ()

    def line_curvature(self, left: Array, right: Array) -> float:
        direction = left @ right.T
        return 2 * thin.dot(direction, self._weigh(direction))
