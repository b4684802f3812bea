"""The cost and the gradient at a factor Y, of any width.

The gradient at [Y, εP] has the new columns 2ε G P, which is how G is multiplied.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pymanopt import Problem

from .. import _checks, _pymanopt
from .._checks import Array
from ..linalg import thin
from .factor_iterate import FactorIterate
from .iterate import LARGEST
from .layout import Layout, OtherFactors
from .probe import STRIDE, probe_size
from .user_functions import UserFunctions

# The least number of new columns in one call of the user's gradient.
_CHUNK = 32
# A rotation of Y may change the cost by this share of its terms, as arithmetic in
# single precision does before it has shown itself.
_ROTATED = 1e-5
# The relative move, and the relative mismatch, of the test of a written gradient.
_MOVE, _MISMATCH = 1e-3, 0.05


class FactorObjective(UserFunctions):
    """A Pymanopt problem on ``BoundedRankPSD``. A built-in one overrides more."""

    _arity = 1
    is_builtin = False
    """Whether the cost is ours, and so is convex and known to be right."""
    is_dense = False
    """Whether n×n arrays are already part of the cost's own work."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, Layout(problem.manifold))
        has_own = _pymanopt.has_preconditioner(problem)
        self.preconditioner = problem.preconditioner if has_own else None

    def suggested_start(self) -> Array | None:
        """A better start than the gradient at zero gives, if one is known."""
        return None

    def derivative(
        self, y: Array, other_factors: OtherFactors
    ) -> tuple[Array, OtherFactors]:
        """The Euclidean gradient in Y, and the Riemannian one of the rest."""
        gradient, others = self.gradient(wide := self.padded(y), other_factors)
        return self._cut(y, wide, gradient), self._other_gradients(
            other_factors, others
        )

    def evaluate(
        self, y: Array, other_factors: OtherFactors
    ) -> tuple[float, tuple[Array, OtherFactors]]:
        """The cost too. The derivative is meaningless if the cost is not finite."""
        cost, gradient, others = self.both(wide := self.padded(y), other_factors)
        if not math.isfinite(cost):
            return math.inf, (0 * y, other_factors)
        return cost, (
            self._cut(y, wide, gradient),
            self._other_gradients(other_factors, others),
        )

    def iterate_at(
        self,
        y: Array,
        other_factors: OtherFactors,
        scaling: Array | None,
        stretch: Array | float = 1.0,
    ) -> FactorIterate:
        """Evaluate Y as it is. ``units`` and ``stretch`` are passed to the iterate."""
        cost, derivative = math.inf, (y, other_factors)
        if thin.dot(y, y) < LARGEST:
            cost, derivative = self.evaluate(y, other_factors)
        if cost == math.inf:
            y = np.nan_to_num(y)
        twice_multipliers = self._layout.variety.constraint.radial(y, derivative[0])
        return FactorIterate(
            y, other_factors, cost, derivative, twice_multipliers, scaling, stretch
        )

    def gradient_times(
        self, y: Array, other_factors: OtherFactors, block: Array
    ) -> Array:
        """G times a block of moderate size, at X = Y Yᴴ."""
        rank, epsilon = y.shape[1], probe_size(self.precision)
        step, parts = max(rank, _CHUNK) if rank else max(block.shape[1], 1), []
        for first in range(0, block.shape[1], step):
            new = epsilon * block[:, first : first + step]
            wide = np.hstack([y, new]) if rank else new
            parts.append(
                self.derivative(wide, other_factors)[0][:, rank:] / (2 * epsilon)
            )
        return parts[0] if len(parts) == 1 else np.hstack([block[:, :0], *parts])

    def padded(self, y: Array) -> Any:
        """Spare the cost a factor of width zero, and JAX a compilation per rank."""
        width, stride = y.shape[1], STRIDE if self.backend == "Jax" else 1
        if extra := math.ceil(max(width, 1) / stride) * stride - width:
            return np.pad(y, [(0, 0), (0, extra)])
        return np.ascontiguousarray(y)

    def check_rotation(
        self, y: Array, other_factors: OtherFactors, rng: np.random.Generator
    ) -> float:
        """Refuse a cost that is no function of X. Return a bound on its rounding."""
        self.cost(
            self.padded(y), other_factors
        )  # the plain call's errors are the clearest
        (cost, (slopes, _)), width = self.evaluate(y, other_factors), y.shape[1]
        # A cost that is nearly singular here has rounding errors far above the usual.
        jitters = 1 + 16 * thin.EPS * rng.standard_normal((3, *y.shape))
        rounding = sum(
            abs(self._nearest_cost(y * x, other_factors) - cost) for x in jitters
        )
        rounding /= _ROTATED**0.5
        rounding += _ROTATED * (abs(cost) + thin.norm(slopes) * thin.norm(y))
        if not rounding < math.inf:
            return math.inf
        turn = np.linalg.qr(thin.normal_like(rng, (width + 1, width), y))[0]
        if (
            rounding
            < abs(self._nearest_cost(y @ turn.conj().T, other_factors) - cost)
            < math.inf
        ):
            product = "y @ y.conj().T" if y.dtype.kind == "c" else "y @ y.T"
            raise ValueError(
                f"The cost is not a function of X = {product}: it changes when y is "
                "rotated. Write it through X, or through norms and inner products of "
                "the rows of y. A cost that is singular at low rank, such as a log "
                "determinant, needs a small multiple of I added, or a full-rank start."
            )
        return rounding

    def check(
        self, y: Array, other_factors: OtherFactors, rng: np.random.Generator
    ) -> None:
        """The same, and refuse a gradient that is not the cost's own."""
        rounding = self.check_rotation(y, other_factors, rng)
        if self.is_automatic or rounding == math.inf:
            return
        constraint = self._layout.variety.constraint
        cost, (slopes, _) = self.evaluate(y, other_factors)
        own, noise = constraint.tangent(y, slopes), thin.normal_like(rng, y.shape, y)
        move = own / (thin.norm(own) or 1.0) + noise / thin.norm(noise) / 2
        move = _MOVE * thin.norm(y) * constraint.tangent(y, move)
        ahead, behind = (
            self._nearest_cost(y + x, other_factors) for x in (move, -move)
        )
        found, wanted = (ahead - behind) / 2, thin.dot(own, move)
        bend = abs(ahead + behind - 2 * cost)
        if abs(found - wanted) > _MISMATCH * abs(found) + bend + rounding:
            raise ValueError(
                f"The gradient gives a slope of {wanted:.3g} where differences of the "
                f"cost give {found:.3g}. Return the gradient with respect to Y: 2 G Y, "
                "if G is the symmetric one with respect to X."
            )

    def _nearest_cost(self, y: Array, other_factors: OtherFactors) -> float:
        return self.evaluate(self._layout.variety.constraint.nearest(y), other_factors)[
            0
        ]

    def _other_gradients(
        self, other_factors: OtherFactors, gradients: OtherFactors
    ) -> OtherFactors:
        if self.is_riemannian:
            return gradients
        parts = zip(self._layout.other_manifolds, other_factors, gradients)
        return tuple(m.euclidean_to_riemannian_gradient(*x) for m, *x in parts)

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


def factor_objective_of(problem: Problem) -> FactorObjective:
    """The objective behind any Pymanopt problem on semidefinite matrices."""
    return getattr(problem, "_objective", None) or FactorObjective(problem)
