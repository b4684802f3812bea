"""New components for a rank increase, where the steepest ones mislead.

The steepest are the leading singular triplets of −N, for the normal part
N = (I − U Uᴴ) G (I − V Vᴴ) of the gradient G. Each method here chooses other
orthonormal bases P (m×c) and Q (n×c) outside U and V. The new components are the SVD of
−P (Pᴴ G Q) Qᴴ, which is a direction of descent for any P and Q.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.operators import Operator
from ...linalg.partial_svd import Triplets
from ...manifolds.points import Point
from ...objective.matrix_objective import Evaluation, Preconditioner
from ...objective.normal import Spectrum

# The sweeps of preconditioned subspace iteration. Tuned.
_SWEEPS = 4
# This fraction of the mean is added to each squared norm of a row or column, so that
# those with few data are not blown up. Tuned.
_RIDGE = 0.25
# A slope within this many rounding errors of the largest counts as zero. Tuned.
_SLOPE_ULPS = 64


class Equilibrated:
    """The normal part with rows and columns of similar norms, D₀⁻¹ N D₁⁻¹.

    In sampled data, one heavy row gives a singular value that can stand above the
    signal's, with a vector that is a spike on that row.
    """

    def __init__(
        self, gradient: Operator, point: Point, magnitudes: tuple[Array, Array] | None
    ) -> None:
        """Choose the diagonal matrices D₀ and D₁.

        Args:
            gradient: Agrees with N outside the point's row and column spaces.
            point: The matrix X = U Σ Vᴴ.
            magnitudes: The norms of the gradient's rows and columns. If None, nothing
                is scaled.
        """
        self._gradient = gradient
        self._bases = (point.u, point.vt.conj().T)
        self._is_scaled = magnitudes is not None
        self._scales: list[Array | float] = [1.0, 1.0]
        if magnitudes is not None:
            self._scales = [
                np.sqrt(norms**2 + _RIDGE * np.mean(norms**2))[:, None]
                for norms in magnitudes
            ]

    @property
    def operator(self) -> Operator:
        """The scaled normal part, or the gradient as given if nothing is scaled."""
        # Not stored: a reference cycle would keep an array of the data's size alive.
        if not self._is_scaled:
            return self._gradient
        return Operator(
            self._gradient.shape,
            lambda block: self._scaled_product(self._gradient.matmat, block, side=1),
            lambda block: self._scaled_product(self._gradient.rmatmat, block, side=0),
            dtype=self._bases[0].dtype,
        )

    def descent(self, triplets: Triplets, rng: np.random.Generator) -> Point:
        """Return new components, given singular triplets of ``operator``.

        P and Q span the singular vectors with the scaling undone.
        """
        u, v = self._bases
        p = thin.orthonormalize(self._scales[0] * triplets.left, u, rng)
        q = thin.orthonormalize(self._scales[1] * triplets.right, v, rng)
        components = _projected_descent(self._gradient, p, q)
        rounding = _SLOPE_ULPS * thin.EPS * components.s[0]
        return components.truncated(int(np.count_nonzero(components.s > rounding)))

    def _scaled_product(
        self, multiply: Callable[[Array], Array], block: Array, side: int
    ) -> Array:
        """Multiply a block by D₀⁻¹ N D₁⁻¹ or its adjoint.

        ``multiply`` is G for a block on ``side`` 1 (V's), and Gᴴ for one on side 0.
        """
        input_basis = self._bases[side]
        output_basis = self._bases[1 - side]
        block = block / self._scales[side]
        if input_basis.size:
            block -= input_basis @ (input_basis.conj().T @ block)
        block = multiply(block)
        if output_basis.size:
            block = block - output_basis @ (output_basis.conj().T @ block)
        return block / self._scales[1 - side]


def preconditioned(
    iterate: Evaluation,
    gradient: Operator,
    preconditioner: Preconditioner,
    spectrum: Spectrum,
    descent: Point,
    rng: np.random.Generator,
) -> Point:
    """Rotate new components towards those that reduce the cost most.

    Where the cost is stiff, the steepest direction reduces it little. This is a
    subspace iteration on −N, in which the preconditioner solves for each of P and Q
    with the other held fixed.

    Args:
        iterate: The point whose rank is to grow.
        gradient: Agrees with N outside that point's row and column spaces.
        preconditioner: The cost's preconditioner.
        spectrum: Leading triplets of N, which stand in for it during the sweeps.
        descent: The components to start from. They are returned if the rotated ones
            have no slope.
        rng: The source of any directions that replace lost ones.
    """
    if not len(descent.s):
        return descent
    u, _, vt = iterate.point
    v = vt.conj().T
    # −N is about left @ rightᴴ.
    approximation = spectrum.descent(len(spectrum.excess))
    left = approximation.u * approximation.s
    right = approximation.vt.conj().T

    p = descent.u
    q = descent.vt.conj().T
    for _ in range(_SWEEPS):
        sides = (left @ (right.conj().T @ q), right @ (left.conj().T @ p), ())
        # The preconditioner works in the tangent space of the new components alone.
        at_components = replace(iterate, point=Point(p, descent.s, q.conj().T))
        a, b, _ = preconditioner.apply(at_components, sides)
        # The step is ξ = A Qᴴ + P Bᴴ, with half of its core in each term. Adding the
        # other half gives ξ Q and ξᴴ P.
        half_core = p.conj().T @ a
        p = thin.orthonormalize(a + p @ half_core, u, rng)
        q = thin.orthonormalize(b + q @ half_core.conj().T, v, rng)

    components = _projected_descent(gradient, p, q)
    count = int(np.count_nonzero(components.s > thin.EPS * descent.s[0]))
    return components.truncated(count) if count else descent


def _projected_descent(gradient: Operator, p: Array, q: Array) -> Point:
    """Return the SVD of −P (Pᴴ G Q) Qᴴ, with any singular values of zero left in."""
    left, values, right_t = thin.svd(p.conj().T @ gradient.matmat(q))
    return Point(-p @ left, values, right_t @ q.conj().T)
