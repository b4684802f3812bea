import numpy as np
import pytest

from pymanopt_rankadapt.applications.tables.gaussian import (
    Gaussian,
    Prior,
    Table,
    improved,
    independent,
)


def conditional(model, row, target):
    covariance = model.loadings @ model.loadings.T + np.diag(model.noise)
    given = ~np.isnan(row) & (np.arange(len(row)) != target)
    weights = np.linalg.solve(covariance[given][:, given], (row - model.mean)[given])
    links = np.linalg.solve(covariance[given][:, given], covariance[given, target])
    return (
        model.mean[target] + covariance[target, given] @ weights,
        covariance[target, target] - covariance[target, given] @ links,
        (row - model.mean)[given] @ weights,
        given.sum(),
    )


@pytest.mark.parametrize("seed", range(3))
def test_predictions_are_the_conditional_means(seed):
    rng = np.random.default_rng(seed)
    model = Gaussian(
        rng.normal(size=7), rng.normal(size=(7, 2)), rng.uniform(0.1, 1, 7)
    )
    rows = np.where(rng.random((30, 7)) < 0.4, np.nan, rng.normal(size=(30, 7)))
    rows[0] = np.nan
    found = np.stack(Table(rows).predictions(model), axis=-1)
    gaps = np.isnan(rows)
    np.testing.assert_allclose(model.rows(rows)[gaps], found[gaps, 0])
    wanted = [[conditional(model, row, j) for j in range(7)] for row in rows]
    np.testing.assert_allclose(found, wanted, atol=1e-10)


@pytest.mark.parametrize("rank", [2, 5])
def test_em_finds_the_covariance(rank):
    rng = np.random.default_rng(0)
    loadings = rng.normal(size=(6, 2))
    rows = rng.normal(size=(20_000, 2)) @ loadings.T + 0.5 * rng.normal(
        size=(20_000, 6)
    )
    table = Table(np.where(rng.random(rows.shape) < 0.3, np.nan, rows))
    model = improved(table, independent(6), rank, Prior(0.01), 25)
    found = model.loadings @ model.loadings.T + np.diag(model.noise)
    np.testing.assert_allclose(found, np.cov(rows.T), atol=0.05)
