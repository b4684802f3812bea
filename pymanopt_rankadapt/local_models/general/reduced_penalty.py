"""A cost with some of its penalty taken off, whose minimum gives a dual point."""

from __future__ import annotations

import copy
from typing import Any

from ...manifolds.points import Point
from ...objective.layout import Rest
from ...objective.matrix_objective import Evaluation, NormalPart, Objective

# A lower penalty lets the rank grow: here to this many times k + 5.
_ROOM = 4


class Relieved(Objective):
    """Another objective, less ``relief * sum(s)`` and with a higher rank bound."""

    def __init__(self, inner: Objective, relief: float) -> None:
        self._inner, self._relief, self.precision = inner, relief, inner.precision
        self.layout = layout = copy.copy(inner.layout)
        layout.variety = variety = copy.copy(layout.variety)
        variety.max_rank = min(_ROOM * (variety.max_rank + 5), *variety.shape)
        self.is_builtin, self.is_quadratic = inner.is_builtin, inner.is_quadratic

    def describe(self) -> str:
        return self._inner.describe()

    def evaluate(self, point: Point, rest: Rest) -> Evaluation:
        return self._inner.evaluate(point, rest).regularized(-self._relief)

    def normal_part(self, at: Evaluation) -> NormalPart:
        part = self._inner.normal_part(at)
        return part._replace(penalty=part.penalty and part.penalty - self._relief)

    def hessian(self, at: Evaluation, vector: Any, rest: Rest) -> tuple[Any, Rest]:
        raise NotImplementedError("This is solved by first-order steps alone.")
