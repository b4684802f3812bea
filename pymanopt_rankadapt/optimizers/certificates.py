"""How far a point is from the minimum of a convex cost, over all ranks."""

from __future__ import annotations

import contextlib
import math

from pymanopt.manifolds import Euclidean

from .._pymanopt import Settings
from ..engine.accuracy import COARSEST, ROUGH, SLACK, Goal
from ..engine.lagrangian import Outer
from ..engine.loop import Loop
from ..engine.monitor import Monitor, Stop
from ..engine.records import Certificate, Status
from ..engine.rounds import Rounds
from ..engine.run import COMPARED, Run
from ..inner.automatic import Automatic
from ..linalg import thin
from ..objective.iterate import Iterate
from ..strategies import Auto, RunView

# The search for a dual point lowers the penalty by the first share, and ends at a
# stationarity of the second.
_RELIEF, _ROUGH = 0.2, 0.03
# It may take this many evaluations.
_EVALUATIONS = 500


def certify(run: Run, status: Status, outer: Outer | None) -> Certificate:
    """The certificate of the run's current point, for a convex cost."""
    at, variety, is_global = run.current, run.variety, status is Status.CONVERGED
    if at.rank == min(variety.shape) or is_global or not variety.is_convex:
        top = run.bounding_spectrum()
    else:  # a built-in gap holds for any bound, and the run is over: keep this short
        top = run.spectrum(1, COMPARED, is_rough=not variety.trace < math.inf)
    # What is left of the gradient on the stratum leaks into the normal part.
    exceeds = top.top > SLACK * max(run.threshold, at.gradient_norm)
    gap = variety.duality_gap(at, top)
    if gap is None:
        gap = _penalized_gap(run, top.bound)
    offset = run.monitor.history[-1].cost - at.cost  # the user's cost, less the run's
    if is_estimate := outer is not None and gap == math.inf:
        slope = at.gradient_norm + max(top.top, 0.0)
        gap, offset = slope * at.size, abs(offset)
    gap = max(gap + offset, 0.0) + run.rounding()
    # On a curved factor, or inside a sphere, a stationary point proves nothing.
    is_global &= all(isinstance(other, Euclidean) for other in variety.layout.others)
    is_global &= variety.acts_as_convex(at, run.threshold) and not exceeds
    is_global &= gap == math.inf or run.accuracy.closes_gap(at, gap)
    public = variety.expressed(at, is_public=True)
    if public is not at:
        top = run.spectrum(1, COMPARED, public)
    norm = max(float(top.triplets.values[:1].sum()), 0.0)
    constrained = (outer.infeasibility(), max(norm - top.penalty, 0.0)) if outer else ()
    is_limited = bool(exceeds and not run.spare)
    return Certificate(
        bool(is_global), float(gap), norm, is_limited, is_estimate, *constrained
    )


def certify_program(run: Run, status: Status, rounds: Rounds) -> Certificate:
    """The same for a semidefinite program, from its multipliers."""
    found, at = rounds.measures(), run.current
    allowed = max(COARSEST, 2 * rounds.tolerance) * found.energy
    exceeds = (
        found.dual > SLACK * at.gradient_norm and found.trace * found.dual > allowed
    )
    gap = found.gap + run.rounding() / SLACK
    if status in (Status.INFEASIBLE, Status.UNBOUNDED):
        gap = math.inf
    return Certificate(
        bool(status is Status.CONVERGED and gap <= allowed),
        gap,
        dual := rounds.dual_infeasibility(found),
        bool(exceeds and not run.spare and gap < math.inf),
        not found.is_proven,
        found.primal,
        dual,
    )


def _tangent_plane(at: Iterate, normal: float, penalty: float) -> tuple[float, float]:
    """Of the smooth part's tangent plane: its value at zero, and its most slope."""
    value = at.cost - thin.dot(at.point.s, at.slopes)
    return value, max(normal, penalty * bool(at.rank)) + at.gradient_norm


def _penalized_gap(run: Run, normal: float) -> float:
    """The gap of f + λ‖X‖_*, for any convex f.

    A plane below f whose slope has a spectral norm of at most λ bounds the minimum by
    its value at zero. The plane at this point is a little too steep, so it is mixed
    with one from a rough solve under a lower penalty.
    """
    at, penalty = run.current, run.penalty
    if not penalty or at.rest or run.min_rank:
        return math.inf
    value, slope = _tangent_plane(at, normal, penalty)
    if slope > penalty:
        other, other_slope = _flatter_plane(run)
        if not other_slope < penalty:
            return math.inf
        share = (penalty - other_slope) / (slope - other_slope)
        value = max(share * value + (1 - share) * other, other)
    return at.cost - value


def _flatter_plane(run: Run) -> tuple[float, float]:
    relief = _RELIEF * run.penalty
    monitor = Monitor(Settings(math.inf, _EVALUATIONS, 0, 0, _EVALUATIONS, 0, 0), None)
    variety = run.variety.relieved(relief, monitor)
    monitor.watch(variety, lambda at: at.cost)
    side = Run(variety, monitor, Goal(None, _ROUGH * run.penalty), ROUGH)
    side.begin(run.current.point)
    with contextlib.suppress(Stop):
        Loop(side, [Automatic(side)], True).finish(
            lambda: Auto().moves(RunView(side)), False
        )
    normal = side.spectrum(1, _ROUGH / 3).bound
    return _tangent_plane(side.current, normal, run.penalty - relief)
