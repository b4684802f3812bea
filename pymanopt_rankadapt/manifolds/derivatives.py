"""Riemannian derivatives on a stratum, from Euclidean ones.

A cost f of X = U S Vᴴ may give its gradient as the m×n matrix G, or as the partial
derivatives ``(du, ds, dvt)`` with respect to the factors, as automatic differentiation
does. Write dv for ``dvt``ᴴ, and let a = Uᴴ du and b = Vᴴ dv, both r×r. In the notation
of ``vectors.py``, the Riemannian gradient has

    Up = (du − U a) S⁻¹,    Vp = (dv − V b) S⁻¹.

Its core M = Uᴴ G V follows from the derivatives of f along rotations of U and of V.
With α = a − aᴴ and β = bᴴ − b,

    (M − Mᴴ)ᵢⱼ = (α + β)ᵢⱼ / (sⱼ + sᵢ),
    (M + Mᴴ)ᵢⱼ = (α − β)ᵢⱼ / (sⱼ − sᵢ)  for i ≠ j,    Re Mᵢᵢ = dsᵢ.

The skew part is harmless. The Hermitian part is undetermined at a tie sᵢ = sⱼ, where
``product_core`` stands in for it.

The SVD itself changes along a tangent vector (Up, M, Vp) at the rates

    U′ = U Ω_u + Up S⁻¹,    s′ = Re diag(M),    V′ = V Ω_v + Vp S⁻¹,

where the skew-Hermitian r×r matrices Ω_u and Ω_v solve M = Ω_u S + S′ − S Ω_v.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array, number_array
from ..linalg.operators import Operator, is_factored
from .points import PointLike
from .vectors import FactorDerivative, TangentVector, VectorLike, tangent_part

# Singular values within this relative gap count as tied. Derived: dividing by a gap g
# errs by ε / g and ignoring it errs by g, and the two are alike at g = √ε.
_TIE_GAP = 1e-8


def is_factor_gradient(gradient: Any) -> bool:
    """Whether a gradient is ``(du, ds, dvt)``, and no form of the m×n matrix G."""
    return is_factored(gradient) and len(gradient) == 3 and np.ndim(gradient[1]) < 2


def checked_factors(point: PointLike, gradient: Any) -> tuple[Array, Array, Array]:
    """Return a user's ``(du, ds, dvt)`` as arrays, after a check of their shapes."""
    dtype = point[0].dtype
    du, ds, dvt = (number_array("euclidean_gradient", part, dtype) for part in gradient)
    ds = ds.real  # ``s`` is real, so that only this part is a derivative
    shapes = [du.shape, ds.shape, dvt.shape]
    expected_shapes = [factor.shape for factor in point]
    if shapes != expected_shapes:
        raise ValueError(
            f"euclidean_gradient returned shapes {shapes}. It must return the shapes "
            f"of (u, s, vt), here {expected_shapes}, or the m×n gradient."
        )
    return du, ds, dvt


def ties(s: Array, gap: float) -> Array:
    """Return the r×r mask of |sᵢ − sⱼ| ≤ ``gap`` max(sᵢ, sⱼ). Its diagonal is set."""
    return np.abs(s - s[:, None]) <= gap * np.maximum(s, s[:, None])


def _divide_by_sums(matrix: Array, s: Array) -> Array:
    """Divide entry (i, j) of a matrix by sⱼ + sᵢ."""
    return matrix / (s + s[:, None])


def _divide_by_gaps(matrix: Array, s: Array) -> Array:
    """Divide entry (i, j) by sⱼ − sᵢ, and give zero at ties and on the diagonal."""
    gaps = np.where(ties(s, _TIE_GAP), np.inf, s - s[:, None])
    return matrix / gaps


def _solve_core(s: Array, a: Array, b: Array, diagonal: Array) -> Array:
    """Return the M for which M S − a and S M − bᴴ are Hermitian.

    These conditions leave the real part of M's diagonal free, and it is set to
    ``diagonal``. The Hermitian part of M is left at zero where two values tie.
    """
    alpha = a - a.conj().T
    beta = b.conj().T - b
    twice_skew = _divide_by_sums(alpha + beta, s)
    twice_hermitian = _divide_by_gaps(alpha - beta, s)
    return (twice_skew + twice_hermitian) / 2 + np.diag(diagonal)


def product_core(s: Array, a: Array, b: Array) -> Array:
    """Return the Hermitian part of M, if the cost uses only the product U S Vᴴ.

    Then a = M S and b = Mᴴ S, so that (a + b) S⁻¹ = M + Mᴴ, even at a tie.
    """
    twice_hermitian = (a + b) / s
    return (twice_hermitian + twice_hermitian.conj().T) / 4


def gradient_core(s: Array, a: Array, b: Array, ds: Array) -> Array:
    """Return the core M of the gradient, with ``product_core`` filling in at ties."""
    is_tied = ties(s, _TIE_GAP) & ~np.eye(len(s), dtype=bool)
    return _solve_core(s, a, b, ds) + np.where(is_tied, product_core(s, a, b), 0)


def gradient_from_factors(point: PointLike, gradient: Any) -> TangentVector:
    """Return the Riemannian gradient on the stratum, given ``(du, ds, dvt)``."""
    u, s, vt = point
    du, ds, dvt = checked_factors(point, gradient)
    a = u.conj().T @ du
    b = vt @ dvt.conj().T
    M = gradient_core(s, a, b, ds)
    Up = (du - u @ a) / s
    Vp = (dvt.conj().T - vt.conj().T @ b) / s
    return TangentVector(Up, M, Vp)


def _rotation_rates(s: Array, M: Array) -> tuple[Array, Array]:
    """Return Ω_u and Ω_v for a tangent vector with the core M.

    Their sum is undetermined at ties and on the diagonal, and is set to zero there.
    """
    difference = _divide_by_sums(M - M.conj().T, s)
    total = _divide_by_gaps(M + M.conj().T, s)
    return (total + difference) / 2, (total - difference) / 2


def svd_derivative(point: PointLike, vector: VectorLike) -> FactorDerivative:
    """Return the derivative (U′, s′, V′ᴴ) of the SVD along a tangent vector."""
    u, s, vt = point
    Up, M, Vp = vector
    omega_u, omega_v = _rotation_rates(s, M)
    return FactorDerivative(
        u @ omega_u + Up / s,
        M.diagonal().real.copy(),
        (vt.conj().T @ omega_v + Vp / s).conj().T,
    )


def hessian_from_factors(
    point: PointLike, gradient: Any, hessian: Any, vector: VectorLike
) -> TangentVector:
    """Return the Riemannian Hessian along a vector, from derivatives in the factors.

    ``gradient`` is ``(du, ds, dvt)``, and ``hessian`` is its derivative along
    ``svd_derivative(point, vector)``. The result is the derivative of the Riemannian
    gradient U M Vᴴ + Up Vᴴ + U Vpᴴ by the product rule, projected on the tangent space.
    A name that ends in ``_rate`` is a derivative along the vector.
    """
    u, s, vt = point
    Up, M, Vp = gradient_from_factors(point, gradient)
    du, _, dvt = checked_factors(point, gradient)
    du_rate, ds_rate, dvt_rate = checked_factors(point, hessian)

    # U′ = U omega_u + tilt_u, with tilt_u orthogonal to U, and likewise for V.
    vector_Up, vector_M, vector_Vp = vector
    omega_u, omega_v = _rotation_rates(s, vector_M)
    s_rate = vector_M.diagonal().real
    tilt_u = vector_Up / s
    tilt_v = vector_Vp / s

    Up_rate, a_rate = _side_rates(u, omega_u, tilt_u, du, du_rate, Up, s, s_rate)
    hessian_Up = Up_rate + tilt_u @ M + Up @ omega_v.conj().T
    Vp_rate, b_rate = _side_rates(
        vt.conj().T, omega_v, tilt_v, dvt.conj().T, dvt_rate.conj().T, Vp, s, s_rate
    )
    hessian_Vp = Vp_rate + tilt_v @ M.conj().T + Vp @ omega_u.conj().T

    # M′ solves the differentiated equations of M. The motion of U and V adds the rest.
    hessian_M = _solve_core(
        s, a_rate - M * s_rate, b_rate - M.conj().T * s_rate, ds_rate
    )
    hessian_M += (
        omega_u @ M + M @ omega_v.conj().T - tilt_u.conj().T @ Up - Vp.conj().T @ tilt_v
    )
    return TangentVector(hessian_Up, hessian_M, hessian_Vp)


def _side_rates(
    u: Array,
    omega: Array,
    tilt: Array,
    du: Array,
    du_rate: Array,
    Up: Array,
    s: Array,
    s_rate: Array,
) -> tuple[Array, Array]:
    """Differentiate Up = (du − U a) S⁻¹ and a = Uᴴ du, where U′ = U omega + tilt.

    Return (I − U Uᴴ) Up′ and a′. The same formulas hold for V, dv, Vp and b.
    """
    a = u.conj().T @ du
    a_rate_at_fixed_u = u.conj().T @ du_rate
    Up_rate = (du_rate - u @ a_rate_at_fixed_u - tilt @ a - Up * s_rate) / s
    a_rate = a_rate_at_fixed_u + omega.conj().T @ a + tilt.conj().T @ du
    return Up_rate, a_rate


def hessian_from_matrices(
    point: PointLike, gradient: Operator, hessian: Operator, vector: VectorLike
) -> TangentVector:
    """Return the Riemannian Hessian along a vector, from G and its derivative G′.

    It is the projection of G′, which is ``hessian``, on the tangent space. For the
    vector (Up, M, Vp), the curvature of the stratum adds (I − U Uᴴ) G Vp S⁻¹ to the
    first part and (I − V Vᴴ) Gᴴ Up S⁻¹ to the last (Vandereycken, 2013).
    """
    u, s, vt = point
    Up, _, Vp = vector
    projected = tangent_part(point, hessian)
    curvature_u = gradient.matmat(Vp / s)
    curvature_v = gradient.rmatmat(Up / s)
    return TangentVector(
        projected.Up + curvature_u - u @ (u.conj().T @ curvature_u),
        projected.M,
        projected.Vp + curvature_v - vt.conj().T @ (vt @ curvature_v),
    )


def nuclear_norm_hessian(
    point: PointLike, vector: VectorLike, weight: Array | float
) -> TangentVector:
    """Return the Riemannian Hessian of Σ wᵢ sᵢ along a vector.

    ``weight`` is one w for all singular values, or one for each. Column i of Up and of
    Vp is multiplied by wᵢ / sᵢ, and the core is (M − Mᴴ)ᵢⱼ (wᵢ + wⱼ) / (2 (sᵢ + sⱼ)).
    For unequal weights this is only the convex part of the Hessian: the term in
    (wᵢ − wⱼ) / (sᵢ − sⱼ) is left out.
    """
    s = point[1]
    Up, M, Vp = vector
    weights = weight + 0 * s  # one for each singular value
    skew_curvatures = (weights + weights[:, None]) / 2 / (s + s[:, None])
    tilt_curvatures = weights / s
    return TangentVector(
        Up * tilt_curvatures, (M - M.conj().T) * skew_curvatures, Vp * tilt_curvatures
    )
