"""The best approximation of rank r along a tangent line.

For X = U S Vᴴ of rank r, any vector tangent to the stratum is A Vᴴ + U Bᴴ, with A m×r
and B n×r. Split A and B by thin QR factorizations of their parts outside U and V:

    A = U (Uᴴ A) + Q_a R_a,    B = V (Vᴴ B) + Q_b R_b.

Then, with M = Uᴴ A + Bᴴ V,

    X + t (A Vᴴ + U Bᴴ) = [U, Q_a] K [V, Q_b]ᴴ,    K = ⎡ S + t M   t R_bᴴ ⎤
                                                       ⎣ t R_a     0      ⎦,

so the retraction needs only the SVD of the 2r×2r matrix K (Vandereycken, 2013).

Here the triangular factors come from Cholesky factorizations of r×r Gram matrices, and
Q_a and Q_b are never formed. Where that would lose accuracy, Householder QR takes over.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._checks import Array
from ..linalg import thin
from .points import Point, from_product

# A step is short if its norm is below this fraction of the least singular value.
# Derived: the series in ``tilted_basis`` errs by the sixth power, which is about ε.
_SHORT_STEP = 3e-3
# The growth of a column from which Householder QR has to take over. Tuned.
_MAX_GROWTH = 30.0
# The growth of a column above which the new basis is always reorthonormalized. Tuned.
_REORTHONORMALIZE_GROWTH = 0.5
# The error in a column's squared norm above which it is reorthonormalized too. Tuned.
_ORTHONORMALITY_TOLERANCE = 1e-14
# This relative shift of a Gram matrix's diagonal, at the level of its rounding error,
# lets the Cholesky factorization succeed on a rank-deficient block. Tuned.
_RIDGE = 16 * thin.EPS
# This is added to squared norms, so that a zero column has a positive ridge. Tuned.
_TINY_SQUARE = 1e-280
# The stand-in for a singular value of zero, relative to the scale of X. Tuned.
_LEAST_SINGULAR_VALUE = thin.EPS**2


class _ImplicitQR:
    """The splitting A = U C + Q R of a block A along an orthonormal basis U.

    C = Uᴴ A is ``coordinates``. R is the Cholesky factor of Aᴴ A − Cᴴ C, and the
    orthonormal Q = (A − U C) R⁻¹ is never formed.
    """

    def __init__(self, basis: Array, block: Array) -> None:
        self._basis = basis
        self._block = block
        self.coordinates = basis.conj().T @ block
        gram = block.conj().T @ block
        self.squared_norms = gram.diagonal().real + _TINY_SQUARE
        self._remainder_gram = gram - self.coordinates.conj().T @ self.coordinates

    @cached_property
    def cholesky(self) -> tuple[Array, Array] | None:
        """R and R⁻¹, or None if the Cholesky factorization fails."""
        ridge = np.diag(_RIDGE * self.squared_norms)
        return thin.inverse_cholesky(self._remainder_gram + ridge)

    def expand(self, vectors: Array) -> Array | None:
        """Return [U, Q] ``vectors``, or None if that would lose accuracy.

        ``vectors`` is 2r×r with orthonormal columns. The growth is the largest norm
        with which a column of A enters a column of the result. Since that column has
        norm one, a large growth means cancellation.
        """
        assert self.cholesky is not None
        _, inverse = self.cholesky
        rank = len(self.coordinates)
        weights = inverse @ vectors[rank:]
        growth = np.abs(np.sqrt(self.squared_norms)[:, None] * weights).max()
        if not growth < _MAX_GROWTH:  # true of NaN too
            return None
        return self._combination(
            vectors[:rank],
            weights,
            must_reorthonormalize=growth > _REORTHONORMALIZE_GROWTH,
        )

    def tilted_basis(self, rotation: Array, weights: Array) -> Array:
        """Orthonormalize Z = U ``rotation`` + (A − U C) ``weights``, for tiny weights.

        ``rotation`` is unitary, so Zᴴ Z = I + E for a tiny E. The result is
        Z (I + E)^(−1/2), by the series I − E/2 + 3E²/8.
        """
        E = weights.conj().T @ self._remainder_gram @ weights
        correction = 0.375 * (E @ E) - 0.5 * E
        return self._combination(
            rotation + rotation @ correction,
            weights + weights @ correction,
            must_reorthonormalize=False,
        )

    def _combination(
        self, basis_weights: Array, weights: Array, *, must_reorthonormalize: bool
    ) -> Array:
        """Return U ``basis_weights`` + (A − U C) ``weights``, an orthonormal basis.

        Rounding errors build up over many steps. The norm of the last column is a
        cheap test of when to remove them.
        """
        new_basis = self._basis @ (basis_weights - self.coordinates @ weights)
        new_basis += self._block @ weights
        if must_reorthonormalize:
            return thin.newton_schulz_step(new_basis)
        last_column = new_basis[:, -1]
        if abs(thin.dot(last_column, last_column) - 1) > _ORTHONORMALITY_TOLERANCE:
            return thin.newton_schulz_step(new_basis)
        return new_basis


class TangentLine:
    """The best rank-r approximations of X + t (A Vᴴ + U Bᴴ), for X of rank r.

    A and B are factored once, for all steps t.

    Args:
        point: The matrix X.
        a: The m×r array A, or A W_v with ``turns``.
        b: The n×r array B, or B W_u with ``turns``.
        turns: Unitary r×r matrices (W_u, W_v), for a caller that keeps its vectors in
            the rotated bases U W_u and V W_v.
    """

    def __init__(
        self, point: Point, a: Array, b: Array, turns: tuple[Array, Array] | None = None
    ) -> None:
        self._point = point
        self._a = a
        self._b = b
        if turns is None:
            identity: Array = np.eye(len(point.s))
            turns = identity, identity
        self._W_u, self._W_v = turns
        self._left = _ImplicitQR(point.u, a)
        self._right = _ImplicitQR(point.vt.conj().T, b)
        self._M = (
            self._left.coordinates @ self._W_v.conj().T
            + self._W_u @ self._right.coordinates.conj().T
        )

    @property
    def length(self) -> float:
        """The norm √(‖A‖² + ‖B‖²)."""
        return math.sqrt(
            self._left.squared_norms.sum() + self._right.squared_norms.sum()
        )

    def near(self, step: float) -> tuple[Point, Array, Array]:
        """Return what ``retract`` does, but only to first order if the step t is short.

        The r×r SVD S + t M = P Σ Qᴴ then takes the place of that of K. The new point
        has the singular values Σ, and the orthonormalized bases

            U P + t (I − U Uᴴ) A Q Σ⁻¹,    V Q + t (I − V Vᴴ) B P Σ⁻¹.
        """
        s = self._point.s
        is_short = len(s) > 0 and step * self.length < _SHORT_STEP * s[-1]
        if not is_short:
            return self.retract(step)
        p, values, qt = thin.svd(step * self._M + np.diag(s))
        tilts = step / values
        u = self._left.tilted_basis(p, (qt @ self._W_v).conj().T * tilts)
        v = self._right.tilted_basis(qt.conj().T, self._W_u.conj().T @ p * tilts)
        return Point(u, values, v.conj().T), p.conj().T, qt

    def retract(self, step: float) -> tuple[Point, Array, Array]:
        """Return the point U₊ S₊ V₊ᴴ at the step t, and the overlaps U₊ᴴ U and V₊ᴴ V.

        Singular values may come out as zero.
        """
        result = self._by_cholesky(step)
        if result is None:
            return self._by_householder(step)
        return result

    def _by_cholesky(self, step: float) -> tuple[Point, Array, Array] | None:
        """Compute ``retract`` from the SVD of K, or return None if it is inaccurate."""
        u, s, _ = self._point
        rank = len(s)
        if rank == 0 or self._left.cholesky is None or self._right.cholesky is None:
            return None
        R_a, _ = self._left.cholesky
        R_b, _ = self._right.cholesky
        K = np.zeros((2 * rank, 2 * rank), u.dtype)
        K[:rank, :rank] = step * self._M + np.diag(s)
        K[rank:, :rank] = step * R_a @ self._W_v.conj().T
        K[:rank, rank:] = step * self._W_u @ R_b.conj().T
        p, values, qt = thin.svd(K)
        new_u = self._left.expand(p[:, :rank])
        new_v = self._right.expand(qt[:rank].conj().T)
        if new_u is None or new_v is None:
            return None
        point = Point(new_u, values[:rank], new_v.conj().T)
        return point, p[:rank, :rank].conj().T, qt[:rank, :rank]

    def _by_householder(self, step: float) -> tuple[Point, Array, Array]:
        """Compute ``retract`` from QR factorizations of [U S + t A, U] and [V, t B]."""
        u, s, vt = self._point
        step_a = step * self._a @ self._W_v.conj().T
        step_b = step * self._b @ self._W_u.conj().T
        point = from_product(
            np.hstack([u * s + step_a, u]), np.hstack([vt.conj().T, step_b])
        )
        point = point.truncated(len(s))
        return point, point.u.conj().T @ u, point.vt @ vt.conj().T


def positive(s: Array, scale: float) -> Array:
    """Raise zero singular values to ε² ``scale``, so that a point keeps its rank."""
    if s.all():
        return s
    return np.maximum(s, _LEAST_SINGULAR_VALUE * scale)
