"""Tables with typos, mixed units, few columns and unconnected parts."""

from contextlib import nullcontext

import numpy as np
import pytest
from support import error, low_rank

import pymanopt_rankadapt as package
from pymanopt_rankadapt import complete


def by_complete(data):
    model = complete(data)
    return model.to_dense(), model.validation_error


def by_imputer(data):
    pytest.importorskip("sklearn")
    imputer = package.imputer.LowRankImputer()
    return imputer.fit_transform(data), imputer.validation_error_


both = pytest.mark.parametrize("fill", [by_complete, by_imputer])


def rmse(values):
    return np.sqrt(np.mean(values**2))


def narrow_table(seed):
    rng = np.random.default_rng(seed)
    values = low_rank(rng, 200, 10, 2) + 0.1 * rng.standard_normal((200, 10))
    return values, rng.random(values.shape) < 0.2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("typo", [None, 50, 1e6])
@pytest.mark.parametrize("shift", [0, 1e12])
@pytest.mark.halved
def test_a_typo_or_a_large_constant_changes_little(seed, typo, shift):
    values, gaps = narrow_table(seed)
    data = np.where(gaps, np.nan, values)
    cell = tuple(np.argwhere(~gaps)[100 * seed + 7])
    if typo:
        data[cell] = typo
    with pytest.warns(match=rf"at \({cell[0]}, {cell[1]}\)") if typo else nullcontext():
        model = complete(data + shift)
    found = rmse((model.to_dense() - shift - values)[gaps])
    assert found < 0.2 and model.rank == 2
    assert 1 / 1.5 < model.validation_error / found < 1.5
    assert list(zip(*model.outliers)) == ([cell] if typo else [])


def test_a_typo_in_a_sparse_matrix_or_an_exact_one():
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 300, 250, 2)
    rows, cols = np.nonzero(rng.random(truth.shape) < 0.15)
    for noise, limit in (0, 1e-8), (0.1, 0.05):
        values = truth[rows, cols] + noise * rng.standard_normal(len(rows))
        values[5] = 1e4
        with pytest.warns(match="10000 at"):
            assert error(complete((values, (rows, cols))).to_dense(), truth) < limit


def test_a_small_error_in_exact_data_does_not_pass_for_an_exact_fit():
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 300, 250, 2)
    cells = np.nonzero(rng.random(truth.shape) < 0.15)
    values = truth[cells]
    values[5] += 5
    model = complete((values, cells))
    assert model.method != "exact" and error(model.to_dense(), truth) < 0.02


def test_the_imputer_ignores_a_typo_in_a_new_row():
    pytest.importorskip("sklearn")
    values, _ = narrow_table(0)
    row = values[:1].copy()
    row[0, :2] = 1e4, np.nan
    filled = package.imputer.LowRankImputer().fit(values[1:]).transform(row)
    assert filled[0, 0] == 1e4 and abs(filled[0, 1] - values[0, 1]) < 0.5


@both
@pytest.mark.parametrize(("name", "limit"), [("wine", 0.86), ("breast_cancer", 0.45)])
@pytest.mark.halved
def test_measurements_in_their_own_units(fill, name, limit):
    values = getattr(pytest.importorskip("sklearn.datasets"), f"load_{name}")().data
    gaps = np.random.default_rng(0).random(values.shape) < 0.15
    filled, _ = fill(np.where(gaps, np.nan, values))
    assert rmse(((filled - values) / values.std(axis=0))[gaps]) < limit
    assert filled.min() >= 0


def test_scaled_results_do_not_depend_on_the_units():
    values, gaps = narrow_table(0)
    data, units = np.where(gaps, np.nan, values), np.logspace(-9, 9, 10)
    plain, scaled = complete(data, scale=True), complete(data * units)
    assert scaled.is_scaled and not complete(data).is_scaled
    np.testing.assert_allclose(scaled.to_dense() / units, plain.to_dense(), atol=1e-8)


def test_many_columns_in_mixed_units():
    rng = np.random.default_rng(0)
    truth, units = low_rank(rng, 60, 300, 3), np.logspace(-3, 3, 300)
    gaps = rng.random(truth.shape) < 0.2
    noisy = truth + 0.2 * rng.standard_normal(truth.shape)
    model = complete(np.where(gaps, np.nan, noisy * units))
    assert model.is_scaled and rmse((model.to_dense() / units - truth)[gaps]) < 0.2


@both
def test_tiny_exact_tables_extrapolate(fill):
    line = np.outer(np.arange(1.0, 7), [1, 10])
    line[-1, -1] = np.nan
    assert fill(line)[0][-1, -1] == pytest.approx(60)
    assert fill([[1, 2, 3], [2, 4, 6], [3, 6, np.nan]])[0][2, 2] == pytest.approx(9)


def test_an_exact_narrow_table_with_rows_too_short_to_determine():
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 300, 8, 2)
    gaps = rng.random(truth.shape) < 0.3
    gaps[:10, 1:] = True
    with pytest.warns(match="undetermined"):
        model = complete(np.where(gaps, np.nan, truth))
    errors = np.abs(model.to_dense() - truth)
    assert model.method == "exact" and errors[(~gaps).sum(axis=1) > 3].max() < 1e-6
    assert errors.max() < np.abs(truth).max()
    assert errors[~model.is_fallback(*np.indices(truth.shape))].max() < 1e-6


@both
@pytest.mark.parametrize("noise", [0, 0.1])
@pytest.mark.halved
def test_groups_that_share_no_row_or_column(fill, noise):
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 80, 20, 2) + 3
    between = (np.arange(80) < 40)[:, None] != (np.arange(20) < 10)
    data = np.where(between, np.nan, truth + noise * rng.standard_normal(truth.shape))
    with pytest.warns(UserWarning, match="2 groups"):
        filled, _ = fill(data)
        model = complete(data)
    assert rmse((filled - truth)[between]) < 1.2 * truth.std()
    assert rmse((filled - truth)[~between]) <= 1.1 * noise + 1e-7
    cells = np.indices(data.shape)
    np.testing.assert_array_equal(model.is_fallback(*cells), between)
    np.testing.assert_allclose(model.predict(*cells), model.to_dense())


@pytest.mark.parametrize("is_telling", [True, False])
def test_the_pattern_is_used_only_if_it_says_something(is_telling):
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 600, 400, 3) / 2
    taste = truth if is_telling else rng.permutation(truth)[:, ::-1]
    seen = rng.random(truth.shape) < 0.06 / (1 + np.exp(2 - 3 * taste)) * 2
    cells = np.nonzero(seen)
    values = truth[cells] + rng.standard_normal(len(cells[0]))
    model = complete((values, cells), shape=truth.shape, verbosity=0)
    assert (model.method == "pattern") == is_telling
    assert rmse((model.to_dense() - truth)[cells]) < 0.9 * truth[cells].std()


@pytest.mark.parametrize("seed", range(4))
def test_repeated_columns_do_not_make_a_small_table_exact(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(10, 2, (20, 3))[:, [0, 0, 0, 1, 2]]
    model = complete(np.where(rng.random(values.shape) < 0.1, np.nan, values))
    assert model.method != "exact" and model.validation_error > 0.3


@both
@pytest.mark.parametrize("code", [-999, 9999, -32768])
def test_a_code_for_missing_values_is_named_and_left_out(fill, code):
    values, gaps = narrow_table(0)
    data = np.where(np.random.default_rng(1).random(gaps.shape) < 0.03, code, values)
    data[7] = code
    with pytest.warns(match=f"{code} stands in"):
        filled, _ = fill(np.where(gaps, np.nan, data))
    assert rmse(np.delete(filled - values, 7, 0)[np.delete(gaps, 7, 0)]) < 0.25


@pytest.mark.parametrize("codes", [(997, 998, 999), (-777, -888), (-5001, -5002, 4e4)])
def test_a_family_of_codes(codes):
    (values, gaps), rng = narrow_table(0), np.random.default_rng(1)
    is_coded = (rng.random(gaps.shape) < 0.1) & ~gaps
    data = np.where(is_coded, rng.choice(codes, gaps.shape), values)
    with pytest.warns(match="stands in"):
        model = complete(np.where(gaps, np.nan, data))
    np.testing.assert_array_equal(model.outliers, np.nonzero(is_coded))


def test_two_typos_in_a_row_go_and_a_large_row_stays():
    values, gaps = narrow_table(0)
    values[9] *= 20
    data = np.where(gaps, np.nan, values)
    cols = np.argsort(np.nan_to_num(-np.abs(data[5])))[:2]
    data[5, cols] *= 100
    with pytest.warns(match="Left out"):
        model = complete(data)
    assert sorted(zip(*model.outliers)) == [(5, j) for j in sorted(cols)]


def test_a_trend_is_followed():
    pytest.importorskip("sklearn")
    rng = np.random.default_rng(0)
    x = rng.uniform(100, 200, 200)
    imputer = package.imputer.LowRankImputer().fit(np.c_[x, rng.normal(2 * x, 3)])
    filled = imputer.transform([[value, np.nan] for value in (250, 300, 450)])
    np.testing.assert_allclose(filled[:, 1], [500, 600, 900], rtol=0.02)


@pytest.mark.filterwarnings("ignore:Left out")
def test_skewed_columns_get_positive_fills_that_beat_the_means_on_average():
    ratios = []
    for rng in map(np.random.default_rng, range(5)):
        values = np.exp(low_rank(rng, 300, 8, 2) / 2 + rng.normal(0, 0.5, (300, 8)))
        data = np.where(gaps := rng.random(values.shape) < 0.2, np.nan, values)
        fills = complete(data).fill(data), np.nanmean(data, axis=0)
        assert fills[0].min() > 0
        ratios.append(np.divide(*(rmse((x - values)[gaps]) for x in fills)))
    assert np.mean(ratios) < 0.95


def test_variables_in_rows_get_a_warning():
    values, _ = narrow_table(0)
    with pytest.warns(UserWarning, match="transpose"):
        complete((values * np.logspace(0, 4, 10)).T, rank=0)
