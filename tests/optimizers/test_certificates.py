"""``convex=True`` on general matrices."""

import autograd.numpy as anp
import numpy as np
import pytest
from support import approximation, problem_of, solve, truncated, with_spectrum

from pymanopt_rankadapt import BoundedRank, BoundedRankSphere

TARGET = with_spectrum(np.random.default_rng(0), 30, 20, [9, 7, 5, 3, 1])


@pytest.mark.parametrize("k", [2, 10])
@pytest.mark.parametrize("steps", [0, 1, 3, 1000])
@pytest.mark.parametrize("shift", [0, -500])
def test_the_gap_under_a_penalty_bounds_the_excess(k, steps, shift):
    def cost(u, s, vt):
        return anp.sum(((u * s) @ vt - TARGET) ** 2) / 2 + 2 * anp.sum(s) + shift

    best = np.linalg.svd(truncated(TARGET, 20, 2), full_matrices=False)
    result = solve(
        problem_of(BoundedRank(30, 20, k), cost), convex=True, max_iterations=steps
    )
    certificate, excess = result.certificate, result.cost - cost(*best)
    # The dual point comes from a penalty that is a fifth lower.
    assert excess <= certificate.duality_gap < excess + 0.25 * 2 * best[1].sum()
    assert certificate.global_minimum == (result.converged and k == 10)
    assert certificate.rank_limited == (result.rank == k == 2)
    assert not certificate.global_minimum or certificate.duality_gap < 1e-6


def test_without_a_penalty_there_is_a_verdict_but_no_gap():
    assert solve(approximation(TARGET, 10)).certificate is None
    free, bound = (
        solve(approximation(TARGET, k), convex=True).certificate for k in (10, 3)
    )
    assert free.global_minimum and not free.rank_limited and free.duality_gap == np.inf
    assert bound.rank_limited and not bound.global_minimum


@pytest.mark.parametrize(("radius", "is_proved"), [(1, True), (100, False)])
def test_a_sphere_counts_only_where_it_acts_as_a_ball(radius, is_proved):
    manifold = BoundedRankSphere(30, 20, 10, radius)
    problem = problem_of(
        manifold, lambda u, s, vt: anp.sum(((u * s) @ vt - TARGET) ** 2)
    )
    assert solve(problem, convex=True).certificate.global_minimum == is_proved
