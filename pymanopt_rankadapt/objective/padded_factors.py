"""Factors with further columns that leave the matrix unchanged.

The user's functions are never called with factors of width zero. And JAX compiles a
function anew for each shape, so it is shown only a few widths.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.derivatives import checked_factors
from ..manifolds.points import Point, widened

# For JAX, the widths of factors are multiples of this. Tuned.
JAX_STRIDE = 8
# The singular value of a padding column: positive, as those of a point are, and far
# below the rounding error of any data. Tuned.
_PADDING_VALUE = 2.0**-300


def padded_width(point: Point, *, extra: int, stride: int) -> int:
    """Round the rank plus ``extra`` up to a multiple of ``stride``, up to min(m, n)."""
    width = math.ceil((len(point.s) + extra) / stride) * stride
    return min(width, len(point.u), point.vt.shape[1])


def extended_block(basis: Array, block: Array, width: int) -> Array:
    """Extend a block to ``width`` orthonormal columns, orthogonal to a basis.

    The block must itself be orthonormal and orthogonal to the basis. The new columns
    are pseudo-random, and the same for the same arguments.
    """
    if block.shape[1] == width:
        return block
    rng = np.random.default_rng(width)
    noise = thin.normal_like(rng, (len(block), width - block.shape[1]), basis)
    new_columns = thin.orthonormalize(noise, np.hstack([basis, block]), rng)
    return np.hstack([block, new_columns])


def orthogonal_block(basis: Array, width: int) -> Array:
    """Return ``width`` orthonormal columns that are orthogonal to a basis."""
    return extended_block(basis, basis[:, :0], width)


def padded_point(point: Point, width: int) -> Point:
    """Return the same matrix, to rounding, with orthonormal factors of this width."""
    u, s, vt = point
    extra = width - len(s)
    left = orthogonal_block(u, extra)
    right = orthogonal_block(vt.conj().T, extra)
    return widened(point, left, np.full(extra, _PADDING_VALUE), right)


def unpadded_derivatives(
    point: Point, padded: Point, gradient: Sequence[Array]
) -> tuple[Array, Array, Array]:
    """Check the ``(du, ds, dvt)`` of a padded point, and cut them to ``point``."""
    du, ds, dvt = checked_factors(padded, gradient)
    rank = len(point.s)
    return du[:, :rank], ds[:rank], dvt[:rank]
