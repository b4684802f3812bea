"""The memory of L-BFGS, against dense BFGS updates and dense solves."""

import numpy as np
import pytest
from support import error, orthonormal

from pymanopt_rankadapt.linalg.lbfgs_memory import Memory

N = 12


def hessian(rng):
    q = orthonormal(rng, N, N)
    return (q * np.linspace(1, 10, N)) @ q.T


def dense_inverse(initial, pairs):
    inverse = np.diag(initial)
    for step, change in pairs:
        shear = np.eye(N) - np.outer(step, change) / (step @ change)
        inverse = shear @ inverse @ shear.T + np.outer(step, step) / (step @ change)
    return inverse


def assert_descends_as(memory, pairs, rng):
    initial, gradient = rng.uniform(0.5, 2, N), rng.standard_normal(N)
    given = gradient.copy()
    found = memory.descent(given, lambda x: np.multiply(x, initial, out=x))
    assert error(found, -dense_inverse(initial, pairs) @ gradient) < 1e-10
    np.testing.assert_array_equal(given, gradient)


@pytest.mark.parametrize("depth", [1, 2, 5])
@pytest.mark.parametrize("shrink", [1, 1e-6])
def test_pairs_of_no_one_quadratic_give_the_plain_bfgs_update(depth, shrink):
    rng, memory, pairs = np.random.default_rng(0), Memory(N, depth), []
    assert_descends_as(memory, pairs, rng)
    basis = orthonormal(rng, N, N)
    for i in range(N):
        # Each change leans on the last step, but no step on the last change.
        step = shrink**i * basis[i]
        change = shrink**i * (rng.uniform(1, 3) * basis[i] + basis[i - 1])
        memory.add(step, change, step @ change)
        pairs.append((step, change))
        assert_descends_as(memory, pairs[-depth:], rng)


@pytest.mark.parametrize("depth", [1, 2, 5])
def test_pairs_of_one_quadratic_are_conjugated_to_the_last(depth):
    rng, memory, pairs = np.random.default_rng(0), Memory(N, depth), []
    matrix = hessian(rng)
    for step in rng.standard_normal((N, N)):
        memory.add(step, matrix @ step, step @ matrix @ step)
        for last, change in pairs[-1:]:
            step = step - (step @ change) / (last @ change) * last
        pairs.append((step, matrix @ step))
        assert_descends_as(memory, pairs[-depth:], rng)


def test_a_repeated_pair_is_not_conjugated_to_nothing():
    rng, memory = np.random.default_rng(0), Memory(N, 3)
    step = rng.standard_normal(N)
    change = hessian(rng) @ step
    for _ in range(2):
        memory.add(step, change, step @ change)
    assert_descends_as(memory, [(step, change)], rng)


@pytest.mark.parametrize("depth", [1, 3, N])
def test_unit_steps_solve_a_quadratic_in_one_more_than_its_order(depth):
    rng, memory = np.random.default_rng(0), Memory(N, depth)
    matrix, target, x = hessian(rng), rng.standard_normal(N), np.zeros(N)
    for _ in range(N + 1):
        step = memory.descent(matrix @ x - target, lambda v: np.divide(v, 5, out=v))
        memory.add(step, matrix @ step, step @ matrix @ step)
        x += step
    assert error(x, np.linalg.solve(matrix, target)) < 1e-9
