import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from support import (
    dense,
    error,
    low_rank,
    oversampled,
    random_point,
    solve,
    truncated,
    with_spectrum,
)

from pymanopt_rankadapt import problems


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("k", [10, 11, 20, 100])
@pytest.mark.parametrize("spread", [False, True])
def test_recovers_the_matrix_and_its_rank(seed, k, spread):
    rng = np.random.default_rng(seed)
    truth = low_rank(rng, 1000, 1000, 10)
    if spread:
        truth = with_spectrum(rng, 1000, 1000, np.logspace(0, -3, 10))
    result = solve(problems.completion(oversampled(rng, truth, 10, 3), k))
    assert (result.rank, result.converged) == (10, True)
    assert error(result.point, truth) < 1e-8


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("condition", [1, 10, 1e5])
@pytest.mark.parametrize("factor", [2.5, 2.0])
@pytest.mark.halved
def test_recovers_from_few_samples(seed, condition, factor):
    rng = np.random.default_rng(seed)
    truth = with_spectrum(rng, 1000, 1000, np.geomspace(condition, 1, 5))
    result = solve(problems.completion(oversampled(rng, truth, 5, factor), 10))
    assert result.rank == 5 and error(result.point, truth) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_recovers_from_a_start_that_could_fit_anything(seed):
    rng = np.random.default_rng(seed)
    truth = low_rank(rng, 150, 100, 4)
    problem = problems.completion(oversampled(rng, truth, 4, 3), 15)
    result = solve(problem, random_point(rng, 150, 100, 15))
    assert result.rank == 4 and error(result.point, truth) < 1e-8


@pytest.mark.parametrize("scale", [1e-80, 1e80])
def test_data_of_extreme_scale(scale):
    rng = np.random.default_rng(0)
    truth = scale * low_rank(rng, 60, 40, 3)
    result = solve(problems.completion(oversampled(rng, truth, 3, 5), 8))
    assert result.converged and result.rank == 3 and error(result.point, truth) < 1e-8


def test_a_large_problem_takes_little_memory():
    rng, size = np.random.default_rng(0), 10_000
    truth = random_point(rng, size, size, 10)
    rows, cols = np.divmod(rng.choice(size**2, 600_000, replace=False), size)
    values = np.einsum("ij,j,ji->i", truth[0][rows], truth[1], truth[2][:, cols])
    solve(problems.completion(np.ones((2, 2)), 1))  # imports are not the solve's memory
    tracemalloc.start()
    problem = problems.completion((values, (rows, cols)), 15)
    result = solve(problem)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.rank == 10 and peak < 100e6
    assert problem.manifold.dist(result.point, truth) < 1e-8 * np.linalg.norm(truth[1])


def soft_impute(data, weights, penalty):
    x = np.zeros(data.shape)
    for _ in range(3000):
        x = truncated(x - weights * np.nan_to_num(x - data), len(x), penalty)
    nuclear = np.linalg.norm(x, "nuc")
    return x, np.nansum(weights * (x - data) ** 2) / 2 + penalty * nuclear


@pytest.mark.parametrize("penalty", [0.8, 3.0, 50.0])
def test_the_certified_minimum_matches_dense_soft_thresholding(penalty):
    rng = np.random.default_rng(0)
    data = low_rank(rng, 20, 15, 3) + 0.3 * rng.standard_normal((20, 15))
    data[rng.random(data.shape) < 0.4] = np.nan
    weights = rng.uniform(0.3, 1, data.shape)
    best, least = soft_impute(data, weights, penalty)

    result = solve(problems.completion(data, 12, weights=weights, penalty=penalty))
    certificate = result.certificate
    assert certificate.global_minimum and not certificate.rank_limited
    assert certificate.normal_norm <= penalty and certificate.duality_gap < 1e-8 * least
    assert result.cost == pytest.approx(least, rel=1e-10)
    assert result.rank == np.linalg.matrix_rank(best, 1e-8)
    np.testing.assert_allclose(dense(result.point), best, atol=1e-7)

    if result.rank:
        for k, budget in (1, 1000), (12, 3):
            problem = problems.completion(data, k, weights=weights, penalty=penalty)
            short = solve(problem, max_iterations=budget)
            assert not short.certificate.global_minimum
            assert 0 < short.cost - least <= short.certificate.duality_gap
            assert short.certificate.rank_limited == (k == 1)
            assert ("The bound k" in short.stopping_criterion) == (k == 1)


def containers():
    rng = np.random.default_rng(0)
    truth = rng.integers(-2, 3, (14, 2)) @ rng.integers(-2, 3, (2, 11))
    seen = rng.random(truth.shape) < 0.8
    rows, cols = np.nonzero(seen)
    values, order = truth[seen], rng.permutation(seen.sum())
    holes = np.where(seen, truth, np.nan)
    frozen = holes.copy()
    frozen.flags.writeable = False
    coo = scipy.sparse.coo_array((values, (rows, cols)), truth.shape)
    assert (values == 0).any()
    return holes, {
        "float32": holes.astype(np.float32),
        "Fortran": np.asfortranarray(holes),
        "strided": np.repeat(holes, 2, axis=1)[:, ::2],
        "read-only": frozen,
        "lists": holes.tolist(),
        "lists with None": np.where(seen, truth, None).tolist(),
        "masked integers": np.ma.masked_array(truth, ~seen),
        "unsorted": (values[order], (rows[order].astype(np.uint8), cols[order] * 1.0)),
        "listed triplets": (values.tolist(), (rows.tolist(), cols.tolist())),
        "stacked indices": (values, np.array([rows, cols])),
        "triplets with NaN": (holes.ravel(), np.indices(holes.shape).reshape(2, -1)),
        "matrix class": scipy.sparse.csr_matrix(coo),
        "bsr": coo.tobsr((1, 1)),
        **{name: coo.asformat(name) for name in ("coo", "csr", "csc", "lil", "dok")},
    }


@pytest.mark.parametrize("name", [*containers()[1], "Int64", "Float32"])
def test_every_container_gives_the_same_fit(name):
    holes, forms = containers()
    if name not in forms:
        forms[name] = pytest.importorskip("pandas").DataFrame(holes).astype(name)
    found, wanted = (
        solve(problems.completion(x, 4, penalty=0.1)) for x in (forms[name], holes)
    )
    assert found.cost == wanted.cost


def test_diagonal_storage_keeps_its_zeros():
    band = scipy.sparse.dia_array(([[1.0, 0.0, 2.0], [9.0, 3.0, 0.0]], [0, 1]), (3, 3))
    point = np.full((3, 1), 3**-0.5), np.array([3.0]), np.full((1, 3), 3**-0.5)
    assert problems.completion(band, 1).cost(point) == pytest.approx(
        (1 + 1 + 4 + 1) / 2
    )


def test_weights_in_every_form_and_the_data_are_copied():
    rng = np.random.default_rng(0)
    data, weights = rng.standard_normal((6, 5)), rng.integers(0, 3, (6, 5))
    rows, cols = np.divmod(rng.permutation(30), 5)
    point = random_point(rng, 6, 5, 2)
    wanted = np.sum(weights * (dense(point) - data) ** 2) / 2
    for form in weights, scipy.sparse.csr_matrix(weights), weights[rows, cols]:
        values = data[rows, cols]
        problem = problems.completion((values, (rows, cols)), 2, weights=form)
        values[:] = 0
        assert problem.cost(point) == pytest.approx(wanted)


def test_warns_of_rows_that_cannot_be_determined():
    data = low_rank(np.random.default_rng(0), 20, 15, 2)
    data[3, 1:] = data[4] = np.nan
    with pytest.warns(UserWarning, match="2 rows and 0 columns hold fewer") as caught:
        solve(problems.completion(data, 4))
    assert caught[0].filename.endswith("support.py")


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        ([[1, np.inf]], {}, r"infinite at \(0, 1\)"),
        ([["a"]], {}, "real numbers"),
        ([[1, 2], [3]], {}, "rectangular"),
        ([1, 2, 3], {}, "two-dimensional"),
        ([[np.nan]], {}, "no observations"),
        (([], ([], [])), {"shape": (2, 2)}, "no observations"),
        (([1], ([-1], [0])), {}, "rows holds the negative index"),
        (([1], ([0], [0.5])), {}, "cols holds 0.5, which is not an integer"),
        (([1], ([0], [np.nan])), {}, "not an integer"),
        (([1], ([2], [0])), {"shape": (2, 2)}, "out of range"),
        (([1], ([2**32], [0])), {"shape": (2, 2)}, "out of range"),
        (([1, 2], ([0], [0])), {}, "same length"),
        (([1, 2], ([0, 1], [0])), {}, "same length"),
        (([1], ([123456789012], [0])), {}, "far beyond the 1 entries"),
        (
            ([1, 2, 3], ([1, 0, 1], [2, 0, 2])),
            {},
            r"\(1, 2\) twice, at positions 0 and 2",
        ),
        (scipy.sparse.coo_array(([1, 2], ([0, 0], [1, 1]))), {}, r"\(0, 1\) twice"),
        ([[1, 2]], {"shape": (2, 2)}, "Leave shape out"),
        ([[1, 2]], {"weights": [[1, -1]]}, "weights must be finite and not negative"),
        ([[1, 2]], {"weights": [1, 2, 3]}, "weights must have"),
        ([[1, 2]], {"penalty": -1}, "penalty"),
        ([[1, 2]], {"max_rank": 2}, "max_rank must be an integer from 1 to 1"),
    ],
)
def test_invalid_data(data, options, message):
    with pytest.raises(ValueError, match=message):
        problems.completion(data, **{"max_rank": 1, **options})
