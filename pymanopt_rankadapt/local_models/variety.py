"""The questions that the engine asks of a cost on a variety.

Every variety is a set of sums Σ sᵢ uᵢ vᵢᴴ of at most k orthogonal components, so the
engine cuts, grows and compares points by itself. A variety evaluates them, finds the
best new components, and gives coordinates in which to descend at a fixed rank. Only
the abstract methods are needed. The others make it faster, or prove more.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import singledispatch
from typing import Any, NamedTuple, Protocol

import numpy as np
from pymanopt import Problem

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point
from ..objective.iterate import Iterate, Penalty
from ..objective.layout import Layout, OtherFactors
from ..objective.normal import Spectrum
from ..objective.whitened import Change

REFRESH = 15
"""First-order steps after which a preconditioner is built anew."""


class Budget(Protocol):
    """Counts a run's work, and may end it."""

    def spend_evaluation(self) -> None:
        """Count a call of the cost that is about to happen."""

    def spend_work(self, evaluations: float) -> None:
        """Count linear algebra that takes as long as so many calls."""


class LocalModel(abc.ABC):
    """The cost near an iterate at its rank, as a function of a flat real vector."""

    iterate: Iterate
    regularized: Iterate
    """The same with the regularization, which the gradient and Hessian include."""
    gradient: Array
    """The matrix's part, and then those of the other factors."""
    is_preconditioner_scaled = False
    """Whether ``precondition`` has the scale of the inverse Hessian."""
    scale = 1.0
    """If not, a first guess at the factor that it lacks."""
    is_preconditioner_expensive = False
    """Whether it is the user's, which may take as long as an evaluation."""
    pairs = 8
    """The fewest pairs that L-BFGS should remember, however large the vectors."""

    @abc.abstractmethod
    def line(self, direction: Array) -> Callable[[float], LocalModel]:
        """The models after steps along a direction, in the same coordinates."""

    @abc.abstractmethod
    def times(self, vector: Array, is_exact: bool) -> Array:
        """A product with the Hessian. Unless exact, it may be Gauss–Newton's."""

    @abc.abstractmethod
    def length(self, vector: Array) -> float:
        """The Frobenius norm of the change that a short step makes."""

    def tangent(self, vector: Array) -> Array:
        """The vector without what leaves the variety, perhaps in place."""
        return vector

    def horizontal(self, vector: Array) -> Array:
        """The same, and without what does not change X, where that would do harm."""
        return self.tangent(vector)

    def precondition(self, vector: Array) -> Array:
        """Apply a guess at the inverse Hessian, perhaps in place."""
        return vector

    def build_preconditioner(self, like: LocalModel | None = None) -> None:  # noqa: B027
        """Spend products on a better preconditioner, or take that of a model nearby."""

    def retract(self, vector: Array) -> Iterate:
        """The end of a second-order step."""
        return self.line(vector)(1.0).iterate

    def successor(self) -> LocalModel:
        """The model to go on with from here. Another one has other coordinates."""
        return self


class Step(NamedTuple):
    """The minimizer of a damped quadratic model."""

    predicted_reduction: float
    """The fall of the cost that the model predicts."""
    length: float
    """Its Frobenius norm."""
    damping: float
    """The relative damping that would about halve it."""
    trial: Callable[[], Iterate]
    """Evaluates the point to which it leads."""


class QuadraticModel(Protocol):
    """The source of second-order steps at one point."""

    def step(self, damping: float, is_exact: bool) -> Step | None:
        """Minimize the model plus a relative damping. None if it is not convex.

        Newton's exact model has the curvature of the variety. Gauss–Newton's need not.
        """

    def after(self, iterate: Iterate) -> QuadraticModel | None:
        """A model at the end of a step, if that may have left a curved valley."""


class Stratum(Protocol):
    """The matrices of one rank, as Pymanopt's own solvers see them."""

    manifold: Any

    def point(self, iterate: Iterate) -> Any:
        """An iterate as a point of the manifold."""

    def evaluate(self, point: Any) -> Iterate:
        """The inverse of ``point``."""

    def gradient(self, regularized: Iterate) -> Any:
        """The Riemannian gradient."""

    def hessian(self, iterate: Iterate, vector: Any, regularization: Penalty) -> Any:
        """A product with the Riemannian Hessian."""

    def first_step(self, regularized: Iterate, step: float) -> float:
        """A good multiple of the gradient to step by, given the run's ``step``."""


class Sampling(NamedTuple):
    """How unevenly a cost sees the entries of X, near one point."""

    curvature_variance: float
    """The relative variance of its curvature: (1 − p) / p, if it sees a share p."""
    normal_norm: float
    """The Frobenius norm of the normal part."""


class Variety(abc.ABC):
    """A cost on a variety, for the length of one run."""

    min_rank = 0
    precision = thin.EPS
    """The rounding error of the cost's own arithmetic."""
    is_convex = is_quadratic = False
    """What is known of the cost as a function of X."""
    has_users_cost = False
    """Whether the cost is the user's, which counts its own calls."""
    trace = math.inf
    """A bound on the nuclear norm of all its matrices."""

    def __init__(
        self, layout: Layout, budget: Budget, rng: np.random.Generator
    ) -> None:
        self.layout, self.budget, self.rng = layout, budget, rng
        self.shape: tuple[int, int] = self.layout.variety.shape
        self.max_rank: int = self.layout.variety.max_rank

    @abc.abstractmethod
    def describe(self) -> str:
        """How the cost is evaluated, for the printed header."""

    @abc.abstractmethod
    def start(
        self, initial_point: Any
    ) -> tuple[Iterate | None, tuple[Point, OtherFactors] | None]:
        """Check the cost. Return zero if that is finite, and any start to take."""

    @abc.abstractmethod
    def first_iterate(self, initial_point: Any) -> Iterate:
        """Evaluate a point in the manifold's own form, or if it is None some start."""

    @abc.abstractmethod
    def evaluate(
        self, point: Point, other_factors: OtherFactors, is_free: bool = False
    ) -> Iterate:
        """Evaluate the nearest point of the variety, or if free the point itself."""

    @abc.abstractmethod
    def normal_spectrum(
        self, iterate: Iterate, count: int, tolerance: float, floor: float, **hints: Any
    ) -> Spectrum:
        """The best new components, to a relative residual unless below ``floor``.

        The hints are ``start``, a guess at the right vectors, and ``is_rough``.
        """

    @abc.abstractmethod
    def local(
        self, iterate: Iterate, regularization: Penalty, step: float
    ) -> LocalModel:
        """Coordinates at an iterate. ``step`` is one over a typical curvature."""

    @abc.abstractmethod
    def random(self, rank: int) -> Point:
        """A random point of this rank and a size of order one."""

    @abc.abstractmethod
    def arguments(self, point: Point) -> Any:
        """The arguments that stand for a point in the user's functions."""

    def public_point(self, iterate: Iterate) -> Any:
        """An iterate in the form that the problem's manifold has."""
        return self.layout.join(iterate.point, iterate.other_factors)

    def own_cost(self, iterate: Iterate) -> float:
        """The cost without any terms that the run has added to the user's."""
        return iterate.cost

    def forget(self) -> None:  # noqa: B027
        """Drop what was learned of the cost, which has been changed."""

    def penalty(self, iterate: Iterate) -> float:
        """The slope λ of a term λ·sum(s) in the cost."""
        return 0.0

    def shrinks_excess_rank(self, iterate: Iterate) -> bool:
        """Whether descent by itself shrinks a component that was added too soon."""
        return self.penalty(iterate) > 0

    def is_linear(self, iterate: Iterate) -> bool:
        """Whether the cost has shown itself to be linear in X."""
        return False

    def gradient_size(self, iterate: Iterate) -> float:
        """That of the whole gradient, where it can far exceed the parts that count."""
        return 0.0

    def calibrate(self, iterate: Iterate) -> None:  # noqa: B027
        """Choose units that suit the cost near a point, for all later iterates."""

    def may_whiten(self, iterate: Iterate) -> bool:
        """Whether ``whiten`` has yet to be tried, and suits the cost."""
        return False

    def whiten(self, size: float) -> None:  # noqa: B027
        """Choose a variable that levels the curvature, for matrices of this size."""

    def change_of_variable(self) -> tuple[Change, ...] | None:
        """The L and R that ``whiten`` has chosen, if any."""
        return None

    def sampling(self, iterate: Iterate, size: float) -> Sampling | None:
        """What tells new components from noise, if the data determine rank k."""
        return None

    def expressed(self, iterate: Iterate, is_public: bool = False) -> Iterate:
        """The same matrix in the chosen units, or in the user's."""
        return iterate

    def stationarity(self, iterate: Iterate, top: Spectrum | None) -> float:
        """The steepest slope on the variety. ``top`` is None at the rank bound."""
        normal = top.norm(self.max_rank - iterate.rank) if top else 0.0
        return math.hypot(iterate.gradient_norm, normal)

    def block(
        self, iterate: Iterate, top: Spectrum, window: int, has_gap: Callable[..., bool]
    ) -> tuple[Array, Callable[[int], Point]]:
        """The slopes to choose a block by, and the block of each size."""
        return top.excess, top.descent

    def shapes_growth(self, iterate: Iterate) -> bool:
        """Whether ``block`` turns new components by the user's preconditioner."""
        return False

    def first_step(self, iterate: Iterate, direction: Point) -> float | None:
        """The multiple of new components that minimizes the cost, if it is known."""
        return None

    def projection_model(
        self, iterate: Iterate, regularization: Penalty
    ) -> QuadraticModel | None:
        """A model that uses the cost's structure, in place of Hessian products."""
        return None

    def misfit(self, iterate: Iterate) -> float | None:
        """The cost less its constant, if that is known to be a sum of squares."""
        return None

    def data_rounding(self) -> float:
        """The misfit that the rounding of the cost's data explains."""
        return 0.0

    def with_reduced_penalty(self, relief: float, budget: Budget) -> Variety:
        """The same with some of its penalty taken off, and room for a higher rank."""
        raise NotImplementedError("A variety with a penalty must override this.")

    def stratum(self, rank: int) -> Stratum:
        """The view that a Pymanopt optimizer needs, as the inner solver."""
        raise TypeError("inner must be None on this manifold.")

    def review(self, iterate: Iterate, is_undetermined: bool) -> None:  # noqa: B027
        """Warn of anything that the user should know about a result."""

    def threads(self) -> AbstractContextManager[Any]:
        """The thread limits under which a run is fastest."""
        return nullcontext()


@singledispatch
def variety_of(
    manifold: Any, problem: Problem, budget: Budget, rng: np.random.Generator
) -> Variety:
    """The variety for a problem's bounded-rank manifold. Each registers its own."""
    raise TypeError(f"No variety is registered for {type(manifold).__name__}.")
