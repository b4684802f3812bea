"""Everything that touches Pymanopt's private names."""

from __future__ import annotations

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

from pymanopt import Problem
from pymanopt.manifolds.fixed_rank import _FixedRankTangentVector
from pymanopt.manifolds.product import _ProductTangentVector
from pymanopt.optimizers.optimizer import Optimizer

FixedRankTangentVector: Any = _FixedRankTangentVector
ProductTangentVector: Any = _ProductTangentVector


class Settings(NamedTuple):
    """The keywords that every Pymanopt optimizer takes."""

    max_time: float
    max_iterations: int
    min_gradient_norm: float
    min_step_size: float
    max_cost_evaluations: int
    verbosity: int
    log_verbosity: int


class BaseOptimizer(Optimizer):
    """Pymanopt's optimizer, with public names for what a subclass needs."""

    @property
    def settings(self) -> Settings:
        """The budgets, tolerances and verbosity that the optimizer was given."""
        return Settings(*(getattr(self, f"_{name}") for name in Settings._fields))

    def _new_log(self, **parameters: Any) -> dict[str, Any]:
        # On a copy, so that one optimizer can run in two threads.
        twin = copy.copy(self)
        twin._initialize_log(optimizer_parameters=parameters)
        return twin._log

    def _reason_to_stop(self, **progress: float) -> str | None:
        return self._check_stopping_criterion(**progress)


def as_inner(optimizer: Optimizer) -> Optimizer:
    """A silent copy of an optimizer that leaves the tolerances to its caller."""
    twin = copy.copy(optimizer)
    twin._verbosity = twin._log_verbosity = 0
    twin._min_gradient_norm = 0.0
    return twin


def backend_name(problem: Problem) -> str:
    """The name of the cost's backend: "Autograd", "Jax", "NumPy" and so on."""
    return str(problem._original_cost._backend)


def _is_generated(function: Any, generated: Any) -> bool:
    """Whether Pymanopt made ``function``: it stores its own beside the user's."""
    while function is not generated and hasattr(function, "__wrapped__"):
        function = function.__wrapped__
    return function is generated or function.__module__ == Problem.__module__


def written_derivatives(problem: Problem) -> set[str]:
    """The keywords of ``Problem`` under which the user gave a derivative."""
    cost = problem._original_cost
    return {
        f"{kind}_{order}"
        for kind in ("euclidean", "riemannian")
        for order in ("gradient", "hessian")
        if (function := getattr(problem, f"_{kind}_{order}")) is not None
        and not _is_generated(function, getattr(cost, f"_{order}"))
    }


def has_preconditioner(problem: Problem) -> bool:
    """Whether the preconditioner is other than Pymanopt's identity."""
    return getattr(problem.preconditioner, "__module__", None) != Problem.__module__


def plain_cost(problem: Problem) -> Callable[..., Any]:
    """The cost as the user wrote it."""
    return plain_function(problem._original_cost)


def plain_function(function: Any) -> Callable[..., Any]:
    """The function that one of Pymanopt's decorators was given, or else itself."""
    return getattr(function, "_original_function", function)
