"""The largest singular triplets of an operator, by block Lanczos bidiagonalization."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .operators import Operator
from .thin import normal_like, orthonormalize, svd

# Up to this order, applying the operator to a whole basis is as cheap as iterating.
_SMALL = 40
# Blocks held before a restart. Memory is this many times (m + n) times the block.
_DEPTH = 6
# Only four are held where more would take over this many numbers.
_BASIS = 16_000_000


class Triplets(NamedTuple):
    """Singular vectors in columns, with descending values and their residuals.

    Each value is a lower bound, and within its residual of a singular value.
    """

    left: Array
    values: Array
    right: Array
    residuals: Array

    def leading(self, count: int) -> Triplets:
        return Triplets(*(part[..., :count] for part in self))

    def transposed(self) -> Triplets:
        return Triplets(self.right, self.values, self.left, self.residuals)


def partial_svd(
    operator: Operator,
    count: int,
    rng: np.random.Generator,
    *,
    exclude: tuple[Array, Array] | None = None,
    start: Array | None = None,
    extra: int = 4,
    tolerance: float = 1e-12,
    floor: float = 0.0,
    max_steps: int = 300,
    is_enough: Callable[[Array, Array], bool] | None = None,
) -> Triplets:
    """Return at least ``count`` leading triplets, or all if there are fewer.

    Args:
        operator: The matrix A.
        count: How many triplets must meet the tolerance.
        rng: The source of the random start.
        exclude: Orthonormal (U, V). The triplets are those of (I − UUᵀ) A (I − VVᵀ).
        start: Guesses for the right vectors.
        extra: Further triplets to carry, which speed up convergence.
        tolerance: The residual to reach, relative to the largest value.
        floor: Values that are safely below this need no more accuracy.
        max_steps: The most products with A, and with its transpose.
        is_enough: Sees the values and their residuals, and may end the search early.
    """
    m, n = operator.shape
    u, v = exclude or (np.zeros((size, 0), operator.dtype) for size in (m, n))
    room = min(m, n) - u.shape[1]
    width = count + extra
    if room <= max(_SMALL, 3 * width):
        return _whole_svd(operator, u, v, rng).leading(width)

    block = normal_like(rng, (n, width), v)
    if start is not None:
        # The random part stays in: a guess can be orthogonal to the top vector.
        known = min(count, start.shape[1])
        block[:, :known] = start[:, :known] + 0.01 / n**0.5 * block[:, :known]
    rank = u.shape[1]
    depth = min(max(_BASIS // ((m + n) * width), 4), _DEPTH)
    capacity = min(depth, room // width - 1, max_steps) * width
    lefts = np.empty((m, rank + capacity), u.dtype, order="F")
    rights = np.empty((n, rank + capacity), v.dtype, order="F")
    lefts[:, :rank], rights[:, :rank] = u, v
    core = np.zeros((capacity, capacity), u.dtype)
    size, single_pass = 0, max_steps < _DEPTH
    block = orthonormalize(block, v, rng, single_pass)
    for step in range(1, max_steps + 1):
        old, size = size, size + width
        new, held = slice(rank + old, rank + size), slice(rank, rank + size)
        rights[:, new] = block
        image = operator.matmat(block)
        lefts[:, new] = block = orthonormalize(
            image, lefts[:, : new.start], rng, single_pass
        )
        core[:size, old:size] = lefts[:, held].conj().T @ image
        del image  # this is the peak of a solve's memory
        image = operator.rmatmat(block)
        block = orthonormalize(image, rights[:, : new.stop], rng, single_pass)
        if step == 1 < max_steps:
            continue  # one step proves nothing

        left, values, right_t = svd(core[:size, :size])
        residuals = np.linalg.norm(
            (block.conj().T @ image) @ left[old:, :width], axis=0
        )
        wanted, errors = values[:count], residuals[:count]
        settled = errors <= tolerance * values[0]
        # A value just under the floor must be earned by a longer look.
        settled |= wanted + errors * max(_DEPTH / step, 2) <= floor
        if step == max_steps or settled.all():
            break
        if is_enough is not None and is_enough(values[:width], residuals):
            break
        if size == capacity:
            size = capacity // width // 2 * width
            lefts[:, rank : rank + size] = lefts[:, held] @ left[:, :size]
            rights[:, rank : rank + size] = rights[:, held] @ right_t[:size].conj().T
            core[:] = 0
            core[:size, :size] = np.diag(values[:size])
    return Triplets(
        lefts[:, held] @ left[:, :width],
        values[:width],
        rights[:, held] @ right_t[:width].conj().T,
        residuals,
    )


def _whole_svd(
    operator: Operator, u: Array, v: Array, rng: np.random.Generator
) -> Triplets:
    m, n = operator.shape
    if m < n:
        return _whole_svd(operator.transposed(), v, u, rng).transposed()
    if u.shape[1] == n:
        return Triplets(u[:, :0], np.zeros(0), v[:, :0], np.zeros(0))
    right = np.linalg.qr(v, mode="complete")[0][:, v.shape[1] :]
    image = operator.matmat(right)
    left = orthonormalize(image, u, rng)
    a, values, bt = svd(left.conj().T @ image)
    return Triplets(left @ a, values, right @ bt.conj().T, np.zeros_like(values))
