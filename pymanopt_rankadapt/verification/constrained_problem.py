"""The verdict on a point of a ``ConstrainedProblem``."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import numpy as np

from .. import _checks
from .._checks import Array
from ..linalg import thin
from ..objective import ConstrainedProblem, constraint_scales
from ..objective.constrained import Lagrangian
from . import constrained_minimum, feasibility, local
from .candidate import Candidate
from .certificate import certified
from .linearized_constraints import Constraints, estimated_multipliers
from .measurements import Measurements
from .user_points import candidate_at
from .verdict import Criteria, Finding, Hints, Verdict

TOLERANCE = 1e-7
"""The default for stationarity and for feasibility. The weights that enforce the
constraints magnify rounding, so that a plain problem's ten digits are seldom had."""
# The violation has a minimum if a step of the point's own size would lower it by less
# than this share, to first order.
_LEAST_VIOLATION = 1e-3


class _UserConstraints(Constraints):
    def __init__(
        self, problem: ConstrainedProblem, point: Any, rng: np.random.Generator
    ) -> None:
        self.functions = functions = Lagrangian(problem)
        self.origin = origin = candidate_at(functions.problem, point)
        iterate, layout = origin.iterate, origin.layout
        generic = iterate.point if iterate.rank else origin.random_component(rng)
        functions.add_constraints(
            origin.arguments(generic),
            origin.arguments(iterate.point),
            iterate.other_factors,
        )
        self.values = self.values_at(origin)
        self.is_equality = functions.is_equality
        zero, other_factors = layout.origin(np.random.default_rng(0))
        constants = functions.values(origin.arguments(zero), other_factors)
        constants = np.where(np.isfinite(constants), constants, 0)
        self.constants = np.abs(constants)
        if not iterate.rank:  # zero has no size, so the constraints suggest one
            size = constraint_scales.distance_to_constraints(
                origin.arguments, functions, generic, constants, other_factors
            )
            generic = generic._replace(s=(size or 1.0) * generic.s)
        self.scales = constraint_scales.measure(
            layout,
            origin.arguments,
            functions,
            generic,
            iterate.other_factors,
            self.constants,
            constants != 0,
        )
        self.sizes = self.scales.constraints
        self.cost_unit = self.scales.cost

    def values_at(self, candidate: Candidate) -> Array:
        iterate = candidate.iterate
        return self.functions.values(
            candidate.arguments(iterate.point), iterate.other_factors
        )

    def restate(
        self, multipliers: Array, weights: Array, is_held: Array, share: float
    ) -> None:
        functions = self.functions
        functions.multipliers = multipliers
        functions.weights = weights
        functions.is_held = is_held
        functions.cost_weight = share

    def flat(self, given: Any) -> Array:
        """The user's pair of multipliers, as one array."""
        shapes = [x.shape for x in self.functions.parted(self.values)]
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise TypeError(
                "multipliers must be a pair (equalities, inequalities), as a result's "
                "are. Leave it out to have them estimated."
            )
        parts = [
            _checks.finite_array("multipliers", [] if x is None else x, None)
            for x in given
        ]
        if [x.size for x in parts] != [math.prod(x) for x in shapes]:
            raise ValueError(
                f"multipliers must have the shapes of the constraints, {shapes}, got "
                f"{[x.shape for x in parts]}."
            )
        if (parts[1].real < 0).any():
            raise ValueError("The multipliers of inequalities must not be negative.")
        return np.concatenate([x.ravel() for x in parts]).astype(self.values.dtype)


def judge(
    problem: ConstrainedProblem,
    point: Any,
    criteria: Criteria,
    hints: Hints,
    rng: np.random.Generator,
) -> Verdict:
    constraints = _UserConstraints(problem, point, rng)
    functions, scales = constraints.functions, constraints.scales
    violations = functions.violation(constraints.values)
    if hints.multipliers is None:
        multipliers = estimated_multipliers(constraints)
    else:
        multipliers = constraints.flat(hints.multipliers)
    criteria = criteria._replace(
        default=TOLERANCE, cost_scale=scales.cost_scale, is_linear=scales.is_linear
    )
    excess = _excess(constraints, multipliers, criteria)
    is_feasible = excess <= 1
    verdict, measured = constrained_minimum.test(
        constraints,
        multipliers,
        criteria if is_feasible else criteria._replace(measures_only=True),
        rng,
    )
    if criteria.is_convex:
        # Weak duality needs only the Lagrangian itself to be convex.
        plain = constraints.lagrangian(multipliers)
        measured.change_cost(plain)
        verdict = certified(measured, verdict, lambda: None, has_constraints=True)
        assert verdict.certificate is not None
        gap = verdict.certificate.duality_gap + abs(
            thin.dot(multipliers, constraints.values)
        )
        certificate = dataclasses.replace(
            verdict.certificate,
            duality_gap=gap if is_feasible else math.inf,
            primal_infeasibility=float((violations / constraints.sizes).max(initial=0)),
            dual_infeasibility=max(
                verdict.certificate.normal_norm - plain.penalty, 0.0
            ),
        )
        verdict = verdict._replace(certificate=certificate)
    if not (is_feasible or criteria.measures_only):
        least = _at_least_violation(constraints, multipliers, criteria, rng)
        verdict = verdict._replace(
            finding=Finding.INFEASIBLE if least.converged else Finding.VIOLATED,
            lower=least.lower,
            is_cost_lower=False,
            excess=excess,
        )
    return verdict._replace(violation=float(violations.max(initial=0)))


def _excess(
    constraints: _UserConstraints, multipliers: Array, criteria: Criteria
) -> float:
    """At most one if the point is feasible, and complementary to the multipliers."""
    values, origin = constraints.values, constraints.origin
    tolerance = TOLERANCE if criteria.tolerance is None else criteria.tolerance
    residual = constraints.functions.violation(values)
    found = feasibility.excess(
        constraints.functions,
        origin.arguments,
        origin.iterate,
        residual,
        abs(thin.dot(multipliers, values)),
        constraints.scales,
        constraints.constants,
        tolerance,
        origin.precision,
    )
    return float(found.max())


def _at_least_violation(
    constraints: _UserConstraints,
    multipliers: Array,
    criteria: Criteria,
    rng: np.random.Generator,
) -> Verdict:
    """Test the point as a local minimum of Σ wᵢ vᵢ² / 2, for the violations v.

    Any positive weights will do. The multipliers name them, as λᵢ = wᵢ vᵢ.
    """
    violations = constraints.functions.violation(constraints.values)
    # A violation that only a finer tolerance minds may be the constraints' rounding.
    coarse = Criteria(max(criteria.tolerance or 0.0, TOLERANCE))
    if _excess(constraints, 0 * multipliers, coarse) <= 1:
        return Verdict(Finding.VIOLATED)
    # Nor does one prove anything that is left over from far larger terms.
    if (violations <= TOLERANCE * constraints.scales.terms).all():
        return Verdict(Finding.VIOLATED)
    relative = violations / constraints.sizes
    is_named = (relative > thin.EPS**0.5 * relative.max()) & (multipliers != 0)
    weights = np.ones(len(relative))
    if is_named.any():
        named = np.abs(multipliers * constraints.sizes)[is_named] / relative[is_named]
        weights[is_named] = named / np.median(named)
    weights /= constraints.sizes**2
    constraints.restate(0 * multipliers, weights, constraints.is_equality, 0.0)
    candidate = constraints.origin.again()
    own = Criteria(_LEAST_VIOLATION, cost_scale=candidate.cost, is_linear=True)
    return local.test(Measurements(candidate, own, Hints(), rng))
