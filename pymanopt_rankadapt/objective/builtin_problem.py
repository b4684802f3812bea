"""The Pymanopt face of a problem that has its own objective."""

from __future__ import annotations

from typing import Any

import pymanopt

from .._checks import Array, real_array
from ..linalg import thin
from ..manifolds.points import as_given
from . import BoundedRankProblem
from .matrix_objective import Evaluation, ObjectiveWithHessian


class BuiltinProblem(BoundedRankProblem):
    """A problem that evaluates its cost and gradient together, once per point."""

    def __init__(self, objective: ObjectiveWithHessian) -> None:
        self._given = objective
        layout = objective.layout
        function = pymanopt.function.numpy(layout.manifold)

        def evaluate(arguments: tuple[Array, ...]) -> Evaluation:
            # Not through ``self``, so that the data are freed with the problem.
            other_factors = tuple(real_array("point", part) for part in arguments[3:])
            return objective.evaluate(
                as_given(arguments[:3], layout.variety.dtype), other_factors
            )

        def cost(*arguments: Array) -> float:
            return evaluate(arguments).cost

        def gradient(*arguments: Array) -> tuple[Array, ...]:
            iterate, penalty = evaluate(arguments), objective.penalty
            u, s, vt = iterate.point
            gv, gtu = iterate.gv - penalty * u, iterate.gtu - penalty * vt.conj().T
            ds = thin.column_dots(u, gv) + penalty
            return gv * s, ds, (gtu * s).conj().T, *iterate.other_gradients

        super().__init__(
            layout.manifold, function(cost), euclidean_gradient=function(gradient)
        )

    def _make_objective(self) -> ObjectiveWithHessian:
        return self._given

    def _cost_at(self, point: Any) -> float:
        return self._evaluate(point).cost
