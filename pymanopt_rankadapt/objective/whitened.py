"""A cost in the variable Z of X = L Z Rᴴ, which has the same rank."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from .._checks import Array
from ..linalg.operators import Operator
from ..manifolds.points import Point, from_product
from ..manifolds.retraction import positive
from . import normal
from .layout import OtherFactors
from .matrix_objective import Evaluation, NormalPart, Objective


class Change(NamedTuple):
    """L or R, and its inverse.

    None stands for the identity, and a vector for a diagonal matrix.
    """

    matrix: Array | None = None
    inverse: Array | None = None

    def then(self, other: Change) -> Change:
        """The change that whitens the result of this one by another."""
        if self.matrix is None or self.inverse is None:
            return other
        return Change(self.matrix @ other.matrix, other.inverse @ self.inverse)


class _Source(NamedTuple):
    owner: Whitened
    outer: Evaluation


def unwhitened(iterate: Evaluation) -> Evaluation:
    """An evaluation in the user's own variable."""
    return iterate.memo.outer if isinstance(iterate.memo, _Source) else iterate


class Whitened(Objective):
    """A cost with no penalty, as a function of Z.

    On a sphere, X is L Z Rᴴ scaled to the radius.
    """

    is_builtin = False

    def __init__(self, objective: Objective, changes: tuple[Change, ...]) -> None:
        self._objective, self.layout = objective, objective.layout
        self.changes = changes

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self._objective.precision

    def describe(self) -> str:
        return self._objective.describe()

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        left, right = (change.matrix for change in self.changes)
        mapped = _mapped(point, left, right)
        nearest = mapped._replace(s=self.layout.variety.constraint.nearest(mapped.s))
        stretch = nearest.s[0] / mapped.s[0] if len(point.s) else 1.0
        outer = self._objective.evaluate(nearest, other_factors)
        return self._pulled_back(point, outer, stretch)

    def expressed(self, iterate: Evaluation) -> Evaluation:
        """Any evaluation of the cost, as one in Z."""
        if isinstance(iterate.memo, _Source) and iterate.memo.owner is self:
            return iterate
        outer, (left, right) = unwhitened(iterate), (x.inverse for x in self.changes)
        return self._pulled_back(_mapped(outer.point, left, right), outer)

    def factors_in_x(self, left: Array, right: Array) -> tuple[Array, Array]:
        """Those of X, for the Z that is ``left @ right.T``."""
        return _times(self.changes[0].matrix, left), _times(
            self.changes[1].matrix, right
        )

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        part = self._objective.normal_part(outer := unwhitened(iterate))
        if outer is iterate:
            return part
        bases, sides = (outer.point.u, outer.point.vt.conj().T), (outer.gv, outer.gtu)
        operators = part.operator, part.operator.transposed()

        def times(block: Array, side: int) -> Array:
            own, other = bases[side], bases[1 - side]
            block = _times(self.changes[1 - side].matrix, block)
            inside = other.conj().T @ block
            block = block - other @ inside
            image = sides[side] @ inside + own @ (sides[1 - side].conj().T @ block)
            image += normal.times(operators[side], other, own, block)
            return _adjoint_times(self.changes[side].matrix, image)

        whole = part.operator
        return part._replace(
            operator=Operator(
                whole.shape,
                lambda x: times(x, 0),
                lambda x: times(x, 1),
                None,
                whole.dtype,
            )
        )

    def _pulled_back(
        self, point: Point, outer: Evaluation, stretch: float = 1.0
    ) -> Evaluation:
        # R V lies in X's row space, on which the gradient is known.
        (u, _, vt), (left, right) = outer.point, (x.matrix for x in self.changes)
        gv = outer.gv @ (vt @ _times(right, point.vt.conj().T))
        gtu = outer.gtu @ (u.conj().T @ _times(left, point.u))
        sides = (
            stretch * _adjoint_times(left, gv),
            stretch * _adjoint_times(right, gtu),
            outer.other_gradients,
        )
        cost = outer.cost if outer.gradient_norm < math.inf else math.inf
        return self.from_sides(
            point, outer.other_factors, cost, sides, memo=_Source(self, outer)
        )


def _mapped(point: Point, left: Array | None, right: Array | None) -> Point:
    u, s, vt = point
    if not len(s):
        return point
    factors = _times(left, u) * s, _times(right, vt.conj().T)
    # With the largest rows first, a QR factorization keeps the digits of the smallest.
    rows, cols = (np.argsort(-np.abs(x).sum(axis=1)) for x in factors)
    u, s, vt = from_product(factors[0][rows], factors[1][cols])
    return Point(u[np.argsort(rows)], positive(s, s[0]), vt[:, np.argsort(cols)])


def _times(matrix: Array | None, block: Array) -> Array:
    if matrix is None:
        return block
    return matrix[:, None] * block if matrix.ndim == 1 else matrix @ block


def _adjoint_times(matrix: Array | None, block: Array) -> Array:
    if matrix is None or matrix.ndim == 1:
        return _times(matrix, block)
    return np.conj(block.conj().T @ matrix).T
