"""The counted calls that one run makes to an objective on general matrices."""

from __future__ import annotations

import math

import numpy as np

from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.layout import OtherFactors
from ...objective.matrix_objective import Evaluation, NormalPart, Objective
from ..variety import Budget
from .difference_hessian import Hessian

# Two readings of one penalty agree to this share, in single precision too.
_SAME_PENALTY = 1e-3


class CountedObjective:
    """An objective, with what has been learned of it."""

    def __init__(
        self, objective: Objective, budget: Budget, rng: np.random.Generator
    ) -> None:
        self.objective, self.budget, self.rng = objective, budget, rng
        self.layout = objective.layout
        self.is_quadratic: bool | None = (
            objective.is_quadratic if objective.is_builtin else None
        )
        """None until a Hessian has been asked for."""
        self._normal: tuple[Evaluation, NormalPart] | None = None
        self._penalty: float | None = None
        self._is_nuclear = True

    def evaluate(
        self, point: Point, other_factors: OtherFactors, is_free: bool = False
    ) -> Evaluation:
        """Evaluate the nearest point of the constraint set, unless it is free."""
        self.budget.spend_evaluation()
        if not is_free:
            point = point._replace(s=self.layout.variety.constraint.nearest(point.s))
        return self.objective.evaluate(point, other_factors)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        if self._normal is None or self._normal[0] is not iterate:
            self._normal = None  # it can be as large as the data
            self._normal = iterate, self.objective.normal_part(iterate)
            self._note_penalty(iterate, self._normal[1].penalty)
        return self._normal[1]

    def penalty(self, iterate: Evaluation) -> float:
        """The slope λ of a term λ·sum(s) in the cost, as last seen."""
        if self._penalty is None:
            self.normal_part(iterate)
        return max(self._penalty or 0.0, 0.0) if self._is_nuclear else 0.0

    def _note_penalty(self, iterate: Evaluation, penalty: float) -> None:
        if not math.isclose(penalty, self._penalty or 0.0, rel_tol=_SAME_PENALTY):
            self._is_nuclear = not penalty or self.objective.has_nuclear_penalty(
                iterate
            )
        self._penalty = penalty

    def hessian(
        self, iterate: Evaluation, regularization: Penalty, step: float
    ) -> Hessian:
        """The Hessian at a point. Each product counts as an evaluation."""
        hessian = Hessian(
            self.objective,
            lambda point, other_factors: self.evaluate(point, other_factors, True),
            iterate,
            self.penalty(iterate),
            max(iterate.size, step * iterate.gradient_norm),
        )
        if self.is_quadratic is None:
            self.is_quadratic = hessian.is_quadratic(self.rng)
        if self.is_quadratic:
            hessian.reach = 1.0
        hessian.penalty += regularization
        return hessian
