"""Constraints that a manifold does not keep, and least squares on their Jacobian."""

from __future__ import annotations

import abc

import numpy as np
from scipy.sparse.linalg import LinearOperator, lsqr

from .._checks import Array
from ..linalg import thin
from .candidate import Candidate
from .chart import Chart, plain_chart
from .verdict import COARSEST

# The most products with the Jacobian in one least-squares problem.
_PRODUCTS = 300
# The times that multipliers are estimated again without those that came out negative.
_PASSES = 5
# Gauss–Newton steps back to the feasible set. Where the Jacobian loses rank, a step may
# only halve the residual, and 2⁻⁴⁰ is then the level of rounding.
_RESTORATION_STEPS = 40
# The relative residual of each such step.
_RESTORATION_ACCURACY = 1e-4


class Constraints(abc.ABC):
    """The constraints c(X) = 0 and c(X) ≤ 0 of a problem, near one point."""

    origin: Candidate
    values: Array
    is_equality: Array
    sizes: Array
    """How much each changes when X changes by its own size."""
    cost_unit: float
    """The same for the cost."""

    @abc.abstractmethod
    def values_at(self, candidate: Candidate) -> Array:
        """Those at a point in the user's units."""

    @abc.abstractmethod
    def restate(
        self, multipliers: Array, weights: Array, is_held: Array, share: float
    ) -> None:
        """Make the cost share · f + ⟨λ, c⟩ + Σ ρᵢ cᵢ² / 2, for all later evaluations.

        An inequality counts as an equality where ``is_held``, and otherwise only
        where λ + ρ c is positive.
        """

    @property
    def is_active(self) -> Array:
        return self.is_equality | (self.values.real > -COARSEST * self.sizes)

    def lagrangian(
        self, multipliers: Array, share: float = 1.0, iterate: Candidate | None = None
    ) -> Candidate:
        """The point, or another, under share · f + ⟨λ, c⟩."""
        count = len(self.values)
        self.restate(multipliers, np.zeros(count), np.ones(count, bool), share)
        return (iterate or self.origin).again()

    def augmented(self, multipliers: Array, weight: float, is_held: Array) -> Candidate:
        """The point under f + ⟨λ, c⟩ + ρ/2 ‖c − c₀‖², less a constant."""
        weights = weight * self.cost_unit / self.sizes**2
        shifted = multipliers - weights * self.targets(is_held)
        self.restate(shifted, weights, is_held, 1.0)
        return self.origin.again()

    def targets(self, is_held: Array) -> Array:
        """The c₀. An inequality that is not held may rise to zero, or stay above it."""
        return np.where(is_held, self.values, np.maximum(self.values.real, 0))


def estimated_multipliers(constraints: Constraints) -> Array:
    """Those that minimize the Lagrangian's gradient at this rank."""
    is_used = constraints.is_active
    chart = plain_chart(constraints.lagrangian(0 * constraints.values))
    if not (chart.gradient.any() and is_used.any()):
        return 0 * constraints.values
    accuracy = chart.candidate.precision ** (2 / 3)  # that of a central difference
    for _ in range(_PASSES):
        transposed = _jacobian(constraints, chart, is_used).T
        reals = lsqr(transposed, -chart.gradient, 0, accuracy, accuracy, 0, _PRODUCTS)[
            0
        ]
        multipliers = thin.shaped_like(reals, constraints.values) / constraints.sizes
        is_negative = ~constraints.is_equality & (multipliers.real < 0)
        if not is_negative.any():
            break
        is_used = is_used & ~is_negative
    return np.where(is_negative, 0, multipliers)


def restored(
    constraints: Constraints, start: Candidate, is_held: Array, tolerance: float
) -> Candidate | None:
    """A point near another that meets the constraints as the origin does, or None."""
    candidate, targets = start.with_scaling(None), constraints.targets(is_held)
    last = np.inf
    for _ in range(_RESTORATION_STEPS):
        residual = (constraints.values_at(candidate) - targets) / constraints.sizes
        is_used = is_held | (residual.real > 0)
        residual = thin.as_reals(np.where(is_used, residual, 0))
        error = np.abs(residual).max(initial=0)
        if error <= tolerance:
            return candidate
        if not error < last:
            return None
        last = error
        chart = plain_chart(candidate)
        jacobian = _jacobian(constraints, chart, is_used)
        accuracy = _RESTORATION_ACCURACY
        step = lsqr(jacobian, -residual, 0, accuracy, accuracy, 0, _PRODUCTS)[0]
        candidate = chart.moved(step)
    return None


def _jacobian(constraints: Constraints, chart: Chart, is_used: Array) -> LinearOperator:
    """That of the chosen cᵢ / sizeᵢ, as real numbers.

    Its products are differences, and those of its transpose are gradients.
    """
    scaling, like = is_used / constraints.sizes, constraints.values

    def times(step: Array) -> Array:
        step = chart.project(step)
        if not step.any():
            return thin.as_reals(0 * like)
        length = chart.candidate.precision ** (1 / 3) * chart.reach(step)
        ahead, behind = (
            constraints.values_at(chart.moved(sign * length * step)) for sign in (1, -1)
        )
        return thin.as_reals(scaling * (ahead - behind) / (2 * length))

    def transposed_times(reals: Array) -> Array:
        multipliers = scaling * thin.shaped_like(np.ascontiguousarray(reals), like)
        iterate = constraints.lagrangian(multipliers, 0.0, chart.candidate)
        return plain_chart(iterate).gradient

    shape = len(thin.as_reals(like)), len(chart.gradient)
    return LinearOperator(shape, times, transposed_times, dtype=float)
