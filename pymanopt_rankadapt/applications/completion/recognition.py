"""Recognizing weighted least squares on entries, in a cost that the user wrote.

If f(X) = ½ Σ wᵢⱼ (Xᵢⱼ − Aᵢⱼ)², then its gradient is G(X) = w ∘ (X − A). With J the
matrix of ones and any h > 0, two gradients give the weights and the values:

    w = (G(hJ) − G(0)) / h,    A = −G(0) / w where w > 0.

Both are read a few columns at a time, so no large m×n array is formed. The result is
accepted if it reproduces the gradient at the present iterate. Even then it only shapes
the steps, which are still judged by the user's cost.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...local_models.general.counted_objective import CountedObjective
from ...local_models.general.difference_hessian import Hessian
from ...manifolds.points import Point
from ...objective.matrix_objective import Evaluation
from .readers import read
from .samples import LocalSamples, Samples

# The most cells that are copied out of a cost. Tuned.
_MAX_CELLS = 5_000_000
# The most columns of the gradient that are read to find them. Tuned.
_MAX_COLUMNS = 5000
# The columns that are read by one product with a gradient. Tuned.
_COLUMNS_AT_A_TIME = 32
# The rounding errors of the gradient that h wᵢⱼ must exceed to count. Tuned.
_WEIGHT_ULPS = 100
# The rounding errors by which the Hessian may fail to commute with signs. Tuned.
_SIGN_TEST_ULPS = 1e4
# The rounding errors by which the samples' gradient may differ from the cost's. Tuned.
_GRADIENT_ULPS = 1e4
# Values at this relative distance from single precision were rounded to it. Tuned.
_SINGLE_DISTANCE = 1e-4 * thin.SINGLE_EPS
# Added to a divisor that may be zero. Tuned.
_TINY = 1e-300


class _Entries(NamedTuple):
    """The cells (i, j) with a positive weight, and their wᵢⱼ and Aᵢⱼ."""

    rows: Array
    cols: Array
    weights: Array
    values: Array


def recognized(
    counted: CountedObjective, origin: Evaluation, iterate: Evaluation
) -> Samples | None:
    """Return the samples behind a cost, or None if it is not recognized.

    The cost may also have a constant and a nuclear-norm penalty. ``origin`` is its
    evaluation at zero, and ``iterate`` one at a matrix of positive rank.
    """
    variety = counted.layout.variety
    penalty = counted.penalty(iterate)
    if (
        iterate.other_factors
        or variety.dtype is complex
        or variety.constraint.codimension
        or min(variety.shape) > _MAX_COLUMNS
    ):
        return None
    hessian = counted.hessian(iterate, regularization=0.0, step=0.0)
    if not (counted.is_quadratic and _is_entrywise(counted, hessian)):
        return None

    entries = _read_entries(counted, origin, hessian.scale, penalty)
    if entries is None:
        return None
    rows, cols, weights, values = entries
    if not values.size or not np.isfinite(values).all():
        return None
    values = _restore_single_precision(values)
    samples = LocalSamples(read((values, (rows, cols)), variety.shape, weights))

    u, s, vt = iterate.point
    _, gv, _ = samples.least_squares(u * s, vt.T)
    gv = gv + penalty * u
    error = thin.norm(gv - iterate.gv)
    data_norm = thin.norm(weights * values)
    tolerance = _GRADIENT_ULPS * counted.objective.precision * data_norm
    return samples if error <= tolerance else None


def _is_entrywise(counted: CountedObjective, hessian: Hessian) -> bool:
    """Test at random whether the Hessian couples no two rows, and no two columns.

    If so, flipping the signs of rows of A in a step A Vᵀ flips the same rows of its
    image, and likewise for B in a step U Bᵀ.
    """
    a, b, _ = hessian.sides(counted.rng.standard_normal(hessian.size))
    for side, factor in enumerate((a, b)):
        signs: Array = counted.rng.choice([-1.0, 1.0], (len(factor), 1))
        image = hessian.diagonal_block_times(side, factor)
        flipped_image = hessian.diagonal_block_times(side, signs * factor)
        tolerance = _SIGN_TEST_ULPS * counted.objective.precision * thin.norm(image)
        if thin.norm(flipped_image - signs * image) > tolerance:
            return False
    return True


def _read_entries(
    counted: CountedObjective, origin: Evaluation, scale: float, penalty: float
) -> _Entries | None:
    """Read w and A from G(0) and G(hJ), or return None if the cells are too many.

    ``scale`` is the norm of hJ. ``penalty`` is the weight of the cost's nuclear norm,
    whose part of the gradient is taken out.
    """
    m, n = counted.layout.variety.shape
    u = np.full((m, 1), m**-0.5)
    v = np.full((n, 1), n**-0.5)
    h = scale * u[0, 0] * v[0, 0]
    constant = counted.evaluate(Point(u, np.full(1, scale), v.T), ())
    gradient_at_zero = counted.objective.normal_part(origin).operator
    normal_part = counted.objective.normal_part(constant).operator

    # A wide matrix is transposed, so that there are fewer columns to read.
    is_transposed = m < n
    if is_transposed:
        gradient_at_zero = gradient_at_zero.transposed()
        normal_part = normal_part.transposed()
        ones = u
        image_of_ones = constant.gtu - penalty * v
    else:
        ones = v
        image_of_ones = constant.gv - penalty * u

    width = min(m, n)
    parts = []
    count = 0
    for start in range(0, width, _COLUMNS_AT_A_TIME):
        counted.budget.spend_evaluation()
        unit_vectors = np.eye(width, min(_COLUMNS_AT_A_TIME, width - start), -start)
        at_zero = gradient_at_zero.matmat(unit_vectors)
        # The normal part gives G(hJ) only on a basis that is orthogonal to ``ones``.
        extension = thin.extension(ones, unit_vectors)
        image = image_of_ones
        if extension.size:
            image = np.hstack([image, normal_part.matmat(extension)])
        coordinates = np.hstack([ones, extension]).T @ unit_vectors
        difference = image @ coordinates - at_zero
        noise = _WEIGHT_ULPS * counted.objective.precision * np.abs(image).max(axis=1)
        i, j = np.nonzero(difference > noise[:, None])
        weights = difference[i, j] / h
        values = -at_zero[i, j] / weights
        if is_transposed:
            parts.append(_Entries(j + start, i, weights, values))
        else:
            parts.append(_Entries(i, j + start, weights, values))
        count += len(i)
        if count > _MAX_CELLS:
            return None
    return _Entries(*map(np.concatenate, zip(*parts)))


def _restore_single_precision(values: Array) -> Array:
    """Round the values to single precision, if most are very near to such numbers.

    The division by the weights leaves errors, which would hide the data's precision.
    """
    with np.errstate(over="ignore"):
        singles = values.astype(np.float32)
    distance = np.median(np.abs(singles - values) / (np.abs(values) + _TINY))
    return singles if distance < _SINGLE_DISTANCE else values
