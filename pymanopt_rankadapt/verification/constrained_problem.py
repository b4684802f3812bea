"""The verdict on a point of a ``ConstrainedProblem``.

The units of the cost and of the constraints are measured at the point, and the
multipliers are estimated unless they are given. A point that is feasible
(``feasibility.py``) is tested as a local minimum (``constrained_minimum.py``). One that
is not is tested as a local minimum of its violation, which makes the finding
``INFEASIBLE`` rather than ``VIOLATED``.
"""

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
constraints magnify rounding, so that a plain problem's ten digits are seldom had.
Tuned."""
# The violation has a minimum if a step of the point's own size would lower it by less
# than this fraction, to first order. Tuned.
_LEAST_VIOLATION_TOLERANCE = 1e-3
# A violation below this fraction of the largest is too inexact to divide by. Tuned.
_NEGLIGIBLE_VIOLATION = thin.EPS**0.5


class _UserConstraints(Constraints):
    """The constraints of a ``ConstrainedProblem``, with their scales at one point."""

    def __init__(
        self, problem: ConstrainedProblem, point: Any, rng: np.random.Generator
    ) -> None:
        functions = Lagrangian(problem)
        origin = candidate_at(functions.problem, point)
        self.functions = functions
        self.origin = origin
        iterate = origin.iterate
        nonzero = iterate.point if iterate.rank else origin.random_component(rng)
        functions.add_constraints(
            origin.arguments(nonzero),
            origin.arguments(iterate.point),
            iterate.other_factors,
        )
        self.values = self.values_at(origin)
        self.is_equality = functions.is_equality

        zero, other_factors = origin.layout.origin(np.random.default_rng(0))
        constants = functions.constant_terms(origin.arguments(zero), other_factors)
        self.constants = np.abs(constants)
        if not iterate.rank:  # zero has no size, so the constraints suggest one
            size = constraint_scales.distance_to_constraints(
                origin.arguments, functions, nonzero, constants, other_factors
            )
            nonzero = nonzero._replace(s=(size or 1.0) * nonzero.s)
        self.scales = constraint_scales.measure(
            origin.layout,
            origin.arguments,
            functions,
            nonzero,
            iterate.other_factors,
            self.constants,
            has_own_scale=constants != 0,
        )
        self.sizes = self.scales.constraint_units
        self.cost_unit = self.scales.cost_unit

    @property
    def violations(self) -> Array:
        """By how much the point breaks each constraint, in the user's units."""
        return self.functions.violation(self.values)

    def values_at(self, candidate: Candidate) -> Array:
        iterate = candidate.iterate
        matrix = candidate.arguments(iterate.point)
        return self.functions.values(matrix, iterate.other_factors)

    def restate(
        self, multipliers: Array, weights: Array, is_held: Array, cost_weight: float
    ) -> None:
        self.functions.multipliers = multipliers
        self.functions.weights = weights
        self.functions.is_held = is_held
        self.functions.cost_weight = cost_weight

    def checked_multipliers(self, pair: object) -> Array:
        """Check the user's pair of multipliers, and return it as one flat array."""
        shapes = [part.shape for part in self.functions.unflatten(self.values)]
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise TypeError(
                "multipliers must be a pair (equalities, inequalities), as a result's "
                "are. Leave it out to have them estimated."
            )
        parts = [
            _checks.finite_array("multipliers", [] if part is None else part, None)
            for part in pair
        ]
        if [part.size for part in parts] != [math.prod(shape) for shape in shapes]:
            raise ValueError(
                f"multipliers must have the shapes of the constraints, {shapes}, got "
                f"{[part.shape for part in parts]}."
            )
        of_equalities, of_inequalities = parts
        if (of_inequalities.real < 0).any():
            raise ValueError("The multipliers of inequalities must not be negative.")
        flat = np.concatenate([of_equalities.ravel(), of_inequalities.ravel()])
        return flat.astype(self.values.dtype)


def judge(
    problem: ConstrainedProblem,
    point: Any,
    criteria: Criteria,
    hints: Hints,
    rng: np.random.Generator,
) -> Verdict:
    """Return the verdict on a point, given in the form that the manifold has."""
    constraints = _UserConstraints(problem, point, rng)
    if hints.multipliers is None:
        multipliers = estimated_multipliers(constraints)
    else:
        multipliers = constraints.checked_multipliers(hints.multipliers)
    scales = constraints.scales
    criteria = criteria._replace(
        default=TOLERANCE, cost_scale=scales.cost_scale, is_linear=scales.is_linear
    )
    tolerance = TOLERANCE if criteria.tolerance is None else criteria.tolerance
    excess = _feasibility_excess(constraints, multipliers, tolerance)
    is_feasible = excess <= 1

    local_criteria = criteria if is_feasible else criteria._replace(measures_only=True)
    verdict, measured = constrained_minimum.test(
        constraints, multipliers, local_criteria, rng
    )
    if criteria.is_convex:
        verdict = _with_certificate(
            verdict, measured, constraints, multipliers, is_feasible
        )
    if not (is_feasible or criteria.measures_only):
        on_violation = _test_least_violation(constraints, multipliers, tolerance, rng)
        verdict = verdict._replace(
            finding=Finding.INFEASIBLE if on_violation.converged else Finding.VIOLATED,
            lower=on_violation.lower,
            is_cost_lower=False,
            excess=excess,
        )
    return verdict._replace(violation=float(constraints.violations.max(initial=0)))


def _feasibility_excess(
    constraints: _UserConstraints, multipliers: Array, tolerance: float
) -> float:
    """Return a ratio that is at most one if X is feasible, and complementary to λ."""
    origin = constraints.origin
    ratios = feasibility.excess(
        constraints.functions,
        origin.arguments,
        origin.iterate,
        residual=constraints.violations,
        complementarity=abs(thin.dot(multipliers, constraints.values)),
        scales=constraints.scales,
        constants=constraints.constants,
        tolerance=tolerance,
        precision=origin.precision,
    )
    return float(ratios.max())


def _with_certificate(
    verdict: Verdict,
    measured: Measurements,
    constraints: _UserConstraints,
    multipliers: Array,
    is_feasible: bool,
) -> Verdict:
    """Add the certificate of a convex problem to a verdict.

    By weak duality, the gap at a feasible point is at most that of the plain Lagrangian
    f + ⟨λ, c⟩, plus |⟨λ, c⟩|. Only that Lagrangian needs to be convex.
    """
    lagrangian = constraints.lagrangian(multipliers)
    measured.change_cost(lagrangian)
    verdict = certified(measured, verdict, lambda: None, has_constraints=True)
    certificate = verdict.certificate
    assert certificate is not None
    complementarity = abs(thin.dot(multipliers, constraints.values))
    gap = certificate.duality_gap + complementarity if is_feasible else math.inf
    relative_violations = constraints.violations / constraints.sizes
    certificate = dataclasses.replace(
        certificate,
        duality_gap=gap,
        primal_infeasibility=float(relative_violations.max(initial=0)),
        dual_infeasibility=max(certificate.normal_norm - lagrangian.penalty, 0.0),
    )
    return verdict._replace(certificate=certificate)


def _test_least_violation(
    constraints: _UserConstraints,
    multipliers: Array,
    tolerance: float,
    rng: np.random.Generator,
) -> Verdict:
    """Test the point as a local minimum of Σ wᵢ vᵢ² / 2, for the violations v.

    It fails at once if they are too small to show that the problem is infeasible.
    """
    # A violation that only a finer tolerance minds may be the constraints' rounding.
    coarse_tolerance = max(tolerance, TOLERANCE)
    if _feasibility_excess(constraints, 0 * multipliers, coarse_tolerance) <= 1:
        return Verdict(Finding.VIOLATED)
    # Nor does one prove anything that is left over from far larger terms.
    if (constraints.violations <= TOLERANCE * constraints.scales.terms).all():
        return Verdict(Finding.VIOLATED)

    weights = _violation_weights(constraints, multipliers)
    constraints.restate(
        0 * multipliers, weights, is_held=constraints.is_equality, cost_weight=0.0
    )
    candidate = constraints.origin.reevaluated()
    criteria = Criteria(
        tolerance=_LEAST_VIOLATION_TOLERANCE, cost_scale=candidate.cost, is_linear=True
    )
    return local.test(Measurements(candidate, criteria, Hints(), rng))


def _violation_weights(constraints: _UserConstraints, multipliers: Array) -> Array:
    """Return the weights wᵢ under which the violation is tested for a minimum.

    Any positive weights will do. The multipliers imply them up to a common factor, by
    |λᵢ| = wᵢ vᵢ. Where λᵢ is zero or vᵢ is negligible, the weight is 1 / uᵢ².
    """
    relative_violations = constraints.violations / constraints.sizes
    is_violated = (
        relative_violations > _NEGLIGIBLE_VIOLATION * relative_violations.max()
    )
    is_implied = is_violated & (multipliers != 0)
    relative_weights = np.ones(len(relative_violations))
    if is_implied.any():
        multiplier_terms = np.abs(multipliers * constraints.sizes)
        implied = multiplier_terms[is_implied] / relative_violations[is_implied]
        relative_weights[is_implied] = implied / np.median(implied)
    return relative_weights / constraints.sizes**2
