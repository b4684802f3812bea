"""The general matrices of one rank, for Pymanopt's own solvers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...manifolds import derivatives, vectors
from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.matrix_objective import Evaluation
from .counted_objective import Calls


class GeneralStratum:
    """A stratum of ``BoundedRank``, with the other factors of its product."""

    def __init__(self, calls: Calls, rank: int) -> None:
        self._calls, self._layout = calls, calls.layout
        self.manifold = calls.layout.stratum(rank)

    def point(self, at: Any) -> Any:
        return self._layout.join(at.point, at.rest)

    def evaluate(self, point: Any) -> Evaluation:
        factors, rest = self._layout.split(point)
        return self._calls.evaluate(Point(*factors), tuple(map(np.asarray, rest)), True)

    def gradient(self, seen: Any) -> Any:
        return self._layout.join_vector(seen.gradient, seen.rest_gradient)

    def hessian(self, at: Any, vector: Any, regularization: Penalty) -> Any:
        own, rest = self._layout.split(vector)
        image, rest = self._calls.objective.hessian(at, own, rest)
        if np.any(regularization):
            image += derivatives.nuclear_norm_hessian(at.point, own, regularization)
        return self._layout.join_vector(image, rest)

    def first_step(self, seen: Any, step: float) -> float:
        factors = vectors.as_product(seen.point, gradient := seen.gradient)
        curvature = self._calls.objective.line_curvature(*factors)
        if curvature and curvature > 0:
            return vectors.inner_product(gradient, gradient) / curvature
        return step
