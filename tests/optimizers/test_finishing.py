"""Runs that come near the answer early must also finish, and at the right rank."""

import autograd.numpy as anp
import numpy as np
import pytest
import scipy.optimize
from support import dense, error, gaussian, low_rank, problem_of, solve, truncated

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankPSD,
    ConstrainedProblem,
    Status,
    problems,
)

seeds = pytest.mark.parametrize("seed", range(2))


def squared(x):
    return anp.real(x * anp.conj(x))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("n", "unit", "background"), [(24, 1, 0), (24, 1, 1e-9), (12, 1e-3, 1e-18)]
)
@pytest.mark.halved
def test_phase_retrieval_by_the_poisson_likelihood_ends_at_rank_one(
    seed, n, unit, background
):
    rng = np.random.default_rng(seed)
    probes = gaussian(rng, (6 * n, n), complex)
    signal = unit * gaussian(rng, (n, 1), complex)
    counts = squared(probes @ signal)[:, 0] + background

    def cost(y):
        rates = anp.sum(squared(probes @ y), axis=1) + background
        return anp.sum(rates - counts * anp.log(rates))

    manifold = BoundedRankPSD(n, 8, dtype=complex)
    result = solve(problem_of(manifold, cost), convex=True, max_time=20)
    assert result.converged and result.rank == 1
    assert error(result.point @ result.point.conj().T, signal @ signal.conj().T) < 1e-6


@seeds
@pytest.mark.parametrize(("n", "unit"), [(16, 1), (16, 1e4), (8, 1e-4)])
@pytest.mark.halved
def test_phase_cut_ends_at_rank_one(seed, n, unit):
    rng = np.random.default_rng(seed)
    probes = gaussian(rng, (6 * n, n), complex)
    waves = unit * probes @ gaussian(rng, (n, 1), complex)
    sizes = np.abs(waves)
    c = sizes * (np.eye(6 * n) - probes @ np.linalg.pinv(probes)) * sizes.T
    problem = problem_of(
        BoundedRankPSD(6 * n, 10, diagonal=1, dtype=complex),
        lambda y: anp.real(anp.sum(anp.conj(y) * (c @ y))),
    )
    result, phases = solve(problem, convex=True, max_time=20), waves / sizes
    assert result.converged and result.rank == 1
    assert error(result.point @ result.point.conj().T, phases @ phases.conj().T) < 1e-4


@pytest.mark.parametrize(("m", "n", "unit"), [(8, 33, 1), (8, 33, 1e5), (12, 12, 1e-3)])
def test_the_nearest_hankel_matrix_is_the_best_fit_of_the_signal(m, n, unit):
    times, places = np.arange(m + n - 1), np.arange(m)[:, None] + np.arange(n)

    def signal(parameters):
        a, decay, frequency, phase, b, rate = parameters
        wave = a * np.exp(-decay * times) * np.cos(frequency * times + phase)
        return wave + b * np.exp(-rate * times)

    truth = [1.0, 0.03, 0.6, 0.4, 0.8, 0.08]
    noisy = signal(truth) + 0.05 * np.random.default_rng(0).standard_normal(len(times))
    fit = scipy.optimize.least_squares(
        lambda x: (signal(x) - noisy)[places].ravel(), truth, ftol=1e-14, xtol=1e-14
    )

    def hankel(*point):
        x = dense(point)
        return x[1:, :-1] - x[:-1, 1:]

    problem = problem_of(
        BoundedRank(m, n, 3),
        lambda *point: anp.sum((dense(point) - unit * noisy[places]) ** 2) / 2,
        ConstrainedProblem,
        equalities=hankel,
    )
    result = solve(problem, max_time=20)
    assert result.converged and result.rank == 3
    assert result.cost == pytest.approx(unit**2 * fit.cost, 1e-6)
    assert error(result.point, unit * signal(fit.x)[places]) < 1e-5
    assert result.cost_evaluations < 2000


@pytest.mark.parametrize(("m", "n", "unit"), [(20, 15, 1), (8, 10, 1e4), (8, 6, 1e-3)])
def test_a_nuclear_norm_of_the_dense_matrix_ends_with_advice(m, n, unit):
    rng = np.random.default_rng(0)
    target = unit * (low_rank(rng, m, n, 2) + 0.1 * gaussian(rng, (m, n)))

    def value(x):
        return anp.sum((x - target) ** 2) / 2 + unit * anp.linalg.norm(x, "nuc")

    problem = problem_of(BoundedRank(m, n, 5), lambda *point: value(dense(point)))
    result = solve(problem, max_time=20)
    assert result.status not in (Status.MAX_TIME, Status.MAX_ITERATIONS)
    assert "sum(s)" in result.stopping_criterion
    assert result.cost == pytest.approx(value(truncated(target, 5, unit)), 1e-5)


@seeds
@pytest.mark.parametrize("heavy", ["cells", "rows", "graded"])
@pytest.mark.parametrize(("m", "n", "unit"), [(30, 20, 1), (15, 25, 1e3)])
@pytest.mark.halved
def test_weights_far_apart_on_single_precision_data(seed, heavy, m, n, unit):
    rng = np.random.default_rng(seed)
    truth = unit * low_rank(rng, m, n, 3)
    data = truth.astype(np.float32)
    weights = {
        "cells": np.where(rng.random((m, n)) < 0.05, 1e8, 1),
        "rows": np.where(np.arange(m)[:, None] < 2, 1e8, 1),
        "graded": 10 ** rng.uniform(-4, 4, (m, n)),
    }[heavy]

    def cost(*point):
        return anp.sum(weights * (dense(point) - data) ** 2)

    result = solve(problem_of(BoundedRank(m, n, 6), cost), max_time=20)
    assert result.converged and result.rank == 3 and error(result.point, truth) < 1e-5


@seeds
@pytest.mark.parametrize("unit", [1e-14, 1e-12, 1e14])
@pytest.mark.parametrize("form", ["double cost", "single cost", "built in"])
@pytest.mark.halved
def test_single_precision_data_of_extreme_size(seed, unit, form):
    rng = np.random.default_rng(seed)
    truth, seen = unit * low_rank(rng, 30, 20, 3), rng.random((30, 20)) < 0.7
    data = truth.astype(np.float32)

    def cost(*point):
        x = dense(point).astype(np.float32 if form == "single cost" else float)
        return anp.sum((x - data)[seen] ** 2)

    if form == "built in":
        problem = problems.completion(np.where(seen, data, np.float32("nan")), 6)
    else:
        problem = problem_of(BoundedRank(30, 20, 6), cost)
    result = solve(problem, max_time=20)
    assert result.converged and result.rank == 3 and error(result.point, truth) < 1e-5
