"""Calls into a user's cost of one factor Y, with what they return checked."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from .layout import Rest
from .probe import STRIDE
from .user_functions import UserFunctions


class FactorFunctions(UserFunctions):
    """The cost and its gradient with respect to Y, at any width."""

    _arity = 1

    def value(self, y: Array, rest: Rest) -> float:
        """The cost, or infinity if it is not finite."""
        return self.cost(self.padded(y), rest)

    def derivative(self, y: Array, rest: Rest) -> tuple[Array, Rest]:
        """The gradient."""
        wide = self.padded(y)
        gradient, others = self.gradient(wide, rest)
        return self._cut(y, wide, gradient), others

    def value_and_derivative(self, y: Array, rest: Rest) -> tuple[float, Array, Rest]:
        """Both. The gradient is meaningless if the cost is not finite."""
        wide = self.padded(y)
        cost, gradient, others = self.both(wide, rest)
        if not math.isfinite(cost):
            return math.inf, 0 * y, rest
        return cost, self._cut(y, wide, gradient), others

    def padded(self, y: Array) -> Any:
        """Spare the cost a factor of width zero, and JAX a compilation per rank."""
        width, stride = y.shape[1], STRIDE if self.backend == "Jax" else 1
        if extra := math.ceil(max(width, 1) / stride) * stride - width:
            return np.pad(y, [(0, 0), (0, extra)])
        return np.ascontiguousarray(y)

    @staticmethod
    def _cut(y: Array, wide: Array, gradient: Any) -> Array:
        gradient = _checks.number_array("The gradient", gradient, y.dtype)
        if gradient.shape != wide.shape:
            raise ValueError(
                f"The gradient has shape {gradient.shape} for a factor Y of shape "
                f"{wide.shape}. Return the gradient with respect to Y: 2 G Y, if G is "
                "the symmetric one with respect to X."
            )
        return gradient[:, : y.shape[1]]

    def _of_width_k(self, point: Any) -> tuple[int, Any]:
        k = self._layout.variety.max_rank
        return point.shape[1], np.eye(len(point), k, dtype=point.dtype) + 1
