"""``verify`` on points that no run of ours has found."""

import copy
import pickle
import tracemalloc

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Product, Sphere
from support import (
    approximation,
    dense,
    dense_stationarity,
    problem_of,
    random_point,
    solve,
    truncated,
    with_spectrum,
)

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankPSD,
    BoundedRankSphere,
    ConstrainedProblem,
    problems,
    verify,
)

SPECTRUM = np.array([5.0, 4, 2, 1])
TARGET = with_spectrum(np.random.default_rng(0), 9, 7, SPECTRUM)


def components(chosen):
    u, s, vt = np.linalg.svd(TARGET)
    return u[:, chosen], s[chosen], vt[chosen]


@pytest.mark.parametrize("chosen", [[0, 1], [0, 2], [1, 2], [2, 3], [0], []], ids=str)
def test_of_the_critical_points_of_an_approximation_only_the_best_passes(chosen):
    problem = approximation(TARGET, 2)
    found = verify(problem, dense(components(chosen)))
    assert found.converged == (chosen == [0, 1])
    if not found.converged:
        assert problem.cost(found.better_point) < problem.cost(components(chosen))


def test_the_least_curvature_is_the_least_eigenvalue_of_the_riemannian_hessian():
    # At the components I, it is 2 (1 − sⱼ / sᵢ) for i in I and j outside.
    problem = problems.completion(np.diag(SPECTRUM), 2)
    at_saddle = verify(problem, np.diag([5.0, 0, 2, 0])).least_curvature
    assert -1.0001 <= at_saddle < -0.5


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("rank", [1, 3])
def test_the_stationarity_is_that_of_the_dense_gradient(seed, rank):
    point = random_point(np.random.default_rng(seed), 9, 7, rank)
    found = verify(approximation(TARGET, 3), point)
    wanted = dense_stationarity(point, 2 * (dense(point) - TARGET), 3)
    assert not found.converged and found.stationarity == pytest.approx(wanted, 1e-2)


@pytest.mark.parametrize("unit", [1e-30, 1e-6, 1, 1e6, 1e30])
@pytest.mark.parametrize(("miss", "passes"), [(0, True), (1e-12, True), (1e-7, False)])
def test_the_verdict_does_not_depend_on_units(unit, miss, passes):
    noise = np.random.default_rng(1).standard_normal(TARGET.shape)
    point = unit * truncated(TARGET + miss * noise, 2)
    assert verify(approximation(unit * TARGET, 2), point).converged == passes


def test_a_small_gradient_does_not_excuse_a_long_newton_step():
    def cost(*point):
        misfit = dense(point) - TARGET
        return anp.sum(misfit**2) + 1e12 * anp.sum(misfit) ** 2

    wrong = truncated(TARGET, 3)
    wrong *= TARGET.sum() / wrong.sum()
    problem = problem_of(BoundedRank(9, 7, 3), cost)
    wrong = np.roll(wrong, 1, axis=0)  # which has the same sum
    found = verify(problem, wrong)
    assert not found.converged and "gradient is small" in found.reason


def test_a_stiff_cost_is_measured_by_its_own_energy():
    # The energy of a Lyapunov equation, whose curvatures span fourteen digits.
    rates = np.logspace(0, 14, 30)
    sums, source = rates + rates[:, None], np.zeros((30, 30))
    source[0, 0], source[1, 1] = 1, 1e-3

    def cost(*point):
        return anp.sum(sums * dense(point) ** 2 / 2 - source * dense(point))

    problem = problem_of(BoundedRank(30, 30, 3), cost)
    assert verify(problem, source / sums).converged
    assert not verify(problem, truncated(source / sums, 1)).converged


def test_a_stiff_cost_on_a_sphere_is_searched_along_its_new_component():
    rates = np.logspace(0, 14, 30)
    weights, target = rates + rates[:, None], np.zeros((30, 30))
    target[0, 0], target[1, 1] = (1 - 1e-6) ** 0.5, 1e-3

    def cost(*point):
        return anp.sum(weights * (dense(point) - target) ** 2)

    problem = problem_of(BoundedRankSphere(30, 30, 3), cost)
    assert verify(problem, target).converged
    assert not verify(problem, np.diag(np.eye(30)[0])).converged


def test_a_point_of_a_stock_solver_passes_at_the_accuracy_that_it_has():
    manifold = BoundedRank(9, 7, 2)
    problem = problem_of(manifold, lambda *x: anp.sum((dense(x) - TARGET) ** 2))
    optimizer = pymanopt.optimizers.SteepestDescent(verbosity=0, min_gradient_norm=1e-5)
    start = manifold.as_point(random_point(np.random.default_rng(0), 9, 7, 2))
    point = optimizer.run(problem, initial_point=start).point
    assert verify(problem, point, tolerance=1e-5).converged
    assert not verify(problem, point).converged


def test_each_factor_of_a_product_is_tested():
    pull = np.array([1e-12, 0, 0])

    def cost(u, s, vt, direction):
        return anp.sum(((u * s) @ vt - TARGET) ** 2) - pull @ direction

    problem = problem_of(Product([BoundedRank(9, 7, 4), Sphere(3)]), cost)
    matrix = components([0, 1, 2, 3])
    assert verify(problem, [matrix, np.array([1.0, 0, 0])]).converged
    assert not verify(problem, [matrix, np.array([0, 1.0, 0])]).converged
    assert not verify(problem, [matrix, np.array([-1.0, 0, 0])]).converged


@pytest.mark.parametrize("column", range(3))
def test_only_the_least_eigenvector_is_certified(column):
    c = TARGET.T @ TARGET + np.diag(np.arange(7.0))
    values, vectors = np.linalg.eigh(c)
    problem = problem_of(BoundedRankPSD(7, 3, trace=1), lambda y: anp.sum(y * (c @ y)))
    found = verify(problem, vectors[:, [column]], convex=True)
    assert found.converged == found.certificate.global_minimum == (column == 0)
    gap = values[column] - values[0]
    assert gap <= found.certificate.duality_gap <= 1.2 * gap + 1e-8


def with_trace(**constraint):
    return approximation(np.diag([3.0, 2.0]), 2, ConstrainedProblem, **constraint)


@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
def test_multipliers_are_estimated_or_checked(kind):
    problem = with_trace(**{kind: lambda *x: anp.trace(dense(x)) - 3})
    best, is_equality = np.diag([2.0, 1.0]), kind == "equalities"
    right, wrong = (([x], []) if is_equality else ([], [x]) for x in (2.0, 1.0))
    assert verify(problem, best).converged
    assert verify(problem, best, multipliers=right).converged
    assert not verify(problem, best, multipliers=wrong).converged
    assert not verify(problem, np.diag([1.5, 1.5])).converged


def test_an_inequality_that_pushes_outward_is_no_reason_to_stay():
    problem = with_trace(inequalities=lambda *x: anp.trace(dense(x)) - 7)
    assert not verify(problem, np.diag([4.0, 3.0])).converged


def test_a_program_is_judged_with_or_without_its_multipliers():
    problem = problems.semidefinite(
        np.diag([-2.0, 1, 3]), [np.diag([2.0, 1, 1])], [1.0]
    )
    best = np.array([[0.5**0.5], [0], [0]])
    assert verify(problem, best).certificate.global_minimum
    assert verify(problem, best, multipliers=([1.0], [])).certificate.global_minimum
    assert not verify(problem, np.array([[0], [1.0], [0]])).converged
    assert verify(problem, 2 * best).violation == pytest.approx(3)


def test_a_huge_entry_of_a_program_excuses_no_wrong_eigenvector():
    problem = problems.semidefinite(np.diag([0.01, 0.02, 1e5]), trace=1)
    assert verify(problem, np.eye(3)[:, :1]).converged
    assert not verify(problem, np.eye(3)[:, 1:2]).converged


@pytest.mark.parametrize("factor", [-2, 0, 2])
def test_a_wrong_gradient_is_named(factor):
    manifold = BoundedRank(9, 7, 2)
    decorate = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        decorate(lambda u, s, vt: np.sum(((u * s) @ vt - TARGET) ** 2)),
        euclidean_gradient=decorate(lambda u, s, vt: factor * ((u * s) @ vt - TARGET)),
    )
    found = verify(problem, components([0, 2]))
    assert not found.converged and ("contradict" in found.reason) == (factor != 2)


@pytest.mark.parametrize("multiple", [1.01, 3])
def test_a_multiple_of_the_answer_is_rejected_and_its_cost_is_not(multiple):
    found = verify(approximation(TARGET, 5), multiple * TARGET)
    assert found.reason == "The gradient is not small."


def test_a_point_off_its_manifold_does_not_pass():
    manifold = BoundedRankSphere(9, 7, 2)
    problem = problem_of(manifold, lambda *x: -anp.sum(dense(x) * TARGET))
    best = truncated(TARGET, 2) / np.linalg.norm(SPECTRUM[:2])
    assert verify(problem, best).converged
    found = verify(problem, 3 * best)
    assert not found.converged and found.violation == pytest.approx(2)


def test_a_cost_that_is_not_finite_is_a_verdict_and_no_exception():
    problem = problem_of(BoundedRank(9, 7, 2), lambda *x: anp.log(-anp.sum(x[1] ** 2)))
    assert "not finite" in verify(problem, truncated(TARGET, 2)).reason


def test_it_changes_nothing_and_repeats_itself():
    problem, point = approximation(TARGET, 2), components([0, 2])
    before, state = copy.deepcopy(point), pickle.dumps(np.random.get_state())
    first, second = verify(problem, point), verify(problem, point)
    assert repr(first) == repr(second) and pickle.dumps(np.random.get_state()) == state
    np.testing.assert_equal(point, before)


def test_a_result_holds_its_verification():
    result = solve(approximation(TARGET, 2), convex=True)
    stored = pickle.loads(pickle.dumps(result))
    assert stored.verification.converged and stored.verification.least_curvature > 0
    assert stored.verification.certificate == result.certificate


@pytest.mark.parametrize(
    ("change", "kind", "words"),
    [
        ({"problem": TARGET}, TypeError, "problem must be"),
        ({"point": np.ones((3, 3))}, ValueError, "point"),
        ({"point": np.full((9, 7), np.nan)}, ValueError, "point"),
        ({"point": TARGET}, ValueError, "point has rank above"),
        ({"tolerance": -1}, ValueError, "tolerance"),
        ({"multipliers": ([1.0], [])}, ValueError, "multipliers"),
    ],
)
def test_bad_arguments_are_named(change, kind, words):
    arguments = {"problem": approximation(TARGET, 2), "point": truncated(TARGET, 2)}
    with pytest.raises(kind, match=words):
        verify(**arguments | change)


def test_it_forms_no_large_array():
    n, rng = 20_000, np.random.default_rng(0)
    left, values, right = random_point(rng, n, n, 3)

    def cost(u, s, vt):
        overlap = anp.sum(((u * s).T @ (left * values)) * (vt @ right.T))
        return anp.sum(s**2) - 2 * overlap

    problem = problem_of(BoundedRank(n, n, 2), cost)
    tracemalloc.start()
    found = verify(problem, (left[:, :2], values[:2], right[:2]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert found.converged and peak < 8 * n**2 / 20


@pytest.mark.parametrize("offset", [1e-8, 1e-3])
def test_a_zero_matrix_beside_a_factor_that_is_nearly_solved(offset):
    manifold = pymanopt.manifolds.Product(
        [BoundedRank(4, 3, 2), pymanopt.manifolds.Euclidean(3)]
    )

    def cost(u, s, vt, b):
        return anp.sum(dense((u, s, vt)) ** 2) + anp.sum(anp.cosh(b - 1))

    problem = problem_of(manifold, cost)
    point = [np.zeros((4, 3)), np.full(3, 1 + offset)]
    assert not verify(problem, point).converged
    assert verify(problem, [np.zeros((4, 3)), np.ones(3)]).converged


def test_a_matrix_whose_square_underflows_is_judged_as_zero():
    axes = np.eye(3, 1)
    tiny = axes, np.array([1e-250]), axes.T
    assert verify(approximation(np.zeros((3, 3)), 2), tiny).converged
    assert not verify(approximation(np.eye(3), 2), tiny).converged
