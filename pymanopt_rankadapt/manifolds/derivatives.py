"""From derivatives with respect to (u, s, vt) to derivatives on a stratum.

The core M = Uᵀ G V of the gradient follows from the two rotations that leave X
unchanged. Its antisymmetric part divides by sᵢ + sⱼ and is harmless. Its symmetric
part divides by sᵢ − sⱼ and needs other information at a tie.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from .._checks import Array, number_array
from ..linalg.operators import Operator, is_factored
from .points import Point
from .vectors import FactorDerivative, TangentVector, tangent_part

# The relative gap at which dividing by it and ignoring it err alike.
TIE = 1e-8


def is_factor_gradient(gradient: Any) -> bool:
    """Tell ``(du, ds, dvt)`` from the m×n gradient in any of its forms."""
    return is_factored(gradient) and len(gradient) == 3 and np.ndim(gradient[1]) < 2


def checked_factors(point: Point, gradient: Any) -> tuple[Array, Array, Array]:
    """Return ``(du, ds, dvt)`` as arrays with the shapes of the point's factors."""
    kind = point[0].dtype
    du, ds, dvt = (number_array("euclidean_gradient", part, kind) for part in gradient)
    ds = ds.real  # ``s`` is real, so that only this part is a derivative
    found, wanted = [du.shape, ds.shape, dvt.shape], [part.shape for part in point]
    if found != wanted:
        raise ValueError(
            f"euclidean_gradient returned shapes {found}. It must return the shapes "
            f"of (u, s, vt), here {wanted}, or the m×n gradient."
        )
    return du, ds, dvt


def ties(s: Array, gap: float) -> Array:
    """Mark the pairs of singular values within a relative gap, each with itself."""
    return np.abs(s - s[:, None]) <= gap * np.maximum(s, s[:, None])


def _divided(s: Array, plus: Array, minus: Array) -> tuple[Array, Array]:
    """Return plus / (sⱼ + sᵢ) and minus / (sⱼ − sᵢ), the latter zero at ties."""
    gaps = np.where(ties(s, TIE), np.inf, s - s[:, None])
    return plus / (s + s[:, None]), minus / gaps


def _solve_core(s: Array, a: Array, b: Array, diagonal: Array) -> Array:
    """Find M with M S − a and S M − bᵀ both symmetric."""
    alpha, beta = a - a.conj().T, b.conj().T - b
    antisymmetric, symmetric = _divided(s, alpha + beta, alpha - beta)
    return (antisymmetric + symmetric) / 2 + np.diag(diagonal)


def product_core(s: Array, a: Array, b: Array) -> Array:
    """The symmetric part of M, if the cost uses only the product of its factors.

    Here a = Uᵀ du and b = Vᵀ dv.
    """
    core = (a + b) / s
    return (core + core.conj().T) / 4


def gradient_core(s: Array, a: Array, b: Array, ds: Array) -> Array:
    """The core M of the gradient, with the product's formula filling in at ties."""
    tied = ties(s, TIE) & ~np.eye(len(s), dtype=bool)
    return _solve_core(s, a, b, ds) + np.where(tied, product_core(s, a, b), 0)


def gradient_from_factors(point: Point, gradient: Any) -> TangentVector:
    """The gradient on the stratum, from ``(du, ds, dvt)``."""
    u, s, vt = point
    du, ds, dvt = checked_factors(point, gradient)
    a, b = u.conj().T @ du, vt @ dvt.conj().T
    core = gradient_core(s, a, b, ds)
    return TangentVector((du - u @ a) / s, core, (dvt.conj().T - vt.conj().T @ b) / s)


def _rotations(s: Array, core: Array) -> tuple[Array, Array]:
    difference, total = _divided(s, core - core.conj().T, core + core.conj().T)
    return (total + difference) / 2, (total - difference) / 2


def svd_derivative(point: Point, vector: Any) -> FactorDerivative:
    """The derivative of (u, s, vt) along a tangent vector."""
    u, s, vt = point
    Up, M, Vp = vector
    turn_u, turn_v = _rotations(s, M)
    return FactorDerivative(
        u @ turn_u + Up / s,
        M.diagonal().real.copy(),
        (vt.conj().T @ turn_v + Vp / s).conj().T,
    )


def hessian_from_factors(
    point: Point, gradient: Any, hessian: Any, vector: Any
) -> TangentVector:
    """The projected derivative of ``gradient_from_factors`` along a vector.

    ``hessian`` is the derivative of ``gradient`` along ``svd_derivative``.
    """
    u, s, vt = point
    Up, M, Vp = gradient_from_factors(point, gradient)
    du, _, dvt = checked_factors(point, gradient)
    ddu, dds, ddvt = checked_factors(point, hessian)
    turn_u, turn_v = _rotations(s, vector[1])
    rate = vector[1].diagonal().real

    def side(
        basis: Array,
        first: Array,
        second: Array,
        outer: Array,
        core: Array,
        tilt: Array,
        turn: Array,
        other_turn: Array,
    ) -> tuple[Array, Array]:
        inside, change = basis.conj().T @ first, basis.conj().T @ second
        moved = (second - basis @ change - tilt @ inside - outer * rate) / s
        return (
            moved + tilt @ core + outer @ other_turn.conj().T,
            change + turn.conj().T @ inside + tilt.conj().T @ first,
        )

    tilt_u, tilt_v = vector[0] / s, vector[2] / s
    new_Up, da = side(u, du, ddu, Up, M, tilt_u, turn_u, turn_v)
    new_Vp, db = side(
        vt.conj().T, dvt.conj().T, ddvt.conj().T, Vp, M.conj().T, tilt_v, turn_v, turn_u
    )
    core = _solve_core(s, da - M * rate, db - M.conj().T * rate, dds)
    core += (
        turn_u @ M + M @ turn_v.conj().T - tilt_u.conj().T @ Up - Vp.conj().T @ tilt_v
    )
    return TangentVector(new_Up, core, new_Vp)


def hessian_from_matrices(
    point: Point, gradient: Operator, hessian: Operator, vector: Any
) -> TangentVector:
    """The Hessian on the stratum, from the m×n gradient and its derivative."""
    u, s, vt = point
    Up, M, Vp = tangent_part(point, hessian)
    bend_u, bend_v = gradient.matmat(vector[2] / s), gradient.rmatmat(vector[0] / s)
    return TangentVector(
        Up + bend_u - u @ (u.conj().T @ bend_u),
        M,
        Vp + bend_v - vt.conj().T @ (vt @ bend_v),
    )


def nuclear_norm_hessian(point: Point, vector: Any, weight: Any) -> TangentVector:
    """The Hessian of ``weight * sum(s)`` on the stratum.

    With a weight for each singular value, it is the convex part of the Hessian.
    """
    s = point[1]
    Up, M, Vp = vector
    weight = weight + 0 * s
    turning = (weight + weight[:, None]) / 2 / (s + s[:, None])
    return TangentVector(
        Up * (weight / s), (M - M.conj().T) * turning, Vp * (weight / s)
    )
