"""Where the bounded-rank factor sits in a problem's manifold."""

from __future__ import annotations

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
from pymanopt.manifolds import Euclidean, Product

from .._checks import Array, finite_array
from .._pymanopt import ProductTangentVector
from ..linalg import thin
from ..linalg.operators import as_factors, is_factored
from ..manifolds import RankBounded
from ..manifolds.points import Point, best_approximation, zero_point

OtherFactors = tuple[Array, ...]
"""The points or vectors of the other factors of a product: often none."""

# Otherwise one of two runs in two threads could restore the other's seed.
_BORROWING = threading.RLock()


@contextmanager
def seeded_global_generator(rng: np.random.Generator) -> Iterator[None]:
    """Let Pymanopt draw from NumPy's global generator, and then restore it."""
    with _BORROWING:
        state = np.random.get_state()
        np.random.seed(rng.integers(2**32))
        try:
            yield
        finally:
            np.random.set_state(state)


class Layout:
    """A bounded-rank variety, alone or in a product with other manifolds."""

    def __init__(self, manifold: Any) -> None:
        self.manifold = manifold
        self.is_product = isinstance(manifold, Product)
        factors = list(manifold.manifolds) if self.is_product else [manifold]
        found = [i for i, x in enumerate(factors) if isinstance(x, RankBounded)]
        self.other_manifolds = [x for x in factors if not isinstance(x, RankBounded)]
        if len(found) != 1 or any(x.point_layout != 1 for x in self.other_manifolds):
            raise TypeError(
                f"The problem's manifold, {type(manifold).__name__}, is not "
                "supported. Use BoundedRank, BoundedRankSphere, BoundedRankPSD, or a "
                "Product of one of them with "
                "manifolds whose points are single arrays."
            )
        self.index = found[0]
        self.variety: Any = factors[self.index]

    def split(self, whole: Any) -> tuple[Any, OtherFactors]:
        """Return the low-rank part of a point or vector, and the rest."""
        if not self.is_product:
            return whole, ()
        return whole[self.index], (*whole[: self.index], *whole[self.index + 1 :])

    def join(self, low_rank: Any, other_factors: Sequence[Any]) -> Any:
        """The inverse of ``split``, for points."""
        if not self.is_product:
            return low_rank
        return [*other_factors[: self.index], low_rank, *other_factors[self.index :]]

    def join_vector(self, low_rank: Any, other_factors: Sequence[Any]) -> Any:
        """The inverse of ``split``, for tangent vectors."""
        whole = self.join(low_rank, other_factors)
        return ProductTangentVector(whole) if self.is_product else whole

    def stratum(self, rank: int) -> Any:
        """The smooth manifold on which the low-rank factor has this rank."""
        whole = self.join(self.variety.stratum(rank), self.other_manifolds)
        return Product(whole) if self.is_product else whole

    def random_factors(self, rng: np.random.Generator, width: int) -> list[Array]:
        """Standard normal factors for both sides of the matrix."""
        like: Array = np.empty(0, self.variety.dtype)
        return [thin.normal_like(rng, (n, width), like) for n in self.variety.shape]

    def inner_product_of_others(
        self, other_factors: OtherFactors, a: OtherFactors, b: OtherFactors
    ) -> float:
        """The other factors' share of an inner product."""
        return sum(
            float(manifold.inner_product(*arguments))
            for manifold, *arguments in zip(self.other_manifolds, other_factors, a, b)
        )

    def retract_others(
        self, other_factors: OtherFactors, direction: OtherFactors, step: float
    ) -> OtherFactors:
        """Retract in the other factors."""
        return tuple(
            manifold.retraction(point, step * vector)
            for manifold, point, vector in zip(
                self.other_manifolds, other_factors, direction
            )
        )

    def origin(self, rng: np.random.Generator) -> tuple[Point, OtherFactors]:
        """The zero matrix, with zero or else a random point in each other factor."""
        other_factors = []
        for manifold in self.other_manifolds:
            if isinstance(manifold, Euclidean):
                point = manifold.zero_vector(None)
            else:
                with seeded_global_generator(rng):
                    point = np.asarray(manifold.random_point())
            if np.iscomplexobj(point):
                raise TypeError(f"{manifold} is complex. Use a real manifold.")
            other_factors.append(point)
        m, n = self.variety.shape
        return zero_point(m, n, self.variety.dtype), tuple(other_factors)

    def split_start(
        self, start: Any, like: OtherFactors, name: str
    ) -> tuple[Any, OtherFactors]:
        """Split the user's argument ``name``, and check the other factors."""
        if self.is_product and len(start) != len(like) + 1:
            raise ValueError(f"{name} must list one point per factor of the Product.")
        matrix, given = self.split(start)
        other_factors = tuple(finite_array(name, part).copy() for part in given)
        if [part.shape for part in other_factors] != [part.shape for part in like]:
            raise ValueError(
                f"The other factors of {name} must have shapes "
                f"{[part.shape for part in like]}, got "
                f"{[x.shape for x in other_factors]}."
            )
        return matrix, other_factors

    def checked_start(
        self, start: Any, like: OtherFactors, name: str = "initial_point"
    ) -> tuple[Point, OtherFactors]:
        """Make a valid point of the user's, or refuse it."""
        variety = self.variety
        matrix, other_factors = self.split_start(start, like, name)
        width = variety.max_rank + 1
        if is_factored(matrix):
            width = as_factors(name, matrix, variety.dtype)[0].shape[1]
        point = best_approximation(name, matrix, variety.shape, width, variety.dtype)
        if len(point.s) > variety.max_rank:
            raise ValueError(
                f"{name} has rank above the bound k = {variety.max_rank}. "
                f"Raise k, or truncate it with manifold.as_point({name})."
            )
        if len(point.s):
            point = point._replace(s=variety.constraint.nearest(point.s))
        return point, other_factors

    def checked_factor(
        self, start: Any, like: OtherFactors, name: str = "initial_point"
    ) -> tuple[Array, OtherFactors]:
        """The same for the factor Y of a semidefinite matrix."""
        n, k = self.variety.shape[0], self.variety.max_rank
        given, other_factors = self.split_start(start, like, name)
        y = finite_array(name, given, self.variety.dtype)
        if y.ndim != 2 or len(y) != n or y.shape[1] > k:
            raise ValueError(
                f"{name} must be the factor Y, of shape ({n}, r) with r at most {k}, "
                f"got shape {y.shape}. For the matrix X, pass manifold.as_point(X)."
            )
        return self.variety.feasible(name, y), other_factors
