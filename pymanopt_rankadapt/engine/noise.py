"""The rounding errors of a cost and its gradient, measured rather than assumed."""

from __future__ import annotations

import math

from ..linalg import thin
from ..objective.interface import Evaluation
from .run import Run

# A relative move that changes the roundings even of single precision, and whose square
# and cube, which a smooth cost adds to the differences, are far below any tolerance.
_MOVE = 3e-7
# Noise that comes from one sum can vanish by luck, so this share of the last is kept.
_MEMORY = 0.5


def measure_noise(run: Run) -> None:
    """Set the run's ``gradient_noise`` and ``cost_noise``, by two evaluations.

    They lie on the ray through X, and their factors are off by a rounding error, as
    those of any iterate are. What is not linear in their gradients is noise.
    """
    at = run.current
    if not at.rank:
        return

    def nearby(move: float) -> Evaluation:
        run.monitor.spend_evaluation()
        return run.objective.perturbed(at, move, run.rng)

    ahead, behind = nearby(_MOVE), nearby(-_MOVE)
    if math.inf in (ahead.cost, behind.cost):
        return
    parts = (x.gradient_parts for x in (ahead, behind, at))
    noise = math.hypot(*(thin.norm(a + b - 2 * c) for a, b, c in zip(*parts)))
    run.gradient_noise = max(noise, _MEMORY * run.gradient_noise)
    slope = at.radial_slope(at)
    run.cost_noise = sum(
        abs(x.cost - at.cost - move * (slope + x.radial_slope(at)) / 2)
        for x, move in ((ahead, _MOVE), (behind, -_MOVE))
    )
