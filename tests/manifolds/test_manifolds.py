import pickle
import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from pymanopt.manifolds import FixedRankEmbedded
from scipy.sparse.linalg import aslinearoperator
from support import (
    assert_valid,
    dense,
    dense_vector,
    low_rank,
    orthonormal,
    random_point,
    split,
    truncated,
    with_spectrum,
)

from pymanopt_rankadapt import BoundedRank, BoundedRankSphere
from pymanopt_rankadapt.manifolds.points import Point
from pymanopt_rankadapt.manifolds.retraction import TangentLine

SIZES = [(9, 7, 4), (6, 11, 6), (1, 5, 1), (2, 2, 1), (70, 60, 3)]
CASES = [(m, n, k, r) for m, n, k in SIZES for r in range(k + 1)]


def close(found, wanted, atol=1e-11):
    np.testing.assert_allclose(found, wanted, atol=atol, rtol=0)


def cone_projection(point, matrix, k):
    tangent, normal = split(point, matrix)
    return tangent + truncated(normal, k - len(point[1]))


@pytest.mark.parametrize(("m", "n", "k", "r"), CASES)
def test_cone_operations_match_dense_formulas(m, n, k, r):
    rng = np.random.default_rng(r)
    manifold, point = BoundedRank(m, n, k), random_point(rng, m, n, r)
    a, b = rng.standard_normal((2, m, n))
    x, y = manifold.projection(point, a), manifold.projection(point, b)
    dense_x, dense_y = (dense_vector(manifold, point, vector) for vector in (x, y))

    close(dense_x, cone_projection(point, a, k), 1e-9)
    close(manifold.inner_product(point, x, y), np.sum(dense_x * dense_y))
    close(dense_vector(manifold, point, 2 * x - y / 4), 2 * dense_x - dense_y / 4)
    for step in (1e-9, 0.01, 1.0, 1e4):
        moved = manifold.retraction(point, step * x)
        assert_valid(moved, k)
        wanted = truncated(dense(point) + step * dense_x, k)
        close(dense(moved), wanted, 1e-12 * max(step * 100, 1))
    other = random_point(rng, m, n, k - r)
    carried = dense_vector(manifold, other, manifold.transport(point, other, x))
    close(carried, cone_projection(other, dense_x, k), 1e-9)
    close(manifold.dist(point, other), np.linalg.norm(dense(point) - dense(other)))


@pytest.mark.parametrize("r", [0, 2, 4])
def test_every_form_of_a_matrix_gives_one_projection(r):
    rng = np.random.default_rng(0)
    manifold, point = BoundedRank(50, 45, 4), random_point(rng, 50, 45, r)
    left, right = rng.standard_normal((50, 6)), rng.standard_normal((45, 6))
    matrix = left @ right.T
    forms = [
        matrix.tolist(),
        scipy.sparse.coo_matrix(matrix),
        aslinearoperator(matrix),
        (left, right),
        (left, np.eye(6), right),
        (left, np.ones(6), right.T),
    ]
    for form in forms:
        found = dense_vector(manifold, point, manifold.projection(point, form))
        close(found, cone_projection(point, matrix, 4), 1e-9)
        close(dense(manifold.as_point(form)), truncated(matrix, 4), 1e-9)


def test_as_point_repairs_factors_and_finds_the_rank():
    rng = np.random.default_rng(0)
    manifold = BoundedRank(8, 6, 5)
    u, _, vt = random_point(rng, 8, 6, 4)
    for factors in [(u, [1, -3, 0, 2], vt), (u + 1, [1, -3, 0, 2], 2 * vt)]:
        point = manifold.as_point(factors)
        assert_valid(point, 3)
        close(dense(point), dense(factors))
    assert len(manifold.as_point(low_rank(rng, 8, 6, 2)).s) == 2
    assert len(manifold.as_point(np.zeros((8, 6))).s) == 0
    assert len(manifold.as_point(with_spectrum(rng, 8, 6, [1, 1e-12])).s) == 2


@pytest.mark.parametrize("scale", [1e-20, 1.0, 1e20])
def test_retraction_stays_accurate_over_many_steps(scale):
    rng = np.random.default_rng(0)
    stratum = BoundedRank(30, 20, 4).stratum(4)
    u, _, vt = random_point(rng, 30, 20, 4)
    point = u, scale * np.logspace(0, -12, 4), vt
    close(stratum.retraction(point, stratum.zero_vector(point)).s / point[1], 1)
    for _ in range(300):
        size = scale * 10 ** rng.uniform(-14, 0)
        vector = stratum.projection(point, size * low_rank(rng, 30, 20, 1))
        wanted = truncated(dense(point) + dense_vector(stratum, point, vector), 4)
        point = stratum.retraction(point, vector)
        close(dense(point), wanted, 1e-12 * point.s[0])
    assert_valid(point, 4)


def test_a_step_to_zero_leaves_the_variety_at_rank_zero_but_not_the_stratum():
    manifold = BoundedRank(3, 3, 2)
    point = manifold.as_point(np.diag([2.0, 1.0, 0.0]))
    back = manifold.projection(point, -dense(point))
    assert len(manifold.retraction(point, back).s) == 0
    assert manifold.stratum(2).retraction(point, back).s.min() > 0


def test_strata_agree_with_pymanopt_where_it_is_right():
    rng = np.random.default_rng(0)
    ours, theirs = BoundedRank(9, 7, 5).stratum(3), FixedRankEmbedded(9, 7, 3)
    point, matrix = random_point(rng, 9, 7, 3), rng.standard_normal((9, 7))
    assert isinstance(ours, FixedRankEmbedded) and ours.dim == theirs.dim
    vector = theirs.projection(point, matrix)
    close(
        dense(ours.retraction(point, vector)), dense(theirs.retraction(point, vector))
    )
    gradient = [rng.standard_normal(part.shape) for part in point]
    converted = (
        x.euclidean_to_riemannian_gradient(point, gradient) for x in (ours, theirs)
    )
    for found, wanted in zip(*converted):
        close(found, wanted)


@pytest.mark.parametrize("gap", [0, 1e-14, 1e-10, 1e-6])
def test_gradient_conversion_at_ties(gap):
    rng = np.random.default_rng(0)
    stratum = BoundedRank(9, 7, 3).stratum(3)
    u, _, vt = random_point(rng, 9, 7, 3)
    s, gradient = np.array([1 + gap, 1, 0.5]), rng.standard_normal((9, 7))
    factors = gradient @ vt.T * s, np.diag(u.T @ gradient @ vt.T), (u * s).T @ gradient
    found = stratum.euclidean_to_riemannian_gradient((u, s, vt), factors)
    close(
        dense_vector(stratum, (u, s, vt), found), split((u, s, vt), gradient)[0], 1e-8
    )


@pytest.mark.parametrize("r", [1, 3])
def test_sphere_operations(r):
    rng = np.random.default_rng(0)
    sphere = BoundedRankSphere(8, 6, 3, radius=2.5)
    point, matrix = sphere.as_point(low_rank(rng, 8, 6, r)), rng.standard_normal((8, 6))
    x, vector = dense(point), sphere.projection(point, matrix)
    wanted = cone_projection(point, matrix - np.sum(matrix * x) / 2.5**2 * x, 3)
    close(dense_vector(sphere, point, vector), wanted)
    nearest = truncated(x + wanted, 3)
    close(
        dense(sphere.retraction(point, vector)), 2.5 * nearest / np.linalg.norm(nearest)
    )
    assert sphere.dim == BoundedRank(8, 6, 3).dim - 1


def test_the_geodesic_on_the_sphere_of_rows_is_a_great_circle():
    sphere = BoundedRankSphere(1, 3, 1)
    point = sphere.as_point([[1.0, 0.0, 0.0]])
    moved = sphere.exp(point, sphere.projection(point, [[0.0, 1.2, 0.0]]))
    close(dense(moved), [[np.cos(1.2), np.sin(1.2), 0]], 1e-9)


def test_operations_take_memory_in_proportion_to_the_factors():
    size, k = 20_000, 4
    rng = np.random.default_rng(0)
    manifold, point = BoundedRank(size, size, k), random_point(rng, size, size, 2)
    cells = rng.integers(size, size=(2, 1000))
    sparse = scipy.sparse.coo_array((0.5 ** np.arange(1000), cells), (size, size))
    tracemalloc.start()
    vector = manifold.projection(point, sparse) + manifold.random_tangent_vector(point)
    moved = manifold.retraction(point, manifold.to_tangent_space(point, vector))
    manifold.norm(moved, manifold.transport(point, moved, vector))
    manifold.as_point(sparse)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40 * (2 * size * k * 8)


@pytest.mark.parametrize("length", [1e-2, 2.9e-3, 1e-4, 1e-9])
@pytest.mark.parametrize("spread", [1, 1e6])
def test_a_short_step_is_near_the_best_approximation(length, spread):
    rng = np.random.default_rng(0)
    u, v = orthonormal(rng, 30, 4), orthonormal(rng, 20, 4)
    point = Point(u, np.geomspace(spread, 1, 4), v.T)
    a, b = rng.standard_normal((30, 4)), rng.standard_normal((20, 4))
    turns = orthonormal(rng, 4, 4), orthonormal(rng, 4, 4)
    step = length / np.linalg.norm(np.vstack([a, b]))
    new, overlap_u, overlap_v = TangentLine(point, a, b, turns).near(step)
    moved = dense(point) + step * (a @ turns[1].T @ v.T + u @ turns[0] @ b.T)
    assert_valid(new, 4)
    assert np.linalg.norm(dense(new) - truncated(moved, 4)) < length**2 + 1e-14 * spread
    np.testing.assert_allclose(overlap_u, new.u.T @ u, atol=length**2 + 1e-14)
    np.testing.assert_allclose(overlap_v, new.vt @ v, atol=length**2 + 1e-14)


def test_manifolds_and_vectors_pickle():
    sphere = BoundedRankSphere(5, 4, 3, radius=2)
    point = sphere.as_point(np.ones((5, 4)))
    vector = sphere.projection(point, np.eye(5, 4))
    twin, stratum, copy = pickle.loads(
        pickle.dumps((sphere, sphere.stratum(2), vector))
    )
    assert (twin.radius, stratum.dim) == (2, 13)
    close(dense_vector(twin, point, copy), dense_vector(sphere, point, vector))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: BoundedRank(4, 3, 0), "k must be an integer from 1 to 3"),
        (lambda: BoundedRank(4, 3, 4), "k must be an integer from 1 to 3"),
        (lambda: BoundedRank(4.0, 3, 1), "m must be an integer"),
        (lambda: BoundedRankSphere(4, 3, 1, radius=0), "radius"),
        (lambda: BoundedRank(4, 3, 2).stratum(3), "r must be an integer from 0 to 2"),
        (lambda: BoundedRank(4, 3, 2).as_point(np.ones((3, 4))), "shape"),
        (lambda: BoundedRank(1, 1, 1).as_point([[1j]]), "complex"),
        (lambda: BoundedRank(1, 1, 1).as_point([[np.nan]]), "finite"),
        (lambda: BoundedRankSphere(1, 1, 1).as_point([[0]]), "nonzero"),
    ],
)
def test_invalid_arguments(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
