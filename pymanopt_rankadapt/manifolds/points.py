"""Matrices held as a thin SVD."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from .._checks import Array, finite_array, number_array
from ..linalg import thin
from ..linalg.operators import as_factors, as_operator, is_factored
from ..linalg.partial_svd import partial_svd


class Point(NamedTuple):
    """The matrix ``(u * s) @ vt``, with ``s`` positive and descending."""

    u: Array
    s: Array
    vt: Array

    def __mul__(self, factor: Any) -> Point:
        """Multiply each of the three arrays, as Pymanopt's fixed-rank points do."""
        return Point(*(factor * part for part in self))

    def __rmul__(self, factor: Any) -> Point:
        return self * factor

    def select(self, components: slice | Array) -> Point:
        """The sum of the chosen components."""
        return Point(
            np.ascontiguousarray(self.u[:, components]),
            self.s[components].copy(),
            np.ascontiguousarray(self.vt[components].T).T,
        )

    def truncated(self, rank: int) -> Point:
        """The best approximation of at most this rank."""
        return self if rank >= len(self.s) else self.select(slice(rank))


def zero_point(m: int, n: int, dtype: type = float) -> Point:
    """The point of rank zero."""
    return Point(np.zeros((m, 0), dtype), np.zeros(0), np.zeros((0, n), dtype))


def as_given(factors: Any, dtype: type) -> Point:
    """A user's ``(u, s, vt)`` as arrays of the right types, and otherwise unchecked."""
    kinds = dtype, float, dtype
    return Point(*(number_array("point", *x) for x in zip(factors, kinds, strict=True)))


def widened(point: Point, left: Array, values: Array, right: Array) -> Point:
    """The point with further columns, which are left in the order given."""
    return Point(
        np.hstack([point.u, left]),
        np.concatenate([point.s, values]),
        np.hstack([point.vt.conj().T, right]).conj().T,
    )


def in_order(point: Point) -> Point:
    """The point with its components sorted, and the zero ones dropped."""
    order = np.argsort(-point.s, kind="stable")
    return point.select(order[: np.count_nonzero(point.s)])


def without_rounding(point: Point, keep: int = 0) -> Point:
    """Drop components after the first ``keep`` that are only rounding error."""
    if not len(point.s):
        return point
    size = max(len(point.u), point.vt.shape[1])
    noise = 4 * thin.EPS * math.sqrt(size) * point.s[0]
    rank = max(keep, int(np.count_nonzero(point.s > noise)))
    return point.truncated(min(rank, int(np.count_nonzero(point.s))))


def from_product(left: Array, right: Array) -> Point:
    """The SVD of ``left @ right.T``, with rounding error still in it."""
    u, s, v = thin.svd_of_product(left, right)
    return Point(u, s, v.conj().T)


def distance(a: Any, b: Any) -> float:
    """The Frobenius distance between two matrices, each as ``(u, s, vt)``."""
    (ua, sa, vta), (ub, sb, vtb) = a, b
    right = thin.triangular(np.vstack([vta, vtb]).conj().T)
    return thin.norm(np.hstack([ua * sa, ub * -sb]) @ right.conj().T)


def best_approximation(
    name: str, matrix: Any, shape: tuple[int, int], rank: int, dtype: type
) -> Point:
    """The nearest matrix of at most this rank to a matrix in any supported form."""
    operator = as_operator(name, matrix, shape, dtype)
    if is_factored(matrix):
        parts = [finite_array(name, part, dtype) for part in matrix]
        if len(parts) == 3 and parts[1].ndim == 1 and not parts[1].imag.any():
            u, s, vt = parts[0], parts[1].real, parts[2]
            if thin.is_orthonormal(u) and thin.is_orthonormal(vt.conj().T):
                signs = np.where(s < 0, -1, 1)
                return in_order(Point(u * signs, s * signs, vt)).truncated(rank)
        point = from_product(*as_factors(name, parts, dtype))
    elif scipy.sparse.issparse(matrix) or isinstance(matrix, LinearOperator):
        finite_array(name, operator.matmat(np.ones((shape[1], 1))), dtype)
        left, values, right, _ = partial_svd(operator, rank, np.random.default_rng(0))
        point = Point(left, values, right.conj().T)
    else:
        point = Point(*thin.svd(finite_array(name, matrix, dtype)))
    return without_rounding(point.select(slice(rank)))
