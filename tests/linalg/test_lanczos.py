"""The Krylov reduction, against dense solves and dense spectra."""

import numpy as np
import pytest
import scipy.linalg
from support import error, orthonormal

from pymanopt_rankadapt.linalg.lanczos import Lanczos
from pymanopt_rankadapt.linalg.thin import NotFinite


def system(values, is_preconditioned=False):
    """A matrix with this spectrum, the inverse of a preconditioner, and a gradient."""
    rng, n = np.random.default_rng(0), len(values)
    q = orthonormal(rng, n, n)
    metric = np.diag(rng.uniform(0.1, 10, n) if is_preconditioned else np.ones(n))
    return (q * values) @ q.T, metric, rng.standard_normal(n)


def reduced(matrix, metric, gradient, depth=100):
    return Lanczos(matrix.dot, lambda x: x / metric.diagonal(), gradient, depth)


@pytest.mark.parametrize("is_preconditioned", [False, True])
@pytest.mark.parametrize("damping", [0, 0.3])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_the_minimizer_is_that_of_a_dense_solve(is_preconditioned, damping, scale):
    matrix, metric, gradient = system(scale * np.logspace(0, 4, 30), is_preconditioned)
    found = reduced(matrix, metric, gradient).minimize(scale * damping, 1e-12)
    damped = matrix + scale * damping * metric
    x = -np.linalg.solve(damped, gradient)
    assert error(found.x, x) < 1e-9
    assert found.gain / -(gradient @ x + x @ matrix @ x / 2) == pytest.approx(1)
    assert found.curvature * (x @ metric @ x) / (x @ damped @ x) == pytest.approx(1)


def test_a_negative_eigenvalue_counts_as_its_size():
    values = np.array([-5, -0.5, 0.2, 1, 3, 8])
    matrix, metric, gradient = system(values)
    found = reduced(matrix, metric, gradient).minimize(0, 1e-12)
    assert error(found.x, -np.linalg.solve(system(abs(values))[0], gradient)) < 1e-10


def test_a_shallow_space_gives_the_minimizer_within_it():
    matrix, metric, gradient = system(np.linspace(1, 9, 30))
    powers = [np.linalg.matrix_power(matrix, i) @ gradient for i in range(4)]
    q = np.linalg.qr(np.transpose(powers))[0]
    found = reduced(matrix, metric, gradient, depth=4).minimize(0, 0)
    assert error(found.x, -q @ np.linalg.solve(q.T @ matrix @ q, gradient @ q)) < 1e-10


def test_a_rough_solve_ends_early_and_can_be_resumed():
    matrix, metric, gradient = system(np.linspace(1, 20, 80))
    lanczos = reduced(matrix, metric, gradient)
    for tolerance, most in (1e-2, 20), (1e-8, 60):
        x = lanczos.minimize(0, tolerance).x
        assert error(-matrix @ x, gradient) <= tolerance and lanczos.size <= most


@pytest.mark.parametrize("is_preconditioned", [False, True])
def test_the_extremes_are_those_of_the_pencil(is_preconditioned):
    matrix, metric, gradient = system(np.linspace(-2, 7, 25), is_preconditioned)
    lanczos = reduced(matrix, metric, gradient)
    assert lanczos.grow(25) and not lanczos.grow(1)
    values, vectors = scipy.linalg.eigh(matrix, metric)
    least, greatest, vector = lanczos.extremes()
    np.testing.assert_allclose([least, greatest], values[[0, -1]], rtol=1e-10)
    assert abs(vector @ metric @ vectors[:, 0]) == pytest.approx(1, 1e-10)


def test_a_projector_confines_the_solve():
    matrix, _, gradient = system(np.linspace(1, 9, 20))
    q = orthonormal(np.random.default_rng(1), 20, 12)
    lanczos = Lanczos(matrix.dot, (q @ q.T).dot, gradient, 20, is_projector=True)
    x = -q @ np.linalg.solve(q.T @ matrix @ q, gradient @ q)
    assert error(lanczos.minimize(0, 1e-10).x, x) < 1e-9


def test_an_invariant_space_stops_growing():
    lanczos = reduced(np.diag(np.repeat([1.0, 4.0], 8)), np.eye(16), np.ones(16))
    assert lanczos.grow(10) and lanczos.size == 2
    np.testing.assert_allclose(lanczos.minimize(0, 0).x, np.repeat([-1, -0.25], 8))


def test_a_zero_gradient_and_a_product_that_is_not_finite():
    found = reduced(np.eye(3), np.eye(3), np.zeros(3)).minimize(0, 1e-8)
    assert not found.x.any() and found.gain == 0
    with pytest.raises(NotFinite):
        reduced(np.full((3, 3), np.nan), np.eye(3), np.ones(3)).minimize(0, 1e-8)
