"""A problem with constraints beside the rank, and its augmented Lagrangian."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pymanopt
from autograd.tracer import getval

from .. import _pymanopt
from .._checks import Array
from .interface import Evaluation
from .layout import Layout, Rest
from .semidefinite import FactorEvaluation, SemidefiniteObjective
from .user_objective import UserObjective

# For each backend: its decorator's name, and its module of array functions.
_BACKENDS = {
    "Autograd": ("autograd", "autograd.numpy"),
    "Jax": ("jax", "jax.numpy"),
    "PyTorch": ("pytorch", "torch"),
}


class Multipliers(NamedTuple):
    """The λ and μ of the Lagrangian f + ⟨λ, g⟩ + ⟨μ, h⟩.

    Attributes:
        equalities: λ, in the shape of g. It is empty if there are no equalities.
        inequalities: μ ≥ 0, in the shape of h, or empty.
    """

    equalities: Array
    inequalities: Array


class ConstrainedProblem:
    """Minimize f(X) subject to rank(X) ≤ k, g(X) = 0 and h(X) ≤ 0.

    ``RankAdaptive`` solves it by an augmented Lagrangian, and its result then has
    ``violation`` and ``multipliers``. The units of f, and of each entry of g and h,
    do not matter.

    Args:
        manifold: Any manifold that ``RankAdaptive`` takes.
        cost: The cost f, decorated for Autograd, JAX or PyTorch.
        equalities: The function g. It is a plain function of the cost's arguments, in
            the cost's backend, and returns an array of a fixed shape.
        inequalities: The function h, likewise. Its values are real, and minus
            infinity stands for no bound.

    Raises:
        ValueError: For a NumPy cost, since constraints need automatic derivatives.

    Example:
        >>> import autograd.numpy as np, pymanopt
        >>> from pymanopt_rankadapt import BoundedRank, RankAdaptive
        >>> manifold = BoundedRank(2, 2, 2)
        >>> @pymanopt.function.autograd(manifold)
        ... def cost(u, s, vt):
        ...     return np.sum(s**2) / 2
        >>> def row_sums(u, s, vt):
        ...     return np.sum((u * s) @ vt, axis=1) - np.array([2.0, 4.0])
        >>> problem = ConstrainedProblem(manifold, cost, equalities=row_sums)
        >>> result = RankAdaptive(verbosity=0).run(problem)
        >>> result.rank, result.multipliers.equalities.round(6).tolist()
        (1, [-1.0, -2.0])
    """

    def __init__(
        self,
        manifold: Any,
        cost: Any,
        *,
        equalities: Callable[..., Any] | None = None,
        inequalities: Callable[..., Any] | None = None,
    ) -> None:
        plain = pymanopt.Problem(manifold, cost)
        Layout(manifold)
        self._backend = _pymanopt.backend_name(plain)
        if self._backend not in _BACKENDS:
            raise ValueError(
                f"ConstrainedProblem cannot differentiate a {self._backend} cost and "
                "its constraints. Decorate cost with pymanopt.function.autograd, jax "
                "or pytorch."
            )
        self._functions = {"cost": _pymanopt.plain_function(cost)}
        for name, given in ("equalities", equalities), ("inequalities", inequalities):
            if callable(given):
                self._functions[name] = _pymanopt.plain_function(given)
            elif given is not None:
                raise TypeError(
                    f"{name} must be one function that returns an array, or None, got "
                    f"{given!r}. Concatenate several constraints within it."
                )
        self.manifold, self.cost = manifold, plain.cost

    @property
    def riemannian_gradient(self) -> NoReturn:
        """Refuse Pymanopt's own solvers, which would ignore the constraints."""
        raise TypeError("A ConstrainedProblem needs RankAdaptive as its optimizer.")


class Block:
    """The equalities or the inequalities, with their multipliers and penalties."""

    def __init__(self, name: str, function: Callable[..., Any], like: Array) -> None:
        self.name, self.function, self.shape = name, function, like.shape
        self.is_equality = name == "equalities"
        self.multipliers = np.zeros_like(like)
        self.weights = np.zeros(like.shape)
        """The weight ρ of each entry's square."""
        self.norms = np.ones(like.shape)
        """About the norm of each entry's gradient, which is its unit."""

    @property
    def floor(self) -> Array:
        """The value below which an inequality is inactive."""
        return -self.multipliers / np.where(self.weights, self.weights, np.inf)

    def residual(self, values: Array) -> Array:
        """Zero where the values are feasible and complementary to the multipliers."""
        return values if self.is_equality else np.maximum(values, self.floor)

    def violation(self, values: Array) -> Array:
        return np.abs(values) if self.is_equality else np.maximum(values, 0)

    def updated(self, values: Array) -> Array:
        """The multipliers whose Lagrangian has the augmented one's gradient."""
        new = self.multipliers + self.weights * values
        return new if self.is_equality else np.maximum(new, 0)

    def check_shape(self, values: Any) -> None:
        if (shape := tuple(values.shape)) != self.shape:
            raise ValueError(
                f"{self.name} returned an array of shape {shape}, after one of shape "
                f"{self.shape}. Its shape must not depend on the point or its rank."
            )


class Lagrangian:
    """f + Σ Re(λ̄ t) + ρ |t|² / 2 for one run, with t each block's ``residual``."""

    def __init__(self, problem: ConstrainedProblem) -> None:
        decorator, module = _BACKENDS[problem._backend]
        self._xp, self._functions = importlib.import_module(module), problem._functions
        self._is_torch = module == "torch"
        self.blocks: list[Block] = []
        self.not_finite: str | None = None
        """The constraint that last made the cost infinite or NaN."""

        def augmented(*arguments: Any) -> Any:
            return self._augmented(arguments)

        cost = getattr(pymanopt.function, decorator)(problem.manifold)(augmented)
        self.problem = pymanopt.Problem(problem.manifold, cost)
        self.layout = Layout(problem.manifold)
        kind = _Semidefinite if self.layout.is_semidefinite else _General
        self.objective = kind(self.problem)
        self.objective.lagrangian = self

    def add_blocks(self, matrix: Any, rest: Rest) -> None:
        """Learn the constraints' shapes and types from their values at a point."""
        for name, function in self._functions.items():
            if name != "cost":
                like = self._call(name, function, matrix, rest)
                self.blocks.append(Block(name, function, like))

    def cost(self, matrix: Any, rest: Rest) -> float:
        """The user's own cost, of a ``Point`` or a factor Y."""
        return float(self._call("cost", self._functions["cost"], matrix, rest).sum())

    def values(self, matrix: Any, rest: Rest) -> list[Array]:
        """The values of each block."""
        found = [self._call(x.name, x.function, matrix, rest) for x in self.blocks]
        for block, values in zip(self.blocks, found):
            block.check_shape(values)
        return found

    def _call(self, name: str, function: Any, matrix: Any, rest: Rest) -> Array:
        matrix, index = self.objective.as_argument(matrix), self.layout.index
        own = [matrix] if self.layout.is_semidefinite else matrix
        result = function(*map(self._constant, (*rest[:index], *own, *rest[index:])))
        if isinstance(result, list | tuple) or result is None:
            raise TypeError(
                f"{name} must return one array, got {type(result).__name__}. Stack or "
                "concatenate its parts."
            )
        values = self._plain(result)
        if values.dtype.kind == "c" and name != "equalities":
            raise ValueError(f"{name} returned complex values. They must be real.")
        if name == "inequalities":  # an infinite bound is one that never binds
            values = np.where(values == -np.inf, -1.0, values)
        return values.astype(np.result_type(values, float))

    def _constant(self, array: Array) -> Any:
        return self._xp.from_numpy(np.array(array)) if self._is_torch else array

    def _plain(self, value: Any) -> Array:
        if self._is_torch and hasattr(value, "detach"):
            value = value.detach().resolve_conj().numpy()
        return np.asarray(getval(value))

    def _augmented(self, arguments: tuple[Any, ...]) -> Any:
        xp, total = self._xp, self._functions["cost"](*arguments)
        for block in self.blocks:
            block.check_shape(values := block.function(*arguments))
            if not block.is_equality:
                floor = self._constant(block.floor)
                values = xp.where(values < floor, floor, values)
            weights = self._constant(block.weights / 2)
            slopes = self._constant(block.multipliers) + weights * values
            if block.multipliers.dtype.kind == "c":
                term = xp.sum(xp.real(xp.conj(slopes) * values))
            else:
                term = xp.sum(slopes * values)
            if not xp.isfinite(getval(term)):
                self.not_finite = block.name
            total = total + term
        return total


def matrix_of(at: Evaluation) -> Any:
    """The ``Point`` of an evaluation, or its factor Y."""
    return at.y if isinstance(at, FactorEvaluation) else at.point


class _Augmented:
    """The outer iteration makes the last checks, and trials would only repeat."""

    lagrangian: Lagrangian
    has_trials = checks_curvature = may_be_linear = False

    def public_cost(self, at: Evaluation) -> float:
        return self.lagrangian.cost(matrix_of(at), at.rest)


class _General(_Augmented, UserObjective):
    pass


class _Semidefinite(_Augmented, SemidefiniteObjective):
    pass
