"""Constraint sets that depend on a matrix X = U S Vᴴ through its singular values alone.

Such a set is invariant under rotations of U and of V. So the projection on it changes
only s, and the projection of a vector ξ on its tangent space changes only the core
M = Uᴴ ξ V, which is r×r.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..linalg import thin


@dataclass(frozen=True)
class Unconstrained:
    """The set of all matrices. Other constraint sets override what differs."""

    codimension = 0
    min_rank = 0

    def nearest(self, s: Array) -> Array:
        """Return the singular values of the nearest matrix of the set."""
        return s

    def tangent_core(self, s: Array, core: Array) -> Array:
        """Return the core of a vector after its projection on the tangent space."""
        return core

    def curvature(self, s: Array, core: Array) -> float:
        """Return the c for which the set adds c ξ to the Riemannian Hessian along ξ.

        ``core`` is the block Uᴴ G V of the Euclidean gradient G.
        """
        return 0.0

    def acceleration(self, matrix: Array, velocity: Array) -> Array | float:
        """Return the acceleration Ẍ of a geodesic of the set, given dense X and Ẋ."""
        return 0.0


@dataclass(frozen=True)
class FrobeniusSphere(Unconstrained):
    """The sphere ‖X‖ = ρ in the Frobenius norm, where ρ is ``radius``.

    The nearest point to X is ρ X / ‖X‖, and the tangent part of ξ is ξ − ⟨X, ξ⟩ X / ρ².
    It adds −⟨X, G⟩ ξ / ρ² to the Hessian, and geodesics obey Ẍ = −‖Ẋ‖² X / ρ².
    """

    radius: float
    codimension = 1
    min_rank = 1

    def nearest(self, s: Array) -> Array:
        if not s.any():
            raise ValueError(
                "The zero matrix has no nearest point on a sphere. "
                "Give a nonzero matrix."
            )
        # Scale first, so that the squares neither overflow nor all underflow.
        scaled = s / np.abs(s).max()
        return scaled * (self.radius / thin.norm(scaled))

    def tangent_core(self, s: Array, core: Array) -> Array:
        # For the core of ξ, ``curvature`` is the coefficient −⟨X, ξ⟩ / ρ².
        return core + np.diag(self.curvature(s, core) * s)

    def curvature(self, s: Array, core: Array) -> float:
        return -thin.dot(s, core.diagonal()) / self.radius**2

    def acceleration(self, matrix: Array, velocity: Array) -> Array | float:
        return -thin.dot(velocity, velocity) / self.radius**2 * matrix
