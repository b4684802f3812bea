"""How far a point is from the minimum of a convex cost, over all ranks."""

from __future__ import annotations

import contextlib
import copy
import math

from pymanopt.manifolds import Euclidean

from .._pymanopt import Settings
from ..engine.checks import Checks
from ..engine.loop import Loop
from ..engine.monitor import Monitor, Stop
from ..engine.records import Status
from ..engine.run import Goal, Run
from ..engine.semidefinite.run import SemidefiniteRun
from ..inner.automatic import Automatic
from ..linalg import thin
from ..manifolds.points import Point
from ..objective.interface import Certificate, Evaluation, NormalPart, Objective
from ..objective.layout import Rest
from ..strategies import Auto, RunView

# What is left of the gradient on the stratum leaks into the normal part, up to this
# many times over.
_LEAK = 100
# The search for a dual point lowers the penalty by the first share, and ends at a
# stationarity of the second.
_RELIEF, _ROUGH = 0.2, 0.03
# It may take this many evaluations, and this many times the rank bound, plus this many.
_EVALUATIONS, _RANK_FACTOR, _RANK_MARGIN = 500, 4, 20


def certify(run: Run, status: Status, is_convex: bool) -> Certificate | None:
    """The certificate of the run's current point, or None if the cost is not convex."""
    at, converged = run.current, status is Status.CONVERGED
    has_gap = run.objective.duality_gap(at, 0.0) is not None
    if not (has_gap or is_convex or run.objective.is_convex):
        return None
    # On a curved factor, or inside a sphere, a stationary point proves nothing.
    converged &= all(isinstance(other, Euclidean) for other in run.layout.others)
    converged &= at.curvature * thin.norm(at.point.s) >= -run.threshold
    if isinstance(run, SemidefiniteRun):
        least = abs(run.least_eigenvalue())
        exceeds = run.accurate_spectrum().top > _LEAK * max(
            run.threshold, at.gradient_norm
        )
        trace = math.inf if at.rest else run.objective.variety.constraint.trace
        most = trace * least + run.rounding(at) if trace < math.inf else math.inf
        is_global = converged and least <= _LEAK * run.threshold
        return Certificate(is_global, most, least, exceeds and not run.spare)
    is_short = has_gap and not converged
    top = run.spectrum(1, 0.1, max_steps=12) if is_short else run.accurate_spectrum()
    _, values, _, residuals = top.triplets.leading(1)
    norm = float(values.sum())
    bound = norm + float(residuals.sum())
    gap = run.objective.duality_gap(at, bound)
    exceeds = top.top > _LEAK * max(run.threshold, at.gradient_norm)
    return Certificate(
        converged and not exceeds,
        _penalized_gap(run, bound) if gap is None else gap,
        norm,
        exceeds and not run.spare,
    )


def _tangent_plane(
    at: Evaluation, normal: float, penalty: float
) -> tuple[float, float]:
    """Of the smooth part's tangent plane: its value at zero, and its most slope."""
    value = at.cost - thin.dot(at.point.s, at.core.diagonal().real)
    return value, max(normal, penalty * bool(at.rank)) + at.gradient_norm


def _penalized_gap(run: Run, normal: float) -> float:
    """The gap of f + λ‖X‖_*, for any convex f.

    A plane below f whose slope has a spectral norm of at most λ bounds the minimum by
    its value at zero. The plane at this point is a little too steep, so it is mixed
    with one from a rough solve under a lower penalty.
    """
    at, penalty = run.current, run.penalty
    if not penalty or at.rest or run.constraint.codimension:
        return math.inf
    value, slope = _tangent_plane(at, normal, penalty)
    if slope > penalty:
        other, other_slope = _flatter_plane(run)
        if not other_slope < penalty:
            return math.inf
        share = (penalty - other_slope) / (slope - other_slope)
        value = max(share * value + (1 - share) * other, other)
    return max(at.cost - value, 0.0) + run.rounding(at)


class _Relieved(Objective):
    """A cost with some of its penalty taken off, and room for a higher rank."""

    checks_curvature, is_rough = False, True

    def __init__(self, inner: Objective, relief: float) -> None:
        self._inner, self._relief, self.precision = inner, relief, inner.precision
        self.layout = layout = copy.copy(inner.layout)
        layout.variety = variety = copy.copy(layout.variety)
        wanted = _RANK_FACTOR * variety.max_rank + _RANK_MARGIN
        variety.max_rank = min(wanted, *variety.shape)

    def describe(self) -> str:
        return self._inner.describe()

    def evaluate(self, point: Point, rest: Rest) -> Evaluation:
        return self._inner.evaluate(point, rest).regularized(-self._relief)

    def normal_part(self, at: Evaluation) -> NormalPart:
        part = self._inner.normal_part(at)
        return part._replace(penalty=part.penalty and part.penalty - self._relief)


def _flatter_plane(run: Run) -> tuple[float, float]:
    relief, at = _RELIEF * run.penalty, run.current
    objective = _Relieved(run.objective, relief)
    settings = Settings(math.inf, _EVALUATIONS, 0.0, 0.0, _EVALUATIONS, 0, 0)
    goal = Goal(None, _ROUGH * run.penalty, 0.0, None)
    side = Run(objective, Monitor(objective, settings, None), goal, run.rng)
    side.current = at.regularized(-relief)
    side.reference, side.step = run.reference, run.step
    side.monitor.record(side.current, None, 0)
    with contextlib.suppress(Stop):
        loop = Loop(Checks(side), [Automatic(side)], True)
        loop.finish(None, lambda: Auto().moves(RunView(side)))
    _, values, _, residuals = side.spectrum(1, _ROUGH / 3).triplets.leading(1)
    normal = float(values.sum() + residuals.sum())
    return _tangent_plane(side.current, normal, run.penalty - relief)
