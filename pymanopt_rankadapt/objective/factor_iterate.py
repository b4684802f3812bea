"""An evaluation at X = Y Yᴴ.

With G the Hermitian gradient in X, that in Y is 2 G Y. The constraint's multipliers,
taken off the diagonal of G, leave S. The Riemannian gradient is 2 S Y, and the rank can
grow along eigenvectors of S's negative eigenvalues (Journée, Bach, Absil and Sepulchre,
2010).

Each row of Y has a unit, and D holds them. The engine is shown D⁻¹ X D⁻¹ and D S D,
which are the same whatever units the user gave to the rows.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.factor_sets import by_rows
from ..manifolds.points import Point
from .iterate import Iterate, overflows
from .layout import OtherFactors


class FactorIterate(Iterate):
    """A factor Y with its cost. The eigenvectors of X are found only on demand."""

    def __init__(
        self,
        y: Array,
        other_factors: OtherFactors,
        cost: float,
        derivative: tuple[Array, OtherFactors],
        twice_multipliers: Array | float,
        scaling: Array | None,
        stretch: Array | float = 1.0,
    ) -> None:
        """``stretch`` is what brought the rows of Y onto the constraint set."""
        self.y, self.other_factors, self.scaling, self._stretch = (
            y,
            other_factors,
            scaling,
            stretch,
        )
        self.derivative, self.other_gradients = derivative
        self.twice_multipliers = twice_multipliers
        """Twice the multipliers."""
        self.riemannian_gradient = self.derivative
        if np.any(twice_multipliers):
            self.riemannian_gradient = self.riemannian_gradient - by_rows(
                twice_multipliers, y
            )
        self.scaled = y if scaling is None else y / scaling
        self._image = (
            self.riemannian_gradient
            if scaling is None
            else self.riemannian_gradient * scaling
        )
        self.gram = self.scaled.conj().T @ self.scaled
        # Dividing by about ‖Y‖ gives the gradient the units of G.
        self._divisor = 2 * math.sqrt(thin.norm(self.gram)) or math.inf
        square = (thin.norm(self._image) / self._divisor) ** 2
        square += sum(thin.dot(part, part) for part in self.other_gradients)
        self.trace = float(self.gram.trace().real)
        if overflows(self.trace, cost, square):
            cost = square = math.inf
        self.cost, self.gradient_norm = cost, math.sqrt(square)

    def with_scaling(self, scaling: Array | None) -> FactorIterate:
        """The same matrix, with other units for its rows."""
        if scaling is self.scaling:
            return self
        derivative = self.derivative, self.other_gradients
        return FactorIterate(
            self.y,
            self.other_factors,
            self.cost,
            derivative,
            self.twice_multipliers,
            scaling,
        )

    @property
    def rank(self) -> int:
        return self.y.shape[1]

    @property
    def size(self) -> float:
        return math.hypot(self.trace, *map(thin.norm, self.other_factors))

    @cached_property
    def point(self) -> Point:  # type: ignore[override]
        u, roots, _ = self._svd
        return Point(u, roots**2, u.conj().T)

    @cached_property
    def axes(self) -> tuple[Array, Array]:
        """The eigenvalues, to the rounding of the largest, and their axes in Y."""
        values, turn = thin.eigh(self.gram)
        return np.maximum(values[::-1], thin.EPS * self.trace), turn[:, ::-1]

    @property
    def singular_values(self) -> Array:
        return self.axes[0].copy()

    @property
    def slopes(self) -> Array:
        values, turn = self.axes
        products = self.scaled.conj().T @ self._image
        return thin.column_dots(turn, products @ turn) / (2 * values)

    @property
    def radial_slope(self) -> float:
        return thin.dot(self.y, self.derivative) / 2

    @property
    def gradient_parts(self) -> tuple[Array, ...]:
        # A matrix determines its factor only up to a turn, and so the gradient too.
        sketch = self.scaled.conj().T @ _signs(len(self.y))
        unit = self._divisor * (thin.norm(sketch) or 1.0) / (self.rank or 1) ** 0.5
        return self._image @ sketch / unit, *self.other_gradients

    def slope(self, left: Array, right: Array) -> float:
        u, roots, turn = self._svd
        core = u.conj().T @ self._image @ turn.conj().T
        core /= np.where(roots, 2 * roots, np.inf)
        a, b = (u.conj().T @ by_rows(self._stretch, x) for x in (left, right))
        return thin.dot(a, core @ b)

    @cached_property
    def _svd(self) -> tuple[Array, Array, Array]:
        return thin.svd(self.scaled)


def _signs(count: int) -> Array:
    return np.random.default_rng(0).choice([-1.0, 1.0], (count, 3))


def flattened(own: Array, others: OtherFactors) -> Array:
    """The real numbers of a vector's parts, end to end."""
    reals = thin.as_reals(own)
    return np.concatenate([reals, *map(np.ravel, others)]) if others else reals


def parted(flat: Array, iterate: FactorIterate) -> tuple[Array, OtherFactors]:
    """The inverse of ``flattened``."""
    end = iterate.y.nbytes // flat.itemsize
    own, others = thin.shaped_like(flat[:end], iterate.y), []
    for like in iterate.other_gradients:
        others.append(flat[end : (end := end + like.size)].reshape(like.shape))
    return own, tuple(others)
