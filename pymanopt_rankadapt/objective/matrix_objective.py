"""The few questions that are asked of a cost on general matrices."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.operators import Operator
from ..manifolds.points import Point
from ..manifolds.vectors import TangentVector
from .iterate import Iterate, Penalty, is_zero, overflows
from .layout import Layout, OtherFactors


@dataclass(frozen=True, eq=False)
class Evaluation(Iterate):
    """The cost at a general matrix, and its gradient ξ on the matrix's stratum."""

    point: Point
    other_factors: OtherFactors
    cost: float
    gv: Array
    """ξ V."""
    gtu: Array
    """ξᵀ U."""
    core: Array
    """Uᵀ ξ V. Its diagonal holds the slopes along the singular values."""
    other_gradients: OtherFactors
    gradient_norm: float
    curvature: float
    """What the constraint set adds to the Hessian, and took from the gradient."""
    residual: float | None = None
    memo: Any = None
    """Whatever the objective wants to keep."""

    @property
    def slopes(self) -> Array:
        return self.core.diagonal().real

    @property
    def radial_slope(self) -> float:
        return thin.dot(self.point.s, self.slopes - self.curvature * self.point.s)

    @property
    def gradient(self) -> TangentVector:
        u, _, vt = self.point
        core = self.core
        return TangentVector(
            self.gv - u @ core, core, self.gtu - vt.conj().T @ core.conj().T
        )

    @property
    def gradient_parts(self) -> tuple[Array, ...]:
        return self.gv, self.gtu, *self.other_gradients

    def slope(self, left: Array, right: Array) -> float:
        inside, across = self.point.u.conj().T @ left, self.point.vt @ right
        return thin.dot(
            self.gv.conj().T @ left - self.core.conj().T @ inside, across
        ) + thin.dot(self.gtu.conj().T @ right, inside)

    def regularized(self, penalty: Penalty) -> Evaluation:
        if is_zero(penalty) or not math.isfinite(self.cost):
            return self
        u, s, vt = self.point
        gv, gtu = self.gv + penalty * u, self.gtu + penalty * vt.conj().T
        core = self.core + penalty * np.eye(len(s))
        # The other factors' share is unchanged, and is often zero.
        other_factors = self.gradient_norm**2 - _square(self.gv, self.gtu, self.core)
        square = _square(gv, gtu, core) + (
            max(other_factors, 0) if self.other_factors else 0
        )
        return replace(
            self,
            cost=self.cost + float(np.sum(penalty * s)),
            gv=gv,
            gtu=gtu,
            core=core,
            gradient_norm=math.sqrt(square),
        )


def _square(gv: Array, gtu: Array, core: Array) -> float:
    return abs(thin.dot(gv, gv) + thin.dot(gtu, gtu) - thin.dot(core, core))


class NormalPart(NamedTuple):
    """What decides whether a higher rank lowers the cost."""

    operator: Operator
    """Agrees with the gradient outside the point's row and column spaces. It is
    applied only to orthonormal blocks orthogonal to them."""
    penalty: float
    """The slope λ of a term λ·sum(s), which a new component must overcome."""
    is_rounding: bool = False
    """Whether the misfit is within the rounding of the data."""


Sides = tuple[Array, Array, OtherFactors]
"""(A, B, rest), standing for the tangent vector A Vᵀ + U Bᵀ and the rest."""


class Preconditioner(NamedTuple):
    """A positive definite map from ``(ξ V, ξᵀ U, rest)`` to a step."""

    apply: Callable[[Evaluation, Sides], Sides]
    is_scaled: bool
    """Whether it is scaled like the inverse Hessian, penalty included."""
    row_scales: tuple[Array, Array] | None = None
    """Factors for the rows of both sides, where that is all it does."""


class Objective(abc.ABC):
    """A cost on a bounded-rank variety. A fast problem overrides more of it."""

    layout: Layout
    is_builtin = True
    """False for the user's own cost, of which nothing may be assumed."""
    is_quadratic = True
    """Whether a built-in cost is, but for its penalty."""
    penalty = 0.0
    """The weight of the term sum(s) in a built-in cost."""
    has_unit_weights = False
    """Whether −∇f(0) is the observed part of the matrix to be fitted."""
    precision = thin.EPS
    """The rounding error of the cost's own arithmetic."""
    is_convex = False
    """Whether the cost is known to be convex in X."""
    is_convexity_proven = True
    """False if that rests on data that were not checked."""

    @abc.abstractmethod
    def describe(self) -> str:
        """How the cost is evaluated, for the printed header."""

    @abc.abstractmethod
    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        """The cost and the gradient."""

    @abc.abstractmethod
    def normal_part(self, iterate: Evaluation) -> NormalPart:
        """The gradient's normal part, as an operator."""

    def cost(self, point: Point, other_factors: OtherFactors) -> float:
        """The cost alone."""
        return self.evaluate(point, other_factors).cost

    def as_argument(self, point: Point) -> Point:
        """The same matrix, at a width that suits the cost."""
        return point

    def check(self, iterate: Evaluation) -> None:  # noqa: B027
        """Refuse a cost that the optimizers cannot work with."""

    def has_nuclear_penalty(self, iterate: Evaluation) -> bool:
        """Whether the penalty of ``normal_part`` is alike for all new components."""
        return True

    def is_exact_fit(self, iterate: Evaluation, tolerance: float) -> bool:
        """Whether the cost is a known sum of squares, zero to a relative tolerance."""
        return False

    def line_curvature(self, left: Array, right: Array) -> float | None:
        """The second derivative along ``left @ right.T``, if the cost is quadratic."""
        return None

    def preconditioner(
        self, iterate: Evaluation, penalty: Penalty
    ) -> Preconditioner | None:
        """Build one for points of this rank near an iterate, under this penalty."""
        return None

    def magnitudes(self, iterate: Evaluation) -> tuple[Array, Array] | None:
        """The norms of the rows and columns of the gradient, if it is a sample."""
        return None

    def duality_gap(self, iterate: Evaluation, normal_norm: float) -> float | None:
        """A bound on the excess over the minimum at any rank, if the cost is convex."""
        return None

    def review(self, iterate: Evaluation, is_undetermined: bool) -> None:  # noqa: B027
        """Warn of anything that the user should know about a result."""

    def threads(self) -> AbstractContextManager[Any]:
        """The thread limits under which a run is fastest."""
        return nullcontext()

    def from_sides(
        self,
        point: Point,
        other_factors: OtherFactors,
        cost: float,
        sides: Sides,
        **extras: Any,
    ) -> Evaluation:
        """Build an evaluation from G V and Gᵀ U, applying the constraint set."""
        gv, gtu, other_gradients = sides
        u, s, vt = point
        core = u.conj().T @ gv
        curvature = self.layout.variety.constraint.curvature(s, core)
        if curvature:
            pull = curvature * s
            gv, gtu, core = (
                gv + u * pull,
                gtu + vt.conj().T * pull,
                core + np.diag(pull),
            )
        square = _square(gv, gtu, core)
        square += self.layout.inner_product_of_others(
            other_factors, other_gradients, other_gradients
        )
        if overflows(s.max(initial=0), cost, square):
            cost = square = math.inf
        norm = math.sqrt(square)
        return Evaluation(
            point,
            other_factors,
            cost,
            gv,
            gtu,
            core,
            other_gradients,
            norm,
            curvature,
            **extras,
        )


class ObjectiveWithHessian(Objective):
    """An objective that Pymanopt's own second-order solvers can work on."""

    @abc.abstractmethod
    def hessian(
        self, iterate: Evaluation, vector: Any, other_factors: OtherFactors
    ) -> tuple[Any, OtherFactors]:
        """The Hessian on the stratum, applied to a tangent vector."""
