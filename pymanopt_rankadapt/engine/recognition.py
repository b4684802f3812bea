"""Recognizing weighted least squares on entries, in a cost that the user wrote.

If f(X) = ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)², its gradient at zero is −w∘A, and at a constant matrix
it is that plus a multiple of w. The probe reads both, a few columns at a time. What it
finds only shapes the steps: they are still judged by the user's cost.
"""

from __future__ import annotations

import contextlib

import numpy as np

from .._checks import Array
from ..linalg import thin
from ..manifolds.points import Point
from ..objective.hessian import Hessian
from ..observations.readers import read
from ..observations.samples import LocalSamples, Samples
from .run import Run

# The most cells that are copied out of a cost, and the most columns read to find them.
MAX_CELLS, _MAX_COLUMNS = 5_000_000, 5000
_COLUMNS_AT_A_TIME = 32
# Rounding errors that a weight must exceed, and by which two gradients may differ.
_ULPS, _AGREEMENT = 100, 1e4
# Values this near to numbers of single precision were such numbers.
_SINGLE = 1e-4 * thin.SINGLE_EPS


def least_squares(run: Run) -> Samples | None:
    """The weights and values behind the run's cost, if it is of that kind."""
    if not run.is_examined:
        run.is_examined, run.samples = True, run.objective.least_squares()
        with contextlib.suppress(thin.NotFinite):
            if run.samples is None and (hessian := run.hessian(run.current)):
                run.samples = _recognized(run, hessian)
    return run.samples


def _recognized(run: Run, hessian: Hessian) -> Samples | None:
    at, origin, shape = run.current, run.origin, run.layout.variety.shape
    if (
        origin is None
        or at.rest
        or run.layout.variety.dtype is complex
        or run.constraint.codimension
        or min(shape) > _MAX_COLUMNS
        or not (run.is_quadratic and _is_entrywise(run, hessian))
    ):
        return None
    ones = [np.full((size, 1), size**-0.5) for size in shape]
    constant = run.evaluate(Point(ones[0], np.full(1, hessian.scale), ones[1].T))
    height = hessian.scale * ones[0][0, 0] * ones[1][0, 0]
    operators = [run.objective.normal_part(x).operator for x in (origin, constant)]
    side = int(shape[0] < shape[1])
    if side:
        operators = [operator.transposed() for operator in operators]
    basis, size = ones[1 - side], min(shape)
    along = (constant.gv, constant.gtu)[side] - run.penalty * ones[side]
    parts, count = [], 0
    for first in range(0, size, _COLUMNS_AT_A_TIME):
        run.monitor.spend_evaluation()
        columns = np.eye(size, min(_COLUMNS_AT_A_TIME, size - first), -first)
        at_zero, span = operators[0].matmat(columns), thin.extension(basis, columns)
        image = np.hstack([along, operators[1].matmat(span) if span.size else span[:0]])
        change = image @ (np.hstack([basis, span]).T @ columns) - at_zero
        noise = _ULPS * run.objective.precision * np.abs(image).max(axis=1)
        i, j = np.nonzero(change > noise[:, None])
        weights = change[i, j] / height
        parts.append((i, j + first, weights, -at_zero[i, j] / weights))
        if (count := count + len(i)) > MAX_CELLS:
            return None
    i, j, weights, values = map(np.concatenate, zip(*parts))
    if not count or not np.isfinite(values).all():
        return None
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32)
    # Data in single precision come out of the division with errors of their own.
    if np.median(np.abs(singles - values) / (np.abs(values) + 1e-300)) < _SINGLE:
        values = singles
    samples = LocalSamples(read((values, (j, i) if side else (i, j)), shape, weights))
    u, s, vt = at.point
    gv = samples.least_squares(u * s, vt.T)[1] + run.penalty * u
    allowed = _AGREEMENT * run.objective.precision * run.reference
    return samples if thin.norm(gv - at.gv) <= allowed else None


def _is_entrywise(run: Run, hessian: Hessian) -> bool:
    """Whether flipping the signs of rows of a step flips the same rows of its image."""
    step = hessian.sides(run.rng.standard_normal(hessian.size))[:2]
    for side, part in enumerate(step):
        signs: Array = run.rng.choice([-1.0, 1.0], (len(part), 1))
        plain, flipped = (hessian.one_sided(side, x) for x in (part, signs * part))
        allowed = _AGREEMENT * run.objective.precision * thin.norm(plain)
        if thin.norm(flipped - signs * plain) > allowed:
            return False
    return True
