"""Gradient descent with Barzilai–Borwein steps and a nonmonotone line search."""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.optimizers.optimizer import OptimizerResult
from pymanopt.tools.printer import ColumnPrinter, VoidPrinter

from ... import _checks
from ..._pymanopt import BaseOptimizer


class NonmonotoneLineSearcher:
    """Backtracking against a running average of past costs (Zhang and Hager).

    The first trial is the direction as given, so its length should mean something.
    A trial whose cost is NaN is treated as too long.

    Args:
        contraction_factor: δ, by which a rejected step shrinks.
        sufficient_decrease: β, the share of the predicted decrease to require.
        memory: θ, from 0 for Armijo's rule to 1 for the mean of all past costs.
        max_iterations: The most contractions.

    Example:
        >>> armijo = NonmonotoneLineSearcher(contraction_factor=0.5, memory=0)
        >>> optimizer = BarzilaiBorwein(line_searcher=armijo)
    """

    def __init__(
        self,
        contraction_factor: float = 0.1,
        sufficient_decrease: float = 1e-4,
        memory: float = 0.85,
        max_iterations: int = 50,
    ) -> None:
        fraction = _checks.fraction
        self.contraction_factor = fraction("contraction_factor", contraction_factor)
        self.sufficient_decrease = fraction("sufficient_decrease", sufficient_decrease)
        self.memory = _checks.number("memory", memory, 0, 1)
        self.max_iterations = _checks.integer("max_iterations", max_iterations, 0)
        self._average = self._weight = 0.0

    def search(
        self,
        objective: Callable[[Any], float],
        manifold: Any,
        x: Any,
        d: Any,
        f0: float,
        df0: float,
    ) -> tuple[float, Any]:
        """Return the length of the step from ``x`` along ``d``, and the new point.

        ``f0`` is the cost at ``x``, and ``df0`` its slope along ``d``.
        """
        past = self.memory * self._weight
        self._weight = past + 1
        self._average = (past * self._average + f0) / self._weight
        ceiling, step = max(self._average, f0), 1.0
        for _ in range(self.max_iterations + 1):
            new = manifold.retraction(x, step * d)
            if objective(new) <= ceiling + self.sufficient_decrease * step * df0:
                return step * manifold.norm(x, d), new
            step *= self.contraction_factor
        return 0.0, x


class BarzilaiBorwein(BaseOptimizer):
    """Riemannian gradient descent with Barzilai–Borwein steps.

    This is Gao and Absil's Algorithm 2. The trial step alternates between
    the sizes of ⟨S,S⟩/⟨S,K⟩ and ⟨S,K⟩/⟨K,K⟩, where S is the last step and K
    the change of the gradient, both transported to the current point. It runs on any
    manifold with a transport, and uses the problem's preconditioner.

    Args:
        line_searcher: Any of Pymanopt's kind. By default a nonmonotone one.
        min_step: γ_min, as a multiple of the first trial step.
        max_step: γ_max, likewise. The first trial step has norm one.
        **kwargs: The keywords of every Pymanopt optimizer.

    Example:
        >>> import autograd.numpy as np, pymanopt
        >>> sphere = pymanopt.manifolds.Sphere(3)
        >>> @pymanopt.function.autograd(sphere)
        ... def cost(x):
        ...     return x @ np.diag([3.0, 2.0, 1.0]) @ x
        >>> result = BarzilaiBorwein(verbosity=0).run(
        ...     pymanopt.Problem(sphere, cost), initial_point=np.ones(3) / 3**0.5
        ... )
        >>> round(result.cost, 8)
        1.0
    """

    def __init__(
        self,
        line_searcher: Any = None,
        *,
        min_step: float = 1e-15,
        max_step: float = 1e15,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._line_searcher = line_searcher or NonmonotoneLineSearcher()
        self.line_searcher: Any = None
        self.min_step = _checks.number("min_step", min_step, 0, 1)
        self.max_step = _checks.number("max_step", max_step, 1)

    def run(
        self,
        problem: Any,
        *,
        initial_point: Any = None,
        reuse_line_searcher: bool = False,
    ) -> OptimizerResult:
        """Minimize from ``initial_point``, or from a random point."""
        started, settings, manifold = time.time(), self.settings, problem.manifold
        if not reuse_line_searcher or self.line_searcher is None:
            self.line_searcher = copy.deepcopy(self._line_searcher)
        searcher = self.line_searcher
        log = self._new_log(line_searcher=searcher)
        table = VoidPrinter()
        if settings.verbosity >= 1:
            print("Optimizing...")
        if settings.verbosity >= 2:
            columns = [("Iteration", "6d"), ("Cost", "+.16e"), ("Gradient norm", ".8e")]
            table = ColumnPrinter(columns=columns)
        table.print_header()

        costs = _CountedCost(problem.cost)
        x = manifold.random_point() if initial_point is None else initial_point
        cost, gradient = costs(x), problem.riemannian_gradient(x)
        direction = problem.preconditioner(x, gradient)
        first = step = 1 / (manifold.norm(x, direction) or 1.0)
        iteration, length = 0, math.nan
        while True:
            norm = manifold.norm(x, gradient)
            table.print_row([iteration, cost, norm])
            if log["iterations"] is not None:
                row = {"time": time.time(), "iteration": iteration, "point": x}
                for key, value in {**row, "cost": cost, "gradient_norm": norm}.items():
                    log["iterations"][key].append(value)
            reason = self._reason_to_stop(
                start_time=started,
                iteration=iteration,
                gradient_norm=norm,
                step_size=length,
                cost_evaluations=costs.count,
            )
            if reason:
                break
            iteration += 1
            slope = -step * manifold.inner_product(x, gradient, direction)
            length, new = searcher.search(
                costs, manifold, x, -step * direction, cost, slope
            )
            if not length:
                continue
            taken = length / manifold.norm(x, direction)
            old = manifold.transport(x, new, gradient)
            old_direction = old
            if direction is not gradient:
                old_direction = manifold.transport(x, new, direction)
            x, cost, gradient = new, costs(new), problem.riemannian_gradient(new)
            direction = problem.preconditioner(x, gradient)
            change = gradient - old
            mixed = abs(manifold.inner_product(x, old_direction, change))
            if iteration % 2:
                top, bottom = manifold.inner_product(x, old, old_direction), mixed
            else:
                turn = change if old_direction is old else direction - old_direction
                top, bottom = mixed, manifold.inner_product(x, change, turn)
            step = taken * abs(top / bottom) if bottom else math.inf
            step = float(np.clip(step, self.min_step * first, self.max_step * first))

        if settings.verbosity >= 1:
            print(f"{reason}\n")
        return OptimizerResult(
            point=x,
            cost=cost,
            iterations=iteration,
            stopping_criterion=reason,
            time=time.time() - started,
            cost_evaluations=costs.count,
            step_size=length,
            gradient_norm=norm,
            log=log,
        )


class _CountedCost:
    """A cost that counts its calls, and does not repeat the last one."""

    def __init__(self, cost: Callable[[Any], float]) -> None:
        self._cost, self.count = cost, 0
        self._last: tuple[Any, float] = None, math.nan

    def __call__(self, point: Any) -> float:
        if point is not self._last[0]:
            self.count += 1
            self._last = point, float(self._cost(point))
        return self._last[1]
