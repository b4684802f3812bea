"""Local coordinates for positive semidefinite matrices X = Y Yᴴ.

Under a diagonal scaling D, the working variable is Z = F Fᴴ, with the factor F = D⁻¹ Y
of shape (n, r). A step holds the real numbers of an array W of that shape. It leads to
Y + D W, with the rows rescaled to meet any fixed trace or diagonal. The gradient in W
is 2 D S Y, for the dual slack S.

Y Q gives the same X for any unitary Q. So steps are kept in the horizontal space, where
Fᴴ W is Hermitian (Journée, Bach, Absil and Sepulchre 2010).
"""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point
from ..objective.factor_iterate import FactorIterate
from ..objective.layout import OtherFactors
from .candidate import Coordinates, Sample

if TYPE_CHECKING:
    from .semidefinite_candidate import SemidefiniteCandidate


def relative_change_at(iterate: FactorIterate, w: Array) -> float:
    """Return the larger of the relative changes that a step W makes in Z and in X.

    Each is taken as twice that of its factor: 2 ‖W‖ / ‖F‖, and 2 ‖D W‖ / ‖Y‖.
    """
    change_of_f = thin.norm(w) / thin.norm(iterate.scaled)
    if iterate.scaling is None:
        return 2 * change_of_f
    change_of_y = thin.norm(iterate.scaling * w) / thin.norm(iterate.y)
    return 2 * max(change_of_f, change_of_y)


class SemidefiniteCoordinates(Coordinates):
    """The coordinates W at a candidate."""

    def __init__(self, candidate: SemidefiniteCandidate) -> None:
        iterate = candidate.iterate
        self._candidate = candidate
        self._iterate = iterate
        self._scaling = 1.0 if iterate.scaling is None else iterate.scaling
        self._constraint = candidate.layout.variety.constraint
        self.unit_length = thin.norm(iterate.scaled) / 2
        self.gradient = self._gradient_at(iterate)

    def sample(self, step: Array, other_factors: OtherFactors) -> Sample:
        iterate = self.moved(step, other_factors).iterate
        return Sample(iterate.cost, self._gradient_at(iterate), iterate.other_gradients)

    def moved(self, step: Array, other_factors: OtherFactors) -> SemidefiniteCandidate:
        y = self._iterate.y + self._scaling * self._unpacked(step)
        return self._candidate.at_factor(y, other_factors)

    def project(self, vector: Array) -> Array:
        """Remove the parts of W that only rescale fixed rows, or only rotate F."""
        w = self._unpacked(vector)
        if not w.size:
            return vector
        factor = self._iterate.scaled
        if self._iterate.scaling is None:
            w = self._constraint.tangent(factor, w)
        elif self._constraint.min_rank:
            # F, unlike Y, does not have the norms that the constraint set fixes.
            radial = self._constraint.radial
            w = w - radial(factor, w) / radial(factor, factor) * factor
        # The rotation is F Ω, where Ω solves the Lyapunov equation
        # Ω FᴴF + FᴴF Ω = FᴴW − WᴴF. That is diagonal in the eigenvectors of FᴴF.
        eigenvalues, eigenvectors = self._iterate.axes
        overlap = eigenvectors.conj().T @ (factor.conj().T @ w) @ eigenvectors
        omega = (overlap - overlap.conj().T) / (eigenvalues + eigenvalues[:, None])
        omega = eigenvectors @ omega @ eigenvectors.conj().T
        return thin.as_reals(w - factor @ omega)

    def norm(self, step: Array) -> float:
        return thin.norm(self._scaling * self._unpacked(step))

    def relative_change(self, step: Array) -> float:
        if not len(step):
            return 0.0
        return relative_change_at(self._iterate, self._unpacked(step))

    def away_from(self, point: Point) -> Array:
        """Return the projection of (Z − Z₀) F, for Z₀ = ``point``."""
        factor = self._iterate.scaled
        u, s, _ = point
        direction = factor @ self._iterate.gram - (u * s) @ (u.conj().T @ factor)
        return self.project(thin.as_reals(direction))

    def beyond(self, point: Point, step: Array) -> tuple[float, Array]:
        factor = self._iterate.scaled + self._unpacked(step)
        factor = factor - point.u @ (point.u.conj().T @ factor)
        # This is the factor of the new components, whose size is their trace.
        trace = thin.dot(factor, factor)
        return trace**2, self.project(thin.as_reals(4 * trace * factor))

    def precondition(
        self, vector: Array, other_factors: OtherFactors, curvature: float
    ) -> tuple[Array, OtherFactors | None]:
        iterate = self._iterate
        w = self._unpacked(vector)
        if not w.size:
            return vector, None
        user_preconditioner = self._candidate.objective.preconditioner
        if user_preconditioner is not None:
            layout = self._candidate.layout
            preconditioned = user_preconditioner(
                layout.join(iterate.y, iterate.other_factors),
                layout.join_vector(w, other_factors),
            )
            w, other_steps = layout.split(preconditioned)
            return thin.as_reals(w), other_steps
        # The Hessian is about W ↦ 2 S W + κ W FᴴF, for the curvature κ in X. Replace
        # 2 S by a shift of its size, and take κ ‖FᴴF‖₂ to be ``curvature``.
        eigenvalues, eigenvectors = iterate.axes
        least_shift = self._candidate.precision**0.5 * curvature
        shift = max(self._twice_slack_size, least_shift)
        curvatures = shift + curvature * eigenvalues / eigenvalues[0]
        w = (w @ eigenvectors / curvatures) @ eigenvectors.conj().T
        return thin.as_reals(w), None

    @cached_property
    def _twice_slack_size(self) -> float:
        """The norm of 2 D S D times a unit vector, drawn from a fixed seed."""
        return 2 * self._candidate.gradient_size(np.random.default_rng(0))

    def _gradient_at(self, iterate: FactorIterate) -> Array:
        """Return the gradient 2 D S Y at an iterate, projected in these coordinates."""
        return self.project(thin.as_reals(self._scaling * iterate.riemannian_gradient))

    def _unpacked(self, vector: Array) -> Array:
        """Return the W of a flat vector, as a view."""
        return thin.shaped_like(vector, self._iterate.y)
