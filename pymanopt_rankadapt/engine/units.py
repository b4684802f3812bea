"""The scales of a constrained problem, read from values of its functions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ..linalg import thin
from ..manifolds.points import from_product
from ..objective.constrained import Lagrangian, matrix_of
from .run import Run

# The lengths at which a ray is examined: wide enough for data of any sane scale.
_LENGTHS = 2.0 ** np.arange(-100, 101, 2)
# A second difference is curvature, not rounding, above this share of the values.
_SIGNIFICANT = 1e-4
# A gradient has vanished if it changes a constraint by under this share of its value.
_VANISHING = 1e-12
# Random directions behind the norms of the constraints' gradients, and their length
# relative to the point.
_DIRECTIONS, _REACH = 16, 0.1


class Scales(NamedTuple):
    """A typical curvature of the cost, or zero, and a distance to the constraints."""

    curvature: float
    distance: float


def ray(run: Run) -> Any:
    """A function from lengths to matrices of rank one, in one random direction."""
    u, v = (x / thin.norm(x) for x in run.layout.random_factors(run.rng, 1))
    if run.layout.is_semidefinite:
        return lambda length: math.sqrt(length) * u
    return lambda length: from_product(length * u, v)


def scales_on_a_ray(run: Run, lagrangian: Lagrangian) -> Scales:
    """Go out from zero until the cost has curved, and the constraints have changed."""
    along, rest = ray(run), run.current.rest
    at_zero = _flat(lagrangian.values(along(_LENGTHS[0]), rest))
    doubled = _flat(lagrangian.values(along(2 * _LENGTHS[0]), rest))
    # A constraint that is homogeneous has no scale to tell.
    is_offset = np.abs(doubled - at_zero) < _SIGNIFICANT * np.abs(at_zero)
    curvature = distance = 0.0
    for length in _LENGTHS:
        if not curvature:
            a, b, c = (lagrangian.cost(along(x * length), rest) for x in (1, 2, 3))
            if abs(bend := a - 2 * b + c) > _SIGNIFICANT * max(abs(a), abs(c)):
                curvature = abs(bend) / length**2
        if not distance and is_offset.any():
            change = _flat(lagrangian.values(along(length), rest)) - at_zero
            if np.median(np.abs(change[is_offset] / at_zero[is_offset])) >= 1:
                distance = length
        if curvature and (distance or not is_offset.any()):
            break
    return Scales(curvature if curvature < math.inf else 0.0, distance)


def measure_norms(run: Run, lagrangian: Lagrangian, size: float) -> None:
    """Set each block's ``norms``, from differences near the current point."""
    at, squares = run.current, [np.zeros(x.shape) for x in lagrangian.blocks]
    step = _REACH * size / math.sqrt(math.prod(run.layout.variety.shape))
    # The same directions each time, so that the units do not jitter.
    rng, count = np.random.default_rng(0), 0
    for _ in range(_DIRECTIONS):
        left, right = run.layout.random_factors(rng, 1)
        moves = [
            other.to_tangent_space(x, step * rng.standard_normal(x.shape))
            for other, x in zip(run.layout.others, at.rest)
        ]
        sides = []
        for sign, vector in (1, left), (-1, right):
            if run.layout.is_semidefinite:
                matrix: Any = np.hstack([matrix_of(at), math.sqrt(step) * vector])
            else:
                u, s, vt = at.point
                matrix = from_product(
                    np.hstack([u * s, sign * step * left]),
                    np.hstack([vt.conj().T, right]),
                )
            parts = zip(run.layout.others, at.rest, moves)
            rest = tuple(m.retraction(x, sign * move) for m, x, move in parts)
            sides.append(lagrangian.values(matrix, rest))
        changes = [np.abs(a - b) / (2 * step) for a, b in zip(*sides)]
        if all(np.isfinite(change).all() for change in changes):
            squares = [total + change**2 for total, change in zip(squares, changes)]
            count += 1
    here = lagrangian.values(matrix_of(at), at.rest)
    for block, total, values in zip(lagrangian.blocks, squares, here):
        # Where a gradient vanishes, the constraint's value over the size stands in.
        norms = np.sqrt(total / max(count, 1))
        norms = np.where(
            norms * size > _VANISHING * np.abs(values), norms, np.abs(values) / size
        )
        block.norms = np.where(norms > 0, norms, block.norms)


def _flat(arrays: list[Any]) -> Any:
    return np.concatenate([np.zeros(0), *map(np.ravel, arrays)])
