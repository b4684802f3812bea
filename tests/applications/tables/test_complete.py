import dataclasses
import pickle

import numpy as np
import pytest
from support import error, low_rank, oversampled, solve, with_spectrum

from pymanopt_rankadapt import complete, problems


def hidden(rng, matrix, share):
    return np.where(rng.random(matrix.shape) < share, np.nan, matrix)


def noisy_table(seed=0):
    rng = np.random.default_rng(seed)
    truth = low_rank(rng, 80, 40, 2) + rng.standard_normal(40) + 5
    return truth, hidden(rng, truth + 0.3 * rng.standard_normal(truth.shape), 0.5)


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
@pytest.mark.parametrize("has_offsets", [False, True])
@pytest.mark.halved
def test_exact_data_are_recovered_exactly(scale, has_offsets):
    rng = np.random.default_rng(0)
    truth = with_spectrum(rng, 150, 100, [100, 10, 1, 0.1])
    truth += has_offsets * (
        50 + rng.standard_normal((150, 1)) + rng.standard_normal(100)
    )
    model = complete(oversampled(rng, scale * truth, 4, 4))
    assert (model.rank, model.penalty) == (4, 0)
    assert error(model.to_dense(), scale * truth) < 1e-8


@pytest.mark.parametrize("seed", range(2))
def test_noisy_data_get_their_rank_and_nearly_the_oracles_error(seed):
    rng = np.random.default_rng(seed)
    truth = low_rank(rng, 500, 400, 6)
    values, cells = oversampled(rng, truth, 6, 6)
    data = values + 0.1 * values.std() * rng.standard_normal(len(values)), cells
    model, oracle = complete(data), solve(problems.completion(data, 6))
    assert model.rank == 6
    assert error(model.to_dense(), truth) < 1.05 * error(oracle.point, truth)
    assert model.validation_error in [step.validation_error for step in model.path]


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_leaves_the_low_rank_part_all_but_empty(seed):
    rng = np.random.default_rng(seed)
    model = complete(hidden(rng, rng.standard_normal((120, 80)), 0.5))
    assert np.std(model.to_dense()) < 0.15


def test_digits_are_filled_better_than_by_a_tuned_nuclear_norm():
    table = pytest.importorskip("sklearn.datasets").load_digits().data
    data = hidden(np.random.default_rng(0), table, 0.3)
    model = complete(data, verbosity=0)
    assert np.sqrt(np.mean((model.to_dense() - table)[np.isnan(data)] ** 2)) < 2.88
    assert model.bounds == (0, 16)


def test_choices_can_be_fixed():
    truth, data = noisy_table()
    assert complete(data).rank == 2
    for rank in (0, 1, 4):
        assert complete(data, rank=rank).rank == rank
    limited = complete(data, max_rank=1)
    assert limited.rank == 1 and limited.rank_limited
    assert complete(data, penalty=1e6).rank == 0
    assert complete(data, penalty=0).penalty == 0
    both = complete(data, penalty=0.5, rank=3)
    assert (both.penalty, both.rank) == (0.5, 3)
    bare = complete(data, offsets=False)
    assert bare.rank == 3 and not (bare.mean or bare.column_offsets.any())
    assert error(bare.to_dense(), truth) < 0.05
    assert complete(data, clip=True).bounds == (np.nanmin(data), np.nanmax(data))


def test_a_fixed_penalty_on_a_full_table_soft_thresholds_it():
    table = with_spectrum(np.random.default_rng(0), 30, 20, [9, 7, 5, 1])
    model = complete(table, penalty=2, offsets=False)
    np.testing.assert_allclose(model.point.s, [7, 5, 3], atol=0.02)


def test_weights_discount_bad_entries():
    truth, data = noisy_table()
    bad = np.random.default_rng(1).random(data.shape) < 0.1
    model = complete(data + 30 * bad, weights=np.where(bad, 1e-6, 1))
    assert error(model.to_dense(), truth) < 0.05


def test_empty_rows_and_columns_fall_back_on_the_offsets():
    truth, data = noisy_table()
    data[3], data[:, 7] = np.nan, np.nan
    model = complete(data)
    rows, cols = np.indices(data.shape)
    np.testing.assert_allclose(model.predict(rows, cols), model.to_dense())
    np.testing.assert_array_equal(
        model.is_fallback(rows, cols), (rows == 3) | (cols == 7)
    )
    np.testing.assert_allclose(
        model.predict(3, cols[0]), model.mean + model.column_offsets
    )
    assert np.delete(abs(model.predict(3, cols[0]) - truth.mean(axis=0)), 7).max() < 0.3


def test_labelled_tables_long_and_wide():
    pandas = pytest.importorskip("pandas")
    data = noisy_table()[1]
    wide = pandas.DataFrame(
        data, [f"u{i:02}" for i in range(80)], np.arange(40) + 10**11
    )
    long = wide.stack().dropna().sample(frac=1, random_state=0)
    plain = complete(data)
    for table in wide, long, long.astype("Float64"):
        model = pickle.loads(pickle.dumps(complete(table)))
        users, items = ["u05", "new", "u05"], [10**11 + 2, 10**11 + 2, 2]
        wanted = [plain.predict(5, 2), plain.mean + plain.column_offsets[2]]
        wanted.append(plain.mean + plain.row_offsets[5])
        np.testing.assert_allclose(model.predict(users, items), wanted)
        assert model.is_fallback(pandas.Series(users), np.array(items)).tolist() == [
            0,
            1,
            1,
        ]
        assert model.predict("u05", 10**11 + 2) == pytest.approx(wanted[0])
        assert model.to_dense().loc["u05", 10**11 + 2] == pytest.approx(wanted[0])
    with pytest.raises(ValueError, match="twice"):
        complete(pandas.concat([long, long[:1]]))
    with pytest.raises(ValueError, match="two levels"):
        complete(long.droplevel(0))


@pytest.mark.parametrize(
    "truth",
    [
        np.zeros((6, 5)),
        np.full((6, 5), 3.7),
        np.array([[2.0]]),
        np.arange(7.0)[None],
        np.arange(40.0)[:, None],
        np.array([[1.0, 2.0], [3.0, 5.0]]),
        np.add.outer(np.arange(9.0), np.arange(8.0) ** 2),
    ],
)
def test_tiny_and_trivial_tables(truth):
    fitted = complete(truth).to_dense()
    assert (
        np.linalg.norm(fitted - truth) <= np.linalg.norm(truth - truth.mean()) + 1e-12
    )
    if min(truth.shape) > 2:
        np.testing.assert_allclose(fitted, truth, atol=1e-8)


def test_a_small_exact_table():
    model = complete([[1, 2, 3], [2, 4, 6], [3, np.nan, 9]])
    assert model.predict(2, 1) == pytest.approx(6)


def test_runs_repeat_leave_everything_alone_and_show_progress(capsys):
    data = noisy_table()[1]
    before = pickle.dumps((data, np.random.get_state()))
    first = complete(data)
    assert capsys.readouterr() == ("", "")
    second = complete(data, verbosity=2)
    assert len(capsys.readouterr().err.splitlines()) == len(second.path)
    np.testing.assert_array_equal(first.to_dense(), second.to_dense())
    assert pickle.dumps((data, np.random.get_state())) == before


def test_a_vast_model_predicts_but_refuses_to_be_dense():
    cells = np.array([0, 0, 999_999, 999_999]), np.array([0, 999_999, 0, 999_999])
    with pytest.warns(UserWarning, match="Every observed value is 1.*fillna"):
        model = complete((np.ones(4), cells))
    assert model.predict(0, 999_999) == pytest.approx(1)
    with pytest.raises(MemoryError, match="Use predict"):
        model.to_dense()
    with pytest.raises(ValueError, match="out of range"):
        model.predict(10**6, 0)
    with pytest.raises(ValueError, match="same length"):
        model.predict([0, 1], [0, 1, 2])
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.mean = 0


@pytest.mark.parametrize(
    "options",
    [
        {"max_rank": 0},
        {"rank": 9},
        {"scale": "yes"},
        {"rank": -1},
        {"penalty": -1},
        {"validation_fraction": 1},
    ],
)
def test_invalid_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        complete(np.ones((4, 3)), **options)


@pytest.mark.parametrize("seed", range(4))
def test_a_given_penalty_leaves_rank_zero_while_the_offsets_still_move(seed):
    rng = np.random.default_rng(seed)
    truth = 3 + rng.normal(size=(60, 2)) @ rng.normal(size=(2, 40))
    data = np.where(rng.random(truth.shape) < 0.4, rng.normal(truth, 0.1), np.nan)
    model = complete(data, rank=2, penalty=1.0)
    assert np.std(model.to_dense() - truth) < 0.3 and model.validation_error < 0.5
