"""Levenberg–Marquardt steps on a quadratic model, at a fixed rank."""

from __future__ import annotations

import math
from functools import partial

from ...linalg import thin
from ...local_models.local_model import LocalModel, QuadraticModel, Step
from ...objective.iterate import Iterate, Penalty
from ..accuracy import COMPARED
from ..run import Run
from .newton_cg import KrylovModel

# The damping, relative to a typical curvature: at first, at least, and at most. It
# moves by Marquardt's factor of ten.
_FIRST, _LEAST, _MOST = 1e-3, 1e-18, 1e4
# Shares of the predicted gain at which a step is taken, and at which the damping falls.
_ACCEPTED, _GOOD = 1e-4, 0.5
# A model that is right to this share has earned a second fall.
_FAITHFUL = 0.01
# Newton's model follows a step that gained under this share of the misfit, which will
# then not vanish (Fletcher and Xu, 1987). Gauss–Newton has the wider basin. Where the
# misfit is unknown, the fall of the cost in this descent stands in.
_LEVEL = 1e-4
# Below this multiple of the damping, most of the curvature along a step is damping.
_HELD = 2
# Corrections of one step.
_CORRECTIONS = 3


class SecondOrder:
    """Takes steps, and remembers its damping."""

    is_gathering_pace = False
    """Whether damping alone held the last step back, and has fallen since."""

    def __init__(self, run: Run) -> None:
        self._run, self._damping = run, _FIRST
        self._is_exact, self._first_cost = False, math.inf
        self.local: LocalModel | None = None
        """That of the last step, unless it used the cost's structure instead."""
        self._flattest = math.inf
        """The least relative curvature of a step. More damping is of no use."""
        self._regularization: Penalty = 0.0

    def restart(self, iterate: Iterate) -> None:
        """Begin another descent."""
        self._damping = min(_FIRST, self._flattest)
        self._is_exact, self._first_cost = False, iterate.cost

    def step(self, iterate: Iterate, regularization: Penalty) -> Iterate | None:
        """The next iterate, or None if no damping gives one."""
        run, self._regularization = self._run, regularization
        if not iterate.gradient_norm:
            return None
        with run.fix_active_set(iterate):
            regularized, model = (
                iterate.regularized(regularization),
                self._model(iterate),
            )
        is_measured = is_last = False
        while self._damping <= _MOST:
            with run.fix_active_set(iterate):
                step = model.step(self._damping, self._is_exact)
            if step is None and self._is_exact:
                self._is_exact = False
                continue
            if (
                step
                and step.predicted_reduction < run.accuracy.rounding(regularized)
                and not is_measured
            ):
                run.accuracy.measure_noise(iterate)
                is_measured = True
            is_unseen = (
                step is not None
                and step.predicted_reduction < run.accuracy.rounding(regularized)
            )
            is_noise = is_unseen and run.accuracy.is_noise(regularized.gradient_norm)
            if (
                step
                and step.predicted_reduction > 0
                and not is_noise
                and (trial := self._trial(step))
            ):
                if not is_unseen:
                    trial = self._corrected(model, regularized, step, trial)
                if (ratio := self._ratio(regularized, step, trial)) > _ACCEPTED:
                    falls = (ratio > _GOOD) + (abs(ratio - 1) < _FAITHFUL)
                    is_held = step.damping < _HELD * self._damping
                    self.is_gathering_pace = is_held and falls > 0
                    self._damping = max(self._damping / 10**falls, _LEAST)
                    if self.local is not None:
                        self._flattest = min(self._flattest, step.damping)
                    if run.effort.is_checked:
                        run.accuracy.observe_step(
                            iterate, step.predicted_reduction, step.length
                        )
                    height = (
                        run.variety.least_squares.misfit(iterate)
                        or self._first_cost - iterate.cost
                    )
                    self._is_exact = step.predicted_reduction < _LEVEL * height
                    return trial
            if is_unseen and is_last:
                break
            if is_unseen:  # the damping may hide a flat direction
                self._damping, is_last = _LEAST, True
            else:
                shorter = min(step.damping, 1) if step else 0
                self._damping = max(10 * self._damping, shorter)
        self.restart(iterate)
        return None

    def _model(self, iterate: Iterate) -> QuadraticModel:
        run, regularization = self._run, self._regularization
        self.local = None
        if iterate.rank and (
            model := run.variety.least_squares.quadratic_model(iterate, regularization)
        ):
            return model
        self.local = local = run.local_model(regularization, iterate)
        local.build_preconditioner()
        # Without a curvature of the cost's own, no stiff direction hides the others.
        tolerance = (
            COMPARED if run.variety.dual_slack.is_cost_linear(iterate) else COMPARED**2
        )
        return KrylovModel(
            local, partial(run.local_model, regularization), run.rng, tolerance
        )

    def _ratio(self, regularized: Iterate, step: Step, trial: Iterate) -> float:
        """The gain over the predicted one. Within rounding, the gradient decides."""
        new, rounding = (
            trial.regularized(self._regularization),
            self._run.accuracy.rounding(regularized),
        )
        if (
            step.predicted_reduction < rounding
            and abs(new.cost - regularized.cost) <= rounding
        ):
            return float(new.gradient_norm < 0.9 * regularized.gradient_norm)
        return (regularized.cost - new.cost) / step.predicted_reduction

    def _corrected(
        self, model: QuadraticModel, regularized: Iterate, step: Step, trial: Iterate
    ) -> Iterate:
        """Follow a poor step with short ones, back to the floor of the valley."""
        for _ in range(_CORRECTIONS):
            if self._ratio(regularized, step, trial) > _GOOD or not (
                near := model.after(trial)
            ):
                break
            # The first damping spares all flat directions.
            with self._run.fix_active_set(trial):
                short = near.step(max(self._damping, _FIRST), False)
            cost = trial.regularized(self._regularization).cost
            if not short or short.predicted_reduction < _GOOD * (
                cost - regularized.cost
            ):
                break
            new = self._trial(short)
            if new is None or new.regularized(self._regularization).cost >= cost:
                break
            trial = new
        return trial

    def _trial(self, step: Step) -> Iterate | None:
        try:
            if (trial := step.trial()).cost < math.inf:
                return trial
        except thin.NotFinite:
            pass
        self._run.monitor.note_cost(math.inf)
        return None
