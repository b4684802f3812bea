"""The answer does not depend on units or on order. RANKADAPT_CASES sets how many runs.

Each problem is strictly convex, and is built around its answer: the cost's gradient
there is chosen to meet the optimality conditions, with strict complementarity.
"""

import itertools
import os
from typing import NamedTuple

import autograd.numpy as anp
import numpy as np
import pytest
from support import dense, error, gaussian, problem_of, solve

from pymanopt_rankadapt import BoundedRank, BoundedRankPSD, ConstrainedProblem, Status

EQUALITIES, ACTIVE, IDLE = 2, 1, 2
CONSTRAINTS = EQUALITIES + ACTIVE + IDLE


class Change(NamedTuple):
    """Another way to write the same problem."""

    weight: float = 1.0
    constant: float = 0.0
    constraint: float = 1.0
    size: float = 1.0
    permutes: bool = False


CHANGES = {
    "large cost": Change(weight=1e8),
    "small cost": Change(weight=1e-8),
    "raised cost": Change(constant=1e6),
    "lowered cost": Change(constant=-1e4),
    "large matrix": Change(size=1e6),
    "small matrix": Change(size=1e-6),
    "permuted rows": Change(permutes=True),
    "large constraint": Change(constraint=1e6),
    "small constraint": Change(constraint=1e-6),
}
KINDS = [
    (name, is_semidefinite, is_constrained)
    for name, is_semidefinite, is_constrained in itertools.product(
        CHANGES, [False, True], [False, True]
    )
    if is_constrained or CHANGES[name].constraint == 1
]


class Planted:
    """½ Σ w |X − A|² under constraints, and on general matrices plus ‖X‖_*."""

    def __init__(self, rng, is_semidefinite, is_constrained, dtype):
        self.is_semidefinite, self.is_constrained = is_semidefinite, is_constrained
        m, n = rng.integers(4, 9, 2)
        n = m if is_semidefinite else n
        self.dtype, self.rank = dtype, int(rng.integers(2, min(m, n)))
        u, v = (np.linalg.qr(gaussian(rng, (x, min(m, n)), dtype))[0] for x in (m, n))
        v = u if is_semidefinite else v
        is_kept = np.arange(min(m, n)) < self.rank
        s, slack = rng.uniform(0.3, 1, (2, min(m, n))) * [is_kept, ~is_kept]
        self.answer = (u * s) @ v.conj().T
        gradient = (u * (slack if is_semidefinite else slack - 1)) @ v.conj().T

        self.weights = rng.uniform(0.3, 1, (m, n))
        self.stack = gaussian(rng, (CONSTRAINTS, m, n), dtype) / n
        if is_semidefinite:
            self.weights = (self.weights + self.weights.T) / 2
            self.stack = (self.stack + self.stack.conj().transpose(0, 2, 1)) / 2
        is_idle = np.arange(CONSTRAINTS) >= EQUALITIES + ACTIVE
        self.limits = self.measure(self.answer) + 0.5 * is_idle
        multipliers = rng.uniform(0.3, 1, CONSTRAINTS) * ~is_idle * is_constrained
        gradient = gradient - np.tensordot(multipliers, self.stack, 1)
        self.target = self.answer - gradient / self.weights
        self.order, self.chosen = rng.permutation(m), rng.integers(CONSTRAINTS)

    def measure(self, x):
        return anp.real(self.stack.conj().reshape(CONSTRAINTS, -1) @ anp.ravel(x))

    def solve(self, change):
        """The result under a change, and its matrix with the change undone."""
        m, n = self.answer.shape
        rows = self.order if change.permutes else np.arange(m)
        factors = np.where(np.arange(CONSTRAINTS) == self.chosen, change.constraint, 1)

        def matrix(*point):
            if self.is_semidefinite:
                return point[0][rows] @ anp.conj(point[0][rows]).T / change.size
            return dense(point)[rows] / change.size

        def cost(*point):
            misfit = matrix(*point) - self.target
            value = anp.sum(self.weights * anp.real(misfit * anp.conj(misfit))) / 2
            if not self.is_semidefinite:
                value = value + anp.sum(point[1]) / change.size
            return change.weight * value + change.constant

        def values(*point):
            return factors * (self.measure(matrix(*point)) - self.limits)

        if self.is_semidefinite:
            manifold = BoundedRankPSD(n, n, dtype=self.dtype)
        else:
            manifold = BoundedRank(m, n, min(m, n), dtype=self.dtype)
        problem = problem_of(manifold, cost)
        if self.is_constrained:
            problem = problem_of(
                manifold,
                cost,
                ConstrainedProblem,
                equalities=lambda *point: values(*point)[:EQUALITIES],
                inequalities=lambda *point: values(*point)[EQUALITIES:],
            )
        result = solve(problem, convex=True, max_time=20)
        point = [result.point] if self.is_semidefinite else result.point
        return result, matrix(*point)


@pytest.mark.parametrize(
    "case", range(int(os.environ.get("RANKADAPT_CASES", len(KINDS))))
)
def test_another_way_to_write_a_problem_has_the_same_answer(case):
    rng = np.random.default_rng(case)
    # A stride that is prime to the number of kinds spreads a short run over them.
    name, is_semidefinite, is_constrained = KINDS[7 * case % len(KINDS)]
    dtype = complex if rng.random() < 0.5 else float
    planted = Planted(rng, is_semidefinite, is_constrained, dtype)
    for label, change in ("as drawn", Change()), (name, CHANGES[name]):
        result, found = planted.solve(change)
        assert result.status is Status.CONVERGED, label
        assert result.certificate.global_minimum, label
        assert result.rank == planted.rank, label
        assert error(found, planted.answer) < 1e-6, label
