"""Better new components than the top of the normal part, where that misleads."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.operators import Operator
from ...linalg.partial_svd import Triplets
from ...manifolds.points import Point
from ...objective.matrix_objective import Evaluation, Preconditioner
from ...objective.normal import Spectrum

# Alternating solves that shape a new component, under a preconditioner.
_SWEEPS = 4


class Equilibrated:
    """The normal part with its rows and columns brought to a like size.

    In sampled data, one heavy row gives a singular value that can stand above the
    signal's, with a vector that is a spike on that row.
    """

    def __init__(
        self, gradient: Operator, point: Point, magnitudes: tuple[Array, Array] | None
    ) -> None:
        self._gradient, self._bases = gradient, (point.u, point.vt.conj().T)
        self._scales: list[Any] = [1.0, 1.0]
        self._is_plain = magnitudes is None
        if magnitudes is not None:
            self._scales = [
                np.sqrt(x**2 + np.mean(x**2) / 4)[:, None] for x in magnitudes
            ]

    @property
    def operator(self) -> Operator:
        # Not stored: a reference cycle would keep an array of the data's size alive.
        if self._is_plain:
            return self._gradient
        return Operator(
            self._gradient.shape,
            lambda block: self._through(self._gradient.matmat, block, 1),
            lambda block: self._through(self._gradient.rmatmat, block, 0),
            dtype=self._bases[0].dtype,
        )

    def descent(self, triplets: Triplets, rng: np.random.Generator) -> Point:
        """Minus the normal part, within the spaces that these triplets point to."""
        vectors = triplets.left, triplets.right
        left, right = (
            thin.orthonormalize(scale * block, basis, rng)
            for scale, block, basis in zip(self._scales, vectors, self._bases)
        )
        a, values, bt = thin.svd(left.conj().T @ self._gradient.matmat(right))
        count = int(np.count_nonzero(values > 64 * thin.EPS * values[0]))
        return Point(-left @ a, values, bt @ right.conj().T).truncated(count)

    def _through(
        self, multiply: Callable[[Array], Array], block: Array, side: int
    ) -> Array:
        inner, outer = self._bases[side], self._bases[1 - side]
        block = block / self._scales[side]
        if inner.size:
            block -= inner @ (inner.conj().T @ block)
        block = multiply(block)
        if outer.size:
            block = block - outer @ (outer.conj().T @ block)
        return block / self._scales[1 - side]


def preconditioned(
    iterate: Evaluation,
    gradient: Operator,
    given: Preconditioner,
    top: Spectrum,
    descent: Point,
    rng: np.random.Generator,
) -> Point:
    """Turn new components towards those that gain most, by alternating solves.

    The top of N is the steepest direction. Where the cost is stiff, that is one of
    little gain. The preconditioner solves for each side with the other held fixed.
    """
    if not len(descent.s):
        return descent
    model, bases = (
        top.descent(len(top.excess)),
        (iterate.point.u, iterate.point.vt.conj().T),
    )
    left, right = model.u * model.s, model.vt.conj().T
    u, v = descent.u, descent.vt.conj().T
    for _ in range(_SWEEPS):
        sides = left @ (right.conj().T @ v), right @ (left.conj().T @ u), ()
        alone = replace(iterate, point=Point(u, descent.s, v.conj().T))
        a, b, _ = given.apply(alone, sides)
        # Each side holds half the core. The other half belongs to it too.
        core = u.conj().T @ a
        u, v = (
            thin.orthonormalize(x, basis, rng)
            for x, basis in zip((a + u @ core, b + v @ core.conj().T), bases)
        )
    p, values, qt = thin.svd(u.conj().T @ gradient.matmat(v))
    count = int(np.count_nonzero(values > thin.EPS * descent.s[0]))
    found = Point(-u @ p, values, qt @ v.conj().T).truncated(count)
    return found if count else descent
