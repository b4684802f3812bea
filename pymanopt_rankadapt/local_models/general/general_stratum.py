"""The general matrices of one rank, for Pymanopt's own optimizers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...manifolds import derivatives, vectors
from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.matrix_objective import Evaluation, ObjectiveWithHessian
from ..local_model import Stratum
from .counted_objective import CountedObjective


class GeneralStratum(Stratum[Evaluation]):
    """A stratum of ``BoundedRank``, with the other factors of its product."""

    def __init__(self, counted: CountedObjective, rank: int) -> None:
        self._counted = counted
        self._layout = counted.layout
        self.manifold = counted.layout.stratum(rank)

    def point(self, iterate: Evaluation) -> Any:
        return self._layout.join(iterate.point, iterate.other_factors)

    def evaluate(self, point: Any) -> Evaluation:
        factors, other_factors = self._layout.split(point)
        other_factors = tuple(map(np.asarray, other_factors))
        # The manifold's retraction has put the point on the constraint set.
        return self._counted.evaluate(
            Point(*factors), other_factors, skips_constraint=True
        )

    def gradient(self, regularized: Evaluation) -> Any:
        return self._layout.join_vector(
            regularized.gradient, regularized.other_gradients
        )

    def hessian(self, iterate: Evaluation, vector: Any, regularization: Penalty) -> Any:
        matrix_part, other_parts = self._layout.split(vector)
        objective = self._counted.objective
        assert isinstance(objective, ObjectiveWithHessian)
        image, other_images = objective.hessian(iterate, matrix_part, other_parts)
        if np.any(regularization):
            image += derivatives.nuclear_norm_hessian(
                iterate.point, matrix_part, regularization
            )
        return self._layout.join_vector(image, other_images)

    def first_step(self, regularized: Evaluation, step: float) -> float:
        """Return the Cauchy step ‖g‖² / ⟨g, H g⟩ if H is known, or else ``step``."""
        gradient = regularized.gradient
        left, right = vectors.as_product(regularized.point, gradient)
        curvature = self._counted.objective.line_curvature(left, right)
        if curvature is not None and curvature > 0:
            return vectors.inner_product(gradient, gradient) / curvature
        return step
