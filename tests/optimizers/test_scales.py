"""Convex problems whose parts differ hugely in scale: right values, honest claims."""

import itertools

import autograd.numpy as anp
import numpy as np
import pytest
from support import dense, error, gaussian, problem_of, solve

from pymanopt_rankadapt import BoundedRank, BoundedRankPSD, ConstrainedProblem, Status

ridges = pytest.mark.parametrize("ridge", [1e-6, 1e-9, 1e-10, 1e-12])
orders_and_units = pytest.mark.parametrize(("n", "unit"), [(3, 1), (3, 1e4), (6, 1e-3)])
sides = pytest.mark.parametrize("side", [1e-2, 1, 1e2, 1e3, 1e4])
sensor_counts = pytest.mark.parametrize("count", [3, 6])


def solve_convex(problem):
    return solve(problem, convex=True, max_time=20)


def certified(problem):
    result = solve_convex(problem)
    assert result.status is Status.CONVERGED
    assert result.certificate.global_minimum is True
    return result


def diagonal(y):
    return anp.sum(y * y, axis=1)


def largest_determinant(n, ridge, **constraints):
    def cost(y):
        return -anp.linalg.slogdet(y @ y.T + ridge * np.eye(n))[1]

    return problem_of(BoundedRankPSD(n, n), cost, ConstrainedProblem, **constraints)


@ridges
@orders_and_units
@pytest.mark.halved
def test_the_largest_determinant_under_a_bounded_diagonal(ridge, n, unit):
    best, ridge = unit * np.arange(1.0, n + 1), unit * ridge
    result = certified(
        largest_determinant(n, ridge, inequalities=lambda y: diagonal(y) - best)
    )
    # Hadamard's inequality makes the answer diagonal.
    assert result.cost == pytest.approx(-np.log(best + ridge).sum(), abs=1e-6)
    assert error(result.point @ result.point.T, np.diag(best)) < 1e-5


@ridges
@orders_and_units
@pytest.mark.halved
def test_the_largest_determinant_under_a_weighted_trace(ridge, n, unit):
    d, ridge = np.arange(1.0, n + 1), unit * ridge
    result = certified(
        largest_determinant(n, ridge, equalities=lambda y: d @ diagonal(y) - n * unit)
    )
    # The terms of the weighted trace of X + ridge I are equal.
    best = (unit + ridge * d.mean()) / d
    assert result.cost == pytest.approx(-np.log(best).sum(), abs=1e-6)
    assert error(result.point @ result.point.T, np.diag(best - ridge)) < 1e-5


def network(count, side):
    """Sensors in a square, and equations for the Gram matrix of axes and sensors."""
    sensors = side * np.random.default_rng(0).uniform(0.1, 0.9, (count, 2))
    corners, each = side * np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.eye(count)
    links = np.array(
        [[*corner, *-a] for corner in corners for a in each]
        + [[0, 0, *(a - b)] for a, b in itertools.combinations(each, 2)]
    )
    ranges = diagonal(links @ np.vstack([np.eye(2), sensors]))

    def equations(y):
        block = (y[:2] @ y[:2].T - np.eye(2))[np.triu_indices(2)]
        return anp.concatenate([block, diagonal(links @ y) - ranges])

    return BoundedRankPSD(count + 2, count + 2), equations, sensors


def assert_located(result, sensors):
    y = result.point
    assert error(y[2:] @ y[:2].T, sensors) < 1e-5
    assert error(y[:2] @ y[:2].T, np.eye(2)) < 1e-5


@sides
@sensor_counts
@pytest.mark.halved
def test_sensors_are_located_by_the_least_trace(side, count):
    manifold, equations, sensors = network(count, side)
    problem = problem_of(
        manifold, lambda y: anp.sum(y * y), ConstrainedProblem, equalities=equations
    )
    result = certified(problem)
    assert_located(result, sensors)
    assert result.cost == pytest.approx(2 + np.sum(sensors**2), 1e-6)


@sides
@sensor_counts
@pytest.mark.halved
def test_sensors_are_located_by_least_squares(side, count):
    manifold, equations, sensors = network(count, side)
    result = certified(problem_of(manifold, lambda y: anp.sum(equations(y) ** 2)))
    assert_located(result, sensors)
    assert result.rank == 2 and result.cost**0.5 < 1e-7 * max(1, side**2)


@pytest.mark.parametrize("gain", [1e-3, 1e-5, 1e5])
@pytest.mark.parametrize(("n", "dtype"), [(3, complex), (5, float)])
def test_a_beam_reaches_a_strong_and_a_weak_receiver(gain, n, dtype):
    channels = np.eye(2, n) * [[1], [gain]]

    def powers(y):
        return anp.sum(anp.real(y * anp.conj(y)), axis=1)

    result = certified(
        problem_of(
            BoundedRankPSD(n, n, dtype=dtype),
            lambda y: anp.sum(powers(y)),
            ConstrainedProblem,
            inequalities=lambda y: 1 - powers(channels @ y),
        )
    )
    np.testing.assert_allclose(powers(channels @ result.point), 1, rtol=1e-5)
    assert result.cost == pytest.approx(1 + gain**-2, 1e-6)


@pytest.mark.parametrize("size", [1, 1e6, 1e10])
@pytest.mark.parametrize("kind", ["equalities", "inequalities"])
@pytest.mark.parametrize("is_semidefinite", [False, True])
@pytest.mark.halved
def test_a_small_contradiction_beside_a_huge_matrix_is_infeasible(
    size, kind, is_semidefinite
):
    target = size * np.diag([1.0, 2.0, 0.0])

    def matrix(*point):
        return point[0] @ point[0].T if is_semidefinite else dense(point)

    result = solve_convex(
        problem_of(
            BoundedRankPSD(3, 3) if is_semidefinite else BoundedRank(3, 3, 3),
            lambda *point: anp.sum((matrix(*point) - target) ** 2),
            ConstrainedProblem,
            **{kind: lambda *point: matrix(*point)[2, 2] * np.array([1, -1]) + [-1, 2]},
        )
    )
    assert result.status is Status.INFEASIBLE and result.violation >= 0.5 - 1e-9
    assert result.certificate.global_minimum is False


@pytest.mark.parametrize("entry", [1e9, 1e12, -1e12])
@pytest.mark.parametrize("n", [4, 12])
@pytest.mark.parametrize("fixed", ["trace", "diagonal"])
def test_the_certificate_agrees_with_its_gap_beside_a_huge_entry(entry, n, fixed):
    c = np.random.default_rng(0).standard_normal((n, n))
    if fixed == "trace":
        c += c.T
        c[0, 0] = entry
        # The coupling of the first row to the others moves this by about n / entry.
        least = min(entry, np.linalg.eigvalsh(c[1:, 1:])[0])
    else:
        # On a path, every edge can have the sign that it prefers.
        c = np.diag([entry, *c[0, 2:]], 1)
        c += c.T
        least = -np.abs(c).sum()
    manifold = BoundedRankPSD(n, n, **{fixed: 1})
    result = solve_convex(problem_of(manifold, lambda y: anp.sum(y * (c @ y))))
    gap, excess = result.certificate.duality_gap, result.cost - least
    assert gap >= excess - 1e-7 * abs(least)
    if result.certificate.global_minimum:
        assert max(gap, excess) <= 1e-5 * abs(least)
    else:
        assert gap > 1e-9 * abs(least)


@pytest.mark.parametrize(("n", "k"), [(3, 3), (3, 1), (8, 4)])
@pytest.mark.parametrize("weight", [1e-8, 1, 1e8])
def test_a_semidefinite_minimum_at_zero_has_rank_zero(n, k, weight):
    result = certified(
        problem_of(BoundedRankPSD(n, k), lambda y: weight * anp.sum((y @ y.T) ** 2))
    )
    assert result.rank == 0 and result.point.shape == (n, 0) and result.cost == 0


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("units", [(100, 10, 1, 0.1), (1, 30, 1, 300, 10)])
@pytest.mark.parametrize("undoes_units", [False, True])
@pytest.mark.halved
def test_an_exact_metric_for_features_in_different_units_is_certified(
    seed, units, undoes_units
):
    rng, n = np.random.default_rng(seed), len(units)
    data, factor = gaussian(rng, (100, n)) * units, gaussian(rng, (n, n))
    if undoes_units:
        factor /= np.array(units)[:, None]
    lengths = diagonal(data @ factor)

    def cost(y):
        return anp.sum((diagonal(data @ y) - lengths) ** 2)

    result = certified(problem_of(BoundedRankPSD(n, n), cost))
    assert result.rank == n and result.certificate.rank_limited is False
    assert error(result.point @ result.point.T, factor @ factor.T) < 1e-5
