import numpy as np
import pytest
from support import low_rank

pytest.importorskip("sklearn")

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
