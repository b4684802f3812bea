"""A built-in objective, presented as a Pymanopt problem."""

from __future__ import annotations

import pymanopt

from .._checks import Array, real_array
from ..linalg import thin
from ..manifolds.points import unchecked_point
from .bounded_rank_problem import BoundedRankProblem
from .layout import Joined
from .matrix_objective import Evaluation, ObjectiveWithHessian


class BuiltinProblem(BoundedRankProblem):
    """A problem that evaluates its cost and gradient together, once per point.

    In a product, the low-rank factor must come first.
    """

    def __init__(self, objective: ObjectiveWithHessian) -> None:
        self._builtin_objective = objective
        layout = objective.layout

        # These do not refer to ``self``: a cycle would keep the data from being freed
        # with the problem.
        def evaluate(arguments: tuple[Array, ...]) -> Evaluation:
            other_factors = tuple(real_array("point", part) for part in arguments[3:])
            point = unchecked_point(arguments[:3], layout.variety.dtype)
            return objective.evaluate(point, other_factors)

        def cost(*arguments: Array) -> float:
            return evaluate(arguments).cost

        def gradient(*arguments: Array) -> tuple[Array, ...]:
            """Return du = G V S, ds = diag(Uᴴ G V) + λ and dvt = S Uᴴ G.

            Here G is the gradient of the cost without its term λ·sum(s).
            """
            iterate = evaluate(arguments)
            penalty = objective.penalty
            u, s, vt = iterate.point
            gv = iterate.gv - penalty * u
            gtu = iterate.gtu - penalty * vt.conj().T
            ds = thin.column_dots(u, gv) + penalty
            return gv * s, ds, (gtu * s).conj().T, *iterate.other_gradients

        decorate = pymanopt.function.numpy(layout.manifold)
        super().__init__(
            layout.manifold, decorate(cost), euclidean_gradient=decorate(gradient)
        )

    def _make_objective(self) -> ObjectiveWithHessian:
        return self._builtin_objective

    def _cost_at(self, point: Joined) -> float:
        return self._evaluate(point).cost
