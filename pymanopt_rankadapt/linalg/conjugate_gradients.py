"""Preconditioned conjugate gradients, for systems that may prove indefinite."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._checks import Array
from .thin import NotFinite, dot

# A step is long enough once as many more products would gain under this share, at the
# pace of the last (Nash and Sofer, 1990).
_LEVEL = 0.5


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


def truncated_step(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    gradient: Array,
    radius: float,
    tolerance: float,
    max_steps: int,
) -> tuple[Array, float, bool]:
    """Steihaug's step on a quadratic: the step, its gain, and if the radius cut it."""
    x, residual, gain, reach = np.zeros_like(gradient), -gradient, 0.0, 0.0
    direction = precondition(residual).copy()
    square = dot(residual, direction)
    goal = tolerance**2 * square
    for step in range(1, max_steps + 1):
        if not square > 0:
            break
        image = multiply(direction)
        if not math.isfinite(curvature := dot(direction, image)):
            raise NotFinite("A product with the Hessian")
        along, length = dot(x, direction), dot(direction, direction)
        room = (abs(along**2 + length * (radius**2 - reach)) ** 0.5 - along) / length
        if curvature * room <= square:
            gain += room * (square - room * curvature / 2)
            return x + room * direction, gain, True
        size = square / curvature
        x += size * direction
        reach += size * (2 * along + size * length)
        residual -= size * image
        gain += (last_gain := size * square / 2)
        scaled, last = precondition(residual), square
        square = dot(residual, scaled)
        # A stiff direction can hold all of the residual, and none of the gain.
        if square <= goal and step * last_gain <= _LEVEL * gain:
            break
        direction *= square / last
        direction += scaled
    return x, gain, False
