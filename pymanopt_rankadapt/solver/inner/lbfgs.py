"""Preconditioned L-BFGS in the coordinates of a local model (Nocedal, 1980)."""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.lbfgs_memory import Memory
from ...local_models.local_model import REFRESH, FirstOrderModel, LocalModel
from ...objective.iterate import Iterate, Penalty
from ..line_search import Trial, wolfe_search
from ..run import Run

# A long memory pays on hard problems, and is all but free while it holds this many
# numbers. It is never longer than the second number.
_FREE, _MOST_PAIRS = 50_000, 200


class LBFGS:
    """Takes steps, and remembers them for as long as each follows the last."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self.depth = 0
        """The pairs that the memory can hold."""
        self._steps = 0
        self._model: FirstOrderModel | None = None
        self._regularization: Penalty = 0.0

    def step(self, iterate: Iterate, regularization: Penalty) -> Iterate | None:
        """The next iterate, or None if the line search finds none."""
        model = self._model
        is_same = regularization is self._regularization or np.array_equal(
            regularization, self._regularization
        )
        if model and is_same and model.iterate is iterate:
            if (successor := model.successor()) is not model:
                self._begin(model := successor)
        elif model and is_same and model.iterate is self._run.state.restated_from:
            # The Hessian is as it was, and so the memory holds.
            model = model.line(0 * model.gradient)(1.0)
        else:
            model = self.restart(iterate, regularization)
        new = self._search(model)
        if new is None and self._memory.count:
            self._memory.count = 0
            new = self._search(model)
        self._model = new or model
        return new.iterate if new else None

    def restart(
        self, iterate: Iterate, regularization: Penalty, like: LocalModel | None = None
    ) -> FirstOrderModel:
        """Begin with no memory, but with any preconditioner learned nearby."""
        model, self._regularization = (
            self._run.local_model(regularization, iterate),
            regularization,
        )
        if like is not None:
            model.build_preconditioner(like)
        self._begin(model)
        return model

    def _begin(self, model: FirstOrderModel) -> None:
        self._model = model
        size = len(model.gradient)
        depth = min(_FREE // max(size, 1), _MOST_PAIRS)
        self.depth = max(model.pairs, depth if depth > 3 else 1)
        self._memory = Memory(size, self.depth)
        # The matrix and each other factor have units, and so a scale, of their own.
        ends = (
            size
            - np.cumsum([0, *(x.size for x in model.iterate.other_factors[::-1])])[::-1]
        )
        self._blocks = [slice(*x) for x in zip([0, *ends], ends)]
        if not (model.is_preconditioner_expensive and self._steps):
            self._scales = [model.scale] * len(self._blocks)

    def _search(self, model: FirstOrderModel) -> FirstOrderModel | None:
        run = self._run

        def initial(vector: Array) -> Array:
            vector = model.precondition(vector)
            for block, scale in zip(self._blocks, self._scales):
                if scale != 1:
                    vector[block] *= scale
            return vector

        direction = model.tangent(self._memory.descent(model.gradient, initial))
        if not -math.inf < (slope := thin.dot(model.gradient, direction)) < 0:
            return None
        line = model.line(direction)

        def trial(step: float) -> Trial[FirstOrderModel | None]:
            try:
                new = line(step)
            except thin.NotFinite:
                run.monitor.note_cost(math.inf)
                return Trial(step, math.inf, math.nan, None)
            return Trial(
                step, new.regularized.cost, thin.dot(new.gradient, direction), new
            )

        slack = run.accuracy.slack(model.iterate)
        found = wolfe_search(trial, model.regularized.cost, slope, 1.0, slack, 0.9)
        if found is None or (new := found.payload) is None:
            return None
        if found.step != 1:
            direction *= found.step
        curvature = found.step * (found.slope - slope)
        if not 1e-300 < curvature < math.inf:
            self._memory.count = 0
            return new
        change = new.gradient - model.gradient
        self._memory.add(direction, change, curvature)
        if model.is_preconditioner_scaled:  # but for steps that prove too long
            self._scales = [min(x * found.step**0.5, 1.0) for x in self._scales]
            return new
        self._steps += 1
        if (
            model.is_preconditioner_expensive
            and self._steps > REFRESH
            and self._steps % REFRESH
        ):
            return new  # its scale changes slowly
        image = new.precondition(change.copy())
        for index, block in enumerate(self._blocks):
            product = thin.dot(direction[block], change[block])
            square = thin.dot(image[block], change[block])
            if product > 0.01 * curvature and square > 0:
                self._scales[index] = product / square
        return new
