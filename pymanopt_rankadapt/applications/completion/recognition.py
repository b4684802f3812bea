"""Recognizing weighted least squares on entries, in a cost that the user wrote.

If f(X) = ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)², its gradient at zero is −w∘A, and at a constant matrix
it is that plus a multiple of w. The probe reads both, a few columns at a time. What it
finds only shapes the steps: they are still judged by the user's cost.
"""

from __future__ import annotations

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...local_models.general.counted_objective import CountedObjective
from ...local_models.general.difference_hessian import Hessian
from ...manifolds.points import Point
from ...objective.matrix_objective import Evaluation
from .readers import read
from .samples import LocalSamples, Samples

# The most cells that are copied out of a cost, and the most columns read to find them.
MAX_CELLS, _MAX_COLUMNS = 5_000_000, 5000
_COLUMNS_AT_A_TIME = 32
# Rounding errors that a weight must exceed, and by which two gradients may differ.
_ULPS, _AGREEMENT = 100, 1e4
# Values this near to numbers of single precision were such numbers.
_SINGLE = 1e-4 * thin.SINGLE_EPS


def recognized(
    counted: CountedObjective, origin: Evaluation, iterate: Evaluation
) -> Samples | None:
    """The weights and values behind a cost, if it is of that kind."""
    objective, variety = counted.objective, counted.layout.variety
    shape, penalty = variety.shape, counted.penalty(iterate)
    if (
        iterate.other_factors
        or variety.dtype is complex
        or variety.constraint.codimension
        or min(shape) > _MAX_COLUMNS
    ):
        return None
    hessian = counted.hessian(iterate, 0.0, 0.0)
    if not (counted.is_quadratic and _is_entrywise(counted, hessian)):
        return None
    ones = [np.full((size, 1), size**-0.5) for size in shape]
    constant = counted.evaluate(
        Point(ones[0], np.full(1, hessian.scale), ones[1].T), ()
    )
    height = hessian.scale * ones[0][0, 0] * ones[1][0, 0]
    operators = [objective.normal_part(x).operator for x in (origin, constant)]
    side = int(shape[0] < shape[1])
    if side:
        operators = [operator.transposed() for operator in operators]
    basis, size = ones[1 - side], min(shape)
    along = (constant.gv, constant.gtu)[side] - penalty * ones[side]
    parts, count = [], 0
    for first in range(0, size, _COLUMNS_AT_A_TIME):
        counted.budget.spend_evaluation()
        columns = np.eye(size, min(_COLUMNS_AT_A_TIME, size - first), -first)
        at_zero, span = operators[0].matmat(columns), thin.extension(basis, columns)
        image = np.hstack([along, operators[1].matmat(span) if span.size else span[:0]])
        change = image @ (np.hstack([basis, span]).T @ columns) - at_zero
        noise = _ULPS * objective.precision * np.abs(image).max(axis=1)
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
    u, s, vt = iterate.point
    gv = samples.least_squares(u * s, vt.T)[1] + penalty * u
    allowed = _AGREEMENT * objective.precision * thin.norm(weights * values)
    return samples if thin.norm(gv - iterate.gv) <= allowed else None


def _is_entrywise(counted: CountedObjective, hessian: Hessian) -> bool:
    """Whether flipping the signs of rows of a step flips the same rows of its image."""
    step = hessian.sides(counted.rng.standard_normal(hessian.size))[:2]
    for side, part in enumerate(step):
        signs: Array = counted.rng.choice([-1.0, 1.0], (len(part), 1))
        plain, flipped = (hessian.one_sided(side, x) for x in (part, signs * part))
        allowed = _AGREEMENT * counted.objective.precision * thin.norm(plain)
        if thin.norm(flipped - signs * plain) > allowed:
            return False
    return True
