"""A preconditioner that is learned from products with the Hessian.

If the cost is a sum over the rows of X, the Hessian in A of X + A Vᵀ has one r×r block
for each row, and r products give them all exactly. Otherwise a scale for each row
comes from equilibration by random products. The same goes for the columns.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..._checks import Array
from ...linalg import blocks, thin
from ...objective.matrix_objective import Evaluation, Sides
from .difference_hessian import Hessian

Map = Callable[[Array], Array]

# Blocks that predict a further product to this relative error are taken as exact.
_SEPARABLE = 1e-3
# Blocks get this share of their typical curvature as a ridge, so that a row whose
# data barely see the factors does not leap.
_RIDGE = 1e-3
# The blocks that show that curvature, and the share at which it is only rounding.
_SAMPLE, _SINGULAR = 200, 1e-13
# Sweeps of equilibration: the first time, and from the last scales. Each takes
# products with this many random columns in all.
_FIRST_SWEEPS, _LATER_SWEEPS, _COLUMNS = 5, 1, 6


def _typical_curvature(found: Array) -> float:
    """The median least eigenvalue of blocks, or their diagonal if most are singular."""
    diagonal = np.einsum("iij->ij", found)
    if not diagonal.any():
        return 1.0
    typical = float(np.median(diagonal[diagonal > 0]))
    sample = found.T[:: found.shape[2] // _SAMPLE + 1]
    least = float(np.median(np.linalg.eigvalsh(sample)[:, 0]))
    return least if least > _SINGULAR * typical else typical


class LearnedScaling:
    """Learns anew at each point, starting from what it knew."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._row_scales: dict[int, Array] = {}
        """For the parts of a vector that have proved not to be separable."""
        self._inverses: list[Map] = []
        self._bases: tuple[Array, ...] = ()

    def learn(self, hessian: Hessian) -> None:
        a, b, other_factors = hessian.sides(np.empty(hessian.size))
        # A complex number counts as two real columns.
        shapes = [thin.rows_as_reals(x).shape for x in (a, b)]
        shapes += [(part.size, 1) for part in other_factors]
        stiffness = np.repeat(
            hessian.penalty / hessian.iterate.point.s, a.itemsize // 8
        )
        self._inverses = [
            self._inverse(
                index,
                partial(hessian.one_sided, index),
                shape,
                stiffness if index < 2 else np.zeros(1),
            )
            for index, shape in enumerate(shapes)
        ]
        self._bases = hessian.v, hessian.u

    def apply(self, iterate: Evaluation, sides: Sides) -> Sides:
        """Precondition a gradient at the point learned, or at one nearby."""
        turns = (
            iterate.point.vt @ self._bases[0],
            iterate.point.u.conj().T @ self._bases[1],
        )
        a, b = (
            thin.shaped_like(
                thin.as_reals(inverse(thin.rows_as_reals(part @ turn))), part
            )
            @ turn.conj().T
            for inverse, part, turn in zip(self._inverses, sides[:2], turns)
        )
        other_factors = zip(self._inverses[2:], sides[2])
        return (
            a,
            b,
            tuple(f(x.reshape(-1, 1)).reshape(x.shape) for f, x in other_factors),
        )

    def _inverse(
        self, index: int, multiply: Map, shape: tuple[int, ...], stiffness: Array
    ) -> Map:
        size, rank = shape
        if not rank:
            return np.copy
        if index not in self._row_scales and size * rank**2 <= blocks.MAX_CELLS:
            found = np.array([multiply(np.tile(x, (size, 1))).T for x in np.eye(rank)])
            found = (found + found.transpose(1, 0, 2)) / 2
            test = self._signs(shape)
            image, diagonal = multiply(test), np.einsum("iij->ij", found)
            error = image - blocks.times(found, test)
            # One stiff row can make up the whole norm, so a typical row must agree too.
            typical = [np.median(np.linalg.norm(x, axis=1)) for x in (error, image)]
            if (
                thin.norm(error) <= _SEPARABLE * thin.norm(image)
                and typical[0] <= _SEPARABLE * typical[1] + thin.EPS * thin.norm(image)
                and diagonal.min() >= -_SEPARABLE * diagonal.max()
            ):
                ridge = _RIDGE * _typical_curvature(found) + stiffness[:, None]
                return blocks.BlockInverse(found, ridge)
        return self._equilibrated(index, lambda x: multiply(x) + stiffness * x, shape)

    def _equilibrated(self, index: int, multiply: Map, shape: tuple[int, ...]) -> Map:
        """Find a diagonal D that gives D H D rows of like size."""
        size, rank = shape
        sweeps = _LATER_SWEEPS if index in self._row_scales else _FIRST_SWEEPS
        rows = self._row_scales.get(index, np.ones((size, 1)))
        for _ in range(sweeps):
            images = [
                rows * multiply(rows * self._signs(shape))
                for _ in range(-(-_COLUMNS // rank))
            ]
            squares = np.mean(np.hstack(images) ** 2, axis=1, keepdims=True)
            if squares.any():
                rows = rows * (squares + thin.EPS**2 * squares.max()) ** -0.25
        self._row_scales[index] = rows
        return lambda x: rows**2 * x

    def _signs(self, shape: tuple[int, ...]) -> Array:
        return self._rng.choice([-1.0, 1.0], shape)
