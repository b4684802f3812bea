"""The operations that a bounded-rank variety and its strata share."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._pymanopt import FixedRankTangentVector
from ..linalg import thin
from ..linalg.operators import Operator, as_operator, product
from ..linalg.partial_svd import partial_svd
from . import derivatives, vectors
from .constraints import Unconstrained
from .points import Point, distance, from_product, without_rounding
from .retraction import TangentLine, geodesic, positive
from .vectors import FactorDerivative, TangentVector


class Geometry:
    """Pymanopt's manifold operations for m×n matrices of rank at most k.

    Each takes O((m + n) k) memory.
    """

    shape: tuple[int, int]
    max_rank: int
    constraint: Unconstrained
    dtype: type = float

    @property
    def dim(self) -> int:
        """The dimension at the highest rank."""
        k, reals = self.max_rank, 2 if self.dtype is complex else 1
        return reals * (sum(self.shape) - k) * k - self.constraint.codimension

    @property
    def typical_dist(self) -> float:
        """The scale from which ``TrustRegions`` takes its radius."""
        return math.pi * getattr(self.constraint, "radius", self.dim / math.pi)

    def inner_product(
        self, point: Any, tangent_vector_a: Any, tangent_vector_b: Any
    ) -> float:
        """The Frobenius inner product."""
        base = getattr(tangent_vector_b, "base", None)
        if base and base[0] is not point[0] and not np.array_equal(base[0], point[0]):
            # Pymanopt's Liu–Storey rule passes a vector that has already moved on.
            tangent_vector_b = self.transport(base, point, tangent_vector_b)
        # Pymanopt's solvers divide by this, and count on NumPy's rules at zero.
        return np.float64(vectors.inner_product(tangent_vector_a, tangent_vector_b))

    def norm(self, point: Any, tangent_vector: Any) -> float:
        """The Frobenius norm."""
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: Any, point_b: Any) -> float:
        """The Frobenius distance, which is the geodesic one up to third order."""
        return distance(point_a, point_b)

    def projection(self, point: Any, vector: Any) -> TangentVector:
        """The nearest vector of the tangent cone to a matrix.

        The matrix may be dense, sparse, a ``LinearOperator``, a tangent vector, or
        factors: ``(u, s, vt)``, ``(U, S, V)`` or ``(left, right)``. The cone is not
        a linear space below the rank bound, but it is closed under scaling.
        """
        matrix = self._ambient(point, vector)
        tangent = self._constrained(point, vectors.tangent_part(point, matrix))
        spare = self.max_rank - len(point[1])
        if spare <= 0:
            return tangent
        left, values, right, _ = partial_svd(
            matrix,
            spare,
            np.random.default_rng(0),
            exclude=(point[0], point[2].conj().T),
        )
        noise = 64 * thin.EPS * max(self.norm(point, tangent), values[0])
        rank = min(spare, int(np.count_nonzero(values > noise)))
        return tangent.with_normal(Point(left, values, right.conj().T).truncated(rank))

    def to_tangent_space(self, point: Any, vector: Any) -> TangentVector:
        """Remove what rounding and sums have added outside the tangent cone."""
        if not isinstance(vector, FixedRankTangentVector):
            return self.projection(point, vector)
        u, s, vt = point
        Up, M, Vp = vector
        normal = vectors.normal_of(vector)
        spare = max(self.max_rank - len(s), 0)
        if normal is not None and len(normal.s) > spare:
            normal = normal.select(np.argsort(-np.abs(normal.s))[:spare])
        cleaned = TangentVector(
            Up - u @ (u.conj().T @ Up), M, Vp - vt.conj().T @ (vt @ Vp), normal
        )
        return self._constrained(point, cleaned)

    def transport(
        self, point_a: Any, point_b: Any, tangent_vector_a: Any
    ) -> TangentVector:
        """Carry a vector to another point by projection."""
        matrix = product(*vectors.as_product(point_a, tangent_vector_a))
        vector = self.projection(point_b, matrix)
        vector.base = point_b
        return vector

    def retraction(self, point: Any, tangent_vector: Any) -> Point:
        """The nearest point to ``point + tangent_vector``."""
        u, s, _ = point = Point(*point)
        Up, M, Vp = tangent_vector
        if not math.isfinite(vectors.inner_product(tangent_vector, tangent_vector)):
            return point  # TrustRegions makes such a step of a model it solves exactly
        if vectors.normal_of(tangent_vector) is not None or (
            len(s) < self.max_rank and Up.any() and Vp.any()
        ):
            left, right = vectors.as_product(point, tangent_vector)
            left[:, : len(s)] += u * s
            moved = from_product(left, right).truncated(self.max_rank)
        else:
            moved = TangentLine(point, u @ M + Up, Vp).at(1.0)[0]
        return self._settled(point, moved)

    def exp(self, point: Any, tangent_vector: Any) -> Point:
        """The geodesic of the point's stratum, by numerical integration.

        It serves checks, not solvers. A vector that leaves the stratum has no such
        geodesic, and is retracted.
        """
        if vectors.normal_of(tangent_vector) is not None or not len(point[1]):
            return self.retraction(point, tangent_vector)
        return self._settled(point, geodesic(point, tangent_vector, self.constraint))

    def embedding(self, point: Any, tangent_vector: Any) -> FactorDerivative:
        """The derivative ``(du, ds, dvt)`` of the SVD along a vector.

        This is what Pymanopt hands to a Euclidean Hessian. For the vector as a
        matrix, see ``as_factors``.
        """
        derivative = derivatives.svd_derivative(point, tangent_vector)
        derivative.source = point, tangent_vector
        return derivative

    def as_factors(self, point: Any, tangent_vector: Any) -> tuple[Any, Any]:
        """Return ``left, right`` with ``left @ right.conj().T`` the vector."""
        return vectors.as_product(point, tangent_vector)

    def euclidean_to_riemannian_gradient(
        self, point: Any, euclidean_gradient: Any
    ) -> TangentVector:
        """Convert ``(du, ds, dvt)``, or the m×n gradient in any form."""
        if not derivatives.is_factor_gradient(euclidean_gradient):
            matrix = as_operator(
                "euclidean_gradient", euclidean_gradient, self.shape, self.dtype
            )
            return self.projection(point, matrix)
        self._require_full_rank(point, "Gradients with respect to (u, s, vt)")
        return self._constrained(
            point, derivatives.gradient_from_factors(point, euclidean_gradient)
        )

    def euclidean_to_riemannian_hessian(
        self,
        point: Any,
        euclidean_gradient: Any,
        euclidean_hessian: Any,
        tangent_vector: Any,
    ) -> TangentVector:
        """Convert a Hessian-vector product of the same form as the gradient."""
        self._require_full_rank(point, "Hessians of a plain Problem")
        if derivatives.is_factor_gradient(euclidean_gradient):
            core = np.diag(euclidean_gradient[1])
            flat = derivatives.hessian_from_factors(
                point, euclidean_gradient, euclidean_hessian, tangent_vector
            )
        else:
            gradient = as_operator(
                "euclidean_gradient", euclidean_gradient, self.shape, self.dtype
            )
            hessian = as_operator(
                "euclidean_hessian", euclidean_hessian, self.shape, self.dtype
            )
            core = point[0].conj().T @ gradient.matmat(point[2].conj().T)
            flat = derivatives.hessian_from_matrices(
                point, gradient, hessian, tangent_vector
            )
        if curvature := self.constraint.curvature(point[1], core):
            flat += curvature * vectors.as_vector(tangent_vector)
        return self._constrained(point, flat)

    def random_point(self) -> Point:
        """A point of the highest rank, drawn from NumPy's global generator."""
        k = self.max_rank
        u, v = (np.linalg.qr(self._normal(n, k))[0] for n in self.shape)
        s = np.sort(1 - np.random.uniform(size=k))[::-1].copy()
        return Point(u, self.constraint.nearest(s), v.conj().T)

    def random_tangent_vector(self, point: Any) -> TangentVector:
        """A unit vector of the tangent cone, drawn from NumPy's global generator."""
        u, s, vt = point
        (m, n), rank = self.shape, len(s)
        normal = None
        if (spare := self.max_rank - rank) > 0:
            left, right = (self._normal(size, spare) for size in (m, n))
            normal = from_product(
                (left - u @ (u.conj().T @ left)) / n**0.5,
                right - vt.conj().T @ (vt @ right),
            )
        Up, M, Vp = (self._normal(size, rank) for size in (m, rank, n))
        vector = self.to_tangent_space(point, TangentVector(Up, M, Vp, normal))
        return vector / (self.norm(point, vector) or 1.0)

    def zero_vector(self, point: Any) -> TangentVector:
        """The zero vector at a point."""
        (m, n), rank = self.shape, len(point[1])
        shapes = (m, rank), (rank, rank), (n, rank)
        parts: list[Any] = [np.zeros(shape, self.dtype) for shape in shapes]
        return TangentVector(parts[0], parts[1], parts[2])

    def _normal(self, *shape: int) -> Any:
        return thin.normal_like(np.random, shape, np.empty(0, self.dtype))

    def _ambient(self, point: Any, vector: Any) -> Operator:
        if isinstance(vector, FixedRankTangentVector):
            return product(*vectors.as_product(point, vector))
        if isinstance(vector, FactorDerivative) and vector.source:
            return product(*vectors.as_product(*vector.source))
        if isinstance(vector, FactorDerivative):
            (u, s, vt), (du, ds, dvt) = point, vector
            return product(
                np.hstack([du * s + u * ds, u * s]), np.vstack([vt, dvt]).conj().T
            )
        return as_operator("vector", vector, self.shape, self.dtype)

    def _constrained(self, point: Any, vector: TangentVector) -> TangentVector:
        core = self.constraint.tangent_core(point[1], vector.M)
        return TangentVector(vector.Up, core, vector.Vp, vector.normal)

    def _settled(self, start: Point, moved: Point) -> Point:
        """Make a valid point of the SVD that a step from ``start`` gave."""
        moved = without_rounding(moved, keep=len(start[1]))
        return moved._replace(s=self.constraint.nearest(moved.s))

    def _require_full_rank(self, point: Any, what: str) -> None:
        if len(point[1]) < self.max_rank:
            raise ValueError(
                f"This point has rank {len(point[1])}, below the bound "
                f"{self.max_rank}. {what} cannot see the directions that raise the "
                "rank. Use BoundedRankProblem in place of pymanopt.Problem, or solve "
                "with RankAdaptive."
            )


class StratumGeometry(Geometry):
    """The same operations where the rank never changes."""

    def _settled(self, start: Point, moved: Point) -> Point:
        s = positive(moved.s, start[1].max(initial=0))
        return moved._replace(s=self.constraint.nearest(s))
