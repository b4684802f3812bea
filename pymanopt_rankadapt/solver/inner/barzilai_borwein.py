"""Gradient descent with Barzilai–Borwein steps and a nonmonotone line search.

This is Algorithm 2 of Gao and Absil (2022), with a preconditioner P. From the gradient
g at x, it retracts −t P g. The first trial t = γ is one of the two quotients of
Barzilai and Borwein (1988), in turn. It shrinks by a factor δ until

    f(new) ≤ max(c, f(x)) − β t ⟨g, P g⟩,

where c is a running average of the costs so far (Zhang and Hager, 2004). From q = 0,
each iterate updates it by

    q₊ = θ q + 1,      c₊ = (θ q c + f(x)) / q₊.

Points and tangent vectors have whatever form the manifold's have.
"""

from __future__ import annotations

import copy
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import OptimizerResult
from pymanopt.tools.printer import ColumnPrinter, VoidPrinter

from ... import _checks
from ..._pymanopt import BaseOptimizer

_COLUMNS = [("Iteration", "6d"), ("Cost", "+.16e"), ("Gradient norm", ".8e")]


class NonmonotoneLineSearcher:
    """Backtracking against a running average of past costs (Zhang and Hager).

    The first trial is the direction as given, so its length should mean something.
    A trial whose cost is NaN is treated as too long.

    Args:
        contraction_factor: δ, by which a rejected step shrinks.
        sufficient_decrease: β, the fraction of the predicted decrease to require.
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
        self._average = 0.0
        self._weight = 0.0

    def search(
        self,
        objective: Callable[[Any], float],
        manifold: Manifold,
        x: Any,
        d: Any,
        f0: float,
        df0: float,
    ) -> tuple[float, Any]:
        """Return the length of the step from ``x`` along ``d``, and the new point.

        ``f0`` is the cost at ``x``, and ``df0`` its slope along ``d``. If no step
        is found, the length is zero and the point is ``x``.
        """
        past_weight = self.memory * self._weight
        self._weight = past_weight + 1
        self._average = (past_weight * self._average + f0) / self._weight
        reference = max(self._average, f0)
        step = 1.0
        for _ in range(self.max_iterations + 1):
            new = manifold.retraction(x, step * d)
            if objective(new) <= reference + self.sufficient_decrease * step * df0:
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
        problem: Problem,
        *,
        initial_point: Any = None,
        reuse_line_searcher: bool = False,
    ) -> OptimizerResult:
        """Minimize from ``initial_point``, or from a random point."""
        start_time = time.time()
        if not reuse_line_searcher or self.line_searcher is None:
            self.line_searcher = copy.deepcopy(self._line_searcher)
        searcher = self.line_searcher
        log = self._new_log(line_searcher=searcher)
        table = _start_table(self.settings.verbosity)
        if initial_point is None:
            initial_point = problem.manifold.random_point()
        descent = _Iteration(problem, initial_point, self.min_step, self.max_step)

        while True:
            point, cost, gradient, _ = descent.current
            gradient_norm = problem.manifold.norm(point, gradient)
            table.print_row([descent.count, cost, gradient_norm])
            _add_to_log(log, descent.count, point, cost, gradient_norm)
            reason = self._reason_to_stop(
                start_time=start_time,
                iteration=descent.count,
                gradient_norm=gradient_norm,
                step_size=descent.step_length,
                cost_evaluations=descent.objective.count,
            )
            if reason:
                break
            descent.advance(searcher)

        if self.settings.verbosity >= 1:
            print(f"{reason}\n")
        return OptimizerResult(
            point=point,
            cost=cost,
            iterations=descent.count,
            stopping_criterion=reason,
            time=time.time() - start_time,
            cost_evaluations=descent.objective.count,
            step_size=descent.step_length,
            gradient_norm=gradient_norm,
            log=log,
        )


class _Evaluation(NamedTuple):
    """A point with its cost, its gradient g and the preconditioned gradient P g."""

    point: Any
    cost: float
    gradient: Any
    direction: Any


class _Iteration:
    """The state of one run of ``BarzilaiBorwein``, and the step that advances it."""

    def __init__(
        self, problem: Problem, point: Any, min_step: float, max_step: float
    ) -> None:
        self._problem = problem
        self.objective = _CountedCost(problem.cost)
        self.current = self._evaluate(point)
        self.count = 0
        """The number of iterations so far."""
        self.step_length = math.nan
        """The length of the last step."""
        first_norm = problem.manifold.norm(point, self.current.direction)
        self._trial_step = 1 / (first_norm or 1.0)
        self._min_trial_step = min_step * self._trial_step
        self._max_trial_step = max_step * self._trial_step

    def advance(self, line_searcher: Any) -> None:
        """Search along −γ P g, move to the point found, and choose the next γ."""
        manifold = self._problem.manifold
        x, cost, gradient, direction = self.current
        self.count += 1
        slope = -self._trial_step * manifold.inner_product(x, gradient, direction)
        self.step_length, new = line_searcher.search(
            self.objective, manifold, x, -self._trial_step * direction, cost, slope
        )
        if not self.step_length:
            return
        accepted_step = self.step_length / manifold.norm(x, direction)
        old_gradient = manifold.transport(x, new, gradient)
        old_direction = old_gradient
        if direction is not gradient:
            old_direction = manifold.transport(x, new, direction)
        self.current = self._evaluate(new)
        step = self._next_step(accepted_step, old_gradient, old_direction)
        step = np.clip(step, self._min_trial_step, self._max_trial_step)
        self._trial_step = float(step)

    def _next_step(self, last_step: float, gradient: Any, direction: Any) -> float:
        """Return Barzilai and Borwein's step, which is infinite if it has no value.

        The arguments are the last step t, and the g and d = P g at its start,
        transported to the current point. With K for the change of the gradient, the
        step is t |⟨g, d⟩ / ⟨d, K⟩| in odd iterations, and t |⟨d, K⟩ / ⟨K, P K⟩| in even
        ones. The change of d stands in for P K.
        """
        inner_product = self._problem.manifold.inner_product
        x = self.current.point
        k = self.current.gradient - gradient
        d_k = abs(inner_product(x, direction, k))
        if self.count % 2:
            numerator = inner_product(x, gradient, direction)
            denominator = d_k
        else:
            p_k = k if direction is gradient else self.current.direction - direction
            numerator = d_k
            denominator = inner_product(x, k, p_k)
        if not denominator:
            return math.inf
        return last_step * abs(numerator / denominator)

    def _evaluate(self, point: Any) -> _Evaluation:
        cost = self.objective(point)
        gradient = self._problem.riemannian_gradient(point)
        direction = self._problem.preconditioner(point, gradient)
        return _Evaluation(point, cost, gradient, direction)


class _CountedCost:
    """A cost that counts its calls, and does not repeat the last one."""

    def __init__(self, cost: Callable[[Any], float]) -> None:
        self._cost = cost
        self.count = 0
        self._last_point: Any = None
        self._last_value = math.nan

    def __call__(self, point: Any) -> float:
        if point is not self._last_point:
            self.count += 1
            self._last_value = float(self._cost(point))
            self._last_point = point
        return self._last_value


def _start_table(verbosity: int) -> VoidPrinter:
    """Print the header that the verbosity asks for, and return the printer of rows."""
    if verbosity >= 1:
        print("Optimizing...")
    table = ColumnPrinter(columns=_COLUMNS) if verbosity >= 2 else VoidPrinter()
    table.print_header()
    return table


def _add_to_log(
    log: dict[str, Any], iteration: int, point: Any, cost: float, gradient_norm: float
) -> None:
    """Add a row to Pymanopt's log, if that keeps the iterations."""
    columns = log["iterations"]
    if columns is None:
        return
    columns["time"].append(time.time())
    columns["iteration"].append(iteration)
    columns["point"].append(point)
    columns["cost"].append(cost)
    columns["gradient_norm"].append(gradient_norm)
