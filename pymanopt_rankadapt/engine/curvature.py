"""What second derivatives say of a point whose gradient is small."""

from __future__ import annotations

import contextlib
import math

import numpy as np

from ..linalg import thin
from ..linalg.lanczos import Lanczos
from ..manifolds.points import from_product, widened, without_rounding
from ..objective.hessian import Hessian
from ..objective.interface import Evaluation
from .convergence import is_settled
from .noise import measure_noise
from .run import Run
from .steps import moved_rest

# Products, and the relative residual, of the Newton step that checks a small gradient.
# The residual is tight because a stiff direction may make up nearly all the gradient.
_NEWTON_PRODUCTS, _NEWTON_TOLERANCE = 20, 1e-12
# Products in one round of a search for negative curvature, the most rounds, and the
# searches among normal directions.
_SEARCH_PRODUCTS, _ROUNDS, _NORMAL_SEARCHES = 40, 10, 3
# A round resolves curvatures down to about this share of the greatest. Below that the
# search goes on, until the least has changed by under the second share in a round.
_RESOLVED, _STEADY = 0.01, 0.05
# The numbers in the basis of a search that goes on.
_MAX_BASIS = 16_000_000
# Steps along negative curvature, relative to the point.
_ESCAPE_STEPS = 4.0 ** -np.arange(8)


def confirm(run: Run) -> bool:
    """Whether a stationary point still is one in the light of its Newton step.

    A gradient is small only against the curvature along that step. If this is far
    below what the gradient at zero suggests, the run's reference is lowered to suit.
    """
    at = run.current
    if (
        run.confirmed is at
        or not run.objective.checks_curvature
        or run.has_vanished(run.stationarity(counts_rounding=True))
    ):
        return True
    run.confirmed, before = at, run.least_reference
    with contextlib.suppress(thin.NotFinite):
        wide = _with_steepest_normal(run)
        if wide.gradient_norm and (hessian := run.hessian(wide)):
            gradient = hessian.flat((wide.gv, wide.gtu, wide.rest_gradient))
            space = _krylov_space(hessian, False, gradient, _NEWTON_PRODUCTS)
            step, gain, _ = space.minimize(0.0, _NEWTON_TOLERANCE)
            run.observe_newton_step(gain, hessian.length(hessian.sides(step)))
    if run.least_reference < before:
        measure_noise(run)
        if not is_settled(run):
            run.confirmed, run.is_ill_conditioned = None, True
    return run.confirmed is at


def _with_steepest_normal(run: Run) -> Evaluation:
    """The point with a new component of no size, so that a step can also grow it."""
    at = run.current
    if not (run.spare and at.rank) or run.penalty:
        return at
    new = run.accurate_spectrum().descent(1)
    if not len(new.s):
        return at
    tiny = np.full(1, run.objective.precision**2 * at.point.s[-1])
    return run.evaluate(widened(at.point, new.u, tiny, new.vt.T))


def down_negative_curvature(run: Run) -> Evaluation | None:
    """A clearly lower point along a direction in which the cost curves down."""
    at = run.current
    with contextlib.suppress(thin.NotFinite):
        if not run.spare or run.penalty:
            return _search(run, at, True)[0]
        # The normal part vanishes, so a new component is one more free direction. One
        # of no size puts its neighbours in the tangent space; then move to the best.
        u, s, vt = at.point
        left, right = (run.rng.standard_normal((len(x), 1)) for x in (u, vt.T))
        for _ in range(_NORMAL_SEARCHES):
            if not at.rank:
                break
            q, p = thin.extension(u, left), thin.extension(vt.T, right)
            tiny = np.full(1, run.objective.precision**2 * s[-1])
            wide = run.evaluate(widened(at.point, q, tiny, p))
            lower, a, b = _search(run, wide, False)
            if lower is not None:
                return lower
            outside = from_product(
                np.hstack([a[:, -1:] - u @ (u.T @ a[:, -1:]), q]),
                np.hstack([p, b[:, -1:] - vt.T @ (vt @ b[:, -1:])]),
            )
            left, right = outside.u[:, :1], outside.vt[:1].T
    return None


def _krylov_space(
    hessian: Hessian, is_exact: bool, start: np.ndarray, depth: int
) -> Lanczos:
    return Lanczos(
        lambda x: hessian.times(x, is_exact),
        hessian.isometric,
        start,
        depth,
        is_projector=True,
    )


def _search(
    run: Run, at: Evaluation, is_exact: bool
) -> tuple[Evaluation | None, np.ndarray, np.ndarray]:
    """Find the direction of least curvature, and step along it if that is negative."""
    if at.cost == math.inf or not (hessian := run.hessian(at)):
        raise thin.NotFinite
    start = run.rng.standard_normal(hessian.size)
    rounds = min(max(_MAX_BASIS // (2 * hessian.size * _SEARCH_PRODUCTS), 1), _ROUNDS)
    space = _krylov_space(hessian, is_exact, start, rounds * _SEARCH_PRODUCTS)
    if not space.grow(_SEARCH_PRODUCTS):
        return None, hessian.u, hessian.v
    least, greatest, direction = space.extremes()
    last = math.inf
    while 0 < least < min(_RESOLVED * greatest, (1 - _STEADY) * last) and space.grow(
        _SEARCH_PRODUCTS
    ):
        last, (least, greatest, direction) = least, space.extremes()
    if least < 0 and space.grow(space.size // 2):  # for a better direction
        least, greatest, direction = space.extremes()
    a, b, rest = hessian.tangent(direction)
    if least < 0:  # it may be rounding, which the costs will show
        u, s, vt = at.point
        for step in hessian.scale * _ESCAPE_STEPS:
            point = from_product(
                np.hstack([u * s + step * a, u]), np.hstack([vt.T, step * b])
            )
            point = without_rounding(point.truncated(at.rank))
            others = moved_rest(run, at.rest, rest, step)
            trial = run.evaluate(run.feasible(point), others)
            if trial.cost < at.cost - run.negligible(at):
                return trial, a, b
    return None, a, b
