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

Rest = tuple[Array, ...]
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
        self.others = [x for x in factors if not isinstance(x, RankBounded)]
        if len(found) != 1 or any(x.point_layout != 1 for x in self.others):
            raise TypeError(
                f"The problem's manifold, {type(manifold).__name__}, is not "
                "supported. Use BoundedRank, BoundedRankSphere, BoundedRankPSD, or a "
                "Product of one of them with "
                "manifolds whose points are single arrays."
            )
        self.index = found[0]
        self.variety: Any = factors[self.index]

    def split(self, whole: Any) -> tuple[Any, Rest]:
        """Return the low-rank part of a point or vector, and the rest."""
        if not self.is_product:
            return whole, ()
        return whole[self.index], (*whole[: self.index], *whole[self.index + 1 :])

    def join(self, low_rank: Any, rest: Sequence[Any]) -> Any:
        """The inverse of ``split``, for points."""
        if not self.is_product:
            return low_rank
        return [*rest[: self.index], low_rank, *rest[self.index :]]

    def join_vector(self, low_rank: Any, rest: Sequence[Any]) -> Any:
        """The inverse of ``split``, for tangent vectors."""
        whole = self.join(low_rank, rest)
        return ProductTangentVector(whole) if self.is_product else whole

    def stratum(self, rank: int) -> Any:
        """The smooth manifold on which the low-rank factor has this rank."""
        whole = self.join(self.variety.stratum(rank), self.others)
        return Product(whole) if self.is_product else whole

    def random_factors(self, rng: np.random.Generator, width: int) -> list[Array]:
        """Standard normal factors for both sides of the matrix."""
        like: Array = np.empty(0, self.variety.dtype)
        return [thin.normal_like(rng, (n, width), like) for n in self.variety.shape]

    def rest_inner_product(self, rest: Rest, a: Rest, b: Rest) -> float:
        """The other factors' share of an inner product."""
        return sum(
            float(manifold.inner_product(*arguments))
            for manifold, *arguments in zip(self.others, rest, a, b)
        )

    def moved_rest(self, rest: Rest, direction: Rest, step: float) -> Rest:
        """Retract in the other factors."""
        return tuple(
            manifold.retraction(point, step * vector)
            for manifold, point, vector in zip(self.others, rest, direction)
        )

    def origin(self, rng: np.random.Generator) -> tuple[Point, Rest]:
        """The zero matrix, with zero or else a random point in each other factor."""
        rest = []
        for manifold in self.others:
            if isinstance(manifold, Euclidean):
                point = manifold.zero_vector(None)
            else:
                with seeded_global_generator(rng):
                    point = np.asarray(manifold.random_point())
            if np.iscomplexobj(point):
                raise TypeError(f"{manifold} is complex. Use a real manifold.")
            rest.append(point)
        m, n = self.variety.shape
        return zero_point(m, n, self.variety.dtype), tuple(rest)

    def split_start(self, start: Any, like: Rest, name: str) -> tuple[Any, Rest]:
        """Split the user's argument ``name``, and check the other factors."""
        if self.is_product and len(start) != len(like) + 1:
            raise ValueError(f"{name} must list one point per factor of the Product.")
        matrix, given = self.split(start)
        rest = tuple(finite_array(name, part).copy() for part in given)
        if [part.shape for part in rest] != [part.shape for part in like]:
            raise ValueError(
                f"The other factors of {name} must have shapes "
                f"{[part.shape for part in like]}, got {[x.shape for x in rest]}."
            )
        return matrix, rest

    def checked_start(
        self, start: Any, like: Rest, name: str = "initial_point"
    ) -> tuple[Point, Rest]:
        """Make a valid point of the user's, or refuse it."""
        variety = self.variety
        matrix, rest = self.split_start(start, like, name)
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
        return point, rest

    def checked_factor(
        self, start: Any, like: Rest, name: str = "initial_point"
    ) -> tuple[Array, Rest]:
        """The same for the factor Y of a semidefinite matrix."""
        n, k = self.variety.shape[0], self.variety.max_rank
        given, rest = self.split_start(start, like, name)
        y = finite_array(name, given, self.variety.dtype)
        if y.ndim != 2 or len(y) != n or y.shape[1] > k:
            raise ValueError(
                f"{name} must be the factor Y, of shape ({n}, r) with r at most {k}, "
                f"got shape {y.shape}. For the matrix X, pass manifold.as_point(X)."
            )
        return self.variety.feasible(name, y), rest
