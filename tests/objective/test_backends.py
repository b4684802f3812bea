import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import TrustRegions
from support import error, low_rank, solve, with_spectrum

from pymanopt_rankadapt import BoundedRank

RNG = np.random.default_rng(0)
TARGET, WEIGHTS = low_rank(RNG, 25, 18, 3), RNG.uniform(0.5, 1, (25, 18))
MANIFOLD = BoundedRank(25, 18, 7)


def problem_in(backend):
    target, weights, wrap = TARGET, WEIGHTS, lambda function: function
    if backend == "jax":
        wrap = pytest.importorskip("jax").jit
    elif backend == "pytorch":
        target, weights = map(
            pytest.importorskip("torch").from_numpy, (target, weights)
        )
    decorate = getattr(pymanopt.function, backend)(MANIFOLD)

    def cost(u, s, vt):
        return (weights * ((u * s) @ vt - target) ** 2).sum()

    def gradient(u, s, vt):
        return 2 * weights * ((u * s) @ vt - target)

    given = decorate(gradient) if backend == "numpy" else None
    return pymanopt.Problem(MANIFOLD, decorate(wrap(cost)), euclidean_gradient=given)


@pytest.mark.parametrize("backend", ["autograd", "jax", "pytorch", "numpy"])
def test_every_backend_gives_the_same_answer(backend):
    problem = problem_in(backend)
    for inner in [None] if backend == "numpy" else [None, TrustRegions()]:
        result = solve(problem, inner=inner)
        assert (result.rank, result.converged) == (3, True)
        assert error(result.point, TARGET) < 1e-8


def test_a_jitted_cost_sees_few_widths():
    jax = pytest.importorskip("jax")
    target = with_spectrum(np.random.default_rng(0), 90, 80, 0.25 ** np.arange(12))
    manifold, widths = BoundedRank(90, 80, 20), set()

    @pymanopt.function.jax(manifold)
    @jax.jit
    def cost(u, s, vt):
        widths.add(len(s))
        return (((u * s) @ vt - target) ** 2).sum()

    assert solve(pymanopt.Problem(manifold, cost)).rank == 12
    # The verifier's differences at rank 12, and one more component, have rank 26.
    assert widths <= {8, 16, 24, 32}
