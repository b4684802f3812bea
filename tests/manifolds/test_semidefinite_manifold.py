import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.manifolds import Product, Sphere
from pymanopt.optimizers import ConjugateGradient, TrustRegions
from support import error, gaussian, problem_of

from pymanopt_rankadapt import BoundedRankPSD

SETS = [{}, {"trace": 2.0}, {"diagonal": np.linspace(1, 3, 7)}]
each_set = pytest.mark.parametrize("options", SETS, ids=["plain", "trace", "diagonal"])
each_field = pytest.mark.parametrize("dtype", [float, complex])


def misfit(y, target):
    return anp.sum(anp.abs(y @ anp.conj(y).T - target) ** 2)


@pytest.fixture(autouse=True)
def seeded():
    np.random.seed(0)


@each_set
@each_field
def test_derivatives_agree_with_differences(options, dtype):
    manifold = BoundedRankPSD(7, 3, dtype=dtype, **options)
    target = gaussian(np.random.default_rng(0), (7, 7), dtype)
    problem, y = (
        problem_of(manifold, lambda y: misfit(y, target)),
        manifold.random_point(),
    )
    a, b = (manifold.random_tangent_vector(y) for _ in range(2))
    behind, here, ahead = (
        problem.cost(manifold.exp(y, t * a)) for t in (-1e-4, 0, 1e-4)
    )
    inner = manifold.inner_product
    slope = inner(y, problem.riemannian_gradient(y), a)
    assert slope == pytest.approx((ahead - behind) / 2e-4, rel=1e-6)
    images = [problem.riemannian_hessian(y, x) for x in (a, b)]
    assert inner(y, images[0], a) == pytest.approx(
        (ahead + behind - 2 * here) / 1e-8, 1e-4
    )
    assert inner(y, images[0], b) == pytest.approx(inner(y, images[1], a))
    basis = [manifold.random_tangent_vector(y).view(float).ravel() for _ in range(50)]
    assert np.linalg.matrix_rank(basis, 1e-9) == manifold.dim


@each_set
@each_field
@pytest.mark.parametrize("solver", [ConjugateGradient, TrustRegions])
def test_stock_solvers_alone_and_in_a_product(options, dtype, solver):
    manifold = BoundedRankPSD(7, 2, dtype=dtype, **options)
    truth = manifold.random_point()
    target = truth @ truth.conj().T
    assert manifold.dist(manifold.as_point(target), truth) < 1e-10
    alone = solver(verbosity=0).run(problem_of(manifold, lambda y: misfit(y, target)))
    both = problem_of(
        Product([manifold, Sphere(3)]), lambda y, x: misfit(y, target) + x[0]
    )
    for y in alone.point, solver(verbosity=0).run(both).point[0]:
        assert error(y @ y.conj().T, target) < 1e-5


@pytest.mark.parametrize(
    "options",
    [
        {"trace": 0},
        {"diagonal": -1},
        {"diagonal": [1, 0, 1]},
        {"diagonal": [1, 1]},
        {"trace": 3, "diagonal": 1},
        {"dtype": int},
    ],
)
def test_bad_arguments_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        BoundedRankPSD(3, 2, **options)
