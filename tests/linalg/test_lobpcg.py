"""The least eigenpairs outside a subspace, against the dense spectrum."""

import numpy as np
import pytest
import scipy.linalg
from support import gaussian

from pymanopt_rankadapt.linalg.lobpcg import all_eigenpairs, least_eigenpairs

N = 60
SPECTRA = {
    "indefinite": np.linspace(-1, 3, N),
    "tied": np.repeat([-2.0, 1.0], [10, N - 10]),
    "singular": np.maximum(np.linspace(-1, 3, N), 0),
    "tiny": np.linspace(-1e-30, 3e-30, N),
    "zero": np.zeros(N),
}
dtypes = pytest.mark.parametrize("dtype", [float, complex])


def operator(rng, values, excluded, dtype):
    """A Hermitian matrix, some columns, and its compression to their complement."""
    q, other = np.linalg.qr(gaussian(rng, (2, N, N), dtype))[0]
    matrix, rest = (q * values) @ q.conj().T, other[:, excluded:]
    return matrix, other[:, :excluded], rest.conj().T @ matrix @ rest


def assert_consistent(found, matrix, exclude, size):
    both = np.hstack([exclude, found.vectors])
    np.testing.assert_allclose(both.conj().T @ both, np.eye(both.shape[1]), atol=1e-11)
    left = matrix @ found.vectors - found.vectors * found.values
    left -= exclude @ (exclude.conj().T @ left)
    residuals = np.linalg.norm(left, axis=0)
    np.testing.assert_allclose(found.residuals, residuals, atol=1e-11 * size)


@dtypes
@pytest.mark.parametrize("excluded", [0, 7, N - 1, N])
def test_the_whole_spectrum_outside_some_columns(dtype, excluded):
    rng = np.random.default_rng(0)
    matrix, exclude, inside = operator(rng, SPECTRA["indefinite"], excluded, dtype)
    found = all_eigenpairs(matrix.dot, exclude)
    np.testing.assert_allclose(found.values, np.linalg.eigvalsh(inside), atol=1e-12)
    assert_consistent(found, matrix, exclude, 1)


@dtypes
@pytest.mark.parametrize("name", SPECTRA)
@pytest.mark.parametrize(("excluded", "width"), [(0, 1), (7, 4), (N - 12, 4)])
def test_the_least_eigenpairs_match_the_dense_ones(dtype, name, excluded, width):
    rng, size = np.random.default_rng(0), np.abs(SPECTRA[name]).max()
    matrix, exclude, inside = operator(rng, SPECTRA[name], excluded, dtype)

    def is_enough(step, values, residuals):
        assert step < 500
        return residuals.max() <= 1e-9 * size

    start = gaussian(rng, (N, width), dtype)
    found = least_eigenpairs(matrix.dot, exclude, start, rng, is_enough)
    least = scipy.linalg.eigvalsh(inside)[:width]
    np.testing.assert_allclose(found.values, least, atol=1e-12 * size)
    assert_consistent(found, matrix, exclude, size)


@dtypes
def test_early_values_are_falling_upper_bounds(dtype):
    rng, seen = np.random.default_rng(0), []
    matrix, exclude, inside = operator(rng, SPECTRA["indefinite"], 5, dtype)

    def is_enough(step, values, residuals):
        seen.append(values.copy())
        return step == 4

    start = gaussian(rng, (N, 3), dtype)
    found = least_eigenpairs(matrix.dot, exclude, start, rng, is_enough)
    values = np.linalg.eigvalsh(inside)
    assert len(seen) == 4 and np.all(np.diff([*seen, values[:3]], axis=0) < 0)
    assert np.all(np.abs(found.values - values[:, None]).min(axis=0) <= found.residuals)
    assert_consistent(found, matrix, exclude, 1)
