"""Reads a Hessian of the form H[X] = A X B from gradients, and undoes A and B.

A regression has one, with A the Gram matrix of its predictors. The gradient at E Vᴴ,
for 2k columns E of the identity, shows as many columns of A.
"""

from __future__ import annotations

import math

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.points import Point
from ...objective.matrix_objective import Evaluation
from ...objective.whitened import Change, Whitened
from .counted_objective import CountedObjective
from .hessian_sketch import respond, short_length

MAX_ORDER = 2000
"""The longest side that is whitened, which takes two dense matrices of its order."""
# The most scatter of a Hessian that is read, and of one that is kept: whitening
# uncovers scatter that the stiff directions had hidden.
_SCATTER = 0.25
# A side is left alone if it turns a vector by less.
_SKEW = 0.3
# Where the form holds only roughly, each reading mends part of what the last has left.
# They end at this condition number, or after so many.
_LEVEL, _READINGS = 10.0, 6
# The columns that one call may always have, however low k is.
_LEAST_WIDTH = 16


def whitened(
    counted: CountedObjective, origin: Evaluation, size: float
) -> Whitened | None:
    """The cost in a variable that makes its Hessian at zero near I, if one is found."""
    found, objective = respond(counted, origin, size), counted.objective
    if found is None or found.scatter > _SCATTER:
        return None
    shape, changes, seen = counted.layout.variety.shape, [Change(), Change()], counted
    unsure: list[int] = []
    skewed = [i for i in np.argsort(shape).tolist() if found.skews[i] > _SKEW]
    for side in [i for i in skewed if shape[i] <= MAX_ORDER]:
        is_felt = _is_felt(counted, origin, side)
        for _ in range(_READINGS):
            is_mixed = 1 - side in skewed and changes[1 - side].matrix is None
            change, is_last = _whitening(
                _read(seen, side, short_length(counted, size), is_mixed),
                objective.precision,
                is_felt,
            )
            if (
                change.matrix is not None
                and np.count_nonzero(change.matrix) > shape[side]
            ):
                is_felt[:] = False  # the rows are no longer the user's
            changes[side] = changes[side].then(change)
            seen = CountedObjective(
                Whitened(objective, tuple(changes)), counted.budget, counted.rng
            )
            if is_last:
                break
        else:
            unsure.append(side)
    if not isinstance(seen.objective, Whitened):
        return None
    left = respond(seen, seen.objective.expressed(origin), size)
    if left is None or any(left.skews[side] > 1 for side in unsure):
        return None
    return seen.objective if left.scatter <= _SCATTER else None


def _is_felt(counted: CountedObjective, origin: Evaluation, side: int) -> Array:
    """Mark the rows that the gradient at zero, which is exact, shows to matter.

    A reading cannot tell a predictor in a tiny unit from one that is zero.
    """
    operator = counted.normal_part(origin).operator
    operator = operator.transposed() if side else operator
    block = counted.layout.random_factors(counted.rng, 2)[1 - side]
    sizes = np.linalg.norm(operator.matmat(np.linalg.qr(block)[0]), axis=1)
    return sizes > _LEVEL**2 * thin.EPS * sizes.max()


def _read(counted: CountedObjective, side: int, length: float, is_mixed: bool) -> Array:
    """A multiple of A, or of B. ``is_mixed`` says that the other is not one of I."""
    variety, precision = counted.layout.variety, counted.objective.precision
    order, other = variety.shape[:: -1 if side else 1]
    width = min(max(2 * variety.max_rank, _LEAST_WIDTH), order, other)
    width = min(width, math.isqrt(order)) if is_mixed else width
    own, fixed = (
        np.linalg.qr(x)[0]
        for x in counted.layout.random_factors(counted.rng, width)[:: -1 if side else 1]
    )

    def sides(left: Array, values: Array, right: Array) -> tuple[Array, Array]:
        u, v = (right, left) if side else (left, right)
        iterate = counted.evaluate(Point(u, values, v.conj().T), (), True)
        if iterate.cost == math.inf:
            raise thin.NotFinite
        return (iterate.gtu, iterate.gv) if side else (iterate.gv, iterate.gtu)

    values = length * np.linspace(2, 1, width)  # apart, since ties cost further calls
    at_zero, mixing = sides(own, precision**2 * values, fixed), np.diag(values)
    if is_mixed:  # by VᴴBV, of which each call at a vᴴ shows a column
        images = [sides(own[:, :1], values[:1], x[:, None])[1] for x in fixed.T]
        mixing = mixing @ fixed.conj().T @ (np.hstack(images) - at_zero[1][:, :1])
    unmixing, found = np.linalg.pinv(mixing), np.empty((order, order), own.dtype)
    for start in range(0, order, width):
        first = min(start, order - width)
        block = np.eye(order, width, -first, dtype=own.dtype)
        change = sides(block, values, fixed)[0] - at_zero[0]
        found[:, first : first + width] = change @ unmixing
    return found


def _whitening(read: Array, precision: float, is_felt: Array) -> tuple[Change, bool]:
    """The inverse root of a matrix that was read, and whether to read no more.

    The errors of a reading lie in the range of A. So its left singular vectors leave
    the null space out, which is then not scaled, and in which X stays zero.
    """
    rows = np.linalg.norm(read, axis=1)
    if not 0 < rows.max() < math.inf:
        raise thin.NotFinite
    # The diagonal holds the units of the predictors, and by itself they would pass for
    # a null space. Its rows bound it from below.
    diagonal = np.maximum(np.abs(read.diagonal()), rows**2 / rows.max() / len(rows))
    largest, rounding = diagonal.max(), _LEVEL * precision**0.75
    is_live = (rows > rounding * rows.max() * ~is_felt)[:, None]
    scaling = np.where(is_live, diagonal[:, None] / largest, 1.0) ** 0.5
    if _LEVEL * scaling.min() < 1:  # the columns of small units were read poorly
        return Change(np.diagflat(1 / scaling), np.diagflat(scaling)), False
    read = read / largest * (is_live / scaling) * (is_live / scaling).T
    is_exact = thin.norm(read - read.conj().T) <= precision**0.5 * thin.norm(read)
    vectors, values, _ = np.linalg.svd(read, hermitian=is_exact)
    is_null = values <= rounding * values[0]
    roots = np.where(is_null, values[0], values) ** 0.5
    is_level = values[0] <= _LEVEL * values[~is_null][-1] * scaling.min() ** 2
    matrix, inverse = vectors / scaling / roots, (vectors * scaling * roots).conj().T
    if is_null.any():  # of the matrices that fit alike, choose that of least norm
        overlap = np.linalg.lstsq(matrix[:, is_null], matrix[:, ~is_null], None)[0]
        matrix[:, ~is_null] -= matrix[:, is_null] @ overlap
        inverse[is_null] += overlap @ inverse[~is_null]
    return Change(matrix, inverse), is_exact or is_level
