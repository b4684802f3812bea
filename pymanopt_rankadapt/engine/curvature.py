"""What second derivatives say of a point whose gradient is small."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..linalg.lanczos import MAX_BASIS, Lanczos
from ..manifolds.points import from_product, widened, without_rounding
from ..objective.hessian import Hessian
from ..objective.interface import Evaluation
from .convergence import is_settled
from .noise import measure_noise
from .run import Run
from .steps import moved_rest

# Products, and the relative residual, of the Newton step that checks a small gradient.
# The residual is tight because a stiff direction may make up nearly all the gradient.
NEWTON_PRODUCTS, NEWTON_TOLERANCE = 20, 1e-12
# The user's preconditioner finds the flat directions by itself.
_PRECONDITIONED_PRODUCTS = 2
# Products in one round of a search for negative curvature, the most rounds, and the
# searches among normal directions.
_SEARCH_PRODUCTS, _ROUNDS, _NORMAL_SEARCHES = 40, 10, 3
# A round resolves curvatures down to about this share of the greatest. Below that the
# search goes on, until the least has changed by under the second share in a round.
_RESOLVED, _STEADY = 0.01, 0.05
# Steps along negative curvature, relative to the point.
ESCAPE_STEPS = 4.0 ** -np.arange(8)


def confirm(run: Run) -> bool:
    """Whether a stationary point still is one in the light of its Newton step.

    A gradient is small only against the curvature along that step. If this is far
    below what the gradient at zero suggests, the run's reference is lowered to suit.
    """
    if not needs_confirming(run):
        return True
    before = run.least_reference
    with contextlib.suppress(thin.NotFinite):
        wide = _with_steepest_normal(run)
        if wide.gradient_norm and (hessian := run.hessian(wide)):
            gradient = hessian.flat((wide.gv, wide.gtu, wide.rest_gradient))
            step, gain, _ = _newton_space(run, hessian, gradient).minimize(
                0.0, NEWTON_TOLERANCE
            )
            run.observe_newton_step(gain, hessian.length(hessian.sides(step)))
    return still_settled(run, before)


def _newton_space(run: Run, hessian: Hessian, gradient: Array) -> Lanczos:
    multiply, at = partial(hessian.times, is_exact=False), hessian.at
    given = None if run.objective.is_builtin else run.objective.preconditioner(at, 0.0)
    if given is None:
        return Lanczos(multiply, hessian.isometric, gradient, NEWTON_PRODUCTS, True)

    def precondition(flat: Array) -> Array:
        return hessian.flat(given.apply(at, hessian.sides(flat)))

    return Lanczos(multiply, precondition, gradient, _PRECONDITIONED_PRODUCTS)


def needs_confirming(run: Run) -> bool:
    """Whether a Newton step from the current point could tell anything new."""
    return not (
        run.confirmed is run.current
        or not run.objective.checks_curvature
        or run.has_vanished(run.stationarity(counts_rounding=True))
    )


def still_settled(run: Run, reference: float) -> bool:
    """Record the verdict of a Newton step, which may have lowered the reference."""
    run.confirmed = run.current
    if run.least_reference < reference:
        measure_noise(run)
        if not is_settled(run):
            run.confirmed, run.is_ill_conditioned = None, True
    return run.confirmed is run.current


def _with_steepest_normal(run: Run) -> Evaluation:
    """The point with a new component of no size, so that a step can also grow it."""
    at = run.current
    if not (run.spare and at.rank) or run.penalty:
        return at
    new = run.accurate_spectrum().descent(1)
    if not len(new.s):
        return at
    tiny = np.full(1, run.objective.precision**2 * at.point.s[-1])
    return run.evaluate(widened(at.point, new.u, tiny, new.vt.conj().T))


def down_negative_curvature(run: Run) -> Evaluation | None:
    """A clearly lower point along a direction in which the cost curves down."""
    at = run.current
    with contextlib.suppress(thin.NotFinite):
        if not run.spare or run.penalty:
            return _search(run, at, True)[0]
        # The normal part vanishes, so a new component is one more free direction. One
        # of no size puts its neighbours in the tangent space; then move to the best.
        u, s, vt = at.point
        left, right = run.layout.random_factors(run.rng, 1)
        for _ in range(_NORMAL_SEARCHES):
            if not at.rank:
                break
            q, p = thin.extension(u, left), thin.extension(vt.conj().T, right)
            tiny = np.full(1, run.objective.precision**2 * s[-1])
            wide = run.evaluate(widened(at.point, q, tiny, p))
            lower, a, b = _search(run, wide, False)
            if lower is not None:
                return lower
            outside = from_product(
                np.hstack([a[:, -1:] - u @ (u.conj().T @ a[:, -1:]), q]),
                np.hstack([p, b[:, -1:] - vt.conj().T @ (vt @ b[:, -1:])]),
            )
            left, right = outside.u[:, :1], outside.vt[:1].conj().T
    return None


def least_curvature(
    multiply: Callable[[Array], Array], project: Callable[[Array], Array], start: Array
) -> tuple[float, Array]:
    """The least Ritz value of a Hessian on a subspace, and its vector."""
    rounds = min(max(MAX_BASIS // (2 * len(start) * _SEARCH_PRODUCTS), 1), _ROUNDS)
    space = Lanczos(multiply, project, start, rounds * _SEARCH_PRODUCTS, True)
    last, least, greatest, direction = math.inf, 0.0, 0.0, start
    while space.grow(_SEARCH_PRODUCTS):
        least, greatest, direction = space.extremes()
        if not 0 < least < min(_RESOLVED * greatest, (1 - _STEADY) * last):
            break
        last = least
    if least < 0 and space.grow(space.size // 2):  # for a better direction
        least, _, direction = space.extremes()
    return least, direction


def _search(
    run: Run, at: Evaluation, is_exact: bool
) -> tuple[Evaluation | None, np.ndarray, np.ndarray]:
    """Find the direction of least curvature, and step along it if that is negative."""
    if at.cost == math.inf or not (hessian := run.hessian(at)):
        raise thin.NotFinite
    least, direction = least_curvature(
        partial(hessian.times, is_exact=is_exact),
        hessian.isometric,
        run.rng.standard_normal(hessian.size),
    )
    a, b, rest = hessian.tangent(direction)
    if least < 0:  # it may be rounding, which the costs will show
        u, s, vt = at.point
        for step in hessian.scale * ESCAPE_STEPS:
            point = from_product(
                np.hstack([u * s + step * a, u]), np.hstack([vt.conj().T, step * b])
            )
            point = without_rounding(point.truncated(at.rank))
            others = moved_rest(run, at.rest, rest, step)
            trial = run.evaluate(run.feasible(point), others)
            if trial.cost < at.cost - run.negligible(at):
                return trial, a, b
    return None, a, b
