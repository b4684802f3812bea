import numpy as np
import pytest
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator
from support import dense, error, low_rank, solve, truncated

from pymanopt_rankadapt import problems


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csc_array, aslinearoperator])
def test_kronecker_weights_have_a_closed_form(form):
    rng = np.random.default_rng(0)
    target = rng.standard_normal((7, 5))
    left, right = (np.eye(n) + 0.2 * rng.standard_normal((n, n)) for n in (7, 5))
    weights = np.kron(right @ right.T, left.T @ left)
    result = solve(problems.weighted_approximation(target, form(weights), 2))
    best = (
        np.linalg.inv(left) @ truncated(left @ target @ right, 2) @ np.linalg.inv(right)
    )
    assert result.converged and error(result.point, best) < 1e-7
    assert result.cost == pytest.approx(np.sum((left @ (best - target) @ right) ** 2))


def test_entrywise_weights_allow_nan_under_zero():
    rng = np.random.default_rng(0)
    truth = low_rank(rng, 30, 20, 2)
    weights = rng.uniform(0.5, 2, truth.shape) * (rng.random(truth.shape) < 0.7)
    result = solve(
        problems.weighted_approximation(np.where(weights, truth, np.nan), weights, 5)
    )
    assert result.rank == 2
    np.testing.assert_allclose(dense(result.point), truth, atol=1e-7)


@pytest.mark.parametrize(
    ("target", "weights", "message"),
    [
        ([[1, 2]], [[1, -1]], "weights holds a negative entry"),
        ([[1, 2]], [[1, 1], [0, 1]], "weights is not symmetric"),
        (
            [[1, 2]],
            scipy.sparse.csr_array([[1, 1], [0, 1]]),
            "weights is not symmetric",
        ),
        ([[1, 2]], [[1, 0], [0, -1]], "positive semidefinite"),
        ([[1, 2]], [[1, 1, 1]], "weights must have shape"),
        ([[1, np.nan]], [[1, 1]], "NaN under a weight that is not zero"),
        ([[1, 2]], [[1, np.nan]], "weights holds NaN"),
    ],
)
def test_invalid_input(target, weights, message):
    with pytest.raises(ValueError, match=message):
        problems.weighted_approximation(target, weights, 1)
