"""Gaps in runs, error bars, and answers that the seed does not change."""

import numpy as np
import pytest
from support import low_rank

from pymanopt_rankadapt import complete
from pymanopt_rankadapt.applications.completion.readers import read
from pymanopt_rankadapt.applications.tables.gaps import Gaps, gaps_of
from pymanopt_rankadapt.applications.tables.spectra import has_tastes


def rmse(values):
    return np.sqrt(np.mean(values**2))


def walks(seed, shape=(120, 24)):
    """Random walks, of which three in ten stop early. Also an oracle's error."""
    rng, (m, n) = np.random.default_rng(seed), shape
    values = 5 * rng.normal(size=(m, 1)) + rng.normal(size=shape).cumsum(axis=1)
    gaps = (rng.random((m, 1)) < 0.3) & (np.arange(n) >= (end := 2 * n // 3))
    return values, gaps, rmse((values - values[:, [end - 1]])[gaps])


def test_shapes_are_told_from_scattered_gaps():
    gaps = walks(0)[1]
    rng = np.random.default_rng(0)
    uneven = rng.random(gaps.shape) < np.outer(rng.random(120), rng.random(24))
    for mask, wanted in (
        (gaps, Gaps(is_along=True)),
        (gaps.T, Gaps(is_down=True)),
        (rng.permutation(gaps, axis=1), Gaps(is_along=True)),
        (uneven, Gaps()),
    ):
        assert gaps_of(read(np.where(mask, np.nan, 1))) == wanted


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
@pytest.mark.halved
def test_dropouts_are_filled_nearly_at_best_and_reported_truly(seed, turn):
    values, gaps, best = walks(seed)
    data = turn(np.where(gaps, np.nan, values))
    model = complete(data)
    found = rmse((turn(model.to_dense()) - values)[gaps])
    assert found < 1.2 * best and 1 / 1.5 < found / model.validation_error < 1.5
    stds = turn(model.predict(*np.indices(data.shape), return_std=True)[1])
    assert (stds[gaps[:, -1], -1] > 1.5 * stds[gaps[:, -1], 16]).all()
    np.testing.assert_array_equal(complete(data, seed=7).to_dense(), model.to_dense())


def test_dropouts_in_a_large_panel_are_reported_truly():
    values, gaps, _ = walks(0, (210, 210))
    model = complete(np.where(gaps, np.nan, values), max_rank=12)
    found = rmse((model.to_dense() - values)[gaps])
    assert model.method == "nuclear" and 1 / 1.5 < found / model.validation_error < 1.5


@pytest.mark.parametrize(("shape", "share"), [((600, 12), 0.25), ((400, 300), 0.85)])
def test_intervals_cover_in_quiet_and_in_noisy_columns(shape, share):
    rng, third = np.random.default_rng(0), shape[1] // 3
    values = rng.normal(low_rank(rng, *shape, 2), np.geomspace(0.1, 1, shape[1]))
    gaps = rng.random(shape) < share
    gaps[0], gaps[1, 2:], gaps[1, :2] = True, True, False
    model = complete(np.where(gaps, np.nan, values))
    means, stds = model.predict(*np.indices(shape), return_std=True)
    is_covered = np.abs(means - values) < 1.645 * stds
    for part in np.s_[:, :third], np.s_[:, -third:]:
        assert 0.85 < is_covered[part][gaps[part]].mean() < 0.95
    assert stds[0].mean() > stds[1].mean() > stds[2:].mean()


@pytest.mark.parametrize("noise", [0, 0.1])
def test_halves_that_share_one_column_are_not_called_exact(noise):
    rng = np.random.default_rng(0)
    values = rng.normal(low_rank(rng, 100, 11, 2), noise)
    gaps = np.zeros(values.shape, dtype=bool)
    gaps[:50, 6:] = gaps[50:, :5] = True
    data = np.where(gaps, np.nan, values)
    if noise:
        model = complete(data)
    else:
        with pytest.warns(match="undetermined"):
            model = complete(data)
        np.testing.assert_array_equal(model.is_fallback(*np.indices(gaps.shape)), gaps)
    found = rmse((model.to_dense() - values)[gaps])
    assert found < values.std() and 1 / 1.5 < found / model.validation_error < 1.5


def test_a_weak_component_is_found_under_every_seed():
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 500, 400, 1) / 2 + low_rank(rng, 500, 400, 6) / 5
    cells = np.nonzero(rng.random(truth.shape) < 0.15)
    data = rng.normal(truth[cells], 0.8), cells
    errors = [rmse(complete(data, seed=x).to_dense() - truth) for x in range(3)]
    assert np.ptp(np.hypot(errors, 0.8)) < 0.005 * 0.8


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_an_empty_row_of_signs_or_counts_gets_the_columns_means(loss):
    rng = np.random.default_rng(0)
    x = low_rank(rng, 150, 12, 1) + rng.normal(size=(150, 1))
    data = rng.poisson(np.exp(x / 2)) if loss == "poisson" else rng.logistic(2 * x) > 2
    model = complete(np.vstack([data, np.full(12, np.nan)]), loss=loss)
    means, stds = model.predict(150, np.arange(12), return_std=True)
    np.testing.assert_allclose(means, data.mean(axis=0), rtol=0.05)
    np.testing.assert_allclose(stds, data.std(axis=0), rtol=0.1)


def test_lines_are_followed_after_they_drop_out_at_a_threshold():
    errors = []
    for rng in map(np.random.default_rng, range(3)):
        values = rng.normal(150 - np.arange(20) * rng.uniform(1, 4, (60, 1)), 0.3)
        gaps = (np.arange(20) > 10) & ((values < 105) | (rng.random((60, 1)) < 0.5))
        filled = complete(np.where(gaps, np.nan, values)).to_dense()
        errors.append(np.sqrt(np.mean((filled - values)[gaps] ** 2)))
    assert np.mean(errors) < 2  # a step along a line is 2.5


@pytest.mark.parametrize("lean", [0.0, 0.5])
def test_tastes_show_among_many_items_that_were_rated_once(lean):
    rng = np.random.default_rng(0)
    signs = np.outer(rng.choice([-1, 1], 300), rng.choice([-1, 1], 200))
    is_seen = np.hstack(
        [rng.random(signs.shape) < 0.15 * (1 + lean * signs), np.zeros((300, 900))]
    )
    is_seen[rng.choice(10, 900), np.arange(200, 1100)] = 1
    assert has_tastes(read(np.where(is_seen, 1, np.nan))) == (lean > 0)
