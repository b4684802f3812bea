"""A cost on positive semidefinite matrices, as the engine sees it."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from pymanopt import Problem

from ..._checks import Array
from ...linalg import thin
from ...manifolds import BoundedRankPSD
from ...manifolds.factor_sets import Frames
from ...manifolds.points import Point
from ...objective import dual_slack
from ...objective.factor_iterate import FactorIterate
from ...objective.factor_objective import FactorObjective, factor_objective_of
from ...objective.iterate import Penalty
from ...objective.layout import Layout, Rest
from ...objective.normal import Spectrum
from ..variety import Budget, Variety, variety_of
from .counted_factor_objective import Calls
from .factor_model import FactorModel, FactorStratum

# A gradient at zero this many times that elsewhere is infinite, as that of a root is.
_SINGULAR = 1e25


class Semidefinite(Variety):
    """A problem on ``BoundedRankPSD``."""

    def __init__(
        self, problem: Problem, budget: Budget, rng: np.random.Generator
    ) -> None:
        super().__init__(Layout(problem.manifold), budget, rng)
        objective = self._objective_of(problem)
        self._objective, self.is_convex = objective, objective.is_builtin
        self.has_users_cost = not objective.is_builtin
        self._calls = Calls(objective, self.layout, budget, rng)
        self._constraint = self._calls.constraint
        self.min_rank = self._constraint.min_rank
        self.trace = math.inf if self.layout.others else self._constraint.trace
        self._zero: Array = np.zeros((self.shape[0], 0), self.layout.variety.dtype)

    @property
    def precision(self) -> float:  # type: ignore[override]
        return self._objective.precision

    def describe(self) -> str:
        return self._objective.describe()

    def start(self, initial_point: Any) -> tuple[Any, tuple[Point, Rest] | None]:
        rest = like = self.layout.origin(self.rng)[1]
        y = self._objective.suggested_start()
        if initial_point is not None:
            y, rest = self._checked(initial_point, like)
        # Real rows of width one could not turn at all under a fixed diagonal.
        width = max(0 if y is None else y.shape[1], self.min_rank + 1, 2)
        width = min(width, self.max_rank)
        generic = thin.normal_like(self.rng, (self.shape[0], width), self._zero)
        generic *= (thin.norm(y) if y is not None and y.size else 1) / thin.norm(
            generic
        )
        generic = self._constraint.nearest(generic)
        if not self._objective.is_builtin:
            self._objective.check(generic, rest, self.rng)
        origin, elsewhere = None, math.inf
        with contextlib.suppress(thin.NotFinite):
            elsewhere = (
                self.gradient_size(self._calls.evaluate(generic, rest)) or math.inf
            )
        # The cost has been seen to work. It need not at zero, as a logarithm shows.
        with contextlib.suppress(ValueError, ArithmeticError, RuntimeError):
            zero = self._calls.evaluate(self._zero, like, True)
            if (
                zero.cost < math.inf
                and self.gradient_size(zero) < _SINGULAR * elsewhere
            ):
                origin = zero
        self._calls.may_be_linear &= origin is not None
        if y is None and (origin is None or self._constraint.codimension > 1):
            y = generic
        if y is None:
            return origin, None
        u, roots, _ = thin.svd(y)
        point = Point(u, roots**2, u.conj().T)
        is_kept = roots > 16 * thin.EPS * roots.max(initial=0)
        return origin, (point.select(is_kept), rest)

    def first_iterate(self, initial_point: Any) -> FactorIterate:
        y, rest = self._zero, self.layout.origin(self.rng)[1]
        if initial_point is not None:
            y, rest = self._checked(initial_point, rest)
        elif self.min_rank:
            y = self.layout.random_factors(self.rng, self.min_rank)[0]
        return self._calls.evaluate(y, rest)

    def evaluate(
        self, point: Point, rest: Rest, is_free: bool = False
    ) -> FactorIterate:
        return self._calls.evaluate(self._factor(point), rest, is_free)

    def normal_spectrum(
        self, at: Any, count: int, tolerance: float, floor: float, **hints: Any
    ) -> Spectrum:
        """The top of −S outside the range of Y."""
        is_rough = bool(hints.get("is_rough"))
        if is_rough:  # it is only compared with the gradient
            tolerance, floor = 1.0, max(floor, at.gradient_norm)
        else:
            floor *= math.sqrt(max(self.max_rank - at.rank, 1)) / 3
        return dual_slack.spectrum(
            partial(self._calls.dual_times, at),
            at.point.u,
            count,
            self.rng,
            tolerance=tolerance,
            floor=floor,
            is_dense=self._objective.is_dense,
            is_rough=is_rough,
            guess=hints.get("start"),
            preconditioner=partial(self._preconditioner, at),
        )

    def local(self, at: Any, regularization: Penalty, step: float) -> FactorModel:
        at.regularized(regularization)
        return FactorModel(self._calls, at)

    def random(self, rank: int) -> Point:
        u, roots, _ = thin.svd(self.layout.random_factors(self.rng, rank)[0])
        return Point(u, (roots / roots[0]) ** 2, u.conj().T)

    def arguments(self, point: Point) -> Any:
        return [self._objective.padded(self._factor(point))]

    def public_point(self, at: Any) -> Any:
        return self.layout.join(at.y @ thin.svd(at.y)[2].conj().T, at.rest)

    def forget(self) -> None:
        self._calls.may_be_linear = False

    def sheds_surplus(self, at: Any) -> bool:
        return True  # the cone acts as a penalty does

    def is_linear(self, at: Any) -> bool:
        return self._calls.is_linear(at)

    def gradient_size(self, at: Any) -> float:
        block = thin.normal_like(self.rng, (self.shape[0], 1), self._zero)
        size = thin.norm(self._calls.dual_times(at, block)) / thin.norm(block)
        if not size < math.inf:
            raise thin.NotFinite
        return size

    def calibrate(self, at: Any) -> None:
        # The rows of a block share one unit, which the constraint has fixed.
        if not (self._objective.preconditioner or isinstance(self._constraint, Frames)):
            self._calls.calibrate(at)

    def expressed(self, at: Any, is_public: bool = False) -> FactorIterate:
        return at.in_units(None if is_public else self._calls.units)

    def stationarity(self, at: Any, top: Spectrum | None) -> float:
        """The gradient at this rank, and below the bound the negative part of S."""
        if top is None and at.rank < self.shape[0]:
            return at.gradient_norm
        return math.hypot(at.gradient_norm, self.least_eigenvalue(at, top))

    def stratum(self, rank: int) -> FactorStratum:
        return FactorStratum(self._calls)

    def _objective_of(self, problem: Problem) -> FactorObjective:
        return factor_objective_of(problem)

    def _preconditioner(self, at: FactorIterate) -> Callable[[Array], Array] | None:
        """A guess at the inverse of S, shifted until it is definite."""
        return None

    def _factor(self, point: Point) -> Array:
        y, units = point.u * np.sqrt(point.s), self._calls.units
        return y if units is None else y * units

    def least_eigenvalue(self, at: FactorIterate, top: Spectrum | None) -> float:
        """A lower bound on the least eigenvalue of S, or zero if that is less."""
        multiply = partial(self._calls.dual_times, at)
        return dual_slack.least_eigenvalue(multiply, at.point.u, top)

    def _checked(self, start: Any, like: Rest) -> tuple[Array, Rest]:
        return self.layout.checked_factor(start, like)


@variety_of.register(BoundedRankPSD)
def _variety(_: Any, problem: Problem, *arguments: Any) -> Semidefinite:
    return getattr(problem, "_variety", Semidefinite)(problem, *arguments)
