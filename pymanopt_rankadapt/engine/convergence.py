"""The checks that stand between a small gradient and the word "converged"."""

from __future__ import annotations

import math

import numpy as np

from ..linalg import thin
from ..manifolds import vectors
from ..manifolds.points import Point
from ..objective.interface import Evaluation
from .run import ROUGH, Run
from .start import gradient_at_half, random_rank_one
from .steps import moved_rest, normal_step

# The relative stationarity that counts as convergence once no step can be found.
ROUNDING_FLOOR = 1e-6
# A reference is out of proportion if gradients near the point are below this share.
_OUT_OF_PROPORTION = 1e-3
# The relative step of a central difference: about the cube root of the precision.
_DIFFERENCE = 1e-5


def is_settled(run: Run) -> bool:
    """Whether the point is stationary, to the tolerance or to rounding."""
    if run.is_stationary():
        return True
    return (
        run.stalled
        and run.goal.min_gradient_norm is None
        and run.stationarity() <= ROUNDING_FLOOR * run.reference
    )


def tighten_reference(run: Run) -> bool:
    """Lower the reference if the gradient at zero dwarfs those near the point.

    That happens when the cost is singular at zero, or only levels off at infinity.
    """
    at = run.current
    if not at.rank or run.objective.is_builtin or run.constraint.codimension:
        return False
    near = gradient_at_half(run, at) + run.penalty
    if near > _OUT_OF_PROPORTION * run.reference:
        return False
    near += run.spectrum(1, ROUGH).top
    if not 0 < near < _OUT_OF_PROPORTION * run.reference:
        return False
    run.reference = 10 * near
    return True


def lower_point(run: Run) -> Evaluation | None:
    """A clearly lower point, found where first derivatives cannot show one."""
    at = run.current
    if not at.rank:
        return _leave_zero(run)
    if run.origin and not run.constraint.min_rank:
        # An iterate nears a minimum at zero without ever getting there.
        margin = 0.0 if run.is_flat_at_zero else run.rounding(at)
        if run.origin.cost <= at.cost - margin:
            return run.origin
    if run.spare or at.rank == min(run.layout.variety.shape):
        return None  # the whole gradient vanishes
    # At the rank bound the normal part is out of reach until a component makes room.
    weakest = at.point.s[-1]
    if at.residual is not None and at.cost <= run.negligible(at):
        return None  # a sum of squares can go no lower
    rough = run.spectrum(1, 1.0, extra=3, max_steps=2).triplets.values[0]
    if rough <= max(10 * run.threshold, run.penalty / 2):
        return None
    top = run.spectrum(1, 0.01, max_steps=30)
    if not top.top:
        return None
    swapped = _swap(run, top.descent(1))
    margin = run.rounding(at) + 10 * run.threshold * max(weakest, run.step * top.top)
    return swapped if swapped and swapped.cost < at.cost - margin else None


def _swap(run: Run, descent: Point) -> Evaluation | None:
    """Trade the weakest component for the best normal direction."""
    if run.current.rank == run.constraint.min_rank:
        return run.evaluate(run.feasible(descent))
    step, cut = run.step, run.truncation(run.current.rank - 1)
    swapped = normal_step(run, cut, descent) if cut.cost < math.inf else None
    run.step = step
    return swapped


def _leave_zero(run: Run) -> Evaluation | None:
    """Where the gradient vanishes at zero, try a random direction at many scales."""
    at = run.current
    if run.objective.is_builtin or not run.is_flat_at_zero:
        return None
    direction = random_rank_one(run, 1.0)
    best = at
    for exponent in range(-96, 97, 4):
        trial = run.evaluate(direction._replace(s=np.array([2.0**exponent])))
        if trial.cost < best.cost - run.rounding(at):
            best = trial
        elif best is not at or trial.cost > at.cost + abs(at.cost):
            break
    return None if best is at else best


def gradient_is_wrong(run: Run) -> bool:
    """Whether differences of the cost contradict a hand-written gradient near zero."""
    at = run.current
    if run.objective.trusts_gradient or not at.rank:
        return False
    stratum = run.layout.variety.stratum(at.rank)
    zero = stratum.zero_vector(at.point)
    noise = vectors.TangentVector(*(run.rng.standard_normal(x.shape) for x in zero))
    radial = vectors.TangentVector(zero.Up, np.diag(at.point.s), zero.Vp)
    # Shorter than the least singular value, within which sum(s) is smooth.
    size = thin.norm(at.point.s)
    for vector, length in ((radial, size), (noise, at.point.s[-1])):
        scale = _DIFFERENCE * length / stratum.norm(at.point, vector)
        vector = stratum.to_tangent_space(at.point, scale * vector)
        rest = tuple(
            _DIFFERENCE * manifold.projection(point, point)
            for manifold, point in zip(run.layout.others, at.rest)
        )
        ahead, behind = (
            run.evaluate(
                stratum.retraction(at.point, sign * vector),
                moved_rest(run, at.rest, rest, sign),
            ).cost
            for sign in (1, -1)
        )
        reach = math.hypot(_DIFFERENCE * length, *map(thin.norm, rest))
        allowed = reach * (_DIFFERENCE * run.reference + 2 * at.gradient_norm)
        allowed += run.rounding(at) + abs(ahead + behind - 2 * at.cost)
        if abs(ahead - behind) > 2 * allowed:
            return True
    return False
