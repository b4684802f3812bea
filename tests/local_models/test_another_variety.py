"""A third variety, made of this file alone: nonnegative diagonal matrices.

Their rank is the number of nonzero entries, so least squares on them is sparse
nonnegative least squares.
"""

import numpy as np
import pymanopt
import pytest
import scipy.optimize
from support import solve

from pymanopt_rankadapt.linalg.partial_svd import Triplets
from pymanopt_rankadapt.local_models import LocalModel, Variety, variety_of
from pymanopt_rankadapt.manifolds import RankBounded
from pymanopt_rankadapt.manifolds.points import Point
from pymanopt_rankadapt.objective.iterate import Iterate
from pymanopt_rankadapt.objective.layout import Layout
from pymanopt_rankadapt.objective.normal import Spectrum
from pymanopt_rankadapt.verification import Certificate, Finding, Verdict


class Diagonals(RankBounded):
    """A point is the vector on the diagonal. Pymanopt's solvers are not served."""

    inner_product = norm = projection = None
    random_point = random_tangent_vector = zero_vector = None

    def __init__(self, n, k):
        self.shape, self.max_rank, self.dtype = (n, n), k, float
        super().__init__("Nonnegative diagonal matrices", k)


def components(sizes, places, n):
    axes = np.eye(n)[:, places]
    return Point(axes, sizes, axes.T)


class Entry(Iterate):
    other_factors = other_gradients = ()

    def __init__(self, problem, x):
        self.x, self.cost = x, problem.cost(x)
        self.whole = problem.euclidean_gradient(x)
        self.places = np.argsort(-x)[: np.count_nonzero(x)]
        self.point = components(x[self.places], self.places, len(x))
        self.gradient_norm = np.linalg.norm(self.slopes)

    slopes = property(lambda self: self.whole[self.places])
    gradient_parts = property(lambda self: (self.slopes,))

    def slope(self, left, right):
        return self.whole @ np.sum(left * right, axis=1)


class Roots(LocalModel):
    """The coordinates are the square roots of the nonzero entries."""

    def __init__(self, variety, roots, iterate=None):
        self.variety, self.roots = variety, roots
        self.iterate = self.regularized = iterate or variety.iterate(roots**2)
        self.gradient = 2 * roots * self.iterate.whole

    def line(self, direction):
        return lambda step: Roots(self.variety, self.roots + step * direction)

    def tangent(self, vector):
        return vector * (self.roots != 0)

    def times(self, vector, is_exact):
        step = 1e-8 * np.linalg.norm(self.roots) / np.linalg.norm(vector)
        return (self.line(vector)(step).gradient - self.gradient) / step

    def length(self, vector):
        return np.linalg.norm(2 * self.roots * vector)


class DiagonalVariety(Variety):
    def __init__(self, manifold, problem, budget, rng):
        super().__init__(Layout(manifold), budget, rng)
        self.problem = problem

    def iterate(self, x):
        self.budget.spend_evaluation()
        return Entry(self.problem, x)

    def describe(self):
        return "diagonal"

    def start(self, initial_point):
        return self.iterate(np.zeros(self.shape[0])), None

    def first_iterate(self, initial_point):
        return self.iterate(initial_point)

    def evaluate(self, point, other_factors, skips_constraint=False):
        return self.iterate(self.arguments(point)[0])

    def arguments(self, point):
        return [point.u**2 @ point.s]

    def public_point(self, iterate):
        return iterate.x

    def normal_spectrum(self, iterate, count, tolerance, floor, **hints):
        free = np.flatnonzero(iterate.x == 0)
        free = free[np.argsort(iterate.whole[free])]
        axes, values, _ = components(-iterate.whole[free], free, len(iterate.x))
        return Spectrum(Triplets(-axes, values, axes, 0 * values), 0.0)

    def local_model(self, iterate, regularization, step):
        return Roots(self, np.sqrt(iterate.x), iterate)

    def random_point(self, rank):
        n = self.shape[0]
        return components(np.ones(rank), self.rng.choice(n, rank, replace=False), n)

    def shrinks_excess_rank(self, iterate):
        return True


variety_of.register(Diagonals, DiagonalVariety)


@pytest.fixture(autouse=True)
def own_verifier(monkeypatch):
    """The verifier knows two varieties. This one's test is that of Kuhn and Tucker."""

    def judge(problem, x, criteria, hints, rng):
        gradient = problem.euclidean_gradient(x)
        least = 1e-9 * np.linalg.norm(problem.euclidean_gradient(0 * x))
        is_solved = np.linalg.norm(gradient[x > 0]) <= least
        is_global = is_solved and gradient.min() >= -least
        is_full = np.count_nonzero(x) == problem.manifold.max_rank
        passes = is_global or (is_solved and is_full)
        return Verdict(
            Finding.CONVERGED if passes else Finding.NOT_STATIONARY,
            certificate=Certificate(is_global, np.inf, 0.0, passes and not is_global),
        )

    monkeypatch.setattr("pymanopt_rankadapt.solver.verdicts.judge", judge)


def least_squares(design, target, k):
    manifold = Diagonals(design.shape[1], k)
    cost = pymanopt.function.autograd(manifold)(
        lambda x: ((design @ x - target) ** 2).sum()
    )
    return pymanopt.Problem(manifold, cost)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_the_engine_solves_nonnegative_least_squares(seed, unit):
    rng = np.random.default_rng(seed)
    design, target = rng.standard_normal((40, 20)), unit * rng.standard_normal(40)
    best = scipy.optimize.nnls(design, target)[0]
    result = solve(least_squares(design, target, 20), convex=True)
    assert result.certificate.global_minimum and result.rank == np.count_nonzero(best)
    np.testing.assert_allclose(result.point, best, atol=1e-8 * unit)


def test_the_bound_on_its_rank_holds_and_is_reported():
    target = np.array([1.0, 5.0, -7.0, 3.0, 2.0])
    result = solve(least_squares(np.eye(5), target, 2), convex=True)
    assert result.converged and result.certificate.rank_limited
    np.testing.assert_allclose(result.point, [0, 5, 0, 3, 0], atol=1e-8)
