"""A symmetric operator, reduced to a Krylov space."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .thin import EPS, NotFinite, dot, eigh

MAX_BASIS = 16_000_000
"""The numbers in a basis, 128 MB, unless the fewest vectors of use are more."""
# A solve goes on while its last two extensions gave over this share of the gain.
_LEVEL = 0.1


class Minimizer(NamedTuple):
    """The minimizer x of a damped quadratic, and the fall of the undamped one."""

    x: Array
    gain: float
    curvature: float
    """Along x, with the damping, in the preconditioner's norm."""


class Lanczos:
    """The Krylov space of a preconditioned operator H, grown on demand.

    The basis is kept orthonormal in full. That tolerates products which are only
    differences of gradients, and ends in the exact solution on a small problem.
    """

    def __init__(
        self,
        multiply: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        start: Array,
        depth: int,
        is_projector: bool = False,
    ) -> None:
        """With ``is_projector``, the preconditioner only confines H to a subspace."""
        self._is_projector = is_projector
        self._multiply, self._precondition = multiply, precondition
        depth = min(depth, len(start))
        # The rows of the basis, and their images under the preconditioner's inverse.
        self._basis, self._duals = np.empty((2, depth + 1, len(start)))
        self._reduced = np.zeros((depth, depth))
        self.size = 0
        self._first = self._remainder = self._append(start)

    def minimize(self, damping: float, tolerance: float) -> Minimizer:
        """Minimize ⟨start, x⟩ + ⟨x, H x⟩ / 2, damped in the preconditioner's norm.

        A negative eigenvalue counts as its size, so that the step still descends.
        """
        if not self.size and not self.grow(1):
            return Minimizer(0 * self._basis[0], 0.0, 0.0)
        gains = [0.0, 0.0]
        while True:
            values, vectors = eigh(self._reduced[: self.size, : self.size])
            values = np.maximum(np.abs(values), EPS * np.abs(values).max() + 1e-300)
            slopes = self._first * vectors[0]
            weights = -slopes / (values + damping)
            residual = self._remainder * abs(vectors[-1] @ weights)
            gain = -float(weights @ (slopes + values * weights / 2))
            # A stiff direction can hold all of the residual, and none of the gain.
            is_level = gain - gains[-2] <= _LEVEL * gain
            gains.append(gain)
            is_done = is_level and residual <= tolerance * self._first
            if is_done or not self.grow(1 + self.size // 8):
                curvature = -dot(weights, slopes) / dot(weights, weights)
                x = vectors @ weights @ self._basis[: self.size]
                return Minimizer(x, gain, curvature)

    def extremes(self) -> tuple[float, float, Array]:
        """The least and the greatest Ritz value, and the vector of the least."""
        values, vectors = eigh(self._reduced[: self.size, : self.size])
        return values[0], values[-1], vectors[:, 0] @ self._basis[: self.size]

    def grow(self, count: int) -> bool:
        """Add up to this many vectors. Return whether there was room for any."""
        before = self.size
        while self.size < min(before + count, len(self._reduced)) and self._remainder:
            image = self._multiply(self._basis[self.size])
            self.size = size = self.size + 1
            basis, duals = self._basis[:size], self._duals[:size]
            overlaps = basis @ image
            if not np.isfinite(overlaps).all():
                raise NotFinite("A product with the Hessian")
            self._reduced[size - 1, :size] = self._reduced[:size, size - 1] = overlaps
            image = image - overlaps @ duals
            self._remainder = self._append(image - (basis @ image) @ duals)
            if self._remainder <= 16 * EPS * np.abs(overlaps).max():
                self._remainder = 0.0  # the space is invariant
        return self.size > before

    def _append(self, dual: Array) -> float:
        vector = self._precondition(dual)
        dual = vector if self._is_projector else dual
        length = max(dot(vector, dual), 0.0) ** 0.5
        self._basis[self.size] = vector / (length or 1.0)
        self._duals[self.size] = dual / (length or 1.0)
        return length
