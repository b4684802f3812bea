import warnings

import numpy as np
import pytest
from support import low_rank

pytest.importorskip("sklearn")

from sklearn.impute import SimpleImputer
from sklearn.utils.estimator_checks import parametrize_with_checks

from pymanopt_rankadapt.imputer import LowRankImputer


@parametrize_with_checks([LowRankImputer()])
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("noise", "limit"), [(0, 1e-7), (0.1, 0.08)])
def test_fills_new_rows_in_mixed_units(noise, limit):
    rng = np.random.default_rng(0)
    units = np.logspace(-6, 6, 20)
    truth = low_rank(rng, 300, 20, 2) + 10
    holes = rng.random(truth.shape) < 0.25
    table = (
        np.where(holes, np.nan, truth + noise * rng.standard_normal(truth.shape))
        * units
    )
    before = table.copy()
    imputer = LowRankImputer().fit(table[:200])
    filled = imputer.transform(table)
    np.testing.assert_array_equal(table, before)
    np.testing.assert_array_equal(filled[~holes], table[~holes])
    assert np.sqrt(np.mean((filled / units - truth)[200:][holes[200:]] ** 2)) < limit


def test_empty_rows_and_columns_and_pandas_output():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(
        low_rank(np.random.default_rng(0), 50, 4, 1) + 7, columns=[*"abcd"]
    )
    table["empty"], table["constant"], table.loc[0] = np.nan, 2.5, np.nan
    filled = LowRankImputer().set_output(transform="pandas").fit_transform(table)
    assert list(filled.columns) == list(table.columns)
    assert (filled["empty"] == 0).all()
    np.testing.assert_allclose(filled.loc[0], table.mean().fillna(0), atol=1e-6)


def gappy():
    rng = np.random.default_rng(0)
    table = low_rank(rng, 40, 4, 1) + 0.1 * rng.standard_normal((40, 4))
    table[:, 1:][rng.random((40, 3)) < 0.2] = np.nan
    return table


def test_other_marks_for_missing_cells():
    table = gappy()
    marked, wanted = (
        np.nan_to_num(table, nan=-999),
        LowRankImputer().fit_transform(table),
    )
    masked = np.ma.masked_equal(marked, -999)
    for imputer, data in (
        (LowRankImputer(missing_values=-999), marked),
        (LowRankImputer(), masked),
        (LowRankImputer(), list(masked)),
    ):
        np.testing.assert_array_equal(imputer.fit_transform(data), wanted)
    assert (marked == -999).any()


@pytest.mark.parametrize("keep", [False, True])
def test_indicators_and_empty_columns_are_as_in_scikit_learn(keep):
    table = np.column_stack([np.full(40, np.nan), gappy()])
    options = {"add_indicator": True, "keep_empty_features": keep}
    ours, theirs = LowRankImputer(**options).fit(table), SimpleImputer(**options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        wanted = theirs.fit_transform(table)
    assert list(ours.get_feature_names_out()) == list(theirs.get_feature_names_out())
    np.testing.assert_array_equal(ours.transform(table)[:, -4:], wanted[:, -4:])


@pytest.mark.parametrize("kind", ["Int64", "boolean"])
def test_one_nullable_column(kind):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"a": [1, None, 0, 1, 1]}, dtype=kind)
    for data in table, table.values:
        assert LowRankImputer().fit_transform(data)[1, 0] == pytest.approx(0.75)
