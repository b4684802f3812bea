"""Levenberg–Marquardt steps on a quadratic model, at a fixed rank."""

from __future__ import annotations

import math
from functools import cached_property

from ..engine.moves import Visit
from ..engine.noise import measure_noise
from ..engine.recognition import least_squares
from ..engine.run import Run
from ..linalg import thin
from ..objective.interface import Evaluation, Penalty
from .models import Modeller, Step
from .newton import Newton
from .variable_projection import MAX_BLOCK_CELLS, VariableProjection

# The damping, relative to a typical curvature: at first, at least, and at most. It
# moves by Marquardt's factor of ten.
_FIRST, _LEAST, _MOST, _FACTOR = 1e-3, 1e-18, 1e4, 10.0
# Shares of the predicted gain at which a step is taken, and at which the damping falls.
_ACCEPTED, _GOOD = 1e-4, 0.5
# A model that is right to this share has earned a second fall.
_FAITHFUL = 0.01
# Newton's model follows a step that gained under this share of the cost: the residual
# is then not going to vanish (Fletcher and Xu, 1987). Gauss–Newton has the wider basin.
_LARGE_RESIDUAL = 1e-4
# Corrections of one step, and their least damping, which spares all flat directions.
_CORRECTIONS, _CORRECTION_DAMPING = 3, 1e-3


class SecondOrder:
    """Descends from the run's current point, and remembers its damping."""

    def __init__(self, run: Run) -> None:
        self._run, self._newton = run, Newton(run)
        self._last: Evaluation | None = None
        self._damping, self._is_exact = _FIRST, False
        self._flattest = math.inf
        """The least relative curvature of a Krylov step. More damping is of no use."""
        self._regularization: Penalty = 0.0

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        run, self._regularization = self._run, regularization
        if not run.current.rank:
            return False
        if run.current is not self._last:
            self._damping, self._is_exact = min(_FIRST, self._flattest), False
        measure_noise(run)
        while True:
            try:
                new = self._last = self._step(run.current)
            except thin.NotFinite:
                return False
            if new is None:
                return False
            if visit(new, new.regularized(regularization)):
                return True

    @cached_property
    def _projection(self) -> VariableProjection | None:
        samples = least_squares(self._run)
        return None if samples is None else VariableProjection(self._run, samples)

    def _modeller(self, rank: int) -> Modeller:
        has_room = sum(self._run.layout.variety.shape) * rank**2 <= MAX_BLOCK_CELLS
        return (has_room and self._projection) or self._newton

    def _step(self, at: Evaluation) -> Evaluation | None:
        run, seen = self._run, at.regularized(self._regularization)
        modeller = self._modeller(at.rank)
        model = modeller.model(at, self._regularization)
        while self._damping <= _MOST:
            step = model.step(self._damping, self._is_exact)
            if step is None and self._is_exact:
                self._is_exact = False
                continue
            if step and step.gain > 0 and (trial := _trial(step)):
                if modeller.needs_correction:
                    trial = self._corrected(modeller, seen, step, trial)
                ratio = self._ratio(seen, step, trial)
                if ratio > _ACCEPTED:
                    falls = (ratio > _GOOD) + (abs(ratio - 1) < _FAITHFUL)
                    self._damping = max(self._damping / _FACTOR**falls, _LEAST)
                    self._is_exact = step.gain < _LARGE_RESIDUAL * abs(seen.cost)
                    if modeller is self._newton:
                        self._flattest = min(self._flattest, step.damping)
                    run.observe_newton_step(step.gain, step.length)
                    return trial
            self._damping = max(
                _FACTOR * self._damping, min(step.damping, 1) if step else 0
            )
        return None

    def _ratio(self, seen: Evaluation, step: Step, trial: Evaluation) -> float:
        """The gain over the predicted one. Within rounding, the gradient decides."""
        new, rounding = (
            trial.regularized(self._regularization),
            self._run.rounding(seen),
        )
        if step.gain < rounding and abs(new.cost - seen.cost) <= rounding:
            return float(new.gradient_norm < seen.gradient_norm)
        return (seen.cost - new.cost) / step.gain

    def _corrected(
        self, modeller: Modeller, seen: Evaluation, step: Step, trial: Evaluation
    ) -> Evaluation:
        """Follow a poor step with short ones, back to the floor of the valley."""
        damping, regularization = (
            max(self._damping, _CORRECTION_DAMPING),
            self._regularization,
        )
        for _ in range(_CORRECTIONS):
            if self._ratio(seen, step, trial) > _GOOD:
                break
            model = modeller.model(trial, regularization, is_near_last=True)
            short = model.step(damping, False)
            cost = trial.regularized(regularization).cost
            if not short or short.gain < _GOOD * (cost - seen.cost):
                break
            new = _trial(short)
            if new is None or new.regularized(regularization).cost >= cost:
                break
            trial = new
        return trial


def _trial(step: Step) -> Evaluation | None:
    try:
        trial = step.trial()
    except thin.NotFinite:
        return None
    return trial if trial.cost < math.inf else None
