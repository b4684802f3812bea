"""Whether the constraints of a ``ConstrainedProblem`` are met, in their own units."""

from __future__ import annotations

import numpy as np

from .._checks import Array
from ..objective import constraint_scales
from ..objective.constrained import Lagrangian
from ..objective.constraint_scales import Arguments, ConstraintScales
from ..objective.iterate import Iterate
from .verdict import COARSEST, STEP_TOLERANCES

# A constraint cannot be met to fewer rounding errors of its terms than this.
_ULPS = 100
# Where its terms cancel down to a small constant, it is met to this share of that.
_OF_CONSTANT = COARSEST / 10


def ratios(
    tolerance: float, precision: float, residual: Array, terms: Array, constants: Array
) -> Array:
    """Each |cᵢ| over its bound: ``tolerance`` times the size of its own terms at X."""
    rounding = _ULPS * precision * terms
    own = np.where(constants > rounding, _OF_CONSTANT * constants, np.inf)
    bounds = np.maximum(np.minimum(tolerance * terms, own), rounding)
    return np.abs(residual) / np.maximum(bounds, np.finfo(float).tiny)


def excess(
    lagrangian: Lagrangian,
    arguments: Arguments,
    iterate: Iterate,
    residual: Array,
    effect: float,
    scales: ConstraintScales,
    constants: Array,
    tolerance: float,
    precision: float,
) -> Array:
    """The ``ratios``, and last that of ``effect``: the part |⟨λ, c⟩| of the cost.

    Entries that are on their way to zero have no size to be judged by. So X is also
    feasible if it is so without them, and costs the same.
    """
    terms = scales.terms if iterate.rank else constants
    allowed = STEP_TOLERANCES * max(tolerance, precision) * scales.cost_scale

    def of(residual: Array, effect: float) -> Array:
        each = ratios(tolerance, precision, residual, terms, constants)
        return np.append(each, effect / allowed)

    best = of(residual, effect)
    if not iterate.rank or best.max() <= 1:
        return best
    cost = None
    for point in constraint_scales.without_small_rows(iterate.point):
        if cost is None:
            cost = lagrangian.cost(arguments(iterate.point), iterate.other_factors)
        change = abs(lagrangian.cost(arguments(point), iterate.other_factors) - cost)
        violation = lagrangian.violation(
            lagrangian.values(arguments(point), iterate.other_factors)
        )
        found = of(violation, max(effect, change))
        best = found if found.max() < best.max() else best
    return best
