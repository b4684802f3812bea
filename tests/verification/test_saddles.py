"""Problems whose symmetries lead a descent to a saddle, or to a false infeasibility."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from autograd import value_and_grad
from support import dense, problem_of, solve

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankPSD,
    BoundedRankSphere,
    ConstrainedProblem,
    problems,
    verify,
)


def least_nearby(cost, point):
    """The cost after SciPy's descent on the factors, from a random point nearby."""
    u, s, vt = point
    factors = np.vstack([u, vt.T]) * s**0.5

    def factored(flat):
        left, right = anp.split(anp.reshape(flat, factors.shape), [len(u)])
        return cost(left @ right.T)

    nudge = 1e-3 * np.random.default_rng(0).standard_normal(factors.size)
    start = factors.ravel() + nudge
    return scipy.optimize.minimize(value_and_grad(factored), start, jac=True).fun


def test_the_signs_of_a_ring_graph():
    ring = np.roll(np.eye(12), 1, 0)
    signs = 2 * (ring + ring.T) - 1

    def cost(x):
        return anp.sum(anp.logaddexp(0, -signs * x)) + 0.01 * anp.sum(x**2)

    result = solve(problem_of(BoundedRank(12, 12, 3), lambda *x: cost(dense(x))))
    assert result.converged and result.cost < 45.78
    assert least_nearby(cost, result.point) > result.cost - 1e-8


@pytest.mark.parametrize("seed", range(6, 12))
def test_weighted_approximation_of_symmetric_data(seed):
    rng = np.random.default_rng(seed)
    n, k = int(rng.integers(5, 12)), int(rng.integers(1, 4))
    data, weights = rng.normal(size=(n, n)), rng.uniform(0.05, 1, (n, n)) ** 2
    data, weights = data + data.T, weights + weights.T
    problem = problems.weighted_approximation(data, weights, k)
    result = solve(problem)

    def cost(x):
        return anp.sum(weights * (x - data) ** 2)

    assert result.converged and result.cost == pytest.approx(cost(dense(result.point)))
    assert least_nearby(cost, result.point) > result.cost - 1e-8


def test_a_gram_matrix_and_a_square_root_reach_their_rank():
    factor = np.random.default_rng(0).normal(size=(12, 3))
    target = factor @ factor.T
    for problem in (
        problem_of(
            BoundedRank(12, 8, 5),
            lambda u, s, vt: anp.sum(((u * s**2) @ u.T - target) ** 2),
        ),
        problem_of(
            BoundedRankPSD(12, 5), lambda y: anp.sum((y @ y.T @ y @ y.T - target) ** 2)
        ),
    ):
        result = solve(problem)
        assert result.converged and result.rank == 3 and result.cost < 1e-12


@pytest.mark.parametrize("seed", range(4))
def test_a_run_does_not_go_back_to_the_saddle_that_it_left(seed):
    root = np.random.default_rng(seed).normal(size=(4, 4))

    def cost(x):
        return anp.sum(anp.sqrt((x @ x.T - root @ root.T) ** 2 + 0.25))

    result = solve(problem_of(BoundedRank(4, 4, 2), lambda *x: cost(dense(x))))
    assert result.converged and result.rank == 2 and result.cost_evaluations < 2000
    assert least_nearby(cost, result.point) > result.cost - 1e-8


def test_a_tied_autoencoder_finds_the_principal_components():
    data = np.random.default_rng(0).normal(size=(50, 12))

    def cost(u, s, vt):
        return anp.sum((data @ (u * s**2) @ u.T - data) ** 2)

    result = solve(problem_of(BoundedRank(12, 6, 4), cost))
    assert result.converged
    assert result.cost == pytest.approx(np.sum(np.linalg.svd(data)[1][4:] ** 2))


def test_an_allen_cahn_energy_leaves_zero():
    laplacian = 2 * np.eye(8) - np.eye(8, k=1) - np.eye(8, k=-1)
    least = np.linalg.eigvalsh(laplacian)[0]

    def cost(x):
        bending = anp.sum(x * (laplacian @ x + x @ laplacian))
        return bending - 4 * least * anp.sum(x**2) + anp.sum(x**4)

    result = solve(problem_of(BoundedRank(8, 8, 3), lambda *x: cost(dense(x))))
    assert result.converged and result.cost < -0.58
    assert least_nearby(cost, result.point) > result.cost - 1e-8


@pytest.mark.parametrize("is_semidefinite", [False, True])
@pytest.mark.parametrize("corner", [0, 1])
def test_a_single_cell_that_curves_down_is_found(is_semidefinite, corner):
    centre = np.zeros((40, 40))
    centre[-1, -1] = corner

    def cost(*point):
        x = (point[0] @ point[0].T if is_semidefinite else dense(point)) - centre
        return anp.sum(x**2) - 2 * x[0, 0] ** 2 + anp.sum(x**4)

    manifold = BoundedRankPSD(40, 3) if is_semidefinite else BoundedRank(40, 40, 3)
    point = manifold.as_point(centre)
    assert not verify(problem_of(manifold, cost), point).converged


@pytest.mark.parametrize("seed", range(6))
def test_an_inflection_in_one_cell_is_found(seed):
    target = np.random.default_rng(0).normal(size=(12, 8))

    def cost(*point):
        misfit = dense(point) - target
        return anp.sum(anp.ravel(misfit)[1:] ** 2) + misfit[0, 0] ** 3

    problem = problem_of(BoundedRank(12, 8, 8), cost)
    assert not verify(problem, target, seed=seed).converged


def test_a_faint_saddle_passes_under_no_seed():
    s = np.array([5, 1.01, 1, 0.5, 0.2])
    problem = problems.completion(np.diag(s), 2)
    saddle = np.diag(s * [1, 0, 1, 0, 0])
    assert not any(verify(problem, saddle, seed=x).converged for x in range(300))


def test_a_constant_that_hides_the_cost_hides_no_saddle():
    def cost(*point):
        return anp.sum((dense(point) - np.diag([5.0, 4, 3, 0])) ** 2) + 1e16

    problem = problem_of(BoundedRank(4, 4, 2), cost)
    assert verify(problem, np.diag([5.0, 4, 0, 0])).converged
    assert not verify(problem, np.diag([5.0, 0, 3, 0])).converged


def test_a_saddle_among_small_components_is_seen_in_single_precision():
    s = np.array([1e4, 500, 50, 3.5, 2.5, 1], np.float32)
    manifold = BoundedRank(6, 6, 4, dtype=np.float32)
    problem = problem_of(manifold, lambda *x: anp.sum((dense(x) - np.diag(s)) ** 2))
    assert not verify(problem, np.diag(s * [1, 1, 1, 0, 1, 0])).converged


def test_orthonormal_columns_are_feasible():
    root = np.random.default_rng(0).normal(size=(10, 10))
    problem = problem_of(
        BoundedRank(10, 3, 3),
        lambda *x: -anp.sum((root @ dense(x)) ** 2),
        ConstrainedProblem,
        equalities=lambda *x: dense(x).T @ dense(x) - np.eye(3),
    )
    result = solve(problem)
    assert result.converged
    assert result.cost == pytest.approx(-np.sum(np.linalg.svd(root)[1][:3] ** 2))


def test_unit_rows_reach_the_value_of_the_semidefinite_relaxation():
    root = np.random.default_rng(0).normal(size=(10, 10)).T
    problem = problem_of(
        BoundedRank(10, 5, 3),
        lambda *x: anp.sum((root @ dense(x)) ** 2),
        ConstrainedProblem,
        equalities=lambda *x: anp.sum(dense(x) ** 2, 1) - 1,
    )
    result = solve(problem)
    assert result.converged and result.violation < 1e-6
    # The dual slack of the relaxation proves the minimum global.
    x, gram = dense(result.point), root.T @ root
    slack = gram - np.diag(np.sum(x * (gram @ x), axis=1))
    assert np.linalg.eigvalsh(slack)[0] > -1e-5


@pytest.mark.parametrize(
    "manifold",
    [
        BoundedRank(5, 4, 3),
        BoundedRankSphere(5, 4, 3),
        BoundedRankPSD(5, 3),
        BoundedRankPSD(5, 3, trace=1),
    ],
    ids=str,
)
@pytest.mark.parametrize("sign", [1, -1])
def test_a_cost_that_is_constant_at_rank_one_is_judged_by_the_next(manifold, sign):
    def cost(*point):
        x = dense(point) if len(point) == 3 else point[0] @ point[0].T
        gram = x.T @ x
        return sign * (anp.trace(gram) ** 2 - anp.sum(gram**2))  # Σ sᵢ² sⱼ², for i ≠ j

    column, row = np.arange(1.0, 6)[:, None] / 55**0.5, np.full((1, 4), 0.5)
    point = column if isinstance(manifold, BoundedRankPSD) else column @ row
    found = verify(problem_of(manifold, cost), point)
    assert found.converged == (sign > 0)
    assert (found.better_point is None) == (sign > 0)


@pytest.mark.parametrize(("sign", "is_minimum"), [(1, True), (-1, False)])
def test_a_constraint_whose_gradient_vanishes_at_the_point(sign, is_minimum):
    # The feasible set is the cross x₁ x₂ = 0. Off it, the cost falls for either sign.
    def cost(*point):
        x = dense(point)[0]
        return (x[0] - 1) ** 2 + sign * (x[1] ** 2 + x[2] ** 2) + 5 * x[1] * x[2]

    manifold = BoundedRank(1, 3, 1)
    problem = problem_of(
        manifold,
        cost,
        ConstrainedProblem,
        equalities=lambda *point: dense(point)[0, 1:2] * dense(point)[0, 2:],
    )
    for seed in range(3):
        found = verify(problem, np.eye(1, 3), multipliers=([0.0], None), seed=seed)
        assert found.converged == is_minimum, found.reason
