"""Constraint sets that depend on a matrix through its singular values alone."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._checks import Array
from ..linalg import thin


@dataclass(frozen=True)
class Unconstrained:
    """All matrices. Other constraint sets override what differs."""

    codimension = 0
    min_rank = 0

    def nearest(self, s: Array) -> Array:
        """The singular values of the nearest matrix of the set."""
        return s

    def tangent_core(self, s: Array, core: Array) -> Array:
        """Project the block Uᵀ ξ V of a vector ξ on the set's tangent space."""
        return core

    def curvature(self, s: Array, core: Array) -> float:
        """The multiple of the identity that the set adds to a Hessian.

        ``core`` is the block Uᵀ G V of the Euclidean gradient.
        """
        return 0.0

    def acceleration(self, matrix: Array, velocity: Array) -> Array | float:
        """The acceleration that keeps a geodesic on the set."""
        return 0.0


@dataclass(frozen=True)
class FrobeniusSphere(Unconstrained):
    """The matrices of Frobenius norm ``radius``."""

    radius: float
    codimension = 1
    min_rank = 1

    def nearest(self, s: Array) -> Array:
        if not s.any():
            raise ValueError(
                "The zero matrix has no nearest point on a sphere. "
                "Give a nonzero matrix."
            )
        unit = s / np.abs(s).max()
        return unit * (self.radius / thin.norm(unit))

    def tangent_core(self, s: Array, core: Array) -> Array:
        return core + np.diag(self.curvature(s, core) * s)

    def curvature(self, s: Array, core: Array) -> float:
        return -thin.dot(s, core.diagonal()) / self.radius**2

    def acceleration(self, matrix: Array, velocity: Array) -> Array | float:
        return -thin.dot(velocity, velocity) / self.radius**2 * matrix
