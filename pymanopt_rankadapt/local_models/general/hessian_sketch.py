"""What two gradients show of a cost's Hessian H: its product with one random a bᴴ."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ..._checks import Array
from ...linalg import thin
from ...manifolds.points import widened
from ...objective.matrix_objective import Evaluation
from .counted_objective import CountedObjective

COLUMNS = 6
"""The random directions in which the product is seen."""


class Response(NamedTuple):
    """The product H[a bᴴ], over what it would be if H were a multiple of I."""

    skews: tuple[float, float]
    """The tangents of the angles by which it turns a, and b."""
    scatter: float
    """The square of what is not of rank one, over that of what is. It is zero if
    H[X] = A X B, and (1 − p) / p if a share p of the entries is seen."""
    evenness: float
    """The rank over which the scatter spreads, as a share of what it would be for
    random cells. Bands and blocks make it low."""
    normal_norm: float
    """The Frobenius norm of the gradient's normal part."""

    @property
    def curvature_variance(self) -> float:
        """The variance of H's eigenvalues, over the square of their mean."""
        return (1 + self.scatter) * math.prod(1 + x**2 for x in self.skews) - 1


def short_length(counted: CountedObjective, size: float) -> float:
    """A move over which a cost is quadratic, and that rounding hardly blurs."""
    return counted.objective.precision**0.25 * size


def respond(
    counted: CountedObjective, iterate: Evaluation, size: float
) -> Response | None:
    """Measure outside the point's own spaces. None if that shows no curvature."""
    (u, s, vt), rank = iterate.point, iterate.rank
    bases = u, vt.conj().T
    if min(map(len, bases)) < rank + COLUMNS:
        return None
    left, right = (_directions(basis, counted.rng) for basis in bases)
    length = min(short_length(counted, size), s.min(initial=math.inf) / 2)
    values = length * counted.objective.precision**2 * np.linspace(2, 1, COLUMNS)
    base, moved = (
        counted.evaluate(
            widened(iterate.point, left, x, right), iterate.other_factors, True
        )
        for x in (values, np.append(length, values[1:]))
    )
    down, across = (moved.gv - base.gv)[:, rank:], (moved.gtu - base.gtu)[:, rank:]
    along = thin.dot(left[:, 0], down[:, 0])
    if not (along > 0 and max(base.cost, moved.cost) < math.inf):
        return None
    down, across = down / along, across / along
    stretches = thin.norm(down[:, 0]), thin.norm(across[:, 0])
    rest = down[:, 1:] - np.outer(down[:, 0], across[:, 0].conj() @ right[:, 1:])
    scatter = thin.dot(rest, rest) * len(right) / (COLUMNS - 1)
    gram = np.abs(rest.conj().T @ rest)
    overlap = np.mean(gram[np.triu_indices_from(gram, 1)] ** 2)
    overlap /= np.mean(gram.diagonal()) ** 2 or 1.0
    squares = (
        len(other) * thin.norm(x - basis @ (basis.conj().T @ x)) ** 2
        for x, basis, other in zip(
            (base.gv[:, rank:], base.gtu[:, rank:]), bases, bases[::-1]
        )
    )
    rows, cols = (math.sqrt(max(x**2 - 1, 0)) for x in stretches)
    return Response(
        (rows, cols),
        scatter / math.prod(stretches) ** 2,
        1 / max(overlap / (1 / len(left) + 1 / len(right)), 1.0),
        math.sqrt(sum(squares) / (2 * COLUMNS)),
    )


def _directions(basis: Array, rng: np.random.Generator) -> Array:
    """Entries of one size weigh all cells alike, and so give the least variance."""
    noise = thin.normal_like(rng, (len(basis), COLUMNS), basis)
    return thin.orthonormalize(noise / np.abs(noise), basis, rng)
