"""The counted calls that one run makes to a cost on semidefinite matrices."""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.factor_sets import by_rows
from ...objective import dual_slack
from ...objective.factor_iterate import FactorIterate
from ...objective.factor_objective import FactorObjective
from ...objective.layout import Layout, OtherFactors
from ...objective.probe import probe_size
from ..variety import Budget

# The most sweeps of equilibration, the random columns in each, and their size over Y's.
_SWEEPS, _COLUMNS, _REACH = 30, 12, 0.5
# The most that one sweep changes a unit. A steep cost would ask for far too much.
_MOST_CHANGE = 100.0
# Units are changed only if two rows' would change by this factor against each other.
_UNEVEN = 4.0


class CountedFactorObjective:
    """An objective, with what has been learned of it."""

    def __init__(
        self,
        objective: FactorObjective,
        layout: Layout,
        budget: Budget,
        rng: np.random.Generator,
    ) -> None:
        self.objective, self.layout = objective, layout
        self.budget, self.rng = budget, rng
        self.constraint = layout.variety.constraint
        self.scaling: Array | None = None
        """The column of the rows' units, or None while they are alike."""
        self.row_scales: Array | None = None
        """What the last second-order step learned of the rows, beyond their units."""
        self.may_be_linear = not (objective.is_builtin or objective.is_riemannian)
        self._tested: FactorIterate | None = None

    def evaluate(
        self, y: Array, other_factors: OtherFactors, is_free: bool = False
    ) -> FactorIterate:
        """Evaluate Y scaled to the constraint, unless it is free."""
        self.budget.spend_evaluation()
        stretch: Array | float = 1.0
        if self.constraint.min_rank and not is_free:
            y = by_rows(stretch := self.constraint.stretch(y), y)
        return self.objective.iterate_at(y, other_factors, self.scaling, stretch)

    def equilibrate(self, iterate: FactorIterate) -> None:
        """Choose units in which new components change the gradient alike in all rows.

        This is Ruiz's equilibration, of S and the cost's Hessian in X together.
        """
        rows = (
            np.ones((len(iterate.y), 1))
            if iterate.scaling is None
            else iterate.scaling.copy()
        )
        reach = _REACH
        for _ in range(_SWEEPS):
            self.budget.spend_evaluation()
            new = rows * thin.normal_like(self.rng, (len(rows), _COLUMNS), iterate.y)
            # At zero there is no size, and so only S.
            new *= (
                reach * thin.norm(iterate.y / rows)
                or probe_size(self.objective.precision)
            ) / thin.norm(new / rows)
            slopes = self.objective.evaluate(
                np.hstack([iterate.y, new]), iterate.other_factors
            )[1][0]
            sizes = np.linalg.norm(
                rows * (slopes[:, iterate.rank :] - iterate.twice_multipliers * new),
                axis=1,
            )
            if not (slopes.any() and np.isfinite(sizes).all()):
                reach /= _MOST_CHANGE  # a stiff row has overflowed
                continue
            typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
            change = np.where(sizes > 0, sizes / typical, 1) ** -0.5
            rows = rows * np.clip(
                change[:, None] ** 0.75, 1 / _MOST_CHANGE, _MOST_CHANGE
            )
            if reach == _REACH and change.max() < _UNEVEN * change.min():
                break
            reach = min(reach * _MOST_CHANGE**0.5, _REACH)
        change = rows if iterate.scaling is None else rows / iterate.scaling
        if change.max() > _UNEVEN * change.min():
            self.scaling = rows * (
                thin.norm(iterate.y / rows) / (iterate.trace**0.5 or 1.0) or 1.0
            )
            self.row_scales = None

    def is_linear(self, iterate: FactorIterate) -> bool:
        """Whether G has been what it is at zero, at every point where it was tested."""
        if not iterate.rank or iterate.other_factors:
            return False
        if self.may_be_linear and iterate is not self._tested:
            self.may_be_linear = dual_slack.has_gradient_of_zero(
                self.objective, iterate, self.rng
            )
            self._tested = iterate
        return self.may_be_linear

    def dual_times(self, iterate: FactorIterate, block: Array) -> Array:
        """D S D times a block."""
        return dual_slack.times(self.objective, iterate, self.is_linear(iterate), block)
