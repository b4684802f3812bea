"""A cost with some of its penalty taken off, whose minimum gives a dual point."""

from __future__ import annotations

import copy

from ...manifolds.points import Point
from ...objective.layout import OtherFactors
from ...objective.matrix_objective import Evaluation, NormalPart, Objective

# A lower penalty lets the rank grow: here to this many times k + 5.
_ROOM = 4


class ReducedPenalty(Objective):
    """Another objective, less ``relief * sum(s)`` and with a higher rank bound."""

    def __init__(self, inner: Objective, relief: float) -> None:
        self._inner, self._relief, self.precision = inner, relief, inner.precision
        self.layout = layout = copy.copy(inner.layout)
        layout.variety = variety = copy.copy(layout.variety)
        variety.max_rank = min(_ROOM * (variety.max_rank + 5), *variety.shape)
        self.is_builtin, self.is_quadratic = inner.is_builtin, inner.is_quadratic

    def describe(self) -> str:
        return self._inner.describe()

    def evaluate(self, point: Point, other_factors: OtherFactors) -> Evaluation:
        return self._inner.evaluate(point, other_factors).regularized(-self._relief)

    def normal_part(self, iterate: Evaluation) -> NormalPart:
        part = self._inner.normal_part(iterate)
        return part._replace(penalty=part.penalty and part.penalty - self._relief)
