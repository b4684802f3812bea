"""A diagonal scaling X = L Z Rᴴ that leaves no row or column far stiffer than others.

This is Ruiz's (2001) equilibration of the Hessian, with row norms that are estimated
from products (Bradley and Murray 2011). Each sweep measures the change hᵢ that a random
move makes in row i of the gradient, and updates the diagonal d of L by

    dᵢ ← dᵢ / √(hᵢ / median(h)).

The columns give the diagonal of R in the same way. The imbalance of a sweep is the
largest ratio between the updates of two rows, or of two columns.
"""

from __future__ import annotations

import math

import numpy as np

from .._checks import Array
from .candidate import Candidate

# The relative size of the random move: far above rounding, and short enough for most
# costs to be nearly quadratic. Tuned.
_MOVE = 0.01
# A move after which the cost is not finite is shortened by this factor. Tuned.
_SHORTENING = 100.0
# The most sweeps. Each should at least halve the logarithm of the imbalance. Tuned.
_SWEEPS = 12
# A sweep that leaves more than this fraction of that logarithm is undone. No scaling
# balances the rows then: a row may act only through another, as under a fixed norm, and
# shrinks along with that. Tuned.
_REQUIRED_CONTRACTION = 0.9
# An imbalance below this is left as it is. Tuned.
_TOLERATED_IMBALANCE = 10.0
# A row whose hᵢ is only rounding would get an ever larger dᵢ. So no dᵢ exceeds the
# median by more than this, times the factor by which its row of X does. Tuned.
_LARGEST_SCALING = 1e3


def equilibrated(candidate: Candidate, rng: np.random.Generator) -> Candidate:
    """Return the point scaled so that a move changes all rows of the gradient alike.

    The candidate itself is returned if it needs no scaling, or allows none.
    """
    u, s, vt = candidate.iterate.point
    # These lists have an array for the rows, and one for the columns. A semidefinite
    # candidate uses only the first.
    matrix_norms = [np.linalg.norm(basis * s, axis=1) for basis in (u, vt.T)]
    scaling = [np.ones(len(norms)) for norms in matrix_norms]
    move = _MOVE
    previous_candidate = candidate
    previous_imbalance = math.inf
    for _ in range(_SWEEPS):
        hessian_norms = candidate.hessian_row_norms(move, rng)
        if hessian_norms is None:
            move /= _SHORTENING
            continue
        new_scaling = list(map(_ruiz_update, scaling, hessian_norms, matrix_norms))
        updates = [new / old for new, old in zip(new_scaling, scaling)]
        imbalance = max((x.max() / x.min() for x in updates), default=1.0)
        if imbalance < _TOLERATED_IMBALANCE:
            break
        if imbalance > previous_imbalance**_REQUIRED_CONTRACTION:
            return previous_candidate
        previous_candidate = candidate
        previous_imbalance = imbalance
        scaling = new_scaling
        candidate = candidate.with_scaling(scaling)
        move = _MOVE
    return candidate


def _ruiz_update(diagonal: Array, hessian_norms: Array, matrix_norms: Array) -> Array:
    """Return the next diagonal d of one side, divided by its median and capped.

    ``hessian_norms`` are the hᵢ, and ``matrix_norms`` the norms of the rows of X. A row
    with hᵢ = 0 is treated as a median row.
    """
    is_positive = hessian_norms > 0
    if not is_positive.any():
        return diagonal
    median_norm = np.median(hessian_norms[is_positive])
    ratios = np.where(is_positive, hessian_norms / median_norm, 1.0)
    diagonal = diagonal / np.sqrt(ratios)
    # If most rows of X are zero, none counts as larger than the median.
    relative_norms = matrix_norms / (np.median(matrix_norms) or math.inf)
    cap = _LARGEST_SCALING * np.maximum(relative_norms, 1)
    return np.minimum(diagonal / np.median(diagonal), cap)
