"""``BoundedRankPSD`` with identity diagonal blocks."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions
from support import gaussian, problem_of, solve

from pymanopt_rankadapt import BoundedRankPSD


def blocks(y):
    stack = y.reshape(-1, 3, y.shape[1])
    return stack @ stack.conj().swapaxes(1, 2)


@pytest.mark.parametrize("dtype", [float, complex])
def test_curves_stay_on_the_set_and_agree_to_second_order(dtype):
    rng, manifold = (
        np.random.default_rng(0),
        BoundedRankPSD(12, 5, block=3, dtype=dtype),
    )
    y = manifold.feasible("y", gaussian(rng, (12, 5), dtype))
    vector = manifold.projection(y, gaussian(rng, y.shape, dtype))
    for move in manifold.retraction, manifold.exp:
        assert np.allclose(blocks(move(y, vector)), np.eye(3), atol=1e-12)
    near = [move(y, 1e-3 * vector) for move in (manifold.retraction, manifold.exp)]
    assert np.abs(near[0] - near[1]).max() < 1e-7 < np.abs(near[0] - y).max()


@pytest.mark.parametrize("dtype", [float, complex])
def test_both_kinds_of_solver_recover_rotations(dtype):
    rng, manifold = (
        np.random.default_rng(1),
        BoundedRankPSD(12, 6, block=3, dtype=dtype),
    )
    y = np.linalg.qr(gaussian(rng, (4, 3, 3), dtype))[0].reshape(12, 3)
    truth = y @ y.conj().T
    problem = problem_of(
        manifold, lambda y: -anp.real(anp.sum(anp.conj(y) * (truth @ y)))
    )
    result = solve(problem, convex=True)
    assert result.rank == 3 and result.certificate.global_minimum
    assert np.allclose(result.point @ result.point.conj().T, truth, atol=1e-5)
    if dtype is float:
        start = manifold.feasible("y", gaussian(rng, (12, 6)))
        stock = TrustRegions(verbosity=0).run(problem, initial_point=start)
        assert stock.cost == pytest.approx(-48) and stock.iterations < 30


@pytest.mark.parametrize(
    "options", [{"block": 5}, {"block": 6}, {"block": 3, "trace": 1}]
)
def test_a_block_that_does_not_fit_is_refused(options):
    with pytest.raises(ValueError, match="block"):
        BoundedRankPSD(12, 5, **options)
