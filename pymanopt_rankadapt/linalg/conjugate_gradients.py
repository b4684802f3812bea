"""Preconditioned conjugate gradients, for systems that may prove indefinite."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .thin import EPS, NotFinite, as_reals, dot

# A solution is long enough once as many more products would gain under this share, at
# the pace of the last (Nash and Sofer, 1990).
_LEVEL = 0.5
# Residuals are kept orthogonal if all of them fit in this many numbers, 8 MB. That
# tolerates inexact products, and ends in the exact solution of a small system.
_BASIS = 1_000_000


class Solution(NamedTuple):
    """The last iterate x, and why the iteration ended there."""

    x: Array
    is_accurate: bool
    is_definite: bool
    predicted_reduction: float
    """⟨target, x⟩ − ⟨x, A x⟩ / 2, the fall of the quadratic without the shift."""
    curvature: float
    """That of the shifted system along x, in the preconditioner's norm."""


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    max_steps: int,
    shift: float = 0.0,
) -> Solution:
    """Solve (A + shift M) x = target from zero, where ``precondition`` inverts M.

    The tolerance is on the relative residual in the preconditioner's norm. A direction
    in which A curves down gets one last step, as if it curved up as much.
    """
    x, residual = np.zeros_like(target), target.copy(order="C")
    scaled = precondition(residual)
    direction, dual = scaled.copy(), residual.copy()  # the dual is M times it
    square = dot(residual, scaled)
    goal, gain, is_definite = tolerance**2 * square, 0.0, True
    # A residual grows by the root of the condition number at most, if A is symmetric.
    diverged = square / EPS**2
    # The M-products of x with itself, of x with the direction, and of the direction.
    reach, along, length = 0.0, 0.0, square
    max_steps = min(max_steps, as_reals(residual).size)
    depth = max_steps if max_steps * target.size <= _BASIS else 0
    basis, duals = np.empty((2, depth, as_reals(residual).size))
    for step in range(max_steps):
        if not 0 < square <= diverged:
            break
        image = multiply(direction)
        if not math.isfinite(plain := dot(direction, image)):
            raise NotFinite("A product with the Hessian")
        is_definite = plain + shift * length > 0
        curvature = (plain if is_definite else -plain) + shift * length
        if not curvature:
            break
        size = square / curvature
        x += size * direction
        reach += size * (2 * along + size * length)
        gain += (last := size * (square - size * (plain + shift * length) / 2))
        if not is_definite:
            break
        if depth:
            basis[step], duals[step] = (
                as_reals(y) / square**0.5 for y in (scaled, residual)
            )
        residual -= size * (image + shift * dual if shift else image)
        if depth:
            reals = as_reals(residual)
            reals -= (basis[: step + 1] @ reals) @ duals[: step + 1]
        scaled, before = precondition(residual), square
        square = dot(residual, scaled)
        # A stiff direction can hold all of the residual, and none of the gain.
        is_level = (step + 1) * last <= _LEVEL * gain
        if square <= (goal if is_level else EPS**2 * before):
            break
        share = square / before
        along, length = share * (along + size * length), square + share**2 * length
        direction = scaled + share * direction
        if shift:
            dual = residual + share * dual
    curvature = dot(target, x) / reach if reach else 0.0
    is_accurate = is_definite and not square > goal
    return Solution(x, is_accurate, is_definite, gain + shift * reach / 2, curvature)
