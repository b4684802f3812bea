"""Geodesics of a stratum of fixed rank, by numerical integration.

A geodesic's acceleration is normal to the stratum. At X = U S Vᴴ it is

    Ẍ = 2 (I − U Uᴴ) Ẋ V S⁻¹ Uᴴ Ẋ (I − V Vᴴ),

plus the acceleration that the constraint set adds. The curve that starts with the
velocity (Up, M, Vp) keeps its columns in the span of [U, Up], and its rows in that of
[V, Vp]. So the equation is integrated in orthonormal bases of those spans, on a matrix
of order at most 2r.
"""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..linalg import thin
from .constraints import Unconstrained
from .points import Point, PointLike
from .vectors import VectorLike

# The integrator's relative tolerance. Tuned.
_RELATIVE_TOLERANCE = 1e-10
# The integrator's absolute tolerance, as a fraction of the initial speed. Tuned.
_ABSOLUTE_TOLERANCE = 1e-12
# This keeps the absolute tolerance positive at a speed of zero. Tuned.
_LEAST_TOLERANCE = 1e-300


def geodesic(point: PointLike, vector: VectorLike, constraint: Unconstrained) -> Point:
    """Follow the geodesic from a point with this initial velocity, for unit time."""
    from scipy.integrate import solve_ivp  # slow to import, and seldom needed

    u, s, vt = point
    Up, M, Vp = vector
    rank = len(s)
    scale = s[0]

    # Express X / scale and Ẋ / scale in the two bases.
    left_basis, left_triangle = np.linalg.qr(np.hstack([u, Up / scale]))
    right_basis, right_triangle = np.linalg.qr(np.hstack([vt.conj().T, Vp / scale]))
    start = left_triangle[:, :rank] * (s / scale) @ right_triangle[:, :rank].conj().T
    identity = np.eye(rank)
    blocks = np.block([[M / scale, identity], [identity, np.zeros((rank, rank))]])
    initial_velocity = left_triangle @ blocks @ right_triangle.conj().T

    def state_derivative(_time: float, state: Array) -> Array:
        """Differentiate the state: the displacement from the start, and Ẋ."""
        displacement, velocity = state.reshape(2, *start.shape)
        position = start + displacement
        of_stratum = _stratum_acceleration(position, velocity, rank)
        of_constraint = constraint.acceleration(scale * position, scale * velocity)
        return np.ravel([velocity, of_stratum + of_constraint / scale])

    solution = solve_ivp(
        state_derivative,
        t_span=(0, 1),
        y0=np.ravel([0 * start, initial_velocity]),
        method="DOP853",
        first_step=1.0,
        rtol=_RELATIVE_TOLERANCE,
        atol=_ABSOLUTE_TOLERANCE * thin.norm(initial_velocity) + _LEAST_TOLERANCE,
    )
    if not solution.success:
        raise ValueError(
            "The geodesic leaves the stratum before unit time. "
            "Use a shorter tangent_vector, or the retraction."
        )
    displacement = solution.y[: start.size, -1].reshape(start.shape)
    p, values, qt = thin.svd(start + displacement)
    end = Point(left_basis @ p, scale * values, qt @ right_basis.conj().T)
    return end.truncated(rank)


def _stratum_acceleration(position: Array, velocity: Array, rank: int) -> Array:
    """Return the Ẍ of a geodesic of the stratum, for small dense matrices X and Ẋ."""
    u, s, vt = np.linalg.svd(position)
    rotated = u.conj().T @ velocity @ vt.conj().T
    normal_block = 2 * (rotated[rank:, :rank] / s[:rank]) @ rotated[:rank, rank:]
    return u[:, rank:] @ normal_block @ vt[rank:]
