"""Best low-rank approximation along a tangent line, and geodesics."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import Array
from ..linalg import thin
from .constraints import Unconstrained
from .points import Point, from_product

# How much the Gram matrices may magnify a column before QR has to take over.
_MAX_GROWTH = 30.0
# A step below this share of the least singular value: its sixth power is rounding.
_SHORT = 3e-3


class _Side:
    """A block split as ``basis @ inside + Q @ outside``, with Q never formed."""

    def __init__(self, basis: Array, block: Array) -> None:
        self._basis, self._block = basis, block
        self.inside, gram = basis.conj().T @ block, block.conj().T @ block
        self.squares = gram.diagonal().real + 1e-280
        self._gram = gram - self.inside.conj().T @ self.inside

    @cached_property
    def factors(self) -> tuple[Array, Array] | None:
        """``outside`` and its inverse."""
        # A ridge at the level of rounding lets a rank-deficient block through.
        return thin.inverse_cholesky(self._gram + np.diag(16 * thin.EPS * self.squares))

    def combine(self, vectors: Array) -> Array | None:
        """Return ``[basis, Q] @ vectors``, or None if that would lose accuracy."""
        assert self.factors is not None
        rank = len(self.inside)
        weights = self.factors[1] @ vectors[rank:]
        growth = np.abs(np.sqrt(self.squares)[:, None] * weights).max()
        if not growth < _MAX_GROWTH:
            return None
        return self._sum(vectors[:rank], weights, is_rough=growth > 0.5)

    def tilted(self, turn: Array, weights: Array) -> Array:
        """Orthonormalize ``basis @ turn + Q @ outside @ weights``, for tiny weights."""
        excess = weights.conj().T @ self._gram @ weights
        # The series of (I + excess)^(-1/2) − I.
        shrink = 0.375 * (excess @ excess) - 0.5 * excess
        return self._sum(turn + turn @ shrink, weights + weights @ shrink)

    def _sum(self, turn: Array, weights: Array, is_rough: bool = False) -> Array:
        result = self._basis @ (turn - self.inside @ weights)
        result += self._block @ weights
        last = result[:, -1]
        if is_rough or abs(thin.dot(last, last) - 1) > 1e-14:
            return thin.polished(result)
        return result


class TangentLine:
    """The best rank-r approximations of X + t (A Vᵀ + U Bᵀ), X of rank r.

    A and B are factored once, through r×r Gram matrices, for all steps t. With
    ``turns``, they are given as ``A @ turns[1]`` and ``B @ turns[0]``.
    """

    def __init__(
        self, point: Point, a: Array, b: Array, turns: tuple[Array, Array] | None = None
    ) -> None:
        self._point, self._a, self._b = point, a, b
        identity: Array = np.eye(len(point.s))
        self._turn_u, self._turn_v = turns or (identity, identity)
        self._left, self._right = _Side(point.u, a), _Side(point.vt.conj().T, b)
        self._core = (
            self._left.inside @ self._turn_v.conj().T
            + self._turn_u @ self._right.inside.conj().T
        )

    @property
    def length(self) -> float:
        """The norm of A and B together."""
        return math.sqrt(self._left.squares.sum() + self._right.squares.sum())

    def near(self, step: float) -> tuple[Point, Array, Array]:
        """As ``at``, but a short step is cheaper, and right only to first order."""
        left, right, s = self._left, self._right, self._point.s
        if not (len(s) and step * self.length < _SHORT * s[-1]):
            return self.at(step)
        p, values, qt = thin.svd(step * self._core + np.diag(s))
        tilts = step / values
        u = left.tilted(p, (qt @ self._turn_v).conj().T * tilts)
        v = right.tilted(qt.conj().T, self._turn_u.conj().T @ p * tilts)
        return Point(u, values, v.conj().T), p.conj().T, qt

    def at(self, step: float) -> tuple[Point, Array, Array]:
        """Return the new point, with ``u_new.T @ u`` and ``v_new.T @ v``.

        Singular values may come out as zero.
        """
        u, s, vt = self._point
        rank = len(s)
        if rank and self._left.factors and self._right.factors:
            core = np.zeros((2 * rank, 2 * rank), u.dtype)
            core[:rank, :rank] = step * self._core + np.diag(s)
            core[rank:, :rank] = step * self._left.factors[0] @ self._turn_v.conj().T
            core[:rank, rank:] = step * self._turn_u @ self._right.factors[0].conj().T
            left, values, right_t = thin.svd(core)
            new_u = self._left.combine(left[:, :rank])
            new_v = self._right.combine(right_t[:rank].conj().T)
            if new_u is not None and new_v is not None:
                point = Point(new_u, values[:rank], new_v.conj().T)
                return point, left[:rank, :rank].conj().T, right_t[:rank, :rank]
        a, b = (
            step * self._a @ self._turn_v.conj().T,
            step * self._b @ self._turn_u.conj().T,
        )
        point = from_product(np.hstack([u * s + a, u]), np.hstack([vt.conj().T, b]))
        point = point.truncated(rank)
        return point, point.u.conj().T @ u, point.vt @ vt.conj().T


def positive(s: Array, scale: float) -> Array:
    """Lift zeros far below rounding, so that a point stays on its stratum."""
    return s if s.all() else np.maximum(s, thin.EPS**2 * scale)


def geodesic(point: Point, vector: Any, constraint: Unconstrained) -> Point:
    """Follow the geodesic of the point's stratum for unit time.

    It stays within the row and column spaces of the point and the vector, so its
    equation is integrated on a matrix of order at most 2r.
    """
    from scipy.integrate import solve_ivp  # slow to import, and seldom needed

    u, s, vt = point
    Up, M, Vp = vector
    rank, scale = len(s), s[0]
    left, left_core = np.linalg.qr(np.hstack([u, Up / scale]))
    right, right_core = np.linalg.qr(np.hstack([vt.conj().T, Vp / scale]))
    zero, identity = np.zeros((rank, rank)), np.eye(rank)
    start = left_core[:, :rank] * (s / scale) @ right_core[:, :rank].conj().T
    speed = left_core @ np.block([[M / scale, identity], [identity, zero]])
    speed = speed @ right_core.conj().T

    def derivative(_: float, state: Array) -> Array:
        shift, velocity = state.reshape(2, *start.shape)
        a, values, bt = np.linalg.svd(start + shift)
        blocks = a.conj().T @ velocity @ bt.conj().T
        bend = 2 * (blocks[rank:, :rank] / values[:rank]) @ blocks[:rank, rank:]
        pull = constraint.acceleration(scale * (start + shift), scale * velocity)
        return np.ravel([velocity, a[:, rank:] @ bend @ bt[rank:] + pull / scale])

    solution = solve_ivp(
        derivative,
        (0, 1),
        np.ravel([0 * start, speed]),
        method="DOP853",
        first_step=1.0,
        rtol=1e-10,
        atol=1e-12 * thin.norm(speed) + 1e-300,
    )
    if not solution.success:
        raise ValueError(
            "The geodesic leaves the stratum before unit time. "
            "Use a shorter tangent_vector, or the retraction."
        )
    a, values, bt = thin.svd(start + solution.y[: start.size, -1].reshape(start.shape))
    return Point(left @ a, scale * values, bt @ right.conj().T).truncated(rank)
