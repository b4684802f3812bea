"""``complete`` and the imputer on signs, counts and gross errors."""

import numpy as np
import pytest
from scipy.special import expit
from support import error, low_rank

from pymanopt_rankadapt import complete

# Least squares, the rival here, rightly warns of these data.
pytestmark = pytest.mark.filterwarnings("ignore:(Left out|Every observed)")


def drawn(loss, shape=(240, 90)):
    rng = np.random.default_rng(0)
    x = low_rank(rng, *shape, 2) + rng.normal(size=shape[1]) / 2
    means = {"logistic": expit(2 * x), "poisson": np.exp(x / 2), "huber": 1e3 * x}[loss]
    if loss == "huber":
        errors = (rng.random(shape) < 0.08) * rng.uniform(0, 2e4, shape)
        data = means + rng.normal(0, 50, shape) + errors
    else:
        data = rng.poisson(means) if loss == "poisson" else rng.random(shape) < means
    return np.where(rng.random(shape) < 0.6, data, np.nan), means


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
def test_the_matching_loss_predicts_the_means_better(loss):
    data, means = drawn(loss)
    model = complete(data, loss=loss)
    found = model.to_dense()
    assert error(found, means) < 0.9 * error(complete(data).to_dense(), means)
    np.testing.assert_allclose(model.predict(*np.indices(data.shape)), found)
    assert model.loss == loss and (loss == "huber" or found.min() > 0)


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
def test_the_imputer_fills_new_rows_with_means(loss):
    imputer = pytest.importorskip("pymanopt_rankadapt.imputer").LowRankImputer
    data, means = drawn(loss, (160, 50))
    gaps, scale = np.isnan(data[130:]), False
    found, plain = (
        imputer(loss=x, scale=scale).fit(data[:130]).transform(data[130:])
        for x in (loss, "squared")
    )
    assert error(found[gaps], means[130:][gaps]) < error(plain[gaps], means[130:][gaps])
    np.testing.assert_array_equal(found[~gaps], data[130:][~gaps])


def test_a_value_that_the_loss_cannot_take_is_named_by_its_labels():
    frame = pytest.importorskip("pandas").DataFrame(
        {"a": [1, 2], "b": [3, -4]}, ["x", "y"]
    )
    with pytest.raises(ValueError, match=r"-4 at \(y, b\)"):
        complete(frame, loss="poisson")


@pytest.mark.parametrize("loss", ["logistic", "poisson", "huber"])
@pytest.mark.parametrize("value", [0.0, 1.0])
@pytest.mark.halved
def test_constant_data_are_predicted_as_that(loss, value):
    data = np.where(np.eye(12, 9), np.nan, value)
    assert np.abs(complete(data, loss=loss).to_dense() - value).max() < 0.05
