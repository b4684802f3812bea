"""A problem with constraints beside the rank, and its augmented Lagrangian."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pymanopt
from autograd.tracer import getval

from .. import _pymanopt
from .._checks import Array
from .backends import from_torch, in_single_precision
from .layout import Layout, OtherFactors
from .metering import count_call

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


class Lagrangian:
    """f + Σ Re(λ̄ t) + ρ |t|² / 2 for one run, with t the constraints' ``residual``.

    Arrays over the constraints hold the equalities and then the inequalities, flat.
    """

    def __init__(self, problem: ConstrainedProblem) -> None:
        decorator, module = _BACKENDS[problem._backend]
        self._xp, self._functions = importlib.import_module(module), problem._functions
        self._is_torch, self._index = module == "torch", Layout(problem.manifold).index
        self._is_single = Layout(problem.manifold).variety.is_single
        self._likes: dict[str, Array] = {}
        self.cost_weight = 1.0
        self._active: tuple[Array, Array] | None = None
        self.is_equality = np.zeros(0, dtype=bool)
        self.multipliers = self.weights = self.margins = np.zeros(0)
        """λ, the weight ρ of each entry's square, and a slack that is as none."""
        self.has_constraints = False
        """Whether ``add_constraints`` has been called."""
        self.is_held: Array | bool = False
        """Marks inequalities that count as equalities."""
        self.not_finite: str | None = None
        """The constraint that last made the cost infinite or NaN."""

        def augmented(*arguments: Any) -> Any:
            return self._augmented(arguments)

        cost = getattr(pymanopt.function, decorator)(problem.manifold)(augmented)
        self.problem = pymanopt.Problem(problem.manifold, cost)

    def add_constraints(
        self, generic: list[Array], start: list[Array], other_factors: OtherFactors
    ) -> None:
        """Learn their shapes and types from their values at two points."""
        names = [name for name in Multipliers._fields if name in self._functions]
        count_call()
        likes = {name: self._call(name, generic, other_factors) for name in names}
        for name, like in likes.items():
            if not np.isfinite(like).all():
                count_call()
                if not np.isfinite(self._call(name, start, other_factors)).all():
                    raise ValueError(
                        f"{name} returns NaN or infinity at the start. Check its "
                        "data, or give an initial_point at which it is finite."
                    )
        self._likes, self.has_constraints = likes, True
        flat = np.concatenate([np.zeros(0), *(x.ravel() for x in likes.values())])
        self.multipliers = np.zeros_like(flat)
        self.weights = self.margins = np.zeros(len(self.multipliers))
        count = self._likes.get("equalities", np.zeros(0)).size
        self.is_equality = np.arange(len(self.weights)) < count

    def cost(self, matrix: list[Array], other_factors: OtherFactors) -> float:
        """The user's own cost."""
        count_call()
        return float(self._call("cost", matrix, other_factors).sum())

    def values(self, matrix: list[Array], other_factors: OtherFactors) -> Array:
        """Those of all constraints."""
        count_call()
        parts = (
            self._call(name, matrix, other_factors).ravel() for name in self._likes
        )
        return np.concatenate([np.zeros(0), *parts])

    def residual(self, values: Array) -> Array:
        """Zero where the values are feasible and complementary to the multipliers."""
        return np.where(self.is_equality, values, np.maximum(values.real, self._floor))

    def violation(self, values: Array) -> Array:
        return np.where(self.is_equality, np.abs(values), np.maximum(values.real, 0))

    def updated(self, values: Array) -> Array:
        """The multipliers whose Lagrangian has the augmented one's gradient."""
        new = self.multipliers + self.weights * values
        return np.where(self.is_equality, new, np.maximum(new.real, 0))

    def parted(self, flat: Array) -> Multipliers:
        """An array over the constraints, in the shapes that the user gave them."""
        parts: dict[str, Array] = dict.fromkeys(Multipliers._fields, np.zeros(0))
        end = 0
        for name, like in self._likes.items():
            part = flat[end : (end := end + like.size)].reshape(like.shape)
            parts[name] = part if like.dtype.kind == "c" else part.real
        return Multipliers(**parts)

    @contextmanager
    def violation_alone(self, weights: Array) -> Iterator[None]:
        """Leave out the cost and the multipliers meanwhile."""
        before = self.multipliers, self.weights
        self.cost_weight, self.multipliers, self.weights = 0.0, 0 * before[0], weights
        try:
            yield
        finally:
            self.cost_weight, (self.multipliers, self.weights) = 1.0, before

    @contextmanager
    def with_active_set(self, values: Array) -> Iterator[None]:
        """Treat the inequalities that are active at these values as equalities.

        The others are left out. Differences of the gradient then cross no kink.
        """
        slack = self._floor - values.real
        before, self._active = (
            self._active,
            (slack < self.margins, np.maximum(slack, 0)),
        )
        try:
            yield
        finally:
            self._active = before

    @property
    def _floor(self) -> Array:
        """The value below which an inequality is inactive."""
        floor = -self.multipliers.real / np.where(self.weights, self.weights, np.inf)
        return np.where(self.is_held, -np.inf, floor)

    def _call(
        self, name: str, matrix: list[Array], other_factors: OtherFactors
    ) -> Array:
        arguments = (
            *other_factors[: self._index],
            *matrix,
            *other_factors[self._index :],
        )
        arguments = in_single_precision(arguments) if self._is_single else arguments
        result = self._functions[name](*map(self._constant, arguments))
        if isinstance(result, list | tuple) or result is None:
            raise TypeError(
                f"{name} must return one array, got {type(result).__name__}. Stack or "
                "concatenate its parts."
            )
        self._check_shape(name, values := np.asarray(from_torch(result)))
        if values.dtype.kind == "c" and name != "equalities":
            raise ValueError(f"{name} returned complex values. They must be real.")
        if name == "inequalities":  # an infinite bound is one that never binds
            values = np.where(values == -np.inf, -1.0, values)
        return values.astype(np.result_type(values, float))

    def _check_shape(self, name: str, values: Any) -> None:
        like = self._likes.get(name)
        if like is not None and (shape := tuple(values.shape)) != like.shape:
            raise ValueError(
                f"{name} returned an array of shape {shape}, after one of shape "
                f"{like.shape}. Its shape must not depend on the point or its rank."
            )

    def _constant(self, array: Array) -> Any:
        return self._xp.from_numpy(np.array(array)) if self._is_torch else array

    def _augmented(self, arguments: tuple[Any, ...]) -> Any:
        xp, total = self._xp, self._functions["cost"](*arguments)
        total = total if self.cost_weight else 0 * total
        parts = map(self.parted, (self.multipliers, self.weights / 2))
        for name, multipliers, weights in zip(Multipliers._fields, *parts):
            if name not in self._likes:
                continue
            self._check_shape(name, values := self._functions[name](*arguments))
            if name == "inequalities":
                floor = self._constant(self.parted(self._floor).inequalities)
                is_slack = values < floor
                if self._active is not None:
                    is_active, slack = (
                        self._constant(self.parted(x).inequalities)
                        for x in self._active
                    )
                    is_slack, values = ~is_active, values + slack
                values = xp.where(is_slack, floor, values)
            slopes = self._constant(multipliers) + self._constant(weights) * values
            if multipliers.dtype.kind == "c":
                term = xp.sum(xp.real(xp.conj(slopes) * values))
            else:
                term = xp.sum(slopes * values)
            if not xp.isfinite(getval(term)):
                self.not_finite = name
            total = total + term
        return total
