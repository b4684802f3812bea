"""Structured gaps, bad scaling and single precision: right answers, honest statuses."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.manifolds import Euclidean, Product
from support import (
    STRATEGIES,
    approximation,
    dense,
    dense_stationarity,
    error,
    low_rank,
    oversampled,
    problem_of,
    solve,
    with_spectrum,
)

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankSphere,
    Entries,
    ProjectedDescent,
    Status,
    complete,
    problems,
)

seeds = pytest.mark.parametrize("seed", range(2))
both_ways = pytest.mark.parametrize("own_cost", [False, True])


def completion(truth, seen, k, own_cost):
    if not own_cost:
        return problems.completion(np.where(seen, truth, np.nan), k)
    entries, values = Entries(*np.nonzero(seen), truth.shape), truth[seen]
    return problem_of(
        BoundedRank(*truth.shape, k),
        lambda u, s, vt: anp.sum((entries(u, s, vt) - values) ** 2),
    )


def assert_exact(result, truth, rank, accuracy=1e-7):
    assert (result.rank, result.status) == (rank, Status.CONVERGED)
    assert error(result.point, truth) < accuracy


def blocks(size, count, overlap):
    seen = np.zeros((size * count, size * count), dtype=bool)
    for first in range(0, len(seen), size):
        seen[max(first - overlap, 0) : first + size, first : first + size] = True
    return seen


@seeds
@both_ways
@pytest.mark.parametrize("k", [4, 10])
@pytest.mark.halved
def test_bands(seed, own_cost, k):
    rng = np.random.default_rng(seed)
    truth, lengths = low_rank(rng, 80, 600, 4), rng.integers(8, 16, 600)
    firsts = np.clip(rng.integers(-4, 80, 600), 0, 80 - lengths)
    rows = np.arange(80)[:, None]
    seen = (rows >= firsts) & (rows < firsts + lengths)
    assert_exact(solve(completion(truth, seen, k, own_cost)), truth, 4)


@seeds
@both_ways
@pytest.mark.halved
def test_overlapping_blocks_get_the_least_rank_that_fits(seed, own_cost):
    truth = low_rank(np.random.default_rng(seed), 120, 120, 4)
    assert_exact(solve(completion(truth, blocks(20, 6, 6), 10, own_cost)), truth, 4)


def test_blocks_that_do_not_overlap_are_said_to_leave_the_matrix_open():
    truth = low_rank(np.random.default_rng(0), 40, 40, 2)
    with pytest.warns(UserWarning, match="too loosely connected"):
        result = solve(completion(truth, blocks(20, 2, 0), 6, False))
    assert result.rank == 2 and "not unique" in result.stopping_criterion


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.halved
def test_weights_of_very_different_sizes(seed):
    rng = np.random.default_rng(seed)
    truth, weights = low_rank(rng, 60, 50, 3), 1e-6 * (rng.random((60, 50)) < 0.5)
    weights.flat[rng.choice(weights.size, 10, replace=False)] = 1
    problem = problem_of(
        BoundedRank(60, 50, 10),
        lambda u, s, vt: anp.sum(weights * ((u * s) @ vt - truth) ** 2),
    )
    assert_exact(solve(problem), truth, 3)
    assert_exact(solve(problems.completion(truth, 10, weights=weights)), truth, 3)


def scaled_regression(seed):
    rng, units = np.random.default_rng(seed), np.logspace(-2, 2, 20)
    z = rng.standard_normal((100, 20))
    y = z @ low_rank(rng, 20, 15, 3) + 0.1 * rng.standard_normal((100, 15))
    full = np.linalg.lstsq(z, y, rcond=None)[0]
    leading = np.linalg.svd(z @ full)[2][:3]
    return z * units, y, full / units[:, None] @ leading.T @ leading


@seeds
@pytest.mark.parametrize("backend", ["autograd", "numpy", "pytorch", "jax"])
def test_a_badly_scaled_design(seed, backend):
    z, y, best = scaled_regression(seed)
    manifold, options = BoundedRank(20, 15, 3), {}
    if backend == "pytorch":
        z, y = map(pytest.importorskip("torch").tensor, (z, y))
    elif backend == "jax":
        pytest.importorskip("jax")
    function = getattr(pymanopt.function, backend)(manifold)
    if backend == "numpy":
        options["euclidean_gradient"] = function(
            lambda *point: 2 * z.T @ (z @ dense(point) - y)
        )
    cost = function(lambda u, s, vt: (((z @ u * s) @ vt - y) ** 2).sum())
    assert_exact(solve(pymanopt.Problem(manifold, cost, **options)), best, 3)


def test_a_badly_scaled_design_with_an_intercept():
    z, y, _ = scaled_regression(0)
    full = np.linalg.lstsq(z - z.mean(axis=0), y, rcond=None)[0]
    leading = np.linalg.svd((z - z.mean(axis=0)) @ full)[2][:3]
    problem = problem_of(
        Product([BoundedRank(20, 15, 3), Euclidean(15)]),
        lambda u, s, vt, b: anp.sum(((z @ u * s) @ vt + b - y) ** 2),
    )
    result = solve(problem)
    assert (
        result.converged and error(result.point[0], full @ leading.T @ leading) < 1e-7
    )


@seeds
@both_ways
@pytest.mark.halved
def test_heavy_tailed_factors(seed, own_cost):
    rng = np.random.default_rng(seed)
    truth = rng.standard_t(2, (600, 5)) @ rng.standard_t(2, (5, 600))
    seen = np.zeros(truth.shape, dtype=bool)
    seen[oversampled(rng, truth, 5, 4)[1]] = True
    assert_exact(solve(completion(truth, seen, 12, own_cost)), truth, 5)


@pytest.mark.parametrize("seed", range(3))
def test_entrywise_weights_of_weighted_approximation_get_variable_projection(seed):
    rng = np.random.default_rng(seed)
    truth, weights = low_rank(rng, 40, 60, 2), 1e-7 * (rng.random((40, 60)) < 0.5)
    weights.flat[rng.choice(weights.size, 10, replace=False)] = 1
    problem = problems.weighted_approximation(truth, weights, 10)
    assert_exact(solve(problem, max_cost_evaluations=2000), truth, 2, 1e-6)


def stiff(weight):
    rng = np.random.default_rng(0)
    truth, seen = low_rank(rng, 60, 50, 3), rng.random((60, 50)) < 0.5

    def cost(u, s, vt):
        misfit = (u * s) @ vt - truth
        return anp.sum(seen * misfit**2) + weight * anp.sum(misfit) ** 2

    return problem_of(BoundedRank(60, 50, 10), cost), truth, seen


def test_a_stiff_penalty_is_solved():
    problem, truth, _ = stiff(1e8)
    assert_exact(solve(problem), truth, 3, 1e-6)


@pytest.mark.parametrize(
    ("weight", "tolerance"),
    [(1e8, None), (1e10, None), (1e14, None), (1e10, 1e-6), (1e14, 1e-6), (1e8, 1e-16)],
)
@pytest.mark.parametrize("strategy", [*STRATEGIES, "projected"])
@pytest.mark.halved
def test_a_huge_gradient_at_zero_does_not_pass_for_convergence(
    weight, tolerance, strategy
):
    problem, truth, seen = stiff(weight)
    options = {"tolerance": tolerance, "max_cost_evaluations": 400}
    if strategy == "projected":
        result = ProjectedDescent(verbosity=0, **options).run(problem)
    else:
        result = solve(problem, strategy=strategy, **options)
    if result.converged:
        assert error(result.point, truth) < 1e-3
        return
    misfit = dense(result.point) - truth
    gradient = 2 * seen * misfit + 2 * weight * misfit.sum()
    stationarity = dense_stationarity(result.point, gradient, 10)
    # The heavy sum's rounding error is in every entry of the gradient.
    rounding = 2 * weight * np.spacing(np.abs(truth).sum()) * truth.size**0.5
    assert result.stationarity == pytest.approx(stationarity, 0.05, rounding)
    if result.status is Status.PRECISION_LIMIT:
        assert stationarity <= 10 * rounding
    elif result.status is Status.FALSE_LIMIT:  # which only a fixed method ends at
        assert strategy == "projected"
        assert problem.cost(result.verification.better_point) < result.cost
    else:
        assert result.status is Status.MAX_COST_EVALUATIONS
        # A tenth of the budget is kept for measuring the last point.
        assert 360 <= result.cost_evaluations <= 400
    # The heavy term, which is nearly all of the cost at zero, is gone.
    assert result.cost == pytest.approx(problem.cost(result.point), abs=1e-9)
    assert result.cost < 2 * np.sum(seen * truth**2)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("option", ["tolerance", "min_gradient_norm"])
@pytest.mark.halved
def test_a_tolerance_out_of_reach_has_a_status_of_its_own(strategy, option):
    target = np.random.default_rng(0).standard_normal((12, 9))
    result = solve(approximation(target, 3), strategy=strategy, **{option: 1e-25})
    assert result.status is Status.PRECISION_LIMIT and result.stationarity < 1e-11
    assert f"{result.stationarity:.2g}" in result.stopping_criterion


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("k", [1, 3])
@pytest.mark.parametrize("index", [1, -1])
@pytest.mark.halved
def test_a_stationary_start_is_checked_for_negative_curvature(strategy, k, index):
    rng = np.random.default_rng(0)
    a, b = (x + x.T for x in (rng.normal(size=(12, 12)), rng.normal(size=(9, 9))))
    (left, u), (right, v) = np.linalg.eigh(a), np.linalg.eigh(b)

    def quotient(*point):
        x = dense(point)
        return anp.sum(x * (a @ x + x @ b))

    problem = problem_of(BoundedRankSphere(12, 9, k), quotient)
    result = solve(problem, np.outer(u[:, index], v[:, index]), strategy=strategy)
    assert result.converged and result.cost == pytest.approx(left[0] + right[0])


def test_negative_curvature_that_only_a_higher_rank_can_use():
    levels = np.array([[2.0, 5, 6], [4, 1, 7], [3, 8, 9]])
    problem = problem_of(
        BoundedRankSphere(3, 3, 2), lambda *point: anp.sum(levels * dense(point) ** 2)
    )
    assert solve(problem, np.diag([1.0, 0, 0])).cost == pytest.approx(1)


@pytest.mark.parametrize("share", [1, 0.4])
@pytest.mark.parametrize("held_as", [np.float32, np.float64])
def test_the_rounding_of_single_precision_data_is_not_rank(share, held_as):
    rng = np.random.default_rng(0)
    truth, seen = low_rank(rng, 300, 200, 3), rng.random((300, 200)) < share
    data = truth.astype(np.float32).astype(held_as)
    for own_cost in (False, True):
        assert_exact(solve(completion(data, seen, 20, own_cost)), truth, 3, 1e-7)
    model = complete(np.where(seen, data, np.nan))
    assert model.rank == 3 and error(model.to_dense(), truth) < 1e-7


def test_small_components_of_double_precision_data_are_kept():
    truth = with_spectrum(np.random.default_rng(0), 60, 40, [1, 2e-8, 1e-8])
    assert solve(approximation(truth, 8)).rank == 3
    assert solve(problems.completion(truth, 8)).rank == 3


@pytest.mark.parametrize("form", ["factors", "matrix", "pytorch"])
@pytest.mark.parametrize("noise", [0, 0.1])
def test_a_gradient_in_single_precision(form, noise):
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 60, 40, 3) + noise * rng.standard_normal((60, 40))
    data, manifold = truth.astype(np.float32), BoundedRank(60, 40, 3 if noise else 10)

    def gradient(*point):
        u, s, vt = (part.astype(np.float32) for part in point)
        g = (u * s) @ vt - data
        if form == "matrix":
            return g
        return g @ vt.T * s, np.sum(u * (g @ vt.T), axis=0), (g.T @ u * s).T

    function = pymanopt.function.numpy(manifold)
    cost = function(lambda *x: np.sum((dense(x).astype(np.float32) - data) ** 2) / 2)
    problem = pymanopt.Problem(manifold, cost, euclidean_gradient=function(gradient))
    if form == "pytorch":
        tensor = pytest.importorskip("torch").tensor(data)
        cost = pymanopt.function.pytorch(manifold)(
            lambda u, s, vt: (
                ((u.float() * s.float()) @ vt.float() - tensor) ** 2
            ).sum()
        )
        problem = pymanopt.Problem(manifold, cost)
    assert_exact(solve(problem), dense(manifold.as_point(truth)), 3, 1e-5)


@seeds
@pytest.mark.parametrize("rank", [1, 2])
def test_the_lowest_ranks_from_few_samples(seed, rank):
    rng = np.random.default_rng(seed)
    truth, seen = low_rank(rng, 2000, 2000, rank), np.zeros((2000, 2000), dtype=bool)
    rows, cols = rng.permutation(2000), rng.permutation(2000)
    for shift in range(rank + 1):  # enough in every line, and connected
        seen[rows, np.roll(cols, shift)] = True
    seen.flat[rng.choice(seen.size, 10_000 * rank - seen.sum())] = True
    assert_exact(solve(completion(truth, seen, 10, False)), truth, rank, 1e-6)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("tolerance", [None, 1e-10])
@pytest.mark.halved
def test_a_flat_step_does_not_end_gao_absil(seed, tolerance):
    rng = np.random.default_rng(seed)
    truth = with_spectrum(rng, 300, 300, 10.0 ** -np.arange(5))
    problem = problems.completion(oversampled(rng, truth, 5, 3), 5)
    assert_exact(solve(problem, strategy="gao-absil", tolerance=tolerance), truth, 5)


def test_noisy_tracks_reach_the_minimum_that_lies_next_to_the_truth():
    rng = np.random.default_rng(0)
    angles = np.repeat(np.linspace(0, 6, 30), 2) + np.tile([0, 1.5], 30)
    cameras = np.column_stack([np.cos(angles), np.sin(angles), np.tile([0, 1], 30)])
    truth = cameras @ rng.standard_normal((3, 300))
    rows, firsts = np.arange(60)[:, None], 2 * rng.integers(0, 26, 300)
    seen = (rows >= firsts) & (rows < firsts + 10)
    problem = completion(
        truth + 0.01 * rng.standard_normal(truth.shape), seen, 3, False
    )
    result = solve(problem)
    fitted = dense(result.point)
    assert result.converged and error(fitted, truth) < 0.1
    assert result.cost == pytest.approx(0.01**2 / 2 * (seen.sum() - 357 * 3), rel=0.1)


def squares(shape, k, residual):
    return problem_of(
        BoundedRank(*shape, k), lambda u, s, vt: anp.sum(residual((u * s) @ vt) ** 2)
    )


@pytest.mark.parametrize("decades", [2, 5])
def test_a_saddle_of_a_badly_scaled_regression_is_left(decades):
    rng = np.random.default_rng(0)
    z = rng.standard_normal((60, 30)) * np.logspace(0, decades, 30)
    y = rng.standard_normal((60, 20))
    full = np.linalg.lstsq(z, y, rcond=None)[0]
    v = np.linalg.svd(z @ full)[2]
    best, saddle = (full @ v[x].T @ v[x] for x in ([0, 1, 2], [0, 1, 3]))
    assert_exact(solve(squares((30, 20), 3, lambda x: z @ x - y), saddle), best, 3)


def test_one_predictor_in_a_far_larger_unit():
    rng = np.random.default_rng(0)
    truth, z = with_spectrum(rng, 30, 20, [10, 3, 1]), rng.standard_normal((60, 30))
    z[:, 0] *= 1e4
    assert_exact(solve(squares((30, 20), 8, lambda x: z @ (x - truth))), truth, 3)


@seeds
def test_a_loose_tolerance_does_not_stop_at_the_rank_of_one_heavy_row(seed):
    truth = with_spectrum(np.random.default_rng(seed), 30, 20, [10, 3, 1])
    weights = np.ones(truth.shape)
    weights[0] = 1e8
    result = solve(problems.completion(truth, 8, weights=weights), tolerance=1e-6)
    assert_exact(result, truth, 3, 1e-4)
    assert "not unique" not in result.stopping_criterion


@pytest.mark.parametrize("tolerance", [None, 1e-6])
@pytest.mark.parametrize("pattern", ["staircase", "band", "border"])
@pytest.mark.halved
def test_single_precision_with_structured_gaps(pattern, tolerance):
    truth = with_spectrum(np.random.default_rng(0), 60, 60, [10, 3, 1])
    i, j = np.indices(truth.shape)
    seen = {
        "staircase": abs(i // 6 - j // 6) <= 1,
        "band": abs(i - j) <= 8,
        "border": (i < 4) | (j < 4),
    }[pattern]
    data = np.where(seen, truth, np.nan).astype(np.float32)
    result = solve(problems.completion(data, 10), tolerance=tolerance)
    assert_exact(result, truth, 3, 1e-5)
