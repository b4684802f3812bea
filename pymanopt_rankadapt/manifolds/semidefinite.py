"""Positive semidefinite matrices of bounded rank, held as one factor."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..linalg import thin
from .bounded_rank import RankBounded
from .factor_sets import Frames, RowNorms, by_rows

# A relative asymmetry that is more than rounding error.
_ASYMMETRY = 1e-6


class BoundedRankPSD(RankBounded):
    """The n×n positive semidefinite matrices X = Y Yᴴ of rank at most k.

    A point is the n×r array Y, for any r up to k, and a cost is ``cost(y)``, as on
    Pymanopt's ``PSDFixedRank`` and ``Elliptope``. The cost must depend on Y only
    through X. ``RankAdaptive`` finds r. Pymanopt's own solvers keep the width of their
    start, which is k by default. The metric is the Frobenius one on Y.

    Args:
        n: The order of X.
        k: The bound on the rank, from 1 to n.
        trace: Fix the trace of X to this positive number.
        diagonal: Fix the diagonal of X to a positive number, or to n of them.
        block: Fix the diagonal blocks of this order d to identities, as for rotations.
            It divides n, and k is at least d.
        dtype: ``float``, or ``complex`` for Hermitian matrices. With ``np.float32`` or
            ``np.complex64`` the cost is handed a factor of that type.

    Raises:
        ValueError: If the trace or the diagonal is not positive, or if more than one
            of them and ``block`` is given.

    Example:
        >>> import autograd.numpy as np, pymanopt
        >>> from pymanopt_rankadapt import RankAdaptive
        >>> manifold = BoundedRankPSD(3, 3, trace=1)
        >>> @pymanopt.function.autograd(manifold)
        ... def cost(y):
        ...     return np.sum((y @ y.T - np.diag([1.0, 0.5, 0.0])) ** 2)
        >>> y = RankAdaptive(verbosity=0).run(pymanopt.Problem(manifold, cost)).point
        >>> y.shape, np.diag(y @ y.T).round(6).tolist()
        ((3, 2), [0.75, 0.25, 0.0])
    """

    def __init__(
        self,
        n: int,
        k: int,
        *,
        trace: float | None = None,
        diagonal: Any = None,
        block: int | None = None,
        dtype: Any = float,
    ) -> None:
        n = _checks.integer("n", n, 1)
        self.shape, (self.dtype, self.is_single) = (n, n), _checks.field(dtype)
        self.max_rank = k = _checks.integer("The rank bound k", k, 1, n)
        self.constraint = RowNorms(_squares(n, trace, diagonal))
        if block is not None:
            if self.constraint.min_rank:
                raise ValueError(
                    "block fixes the diagonal and the trace too. Leave those out."
                )
            if n % (block := _checks.integer("block", block, 1, n)) or k < block:
                raise ValueError(
                    f"block must divide n = {n} and be at most the rank bound k = {k}, "
                    f"got {block}."
                )
            self.constraint = Frames(np.ones((n, 1)), block, self.dtype is complex)
        kind = "Hermitian" if self.dtype is complex else "symmetric"
        name = f"Variety of {n}x{n} {kind} PSD matrices of rank at most {k}"
        if trace is not None or diagonal is not None:
            name += f" and fixed {'diagonal' if trace is None else 'trace'}"
        name += " and identity diagonal blocks" * (block is not None)
        free = 2 * n * k - k * k if self.dtype is complex else n * k - k * (k - 1) // 2
        super().__init__(name, free - self.constraint.codimension)

    @property
    def typical_dist(self) -> float:
        """The scale from which ``TrustRegions`` takes its radius."""
        trace = self.constraint.trace
        return math.pi * math.sqrt(trace) if trace < math.inf else 10.0 + self.max_rank

    def as_point(self, x: Any) -> Array:
        """A factor of the best approximation of a dense X, scaled to the constraint."""
        x = _checks.finite_array("x", x, self.dtype)
        if x.shape != self.shape:
            raise ValueError(f"x must have shape {self.shape}, got {x.shape}.")
        if thin.norm(x - x.conj().T) > _ASYMMETRY * thin.norm(x):
            raise ValueError("x is not symmetric. Pass (x + x.conj().T) / 2.")
        values, vectors = np.linalg.eigh(x)
        count = np.count_nonzero(values > len(x) * thin.EPS * np.abs(values).max())
        kept = -1 - np.arange(min(int(count), self.max_rank))
        return self.feasible("x", vectors[:, kept] * np.sqrt(values[kept]))

    def feasible(self, name: str, y: Array) -> Array:
        """Scale a factor to the trace or the diagonal. ``name`` is for the error."""
        with np.errstate(all="ignore"):
            nearest = self.constraint.nearest(y)
        if y.shape[1] < self.constraint.min_rank or not np.isfinite(nearest).all():
            raise ValueError(
                f"{name} has a zero or a singular block where the manifold fixes a "
                "positive trace or diagonal. Give one that can be scaled to it."
            )
        return nearest

    def inner_product(
        self, point: Array, tangent_vector_a: Array, tangent_vector_b: Array
    ) -> float:
        """The real Frobenius inner product."""
        return np.float64(thin.dot(tangent_vector_a, tangent_vector_b))

    def norm(self, point: Array, tangent_vector: Array) -> float:
        """The Frobenius norm."""
        return np.float64(thin.norm(tangent_vector))

    def dist(self, point_a: Array, point_b: Array) -> float:
        """The least Frobenius distance between factors of the two matrices."""
        width = max(point_a.shape[1], point_b.shape[1])
        a, b = (
            np.pad(y, [(0, 0), (0, width - y.shape[1])]) for y in (point_a, point_b)
        )
        u, _, vt = thin.svd(b.conj().T @ a)
        return thin.norm(b @ (u @ vt) - a)

    def projection(self, point: Array, vector: Array) -> Array:
        """Remove what leaves the constraint set, and what only rotates Y."""
        vector = self.constraint.tangent(point, vector)
        values, turn = np.linalg.eigh(point.conj().T @ point)
        overlap = turn.conj().T @ (point.conj().T @ vector) @ turn
        sums = values + values[:, None]
        sums[sums <= 16 * thin.EPS * sums.max(initial=0)] = np.inf
        rotation = (overlap - overlap.conj().T) / sums
        return vector - point @ (turn @ rotation @ turn.conj().T)

    def to_tangent_space(self, point: Array, vector: Array) -> Array:
        """The same as ``projection``."""
        return self.projection(point, vector)

    def transport(
        self, point_a: Array, point_b: Array, tangent_vector_a: Array
    ) -> Array:
        """Carry a vector to another point by projection."""
        return self.projection(point_b, tangent_vector_a)

    def retraction(self, point: Array, tangent_vector: Array) -> Array:
        """Add the vector, and scale to the trace or the diagonal."""
        if not np.isfinite(tangent_vector).all():
            return point  # TrustRegions makes such a step of a model it solves exactly
        return self.constraint.nearest(point + tangent_vector)

    def exp(self, point: Array, tangent_vector: Array) -> Array:
        """The geodesic: a line, or great circles under a constraint."""
        return self.constraint.geodesic(point, tangent_vector)

    def euclidean_to_riemannian_gradient(
        self, point: Array, euclidean_gradient: Any
    ) -> Array:
        """Convert the gradient with respect to Y."""
        gradient = _checks.number_array("The gradient", euclidean_gradient, self.dtype)
        return self.constraint.tangent(point, gradient)

    def euclidean_to_riemannian_hessian(
        self,
        point: Array,
        euclidean_gradient: Any,
        euclidean_hessian: Any,
        tangent_vector: Array,
    ) -> Array:
        """Convert a Hessian-vector product with respect to Y."""
        pull = self.constraint.radial(point, np.asarray(euclidean_gradient))
        return self.projection(point, euclidean_hessian - by_rows(pull, tangent_vector))

    def random_point(self) -> Array:
        """A point of width k, drawn from NumPy's global generator."""
        like: Array = np.empty((self.shape[0], self.max_rank), self.dtype)
        return self.constraint.nearest(thin.normal_like(np.random, like.shape, like))

    def random_tangent_vector(self, point: Array) -> Array:
        """A unit vector, drawn from NumPy's global generator."""
        vector = self.projection(point, thin.normal_like(np.random, point.shape, point))
        return vector / (thin.norm(vector) or 1.0)

    def zero_vector(self, point: Array) -> Array:
        """The zero vector at a point."""
        return np.zeros_like(point)


def _squares(n: int, trace: Any, diagonal: Any) -> Array | None:
    if trace is not None and diagonal is not None:
        raise ValueError(
            "trace and diagonal are both given. The diagonal fixes the trace: leave "
            "trace out."
        )
    if trace is not None:
        return np.full((1, 1), _checks.number("trace", trace, 0, strict=True))
    if diagonal is None:
        return None
    values = _checks.finite_array("diagonal", diagonal)
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"diagonal must be one number or {n} of them, got shape {values.shape}."
        )
    if not (values > 0).all():
        raise ValueError(
            f"diagonal must be positive, but holds {values.min()}. A zero there makes "
            "the whole row and column zero: leave them out."
        )
    return np.full(n, values)[:, None]
