"""The variety of matrices of bounded rank, and its strata of fixed rank.

The set is

    M_≤k = {X real or complex, m×n : rank X ≤ k}.

It is the union of the strata M_r = {X : rank X = r} for r = 0, …, k. Each stratum is a
smooth manifold, of dimension (m + n − r) r over its field. The variety is not smooth
at the points of rank r < k, unless k = min(m, n).

A point of rank r is its thin SVD X = U S Vᴴ, stored as ``(u, s, vt)`` with the shapes
m×r, r and r×n (``points.py``).

The tangent cone at X consists of the matrices (``vectors.py``)

    ξ = U M Vᴴ + Up Vᴴ + U Vpᴴ + N,

    Uᴴ Up = 0,  Vᴴ Vp = 0,  Uᴴ N = 0,  N V = 0,  rank N ≤ k − r,

with M r×r, Up m×r and Vp n×r. Those with N = 0 form the tangent space of M_r, which at
r = k is the whole cone.

The metric is that of the embedding space, ⟨ξ, η⟩ = Re tr(ξᴴ η).

The projection of a matrix Z on the tangent cone has

    M = Uᴴ Z V,    Up = (I − U Uᴴ) Z V,    Vp = (I − V Vᴴ) Zᴴ U,
    N = a best approximation of rank k − r to (I − U Uᴴ) Z (I − V Vᴴ).

A vector is transported to another point by this projection.

The retraction is the metric projection, a truncated SVD (``retraction.py``):

    R(X, ξ) = a best approximation of rank at most k to X + ξ.

On the sphere ‖X‖ = ρ, vectors also satisfy ⟨X, ξ⟩ = 0, and the retraction is scaled
back to the norm ρ (``constraints.py``). The operations are in ``geometry.py``.

Reference: Schneider and Uschmajew (2015), Section 3.1 for the tangent cone and its
projection, and Section 3.2 for the retraction.
"""

from __future__ import annotations

from typing import Any

from numpy.typing import DTypeLike
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.manifolds.manifold import Manifold

from .. import _checks
from .constraints import FrobeniusSphere, Unconstrained
from .geometry import Geometry, StratumGeometry
from .points import Point, best_approximation


class RankBounded(Manifold):
    """The base of the manifolds whose rank a solver may adapt."""

    shape: tuple[int, int]
    max_rank: int
    dtype: type
    """Either ``float`` or ``complex``."""
    constraint: Any
    """A set of ``constraints.py`` or of ``factor_sets.py``, as suits the subclass."""
    is_single = False
    """Whether the cost is handed its arguments in single precision."""


class Stratum(StratumGeometry, FixedRankEmbedded):
    """The points of one rank of a ``BoundedRank`` variety: a smooth manifold."""

    def __init__(self, variety: BoundedRank, rank: int) -> None:
        self.shape = variety.shape
        self.max_rank = rank
        self.constraint = variety.constraint
        self.dtype = variety.dtype
        if rank > 0:
            FixedRankEmbedded.__init__(self, *self.shape, rank)
        else:
            Manifold.__init__(self, "The zero matrix", dimension=0, point_layout=3)


class BoundedRank(Geometry, RankBounded):
    """The m×n matrices of rank at most k.

    A point is ``(u, s, vt)`` as on ``FixedRankEmbedded``, but of any width r from 0
    to k, with ``s`` positive and descending. At r < k the tangent cone also holds
    the matrices of rank at most k − r that are orthogonal to ``u`` and ``vt``.

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The bound on the rank, from 1 to min(m, n).
        dtype: ``float``, or ``complex`` for complex ``u`` and ``vt``. The cost and
            ``s`` stay real. With ``np.float32`` or ``np.complex64`` the cost is handed
            factors of that type, and is solved to that precision.

    Raises:
        ValueError: If k is not from 1 to min(m, n).

    Example:
        >>> import numpy as np
        >>> BoundedRank(3, 3, 2).as_point(np.diag([1.0, -5.0, 3.0])).s
        array([5., 3.])
    """

    constraint = Unconstrained()

    def __init__(self, m: int, n: int, k: int, *, dtype: DTypeLike = float) -> None:
        self.dtype, self.is_single = _checks.field(dtype)
        self.shape = _checks.integer("m", m, low=1), _checks.integer("n", n, low=1)
        self.max_rank = _checks.integer(
            "The rank bound k", k, low=1, high=min(self.shape)
        )
        kind = "complex " if self.dtype is complex else ""
        name = f"Variety of {m}x{n} {kind}matrices of rank at most {k}"
        Manifold.__init__(self, name, self.dim, point_layout=3)

    def as_point(self, x: Any) -> Point:
        """Return the nearest point to a dense, sparse, implicit or factored matrix.

        Factors ``(u, s, vt)`` need not be orthonormal, sorted or positive.
        """
        point = best_approximation("x", x, self.shape, self.max_rank, self.dtype)
        return point._replace(s=self.constraint.nearest(point.s))

    def stratum(self, r: int) -> Stratum:
        """Return the manifold of the points of rank exactly r."""
        rank = _checks.integer("r", r, low=self.constraint.min_rank, high=self.max_rank)
        return Stratum(self, rank)


class BoundedRankSphere(BoundedRank):
    """The m×n matrices of rank at most k and Frobenius norm ``radius``.

    Points and vectors are those of ``BoundedRank``, without rank zero.

    Args:
        m: The number of rows.
        n: The number of columns.
        k: The bound on the rank, from 1 to min(m, n).
        radius: The Frobenius norm, a positive number.
        dtype: As for ``BoundedRank``.

    Raises:
        ValueError: If k or the radius is out of range.

    Example:
        >>> import numpy as np
        >>> BoundedRankSphere(2, 2, 2).as_point(np.diag([3.0, 4.0])).s
        array([0.8, 0.6])
    """

    def __init__(
        self, m: int, n: int, k: int, radius: float = 1.0, *, dtype: DTypeLike = float
    ) -> None:
        self.radius = _checks.number("radius", radius, low=0, strict=True)
        self.constraint = FrobeniusSphere(self.radius)
        super().__init__(m, n, k, dtype=dtype)

    def __str__(self) -> str:
        return f"{super().__str__()} and norm {self.radius:g}"
