"""The singular values and the norm of the normal part of the gradient.

At X = U S Vᴴ of rank r, the normal part of the Euclidean gradient G is

    N = (I − U Uᴴ) G (I − V Vᴴ).

Let it have the singular triplets (σᵢ, qᵢ, pᵢ), and let the cost have a term λ·sum(s).
A new component −t qᵢ pᵢᴴ lowers the cost at the rate σᵢ − λ, which is called the
*excess* where it is positive. Under the rank bound k, the steepest descent direction in
the tangent cone has the normal part −Σ (σᵢ − λ)₊ qᵢ pᵢᴴ, summed over i ≤ k − r. For
λ = 0 that is a best approximation of −N (Schneider and Uschmajew, 2015).
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.operators import Operator
from ..linalg.partial_svd import Triplets, partial_svd
from ..manifolds.points import Point
from ..manifolds.vectors import inner_product, tangent_part
from .matrix_objective import Evaluation, NormalPart

# The number of random directions in an estimate of the Frobenius norm of N. Tuned.
_SKETCH_WIDTH = 16
# An excess below this fraction of the largest is rounding error. Tuned.
_NEGLIGIBLE_EXCESS = 64 * thin.EPS


class Spectrum(NamedTuple):
    """The leading singular triplets of the normal part N at a point."""

    triplets: Triplets
    penalty: float
    """The weight λ of a term λ·sum(s) in the cost."""
    rounding: float = 0.0
    """An excess of up to this is rounding error, and counts as none."""

    @property
    def excess(self) -> Array:
        """The rates σᵢ − λ at which new components lower the cost, or else zeros."""
        excess = self.triplets.values - self.penalty
        return np.where(excess > self.rounding, excess, 0.0)

    @property
    def largest_excess(self) -> float:
        """The largest excess."""
        return float(self.excess.max(initial=0))

    @property
    def bound(self) -> float:
        """The computed σ₁ plus its residual, or zero if there are no triplets.

        It serves as an upper bound on ‖N‖₂. The penalty is not subtracted.
        """
        bounds = self.triplets.values + self.triplets.residuals
        return float(bounds[0]) if len(bounds) else 0.0

    def descent(self, count: int) -> Point:
        """Return −Σ (σᵢ − λ) qᵢ pᵢᴴ over at most ``count`` triplets with an excess."""
        excess = self.excess[:count]
        rank = int(np.count_nonzero(excess > _NEGLIGIBLE_EXCESS * self.largest_excess))
        left, _, right, _ = self.triplets.leading(rank)
        return Point(-left, excess[:rank], right.conj().T)

    def norm(self, count: int) -> float:
        """Return the 2-norm of the first ``count`` excesses.

        If fewer were computed, the last of them stands in for each that is missing.
        """
        excess = self.excess[:count]
        if not len(excess):
            return 0.0
        missing = count - len(excess)
        return math.hypot(thin.norm(excess), missing**0.5 * excess[-1])


def spectrum(
    iterate: Evaluation,
    normal: NormalPart,
    count: int,
    rng: np.random.Generator,
    *,
    floor: float = 0.0,
    **options: Any,
) -> Spectrum:
    """Compute at least ``count`` leading triplets of N, or all if there are fewer.

    An excess below ``floor`` may stay inaccurate. ``options`` go to ``partial_svd``.
    """
    triplets = partial_svd(
        normal.operator,
        count,
        rng,
        exclude=(iterate.point.u, iterate.point.vt.conj().T),
        floor=normal.penalty + floor,
        **options,
    )
    return Spectrum(triplets, normal.penalty)


def times(operator: Operator, v: Array, u: Array, block: Array) -> Array:
    """Return (I − U Uᴴ) A (I − V Vᴴ) B, for the operator A and any block B.

    The operator of a ``NormalPart`` takes only orthonormal blocks orthogonal to V, so
    it is applied to such a basis for B. For a product with Nᴴ, pass the transposed
    operator and exchange ``v`` and ``u``.
    """
    max_normal_rank = min(len(v), len(u)) - v.shape[1]
    if max_normal_rank == 0 or block.shape[1] == 0:
        return np.zeros((len(u), block.shape[1]), u.dtype)
    basis = thin.extension(v, block)
    image = operator.matmat(basis) @ (basis.conj().T @ block)
    return image - u @ (u.conj().T @ image)


def frobenius_norm(
    iterate: Evaluation, normal: NormalPart, leading: Spectrum, rng: np.random.Generator
) -> float:
    """Return ‖N‖_F or an estimate of it, given the ``leading`` triplets of N.

    It is exact if these are all the triplets, or if the norm of G is known. Otherwise
    random directions sample the remainder. Under a penalty, the result is the norm of
    the known excesses alone.
    """
    u, _, vt = iterate.point
    max_normal_rank = min(len(u), vt.shape[1]) - iterate.rank
    unknown_count = max_normal_rank - len(leading.excess)
    known_norm = thin.norm(leading.excess)
    if normal.penalty or unknown_count <= 0:
        return known_norm

    if normal.operator.norm is not None:
        # ‖N‖² = ‖G‖² − ‖ξ‖², which cancellation can leave too small.
        tangent = tangent_part(iterate.point, normal.operator)
        squared_norm = normal.operator.norm() ** 2 - inner_product(tangent, tangent)
        return max(math.sqrt(max(squared_norm, 0)), known_norm)

    # A random subspace holds, on average, a part of the squared norm in proportion
    # to its dimension.
    known_vectors = np.hstack([vt.conj().T, leading.triplets.right])
    n = len(known_vectors)
    dimension = n - known_vectors.shape[1]
    width = min(_SKETCH_WIDTH, unknown_count)
    block = thin.orthonormalize(
        thin.normal_like(rng, (n, width), u), known_vectors, rng
    )
    image = normal.operator.matmat(block)
    sampled_norm = thin.norm(image - u @ (u.conj().T @ image))
    return math.hypot(known_norm, sampled_norm * math.sqrt(dimension / width))
