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
from .chart import plain_chart
from .descent import Margin
from .linearized_constraints import Constraints, restored
from .measurements import Measurements
from .verdict import Criteria, Finding, Hints, Verdict

# The weights ρ, in the units of the cost and of each constraint. The lightest hides the
# least curvature in rounding. The next is tried while lower points are not feasible.
_WEIGHTS = 1e1, 1e3, 1e5, 1e7
# The relative distance at which directions into the feasible set are tried, and the
# random starts of that search.
_INWARD_RADIUS, _INWARD_STARTS = 1e-3, 4
# The same for feasible points where the Jacobian has lost rank. They may end far nearer
# than they start.
_CONE_RADIUS = 1e-2
_CONE_SAMPLES = 16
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
    reductions = np.abs(multipliers) * constraints.sizes
    for weight in _WEIGHTS:
        candidate = constraints.augmented(multipliers, weight, is_held)
        measured = Measurements(candidate, criteria, Hints(), rng)
        verdict = local.test(measured)
        # An inequality with no multiplier to speak of holds nothing back.
        is_weak = reductions <= measured.tolerance**0.5 * constraints.cost_unit
        is_weak &= is_held & ~constraints.is_equality
        if verdict.converged and is_weak.any() and not local.has_proof(measured):
            constraints.augmented(multipliers, weight, is_held & ~is_weak)
            inward = next(filter(None, _inward_points(measured)), None)
            if inward:
                verdict = verdict._replace(finding=Finding.SADDLE, lower=inward)
        if verdict.lower is None:
            break
        margin = first_order.margin(measured)
        is_binding = is_held & ~is_weak
        lower = _feasible_near(constraints, verdict.lower, is_binding)
        if lower and not _is_lower(constraints, multipliers, lower, margin):
            lower = None
        verdict = verdict._replace(lower=lower, is_cost_lower=True)
        if lower or verdict.finding is not Finding.SADDLE:
            break
    else:
        finding, lower = _sample_feasible_cone(
            constraints, multipliers, is_binding, margin, rng
        )
        verdict = verdict._replace(finding=finding, lower=lower)
    constraints.augmented(multipliers, weight, is_held)
    return verdict, measured


def _sample_feasible_cone(
    constraints: Constraints,
    multipliers: Array,
    is_held: Array,
    margin: Margin,
    rng: np.random.Generator,
) -> tuple[Finding, Candidate | None]:
    """Compare the origin with random feasible points nearby.

    This is for a Lagrangian that curves down under every weight. The Jacobian has then
    lost rank, and the feasible directions are a cone within its null space.
    """
    finding = Finding.DEGENERATE
    for _ in range(_CONE_SAMPLES):
        chart = plain_chart(constraints.lagrangian(multipliers))
        direction = chart.random(rng)
        start = chart.moved(_CONE_RADIUS * chart.reach(direction) * direction)
        feasible = _feasible_near(constraints, start, is_held)
        if feasible is None:
            continue
        if _is_lower(constraints, multipliers, feasible, margin):
            return Finding.SADDLE, feasible
        finding = Finding.CONVERGED
    return finding, None


def _feasible_near(
    constraints: Constraints, start: Candidate, is_held: Array
) -> Candidate | None:
    """Bring a point back to the feasible set. Return None if that fails."""
    with suppress(thin.NotFinite):
        return restored(constraints, start, is_held, _ULPS * start.precision)
    return None


def _is_lower(
    constraints: Constraints, multipliers: Array, other: Candidate, margin: Margin
) -> bool:
    """Whether the Lagrangian is clearly lower at another point than at the origin."""
    here = constraints.lagrangian(multipliers).cost
    there = constraints.lagrangian(multipliers, iterate=other).cost
    # Where a constraint's gradient vanishes, no multiplier accounts for its residual.
    residual = _ULPS * other.precision
    unaccounted = _WEIGHTS[0] * residual * constraints.cost_unit
    return margin._replace(cost=here - unaccounted).is_beaten(there)


def _inward_points(measured: Measurements) -> Iterator[Candidate | None]:
    """Descend from random points nearby, under the cost as it has been restated."""
    iterate = measured.candidate.iterate
    centre = measured.candidate.evaluate(iterate.point, iterate.other_factors)
    margin = first_order.margin(measured, with_slope=True)._replace(cost=centre.cost)
    chart = measured.scales.chart(centre)
    for _ in range(_INWARD_STARTS if len(chart.gradient) else 0):
        direction = chart.random(measured.rng)
        start = chart.moved(_INWARD_RADIUS * chart.reach(direction) * direction)
        yield descent.descend_around(
            centre, start, _INWARD_RADIUS, measured.scales, margin
        )
    yield local.below_new_component(measured, margin)
