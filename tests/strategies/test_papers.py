"""The published methods, against their papers' statements and results."""

from functools import cache

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.optimizers import ConjugateGradient
from support import (
    approximation,
    dense,
    dense_stationarity,
    dense_vector,
    error,
    low_rank,
    orthonormal,
    oversampled,
    problem_of,
    random_point,
    solve,
    split,
    truncated,
    with_spectrum,
)

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankProblem,
    BoundedRankSphere,
    Event,
    ProjectedDescent,
    Status,
    problems,
    strategies,
)
from pymanopt_rankadapt.strategies.zhou import rank_related_retraction

M, N, K = 9, 7, 5
every_rank = pytest.mark.parametrize("r", range(K + 1))
several_seeds = pytest.mark.parametrize("seed", range(3))
norm = np.linalg.norm


def setting(seed, r):
    rng = np.random.default_rng([seed, r])
    return random_point(rng, M, N, r), rng.standard_normal((M, N))


def iterates(optimizer, problem, start, steps, **options):
    points = []
    result = optimizer(
        verbosity=0,
        max_iterations=steps,
        callback=lambda x: points.append(x.point),
        **options,
    ).run(problem, start)
    return points, result


@every_rank
@several_seeds
@pytest.mark.parametrize("variety", [BoundedRank, BoundedRankSphere])
def test_zhou_lemma_1_and_definition_2(seed, r, variety):
    point, gradient = setting(seed, r or int(variety is BoundedRankSphere))
    for bound in range(max(len(point[1]), 1), K + 1):
        manifold = variety(M, N, bound)
        point = manifold.as_point(point)
        vector = manifold.projection(point, -gradient)
        eta = dense_vector(manifold, point, vector)
        assert np.sum(eta * -gradient) == pytest.approx(norm(eta) ** 2)
        assert norm(eta) ** 2 == pytest.approx(
            norm(gradient) ** 2 - norm(gradient + eta) ** 2
        )

        def curve(t, point=point, vector=vector):
            return dense(rank_related_retraction(point, t * vector))

        np.testing.assert_allclose(curve(0), dense(point), atol=1e-14)
        assert all(np.linalg.matrix_rank(curve(t), 1e-10) <= bound for t in (1e-3, 1))
        assert error((curve(1e-7) - curve(-1e-7)) / 2e-7, eta) < 1e-6


@every_rank
@several_seeds
def test_zhou_theorem_3(seed, r):
    start, _ = setting(seed, r)
    target = with_spectrum(np.random.default_rng(seed), M, N, 0.2 ** np.arange(N))
    strategy = strategies.Zhou(angle_threshold=0.5, distance_threshold=0.03)
    result = solve(approximation(target, K), start, strategy=strategy)
    found = dense_stationarity(result.point, 2 * (dense(result.point) - target), K)
    assert found <= np.sqrt(1 + 1 / 0.5**2) * 0.03
    assert result.converged == (found < 1e-9)
    assert result.converged or result.status is Status.STOPPING_RULE


@pytest.mark.parametrize(
    ("narrow", "added"), [(0.94, 1), (0.45, 2), (0.19, 3), (0.18, 4)]
)
def test_zhou_raises_the_rank_until_the_angle_is_narrow(narrow, added):
    # At zero the tangents are √(14/16), √(5/25) and √(1/29) after 1, 2 and 3 triplets.
    target = with_spectrum(np.random.default_rng(0), M, N, [4, 3, 2, 1])
    strategy = strategies.Zhou(update_threshold=narrow)
    assert solve(approximation(target, K), strategy=strategy).history[1].rank == added


def test_zhou_keeps_a_small_component_that_its_last_increase_earned():
    target = with_spectrum(np.random.default_rng(0), M, N, [1, 1e-3, 1e-5])
    result = solve(approximation(target, K), strategy="zhou")
    assert result.converged and [x.rank for x in result.history if x.event] == [1, 2, 3]


def test_zhou_increase_share_shortens_the_step():
    target = with_spectrum(np.random.default_rng(0), M, N, [1])
    strategy = strategies.Zhou(increase_share=0.4, initial_step=0.5)
    # Steps of 1, 1/2, 1/4 and 1/8 of the way gain 1, 0.75, 0.4375 and 0.234.
    result = solve(approximation(target, K), strategy=strategy)
    assert result.history[1].cost == pytest.approx(1 - 0.4375)


@cache
def zhou_data(seed):
    """Section 6 at a third of its size; the benchmark runs it whole."""
    rng, size = np.random.default_rng(seed), 40 * 15
    basis = orthonormal(rng, size, size)
    weights = basis * np.logspace(-2, 0, size) * rng.uniform(0.5, 1.5, size) @ basis.T
    return low_rank(rng, 40, 15, 5), weights


@several_seeds
@pytest.mark.parametrize("k", [5, 10])
@pytest.mark.halved
def test_zhou_finds_the_rank_where_projected_descent_does_not(seed, k):
    problem = problems.weighted_approximation(*zhou_data(seed), k)
    start = random_point(np.random.default_rng(seed), 40, 15, k)
    size = problem.cost(problem.manifold.as_point(np.zeros((40, 15))))
    result = solve(problem, start, strategy="zhou")
    assert result.rank == 5 and np.sqrt(result.cost / size) < 1e-7
    fixed = ProjectedDescent(verbosity=0, tolerance=1e-7).run(problem, start)
    assert fixed.rank == k and np.sqrt(fixed.cost / size) < 1e-5


@every_rank
@several_seeds
def test_schneider_uschmajew_inequality_3_7_and_proposition_15(seed, r):
    manifold, (point, gradient) = BoundedRank(M, N, K), setting(seed, r)
    vector = manifold.projection(point, -gradient)
    xi = dense_vector(manifold, point, vector)
    assert norm(xi) >= np.sqrt((K - r) / min(M - r, N - r)) * norm(gradient)
    for t in (1e-3, 0.3, 1, 100):
        gap = dense(manifold.retraction(point, t * vector)) - dense(point) - t * xi
        assert norm(gap) <= t * norm(xi) / np.sqrt(2)


@every_rank
@pytest.mark.parametrize("retraction_free", [False, True])
def test_projected_descent_takes_the_published_steps(r, retraction_free):
    point, target = setting(0, r)
    problem = approximation(target, K)
    options = {"retraction_free": retraction_free, "initial_step": 1.5}
    for found in iterates(ProjectedDescent, problem, point, 4, **options)[0]:
        x, (u, _, vt) = dense(point), point
        antigradient = 2 * (target - x)
        tangent, normal = split(point, antigradient)
        if retraction_free:
            tangent = max(u @ u.T @ antigradient, antigradient @ vt.T @ vt, key=norm)
        direction, step = tangent + truncated(normal, K - len(vt)), 1.5
        while (
            norm(truncated(x + step * direction, K) - target) ** 2
            > norm(x - target) ** 2 - 1e-4 * step * norm(direction) ** 2
        ):
            step /= 2
        assert error(found, truncated(x + step * direction, K)) < 1e-10
        point = found


@pytest.mark.parametrize("retraction_free", [False, True])
@pytest.mark.parametrize("variety", [BoundedRank, BoundedRankSphere])
def test_projected_descent_converges(retraction_free, variety):
    start, target = setting(0, 2)
    manifold = variety(M, N, 3)
    problem = problem_of(
        manifold, lambda u, s, vt: anp.sum(((u * s) @ vt - target) ** 2)
    )
    result = ProjectedDescent(verbosity=0, retraction_free=retraction_free).run(
        problem, start
    )
    assert (
        result.converged
        and error(result.point, dense(manifold.as_point(target))) < 1e-5
    )


def test_the_false_limit_is_never_called_converged():
    def cost(u, s, vt):
        x = (u * s) @ vt
        block = np.diag([1, 0.5]) @ (x[:2, :2] - np.diag([1, 0]))
        return anp.sum(block**2) / 2 + x[2, 2] ** 4 / 4 - (x[2, 2] + 1) ** 2 / 2

    problem, start = problem_of(BoundedRank(3, 3, 2), cost), np.diag([2.0, 1.0, 0.0])
    options = {"verbosity": 0, "initial_step": 8 / 5, "sufficient_decrease": 1 / 5}
    plain = ProjectedDescent(**options).run(problem, start)
    assert plain.cost == pytest.approx(-0.5) and plain.status is Status.FALSE_LIMIT
    results = [solve(problem, start, strategy=x) for x in ("auto", "zhou", "gao-absil")]
    for result in (
        ProjectedDescent(safeguard=True, **options).run(problem, start),
        *results,
    ):
        assert result.converged and result.cost == pytest.approx(
            -1.9322578845, abs=1e-9
        )


@pytest.mark.parametrize("r", range(K))
@several_seeds
def test_gao_absil_propositions_1_and_2(seed, r):
    point, target = setting(seed, r)
    problem = approximation(target, K, BoundedRankProblem)
    w, d, yt = problem.riemannian_gradient(point).normal
    assert norm(w.T @ point[0]) + norm(yt @ point[2].T) < 1e-13
    x, correction = dense(point), -dense((w, d, yt))
    ahead, behind = (norm(x + t * correction - target) ** 2 for t in (1e-3, -1e-3))
    assert (ahead - behind) / 2e-3 == pytest.approx(-(norm(d) ** 2))
    for alpha in (-2, 1e-4, 1):
        assert np.linalg.matrix_rank(x + alpha * correction) == r + len(d) == K


def test_gao_absil_start_cut_and_exact_normal_step():
    rng = np.random.default_rng(0)
    data = with_spectrum(rng, 40, 30, [100, 80, 1, 0.8])
    seen = rng.random(data.shape) < 0.8
    problem = problems.completion(np.where(seen, data, np.nan), 4)
    points = []
    result = solve(
        problem, strategy="gao-absil", callback=lambda x: points.append(x.point)
    )
    assert error(points[0], truncated(seen * data, 4)) < 1e-10
    assert error(points[1], truncated(seen * data, 2)) < 1e-10
    index = [x.event for x in result.history[2:]].index(Event.INCREASE)
    x = dense(points[index])
    direction = truncated(split(points[index], seen * (data - x))[1], 1)
    step = np.sum(seen * direction * (data - x)) / norm(seen * direction) ** 2
    assert error(points[index + 1], x + step * direction) < 1e-10
    assert result.rank == 4 and result.converged


@pytest.mark.parametrize("k", [10, 11, 15, 20])
@pytest.mark.parametrize("is_spectral", [True, False])
@pytest.mark.halved
def test_gao_absil_section_4_2(k, is_spectral):
    rng = np.random.default_rng(k)
    truth = low_rank(rng, 1000, 1000, 10)
    problem = problems.completion(oversampled(rng, truth, 10, 3), k)
    start = None if is_spectral else tuple(rng.standard_normal((2, 1000, k)))
    result = solve(problem, start, strategy="gao-absil")
    assert result.rank == 10 and error(result.point, truth) < 1e-9


@pytest.mark.parametrize(
    ("strategy", "inner"),
    [
        ("gao-absil", None),
        (strategies.GaoAbsil(increase_threshold=2, inner_iterations=5), None),
        (strategies.GaoAbsil(increase_threshold=2, increase_by=2), ConjugateGradient()),
    ],
)
def test_gao_absil_section_4_3(strategy, inner):
    rng = np.random.default_rng(0)
    data = oversampled(
        rng, with_spectrum(rng, 1000, 1000, 10.0 ** -np.arange(20)), 20, 3
    )
    result = solve(problems.completion(data, 20), strategy=strategy, inner=inner)
    assert np.sqrt(2 * result.cost) < 1e-10 * norm(data[0])


def test_gao_absil_rules_outlast_the_default_tolerance_at_rank_k():
    rng = np.random.default_rng(0)
    data = oversampled(rng, low_rank(rng, 200, 200, 3), 3, 4)
    rules = {"gradient_tolerance": 0, "change_tolerance": 0, "inner_iterations": 3}
    result = solve(problems.completion(data, 3), strategy=strategies.GaoAbsil(**rules))
    assert result.converged and np.sqrt(2 * result.cost) <= 1e-12 * norm(data[0])


@pytest.mark.parametrize(
    ("kind", "name", "value"),
    [
        (strategies.Zhou, "rank_threshold", 1),
        (strategies.Zhou, "update_threshold", 2),
        (strategies.Zhou, "angle_threshold", None),
        (strategies.GaoAbsil, "increase_by", 0),
        (strategies.GaoAbsil, "gap_threshold", -0.1),
        (ProjectedDescent, "contraction_factor", 1),
    ],
)
def test_invalid_parameters(kind, name, value):
    with pytest.raises((TypeError, ValueError), match=name):
        kind(**{name: value})
