"""``robust_pca``, on matrices whose parts are known."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from support import error, low_rank, solve, truncated

from pymanopt_rankadapt import problems, robust_pca


def spoiled(seed, shape, rank, share, low=-10, high=10):
    rng = np.random.default_rng(seed)
    truth, is_wrong = low_rank(rng, *shape, rank) / rank**0.5, rng.random(shape) < share
    return truth + is_wrong * rng.uniform(low, high, shape), truth, is_wrong, rng


@pytest.mark.parametrize(
    "case",
    [
        ((200, 200), 10, 0.3),
        ((120, 120), 25, 0.05),
        ((200, 150), 4, 0.2, 0, 10),
        ((100, 150), 5, 0.15, -1, 1),
        ((1000, 30), 2, 0.05, 1e8, 1e9),
    ],
)
@pytest.mark.parametrize("seed", range(2))
def test_exact_data_are_recovered_exactly(case, seed):
    data, truth, is_wrong, _ = spoiled(seed, *case)
    before, result = data.copy(), robust_pca(data)
    assert result.converged and result.rank == case[1]
    assert error(result.low_rank, truth) < 1e-9 and error(result.point, truth) < 1e-9
    assert np.array_equal(result.outliers, is_wrong) and np.array_equal(data, before)


@pytest.mark.parametrize("seed", range(3))
def test_with_noise_and_gaps_it_is_nearly_as_good_as_being_told(seed):
    data, truth, is_wrong, rng = spoiled(seed, (200, 160), 5, 0.1)
    data += rng.normal(0, 0.1, data.shape)
    data[rng.random(data.shape) < 0.3] = np.nan
    result = robust_pca(data)
    told = solve(
        problems.completion(np.where(is_wrong, np.nan, data), 5), tolerance=1e-5
    )
    assert result.rank == 5 and result.noise == pytest.approx(0.1, 0.1)
    assert error(result.low_rank, truth) < 1.3 * error(told.point, truth)


def test_with_no_outliers_it_is_the_truncated_svd():
    data, _, _, rng = spoiled(0, (150, 100), 4, 0)
    result = robust_pca(data := data + rng.normal(0, 0.3, data.shape))
    assert (
        result.outliers.sum() <= 2 and error(result.low_rank, truncated(data, 4)) < 5e-3
    )


@pytest.mark.parametrize("unit", [1e-100, 1e100, np.geomspace(1, 1e3, 60)])
def test_units_change_nothing(unit):
    data, truth, *_ = spoiled(1, (200, 60), 3, 0.05)
    assert error(robust_pca(data * unit).low_rank / unit, truth) < 1e-8


def test_frames_keep_their_labels_and_single_precision():
    data, truth, is_wrong, _ = spoiled(2, (80, 50), 2, 0.1)
    frame = pytest.importorskip("pandas").DataFrame(
        data, range(5, 85), dtype=np.float32
    )
    result = robust_pca(frame.add_prefix("x"))
    assert result.rank == 2 and result.low_rank.loc[5, "x0"].dtype == np.float32
    assert error(result.low_rank.to_numpy(), truth) < 1e-6
    assert np.array_equal(result.outliers.loc[5:], is_wrong)
    polars = pytest.importorskip("polars").DataFrame(data)
    assert robust_pca(polars).low_rank.columns == polars.columns


def test_a_bound_on_the_rank_is_reported(capsys):
    result = robust_pca(spoiled(3, (80, 80), 4, 0.05)[0], max_rank=2, verbosity=2)
    assert result.rank == 2 and result.rank_limited
    assert "rank 2" in capsys.readouterr().err


def test_it_says_when_it_runs_out_of_rounds(monkeypatch):
    monkeypatch.setattr(
        "pymanopt_rankadapt.applications.robust_pca.outlier_search._ROUNDS", 2
    )
    with pytest.warns(UserWarning, match="did not converge"):
        assert not robust_pca(spoiled(4, (60, 60), 3, 0.1)[0]).converged


def test_memory_is_a_few_arrays():
    data = spoiled(5, (1500, 1000), 3, 0.1)[0]
    tracemalloc.start()
    robust_pca(data)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * data.nbytes


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (np.ones((2, 3, 4)), "reshape"),
        ([[1, np.inf]], r"infinity at \(0, 1\)"),
        ([[np.nan]], "no observations"),
        (scipy.sparse.eye(3), "toarray"),
        ([["a"]], "real numbers"),
    ],
)
def test_bad_input_is_named(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        robust_pca(data)


@pytest.mark.parametrize("seed", range(3))
def test_a_small_table_and_wholly_wrong_rows(seed):
    rng = np.random.default_rng(seed)
    small = low_rank(rng, 12, 8, 2)
    assert error(robust_pca(small).low_rank, small) < 1e-9
    truth = low_rank(rng, 200, 150, 3)
    data = np.vstack([10 * rng.normal(size=(3, 150)), truth[3:]])
    assert error(robust_pca(data).low_rank[3:], truth[3:]) < 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_the_largest_cells_of_skewed_data_are_no_outliers(seed):
    rng = np.random.default_rng(seed)
    truth = rng.lognormal(0, 1.5, (100, 3)) @ rng.lognormal(0, 1.5, (3, 80))
    result = robust_pca(truth)
    assert result.rank == 3 and not result.outliers.any()
