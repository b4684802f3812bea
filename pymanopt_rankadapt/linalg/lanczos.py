"""The Lanczos process for a symmetric H, under a positive definite preconditioner P.

It builds vectors qⱼ = P rⱼ with qᵢ·rⱼ = δᵢⱼ, in which H is tridiagonal:

    H qⱼ = βⱼ rⱼ₋₁ + αⱼ rⱼ + βⱼ₊₁ rⱼ₊₁.

The eigenvalues of that matrix are the Ritz values of P H (Golub and Van Loan 2013,
sections 10.1 and 11.5).
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from .._checks import Array
from . import thin

# The vectors are kept orthogonal while both sets fit in this many numbers, 16 MB.
_REORTHOGONALIZED = 2_000_000


class Lanczos:
    """Takes steps from a start r₁, and keeps the vectors qⱼ."""

    def __init__(
        self,
        multiply: Callable[[Array], Array],
        precondition: Callable[[Array], Array],
        start: Array,
        max_steps: int,
    ) -> None:
        self._multiply = multiply
        self._precondition = precondition
        self._keeps_duals = 2 * max_steps * len(start) <= _REORTHOGONALIZED
        self._vectors: list[Array] = []
        self._duals: list[Array] = []
        self._alphas: list[float] = []
        self._betas: list[float] = []
        self.values = np.zeros(0)
        """The Ritz values, ascending."""
        self._prepare(start)

    @property
    def steps(self) -> int:
        return len(self._alphas)

    @property
    def is_exhausted(self) -> bool:
        return not self._betas[-1] > 0

    def step(self) -> None:
        beta = self._betas[-1]
        vector, dual = self._next / beta, self._remainder / beta
        image = self._multiply(vector)
        alpha = thin.dot(vector, image)
        if not math.isfinite(alpha):
            raise thin.NotFinite("A product with the Hessian")
        remainder = image - alpha * dual
        if self._duals:
            remainder -= beta * self._duals[-1]
        self._vectors.append(vector)
        self._duals = [*self._duals, dual] if self._keeps_duals else [dual]
        if self._keeps_duals:
            remainder -= (np.array(self._vectors) @ remainder) @ np.array(self._duals)
        self._alphas.append(alpha)
        self.values = self._tridiagonal(True)
        self._prepare(remainder)

    def residual(self, shift: float) -> float:
        """‖r₁ − (H + shift P⁻¹) x‖, for the x that conjugate gradients would now have.

        The shift must make all Ritz values positive.
        """
        logarithm = np.sum(np.log(self._betas[:-1]) - np.log(self.values + shift))
        return float(np.exp(logarithm)) * thin.norm(self._remainder)

    def least_vector(self) -> Array:
        """The Ritz vector of the least Ritz value, of norm one under P⁻¹."""
        weights = self._tridiagonal(False)[1][:, 0]
        vector = np.zeros_like(self._vectors[0])
        for weight, part in zip(weights, self._vectors):
            vector += weight * part
        return vector

    def _prepare(self, remainder: Array) -> None:
        self._remainder = remainder
        self._next = self._precondition(remainder)
        self._betas.append(math.sqrt(max(thin.dot(remainder, self._next), 0.0)))

    def _tridiagonal(self, values_only: bool) -> Array:
        diagonals = np.array(self._alphas), np.array(self._betas[1 : self.steps])
        return scipy.linalg.eigh_tridiagonal(
            *diagonals, values_only, lapack_driver="stev"
        )
