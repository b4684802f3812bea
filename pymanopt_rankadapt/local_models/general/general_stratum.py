"""The general matrices of one rank, for Pymanopt's own solvers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...manifolds import derivatives, vectors
from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.matrix_objective import Evaluation, ObjectiveWithHessian
from .counted_objective import CountedObjective


class GeneralStratum:
    """A stratum of ``BoundedRank``, with the other factors of its product."""

    def __init__(self, counted: CountedObjective, rank: int) -> None:
        self._counted, self._layout = counted, counted.layout
        self.manifold = counted.layout.stratum(rank)

    def point(self, iterate: Any) -> Any:
        return self._layout.join(iterate.point, iterate.other_factors)

    def evaluate(self, point: Any) -> Evaluation:
        factors, other_factors = self._layout.split(point)
        return self._counted.evaluate(
            Point(*factors), tuple(map(np.asarray, other_factors)), True
        )

    def gradient(self, regularized: Any) -> Any:
        return self._layout.join_vector(
            regularized.gradient, regularized.other_gradients
        )

    def hessian(self, iterate: Any, vector: Any, regularization: Penalty) -> Any:
        own, other_factors = self._layout.split(vector)
        assert isinstance(self._counted.objective, ObjectiveWithHessian)
        image, other_factors = self._counted.objective.hessian(
            iterate, own, other_factors
        )
        if np.any(regularization):
            image += derivatives.nuclear_norm_hessian(
                iterate.point, own, regularization
            )
        return self._layout.join_vector(image, other_factors)

    def first_step(self, regularized: Any, step: float) -> float:
        factors = vectors.as_product(
            regularized.point, gradient := regularized.gradient
        )
        curvature = self._counted.objective.line_curvature(*factors)
        if curvature and curvature > 0:
            return vectors.inner_product(gradient, gradient) / curvature
        return step
