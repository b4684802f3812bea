"""The constraints on X = Y Yᴴ that an n×r factor Y can keep exactly.

Each splits the rows of Y into parts Yᵢ, and puts each part on a sphere or on a Stiefel
manifold:

    RowNorms      nothing, or ‖Y‖² = tr X, or the squared norm Xᵢᵢ of each row is fixed
    GroupNorms    ‖Yᵢ‖² is fixed for each group of rows
    Frames        Yᵢ Yᵢᴴ = I for each block of d consecutive rows

The normal space at Y consists of the matrices Λ Y, where the Hermitian n×n matrix Λ has
one number for each sphere on its diagonal, or one d×d block for each frame. Such a Λ is
stored as a number, as an n×1 column, or as an (n/d)×d×d stack; ``by_rows`` applies it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from .._checks import Array
from ..linalg import thin


def by_rows(factors: Array | float, y: Array) -> Array:
    """Return Λ Y, for Λ as a number, a column, or a stack of diagonal blocks."""
    if isinstance(factors, np.ndarray) and factors.ndim == 3:
        count, order, _ = factors.shape
        row_blocks = y.reshape(count, order, y.shape[1])
        return (factors @ row_blocks).reshape(y.shape)
    return factors * y


@dataclass(frozen=True, eq=False)
class RowNorms:
    """The factors with a fixed norm of each row, or of all of Y, or with none fixed."""

    squares: Array | None
    """The squared norms: n×1 for those of the rows, 1×1 for that of Y, or None."""

    @property
    def min_rank(self) -> int:
        """The least rank of a matrix of the set."""
        return 0 if self.squares is None else 1

    @property
    def codimension(self) -> int:
        """The number of real equations that define the set."""
        return 0 if self.squares is None else len(self.squares)

    @property
    def trace(self) -> float:
        """The trace of every matrix of the set, or infinity if it is not fixed."""
        return math.inf if self.squares is None else float(self.squares.sum())

    def radial(self, y: Array, vector: Array) -> Array | float:
        """Return the Λ for which Λ Y is the normal part of a vector Z.

        On a sphere of squared radius cᵢ, it is Λᵢ = Re ⟨Yᵢ, Zᵢ⟩ / cᵢ.
        """
        if self.squares is None:
            return 0.0
        return self._inner_products(y, vector) / self.squares

    def tangent(self, y: Array, vector: Array) -> Array:
        """Return the projection Z − Λ Y of a vector Z on the tangent space at Y."""
        if self.squares is None:
            return vector
        return vector - by_rows(self.radial(y, vector), y)

    def stretch(self, y: Array) -> Array | float:
        """Return the Λ for which Λ Y is the nearest factor of the set.

        On a sphere it is Λᵢ = √cᵢ / ‖Yᵢ‖. It is not defined if nothing is fixed.
        """
        return self.radial(y, y) ** -0.5

    def nearest(self, y: Array) -> Array:
        """Return the nearest factor of the set. A part Yᵢ of zeros turns to NaN."""
        if self.squares is None:
            return y
        return by_rows(self.stretch(y), y)

    def geodesic(self, y: Array, vector: Array) -> Array:
        """Follow the geodesic from Y with the initial velocity Z, for unit time.

        On a sphere it ends at Yᵢ cos θ + Zᵢ sin θ / θ, with θ = ‖Zᵢ‖ / √cᵢ.
        """
        if self.squares is None:
            return y + vector
        angles = np.sqrt(self.radial(vector, vector))
        return np.cos(angles) * y + np.sinc(angles / np.pi) * vector

    def _inner_products(self, a: Array, b: Array) -> Array | float:
        """Return Re ⟨Aᵢ, Bᵢ⟩ for each sphere, as one number or with one in each row."""
        if self.codimension == 1:
            return thin.dot(a, b)
        return (a.conj() * b).real @ np.ones((a.shape[1], 1))


@dataclass(frozen=True, eq=False)
class GroupNorms(RowNorms):
    """The factors with a fixed Frobenius norm of each group of rows."""

    squares: Array
    """For each row, the squared norm of its whole group, as an n×1 column."""
    groups: Array
    """For each row, the number of its group. The numbers start at 0 and skip none."""

    @property
    def codimension(self) -> int:
        return int(self.groups.max()) + 1

    @property
    def trace(self) -> float:
        group_sizes = np.bincount(self.groups)[self.groups, None]
        return float(np.sum(self.squares / group_sizes))

    def _inner_products(self, a: Array, b: Array) -> Array:
        by_row = np.einsum("ij,ij->i", a.conj(), b).real
        by_group = np.bincount(self.groups, weights=by_row)
        return by_group[self.groups, None]


@dataclass(frozen=True, eq=False)
class Frames(RowNorms):
    """The factors with orthonormal rows in each block. ``squares`` is all ones."""

    block: int
    """The number d of rows in a block."""
    is_complex: bool

    @property
    def min_rank(self) -> int:
        return self.block

    @property
    def codimension(self) -> int:
        d = self.block
        block_count = int(self.trace) // d  # the trace is n
        equations_per_block = d * d if self.is_complex else d * (d + 1) // 2
        return block_count * equations_per_block

    def radial(self, y: Array, vector: Array) -> Array:
        """Return the stack of Λᵢ = (Zᵢ Yᵢᴴ + Yᵢ Zᵢᴴ) / 2, for a vector Z."""
        products = self._as_stack(vector) @ _adjoint(self._as_stack(y))
        return (products + _adjoint(products)) / 2

    def stretch(self, y: Array) -> Array:
        """Return the stack of (Yᵢ Yᵢᴴ)^(−1/2), with NaN for a rank-deficient block."""
        grams = np.nan_to_num(self.radial(y, y))
        eigenvalues, eigenvectors = thin.eigh(grams)
        rounding_levels = y.shape[1] * thin.EPS * eigenvalues[:, -1]
        is_singular = eigenvalues[:, 0] <= rounding_levels
        eigenvalues[is_singular] = np.nan
        return eigenvectors * eigenvalues[:, None] ** -0.5 @ _adjoint(eigenvectors)

    def geodesic(self, y: Array, vector: Array) -> Array:
        """Follow each block's geodesic for unit time (Edelman, Arias and Smith, 1998).

        With the r×d frame F = Yᵢᴴ, its velocity D = Zᵢᴴ, A = Fᴴ D and S = Dᴴ D, the
        geodesic ends at [F, D] exp([[A, −S], [I, A]]) [I; 0] exp(−A).
        """
        d = self.block
        F = _adjoint(self._as_stack(y))
        D = _adjoint(self._as_stack(vector))
        A = _adjoint(F) @ D
        S = _adjoint(D) @ D
        identity = np.broadcast_to(np.eye(d), A.shape)
        flow = scipy.linalg.expm(np.block([[A, -S], [identity, A]]))
        end = np.dstack([F, D]) @ flow[..., :d] @ scipy.linalg.expm(-A)
        return _adjoint(end).reshape(y.shape)

    def _as_stack(self, y: Array) -> Array:
        """Reshape an n×r array to the (n/d)×d×r stack of its blocks of rows."""
        return y.reshape(len(y) // self.block, self.block, y.shape[1])


def _adjoint(stack: Array) -> Array:
    """Return the conjugate transpose of each matrix of a stack."""
    return stack.conj().swapaxes(1, 2)
