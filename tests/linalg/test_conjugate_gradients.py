"""Conjugate gradients, against dense solves."""

import numpy as np
import pytest
from support import error, orthonormal

from pymanopt_rankadapt.linalg.conjugate_gradients import conjugate_gradients


def system(values):
    rng = np.random.default_rng(0)
    q = orthonormal(rng, len(values), len(values))
    return (q * values) @ q.T, rng.standard_normal(len(values))


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("decades", [0, 6])
def test_the_solution_is_the_dense_one(scale, decades):
    matrix, target = system(np.linspace(1, 50, 40))
    units = scale * np.logspace(0, decades, 40)
    given = units * target
    found = conjugate_gradients(
        (units[:, None] * matrix * units).dot, lambda x: x / units**2, given, 1e-11, 60
    )
    assert found.is_accurate and found.is_definite
    assert error(units * found.x, np.linalg.solve(matrix, target)) < 1e-9
    np.testing.assert_array_equal(given, units * target)


def test_it_takes_a_step_for_each_distinct_eigenvalue():
    matrix, target = system(np.repeat([1.0, 3.0, 10.0], 10))
    found = conjugate_gradients(matrix.dot, np.copy, target, 1e-10, 3)
    assert found.is_accurate and error(matrix @ found.x, target) < 1e-10


def test_a_short_budget_gives_the_minimizer_in_the_krylov_space():
    matrix, target = system(np.linspace(1, 50, 40))
    powers = [np.linalg.matrix_power(matrix, i) @ target for i in range(4)]
    q = np.linalg.qr(np.transpose(powers))[0]
    found = conjugate_gradients(matrix.dot, np.copy, target, 1e-10, 4)
    assert found.is_definite and not found.is_accurate
    assert error(found.x, q @ np.linalg.solve(q.T @ matrix @ q, target @ q)) < 1e-10


def test_an_indefinite_system_is_reported_at_a_point_of_descent():
    matrix, target = system(np.linspace(-1, 9, 20))
    x, is_accurate, is_definite, *_ = conjugate_gradients(
        matrix.dot, np.copy, target, 1e-10, 100
    )
    assert not is_accurate and not is_definite and x @ matrix @ x / 2 < target @ x


def test_a_zero_target_and_a_product_that_is_not_finite():
    found = conjugate_gradients(np.copy, np.copy, np.zeros(3), 1e-10, 5)
    assert found.is_accurate and found.is_definite and not found.x.any()
    with pytest.raises(FloatingPointError, match="not finite"):
        conjugate_gradients(lambda x: x * np.nan, np.copy, np.ones(3), 1e-10, 5)
