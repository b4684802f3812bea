"""Completion under Huber's, the logistic and Poisson's loss."""

import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions
from scipy.special import expit, huber
from support import dense, error, low_rank, solve, truncated

from pymanopt_rankadapt import problems
from pymanopt_rankadapt.applications.completion import losses
from pymanopt_rankadapt.applications.completion.readers import read
from pymanopt_rankadapt.kernels import compiler

# The value, the slope, and a draw, each written apart from the package's.
LOSSES = {
    "huber": (
        lambda x, a: huber(1, x - a),
        lambda x, a: np.clip(x - a, -1, 1),
        lambda rng, x: x + rng.standard_t(2, x.shape),
    ),
    "logistic": (
        lambda x, a: np.logaddexp(0, x) - a * x,
        lambda x, a: expit(x) - a,
        lambda rng, x: 1.0 * (rng.random(x.shape) < expit(x)),
    ),
    "poisson": (
        lambda x, a: np.exp(x) - a * x,
        lambda x, a: np.exp(x) - a,
        lambda rng, x: 1.0 * rng.poisson(np.exp(x / 2)),
    ),
}


@pytest.mark.parametrize("name", LOSSES)
@pytest.mark.parametrize("rank", [3, 16, 70])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_the_pass_agrees_with_dense_sums(name, rank, is_weighted):
    rng, (value, slope, draw) = np.random.default_rng(0), LOSSES[name]
    # Rows of every length up to several batches, and fits from tiny to huge.
    seen = np.arange(200) < np.arange(150)[:, None] * 4 // 3
    left = rng.normal(size=(150, rank)) * np.geomspace(1e-6, 20, 150)[:, None]
    right, a = rng.normal(size=(200, rank)) / rank**0.5, draw(rng, np.zeros(seen.shape))
    weights = rng.random(seen.shape) if is_weighted else None
    data = read(np.where(seen, a, np.nan), None, weights)
    found = data.pattern.losses(
        losses.named(name), data.values, data.weights, left, right
    )
    x, w = left @ right.T, seen * (1 if weights is None else weights)
    assert found[0] == pytest.approx(np.sum(w * value(x, a)), 1e-12)
    g = w * slope(x, a)
    scale = np.abs(g) @ np.abs(right) + 1e-300
    assert np.abs((found[1] - g @ right) / scale).max() < 1e-12
    assert error(found[2], g.T @ left) < 1e-12


@pytest.mark.parametrize("name", LOSSES)
def test_the_loss_compiles(name):
    # One that did not would turn all kernels off, and NumPy would pass the other tests.
    pytest.importorskip("llvmlite")
    if compiler._module() is None:
        pytest.skip("The kernels are turned off.")
    rng = np.random.default_rng(0)
    data = read(LOSSES[name][2](rng, np.zeros((100, 100))), None, None)
    factor = rng.normal(size=(100, 2))
    data.pattern.losses(losses.named(name), data.values, None, factor, factor)
    assert compiler.compiled_kernels() is not None


def drawn(name, penalty=4.0):
    rng = np.random.default_rng(1)
    a = LOSSES[name][2](rng, low_rank(rng, 50, 40, 2))
    weights = (rng.random(a.shape) < 0.7) * rng.uniform(0.5, 1.5, a.shape)
    data, options = np.where(weights, a, np.nan), {"weights": weights, "loss": name}
    return problems.completion(data, 40, penalty=penalty, **options), a, weights


@pytest.mark.parametrize("name", LOSSES)
def test_the_answer_is_a_fixed_point_of_the_proximal_step_and_is_certified(name):
    (problem, a, weights), (value, slope, _) = drawn(name), LOSSES[name]
    x = dense((result := solve(problem)).point)
    assert error(truncated(x - 0.1 * weights * slope(x, a), 40, 0.4), x) < 1e-8
    assert result.cost == pytest.approx(
        np.sum(weights * value(x, a)) + 4 * result.point.s.sum()
    )
    assert result.certificate.global_minimum and result.certificate.duality_gap < 1e-5
    for steps in 2, 6:
        early = solve(problem, max_iterations=steps)
        assert 0 < early.cost - result.cost <= early.certificate.duality_gap < np.inf


def test_trust_regions_get_the_curvature_of_the_loss():
    problem = drawn("logistic", 6.0)[0]
    result = solve(problem, inner=TrustRegions())
    assert result.converged and result.cost == pytest.approx(solve(problem).cost)


def test_signs_are_read_as_zeros_and_ones():
    signs = np.sign(low_rank(np.random.default_rng(2), 12, 9, 1))
    a, b = (
        solve(problems.completion(x, 3, penalty=1, loss="logistic"))
        for x in (signs, signs > 0)
    )
    assert a.rank == 1 and a.cost == b.cost


@pytest.mark.parametrize(
    ("loss", "value", "message"),
    [
        ("logistic", 2, r"2 at \(1, 0\)"),
        ("logistic", -1, r"-1 at \(1, 0\)"),
        ("poisson", -3, r"-3 at \(1, 0\)"),
        ("huber", 1j, "complex"),
        ("hinge", 1, "loss must be one of"),
    ],
)
def test_what_a_loss_cannot_take_is_named(loss, value, message):
    with pytest.raises(ValueError, match=message):
        problems.completion([[0, 1], [value, 1]], 1, loss=loss)
