"""The memory of L-BFGS, for flat real vectors.

The rows of S and Y, both of shape (depth, size), are the latest steps sᵢ and changes of
gradient yᵢ. Let D hold the curvatures sᵢ·yᵢ on its diagonal, and let Rᵢⱼ = sᵢ·yⱼ if
pair i is no later than pair j, and zero otherwise. The BFGS updates of an initial
inverse Hessian H₀ then give the direction

    −H g = d − Sᵀ R⁻ᵀ (D w + Y d),  where  w = R⁻¹ S g  and  d = H₀ (Yᵀ w − g).

This is the two-loop recursion in compact form (Byrd, Nocedal and Schnabel 1994). A new
pair overwrites the oldest, so R is triangular only up to a cyclic permutation.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from . import thin

# Two pairs (s, y) and (s₋, y₋) are taken to come from one quadratic if (s·y₋ − y·s₋)²
# is below this fraction of (s·y) (s₋·y₋). Tuned.
_MAX_ASYMMETRY = 0.01
# Conjugation must take less than this fraction of a pair's curvature. Tuned.
_MAX_CURVATURE_LOSS = 0.99


class Memory:
    """The last ``depth`` steps and changes of gradient, in a circular buffer."""

    def __init__(self, size: int, depth: int) -> None:
        self._steps, self._changes = np.empty((2, depth, size))
        self._curvatures = np.zeros(depth)
        self._inverse = np.zeros((depth, depth))
        """R⁻¹, which is not maintained at depth one."""
        self.count = 0
        """The number of pairs added. Setting it to zero empties the memory."""

    def add(self, step: Array, change: Array, curvature: float) -> None:
        """Store a pair (s, y) whose inner product is ``curvature``.

        If it can be, the pair is first made conjugate to the previous one. On a
        quadratic cost this gives the iterates of conjugate gradients, without their
        exact line searches.
        """
        depth = len(self._steps)
        slot = self.count % depth
        previous = (self.count - 1) % depth
        a, b, curvature = self._conjugation(step, change, curvature, previous)
        _store_difference(step, a, self._steps[previous], out=self._steps[slot])
        _store_difference(change, b, self._changes[previous], out=self._changes[slot])
        self._curvatures[slot] = curvature
        self.count += 1
        if depth > 1:
            self._update_inverse(slot, curvature)

    def descent(self, gradient: Array, initial: Callable[[Array], Array]) -> Array:
        """Return the direction −H g for a gradient g.

        ``initial`` multiplies by H₀, and may overwrite its argument.
        """
        if not self.count:
            return initial(-gradient)
        if len(self._steps) == 1:
            return self._descent_from_one_pair(gradient, initial)
        steps = self._steps[: self.count]
        changes = self._changes[: self.count]
        curvatures = self._curvatures[: self.count]
        inverse = self._inverse[: self.count, : self.count]
        weights = inverse @ (steps @ gradient)
        direction = initial(weights @ changes - gradient)
        direction -= ((curvatures * weights + changes @ direction) @ inverse) @ steps
        return direction

    def _descent_from_one_pair(
        self, gradient: Array, initial: Callable[[Array], Array]
    ) -> Array:
        """Return −H g at depth one, where R and D are both the number s·y."""
        step = self._steps[0]
        change = self._changes[0]
        curvature = self._curvatures[0]
        weight = thin.dot(step, gradient) / curvature
        direction = weight * change
        direction -= gradient
        direction = initial(direction)
        direction -= (weight + thin.dot(change, direction) / curvature) * step
        return direction

    def _conjugation(
        self, step: Array, change: Array, curvature: float, previous: int
    ) -> tuple[float, float, float]:
        """Return a, b and the curvature of the pair (s − a s₋, y − b y₋) to store.

        (s₋, y₋) is the pair in row ``previous``. The coefficients make the new step
        orthogonal to y₋ and the new change to s₋. Both are zero if there is no such
        pair, or if conjugation is unsafe.
        """
        if not self.count:
            return 0.0, 0.0, curvature
        previous_curvature = self._curvatures[previous]
        a = thin.dot(step, self._changes[previous]) / previous_curvature
        b = thin.dot(change, self._steps[previous]) / previous_curvature
        asymmetry = (a - b) ** 2 * previous_curvature
        if asymmetry < _MAX_ASYMMETRY * curvature:
            curvature_loss = a * b * previous_curvature
            if curvature_loss < _MAX_CURVATURE_LOSS * curvature:
                return a, b, curvature - curvature_loss
        return 0.0, 0.0, curvature

    def _update_inverse(self, slot: int, curvature: float) -> None:
        """Drop the overwritten pair from R⁻¹, and border it with the new pair."""
        inverse = self._inverse[: self.count, : self.count]
        inverse[slot] = 0
        inverse[:, slot] = 0
        products = self._steps[: self.count] @ self._changes[slot]
        inverse[:, slot] = inverse @ products / -curvature
        inverse[slot, slot] = 1 / curvature


def _store_difference(new: Array, multiple: float, previous: Array, out: Array) -> None:
    """Write ``new - multiple * previous`` to ``out``, with no temporary array."""
    if multiple:
        np.multiply(previous, -multiple, out=out)
        out += new
    else:
        out[:] = new
