"""The Pymanopt face of a problem that has its own objective."""

from __future__ import annotations

from typing import Any

import pymanopt

from .._checks import Array
from ..manifolds.points import Point
from ..problem import BoundedRankProblem
from ..problem.objective import Objective


class BuiltinProblem(BoundedRankProblem):
    """A problem that evaluates its cost and gradient together, once per point."""

    def __init__(self, objective: Objective, penalty: float = 0.0) -> None:
        self._given = objective
        manifold = objective.layout.manifold

        @pymanopt.function.numpy(manifold)
        def cost(u: Array, s: Array, vt: Array) -> float:
            return self._cost_at(Point(u, s, vt))

        @pymanopt.function.numpy(manifold)
        def gradient(u: Array, s: Array, vt: Array) -> tuple[Array, Array, Array]:
            at = self._evaluate(Point(u, s, vt))
            gv, gtu = at.gv - penalty * u, at.gtu - penalty * vt.T
            return gv * s, (u * gv).sum(axis=0) + penalty, (gtu * s).T

        super().__init__(manifold, cost, euclidean_gradient=gradient)

    def _make_objective(self) -> Objective:
        return self._given

    def _cost_at(self, point: Any) -> float:
        return self._evaluate(point).cost
