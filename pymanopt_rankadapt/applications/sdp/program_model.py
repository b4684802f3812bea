"""Exact Hessian products for a program, and the preconditioners that they allow."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...local_models.semidefinite.counted_factor_objective import Calls
from ...local_models.semidefinite.factor_model import FactorModel
from ...manifolds.factor_sets import by_rows
from ...objective.factor_iterate import FactorIterate, flattened, parted
from ...objective.iterate import Iterate
from .dual import Dual
from .program_lagrangian import State

# The multiplications that take as long as the overhead of one evaluation.
_OVERHEAD = 3e6
# The steps at which the cost is compared along a curve, as multiples of Newton's.
_STEPS = 2 ** np.arange(-10, 6, 0.125)


class ProgramModel(FactorModel):
    """The Hessian is Z ↦ 2 S Z + 4 Jᴴ ρ J Z, where the rows of J are the Aᵢ Y."""

    def __init__(self, calls: Calls, at: FactorIterate, dual: Dual) -> None:
        self._dual, self._objective = dual, dual.objective
        self._solve: Callable[[Array], Array] | None = None
        super().__init__(calls, at)

    def times(self, vector: Array, is_exact: bool = True) -> Array:
        own, at = parted(vector, self.at)[0], self.at
        self._calls.budget.spend_work(0.5)
        change = self._objective.gradient_times(at.y, (), own)
        if len(self._state.weights):
            change += self._pushed(self._objective.program.forms.values(at.y, own))
        change *= 2
        if np.any(at.pull):
            change -= by_rows(self._pull, own)
        return self.tangent(flattened(change, ()))

    def precondition(self, vector: Array) -> Array:
        if self._solve is None:
            return super().precondition(vector)
        return flattened(self._solve(parted(vector, self.at)[0]), ())

    def sharpen(self, like: Any = None) -> None:
        at = self.at
        if like is not None:
            self._solve = like._solve
        elif at.rank and self._dual.has_schur(at.rank):
            self._solve = self._by_schur()
        elif at.rank and (found := self._dual.factored(at)):
            self._solve = found.solve
            self._calls.budget.spend_work(found.products / at.rank)
        if self._solve is None:
            super().sharpen(like)

    def retract(self, vector: Array) -> Iterate:
        """Bend the step to keep the constraints' values, and search along the curve."""
        objective, calls, y = self._objective, self._calls, self.at.y
        if self._solve is None or not len(objective.weights):
            return super().retract(vector)
        forms, z = objective.program.forms, parted(vector, self.at)[0]
        square = forms.values(z)
        inward = by_rows(calls.constraint.radial(z, z), y) / -2
        push = self._pushed(square + forms.values(y, inward))
        bend = inward - 2 * calls.constraint.tangent(
            y, self._solve(calls.constraint.tangent(y, push))
        )
        if calls.constraint.min_rank:
            return calls.evaluate(y + z + bend, ())
        # Along Y + t Z + t² B, the cost and each value are quartics.
        cost, values = (
            np.array(
                [
                    x.values(y, z),
                    x.values(z) + x.values(y, bend),
                    x.values(z, bend),
                    x.values(bend),
                ]
            )
            for x in (objective.program.cost_forms, forms)
        )
        powers = _STEPS[:, None] ** np.arange(1, 5)
        costs = objective.penalty(self._state.values + powers @ values)
        costs += objective.share * (powers @ cost)[:, 0]
        is_clear = np.ptp(costs[np.abs(np.log2(_STEPS)) < 1]) > 1e3 * thin.EPS * abs(
            self.at.cost
        )
        step = _STEPS[np.argmin(costs)] if is_clear else 1.0
        return calls.evaluate(y + step * z + step**2 * bend, ())

    def _place(self, at: FactorIterate) -> None:
        vars(self).pop("_state", None)
        super()._place(at)

    @cached_property
    def _state(self) -> State:
        return self._objective.state(self.at.y)

    def _pushed(self, change: Array) -> Array:
        """The change of G Y that a change of the values makes."""
        forms = self._objective.program.forms
        return forms.combination(self._state.weights * change).times(self.at.y)

    def _by_schur(self) -> Callable[[Array], Array]:
        """Invert the Hessian with |S| for S, by Woodbury's identity."""
        at, weights, program = self.at, self._state.weights, self._objective.program
        values, turn = thin.eigh(self._dual.at(at).dense())
        shift = max(at.gradient_norm, thin.EPS**0.75 * np.abs(values).max(), -values[0])
        root = turn * (2 * (np.abs(values) + shift)) ** -0.5
        images = program.forms.images(at.y)[weights > 0]
        if self._calls.constraint.min_rank:
            tangent = self._calls.constraint.tangent
            images = np.array([tangent(at.y, x) for x in images]).reshape(images.shape)
        rows = thin.rows_as_reals(root.conj().T @ images).reshape(
            len(images), len(self.gradient)
        )
        rows *= 2 * np.sqrt(weights[weights > 0, None])
        schur = rows @ rows.T
        schur.flat[:: len(rows) + 1] += 1 + len(rows) * thin.EPS * schur.diagonal()
        inverse = np.linalg.inv(np.linalg.cholesky(schur))
        work = self._dual.schur_work(len(rows), *at.y.shape)
        self._calls.budget.spend_work(work / _OVERHEAD)

        def solve(block: Array) -> Array:
            flat = thin.as_reals(root.conj().T @ block)
            flat = flat - (inverse @ (rows @ flat)) @ inverse @ rows
            return root @ thin.shaped_like(flat, block)

        return solve
