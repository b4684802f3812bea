"""Huber's loss on the trusted cells of a dense matrix."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.operators import Operator
from ...manifolds import BoundedRank
from ...manifolds.points import Point
from ...objective.layout import Layout, OtherFactors
from ...objective.matrix_objective import Evaluation, NormalPart, ObjectiveWithHessian

# The cells of a band of rows, which stays in the cache through all its passes.
_BAND = 1 << 15
# A band has at least this many rows, or its products would be slow.
_LEAST_ROWS = 32


def residuals(data: Array, point: Point) -> Iterator[tuple[slice, Array]]:
    """X less the data, a band of rows at a time."""
    left, step = point.u * point.s, max(_BAND // data.shape[1], _LEAST_ROWS)
    for first in range(0, len(data), step):
        band = left[rows := slice(first, first + step)] @ point.vt
        band -= data[rows]
        yield rows, band


class TrimmedHuber(ObjectiveWithHessian):
    """Squares up to a threshold, and a constant slope beyond."""

    is_quadratic = False

    def __init__(
        self, data: Array, is_trusted: Array, threshold: float, max_rank: int
    ) -> None:
        self._data, self._is_trusted, self._threshold = data, is_trusted, threshold
        self.layout = Layout(BoundedRank(len(data), data.shape[1], max_rank))

    def describe(self) -> str:
        return "dense Huber loss"

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        u, v, cost = point.u, np.ascontiguousarray(point.vt.T), 0.0
        gv, utg = np.empty(u.shape), np.zeros(point.vt.shape)
        for rows, band in residuals(self._data, point):
            slopes = self._slopes(rows, band)
            cost += thin.dot(slopes, band) - thin.dot(slopes, slopes) / 2
            gv[rows] = slopes @ v
            utg += u[rows].T @ slopes
        return self.from_sides(point, other_factors, cost, (gv, utg.T.copy(), ()))

    def gradient(self, point: Point) -> Array:
        whole = np.empty(self._data.shape, np.float32)  # it only chooses directions
        for rows, band in residuals(self._data, point):
            whole[rows] = self._slopes(rows, band) / self._threshold
        return whole

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        # Most runs ask only for the penalty, and so never form the gradient.
        whole = cache(
            lambda: single_operator(self.gradient(iterate.point), self._threshold)
        )
        products = (lambda x: whole().matmat(x)), (lambda x: whole().rmatmat(x))
        return NormalPart(Operator(self._data.shape, *products), 0.0)

    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        raise NotImplementedError("Pymanopt's own solvers are not run on this cost.")

    def _slopes(self, rows: slice, band: Array) -> Array:
        slopes = np.clip(band, -self._threshold, self._threshold)
        slopes *= self._is_trusted[rows]
        return slopes


def single_operator(matrix: Array, unit: float = 1.0) -> Operator:
    """A multiple of a float32 matrix, which is never cast as a whole."""
    return Operator(
        matrix.shape,
        lambda block: unit * (matrix @ block.astype(np.float32)).astype(float),
        lambda block: unit * (block.T.astype(np.float32) @ matrix).T.astype(float),
    )
