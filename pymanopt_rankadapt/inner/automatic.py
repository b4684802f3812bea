"""The default inner solver: L-BFGS, and second-order steps once that proves slow."""

from __future__ import annotations

import math

from ..engine.moves import Visit
from ..engine.run import Run
from ..objective.interface import Evaluation, Penalty
from .lbfgs import LBFGS
from .second_order import SecondOrder

# L-BFGS is slow if this many steps at one rank do not gain a digit of the gradient. At
# that pace it needs 300 steps, each digit costing about what a second-order step does.
_PATIENCE, _DIGIT = 30, 0.1


class Automatic:
    """Descends from the run's current point."""

    def __init__(self, run: Run) -> None:
        self._run, self._first, self._second = run, LBFGS(run), SecondOrder(run)
        self._rank, self._norm, self._waited = -1, math.inf, 0
        self._may_switch = not run.objective.is_rough

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        run, is_done = self._run, False

        def watch(at: Evaluation, seen: Evaluation) -> bool:
            nonlocal is_done
            is_done = visit(at, seen)
            self._waited += 1
            if at.rank != self._rank or seen.gradient_norm < _DIGIT * self._norm:
                self._rank, self._norm, self._waited = at.rank, seen.gradient_norm, 0
            run.is_ill_conditioned |= self._waited >= _PATIENCE and self._may_switch
            return is_done or run.is_ill_conditioned

        if (
            not run.is_ill_conditioned
            and self._first.solve(regularization, watch)
            and is_done
        ):
            return True
        if self._may_switch and self._second.solve(regularization, visit):
            return True
        return self._first.solve(regularization, visit)
