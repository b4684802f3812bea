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
from ...manifolds.points import Point
from ...objective import dual_slack
from ...objective.factor_iterate import FactorIterate
from ...objective.factor_objective import FactorObjective, factor_objective_of
from ...objective.iterate import Penalty
from ...objective.layout import Layout, OtherFactors
from ...objective.normal import Spectrum
from ..variety import Budget, Variety, variety_of
from .counted_factor_objective import CountedFactorObjective
from .factor_model import FactorModel, FactorStratum
from .semidefinite_parts import ProbedDualSlack, RowScaledVariable

# A gradient at zero this many times that elsewhere is infinite, as that of a root is.
_SINGULAR = 1e25


class SemidefiniteVariety(Variety[FactorIterate]):
    """A problem on ``BoundedRankPSD``."""

    def __init__(
        self, problem: Problem, budget: Budget, rng: np.random.Generator
    ) -> None:
        super().__init__(Layout(problem.manifold), budget, rng)
        objective = self._objective_of(problem)
        self._objective, self.is_convex = objective, objective.is_builtin
        self.has_users_cost = not objective.is_builtin
        self._counted = CountedFactorObjective(objective, self.layout, budget, rng)
        self.variable = RowScaledVariable(self._counted)
        self.dual_slack = ProbedDualSlack(self._counted)
        self._constraint = self._counted.constraint
        self.min_rank = self._constraint.min_rank
        self.trace = math.inf if self.layout.other_manifolds else self._constraint.trace
        self._zero: Array = np.zeros((self.shape[0], 0), self.layout.variety.dtype)

    @property
    def precision(self) -> float:
        return self._objective.precision

    def describe(self) -> str:
        return self._objective.describe()

    def start(
        self, initial_point: Any
    ) -> tuple[FactorIterate | None, tuple[Point, OtherFactors] | None]:
        other_factors = like = self.layout.origin(self.rng)[1]
        y = self._objective.suggested_start()
        if initial_point is not None:
            y, other_factors = self._checked(initial_point, like)
        # Real rows of width one could not turn at all under a fixed diagonal.
        width = max(0 if y is None else y.shape[1], self.min_rank + 1, 2)
        width = min(width, self.max_rank)
        generic = thin.normal_like(self.rng, (self.shape[0], width), self._zero)
        generic *= (thin.norm(y) if y is not None and y.size else 1) / thin.norm(
            generic
        )
        generic = self._constraint.nearest(generic)
        if not self._objective.is_builtin:
            self._objective.check(generic, other_factors, self.rng)
        origin, elsewhere = None, math.inf
        with contextlib.suppress(thin.NotFinite):
            elsewhere = (
                self.dual_slack.typical_norm(
                    self._counted.evaluate(generic, other_factors)
                )
                or math.inf
            )
        # The cost has been seen to work. It need not at zero, as a logarithm shows.
        with contextlib.suppress(ValueError, ArithmeticError, RuntimeError):
            zero = self._counted.evaluate(self._zero, like, True)
            if (
                zero.cost < math.inf
                and self.dual_slack.typical_norm(zero) < _SINGULAR * elsewhere
            ):
                origin = zero
        self._counted.may_be_linear &= origin is not None
        if y is None and (origin is None or self._constraint.codimension > 1):
            y = generic
        if y is None:
            return origin, None
        u, roots, _ = thin.svd(y)
        point = Point(u, roots**2, u.conj().T)
        is_kept = roots > 16 * thin.EPS * roots.max(initial=0)
        return origin, (point.select(is_kept), other_factors)

    def first_iterate(self, initial_point: Any) -> FactorIterate:
        y, other_factors = self._zero, self.layout.origin(self.rng)[1]
        if initial_point is not None:
            y, other_factors = self._checked(initial_point, other_factors)
        elif self.min_rank:
            y = self.layout.random_factors(self.rng, self.min_rank)[0]
        return self._counted.evaluate(y, other_factors)

    def evaluate(
        self, point: Point, other_factors: OtherFactors, is_free: bool = False
    ) -> FactorIterate:
        return self._counted.evaluate(self._factor(point), other_factors, is_free)

    def normal_spectrum(
        self,
        iterate: FactorIterate,
        count: int,
        tolerance: float,
        floor: float,
        *,
        start: Array | None,
        is_rough: bool,
    ) -> Spectrum:
        """The top of −S outside the range of Y."""
        if is_rough:  # it is only compared with the gradient
            tolerance, floor = 1.0, max(floor, iterate.gradient_norm)
        else:
            floor *= math.sqrt(max(self.max_rank - iterate.rank, 1)) / 3
        return dual_slack.spectrum(
            partial(self._counted.dual_times, iterate),
            iterate.point.u,
            count,
            self.rng,
            tolerance=tolerance,
            floor=floor,
            is_dense=self._objective.is_dense,
            is_rough=is_rough,
            guess=start,
            preconditioner=partial(self._preconditioner, iterate),
        )

    def local_model(
        self, iterate: FactorIterate, regularization: Penalty, step: float
    ) -> FactorModel:
        iterate.regularized(regularization)
        return FactorModel(self._counted, iterate)

    def random_point(self, rank: int) -> Point:
        u, roots, _ = thin.svd(self.layout.random_factors(self.rng, rank)[0])
        return Point(u, (roots / roots[0]) ** 2, u.conj().T)

    def arguments(self, point: Point) -> list[Array]:
        return [self._objective.padded(self._factor(point))]

    def public_point(self, iterate: FactorIterate) -> Any:
        return self.layout.join(
            iterate.y @ thin.svd(iterate.y)[2].conj().T, iterate.other_factors
        )

    def forget_cost(self) -> None:
        self._counted.may_be_linear = False

    def shrinks_excess_rank(self, iterate: FactorIterate) -> bool:
        return True  # the cone acts as a penalty does

    def stationarity(self, iterate: FactorIterate, spectrum: Spectrum | None) -> float:
        """Join the fixed-rank gradient to the negative part of S, below the bound."""
        if spectrum is None and iterate.rank < self.shape[0]:
            return iterate.gradient_norm
        least = self.least_eigenvalue(iterate, spectrum)
        return math.hypot(iterate.gradient_norm, least)

    def stratum(self, rank: int) -> FactorStratum:
        return FactorStratum(self._counted)

    def _objective_of(self, problem: Problem) -> FactorObjective:
        return factor_objective_of(problem)

    def _preconditioner(
        self, iterate: FactorIterate
    ) -> Callable[[Array], Array] | None:
        """A guess at the inverse of S, shifted until it is definite."""
        return None

    def _factor(self, point: Point) -> Array:
        y, scaling = point.u * np.sqrt(point.s), self._counted.scaling
        return y if scaling is None else y * scaling

    def least_eigenvalue(self, iterate: FactorIterate, top: Spectrum | None) -> float:
        """A lower bound on the least eigenvalue of S, or zero if that is less."""
        multiply = partial(self._counted.dual_times, iterate)
        return dual_slack.least_eigenvalue(multiply, iterate.point.u, top)

    def _checked(self, start: Any, like: OtherFactors) -> tuple[Array, OtherFactors]:
        return self.layout.checked_factor(start, like)


@variety_of.register(BoundedRankPSD)
def _variety(_: Any, problem: Problem, *arguments: Any) -> SemidefiniteVariety:
    return getattr(problem, "_variety", SemidefiniteVariety)(problem, *arguments)
