"""An ordinary container gives the result of its clean form, or an error that helps."""

import pickle

import numpy as np
import pytest
from support import low_rank

from pymanopt_rankadapt import complete

pandas = pytest.importorskip("pandas")

RNG = np.random.default_rng(0)
TRUTH = low_rank(RNG, 30, 5, 1) + 0.1 * RNG.standard_normal((30, 5))
DATA = np.where(RNG.random(TRUTH.shape) < 0.2, np.nan, TRUTH)
ROWS, COLS = np.nonzero(~np.isnan(DATA))
LONG = {"user": ROWS, "item": [f"i{j}" for j in COLS], "rating": DATA[ROWS, COLS]}
WIDE = dict(zip("abcde", DATA.T))
PIVOT = {"index": "user", "columns": "item", "values": "rating"}
each_library = pytest.mark.parametrize("library", ["pandas", "polars"])


def frame(library, columns):
    return pytest.importorskip(library).DataFrame(columns)


@pytest.fixture(scope="module")
def clean():
    return complete(DATA).to_dense()


@pytest.mark.parametrize(
    "make",
    [
        lambda: list(np.ma.array(np.nan_to_num(DATA, nan=-999), mask=np.isnan(DATA))),
        lambda: pandas.DataFrame(DATA).astype("Float64").values,
        lambda: pandas.DataFrame(DATA).astype(pandas.SparseDtype(float, np.nan)),
        lambda: pandas.DataFrame(DATA).astype(object),
        lambda: pandas.DataFrame(DATA, index=[*range(15)] * 2),
        lambda: pandas.DataFrame(LONG).set_index(["user", "item"]),
        lambda: frame("polars", WIDE).fill_nan(None),
        lambda: frame("polars", WIDE).lazy(),
    ],
)
@pytest.mark.halved
def test_forms_of_one_table(make, clean):
    np.testing.assert_allclose(np.asarray(complete(make()).to_dense()), clean)


def test_a_bound_above_the_width_is_no_bound(clean):
    np.testing.assert_array_equal(complete(DATA, max_rank=6).to_dense(), clean)


@each_library
def test_a_long_frame(library, clean):
    model = pickle.loads(pickle.dumps(complete(frame(library, LONG), **PIVOT)))
    np.testing.assert_allclose(
        model.predict([[3], [4]], ["i0", "i2"]), clean[3:5, 0:3:2]
    )
    np.testing.assert_allclose(model.to_dense()["i1"], clean[:, 1])
    assert model.is_fallback([3, 99], "i0").tolist() == [False, True]
    with pytest.warns(UserWarning, match="rows holds labels of another type"):
        model.predict(["3"], ["i0"])
    with pytest.raises(ValueError, match="index='user', columns='item', values='rat"):
        complete(frame(library, LONG))
    with pytest.raises(ValueError, match="values must name one column"):
        complete(frame(library, LONG), **{**PIVOT, "values": "stars"})
    twice = frame(library, {key: [*x, x[0]] for key, x in LONG.items()})
    with pytest.raises(ValueError, match=r"cell \(0, i.\) twice"):
        complete(twice, **PIVOT)


def test_weights_from_a_column():
    weights = np.random.default_rng(1).uniform(0.1, 1, len(ROWS))
    table = pandas.DataFrame({**LONG, "w": weights}).sample(frac=1, random_state=0)
    wanted = complete((LONG["rating"], (ROWS, COLS)), weights=weights).to_dense()
    series = table.set_index(["user", "item"])["rating"]
    for model in (
        complete(series, weights=table["w"]),
        complete(table, **PIVOT, weights="w"),
        complete(table, **PIVOT, weights=table["w"].sort_index()),
    ):
        np.testing.assert_allclose(model.to_dense(), wanted)


@pytest.mark.parametrize(
    "data",
    [
        (ROWS, COLS, LONG["rating"]),
        (LONG["rating"], ROWS, COLS),
        [ROWS, COLS, LONG["rating"]],
        np.column_stack([ROWS, COLS, LONG["rating"]]),
        list(zip(ROWS, COLS, LONG["rating"])),
    ],
)
def test_triplets_in_another_order_are_not_taken_for_a_matrix(data):
    with pytest.raises(ValueError, match=r"looks like.*shape="):
        complete(data)
    assert complete(data, shape=np.shape(data), rank=0).shape == np.shape(data)


@each_library
@pytest.mark.parametrize(
    "column", [np.arange(30).astype("datetime64[ms]"), [str(x) for x in range(30)]]
)
def test_a_date_or_text_column_is_named(library, column):
    table = frame(library, {**WIDE, "when": column})
    with pytest.raises(ValueError, match="column 'when'"):
        complete(table)
    with pytest.raises(ValueError, match="column 'when'"):
        pytest.importorskip("pymanopt_rankadapt.imputer").LowRankImputer().fit(table)


def test_columns_that_only_look_like_numbers_are_named():
    with pytest.raises(ValueError, match="'size' of data is categorical"):
        complete(
            pandas.DataFrame({**WIDE, "size": pandas.Categorical([400, 500] * 15)})
        )
    with pytest.raises(ValueError, match=r"'n' of data.*null_values=\['NA'\]"):
        complete(frame("polars", {**WIDE, "n": ["1.5", "NA"] * 15}))
    with pytest.raises(ValueError, match="infinite in the column 'x'"):
        complete(frame("polars", {**WIDE, "x": [1.0, np.inf] * 15}))
    imputer = pytest.importorskip("pymanopt_rankadapt.imputer").LowRankImputer()
    for fit in complete, imputer.fit:
        with pytest.raises(ValueError, match="dates"):
            fit(np.arange(12).reshape(4, 3).astype("datetime64[D]"))


def test_a_repeated_label_cannot_be_predicted(clean):
    model = complete(pandas.DataFrame(DATA, index=[0, *range(29)]))
    assert model.predict(5, 1) == pytest.approx(clean[6, 1])
    with pytest.raises(ValueError, match="more than once"):
        model.predict(0, 1)


def test_a_dask_frame_is_sent_to_the_right_place():
    dask = pytest.importorskip("dask.dataframe")
    with pytest.raises(TypeError, match=r"distributed\.completion"):
        complete(dask.from_pandas(pandas.DataFrame(WIDE), 2))
