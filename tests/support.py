"""Problems with known answers, and dense recomputations to check results against."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest

from pymanopt_rankadapt import BoundedRank, RankAdaptive

STRATEGIES = ["auto", "zhou", "gao-absil"]


def orthonormal(rng, rows, columns):
    return np.linalg.qr(rng.standard_normal((rows, columns)))[0]


def gaussian(rng, shape, dtype=float):
    draw = rng.standard_normal(shape)
    return draw if dtype is float else draw + 1j * rng.standard_normal(shape)


def in_backend(name, manifold):
    """A backend's decorator, its array functions, and its way to take an array."""
    decorate = getattr(pymanopt.function, name)(manifold)
    if name == "pytorch":
        torch = pytest.importorskip("torch")
        return decorate, torch, torch.from_numpy
    return decorate, pytest.importorskip(f"{name}.numpy"), np.asarray


def random_point(rng, m, n, rank):
    s = np.sort(rng.uniform(0.1, 1, rank))[::-1].copy()
    return orthonormal(rng, m, rank), s, orthonormal(rng, n, rank).T


def with_spectrum(rng, m, n, s):
    return (orthonormal(rng, m, len(s)) * s) @ orthonormal(rng, n, len(s)).T


def low_rank(rng, m, n, rank):
    return rng.standard_normal((m, rank)) @ rng.standard_normal((rank, n))


def dense(point):
    u, s, vt = point
    return (u * s) @ vt


def dense_vector(manifold, point, vector):
    left, right = manifold.as_factors(point, vector)
    return left @ right.T


def truncated(matrix, rank, penalty=0.0):
    u, s, vt = np.linalg.svd(matrix, full_matrices=False)
    return dense((u[:, :rank], np.maximum(s[:rank] - penalty, 0), vt[:rank]))


def error(found, truth):
    found = dense(found) if isinstance(found, tuple) else found
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def split(point, matrix):
    """The tangent and normal parts of a matrix at a point."""
    u, _, vt = point
    normal = matrix - u @ (u.T @ matrix)
    normal = normal - normal @ vt.T @ vt
    return matrix - normal, normal


def dense_stationarity(point, gradient, k, penalty=0.0):
    u, s, vt = point
    tangent, normal = split(point, gradient)
    top = np.linalg.svd(normal, compute_uv=False)[: k - len(s)]
    inside = np.linalg.norm(tangent + penalty * u @ vt)
    return np.hypot(inside, np.linalg.norm(np.maximum(top - penalty, 0)))


def assert_valid(point, k):
    u, s, vt = point
    assert len(s) <= k
    assert np.all(s > 0) and np.all(np.diff(s) <= 0)
    np.testing.assert_allclose(u.T @ u, np.eye(len(s)), atol=1e-12)
    np.testing.assert_allclose(vt @ vt.T, np.eye(len(s)), atol=1e-12)


def problem_of(manifold, cost, kind=pymanopt.Problem, **options):
    return kind(manifold, pymanopt.function.autograd(manifold)(cost), **options)


def approximation(target, k, kind=pymanopt.Problem, **options):
    """The problem ‖X − target‖², in autograd."""

    def cost(u, s, vt):
        return anp.sum(((u * s) @ vt - target) ** 2)

    return problem_of(BoundedRank(*target.shape, k), cost, kind, **options)


def solve(problem, start=None, **options):
    return RankAdaptive(verbosity=0, **options).run(problem, initial_point=start)


def sample(rng, matrix, count, least=0):
    """Triplets of distinct random cells, at least ``least`` in each row and column."""
    m, n = matrix.shape
    while True:
        rows, cols = np.divmod(rng.choice(m * n, int(count), replace=False), n)
        counts = np.bincount(rows, minlength=m), np.bincount(cols, minlength=n)
        if min(count.min() for count in counts) >= least:
            return matrix[rows, cols], (rows, cols)


def oversampled(rng, matrix, rank, factor):
    return sample(rng, matrix, factor * (sum(matrix.shape) - rank) * rank, rank)
