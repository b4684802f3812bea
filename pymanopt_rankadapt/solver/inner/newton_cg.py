"""Second-order steps for any cost, by conjugate gradients on its local model."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.conjugate_gradients import conjugate_gradients
from ...local_models.local_model import LocalModel, Step
from ...objective.iterate import Iterate

# The most products spent on one step.
_MAX_PRODUCTS = 500


class KrylovModel:
    """The quadratic model that products with the Hessian define."""

    def __init__(
        self,
        local: LocalModel,
        elsewhere: Callable[[Iterate], LocalModel],
        rng: np.random.Generator,
        tolerance: float,
        products: int = _MAX_PRODUCTS,
    ) -> None:
        self._local, self._elsewhere, self._rng = local, elsewhere, rng
        self._accuracy = tolerance, products

    def step(
        self,
        damping: float,
        is_exact: bool,
    ) -> Step:
        """Minimize the model, damped in the preconditioner's norm."""
        local, unit = self._local, self._unit if damping else 1.0
        x, _, _, gain, curvature = conjugate_gradients(
            lambda vector: local.times(vector, is_exact),
            self._precondition,
            -local.gradient,
            *self._accuracy,
            damping * unit,
        )
        return Step(gain, local.length(x), curvature / unit, lambda: local.retract(x))

    def after(self, iterate: Iterate) -> KrylovModel:
        """The model at the end of a step."""
        local = self._elsewhere(iterate)
        local.build_preconditioner(self._local)
        return KrylovModel(local, self._elsewhere, self._rng, *self._accuracy)

    def _precondition(self, vector: Array) -> Array:
        local = self._local
        return local.horizontal(local.precondition(local.horizontal(vector.copy())))

    @cached_property
    def _unit(self) -> float:
        """A typical curvature. A preconditioner need have no scale of its own."""
        noise = self._rng.standard_normal(len(self._local.gradient))
        dual = self._local.tangent(self._local.times(self._precondition(noise), False))
        vector = self._precondition(dual)
        top, bottom = thin.dot(vector, dual), abs(thin.dot(vector, noise))
        return top / bottom if top and bottom else 1.0
