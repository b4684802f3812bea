import numpy as np
import pytest
from pymanopt.optimizers import TrustRegions
from support import solve

from pymanopt_rankadapt.problems import nearest_correlation


def draw(seed, n=30):
    half = np.triu(np.random.default_rng(seed).uniform(-1, 1, (n, n)), 1)
    return half + half.T + np.eye(n)


def alternating_projections(target):
    x, correction = target, 0
    for _ in range(1000):
        values, vectors = np.linalg.eigh(x - correction)
        positive = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = positive - (x - correction)
        x = positive - np.diag(np.diag(positive) - 1)
    return x


def found(*arguments, **options):
    result = solve(nearest_correlation(*arguments, **options))
    assert result.converged
    return result.point @ result.point.T, result


@pytest.mark.parametrize("seed", range(3))
def test_agrees_with_alternating_projections(seed):
    target = draw(seed)
    best, (x, result) = alternating_projections(target), found(target)
    np.testing.assert_allclose(x, best, atol=1e-7)
    assert result.rank == np.linalg.matrix_rank(best, 1e-8)
    assert result.certificate.global_minimum and result.certificate.duality_gap < 1e-6


def test_weights_and_gaps_meet_the_optimality_conditions():
    rng, target = np.random.default_rng(0), draw(0)
    weights = 10 ** rng.uniform(-2, 2, target.shape)
    target[rng.random(target.shape) < 0.3] = np.nan
    x, result = found(target, weights=weights)
    gradient = weights * np.nan_to_num(x - target)
    assert result.cost == pytest.approx(np.sum(gradient**2 / weights) / 2)
    gradient = (gradient + gradient.T) / 2
    dual = gradient - np.diag(np.sum(gradient * x, axis=1))
    assert np.linalg.eigvalsh(dual)[0] > -1e-6 and np.abs(dual @ x).max() < 1e-6


def test_a_valid_matrix_stays_and_a_bound_is_reported():
    valid = np.corrcoef(np.random.default_rng(0).standard_normal((8, 4)))
    x, result = found(valid + 1e-12 * np.tri(8))
    assert result.rank == 3 and np.allclose(x, valid)
    assert found(np.eye(5))[1].rank == 5
    _, limited = found(draw(0), 3)
    assert limited.rank == 3 and limited.certificate.rank_limited
    stock = TrustRegions(verbosity=0).run(
        nearest_correlation(draw(0), 3), initial_point=limited.point
    )
    assert stock.cost == pytest.approx(limited.cost)


def test_a_frame_is_read_by_its_labels():
    frame = pytest.importorskip("pandas").DataFrame(draw(0, 4), [*"abcd"], [*"abcd"])
    np.testing.assert_allclose(found(frame[[*"dbca"]])[0], found(draw(0, 4))[0])
    with pytest.raises(ValueError, match="labels"):
        nearest_correlation(frame.rename(columns={"a": "z"}))


@pytest.mark.parametrize(
    ("target", "options", "words"),
    [
        ([[1, 0.5], [0.1, 1]], {}, r"not symmetric.*\(0, 1\)"),
        (np.ones((2, 3)), {}, "square"),
        ([[1, np.inf], [np.inf, 1]], {}, "infinity"),
        (np.eye(2), {"weights": -np.eye(2)}, "weights"),
        (np.eye(2), {"max_rank": 3}, "max_rank"),
        (1j * np.eye(2), {}, "complex"),
    ],
)
def test_bad_input(target, options, words):
    with pytest.raises(ValueError, match=words):
        nearest_correlation(target, **options)
