"""A certificate checks what it assumes."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Euclidean, Product
from support import (
    approximation,
    dense,
    low_rank,
    problem_of,
    solve,
    with_spectrum,
)

from pymanopt_rankadapt import BoundedRank, ConstrainedProblem, Status, problems, verify


def penalized(diagonal, term):
    def cost(u, s, vt):
        return anp.sum(((u * s) @ vt - np.diag(diagonal)) ** 2) / 2 + term(s)

    return problem_of(BoundedRank(3, 3, 3), cost)


def test_the_spectral_norm_is_not_taken_for_the_nuclear_norm():
    result = solve(penalized([4.0, 3, 2], lambda s: 4.5 * anp.max(s)), convex=True)
    assert result.cost == pytest.approx(11.125)  # at X = 1.5 I
    assert not result.certificate.global_minimum
    assert "max(s)" in result.stopping_criterion


def test_the_frobenius_norm_is_not_taken_for_the_nuclear_norm():
    problem = penalized([4.0, 3, 2], lambda s: 4.5 * anp.linalg.norm(s))
    assert not verify(problem, np.zeros((3, 3)), convex=True).converged
    result = solve(problem, convex=True)
    assert result.converged
    assert result.cost == pytest.approx(4.5 * 29**0.5 - 4.5**2 / 2)


def test_a_concave_penalty_does_not_hold_the_run_at_zero():
    diagonal, grid = [26.0, 12, 8], np.linspace(0, 30, 300_001)
    result = solve(penalized(diagonal, lambda s: 4 * anp.sum(anp.sqrt(s))))
    least = sum(((grid - x) ** 2 / 2 + 4 * grid**0.5).min() for x in diagonal)
    assert result.converged and result.cost == pytest.approx(least)


def test_separable_signs_have_no_minimum():
    signs = np.sign(low_rank(np.random.default_rng(0), 30, 20, 2))

    def cost(*point):
        return anp.sum(anp.logaddexp(0, -signs * dense(point)))

    result = solve(problem_of(BoundedRank(30, 20, 5), cost), convex=True)
    assert result.status is Status.NO_MINIMUM and not result.certificate.global_minimum
    assert (np.sign(dense(result.point)) == signs).all()


@pytest.mark.parametrize("size", [1e9, 1e10])
def test_huge_offsets_do_not_set_the_scale_of_the_matrix(size):
    rng = np.random.default_rng(1)
    truth = low_rank(rng, 30, 20, 3)
    seen, data = rng.random(truth.shape) < 0.7, truth + size * rng.uniform(1, 2, 20)

    def cost(u, s, vt, offsets):
        return anp.sum(seen * ((u * s) @ vt + offsets - data) ** 2)

    manifold = Product([BoundedRank(30, 20, 6), Euclidean(20)])
    result = solve(problem_of(manifold, cost), convex=True)
    assert result.cost <= seen.sum() * (10 * np.spacing(size)) ** 2
    assert result.converged and result.rank == 3


def test_small_components_of_double_precision_data_are_fitted():
    target = with_spectrum(np.random.default_rng(0), 20, 15, [1] + 6 * [5e-8])
    result = solve(approximation(target, 10), convex=True)
    assert result.rank == 7 and result.certificate.global_minimum


def test_no_certificate_rests_on_a_guess_of_single_precision():
    target = low_rank(np.random.default_rng(0), 60, 50, 2).astype(np.float32)
    problem = approximation(target, 10)
    result = solve(problem, convex=True)
    assert result.converged and result.rank == 2
    assert "single-precision" in result.stopping_criterion
    assert not result.certificate.global_minimum
    assert not verify(problem, result.point, tolerance=1e-10).converged


def test_a_false_claim_of_convexity_earns_a_warning_and_no_certificate():
    target = with_spectrum(np.random.default_rng(0), 6, 5, [3, 2])

    def cost(*point):
        return anp.sum((dense(point) @ dense(point).T - target @ target.T) ** 2)

    with pytest.warns(UserWarning, match="not convex"):
        result = solve(problem_of(BoundedRank(6, 5, 2), cost), convex=True)
    assert result.converged and not result.certificate.global_minimum


def test_an_infeasible_point_has_no_gap():
    problem = approximation(
        np.diag([3.0, 2.0]),
        2,
        ConstrainedProblem,
        equalities=lambda *x: anp.trace(dense(x)) - 1,
    )
    found = verify(problem, np.diag([3.0, 2.0]), convex=True)
    assert not found.converged and found.violation == pytest.approx(4)
    assert found.certificate.duality_gap == np.inf


@pytest.mark.parametrize("steps", [1, 3, 10, 30, 100, 300])
def test_the_gap_of_a_program_that_was_stopped_early_holds(steps):
    # Minimize ⟨C, X⟩ under ⟨B, X⟩ = 1: the least generalized eigenvalue.
    rng = np.random.default_rng(0)
    root, c = (
        rng.normal(size=(12, 12)) * np.logspace(0, 2, 12),
        rng.normal(size=(12, 12)),
    )
    b, c = root.T @ root, c + c.T
    least = np.linalg.eigvals(np.linalg.solve(b, c)).real.min()
    result = solve(problems.semidefinite(c, [b], [1.0]), max_iterations=steps)
    assert abs(result.cost - least) <= result.certificate.duality_gap + 1e-5 * abs(
        least
    )


def test_weighted_approximation_has_a_certificate():
    rng = np.random.default_rng(0)
    data, weights = low_rank(rng, 9, 7, 2), rng.uniform(0.5, 2, (9, 7))
    result = solve(problems.weighted_approximation(data, weights, 4))
    assert result.rank == 2 and result.certificate.global_minimum


@pytest.mark.parametrize("penalty", [0.1, 0.5, 0.9])
def test_the_gap_is_a_bound_where_the_minimum_has_full_rank(penalty):
    values = np.array([3.0, 2.0, 1.5])

    def cost(u, s, vt):
        misfit = anp.sum(((u * s) @ vt - np.diag(values)) ** 2) / 2
        return misfit + penalty * anp.sum(s)

    result = solve(problem_of(BoundedRank(3, 3, 1), cost), convex=True)
    least = np.sum(penalty * values - penalty**2 / 2)
    assert result.cost - least <= result.certificate.duality_gap < np.inf
