"""The counted calls that one run makes to an objective on general matrices."""

from __future__ import annotations

import math

import numpy as np

from ...manifolds.points import Point
from ...objective.iterate import Penalty
from ...objective.layout import Rest
from ...objective.matrix_objective import Evaluation, NormalPart, Objective
from ..variety import Budget
from .difference_hessian import Hessian

# Two readings of one penalty agree to this share, in single precision too.
_SAME_PENALTY = 1e-3


class Calls:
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

    def evaluate(self, point: Point, rest: Rest, is_free: bool = False) -> Evaluation:
        """Evaluate the nearest point of the constraint set, unless it is free."""
        self.budget.spend_evaluation()
        if not is_free:
            point = point._replace(s=self.layout.variety.constraint.nearest(point.s))
        return self.objective.evaluate(point, rest)

    def normal_part(self, at: Evaluation) -> NormalPart:
        if self._normal is None or self._normal[0] is not at:
            self._normal = None  # it can be as large as the data
            self._normal = at, self.objective.normal_part(at)
            self._note_penalty(at, self._normal[1].penalty)
        return self._normal[1]

    def penalty(self, at: Evaluation) -> float:
        """The slope λ of a term λ·sum(s) in the cost, as last seen."""
        if self._penalty is None:
            self.normal_part(at)
        return max(self._penalty or 0.0, 0.0) if self._is_nuclear else 0.0

    def _note_penalty(self, at: Evaluation, penalty: float) -> None:
        if not math.isclose(penalty, self._penalty or 0.0, rel_tol=_SAME_PENALTY):
            self._is_nuclear = not penalty or self.objective.has_nuclear_penalty(at)
        self._penalty = penalty

    def hessian(self, at: Evaluation, regularization: Penalty, step: float) -> Hessian:
        """The Hessian at a point. Each product counts as an evaluation."""
        hessian = Hessian(
            self.objective,
            lambda point, rest: self.evaluate(point, rest, True),
            at,
            self.penalty(at),
            max(at.size, step * at.gradient_norm),
        )
        if self.is_quadratic is None:
            self.is_quadratic = hessian.is_quadratic(self.rng)
        if self.is_quadratic:
            hessian.reach = 1.0
        hessian.penalty += regularization
        return hessian
