"""Pymanopt's manifold operations on a bounded-rank variety and on its strata.

``bounded_rank.py`` defines the set, the tangent cone, the metric and the retraction. A
point is X = U S Vᴴ of rank r ≤ k, and a vector is (Up, M, Vp) with a normal part N, as
in ``vectors.py``. A stratum is treated as the variety with k = r, except that its
points never lose a component.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .._checks import Array
from .._pymanopt import FixedRankTangentVector
from ..linalg import thin
from ..linalg.operators import Operator, as_operator, product
from ..linalg.partial_svd import partial_svd
from . import derivatives, vectors
from .constraints import Unconstrained
from .points import Point, PointLike, at_numerical_rank, distance, from_product
from .retraction import TangentLine, positive
from .stratum_geodesic import geodesic
from .vectors import FactorDerivative, TangentVector, VectorLike

# The rounding error in the normal part of a projection, relative to the size of the
# projection. Smaller singular values of the normal part are dropped. Tuned.
_PROJECTION_ROUNDING = 64 * thin.EPS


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
        """The real dimension at rank k: (m + n − k) k for plain real matrices."""
        m, n = self.shape
        k = self.max_rank
        reals_per_entry = 2 if self.dtype is complex else 1
        return reals_per_entry * (m + n - k) * k - self.constraint.codimension

    @property
    def typical_dist(self) -> float:
        """The scale from which ``TrustRegions`` takes its radius.

        It is half the circumference on a sphere, and otherwise the dimension.
        """
        radius = getattr(self.constraint, "radius", self.dim / math.pi)
        return math.pi * radius

    def inner_product(
        self,
        point: PointLike,
        tangent_vector_a: VectorLike,
        tangent_vector_b: VectorLike,
    ) -> float:
        """Return the Frobenius inner product Re tr(aᴴ b)."""
        base = getattr(tangent_vector_b, "base", None)
        if base is not None and not _have_same_u(base, point):
            # Pymanopt's Liu–Storey rule passes a vector that has already moved on.
            tangent_vector_b = self.transport(base, point, tangent_vector_b)
        # Pymanopt's solvers divide by this, and count on NumPy's rules at zero.
        return np.float64(vectors.inner_product(tangent_vector_a, tangent_vector_b))

    def norm(self, point: PointLike, tangent_vector: VectorLike) -> float:
        """Return the Frobenius norm of a vector."""
        return np.sqrt(self.inner_product(point, tangent_vector, tangent_vector))

    def dist(self, point_a: PointLike, point_b: PointLike) -> float:
        """Return the Frobenius distance. The geodesic one differs at third order."""
        return distance(point_a, point_b)

    def projection(self, point: PointLike, vector: Any) -> TangentVector:
        """Return the nearest vector of the tangent cone to a matrix Z.

        That is the projection of Z on the tangent space of the stratum, plus the best
        approximation of rank k − r to (I − U Uᴴ) Z (I − V Vᴴ).

        The matrix may be dense, sparse, a ``LinearOperator``, a tangent vector, or
        factors: ``(u, s, vt)``, ``(U, S, V)`` or ``(left, right)``. The cone is not
        a linear space below the rank bound, but it is closed under scaling.
        """
        matrix = self._as_ambient_matrix(point, vector)
        u, s, vt = point
        tangent = self._tangent_to_constraint(
            point, vectors.tangent_part(point, matrix)
        )
        spare_rank = self.max_rank - len(s)
        if spare_rank <= 0:
            return tangent
        left, values, right, _ = partial_svd(
            matrix, spare_rank, np.random.default_rng(0), exclude=(u, vt.conj().T)
        )
        size = max(self.norm(point, tangent), values[0])
        numerical_rank = int(np.count_nonzero(values > _PROJECTION_ROUNDING * size))
        normal = Point(left, values, right.conj().T)
        return tangent.with_normal(normal.truncated(min(spare_rank, numerical_rank)))

    def to_tangent_space(self, point: PointLike, vector: Any) -> TangentVector:
        """Remove what rounding and sums have added outside the tangent cone.

        This restores Uᴴ Up = 0 and Vᴴ Vp = 0, and truncates the normal part to rank
        k − r. A matrix in any other form than a tangent vector is projected.
        """
        if not isinstance(vector, FixedRankTangentVector):
            return self.projection(point, vector)
        u, s, vt = point
        Up, M, Vp = vector
        normal = vectors.normal_of(vector)
        spare_rank = max(self.max_rank - len(s), 0)
        if normal is not None and len(normal.s) > spare_rank:
            largest_first = np.argsort(-np.abs(normal.s))
            normal = normal.select(largest_first[:spare_rank])
        Up = Up - u @ (u.conj().T @ Up)
        Vp = Vp - vt.conj().T @ (vt @ Vp)
        return self._tangent_to_constraint(point, TangentVector(Up, M, Vp, normal))

    def transport(
        self, point_a: PointLike, point_b: PointLike, tangent_vector_a: VectorLike
    ) -> TangentVector:
        """Project a vector at ``point_a`` on the tangent cone at ``point_b``."""
        matrix = product(*vectors.as_product(point_a, tangent_vector_a))
        vector = self.projection(point_b, matrix)
        vector.base = point_b
        return vector

    def retraction(self, point: PointLike, tangent_vector: VectorLike) -> Point:
        """Return the nearest point of the set to X + ξ, by a truncated SVD."""
        start = Point(*point)
        u, s, _ = start
        Up, M, Vp = tangent_vector
        if not math.isfinite(vectors.inner_product(tangent_vector, tangent_vector)):
            return start  # TrustRegions makes such a step of a model it solves exactly
        if self._may_raise_rank(start, tangent_vector):
            left, right = vectors.as_product(start, tangent_vector)
            # The first r columns of ``right`` are V, so this adds X.
            left[:, : len(s)] += u * s
            moved = from_product(left, right).truncated(self.max_rank)
        else:
            moved, _, _ = TangentLine(start, u @ M + Up, Vp).retract(step=1.0)
        return self._as_valid_point(start, moved)

    def exp(self, point: PointLike, tangent_vector: VectorLike) -> Point:
        """Follow the geodesic of the point's stratum, by numerical integration.

        It serves checks, not solvers. A vector that leaves the stratum has no such
        geodesic, and is retracted.
        """
        if vectors.normal_of(tangent_vector) is not None or len(point[1]) == 0:
            return self.retraction(point, tangent_vector)
        moved = geodesic(point, tangent_vector, self.constraint)
        return self._as_valid_point(point, moved)

    def embedding(
        self, point: PointLike, tangent_vector: VectorLike
    ) -> FactorDerivative:
        """Return the derivative ``(du, ds, dvt)`` of the SVD along a vector.

        This is what Pymanopt hands to a Euclidean Hessian. For the vector as a
        matrix, see ``as_factors``.
        """
        derivative = derivatives.svd_derivative(point, tangent_vector)
        derivative.source = point, tangent_vector
        return derivative

    def as_factors(
        self, point: PointLike, tangent_vector: VectorLike
    ) -> tuple[Array, Array]:
        """Return ``left, right`` with ``left @ right.conj().T`` the vector."""
        return vectors.as_product(point, tangent_vector)

    def euclidean_to_riemannian_gradient(
        self, point: PointLike, euclidean_gradient: Any
    ) -> TangentVector:
        """Return the projection of the Euclidean gradient on the tangent cone.

        The gradient is the m×n matrix in any form or, at rank k, ``(du, ds, dvt)``.
        """
        if not derivatives.is_factor_gradient(euclidean_gradient):
            matrix = as_operator(
                "euclidean_gradient", euclidean_gradient, self.shape, self.dtype
            )
            return self.projection(point, matrix)
        self._require_full_rank(point, "Gradients with respect to (u, s, vt)")
        gradient = derivatives.gradient_from_factors(point, euclidean_gradient)
        return self._tangent_to_constraint(point, gradient)

    def euclidean_to_riemannian_hessian(
        self,
        point: PointLike,
        euclidean_gradient: Any,
        euclidean_hessian: Any,
        tangent_vector: VectorLike,
    ) -> TangentVector:
        """Return the Riemannian Hessian along a vector, at a point of rank k.

        ``euclidean_hessian`` is the derivative of the gradient along the vector. Both
        are m×n matrices in any form, or both are with respect to ``(u, s, vt)``.
        """
        self._require_full_rank(point, "Hessians of a plain Problem")
        u, s, vt = point
        if derivatives.is_factor_gradient(euclidean_gradient):
            # The constraint set needs only the diagonal of Uᴴ G V, which is ds.
            gradient_core = np.diag(euclidean_gradient[1])
            image = derivatives.hessian_from_factors(
                point, euclidean_gradient, euclidean_hessian, tangent_vector
            )
        else:
            gradient = as_operator(
                "euclidean_gradient", euclidean_gradient, self.shape, self.dtype
            )
            hessian = as_operator(
                "euclidean_hessian", euclidean_hessian, self.shape, self.dtype
            )
            gradient_core = u.conj().T @ gradient.matmat(vt.conj().T)
            image = derivatives.hessian_from_matrices(
                point, gradient, hessian, tangent_vector
            )
        curvature = self.constraint.curvature(s, gradient_core)
        if curvature != 0:
            image += vectors.as_vector(tangent_vector) * curvature
        return self._tangent_to_constraint(point, image)

    def random_point(self) -> Point:
        """Draw a point of rank k from NumPy's global generator."""
        m, n = self.shape
        k = self.max_rank
        u, _ = np.linalg.qr(self._standard_normal(m, k))
        v, _ = np.linalg.qr(self._standard_normal(n, k))
        values = 1 - np.random.uniform(size=k)  # in (0, 1]
        s = np.sort(values)[::-1].copy()
        return Point(u, self.constraint.nearest(s), v.conj().T)

    def random_tangent_vector(self, point: PointLike) -> TangentVector:
        """Draw a unit vector of the tangent cone from NumPy's global generator."""
        u, s, vt = point
        m, n = self.shape
        rank = len(s)
        spare_rank = self.max_rank - rank
        normal = None
        if spare_rank > 0:
            left = self._standard_normal(m, spare_rank)
            right = self._standard_normal(n, spare_rank)
            # Dividing by √n gives a normal component the size of a column of Up.
            normal = from_product(
                (left - u @ (u.conj().T @ left)) / n**0.5,
                right - vt.conj().T @ (vt @ right),
            )
        Up = self._standard_normal(m, rank)
        M = self._standard_normal(rank, rank)
        Vp = self._standard_normal(n, rank)
        vector = self.to_tangent_space(point, TangentVector(Up, M, Vp, normal))
        return vector / (self.norm(point, vector) or 1.0)

    def zero_vector(self, point: PointLike) -> TangentVector:
        """Return the zero vector at a point."""
        m, n = self.shape
        rank = len(point[1])
        return TangentVector(
            np.zeros((m, rank), self.dtype),
            np.zeros((rank, rank), self.dtype),
            np.zeros((n, rank), self.dtype),
        )

    def _standard_normal(self, rows: int, cols: int) -> Array:
        """Draw a real or complex Gaussian matrix from NumPy's global generator."""
        return thin.normal_like(np.random, (rows, cols), np.empty(0, self.dtype))

    def _as_ambient_matrix(self, point: PointLike, vector: Any) -> Operator:
        """Return anything that ``projection`` accepts as an m×n operator."""
        if isinstance(vector, FixedRankTangentVector):
            return product(*vectors.as_product(point, vector))
        if not isinstance(vector, FactorDerivative):
            return as_operator("vector", vector, self.shape, self.dtype)
        if vector.source is not None:
            return product(*vectors.as_product(*vector.source))
        # By the product rule, X′ = (U′ S + U S′) Vᴴ + U S V′ᴴ.
        u, s, vt = point
        du, ds, dvt = vector
        left = np.hstack([du * s + u * ds, u * s])
        right = np.vstack([vt, dvt]).conj().T
        return product(left, right)

    def _tangent_to_constraint(
        self, point: PointLike, vector: TangentVector
    ) -> TangentVector:
        """Project a vector of the cone on the tangent space of the constraint set."""
        core = self.constraint.tangent_core(point[1], vector.M)
        return TangentVector(vector.Up, core, vector.Vp, vector.normal)

    def _may_raise_rank(self, point: Point, vector: VectorLike) -> bool:
        """Whether the retraction of a vector may have a higher rank than the point.

        Even with no normal part, X + ξ has a rank of up to 2r, unless Up or Vp is zero.
        """
        if vectors.normal_of(vector) is not None:
            return True
        Up, _, Vp = vector
        return len(point.s) < self.max_rank and bool(Up.any() and Vp.any())

    def _as_valid_point(self, start: PointLike, moved: Point) -> Point:
        """Make a point of the set from the SVD that a step from ``start`` gave.

        Components that are zero go, and so do new ones that are only rounding error.
        """
        moved = at_numerical_rank(moved, keep=len(start[1]))
        return moved._replace(s=self.constraint.nearest(moved.s))

    def _require_full_rank(self, point: PointLike, subject: str) -> None:
        """Refuse a point of rank below k. ``subject`` names what needs that rank."""
        rank = len(point[1])
        if rank < self.max_rank:
            raise ValueError(
                f"This point has rank {rank}, below the bound "
                f"{self.max_rank}. {subject} cannot see the directions that raise the "
                "rank. Use BoundedRankProblem in place of pymanopt.Problem, or solve "
                "with RankAdaptive."
            )


class StratumGeometry(Geometry):
    """The operations of ``Geometry`` on a set whose rank never changes."""

    def _as_valid_point(self, start: PointLike, moved: Point) -> Point:
        """Keep every component, and make those that came out as zero positive."""
        s = positive(moved.s, scale=start[1].max(initial=0))
        return moved._replace(s=self.constraint.nearest(s))


def _have_same_u(a: PointLike, b: PointLike) -> bool:
    """Whether two points have the same factor U: a cheap test that they are one."""
    return a[0] is b[0] or np.array_equal(a[0], b[0])
