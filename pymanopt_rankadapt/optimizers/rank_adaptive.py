"""The optimizer that finds a matrix and its rank."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from pymanopt.optimizers import NelderMead, ParticleSwarm
from pymanopt.optimizers.optimizer import Optimizer

from ..solver.status import State
from ..strategies import Auto, GaoAbsil, Strategy, Zhou
from .base import VarietyOptimizer

_STRATEGIES = {"auto": Auto, "zhou": Zhou, "gao-absil": GaoAbsil}


class RankAdaptive(VarietyOptimizer):
    """Minimize f(X) subject to rank(X) ≤ k, raising and lowering the rank as needed.

    It alternates between descent at a fixed rank and changes of rank, which it takes
    from the part of the gradient that is normal to the current stratum. It has
    converged when its point passes ``verify``, and it goes on from any lower point that
    this finds.

    Args:
        strategy: ``"auto"``, ``"zhou"``, ``"gao-absil"``, or an object of
            ``strategies`` that holds that method's parameters.
        inner: A Pymanopt optimizer for the descent at fixed rank. By default
            L-BFGS and then, if that is slow, second-order steps; or
            for ``"gao-absil"`` its ``BarzilaiBorwein``.
        tolerance: The relative stationarity to reach. By default 1e-10, or the
            rounding error of the gradient if that is more.
        target_cost: Stop at this cost, at a rank no higher than it needs.
        convex: Your word that the cost is convex in X. ``result.certificate`` then
            says whether the point is a global minimum, and bounds the gap if it can.
        seed: For the partial SVDs. NumPy's global random state is not touched.
        callback: Called with a ``State`` after each iteration. True stops the run.
        **kwargs: Pymanopt's ``max_time`` (1000), ``max_iterations`` (10,000),
            ``max_cost_evaluations`` (50,000), ``verbosity`` and ``log_verbosity``,
            all over the whole run, the verifier's calls included. Its absolute
            ``min_gradient_norm`` and ``min_step_size`` apply only if given; the first
            then bounds stationarity in place of the default tolerance.

    Attributes:
        best_point: The best point of the last run, even if an exception ended it.

    Raises:
        ValueError: If an option is out of range. From ``run``, if the cost is not a
            function of X, or is not finite at the start.

    Example:
        >>> import autograd.numpy as np, pymanopt
        >>> from pymanopt_rankadapt import BoundedRank
        >>> manifold = BoundedRank(4, 4, 3)
        >>> @pymanopt.function.autograd(manifold)
        ... def cost(u, s, vt):
        ...     return np.sum(((u * s) @ vt - np.diag([5.0, 2.0, 0.0, 0.0])) ** 2)
        >>> result = RankAdaptive(verbosity=0).run(pymanopt.Problem(manifold, cost))
        >>> result.rank, result.converged
        (2, True)
    """

    def __init__(
        self,
        *,
        strategy: str | Strategy = "auto",
        inner: Optimizer | None = None,
        tolerance: float | None = None,
        target_cost: float | None = None,
        convex: bool = False,
        seed: int | np.random.Generator | None = 0,
        callback: Callable[[State], object] | None = None,
        **kwargs: Any,
    ) -> None:
        strategy = _as_strategy(strategy)
        if inner is not None:
            _check_inner(inner)
        super().__init__(
            strategy,
            inner=inner,
            adapts=True,
            tolerance=tolerance,
            target_cost=target_cost,
            convex=convex,
            seed=seed,
            callback=callback,
            **kwargs,
        )


def _as_strategy(strategy: str | Strategy) -> Strategy:
    """Return a strategy as it is, or make the one of this name with its defaults."""
    if isinstance(strategy, str) and strategy in _STRATEGIES:
        return _STRATEGIES[strategy]()
    if not isinstance(strategy, Strategy):
        names = ", ".join(map(repr, _STRATEGIES))
        raise ValueError(
            f"strategy must be one of {names}, or an object "
            f"such as strategies.Zhou(), got {strategy!r}."
        )
    return strategy


def _check_inner(inner: object) -> None:
    """Raise ``TypeError`` unless ``inner`` is a fixed-rank optimizer with gradients."""
    if not isinstance(inner, Optimizer) or isinstance(inner, VarietyOptimizer):
        raise TypeError(
            "inner must be an instance of a fixed-rank optimizer, such as "
            f"pymanopt.optimizers.ConjugateGradient(), got {inner!r}."
        )
    if isinstance(inner, NelderMead | ParticleSwarm):
        raise TypeError(
            f"inner cannot be {type(inner).__name__}, which uses no gradient. Use "
            "a solver such as pymanopt.optimizers.ConjugateGradient()."
        )
