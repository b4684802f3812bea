"""Preconditioned conjugate gradients, for systems that may prove indefinite."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .thin import dot


class Solution(NamedTuple):
    """The last iterate, and why the iteration ended there."""

    x: Array
    is_accurate: bool
    is_definite: bool


def conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    target: Array,
    tolerance: float,
    max_steps: int,
) -> Solution:
    """Solve from zero, to a relative residual in the preconditioner's norm."""
    x, residual = np.zeros_like(target), target.copy()
    direction = precondition(residual)
    square = dot(residual, direction)
    goal = tolerance**2 * square
    for _ in range(max_steps):
        if not square > goal:
            break
        image = multiply(direction)
        if not (curvature := dot(direction, image)) > 0:
            return Solution(x, False, False)
        x += square / curvature * direction
        residual -= square / curvature * image
        scaled, last = precondition(residual), square
        square = dot(residual, scaled)
        direction = scaled + square / last * direction
    return Solution(x, not square > goal, True)
