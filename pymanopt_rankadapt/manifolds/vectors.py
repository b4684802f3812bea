"""Vectors of the tangent cone at a point X = U S Vᴴ of rank r.

A vector is the m×n matrix

    ξ = U M Vᴴ + Up Vᴴ + U Vpᴴ + N,    Uᴴ Up = 0,  Vᴴ Vp = 0,  Uᴴ N = 0,  N V = 0,

with M r×r, Up m×r and Vp n×r. The first three terms are tangent to the stratum of rank
r, and are stored as in Vandereycken (2013). The normal part N raises the rank, and is
stored as a thin SVD. The four terms are orthogonal in the Frobenius inner product.

The projection of a matrix G on the tangent space of the stratum needs only the two
products G V and Gᴴ U, which are called its sides:

    M = Uᴴ G V,    Up = G V − U M,    Vp = Gᴴ U − V Mᴴ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._pymanopt import FixedRankTangentVector
from ..linalg import thin
from ..linalg.operators import Operator
from .points import Point, PointLike, at_numerical_rank, from_product

# The rounding error in a sum of two normal parts, relative to the terms' norm. Tuned.
_SUM_ROUNDING = 16 * thin.EPS

VectorLike = Sequence[Array]
"""A ``TangentVector``, or any other ``(Up, M, Vp)``, such as one of Pymanopt's."""


class TangentVector(FixedRankTangentVector):
    """The matrix ``u @ M @ vt + Up @ vt + u @ Vp.conj().T`` plus a normal part.

    It unpacks to ``Up, M, Vp``, as on ``FixedRankEmbedded``. Below the rank bound,
    ``normal`` may hold a matrix ``(q, d, pt)`` orthogonal to ``u`` and ``vt``. A
    negative multiple of the vector has negative entries in ``d``.
    """

    normal: Point | None = None
    base: PointLike | None = None
    """The point at which the vector lies, known only for the result of a transport."""

    def __new__(
        cls, Up: Array, M: Array, Vp: Array, normal: Point | None = None
    ) -> TangentVector:
        vector = tuple.__new__(cls, (Up, M, Vp))
        if normal is not None and len(normal.s):
            vector.normal = normal
        return vector

    def with_normal(self, normal: Point | None) -> TangentVector:
        """Return the vector with its normal part replaced by this one."""
        return TangentVector(self.Up, self.M, self.Vp, normal)

    def __mul__(self, factor: Any) -> TangentVector:
        factor = float(factor)
        normal = self.normal
        if normal is not None:
            normal = normal._replace(s=factor * normal.s)
        return TangentVector(
            factor * self.Up, factor * self.M, factor * self.Vp, normal
        )

    def __rmul__(self, factor: Any) -> TangentVector:
        return self * factor

    def __truediv__(self, divisor: float) -> TangentVector:
        return self * (1 / divisor)

    def __neg__(self) -> TangentVector:
        return self * -1

    def __add__(self, other: VectorLike) -> TangentVector:
        """Add two vectors. The normal part of the sum may have a rank above k − r."""
        Up, M, Vp = other
        normal = _add_normal_parts(self.normal, normal_of(other))
        return TangentVector(self.Up + Up, self.M + M, self.Vp + Vp, normal)

    __radd__ = __add__

    def __sub__(self, other: VectorLike) -> TangentVector:
        return self + as_vector(other) * -1

    def __rsub__(self, other: VectorLike) -> TangentVector:
        return -self + other


class _Derivatives(NamedTuple):
    """The fields of ``FactorDerivative``, which as a subclass can take an attribute."""

    du: Array
    ds: Array
    dvt: Array


class FactorDerivative(_Derivatives):
    """The derivative ``(du, ds, dvt)`` of the SVD along a tangent vector."""

    source: tuple[PointLike, VectorLike] | None = None
    """The point and the vector, which give it a meaning at other points too."""


def normal_of(vector: VectorLike) -> Point | None:
    """Return the normal part N of a vector, or None if it has none."""
    return getattr(vector, "normal", None)


def as_vector(vector: VectorLike) -> TangentVector:
    """Return any ``(Up, M, Vp)`` as a ``TangentVector``."""
    if isinstance(vector, TangentVector):
        return vector
    Up, M, Vp = vector
    return TangentVector(Up, M, Vp)


def _add_normal_parts(a: Point | None, b: Point | None) -> Point | None:
    """Return the thin SVD of the sum of two normal parts. None stands for zero."""
    if a is None:
        return b
    if b is None:
        return a
    if a.u is b.u and a.vt is b.vt:
        return a._replace(s=a.s + b.s)
    left = np.hstack([a.u * a.s, b.u * b.s])
    total = from_product(left, np.hstack([a.vt.conj().T, b.vt.conj().T]))
    # The terms may cancel, so the rounding error is relative to them, not to the sum.
    rounding_level = _SUM_ROUNDING * thin.norm(left)
    rank = int(np.count_nonzero(total.s > rounding_level))
    return at_numerical_rank(total.truncated(rank))


def inner_product(a: VectorLike, b: VectorLike) -> float:
    """Return the Frobenius inner product Re tr(aᴴ b) of two vectors at one point."""
    total = sum(map(thin.dot, a, b))
    normal_a = normal_of(a)
    normal_b = normal_of(b)
    if normal_a is not None and normal_b is not None:
        right_overlap = normal_a.vt @ normal_b.vt.conj().T
        left_overlap = normal_a.u.conj().T @ normal_b.u
        scaled_overlap = normal_a.s[:, None] * left_overlap * normal_b.s
        total += thin.dot(right_overlap, scaled_overlap)
    return total


def as_product(point: PointLike, vector: VectorLike) -> tuple[Array, Array]:
    """Return new arrays L and R with ξ = L Rᴴ.

    They are L = [U M + Up, U] and R = [V, Vp], followed by the factors of N.
    """
    u, _, vt = point
    Up, M, Vp = vector
    left_blocks = [u @ M + Up, u]
    right_blocks = [vt.conj().T, Vp]
    normal = normal_of(vector)
    if normal is not None:
        left_blocks.append(normal.u * normal.s)
        right_blocks.append(normal.vt.conj().T)
    return np.hstack(left_blocks), np.hstack(right_blocks)


def from_sides(point: PointLike, gv: Array, gtu: Array) -> TangentVector:
    """Project a matrix G on the tangent space of the stratum, given G V and Gᴴ U."""
    u, _, vt = point
    M = u.conj().T @ gv
    return TangentVector(gv - u @ M, M, gtu - vt.conj().T @ M.conj().T)


def to_sides(point: PointLike, vector: Any) -> tuple[Array, Array]:
    """Return the sides ξ V and ξᴴ U of a tangent vector ξ."""
    u, _, vt = point
    Up, M, Vp = vector
    return u @ M + Up, vt.conj().T @ M.conj().T + Vp


def tangent_part(point: PointLike, matrix: Operator) -> TangentVector:
    """Project a matrix on the tangent space of the point's stratum."""
    u, _, vt = point
    return from_sides(point, matrix.matmat(vt.conj().T), matrix.rmatmat(u))
