"""Factorizations of tall, thin matrices.

They go through NumPy alone. SciPy's wheels carry a second BLAS, and calling the two in
turn makes their thread pools fight, which slowed whole solves sixfold.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.linalg

from .._checks import Array

EPS = float(np.finfo(float).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)


class NotFinite(FloatingPointError):
    """Our own arithmetic met NaN or infinity. The user's exceptions are never this."""

    def __init__(self, what: str = "A factor or a gradient") -> None:
        super().__init__(f"{what} is not finite.")


def dot(a: Array, b: Array) -> float:
    """The Frobenius inner product, of which complex arrays give the real part."""
    return float(np.vdot(a, b).real)


def norm(a: Array) -> float:
    """The Frobenius norm."""
    return math.sqrt(dot(a, a))


def column_dots(a: Array, b: Array) -> Array:
    """The inner product of each column of one array with that of the other."""
    return np.einsum("ij,ij->j", a.conj(), b).real


def normal_like(rng: Any, shape: tuple[int, ...], like: Array) -> Array:
    """Standard normal numbers, which are complex if ``like`` is."""
    draw = rng.standard_normal(shape)
    if like.dtype.kind == "c":
        return (draw + 1j * rng.standard_normal(shape)) / math.sqrt(2)
    return draw


def rows_as_reals(array: Array) -> Array:
    """The array, with each complex number as two real ones side by side."""
    kind = complex if array.dtype.kind == "c" else float
    return np.ascontiguousarray(array, kind).view(float)


def as_reals(array: Array) -> Array:
    """The real numbers of an array in one dimension: a view, if it is contiguous."""
    return rows_as_reals(array).reshape(-1)


def shaped_like(reals: Array, like: Array) -> Array:
    """The inverse of ``as_reals``."""
    return reals.view(complex if like.dtype.kind == "c" else float).reshape(like.shape)


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD ``u, s, vt``, of a matrix that is checked to be finite."""
    if matrix.size == 0:
        return matrix[:, :0], np.zeros(0), matrix[:0]
    if not math.isfinite(abs(matrix.sum())):
        raise NotFinite
    try:
        u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    except np.linalg.LinAlgError:  # the fast driver fails to converge, very rarely
        return scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vt


def eigh(matrix: Array) -> tuple[Array, Array]:
    """The eigenpairs of a Hermitian matrix that is checked to be finite."""
    if not np.isfinite(matrix).all():
        raise NotFinite
    try:
        values, vectors = np.linalg.eigh(matrix)
    except np.linalg.LinAlgError:  # as for the SVD
        return scipy.linalg.eigh(matrix, driver="ev")
    return values, vectors


def triangular(matrix: Array) -> Array:
    """The factor R of a QR factorization, which has the matrix's inner products."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def inverse_cholesky(gram: Array) -> tuple[Array, Array] | None:
    """Return the upper Cholesky factor and its inverse, or None if there is none."""
    try:
        factor = np.linalg.cholesky(gram).conj().T
        return factor, np.linalg.inv(factor)
    except np.linalg.LinAlgError:
        return None


def svd_of_product(left: Array, right: Array) -> tuple[Array, Array, Array]:
    """Return ``u, s, v`` with ``(u * s) @ v.conj().T == left @ right.conj().T``."""
    left_basis, left_core = np.linalg.qr(left)
    right_basis, right_core = np.linalg.qr(right)
    u, s, vt = svd(left_core @ right_core.conj().T)
    return left_basis @ u, s, right_basis @ vt.conj().T


def extension(basis: Array, block: Array) -> Array:
    """Orthonormal columns that extend a basis to hold a block, as many as fit."""
    return np.linalg.qr(np.hstack([basis, block]))[0][:, basis.shape[1] :]


def polished(basis: Array) -> Array:
    """Remove a small loss of orthonormality, moving the basis as little as can be."""
    return basis @ (1.5 * np.eye(basis.shape[1]) - 0.5 * (basis.conj().T @ basis))


def is_orthonormal(basis: Array) -> bool:
    """Whether the columns are orthonormal to rounding."""
    defect = basis.conj().T @ basis - np.eye(basis.shape[1])
    return bool(np.abs(defect).max(initial=0) <= 1e-13)


def orthonormalize(
    block: Array, against: Array, rng: np.random.Generator, single_pass: bool = False
) -> Array:
    """An orthonormal basis for ``block`` with the span of ``against`` removed.

    The result has the width of ``block``: random directions replace lost ones.
    Being ``single_pass`` saves a pass, but errors then grow along a chain of calls.
    """
    for _ in range(8):
        overlap = against.conj().T @ block
        remainder = block - against @ overlap if overlap.size else block
        gram = remainder.conj().T @ remainder
        lengths = np.sqrt(gram.diagonal().real + column_dots(overlap, overlap))
        if not math.isfinite(lengths.sum()):
            break
        factors = inverse_cholesky(gram)
        # Rounding errors grow by the square of this.
        growth = np.abs(lengths[:, None] * factors[1]).max() if factors else math.inf
        if factors and growth < 1e6:
            block = remainder @ factors[1]
            if growth < (10 if single_pass else 1.5):
                return block
        else:
            noise = rng.standard_normal(block.shape) / math.sqrt(len(block))
            unit = remainder / np.where(lengths > 0, lengths, 1)
            block = np.linalg.qr(unit + EPS * noise)[0]
    raise NotFinite
