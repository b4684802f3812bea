"""The start, the rank increase and the final checks on ``BoundedRankPSD``."""

from __future__ import annotations

import contextlib
import math
from typing import Any

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...linalg.lanczos import Lanczos
from ...objective.interface import Evaluation
from ...objective.layout import Rest
from ...objective.normal import Spectrum
from ...objective.semidefinite import FactorEvaluation
from .. import curvature
from ..checks import Checks
from ..line_search import Trial, wolfe_search
from .model import Model
from .run import SemidefiniteRun

# Steps of the power method behind the reference, and its columns.
_POWER_STEPS, _POWER_COLUMNS = 3, 4
# The share of a start under a fixed diagonal that is random, so that no row is zero.
_NOISE = 0.1
# The width of the point at which the cost is checked, and of a start with no gradient.
_WIDTH = 2
# A gradient this small is the trace of the probe.
_NOTHING = 1e-70
# A gradient at zero this many times that elsewhere is infinite, as that of a root is.
_SINGULAR = 1e25


def raised(
    run: SemidefiniteRun, start: FactorEvaluation, top: Spectrum, count: int
) -> FactorEvaluation | None:
    """Search along X + t P Λ Pᴴ, for up to so many leading pairs of −S."""
    slopes = top.descent(count).s
    if not len(slopes):
        return None
    columns, rank = top.triplets.right[:, : len(slopes)] * np.sqrt(slopes), start.rank

    def trial(step: float) -> Trial[FactorEvaluation]:
        at = run.at_factor(np.hstack([start.y, step**0.5 * columns]), start.rest)
        new = at.y[:, rank:]
        slope = thin.dot(new, at.slopes[:, rank:] - at.pull * new) / (2 * step)
        return Trial(step, at.cost, slope if at.cost < math.inf else math.nan, at)

    square = thin.dot(slopes, slopes)
    first = run.step or (abs(start.cost) / square or 1.0)
    found = wolfe_search(trial, start.cost, -square, first, run.slack(start), 0.1)
    if found is None:
        return None
    run.step = found.step
    return found.payload


class SemidefiniteChecks(Checks):
    """The same duties for factors Y."""

    run: SemidefiniteRun

    def begin(self, initial_point: Any) -> None:
        run, objective = self.run, self.run.objective
        zero: Array = np.zeros((objective.variety.shape[0], 0), objective.variety.dtype)
        rest = like = run.layout.origin(run.rng)[1]
        y = objective.suggested_start()
        if initial_point is not None:
            y, rest = objective.checked_start(initial_point, like)
        generic = self._random(zero, _WIDTH if y is None else max(y.shape[1], _WIDTH))
        if y is not None and y.size:
            generic *= thin.norm(y) / thin.norm(generic)
        if not objective.is_builtin:
            objective.check_cost(generic, rest, run.rng)
        elsewhere = self._gradient_size(generic, rest)[0]
        run.reference, steepest = math.inf, generic
        # The cost has been seen to work. It need not at zero, as a logarithm shows.
        with contextlib.suppress(ValueError, ArithmeticError, RuntimeError):
            run.reference, steepest = self._gradient_size(zero, like)
        is_singular = (
            run.reference == math.inf or 0 < _SINGULAR * elsewhere < run.reference
        )
        run.is_flat_at_zero = is_singular or run.reference <= _NOTHING
        if run.is_flat_at_zero:
            run.reference = elsewhere
        if y is None and not (run.is_flat_at_zero or run.constraint.min_rank):
            y = zero
        elif y is None:
            y = generic if run.is_flat_at_zero else self._first_factor(steepest)
        start = run.current = run.at_factor(y, rest)
        if start.cost == math.inf and initial_point is None:
            start = run.current = run.at_factor(generic, rest)
        if start.cost == math.inf or not run.reference < math.inf:
            raise ValueError(
                "The cost or its gradient is not finite at the start. Check the cost's "
                "data for NaN, or give an initial_point at which it is finite."
            )
        run.reference = math.hypot(run.reference, *map(thin.norm, start.rest_gradient))
        run.reference = max(run.reference, _NOTHING)
        run.step = thin.norm(start.gram) / run.reference
        run.monitor.record(start, None, 0)

    def confirm(self) -> bool:
        run, at = self.run, self.run.current
        if run.is_linear or not curvature.needs_confirming(run):
            return True
        before = run.least_reference
        with contextlib.suppress(thin.NotFinite):
            if at.gradient_norm:
                model = Model(run, at)
                space = Lanczos(
                    model.times, model.tangent, at.flat, curvature.NEWTON_PRODUCTS, True
                )
                step, gain, _ = space.minimize(0.0, curvature.NEWTON_TOLERANCE)
                run.observe_newton_step(gain, model.length(step))
        return curvature.still_settled(run, before)

    def lower_point(self) -> Evaluation | None:
        """At the rank bound, trade the weakest component for the best new one."""
        run, at = self.run, self.run.current
        if run.spare or at.rank == len(at.y) or run.has_vanished(run.threshold):
            return None
        top = run.spectrum(1, 0.5)
        if top.top <= 10 * run.threshold:
            return None
        if at.rank == run.constraint.min_rank:
            swapped: Evaluation | None = run.at_factor(top.triplets.right[:, :1])
        else:
            step, cut = run.step, run.at_factor(at.principal[:, :-1])
            swapped = raised(run, cut, top, 1) if cut.cost < math.inf else None
            run.step = step
        is_lower = swapped and swapped.cost < at.cost - run.negligible(at)
        return swapped if is_lower else None

    def down_negative_curvature(self) -> Evaluation | None:
        run, at = self.run, self.run.current
        if run.spare and (run.is_linear or run.objective.is_convex):
            return None  # S has no negative eigenvalue, which settles it
        with contextlib.suppress(thin.NotFinite):
            model = Model(run, at)
            start = model.tangent(run.rng.standard_normal(len(at.flat)))
            least, direction = curvature.least_curvature(
                model.times, model.tangent, start
            )
            for step in model.size * curvature.ESCAPE_STEPS if least < 0 else ():
                trial = run.moved(at, step * direction)
                if trial.cost < at.cost - run.negligible(at):
                    return trial
        return None

    def gradient_is_wrong(self) -> bool:
        return False  # the start has checked it

    def _random(self, like: Array, width: int) -> Array:
        shape = len(like), min(width, self.run.max_rank)
        y = thin.normal_like(self.run.rng, shape, like)
        return self.run.objective.variety.constraint.nearest(y / thin.norm(y))

    def _gradient_size(self, y: Array, rest: Rest) -> tuple[float, Array]:
        """About the spectral norm of G, and a block in which it descends."""
        run = self.run
        block = thin.normal_like(run.rng, (len(y), min(_POWER_COLUMNS, len(y))), y)
        for _ in range(_POWER_STEPS):
            basis = np.linalg.qr(block)[0]
            block = run.objective.gradient_times(y, rest, basis)
            if not np.isfinite(block).all():
                return math.inf, basis
        turn = np.linalg.eigh(basis.conj().T @ block)[1]
        return float(np.linalg.norm(block, 2)), basis @ turn

    def _first_factor(self, steepest: Array) -> Array:
        """A start on a constraint set. Real rows of width one could not turn at all."""
        if self.run.constraint.codimension == 1:
            return steepest[:, :1]
        noise = self._random(steepest, _WIDTH)
        return steepest[:, : noise.shape[1]] + _NOISE * noise / thin.norm(noise)
