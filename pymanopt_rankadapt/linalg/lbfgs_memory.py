"""The memory of L-BFGS, for flat real vectors."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._checks import Array
from . import thin


class Memory:
    """The last steps S and changes of gradient Y, in a ring."""

    def __init__(self, size: int, depth: int) -> None:
        self._steps, self._changes = np.empty((2, depth, size))
        self._curvatures = np.zeros(depth)
        self._inverse = np.zeros((depth, depth))
        """That of the products sᵢ·yⱼ with i no later than j, a triangle in the ring."""
        self.count = 0

    def add(self, step: Array, change: Array, curvature: float) -> None:
        """Store a pair whose inner product is ``curvature``."""
        depth = len(self._steps)
        slot, last = self.count % depth, (self.count - 1) % depth
        along = across = 0.0
        if self.count:
            # Conjugate the pair to the last one. On a quadratic cost this gives the
            # iterates of conjugate gradients, without their exact line searches.
            old = self._curvatures[last]
            a = thin.dot(step, self._changes[last]) / old
            b = thin.dot(change, self._steps[last]) / old
            if (a - b) ** 2 * old < 0.01 * curvature and a * b * old < 0.99 * curvature:
                along, across, curvature = a, b, curvature - a * b * old
        for rows, new, share in (
            (self._steps, step, along),
            (self._changes, change, across),
        ):
            if share:
                np.multiply(rows[last], -share, out=rows[slot])
                rows[slot] += new
            else:
                rows[slot] = new
        self.count += 1
        self._curvatures[slot] = curvature
        if depth > 1:
            inverse = self._inverse[: self.count, : self.count]
            inverse[slot] = inverse[:, slot] = 0
            products = self._steps[: self.count] @ self._changes[slot]
            inverse[:, slot] = inverse @ products / -curvature
            inverse[slot, slot] = 1 / curvature

    def descent(self, gradient: Array, initial: Callable[[Array], Array]) -> Array:
        """Minus the inverse Hessian times a gradient. ``initial`` works in place."""
        if not self.count:
            return initial(-gradient)
        if len(self._steps) == 1:
            (step,), (change,), product = (
                self._steps,
                self._changes,
                self._curvatures[0],
            )
            weight = thin.dot(step, gradient) / product
            result = weight * change
            result -= gradient
            result = initial(result)
            result -= (weight + thin.dot(change, result) / product) * step
            return result
        # The two-loop recursion, in matrix form.
        steps, changes = self._steps[: self.count], self._changes[: self.count]
        inverse = self._inverse[: self.count, : self.count]
        weights = inverse @ (steps @ gradient)
        result = initial(weights @ changes - gradient)
        result -= (
            (self._curvatures[: self.count] * weights + changes @ result) @ inverse
        ) @ steps
        return result
