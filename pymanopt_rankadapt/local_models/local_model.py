"""The cost near an iterate at its rank, as the solvers at a fixed rank see it."""

from __future__ import annotations

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

from .._checks import Array
from ..objective.iterate import Iterate, Penalty

REFRESH = 15
"""First-order steps after which a preconditioner is built anew."""


class FirstOrderModel(abc.ABC):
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
    def line(self, direction: Array) -> Callable[[float], FirstOrderModel]:
        """The models after steps along a direction, in the same coordinates."""

    def tangent(self, vector: Array) -> Array:
        """The vector without what leaves the variety, perhaps in place."""
        return vector

    def precondition(self, vector: Array) -> Array:
        """Apply a guess at the inverse Hessian, perhaps in place."""
        return vector

    def successor(self) -> FirstOrderModel:
        """The model to go on with from here. Another one has other coordinates."""
        return self


class LocalModel(FirstOrderModel):
    """A first-order model that also has products with the Hessian."""

    @abc.abstractmethod
    def times(self, vector: Array, is_exact: bool) -> Array:
        """A product with the Hessian. Unless exact, it may be Gauss–Newton's."""

    @abc.abstractmethod
    def length(self, vector: Array) -> float:
        """The Frobenius norm of the change that a short step makes."""

    def horizontal(self, vector: Array) -> Array:
        """The same, and without what does not change X, where that would do harm."""
        return self.tangent(vector)

    def build_preconditioner(self, like: LocalModel | None = None) -> None:
        """Spend products on a better preconditioner, or take that of a model nearby."""

    def retract(self, vector: Array) -> Iterate:
        """The end of a second-order step."""
        return self.line(vector)(1.0).iterate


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
