"""The search for a dual point under a nuclear norm, as a hint to the verifier.

For a convex f, the verifier bounds the minimum of f(X) + λ ‖X‖_* from below by a plane
under f whose slope has a spectral norm of at most λ. The tangent plane at a computed
minimum is a little too steep. At a minimum for a penalty λ' < λ, the spectral norm of
∇f is at most λ', so that a mixture of the two tangent planes is flat enough.
"""

from __future__ import annotations

import math
from contextlib import suppress

from .._pymanopt import Settings
from ..local_models.optional_parts import HasPenalty
from ..manifolds.points import Point
from ..solver.accuracy import ROUGH, Goal
from ..solver.inner.automatic import Automatic
from ..solver.loop import Loop
from ..solver.monitor import Monitor, Stop
from ..solver.run import Run
from ..strategies import Auto, RunView

# The search lowers the penalty by this share of it. Tuned.
_PENALTY_REDUCTION = 0.2
# It ends at a stationarity of this share of the penalty. Tuned.
_TOLERANCE = 0.03
# It may take this many evaluations, and so no more iterations. Tuned.
_MAX_EVALUATIONS = 500


def reduced_penalty_point(run: Run) -> Point | None:
    """Return a rough minimum under a lower penalty, found by a run of its own.

    Return None if the main run's budget ends first, or the search cannot begin.
    """
    settings = Settings(
        max_time=math.inf,
        max_iterations=_MAX_EVALUATIONS,
        min_gradient_norm=0,
        min_step_size=0,
        max_cost_evaluations=_MAX_EVALUATIONS,
        verbosity=0,
        log_verbosity=0,
    )
    monitor = Monitor(settings, callback=None)
    assert isinstance(run.variety, HasPenalty)
    reduction = _PENALTY_REDUCTION * run.penalty
    variety = run.variety.with_reduced_penalty(reduction, monitor)
    monitor.watch(variety, lambda iterate: iterate.cost, is_metered=False)
    goal = Goal(min_gradient_norm=_TOLERANCE * run.penalty)
    side_run = Run(variety, monitor, goal, ROUGH)
    with suppress(Stop):
        side_run.begin(run.current.point)
        loop = Loop(side_run, [Automatic(side_run)], adapts=True)
        loop.finish(lambda: Auto().moves(RunView(side_run)))
    if run.monitor.has_budget and monitor.history:
        return side_run.current.point
    return None
