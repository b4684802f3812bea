"""A point with its cost and gradient, as every variety presents it."""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point
from .layout import OtherFactors

Penalty = float | Array
"""The weight of the singular values: one for all, or one each in ascending order."""

LARGEST = 1e100
"""A matrix beyond this size, or a cost or squared gradient beyond about its square,
counts as infinite. The optimizer's own products would overflow."""
SMALLEST = 1e-150
"""A component below this size counts as zero. Derived: its square would underflow."""


def is_zero(penalty: Penalty) -> bool:
    return not isinstance(penalty, np.ndarray) and not penalty


def overflows(size: float, cost: float, square: float) -> bool:
    """Whether a matrix, its cost or its gradient's square is not finite, or nearly."""
    return not (size < LARGEST and abs(cost) + square < LARGEST**2.5)


class Iterate:
    """The matrix X = Σ sᵢ uᵢ vᵢᴴ and the other factors of a product, evaluated.

    The cost is infinite where it or the gradient is not finite.
    """

    point: Point
    other_factors: OtherFactors
    cost: float
    gradient_norm: float
    """That of the gradient ξ at fixed rank."""
    other_gradients: OtherFactors
    residual: float | None = None
    """The norm of the misfit, where the cost fits observations."""

    @property
    def rank(self) -> int:
        return len(self.point.s)

    @property
    def singular_values(self) -> Array:
        return self.point.s.copy()

    @property
    def size(self) -> float:
        """The nuclear norm, joined with the norms of the other factors."""
        return math.hypot(
            self.singular_values.sum(), *map(thin.norm, self.other_factors)
        )

    @property
    def slopes(self) -> Array:
        """The slope of the cost along each singular value, within the variety."""
        raise NotImplementedError

    @property
    def radial_slope(self) -> float:
        """⟨∇f, X⟩, the slope along the ray through X, which may leave the variety."""
        return thin.dot(self.singular_values, self.slopes)

    @property
    def gradient_parts(self) -> tuple[Array, ...]:
        """The gradient, in arrays that can be compared at points very near by."""
        raise NotImplementedError

    def slope(self, left: Array, right: Array) -> float:
        """The inner product of ξ with ``left @ right.T``, a part of X."""
        raise NotImplementedError

    def regularized(self, penalty: Penalty) -> Iterate:
        """The same for the cost plus ``sum(penalty * s)``."""
        if np.any(penalty):
            raise ValueError(
                "A strategy cannot set a regularization on this manifold. "
                "Leave it zero."
            )
        return self


class Undefined(Iterate):
    """A point at which the cost has no meaning."""

    cost = gradient_norm = math.inf

    def __init__(self, point: Point, other_factors: OtherFactors) -> None:
        self.point, self.other_factors = point, other_factors

    def regularized(self, penalty: Penalty) -> Iterate:
        return self
