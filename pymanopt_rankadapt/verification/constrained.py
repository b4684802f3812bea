"""The tests of a local minimum under constraints c(X) = 0 or c(X) ≤ 0.

A feasible point is tested as an unconstrained minimum of the augmented Lagrangian

    f + ⟨λ, c⟩ + ρ/2 ‖c − c₀‖²,

over the active constraints, with c₀ their values at the point. Its gradient there is
the Lagrangian's. Its Hessian is definite for a large ρ if and only if the Lagrangian's
is on the directions that keep the constraints (Nocedal and Wright 2006, Theorem 17.5).

Under a light ρ, a lower point may only have left the feasible set. So it counts only if
it is still lower once it has been brought back.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from .._checks import Array
from ..linalg import thin
from . import descent, first_order, local
from .candidate import Candidate
from .constraints import Constraints, restored
from .measurements import Measurements
from .verdict import Criteria, Finding, Hints, Verdict

# The weights ρ, in the units of the cost and of each constraint. The lightest hides the
# least curvature in rounding. The next is tried while lower points are not feasible.
_WEIGHTS = 1e1, 1e3, 1e5, 1e7
# The relative distance at which directions into the feasible set are tried, and the
# random starts of that search.
_INWARD_RADIUS, _INWARD_STARTS = 1e-3, 4
# A restored point meets the constraints to this many rounding errors.
_ULPS = 1e4


def test(
    constraints: Constraints,
    multipliers: Array,
    criteria: Criteria,
    rng: np.random.Generator,
) -> tuple[Verdict, Measurements]:
    """Judge a feasible point. Return the measurements of its Lagrangian too."""
    is_held = constraints.is_active | (multipliers != 0)
    gains = np.abs(multipliers) * constraints.sizes
    for weight in _WEIGHTS:
        candidate = constraints.augmented(multipliers, weight, is_held)
        measured = Measurements(candidate, criteria, Hints(), rng)
        verdict = local.test(measured)
        # An inequality with no multiplier to speak of holds nothing back.
        is_weak = gains <= measured.tolerance**0.5 * constraints.cost_unit
        is_weak &= is_held & ~constraints.is_equality
        if verdict.converged and is_weak.any() and not local.has_proof(measured):
            constraints.augmented(multipliers, weight, is_held & ~is_weak)
            inward = next(filter(None, _inward_points(measured)), None)
            if inward:
                verdict = verdict._replace(finding=Finding.SADDLE, lower=inward)
        if verdict.lower is None:
            break
        lower = _feasible_and_lower(
            constraints, multipliers, verdict.lower, is_held & ~is_weak, measured
        )
        verdict = verdict._replace(lower=lower, is_cost_lower=True)
        if lower or verdict.finding is not Finding.SADDLE:
            break
    else:  # no weight has a lower point that is feasible
        verdict = verdict._replace(finding=Finding.CONVERGED)
    constraints.augmented(multipliers, weight, is_held)
    return verdict, measured


def _feasible_and_lower(
    constraints: Constraints,
    multipliers: Array,
    start: Candidate,
    is_held: Array,
    measured: Measurements,
) -> Candidate | None:
    margin = first_order.margin(measured)
    with suppress(thin.NotFinite):
        found = restored(constraints, start, is_held, _ULPS * start.precision)
        if found:
            here, there = (
                constraints.lagrangian(multipliers, at=x).cost for x in (None, found)
            )
            return found if margin._replace(cost=here).is_beaten(there) else None
    return None


def _inward_points(measured: Measurements) -> Iterator[Candidate | None]:
    """Descend from random points nearby, under the cost as it has been restated."""
    at = measured.candidate.at
    centre = measured.candidate.evaluate(at.point, at.rest)
    margin = first_order.margin(measured, with_slope=True)._replace(cost=centre.cost)
    chart = measured.scales.chart(centre)
    for _ in range(_INWARD_STARTS if len(chart.gradient) else 0):
        direction = chart.random(measured.rng)
        start = chart.moved(_INWARD_RADIUS * chart.reach(direction) * direction)
        yield descent.descend_around(
            centre, start, _INWARD_RADIUS, measured.scales, margin
        )
    yield local.below_new_component(measured, margin)
