"""The least eigenpairs of a Hermitian operator, by Knyazev's LOBPCG."""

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
    """The whole spectrum on the complement of some orthonormal columns."""
    basis = np.linalg.qr(exclude, mode="complete")[0][:, exclude.shape[1] :]
    values, vectors = _eigh(
        basis.conj().T @ multiply(basis) if basis.size else basis[:0]
    )
    return Eigenpairs(values, basis @ vectors, np.zeros_like(values))


def least_eigenpairs(
    multiply: Callable[[Array], Array],
    exclude: Array,
    start: Array,
    rng: np.random.Generator,
    is_enough: Callable[[int, Array, Array], bool],
    precondition: Callable[[Array], Array] | None = None,
) -> Eigenpairs:
    """Iterate on a block of the width of ``start``, orthogonal to ``exclude``.

    ``is_enough`` sees the step's number, the values and their residuals. The
    complement must have room for three such blocks.
    """
    (n, width), known = start.shape, exclude.shape[1]
    # Behind the excluded columns: the vectors, their last change, and the residuals.
    basis = np.empty((n, known + 3 * width), exclude.dtype, order="F")
    images = np.empty((n, 3 * width), exclude.dtype, order="F")
    basis[:, :known] = exclude
    size, new, step = 0, start, 0
    while True:
        new = thin.orthonormalize(new, basis[:, : known + size], rng)
        image = multiply(new)
        basis[:, known + size : known + size + width] = new
        images[:, size : size + width] = image - exclude @ (exclude.conj().T @ image)
        size += width
        space = basis[:, known : known + size]
        values, vectors = _eigh(space.conj().T @ images[:, :size])
        kept = vectors[:, :width]
        if size > width:
            others = vectors[:, width:]
            kept = np.hstack([kept, others @ np.linalg.qr(others[:width].conj().T)[0]])
        basis[:, known : known + kept.shape[1]] = space @ kept
        images[:, : kept.shape[1]] = images[:, :size] @ kept
        size, step = kept.shape[1], step + 1
        found = basis[:, known : known + width]
        new = images[:, :width] - found * values[:width]
        residuals = np.sqrt(thin.column_dots(new, new))
        if is_enough(step, values[:width], residuals):
            return Eigenpairs(values[:width], found.copy(), residuals)
        new = precondition(new) if precondition else new


def _eigh(matrix: Array) -> tuple[Array, Array]:
    return thin.eigh((matrix + matrix.conj().T) / 2)
