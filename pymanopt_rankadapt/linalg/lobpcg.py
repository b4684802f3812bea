"""The least eigenpairs of a Hermitian operator, by LOBPCG (Knyazev 2001).

The n×n operator A is restricted to the complement of some orthonormal columns. Each
step replaces a block X of shape (n, width) by the least Ritz vectors in the span of
[X P W]. Here P spans the last change of X, and W holds the preconditioned residuals
A X − X Λ. The three blocks are kept orthonormal, and only W needs a product with A.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from . import thin


class Eigenpairs(NamedTuple):
    """Ascending values, each an upper bound within its residual of an eigenvalue."""

    values: Array
    vectors: Array
    residuals: Array


def all_eigenpairs(multiply: Callable[[Array], Array], exclude: Array) -> Eigenpairs:
    """Return all eigenpairs on the complement of the orthonormal ``exclude``."""
    basis = np.linalg.qr(exclude, mode="complete")[0][:, exclude.shape[1] :]
    if basis.size:
        values, vectors = _eigh(basis.conj().T @ multiply(basis))
    else:
        values, vectors = _eigh(basis[:0])
    return Eigenpairs(values, basis @ vectors, np.zeros_like(values))


def least_eigenpairs(
    multiply: Callable[[Array], Array],
    exclude: Array,
    start: Array,
    rng: np.random.Generator,
    is_enough: Callable[[int, Array, Array], bool],
    precondition: Callable[[Array], Array] | None = None,
) -> Eigenpairs:
    """Return as many least eigenpairs as ``start`` has columns.

    They are orthogonal to ``exclude``, whose complement must have room for three such
    blocks. The iteration ends when ``is_enough`` accepts the step's number, the values
    and their residuals.
    """
    n, width = start.shape
    offset = exclude.shape[1]
    # The basis is [exclude X P W], and the images are the projection of A [X P W].
    basis = np.empty((n, offset + 3 * width), exclude.dtype, order="F")
    images = np.empty((n, 3 * width), exclude.dtype, order="F")
    basis[:, :offset] = exclude
    w = start
    size = 0
    step = 0
    while True:
        step += 1
        w = thin.orthonormalize(w, basis[:, : offset + size], rng)
        image = multiply(w)
        basis[:, offset + size : offset + size + width] = w
        images[:, size : size + width] = image - exclude @ (exclude.conj().T @ image)
        size += width

        space = basis[:, offset : offset + size]
        values, vectors = _eigh(space.conj().T @ images[:, :size])
        kept = _next_coordinates(vectors, width)
        basis[:, offset : offset + kept.shape[1]] = space @ kept
        images[:, : kept.shape[1]] = images[:, :size] @ kept
        size = kept.shape[1]

        x = basis[:, offset : offset + width]
        w = images[:, :width] - x * values[:width]
        residuals = np.sqrt(thin.column_dots(w, w))
        if is_enough(step, values[:width], residuals):
            return Eigenpairs(values[:width], x.copy(), residuals)
        if precondition:
            w = precondition(w)


def _next_coordinates(vectors: Array, width: int) -> Array:
    """Return the next [X P] in the current basis, from the coordinates of Ritz vectors.

    P spans the part of the current X that is orthogonal to the next X. The first step
    has no P.
    """
    least = vectors[:, :width]
    if len(vectors) <= width:
        return least
    higher = vectors[:, width:]
    change = higher @ np.linalg.qr(higher[:width].conj().T)[0]
    return np.hstack([least, change])


def _eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of the Hermitian part of a matrix."""
    return thin.eigh((matrix + matrix.conj().T) / 2)
