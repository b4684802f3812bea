"""Random problems for every strategy. RANKADAPT_CASES sets how many."""

import os

import autograd.numpy as anp
import numpy as np
import pytest
from support import (
    STRATEGIES,
    assert_valid,
    dense,
    dense_stationarity,
    problem_of,
    random_point,
    solve,
    with_spectrum,
)

from pymanopt_rankadapt import BoundedRank, BoundedRankSphere, problems

KINDS = ["plain", "expanded", "weighted", "completion", "penalty", "sphere"]


def draw_target(rng, m, n):
    rank = rng.integers(0, min(m, n) + 1)
    spectra = [
        rng.uniform(0.1, 1, rank),
        np.ones(rank),
        np.logspace(0, -rng.uniform(1, 12), rank),
        rng.choice([1.0, 0.5, 0.25], rank),
    ]
    return with_spectrum(rng, m, n, spectra[rng.integers(4)])


def draw_start(rng, m, n, k, scale):
    if rng.random() < 0.4:
        return None
    u, s, vt = random_point(rng, m, n, rng.integers(1, k + 1))
    return u, s * scale * 10 ** rng.uniform(-2, 2), vt


def draw_problem(rng, kind, target, k, scale):
    """Return a problem, its weights, and its penalty. The loss is ½ Σ w (X − A)²."""
    m, n = target.shape
    manifold = BoundedRank(m, n, k)
    weights, penalty = np.full((m, n), 10 ** rng.uniform(-8, 8)), 0.0
    if kind == "weighted":
        weights *= rng.uniform(0.2, 1, (m, n))
        return problems.weighted_approximation(target, weights / 2, k), weights, 0.0
    if kind == "completion":
        seen = rng.random((m, n)) < 0.85
        seen[0, 0] = True
        penalty = rng.choice([0, 0.1]) * scale
        data = np.where(seen, target, np.nan)
        return problems.completion(data, k, penalty=penalty), 1.0 * seen, penalty
    if kind == "penalty":
        penalty = rng.uniform(0.01, 1.2) * scale * weights[0, 0]
    if kind == "sphere":
        manifold = BoundedRankSphere(m, n, k, radius=scale * rng.uniform(0.1, 3))

    def cost(u, s, vt):
        if kind == "expanded":
            square = anp.sum(s**2) - 2 * anp.sum(u * s * (target @ vt.T))
            return weights[0, 0] * (square + np.sum(target**2)) / 2
        loss = anp.sum(weights * ((u * s) @ vt - target) ** 2) / 2
        return loss + penalty * anp.sum(s)

    return problem_of(manifold, cost), weights, penalty


@pytest.mark.filterwarnings("ignore:.*too few to determine")
@pytest.mark.parametrize("case", range(int(os.environ.get("RANKADAPT_CASES", 108))))
def test_random_problem(case):
    rng = np.random.default_rng(case)
    strategy, kind = STRATEGIES[case % 3], KINDS[case // 3 % len(KINDS)]
    m, n = rng.integers(1, 70 if rng.random() < 0.2 else 16, 2)
    k = int(rng.integers(1, min(m, n, 10) + 1))
    scale = 10 ** rng.uniform(-20, 20)
    target = scale * draw_target(rng, m, n)
    problem, weights, penalty = draw_problem(rng, kind, target, k, scale)
    start = draw_start(rng, m, n, k, scale)

    result = solve(problem, start, strategy=strategy, max_iterations=1500)

    assert_valid(result.point, k)
    assert result.rank == len(result.point[1]) == result.history[-1].rank
    assert result.cost == result.history[-1].cost
    x = dense(result.point)
    size = max(np.linalg.norm(target), np.linalg.norm(x), scale * (not target.any()))
    cost = np.sum(weights * (x - target) ** 2) / 2 + penalty * result.point[1].sum()
    assert result.cost == pytest.approx(cost, abs=1e-11 * weights.max() * size**2)

    gradient = weights * (x - target)
    if kind == "sphere":
        assert np.linalg.norm(x) == pytest.approx(problem.manifold.radius, rel=1e-12)
        gradient -= np.sum(gradient * x) / np.sum(x * x) * x
    stationarity = dense_stationarity(result.point, gradient, k, penalty)
    unit = np.linalg.norm(weights * target, 2) or 100 * weights.max() * size
    if result.converged:
        assert stationarity <= 2e-10 * unit
    else:
        assert stationarity > 5e-11 * unit or "MAX" in result.status.name
        assert result.stationarity == pytest.approx(stationarity, 0.05, 1e-13 * unit)
    # Without a penalty, completing a matrix of too high a rank may have no minimum.
    if strategy == "auto" and (kind != "completion" or penalty):
        assert result.converged
    if result.converged and kind in ("plain", "expanded", "penalty"):
        s = np.linalg.svd(target, compute_uv=False)
        kept = np.maximum(s[:k] - penalty / weights[0, 0], 0)
        least = weights[0, 0] * (np.sum(s**2) - np.sum(kept**2)) / 2
        assert cost == pytest.approx(least, abs=1e-9 * weights[0, 0] * size**2)
