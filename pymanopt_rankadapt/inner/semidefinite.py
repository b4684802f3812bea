"""Descent in the factor Y: L-BFGS, and trust-region steps once that proves slow."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

from .._checks import Array
from ..engine.line_search import Trial, wolfe_search
from ..engine.moves import Visit
from ..engine.noise import measure_noise
from ..engine.semidefinite.model import Model, Scaling
from ..engine.semidefinite.run import SemidefiniteRun
from ..linalg import thin
from ..linalg.conjugate_gradients import truncated_step
from ..objective.interface import Penalty
from ..objective.semidefinite import FactorEvaluation
from .memory import Memory

# L-BFGS is slow if this many steps at one rank do not gain a digit of the gradient.
_PATIENCE, _DIGIT = 30, 0.1
# Its pairs, and the steps after which the scaling is learned anew.
_DEPTH, _REFRESH = 8, 10
# The relative residual of a Newton step, and the most products spent on one.
_TOLERANCE, _MAX_PRODUCTS = (
    0.1,
    500,
)
# Shares of the predicted gain: to take a step, to keep the radius, and to widen it.
_ACCEPTED, _POOR, _GOOD = 0.01, 0.25, 0.75
# Steps in a row that may be refused. Each cuts the radius to a quarter.
_REFUSALS = 12


class FactorDescent:
    """Descends from the run's current point, and remembers between calls."""

    def __init__(self, run: SemidefiniteRun) -> None:
        self._run, self._scaling = run, Scaling(run)
        self._last: FactorEvaluation | None = None
        self._age = self._waited = 0
        self._norm, self._scale, self._radius = math.inf, 0.0, 0.0
        self._pair: tuple[Array, Array]

    def solve(self, regularization: Penalty, visit: Visit) -> bool:
        """Step until ``visit`` returns True. Return False if no step is found."""
        run = self._run
        if run.current is not self._last:
            self._memory = Memory(len(run.current.flat), _DEPTH)
            self._age = self._waited = 0
            self._norm, self._scale, self._radius = math.inf, 0.0, 0.0
        while run.current.gradient_norm:
            steps = [self._quasi_newton, self._trust_region]
            try:
                first, second = steps[::-1] if run.is_ill_conditioned else steps
                new = self._last = first(run.current) or second(run.current)
            except thin.NotFinite:
                return False
            if new is None:
                return False
            self._waited += 1
            if new.gradient_norm < _DIGIT * self._norm:
                self._norm, self._waited = new.gradient_norm, 0
            run.is_ill_conditioned |= self._waited >= _PATIENCE
            if visit(new, new):
                return True
        return False

    def _preconditioner(self, model: Model, learns: bool) -> Callable[[Array], Array]:
        if learns:
            self._scaling.learn(model, by_row=self._run.is_ill_conditioned)
        return partial(self._scaling.apply, model, self._scaling.inverse(model))

    def _quasi_newton(self, at: FactorEvaluation) -> FactorEvaluation | None:
        run, memory = self._run, self._memory
        model, is_due = Model(run, at), self._age % _REFRESH == 0
        precondition = self._preconditioner(model, is_due)
        self._age += 1
        if memory.count:
            step, change = self._pair
            self._scale = thin.dot(step, change) / thin.dot(
                change, precondition(change)
            )
        if not 0 < self._scale < math.inf:
            length = thin.norm(precondition(at.flat))
            self._scale = (
                model.size * min(at.gradient_norm / run.reference, 0.1) / length
            )
        direction = model.tangent(
            memory.descent(at.flat, lambda x: self._scale * precondition(x))
        )

        def trial(step: float) -> Trial[FactorEvaluation]:
            new = run.moved(at, step * direction)
            slope = thin.dot(new.flat, direction) if new.cost < math.inf else math.nan
            return Trial(step, new.cost, slope, new)

        slope = thin.dot(at.flat, direction)
        found = None
        if -math.inf < slope < 0:
            found = wolfe_search(trial, at.cost, slope, 1.0, run.slack(at), 0.9)
        if found is None:
            had_memory, memory.count = memory.count, 0
            return self._quasi_newton(at) if had_memory else None
        self._pair = found.step * direction, found.payload.flat - at.flat
        if 1e-300 < (curvature := thin.dot(*self._pair)) < math.inf:
            memory.add(*self._pair, curvature)
        else:
            memory.count = 0
        return found.payload

    def _trust_region(self, at: FactorEvaluation) -> FactorEvaluation | None:
        run, model = self._run, Model(self._run, at)
        if not self._radius:
            measure_noise(run)
            self._radius = model.size / 8
        self._memory.count = 0
        precondition = self._preconditioner(model, not (run.is_linear and self._age))
        self._age += 1
        for _ in range(_REFUSALS):
            step, gain, is_cut = truncated_step(
                model.times,
                precondition,
                at.flat,
                self._radius,
                _TOLERANCE,
                _MAX_PRODUCTS,
            )
            new, rounding = run.moved(at, step), run.rounding(at)
            if gain < rounding and abs(new.cost - at.cost) <= rounding:
                ratio = float(new.gradient_norm < at.gradient_norm)
            else:
                ratio = (at.cost - new.cost) / gain if gain > 0 else 0.0
            if ratio < _POOR:
                self._radius = thin.norm(step) / 4
            elif ratio > _GOOD and is_cut:
                self._radius = min(2 * self._radius, 2 * model.size)
            if ratio > _ACCEPTED:
                if not (is_cut or run.is_linear):
                    run.observe_newton_step(gain, model.length(step))
                return new
        self._radius = 0.0
        return None
