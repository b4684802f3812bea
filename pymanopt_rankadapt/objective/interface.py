"""The few questions that an optimizer asks of a problem."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.operators import Operator
from ..manifolds.points import Point
from ..manifolds.vectors import TangentVector
from .layout import Layout, Rest

Penalty = float | Array
"""The weight of the singular values: one for all, or one each in ascending order."""


def is_zero(penalty: Penalty) -> bool:
    return not isinstance(penalty, np.ndarray) and not penalty


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The cost at a point, and its gradient ξ on the point's stratum.

    The cost is infinite where it or the gradient is not finite.
    """

    point: Point
    rest: Rest
    cost: float
    gv: Array
    """ξ V."""
    gtu: Array
    """ξᵀ U."""
    core: Array
    """Uᵀ ξ V. Its diagonal holds the slopes along the singular values."""
    rest_gradient: Rest
    gradient_norm: float
    curvature: float
    """What the constraint set adds to the Hessian, and took from the gradient."""
    residual: float | None = None
    """The norm of the misfit, where the cost fits observations."""
    memo: Any = None
    """Whatever the objective wants to keep."""

    is_steady: ClassVar[bool] = False
    """Whether the step to it was tiny beside every component."""

    @property
    def rank(self) -> int:
        return len(self.point.s)

    @property
    def singular_values(self) -> Array:
        return self.point.s.copy()

    @property
    def gradient(self) -> TangentVector:
        u, _, vt = self.point
        core = self.core
        return TangentVector(
            self.gv - u @ core, core, self.gtu - vt.conj().T @ core.conj().T
        )

    @property
    def gradient_parts(self) -> tuple[Array, ...]:
        """The gradient, in arrays that can be compared at points very near by."""
        return self.gv, self.gtu, *self.rest_gradient

    def radial_slope(self, start: Evaluation) -> float:
        """The slope of the cost along the ray through a point very near by."""
        slopes = self.core.diagonal().real - self.curvature * self.point.s
        return thin.dot(start.point.s, slopes)

    def slope(self, left: Array, right: Array) -> float:
        """The inner product of ξ with ``left @ right.T``."""
        inside, across = self.point.u.conj().T @ left, self.point.vt @ right
        return thin.dot(
            self.gv.conj().T @ left - self.core.conj().T @ inside, across
        ) + thin.dot(self.gtu.conj().T @ right, inside)

    def regularized(self, penalty: Penalty) -> Evaluation:
        """The same for the cost plus ``sum(penalty * s)``."""
        if is_zero(penalty) or not math.isfinite(self.cost):
            return self
        u, s, vt = self.point
        gv, gtu = self.gv + penalty * u, self.gtu + penalty * vt.conj().T
        core = self.core + penalty * np.eye(len(s))
        # The other factors' share is unchanged, and is often zero.
        rest = self.gradient_norm**2 - _square(self.gv, self.gtu, self.core)
        square = _square(gv, gtu, core) + (max(rest, 0) if self.rest else 0)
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


@dataclass(frozen=True)
class Certificate:
    """How far a point is from the minimum over all matrices, of any rank.

    Attributes:
        global_minimum: The run converged, and no direction of the normal part
            exceeds the penalty. By convexity the point is a global minimum.
        duality_gap: A bound on the cost's excess over that minimum, which holds for
            a run that ended early too. Infinity where no bound is known.
        normal_norm: The spectral norm of the normal part. On ``BoundedRankPSD``, that
            of its negative part.
        rank_limited: The bound k, not the penalty, is what stopped the rank.
    """

    global_minimum: bool
    duality_gap: float
    normal_norm: float
    rank_limited: bool


Sides = tuple[Array, Array, Rest]
"""(A, B, rest), standing for the tangent vector A Vᵀ + U Bᵀ and the rest."""


class Preconditioner(NamedTuple):
    """A positive definite map from ``(ξ V, ξᵀ U, rest)`` to a step."""

    apply: Callable[[Evaluation, Sides], Sides]
    calibrated: bool
    """Whether it is scaled like the inverse Hessian, penalty included."""
    row_scales: tuple[Array, Array] | None = None
    """Factors for the rows of both sides, where that is all it does."""


class Objective(abc.ABC):
    """A cost on a bounded-rank variety. A fast problem overrides more of it."""

    layout: Layout
    is_builtin = True
    """False for the user's own cost, of which nothing may be assumed."""
    penalty = 0.0
    """The weight of the term sum(s) in a built-in cost."""
    has_unit_weights = False
    """Whether −∇f(0) is the observed part of the matrix to be fitted."""
    precision = thin.EPS
    """The rounding error of the cost's own arithmetic."""
    checks_curvature = True
    """False takes a small gradient at its word, where a rough answer will do."""
    is_convex = False
    """Whether the cost is known to be convex in X."""
    has_trials = True
    """False spares the default strategy its trials of other ranks and starts."""
    is_rough = False
    """True spares a fit that is only compared all second-order steps and trials."""
    trusts_gradient = True
    """False when the user wrote the gradient, which may then be wrong."""

    @abc.abstractmethod
    def describe(self) -> str:
        """How the cost is evaluated, for the printed header."""

    @abc.abstractmethod
    def evaluate(self, point: Point, rest: Rest) -> Evaluation:
        """The cost and the gradient."""

    def normal_part(self, at: Evaluation) -> NormalPart:
        """The gradient's normal part, as an operator. On ``BoundedRank`` only."""
        raise NotImplementedError

    def hessian(self, at: Evaluation, vector: Any, rest: Rest) -> tuple[Any, Rest]:
        """The Hessian on the stratum, applied to a tangent vector. Likewise."""
        raise NotImplementedError

    def cost(self, point: Point, rest: Rest) -> float:
        """The cost alone."""
        return self.evaluate(point, rest).cost

    def public_point(self, at: Evaluation) -> Any:
        """The point, in the form that the problem's manifold has."""
        return self.layout.join(at.point, at.rest)

    def public_cost(self, at: Evaluation) -> float:
        """The cost that the user knows."""
        return at.cost

    def perturbed(
        self, at: Evaluation, move: float, rng: np.random.Generator
    ) -> Evaluation:
        """Evaluate (1 + move) X, with factors that are off by a rounding error."""
        u, s, vt = at.point
        left, right = (
            x + thin.EPS * rng.standard_normal(x.shape) / math.sqrt(len(x))
            for x in (u, vt.conj().T)
        )
        return self.evaluate(Point(left, s * (1 + move), right.conj().T), at.rest)

    def check(self, at: Evaluation) -> None:  # noqa: B027
        """Refuse a cost that the optimizers cannot work with."""

    def line_curvature(self, left: Array, right: Array) -> float | None:
        """The second derivative along ``left @ right.T``, if the cost is quadratic."""
        return None

    def preconditioner(self, at: Evaluation, penalty: Penalty) -> Preconditioner | None:
        """One that suits points of this rank near ``at``, under this total penalty."""
        return None

    def least_squares(self) -> Any:
        """The ``Samples``, if the cost is their misfit and perhaps a penalty."""
        return None

    def magnitudes(self, at: Evaluation) -> tuple[Array, Array] | None:
        """The norms of the rows and columns of the gradient, if it is a sample."""
        return None

    def duality_gap(self, at: Evaluation, normal_norm: float) -> float | None:
        """A bound on the excess over the minimum at any rank, if the cost is convex."""
        return None

    def review(self, at: Evaluation, is_undetermined: bool) -> None:  # noqa: B027
        """Warn of anything that the user should know about a result."""

    def threads(self) -> AbstractContextManager[Any]:
        """The thread limits under which a run is fastest."""
        return nullcontext()

    def from_sides(
        self, point: Point, rest: Rest, cost: float, sides: Sides, **extras: Any
    ) -> Evaluation:
        """Build an evaluation from G V and Gᵀ U, applying the constraint set."""
        gv, gtu, rest_gradient = sides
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
        square += self.layout.rest_inner_product(rest, rest_gradient, rest_gradient)
        # Beyond these sizes, the optimizers' own products would overflow.
        if not (abs(cost) < 1e250 and square < 1e250 and s.max(initial=0) < 1e100):
            cost = square = math.inf
        norm = math.sqrt(square)
        return Evaluation(
            point, rest, cost, gv, gtu, core, rest_gradient, norm, curvature, **extras
        )
