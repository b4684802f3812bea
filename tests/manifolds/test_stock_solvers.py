"""The manifolds on their own, in Pymanopt's solvers and diagnostics."""

import re

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Product, Sphere, Stiefel
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.conjugate_gradient import BETA_RULES
from support import (
    approximation,
    dense,
    error,
    low_rank,
    problem_of,
    random_point,
    solve,
    truncated,
    with_spectrum,
)

from pymanopt_rankadapt import (
    BarzilaiBorwein,
    BoundedRank,
    BoundedRankProblem,
    BoundedRankSphere,
    NonmonotoneLineSearcher,
    problems,
)

# Pymanopt's own conjugate gradients divide by zero once they have converged.
pytestmark = pytest.mark.filterwarnings(
    "ignore::RuntimeWarning:pymanopt.optimizers.conjugate_gradient"
)

SOLVERS = {
    "SteepestDescent": SteepestDescent(verbosity=0),
    "TrustRegions": TrustRegions(verbosity=0),
    "BarzilaiBorwein": BarzilaiBorwein(verbosity=0),
    **{rule: ConjugateGradient(rule, verbosity=0) for rule in BETA_RULES},
}
TARGET = np.random.default_rng(0).standard_normal((30, 20))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("seed", range(2))
def test_plain_problem_from_a_random_start(name, seed):
    start = random_point(np.random.default_rng(seed), 30, 20, 4)
    result = SOLVERS[name].run(approximation(TARGET, 4), initial_point=start)
    assert error(result.point, truncated(TARGET, 4)) < 1e-6
    assert name != "TrustRegions" or result.iterations <= 30


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("start_rank", [0, 2])
@pytest.mark.parametrize("rank", [3, 20])
@pytest.mark.halved
def test_bounded_rank_problem_raises_the_rank(name, start_rank, rank):
    target = truncated(TARGET, rank)
    start = random_point(np.random.default_rng(0), 30, 20, start_rank)
    problem = approximation(target, 4, BoundedRankProblem)
    result = SOLVERS[name].run(problem, initial_point=start)
    assert error(result.point, truncated(target, 4)) < 1e-6
    assert problem.stationarity(result.point) < 1e-5


@pytest.mark.parametrize("name", ["SteepestDescent", "TrustRegions", "PolakRibiere"])
def test_sphere_stratum_and_builtin(name):
    solver, best = SOLVERS[name], truncated(TARGET, 4)
    start = random_point(np.random.default_rng(0), 30, 20, 4)

    def cost(u, s, vt):
        return anp.sum(((u * s) @ vt - TARGET) ** 2)

    sphere = BoundedRankSphere(30, 20, 4, radius=5)
    for manifold, kind, point in [
        (sphere, pymanopt.Problem, start),
        (sphere.stratum(4), pymanopt.Problem, start),
        (sphere, BoundedRankProblem, np.ones((30, 20))),
    ]:
        problem = problem_of(manifold, cost, kind)
        result = solver.run(problem, initial_point=sphere.as_point(point))
        assert error(result.point, 5 * best / np.linalg.norm(best)) < 1e-5
    for problem in (
        problem_of(BoundedRank(30, 20, 9).stratum(4), cost),
        problems.completion(TARGET, 4),
    ):
        assert error(solver.run(problem, initial_point=start).point, best) < 1e-5


@pytest.mark.parametrize("name", ["SteepestDescent", "TrustRegions", "PolakRibiere"])
@pytest.mark.parametrize("rank", [0, 2])
def test_a_plain_problem_never_claims_a_false_minimum(name, rank):
    u, s, vt = np.linalg.svd(TARGET)
    with pytest.raises(ValueError, match="BoundedRankProblem"):
        SOLVERS[name].run(
            approximation(TARGET, 4), initial_point=(u[:, :rank], s[:rank], vt[:rank])
        )


@pytest.mark.parametrize(
    "name", ["SteepestDescent", "HestenesStiefel", "BarzilaiBorwein"]
)
@pytest.mark.parametrize(
    ("kind", "rank"), [(pymanopt.Problem, 2), (BoundedRankProblem, 0)]
)
def test_products(name, kind, rank):
    rng = np.random.default_rng(0)
    target = low_rank(rng, 12, 8, 2) + rng.standard_normal(8)
    problem = problem_of(
        Product([BoundedRank(12, 8, 2), Euclidean(8)]),
        lambda u, s, vt, b: anp.sum(((u * s) @ vt + b - target) ** 2),
        kind,
    )
    start = [random_point(rng, 12, 8, rank), np.zeros(8)]
    point, offsets = SOLVERS[name].run(problem, initial_point=start).point
    assert error(dense(point) + offsets, target) < 1e-5


@pytest.mark.filterwarnings("ignore:FigureCanvasAgg")
@pytest.mark.parametrize("variety", [BoundedRank, BoundedRankSphere])
def test_diagnostics_find_the_right_orders(variety, capsys, monkeypatch):
    pytest.importorskip("matplotlib").use("Agg")
    from pymanopt.tools import diagnostics

    # Pymanopt 2.2.1 stores polyfit's one-element residual in a scalar, which recent
    # NumPy refuses, on any manifold.
    polyfit = np.polyfit

    def scalar_polyfit(*arguments, **options):
        line, residuals, *others = polyfit(*arguments, **options)
        return line, residuals.sum(), *others

    monkeypatch.setattr(np, "polyfit", scalar_polyfit)
    rng = np.random.default_rng(0)
    manifold = variety(8, 6, 2)
    point = manifold.as_point(with_spectrum(rng, 8, 6, [2, 1]))
    vector = manifold.projection(point, rng.standard_normal((8, 6)) / 5)
    problem = problem_of(manifold, lambda u, s, vt: anp.sum(anp.exp((u * s) @ vt)))
    for order in (2, 3):
        *_, line = diagnostics.check_directional_derivative(
            problem, point, vector, use_quadratic_model=order == 3
        )
        assert line[0] == pytest.approx(order, abs=0.1)
    diagnostics.check_retraction(manifold, point, vector)
    slope = re.search(r"the slope is: ([\d.]+)\.\n", capsys.readouterr().out)
    assert float(slope[1]) == pytest.approx(3, abs=0.1)
    diagnostics.check_hessian(problem, point, vector)
    residual = re.search(r"Residual: (\S+)\.\n", capsys.readouterr().out)
    assert float(residual[1]) < 1e-12


@pytest.mark.parametrize("scale", [1e-6, 1.0, 1e6])
def test_barzilai_borwein_on_other_manifolds(scale):
    matrix = scale * np.diag(np.arange(1.0, 21.0))
    start = np.linalg.qr(np.random.default_rng(0).standard_normal((20, 3)))[0]
    optimizer = BarzilaiBorwein(
        verbosity=0, min_gradient_norm=1e-6 * scale, log_verbosity=1
    )
    for manifold, point, least in (
        (Stiefel(20, 3), start, 6),
        (Sphere(20), start[:, 0], 1),
    ):
        problem = problem_of(manifold, lambda x: anp.sum(x * (matrix @ x)))
        result = optimizer.run(problem, initial_point=point)
        assert result.cost == pytest.approx(least * scale)
        assert result.log["iterations"]["cost"][-1] == result.cost


def test_barzilai_borwein_alternates_the_two_steps():
    hessian, x = np.array([1.0, 2.0, 4.0]), np.array([3.0, 2.0, 1.0])
    problem = problem_of(Euclidean(3), lambda x: anp.sum(hessian * x**2) / 2)
    optimizer = BarzilaiBorwein(verbosity=0, max_iterations=4, log_verbosity=1)
    points = optimizer.run(problem, initial_point=x).log["iterations"]["point"]
    for j in range(1, 4):
        s = points[j] - points[j - 1]
        y = hessian * s
        step = s @ s / (s @ y) if j % 2 else s @ y / (y @ y)
        np.testing.assert_allclose(
            points[j + 1], points[j] - step * hessian * points[j]
        )


def test_the_nonmonotone_search_accepts_a_rise_below_its_average():
    searcher, line, step = NonmonotoneLineSearcher(), Euclidean(1), np.ones(1)
    assert searcher.search(lambda x: 1.0, line, 0 * step, step, 10.0, -1.0)[0] == 1
    # The average is now (0.85 * 10 + 1) / 1.85 = 5.135.
    costs = {1.0: np.nan, 0.1: 5.14, 0.01: 5.13}
    length, _ = searcher.search(
        lambda x: costs[round(x[0], 9)], line, 0 * step, step, 1.0, -1.0
    )
    assert length == pytest.approx(0.01)


def test_transport_is_the_projection_of_the_embedding():
    manifold = BoundedRank(7, 6, 3)
    x, y = manifold.random_point(), manifold.random_point()
    vector = manifold.random_tangent_vector(x)
    found = manifold.projection(y, manifold.embedding(x, vector))
    assert manifold.norm(y, found - manifold.transport(x, y, vector)) < 1e-13


def test_the_hessian_on_a_product_with_rotations():
    np.random.seed(0)
    rotations = pymanopt.manifolds.SpecialOrthogonalGroup(4)
    manifold = pymanopt.manifolds.Product([BoundedRank(4, 5, 2), rotations])
    target = np.random.randn(4, 5)
    problem = problem_of(
        manifold,
        lambda u, s, vt, q: anp.sum((q @ (u * s) @ vt - target) ** 2),
        BoundedRankProblem,
    )
    x = manifold.random_point()
    v = manifold.random_tangent_vector(x)
    a, b, c = (problem.cost(manifold.exp(x, t * v)) for t in (-1e-4, 1e-30, 1e-4))
    found = manifold.inner_product(x, v, problem.riemannian_hessian(x, v))
    assert found == pytest.approx((a + c - 2 * b) / 1e-8, 1e-4)


def test_habits_from_pymanopt():
    point = BoundedRank(4, 3, 2).random_point()
    np.testing.assert_array_equal((2 * point).s, 2 * point.s)
    result = solve(approximation(np.eye(3), 2), log_verbosity=1)
    logged = result.log["iterations"]["point"]
    assert [len(x.s) for x in logged] == [x.rank for x in result.history]
    for kind in pymanopt.optimizers.NelderMead, pymanopt.optimizers.ParticleSwarm:
        with pytest.raises(TypeError, match=kind.__name__):
            solve(None, inner=kind())
