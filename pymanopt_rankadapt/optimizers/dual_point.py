"""The search for a dual point under a nuclear norm, as a hint to the verifier."""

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

# The search lowers the penalty by the first share, and ends at a stationarity of the
# second.
_RELIEF, _ROUGH = 0.2, 0.03
# It may take this many evaluations.
_EVALUATIONS = 500


def flatter_point(run: Run) -> Point | None:
    """A rough minimum under a lower penalty. None if the run's budget ends first.

    The gradient of the smooth part there has a spectral norm below the true penalty.
    """
    monitor = Monitor(Settings(math.inf, _EVALUATIONS, 0, 0, _EVALUATIONS, 0, 0), None)
    assert isinstance(run.variety, HasPenalty)
    variety = run.variety.with_reduced_penalty(_RELIEF * run.penalty, monitor)
    monitor.watch(variety, lambda iterate: iterate.cost, is_metered=False)
    side = Run(variety, monitor, Goal(None, _ROUGH * run.penalty), ROUGH)
    with suppress(Stop):
        side.begin(run.current.point)
        Loop(side, [Automatic(side)], True).finish(lambda: Auto().moves(RunView(side)))
    return side.current.point if run.monitor.has_budget and monitor.history else None
