"""A user's point, checked and evaluated."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from pymanopt import Problem
from pymanopt.manifolds import Euclidean

from .._checks import Array
from ..linalg import thin
from ..manifolds import BoundedRankPSD, BoundedRankSphere
from ..manifolds.points import best_approximation
from ..objective import objective_of
from ..objective.factor_objective import factor_objective_of
from ..objective.iterate import SMALLEST
from ..objective.layout import Layout, OtherFactors
from .candidate import Candidate
from .general_candidate import GeneralCandidate
from .semidefinite_candidate import SemidefiniteCandidate

# A direction of Y below this many rounding errors of the largest is no component.
_ULPS = 16


def candidate_at(problem: Problem, point: Any) -> Candidate:
    """Evaluate the point of the problem's manifold that is nearest to the given one."""
    layout = Layout(problem.manifold)
    candidate: Candidate
    if isinstance(layout.variety, BoundedRankPSD):
        factors = factor_objective_of(problem)
        iterate = factors.iterate_at(*checked_factor(layout, point), None)
        candidate = SemidefiniteCandidate(factors, layout, iterate)
    else:
        objective = objective_of(problem)
        matrix, other_factors = layout.checked_start(point, _like(layout), "point")
        matrix = matrix.select(matrix.s >= SMALLEST)
        candidate = GeneralCandidate(
            objective, objective.evaluate(matrix, other_factors)
        )
    if candidate.cost == math.inf:
        raise thin.NotFinite
    return candidate


def checked_factor(layout: Layout, point: Any) -> tuple[Array, OtherFactors]:
    """A factor Y of full column rank, and the other factors."""
    y, other_factors = layout.checked_factor(point, _like(layout), "point")
    _, roots, turn = thin.svd(y)
    is_kept = roots > _ULPS * thin.EPS * roots.max(initial=0)
    is_kept &= roots**2 >= SMALLEST
    return y if is_kept.all() else y @ turn[is_kept].conj().T, other_factors


def distance_from_manifold(layout: Layout, point: Any) -> tuple[float, float]:
    """The most by which a point breaks its manifold's own constraints.

    Return that, and the same over the size of what is fixed.
    """
    matrix, other_factors = layout.split_start(point, _like(layout), "point")
    variety, found = layout.variety, [(0.0, 1.0)]
    if isinstance(variety, BoundedRankSphere):
        s = best_approximation(
            "point", matrix, variety.shape, variety.max_rank, variety.dtype
        ).s
        found.append((abs(thin.norm(s) - variety.radius), variety.radius))
    elif isinstance(variety, BoundedRankPSD) and variety.constraint.min_rank:
        y = np.asarray(matrix)
        errors = variety.constraint.radial(y, y) - variety.constraint.radial(
            *[variety.feasible("point", y)] * 2
        )
        assert variety.constraint.squares is not None
        size = float(variety.constraint.squares.max())
        found.append((float(np.abs(errors).max()) * size, size))
    for manifold, x in zip(layout.other_manifolds, other_factors):
        if not isinstance(manifold, Euclidean):
            nearest = manifold.retraction(x, manifold.zero_vector(x))
            found.append((thin.norm(nearest - x), thin.norm(nearest)))
    distance, size = max(found, key=lambda pair: pair[0] / pair[1])
    return distance, distance / size


def _like(layout: Layout) -> OtherFactors:
    return layout.origin(np.random.default_rng(0))[1]
