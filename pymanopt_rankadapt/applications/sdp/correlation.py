"""The nearest correlation matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymanopt

from ... import _checks
from ..._checks import Array
from ...linalg import thin
from ...manifolds import BoundedRankPSD
from ...objective.factor_objective import FactorObjective
from ...objective.layout import OtherFactors

# Asymmetry, over the largest entry, that printing to three decimals can explain.
_ROUNDING = 1.001e-3
# The size of what is added to a start, so that none of its rows is zero.
_NUDGE = 1e-3


def nearest_correlation(
    target: Any, max_rank: int | None = None, *, weights: Any = None
) -> pymanopt.Problem:
    """Minimize ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)² over correlation matrices X = Y Yᵀ.

    These are positive semidefinite with a unit diagonal. The target is dense, and so
    is the work. The result has a certificate, and its ``point`` is Y.

    Args:
        target: The symmetric n×n matrix A, as an array or a frame. NaN marks an
            entry that is not known. Asymmetry at the level of rounding is averaged
            out. A pandas frame's columns are put in the order of its rows.
        max_rank: A bound on the rank of X. By default there is none.
        weights: An n×n matrix, with no negative entry. By default all ones.

    Returns:
        A problem on ``BoundedRankPSD``, for ``RankAdaptive`` or a stock solver.

    Raises:
        ValueError: If the target is not square, or is far from symmetric.

    Example:
        >>> from pymanopt_rankadapt import RankAdaptive
        >>> problem = nearest_correlation([[1, 1, 0], [1, 1, 1], [0, 1, 1]])
        >>> y = RankAdaptive(verbosity=0).run(problem).point
        >>> (y @ y.T)[0].round(4).tolist()
        [1.0, 0.7607, 0.1573]
    """
    labels = target.index if _is_pandas(target) else None
    matrix = _square("target", target, labels)
    n = len(matrix)
    max_rank = n if max_rank is None else _checks.integer("max_rank", max_rank, 1, n)
    w = np.ones((n, n)) if weights is None else _square("weights", weights, labels)
    if w.shape != matrix.shape:
        raise ValueError(f"weights must have shape {matrix.shape}, got {w.shape}.")
    is_known = ~np.isnan(matrix)
    if not (np.isfinite(w) & (w >= 0))[is_known].all():
        raise ValueError(
            "weights must be finite and not negative where target is known."
        )
    w = np.where(is_known, w, 0.0)
    matrix = np.where(w > 0, matrix, 0.0)
    if np.isinf(matrix).any():
        raise ValueError("target holds infinity. Mark an unknown entry with NaN.")
    gaps = np.where((w > 0) & (w.T > 0), np.abs(matrix - matrix.T), 0)
    if gaps.max() > _ROUNDING * np.abs(matrix).max():
        i, j = np.unravel_index(gaps.argmax(), gaps.shape)
        raise ValueError(
            f"target is not symmetric: it has {matrix[i, j]:g} at ({i}, {j}) and "
            f"{matrix[j, i]:g} at ({j}, {i}). Pass (A + A.T) / 2, or put NaN in the "
            "triangle that is not to count."
        )
    total = w + w.T
    mean = (w * matrix + (w * matrix).T) / np.where(total, total, 1)
    return _Problem(mean, total / 2, BoundedRankPSD(n, max_rank, diagonal=1))


def _is_pandas(table: Any) -> bool:
    return _checks.library(table) == "pandas" and hasattr(table, "columns")


def _square(name: str, table: Any, labels: Any) -> Array:
    if _is_pandas(table) and labels is not None and labels.is_unique:
        has_labels = [
            axis.is_unique and set(axis) == set(labels) for axis in table.axes
        ]
        if all(has_labels):
            table = table.loc[labels, labels]
        elif not any(
            type(axis).__name__ == "RangeIndex" for axis in (*table.axes, labels)
        ):
            raise ValueError(
                f"The rows and columns of {name} must have the labels of target's "
                f"rows. To go by position, pass {name}.to_numpy()."
            )
    matrix = _checks.real_array(name, table)
    if matrix.ndim != 2 or not 0 < len(matrix) == matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}.")
    return matrix


class _Problem(pymanopt.Problem):
    def __init__(self, target: Array, weights: Array, manifold: BoundedRankPSD) -> None:
        function = pymanopt.function.numpy(manifold)

        def cost(y: Array) -> float:
            return float(np.sum(weights * (y @ y.T - target) ** 2)) / 2

        def gradient(y: Array) -> Array:
            return 2 * (weights * (y @ y.T - target)) @ y

        def hessian(y: Array, z: Array) -> Array:
            change = weights * (y @ z.T + z @ y.T)
            return 2 * (weights * (y @ y.T - target)) @ z + 2 * change @ y

        super().__init__(
            manifold,
            function(cost),
            euclidean_gradient=function(gradient),
            euclidean_hessian=function(hessian),
        )
        self._objective = _Objective(self, target, weights)


class _Objective(FactorObjective):
    is_builtin = is_dense = True

    def __init__(
        self, problem: pymanopt.Problem, target: Array, weights: Array
    ) -> None:
        super().__init__(problem)
        self._target, self._weights = target, weights

    def describe(self) -> str:
        return "dense nearest correlation"

    def suggested_start(self) -> Array:
        """The positive part of the target."""
        matrix = self._target.copy()
        np.fill_diagonal(matrix, 1)
        values, vectors = np.linalg.eigh(matrix)
        count = np.count_nonzero(values > len(values) * thin.EPS * values[-1])
        kept = -1 - np.arange(min(int(count), self._layout.variety.max_rank))
        y = vectors[:, kept] * np.sqrt(values[kept])
        is_short = np.linalg.norm(y, axis=1, keepdims=True) < _NUDGE
        return y + _NUDGE * is_short * np.random.default_rng(0).standard_normal(y.shape)

    def gradient_times(
        self, y: Array, other_factors: OtherFactors, block: Array
    ) -> Array:
        return (self._weights * (y @ y.T - self._target)) @ block

    def evaluate(
        self, y: Array, other_factors: OtherFactors
    ) -> tuple[float, tuple[Array, OtherFactors]]:
        misfit = y @ y.T - self._target
        gradient = self._weights * misfit
        return thin.dot(misfit, gradient) / 2, (2 * (gradient @ y), ())
