"""Complex matrices, against the dense SVD and finite differences."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
import scipy.sparse
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from support import (
    STRATEGIES,
    dense,
    error,
    gaussian,
    in_backend,
    oversampled,
    problem_of,
    solve,
    truncated,
)

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankProblem,
    BoundedRankSphere,
    Entries,
    ProjectedDescent,
    complete,
    problems,
)


def low_rank(rng, m, n, rank):
    return gaussian(rng, (m, rank), complex) @ gaussian(rng, (rank, n), complex)


def squares(x):
    return anp.sum(anp.real(x * anp.conj(x)))


TARGET = gaussian(np.random.default_rng(0), (12, 9), complex)


def approximation(manifold, kind=pymanopt.Problem):
    return problem_of(manifold, lambda u, s, vt: squares((u * s) @ vt - TARGET), kind)


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch"])
def test_approximation_and_derivatives_in_each_backend(backend):
    manifold = BoundedRank(12, 9, 3, dtype=complex)
    decorate, xp, array = in_backend(backend, manifold)
    target = array(TARGET)
    cost = decorate(lambda u, s, vt: xp.sum(xp.abs((u * s) @ vt - target) ** 2))
    result = solve(problem := pymanopt.Problem(manifold, cost))
    assert result.converged and error(result.point, truncated(TARGET, 3)) < 1e-8
    assert_derivatives(problem)


def assert_derivatives(problem):
    np.random.seed(0)
    manifold = problem.manifold
    x = manifold.random_point()
    v, inner = manifold.random_tangent_vector(x), manifold.inner_product
    a, b, c = (
        float(problem.cost(manifold.exp(x, t * v))) for t in (-1e-4, 1e-30, 1e-4)
    )
    assert inner(x, problem.riemannian_gradient(x), v) == pytest.approx(
        (c - a) / 2e-4, 1e-6
    )
    curvature = inner(x, problem.riemannian_hessian(x, v), v)
    assert curvature == pytest.approx((a + c - 2 * b) / 1e-8, 1e-3)


@pytest.mark.parametrize("kind", [BoundedRank, BoundedRankSphere])
def test_a_cost_that_relies_on_orthonormal_factors(kind):
    def cost(u, s, vt):
        return anp.sum(s**2) - 2 * anp.real(anp.sum(anp.conj(TARGET) * ((u * s) @ vt)))

    problem, best = (
        problem_of(kind(12, 9, 3, dtype=complex), cost),
        truncated(TARGET, 3),
    )
    best /= np.linalg.norm(best) if kind is BoundedRankSphere else 1
    assert_derivatives(problem)
    assert error(solve(problem).point, best) < 1e-8


@pytest.mark.parametrize("solver", [ConjugateGradient, TrustRegions, ProjectedDescent])
def test_other_solvers(solver):
    manifold = BoundedRank(12, 9, 3, dtype=complex)
    problem, zero = (
        approximation(manifold, BoundedRankProblem),
        manifold.as_point(0 * TARGET),
    )
    found = solver(verbosity=0).run(problem, initial_point=zero).point
    assert error(found, truncated(TARGET, 3)) < 1e-5


@pytest.mark.parametrize("form", ["factors", "dense", "sparse"])
def test_written_gradients(form):
    manifold = BoundedRank(12, 9, 3, dtype=complex)
    function = pymanopt.function.numpy(manifold)

    def gradient(u, s, vt):
        g = 2 * ((u * s) @ vt - TARGET)
        if form != "factors":
            return g if form == "dense" else scipy.sparse.csr_array(g)
        gv = g @ vt.conj().T
        return gv * s, np.sum(u.conj() * gv, axis=0).real, (u * s).conj().T @ g

    cost = function(lambda u, s, vt: squares((u * s) @ vt - TARGET))
    result = solve(
        pymanopt.Problem(manifold, cost, euclidean_gradient=function(gradient))
    )
    assert result.converged and error(result.point, truncated(TARGET, 3)) < 1e-8


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("own_cost", [False, True])
def test_completion_finds_the_rank(strategy, own_cost):
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 120, 100, 3)
    values, cells = oversampled(rng, truth, 3, 4)
    # Zhou's method ends at too high a rank on such samples, in either field.
    problem = problems.completion((values, cells), 3 if strategy == "zhou" else 8)
    if own_cost:
        entries = Entries(*cells, truth.shape)
        problem = problem_of(problem.manifold, lambda *x: squares(entries(*x) - values))
    result = solve(problem, strategy=strategy)
    assert result.rank == 3 and error(result.point, truth) < 1e-7
    assert_derivatives(problem)


def test_completion_with_structured_gaps():
    truth = low_rank(np.random.default_rng(0), 60, 70, 3)
    i, j = np.indices(truth.shape)
    result = solve(
        problems.completion(np.where(abs(i - j + 5) <= 11, truth, np.nan), 8)
    )
    assert result.converged and result.rank == 3 and error(result.point, truth) < 1e-7


def test_a_penalty_and_second_order_steps():
    shrunk = solve(problems.completion(TARGET, 9, penalty=4))
    assert shrunk.certificate.global_minimum
    assert error(shrunk.point, truncated(TARGET, 9, 4)) < 1e-8
    rng = np.random.default_rng(0)
    truth, z = (
        low_rank(rng, 15, 10, 2),
        low_rank(rng, 40, 15, 15) * np.logspace(-2, 2, 15),
    )
    manifold = BoundedRank(15, 10, 5, dtype=complex)
    result = solve(problem_of(manifold, lambda *x: squares(z @ (dense(x) - truth))))
    assert result.converged and result.rank == 2 and error(result.point, truth) < 1e-6


def test_hermitian_weights():
    rng = np.random.default_rng(0)
    a, b = (np.eye(n) + 0.1 * gaussian(rng, (n, n), complex) for n in TARGET.shape)
    root = np.kron(b.T, a)
    problem = problems.weighted_approximation(TARGET, root.conj().T @ root, 2)
    best = np.linalg.inv(a) @ truncated(a @ TARGET @ b, 2) @ np.linalg.inv(b)
    assert error(solve(problem).point, best) < 1e-7
    assert_derivatives(problem)


def test_no_imaginary_part_is_dropped():
    real = BoundedRank(12, 9, 3)
    for refused in (
        lambda: complete(TARGET),
        lambda: real.as_point(TARGET),
        lambda: real.projection(real.random_point(), scipy.sparse.csr_array(TARGET)),
        lambda: problems.completion(TARGET, 3, weights=TARGET),
        lambda: solve(problems.completion(TARGET.real, 9), TARGET),
    ):
        with pytest.raises(ValueError, match="complex"):
            refused()
