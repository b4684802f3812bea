"""The semidefinite matrices of one rank, for Pymanopt's own optimizers."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...linalg import thin
from ...objective.factor_iterate import FactorIterate, flattened, parted
from ...objective.iterate import Penalty
from ..local_model import Stratum
from .counted_factor_objective import CountedFactorObjective
from .factor_model import FactorModel


class FactorStratum(Stratum[FactorIterate]):
    """The factors Y of one width, with the other factors of their product.

    The problem's own manifold serves for every width.
    """

    def __init__(self, counted: CountedFactorObjective) -> None:
        self._counted = counted
        self._layout = counted.layout
        self.manifold = counted.layout.manifold

    def point(self, iterate: FactorIterate) -> Any:
        return self._layout.join(iterate.y, iterate.other_factors)

    def evaluate(self, point: Any) -> FactorIterate:
        y, other_factors = self._layout.split(point)
        return self._counted.evaluate(y, tuple(map(np.asarray, other_factors)))

    def gradient(self, regularized: FactorIterate) -> Any:
        return self._layout.join_vector(
            regularized.riemannian_gradient, regularized.other_gradients
        )

    def hessian(
        self, iterate: FactorIterate, vector: Any, regularization: Penalty
    ) -> Any:
        """Apply the Riemannian Hessian. This variety allows no regularization."""
        model = FactorModel(self._counted, iterate)
        flat_image = model.times(flattened(*self._layout.split(vector)))
        image = self._layout.join_vector(*parted(flat_image, iterate))
        return self.manifold.to_tangent_space(self.point(iterate), image)

    def first_step(self, regularized: FactorIterate, step: float) -> float:
        """Return ``step`` / (4 ‖Y‖²).

        A step Z changes X by at most 2 ‖Y‖ ‖Z‖, to first order. So the cost's curvature
        in X counts up to 4 ‖Y‖² times in Y.
        """
        y = regularized.y
        return step / (4 * thin.dot(y, y) or 1.0)
