"""Whitening of a cost whose Hessian has the Kronecker form H[X] = A X B.

A regression has one, with A the Gram matrix of its predictors. If Lᴴ A L and Rᴴ B R are
multiples of I, so is the Hessian in the variable Z of X = L Z Rᴴ, which has X's rank.

A (m×m) and B (n×n) are read from gradients G near zero. For w orthonormal columns Q,
w columns E of the identity and a small diagonal D,

    (G(E D Qᴴ) − G(0)) Q = A E · D Qᴴ B Q.

So each evaluation shows w columns of A, up to a w×w mixing matrix D Qᴴ B Q. B is read
in the same way. Throughout, side 0 is that of A and L, and side 1 that of B and R. The
docstrings speak of side 0.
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
from .hessian_sketch import difference_length, sketch_hessian

MAX_ORDER = 2000
"""The longest side that is whitened. L and its inverse are dense. Tuned."""
# A Hessian whose ``HessianSketch`` has more scatter is not of Kronecker form. Tuned.
_MAX_SCATTER = 0.25
# A side is left alone if its skew (see ``HessianSketch``) is no more than this. Tuned.
_MIN_SKEW = 0.3
# Where the form holds only roughly, each reading mends part of what the last has left.
# The readings end once one shows this condition number or less. Tuned.
_WELL_CONDITIONED = 10.0
# The most readings of one side. Tuned.
_MAX_READINGS = 6
# A side that has used them all up may keep this skew, an angle of 45°. Tuned.
_MAX_REMAINING_SKEW = 1
# A reading is repeated after a diagonal scaling if the roots of its diagonal entries
# differ by more than this factor. Tuned.
_BADLY_SCALED = 10.0
# The relative error of a reading is at most this multiple of ε^¾, which is the rounding
# error of a difference of length ε^¼. Tuned.
_READING_ERROR = 10.0
# A row of the gradient is not zero if it exceeds this many rounding errors of the
# largest row. Tuned.
_GRADIENT_ULPS = 100.0
# The random columns by which the sizes of the gradient's rows are estimated. Tuned.
_GRADIENT_COLUMNS = 2
# One evaluation reads 2k columns, or this many if that is more. Tuned.
_MIN_WIDTH = 16


def whitened(
    counted: CountedObjective, origin: Evaluation, size: float
) -> Whitened | None:
    """Return the cost in a variable in which its Hessian at zero is well conditioned.

    Return None if no such variable is needed, or if none is found.

    Args:
        counted: The cost in X.
        origin: Its evaluation at X = 0.
        size: The nuclear norm that the answer is expected to have.
    """
    response = sketch_hessian(counted, origin, size)
    if response is None or response.scatter > _MAX_SCATTER:
        return None

    shape = counted.layout.variety.shape
    shorter_first = np.argsort(shape).tolist()
    skewed_sides = [side for side in shorter_first if response.skews[side] > _MIN_SKEW]
    changes = [Change(), Change()]
    unfinished_sides = []
    for side in skewed_sides:
        if shape[side] > MAX_ORDER:
            continue
        is_mixed = 1 - side in skewed_sides and changes[1 - side].matrix is None
        is_finished = _whiten_side(counted, origin, size, changes, side, is_mixed)
        if not is_finished:
            unfinished_sides.append(side)

    working = _in_variable(counted, changes)
    if not isinstance(working.objective, Whitened):
        return None
    # Whitening uncovers any scatter that the stiff directions had hidden.
    response = sketch_hessian(working, working.objective.expressed(origin), size)
    if response is None:
        return None
    if any(response.skews[side] > _MAX_REMAINING_SKEW for side in unfinished_sides):
        return None
    return working.objective if response.scatter <= _MAX_SCATTER else None


def _in_variable(counted: CountedObjective, changes: list[Change]) -> CountedObjective:
    """Return the cost in the Z of X = L Z Rᴴ, where ``changes`` holds L and R."""
    if all(change.matrix is None for change in changes):
        return counted
    objective = Whitened(counted.objective, tuple(changes))
    return CountedObjective(objective, counted.budget, counted.rng)


def _whiten_side(
    counted: CountedObjective,
    origin: Evaluation,
    size: float,
    changes: list[Change],
    side: int,
    is_mixed: bool,
) -> bool:
    """Update ``changes[side]`` by repeated readings, each in the latest variable.

    Return whether a reading has shown that no more are needed. ``is_mixed`` says that
    B is not a multiple of I.
    """
    is_nonzero = _rows_with_gradient(counted, origin, side)
    for _ in range(_MAX_READINGS):
        working = _in_variable(counted, changes)
        length = difference_length(counted, size)
        change, is_finished = _whitening(
            _read_factor(working, side, length, is_mixed),
            counted.objective.precision,
            is_nonzero,
        )
        assert change.matrix is not None
        mixes_rows = np.count_nonzero(change.matrix) > len(change.matrix)
        if mixes_rows:
            is_nonzero[:] = False  # what is known of X's rows says nothing of Z's
        changes[side] = changes[side].then(change)
        if is_finished:
            return True
    return False


def _rows_with_gradient(
    counted: CountedObjective, origin: Evaluation, side: int
) -> Array:
    """Mark the rows in which the gradient at zero exceeds rounding.

    A reading is a difference, and cannot tell a predictor in a tiny unit from one that
    is zero. The gradient is exact, and can.
    """
    gradient = counted.normal_part(origin).operator
    if side == 1:
        gradient = gradient.transposed()
    block = counted.layout.random_factors(counted.rng, _GRADIENT_COLUMNS)[1 - side]
    row_norms = np.linalg.norm(gradient.matmat(np.linalg.qr(block)[0]), axis=1)
    return row_norms > _GRADIENT_ULPS * thin.EPS * row_norms.max()


def _read_factor(
    counted: CountedObjective, side: int, length: float, is_mixed: bool
) -> Array:
    """Return a multiple of A, by the formula at the top of this file.

    ``length`` is the size of the entries of D. ``is_mixed`` says that B is not a
    multiple of I, so that Qᴴ B Q must be measured, by w more evaluations.
    """
    variety = counted.layout.variety
    precision = counted.objective.precision
    order = variety.shape[side]
    width = min(max(2 * variety.max_rank, _MIN_WIDTH), *variety.shape)
    if is_mixed:
        # This width minimizes the number of evaluations, w + order / w.
        width = min(width, math.isqrt(order))
    factors = counted.layout.random_factors(counted.rng, width)
    p = np.linalg.qr(factors[side])[0]
    q = np.linalg.qr(factors[1 - side])[0]

    # The singular values are distinct, since ties cost further calls.
    values = length * np.linspace(2, 1, width)
    gq_at_zero, gtp_at_zero = _gradient_at(counted, side, p, precision**2 * values, q)
    mixing = np.diag(values)
    if is_mixed:
        # At d p₁ qⱼᴴ, the change of Gᴴ p₁ is B qⱼ times one number for all j.
        images = [
            _gradient_at(counted, side, p[:, :1], values[:1], column[:, None])[1]
            for column in q.T
        ]
        mixing = mixing @ q.conj().T @ (np.hstack(images) - gtp_at_zero[:, :1])
    unmixing = np.linalg.pinv(mixing)

    reading = np.empty((order, order), p.dtype)
    for start in range(0, order, width):
        first = min(start, order - width)  # the last block overlaps the one before
        e = np.eye(order, width, -first, dtype=p.dtype)
        gq, _ = _gradient_at(counted, side, e, values, q)
        reading[:, first : first + width] = (gq - gq_at_zero) @ unmixing
    return reading


def _gradient_at(
    counted: CountedObjective, side: int, p: Array, values: Array, q: Array
) -> tuple[Array, Array]:
    """Return G Q and Gᴴ P at X = P diag(values) Qᴴ.

    On side 1, Xᴴ and Gᴴ take the places of X and G.
    """
    u = p if side == 0 else q
    v = q if side == 0 else p
    iterate = counted.evaluate(Point(u, values, v.conj().T), (), skips_constraint=True)
    if iterate.cost == math.inf:
        raise thin.NotFinite
    if side == 0:
        return iterate.gv, iterate.gtu
    return iterate.gtu, iterate.gv


def _whitening(
    reading: Array, precision: float, is_nonzero: Array
) -> tuple[Change, bool]:
    """Return an L that whitens a reading of A, and whether to read no more.

    If A's diagonal is very uneven, L only evens that out, for a better reading.

    Args:
        reading: A multiple of A, with the errors of a difference.
        precision: The unit roundoff ε of the cost.
        is_nonzero: Marks the rows of A that are known not to be zero.
    """
    row_norms = np.linalg.norm(reading, axis=1)
    largest_norm = row_norms.max()
    if not 0 < largest_norm < math.inf:
        raise thin.NotFinite
    relative_error = _READING_ERROR * precision**0.75
    noise = np.where(is_nonzero, 0.0, relative_error * largest_norm)
    is_active = (row_norms > noise)[:, None]

    # The diagonal holds the units of the predictors, and small ones would pass for a
    # null space. The rows of a semidefinite matrix bound its diagonal from below.
    lower_bounds = row_norms**2 / largest_norm / len(row_norms)
    diagonal = np.maximum(np.abs(reading.diagonal()), lower_bounds)
    largest = diagonal.max()
    scaling = np.where(is_active, diagonal[:, None] / largest, 1.0) ** 0.5
    if _BADLY_SCALED * scaling.min() < 1:
        # The columns for small units have been read poorly.
        return Change(np.diagflat(1 / scaling), np.diagflat(scaling)), False

    weights = np.where(is_active, 1 / scaling, 0.0)
    reading = reading / largest * weights * weights.T
    # An exact Kronecker form shows itself by a reading that is Hermitian.
    asymmetry = thin.norm(reading - reading.conj().T)
    is_exact = asymmetry <= precision**0.5 * thin.norm(reading)
    # The errors of a reading lie in the range of A. So its left singular vectors leave
    # the null space out, which is then not scaled, and in which X stays zero.
    vectors, values, _ = np.linalg.svd(reading, hermitian=is_exact)
    is_null = values <= relative_error * values[0]
    least = values[~is_null][-1]
    is_well_conditioned = values[0] <= _WELL_CONDITIONED * least * scaling.min() ** 2
    change = _inverse_root(vectors, values, scaling, is_null)
    return change, is_exact or is_well_conditioned


def _inverse_root(
    vectors: Array, values: Array, scaling: Array, is_null: Array
) -> Change:
    """Return L = S⁻¹ W Λ^(−½) and its inverse, for A = S W Λ Wᴴ S.

    Args:
        vectors: The unitary W.
        values: The diagonal of Λ, descending.
        scaling: The diagonal of S, as a column.
        is_null: Marks the values that are only noise. They count as the largest value,
            and their columns of L are projected out of the other columns.
    """
    roots = np.where(is_null, values[0], values) ** 0.5
    matrix = vectors / scaling / roots
    inverse = (vectors * scaling * roots).conj().T
    if is_null.any():
        # Make L's other columns orthogonal to A's null space. Of the matrices X that
        # fit alike, the solver then finds the one of least norm.
        overlap = np.linalg.lstsq(matrix[:, is_null], matrix[:, ~is_null], None)[0]
        matrix[:, ~is_null] -= matrix[:, is_null] @ overlap
        inverse[is_null] += overlap @ inverse[~is_null]
    return Change(matrix, inverse)
