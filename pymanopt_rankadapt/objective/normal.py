"""The spectrum of the gradient's normal part, and stationarity on the variety."""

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

# Random directions behind an estimate of the normal part's Frobenius norm.
_SKETCH = 16


class Spectrum(NamedTuple):
    """The leading singular triplets of the normal part N at a point."""

    triplets: Triplets
    penalty: float
    rounding: float = 0.0
    """An excess of up to this is rounding error, and counts as none."""

    @property
    def excess(self) -> Array:
        """The rate at which each direction lowers the cost, net of the penalty."""
        excess = self.triplets.values - self.penalty
        return np.where(excess > self.rounding, excess, 0.0)

    @property
    def top(self) -> float:
        """The largest excess."""
        return float(self.excess.max(initial=0))

    @property
    def bound(self) -> float:
        """The top value, penalty included, with its error added."""
        return float((self.triplets.values + self.triplets.residuals)[:1].sum())

    def descent(self, count: int) -> Point:
        """The best approximation of −N of at most this rank, net of the penalty."""
        excess = self.excess[:count]
        count = int(np.count_nonzero(excess > 64 * thin.EPS * self.top))
        left, _, right, _ = self.triplets.leading(count)
        return Point(-left, excess[:count], right.conj().T)

    def norm(self, count: int) -> float:
        """The norm of ``descent(count)``. The last value bounds any not computed."""
        excess = self.excess[:count]
        if not len(excess):
            return 0.0
        return math.hypot(thin.norm(excess), (count - len(excess)) ** 0.5 * excess[-1])


def spectrum(
    iterate: Evaluation,
    normal: NormalPart,
    count: int,
    rng: np.random.Generator,
    *,
    floor: float = 0.0,
    **options: Any,
) -> Spectrum:
    """The top of the spectrum, where an excess below ``floor`` may stay rough."""
    triplets = partial_svd(
        normal.operator,
        count,
        rng,
        exclude=(iterate.point.u, iterate.point.vt.conj().T),
        floor=normal.penalty + floor,
        **options,
    )
    return Spectrum(triplets, normal.penalty)


def times(operator: Operator, basis: Array, other: Array, block: Array) -> Array:
    """N times any block, given the point's bases on its side and on the other."""
    room = min(len(basis), len(other)) - basis.shape[1]
    if not (room and block.shape[1]):
        return np.zeros((len(other), block.shape[1]), other.dtype)
    span = thin.extension(basis, block)
    image = operator.matmat(span) @ (span.conj().T @ block)
    return image - other @ (other.conj().T @ image)


def frobenius_norm(
    iterate: Evaluation, normal: NormalPart, top: Spectrum, rng: np.random.Generator
) -> float:
    """The norm of the whole normal part, net of the penalty.

    It is exact for an explicit gradient. Otherwise the known triplets count in full
    and random directions sample the remainder.
    """
    u, _, vt = iterate.point
    room = min(len(u), vt.shape[1]) - iterate.rank
    if normal.penalty or len(top.excess) >= room:
        return thin.norm(top.excess)
    if normal.operator.norm is not None:
        tangent = tangent_part(iterate.point, normal.operator)
        square = normal.operator.norm() ** 2 - inner_product(tangent, tangent)
        return max(math.sqrt(max(square, 0)), thin.norm(top.excess))
    known = np.hstack([vt.conj().T, top.triplets.right])
    free = len(known) - known.shape[1]
    width = min(_SKETCH, room - len(top.excess))
    block = thin.orthonormalize(
        thin.normal_like(rng, (len(known), width), u), known, rng
    )
    image = normal.operator.matmat(block)
    remainder = thin.norm(image - u @ (u.conj().T @ image)) * math.sqrt(free / width)
    return math.hypot(thin.norm(top.excess), remainder)
