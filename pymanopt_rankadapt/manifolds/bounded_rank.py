"""The variety of matrices of bounded rank, and its strata of fixed rank."""

from __future__ import annotations

from typing import Any

from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.manifolds.manifold import Manifold

from .. import _checks
from .constraints import FrobeniusSphere, Unconstrained
from .geometry import Geometry, StratumGeometry
from .points import Point, best_approximation


class RankBounded(Manifold):
    """A manifold that has a ``shape``, a ``dtype`` and a ``max_rank`` to adapt to."""

    is_single = False
    """Whether the cost is handed its arguments in single precision."""


class Stratum(StratumGeometry, FixedRankEmbedded):
    """The points of one rank of a ``BoundedRank`` variety: a smooth manifold."""

    def __init__(self, variety: BoundedRank, rank: int) -> None:
        self.shape, self.max_rank = variety.shape, rank
        self.constraint, self.dtype = variety.constraint, variety.dtype
        if rank:
            FixedRankEmbedded.__init__(self, *self.shape, rank)
        else:
            Manifold.__init__(self, "The zero matrix", 0, point_layout=3)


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

    def __init__(self, m: int, n: int, k: int, *, dtype: Any = float) -> None:
        self.dtype, self.is_single = _checks.field(dtype)
        self.shape = _checks.integer("m", m, 1), _checks.integer("n", n, 1)
        self.max_rank = _checks.integer("The rank bound k", k, 1, min(self.shape))
        kind = "complex " if self.dtype is complex else ""
        name = f"Variety of {m}x{n} {kind}matrices of rank at most {k}"
        Manifold.__init__(self, name, self.dim, point_layout=3)

    def as_point(self, x: Any) -> Point:
        """The nearest point to a dense, sparse or implicit matrix, or to factors.

        Factors ``(u, s, vt)`` need not be orthonormal, sorted or positive.
        """
        point = best_approximation("x", x, self.shape, self.max_rank, self.dtype)
        return point._replace(s=self.constraint.nearest(point.s))

    def stratum(self, r: int) -> Stratum:
        """The manifold of the points of rank exactly r."""
        low = self.constraint.min_rank
        return Stratum(self, _checks.integer("r", r, low, self.max_rank))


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
        self, m: int, n: int, k: int, radius: float = 1.0, *, dtype: Any = float
    ) -> None:
        self.radius = _checks.number("radius", radius, 0, strict=True)
        self.constraint = FrobeniusSphere(self.radius)
        super().__init__(m, n, k, dtype=dtype)

    def __str__(self) -> str:
        return f"{super().__str__()} and norm {self.radius:g}"
