"""Weighted low-rank approximation of a dense m×n matrix A.

The cost is f(X) = ⟨X − A, W(X − A)⟩, for a positive semidefinite linear map W of m×n
matrices. Its gradient is G = 2 W(X − A), and its Hessian is 2 W. The map is either an
entrywise product, or an mn×mn matrix that acts on the stacked columns.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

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

# The asymmetry that is allowed in W, relative to its largest entry. Tuned.
_SYMMETRY_TOLERANCE = 1e-10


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
    weighting = _read_weights(weights, target.shape)
    dtype = complex if weighting.is_complex or np.iscomplexobj(target) else float
    target = np.where(np.isnan(target) & (weighting.diagonal == 0), 0.0, target)
    if not np.isfinite(target).all():
        raise ValueError(
            "target holds infinity, or NaN under a weight that is not zero. "
            "Mark a missing cell with NaN and give it zero weight."
        )
    m, n = target.shape
    variety = BoundedRank(m, n, max_rank, dtype=dtype)
    is_entrywise = np.shape(weights) == (m, n)
    objective = _WeightedObjective(target, weighting.apply, variety, is_entrywise)
    return BuiltinProblem(objective)


class _Weighting(NamedTuple):
    """The map W."""

    apply: Callable[[Array], Array]
    """Takes an m×n matrix to its image."""
    diagonal: Array
    """The diagonal of W, as an m×n matrix. Ones stand in for that of an operator."""
    is_complex: bool


def _dense(matrix: Any) -> Any:
    """Return a sparse matrix as an array, and anything else as it is."""
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


def _read_weights(weights: Any, shape: tuple[int, ...]) -> _Weighting:
    """Check the user's weights for a target of this shape, and return them as a map."""
    size = shape[0] * shape[1]
    is_operator = isinstance(weights, LinearOperator)
    if not (is_operator or scipy.sparse.issparse(weights)):
        weights = _checks.finite_array("weights", weights, dtype=None)
    if weights.shape == shape and not is_operator:
        diagonal = _checks.finite_array("weights", _dense(weights)).copy()
        if (diagonal < 0).any():
            raise ValueError("weights holds a negative entry. Weights must be ≥ 0.")
        return _Weighting(diagonal.__mul__, diagonal, is_complex=False)

    if weights.shape != (size, size):
        raise ValueError(
            f"weights must have shape {shape} or {(size, size)}, got {weights.shape}."
        )
    if scipy.sparse.issparse(weights):
        weights = scipy.sparse.csr_array(weights)
        dtype = _checks.finite_array("weights", weights.data, dtype=None).dtype
        weights = weights.astype(dtype)
    diagonal = np.ones(size) if is_operator else _checked_diagonal(weights)
    multiply = as_operator("weights", weights, (size, size), complex).matmat

    def apply(matrix: Array) -> Array:
        stacked = matrix.reshape(size, 1, order="F")
        return multiply(stacked).reshape(shape, order="F")

    is_complex = np.iscomplexobj(weights)
    return _Weighting(apply, diagonal.reshape(shape, order="F"), is_complex)


def _checked_diagonal(weights: Array | scipy.sparse.csr_array) -> Array:
    """Return the diagonal of W. Refuse a negative one, or a W that is not Hermitian."""
    asymmetry = abs(weights - weights.conj().T).max()
    if asymmetry > _SYMMETRY_TOLERANCE * abs(weights).max():
        raise ValueError(
            "weights is not symmetric, or Hermitian. Pass (W + W.conj().T) / 2."
        )
    diagonal = weights.diagonal().real
    if (diagonal < 0).any():
        raise ValueError(
            "weights has a negative diagonal. W must be positive semidefinite."
        )
    return diagonal


class _WeightedObjective(ObjectiveWithHessian):
    """The cost f. An evaluation keeps the gradient G in ``memo``, as an operator."""

    is_convex = True

    def __init__(
        self,
        target: Array,
        apply_weights: Callable[[Array], Array],
        variety: BoundedRank,
        is_entrywise: bool,
    ) -> None:
        self._target = target
        self._apply_weights = apply_weights
        self.layout = Layout(variety)
        # A full W is not checked to be semidefinite.
        self.is_convexity_proven = is_entrywise

    def describe(self) -> str:
        return "dense weighted approximation"

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        u, s, vt = point
        misfit = (u * s) @ vt - self._target
        gradient = 2 * self._apply_weights(misfit)
        cost = thin.dot(misfit, gradient) / 2
        gv = gradient @ vt.conj().T
        gtu = gradient.conj().T @ u
        memo = self._as_operator(gradient)
        return self.from_sides(point, other_factors, cost, (gv, gtu, ()), memo=memo)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        return NormalPart(iterate.memo, penalty=0.0)

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        left, right = vectors.as_product(iterate.point, vector)
        gradient_change = 2 * self._apply_weights(left @ right.conj().T)
        image = derivatives.hessian_from_matrices(
            iterate.point, iterate.memo, self._as_operator(gradient_change), vector
        )
        return image, ()

    def line_curvature(self, left: Array, right: Array) -> float:
        direction = left @ right.conj().T
        return 2 * thin.dot(direction, self._apply_weights(direction))

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> float:
        return iterate.cost  # the minimum over all ranks is f(A) = 0

    def _as_operator(self, matrix: Array) -> Operator:
        """Wrap the gradient, or its derivative, as an operator."""
        variety = self.layout.variety
        return as_operator("The gradient", matrix, variety.shape, variety.dtype)
