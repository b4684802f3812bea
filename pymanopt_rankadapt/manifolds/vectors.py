"""Vectors of the tangent cone."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from .._pymanopt import FixedRankTangentVector
from ..linalg import thin
from ..linalg.operators import Operator
from .points import Point, from_product, without_rounding


class TangentVector(FixedRankTangentVector):
    """The matrix ``u @ M @ vt + Up @ vt + u @ Vp.T`` plus a normal part.

    It unpacks to ``Up, M, Vp``, as on ``FixedRankEmbedded``. Below the rank bound,
    ``normal`` may hold a matrix ``(q, d, pt)`` orthogonal to ``u`` and ``vt``.
    """

    normal: Point | None = None
    base: Any = None
    """The point at which the vector lies, known only for the result of a transport."""

    def __new__(
        cls, Up: Array, M: Array, Vp: Array, normal: Point | None = None
    ) -> TangentVector:
        vector = tuple.__new__(cls, (Up, M, Vp))
        if normal is not None and len(normal.s):
            vector.normal = normal
        return vector

    def with_normal(self, normal: Point | None) -> TangentVector:
        """The same part on the stratum, with this normal part."""
        return TangentVector(self.Up, self.M, self.Vp, normal)

    def __mul__(self, factor: Any) -> TangentVector:
        factor = float(factor)
        normal = self.normal and self.normal._replace(s=factor * self.normal.s)
        return TangentVector(
            factor * self.Up, factor * self.M, factor * self.Vp, normal
        )

    def __rmul__(self, factor: Any) -> TangentVector:
        return self * factor

    def __truediv__(self, divisor: Any) -> TangentVector:
        return self * (1 / divisor)

    def __neg__(self) -> TangentVector:
        return self * -1

    def __add__(self, other: Any) -> TangentVector:
        Up, M, Vp = other
        normal = _sum(self.normal, normal_of(other))
        return TangentVector(self.Up + Up, self.M + M, self.Vp + Vp, normal)

    __radd__ = __add__

    def __sub__(self, other: Any) -> TangentVector:
        return self + as_vector(other) * -1

    def __rsub__(self, other: Any) -> TangentVector:
        return -self + other


class _Derivatives(NamedTuple):
    du: Array
    ds: Array
    dvt: Array


class FactorDerivative(_Derivatives):
    """The derivative of the SVD along a tangent vector."""

    source: tuple[Any, Any] | None = None
    """The point and the vector, which give it a meaning at other points too."""


def normal_of(vector: Any) -> Point | None:
    """The normal part of one of our vectors, or None for one of Pymanopt's."""
    return getattr(vector, "normal", None)


def as_vector(vector: Any) -> TangentVector:
    """Any ``(Up, M, Vp)`` as a ``TangentVector``."""
    return vector if isinstance(vector, TangentVector) else TangentVector(*vector)


def _sum(a: Point | None, b: Point | None) -> Point | None:
    if a is None or b is None:
        return a or b
    if a.u is b.u and a.vt is b.vt:
        return a._replace(s=a.s + b.s)
    left = np.hstack([a.u * a.s, b.u * b.s])
    total = from_product(left, np.hstack([a.vt.conj().T, b.vt.conj().T]))
    # After cancellation, what is left of the terms' rounding error must go too.
    noise = 16 * thin.EPS * thin.norm(left)
    return without_rounding(total.truncated(int(np.count_nonzero(total.s > noise))))


def inner_product(a: Any, b: Any) -> float:
    """The Frobenius inner product of two vectors at one point."""
    total = sum(map(thin.dot, a, b))
    x, y = normal_of(a), normal_of(b)
    if x is not None and y is not None:
        total += thin.dot(
            x.vt @ y.vt.conj().T, x.s[:, None] * (x.u.conj().T @ y.u) * y.s
        )
    return total


def as_product(point: Point, vector: Any) -> tuple[Array, Array]:
    """Return ``left, right`` with ``left @ right.T`` the vector as a matrix."""
    u, _, vt = point
    Up, M, Vp = vector
    lefts, rights = [u @ M + Up, u], [vt.conj().T, Vp]
    if (normal := normal_of(vector)) is not None:
        lefts.append(normal.u * normal.s)
        rights.append(normal.vt.conj().T)
    return np.hstack(lefts), np.hstack(rights)


def from_sides(point: Point, gv: Array, gtu: Array) -> TangentVector:
    """Project a matrix G on the tangent space, given G V and Gᵀ U."""
    u, _, vt = point
    core = u.conj().T @ gv
    return TangentVector(gv - u @ core, core, gtu - vt.conj().T @ core.conj().T)


def to_sides(point: Point, vector: Any) -> tuple[Array, Array]:
    """Return ξ V and ξᵀ U, for a tangent vector ξ."""
    Up, M, Vp = vector
    return point[0] @ M + Up, point[2].conj().T @ M.conj().T + Vp


def tangent_part(point: Point, matrix: Operator) -> TangentVector:
    """Project a matrix on the tangent space of the point's stratum."""
    return from_sides(point, matrix.matmat(point[2].conj().T), matrix.rmatmat(point[0]))
