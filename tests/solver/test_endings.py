"""Runs that cannot converge end honestly, and lose nothing."""

import autograd.numpy as anp
import numpy as np
import pymanopt
import pytest
from pymanopt.optimizers import ConjugateGradient
from support import (
    STRATEGIES,
    assert_valid,
    dense,
    error,
    low_rank,
    problem_of,
    random_point,
    solve,
)

from pymanopt_rankadapt import BoundedRank, RankAdaptive, Status
from pymanopt_rankadapt.optimizers.base import run_with_effort
from pymanopt_rankadapt.solver.accuracy import ROUGH

RNG = np.random.default_rng(0)
TARGET, WEIGHTS = low_rank(RNG, 20, 15, 4), RNG.uniform(0.1, 1, (20, 15))
MANIFOLD = BoundedRank(20, 15, 8)


def cost(u, s, vt):
    return anp.sum(WEIGHTS * ((u * s) @ vt - TARGET) ** 2)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("inner", [None, ConjugateGradient()])
@pytest.mark.parametrize(
    ("options", "status"),
    [
        ({"max_iterations": 6}, Status.MAX_ITERATIONS),
        ({"max_iterations": 0}, Status.MAX_ITERATIONS),
        ({"max_cost_evaluations": 9}, Status.MAX_COST_EVALUATIONS),
        ({"max_cost_evaluations": 1}, Status.MAX_COST_EVALUATIONS),
        ({"max_time": 0}, Status.MAX_TIME),
        ({"min_step_size": 0.01}, Status.MIN_STEP_SIZE),
        ({"callback": lambda state: state.iteration == 5}, Status.CALLBACK),
    ],
)
def test_each_budget_has_its_status_and_returns_the_best(
    strategy, inner, options, status
):
    result = solve(
        problem_of(MANIFOLD, cost), strategy=strategy, inner=inner, **options
    )
    assert result.status is status and not result.converged
    assert result.iterations <= options.get("max_iterations", np.inf)
    assert result.cost_evaluations <= options.get("max_cost_evaluations", np.inf)
    assert result.cost == min(x.cost for x in result.history) == result.history[-1].cost
    assert result.cost == pytest.approx(cost(*result.point))


def test_the_callback_sees_each_iterate_and_cannot_harm_it():
    seen = []

    def callback(state):
        seen.append((state.iteration, state.rank, cost(*state.point)))
        state.point.u[:] = np.nan

    result = solve(problem_of(MANIFOLD, cost), callback=callback)
    wanted = [(x.iteration, x.rank, x.cost) for x in result.history[1:]]
    assert result.converged
    np.testing.assert_allclose(seen, wanted, atol=1e-12)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("inner", [None, ConjugateGradient()])
@pytest.mark.halved
def test_trials_that_are_not_finite(strategy, bad, inner):
    def fenced(radius):
        def inside(u, s, vt):
            return cost(u, s, vt) + anp.where(anp.sum(s**2) > radius**2, bad, 0)

        return problem_of(MANIFOLD, inside)

    norm = np.linalg.norm(TARGET)
    result = solve(fenced(1.01 * norm), strategy=strategy, inner=inner)
    assert result.converged and error(result.point, TARGET) < 1e-8
    result = solve(fenced(0.5 * norm), strategy=strategy, inner=inner)
    assert result.status is Status.NOT_FINITE
    assert result.cost == pytest.approx(cost(*result.point))
    assert result.cost < result.history[0].cost


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize(
    "unbounded",
    [
        lambda u, s, vt: anp.sum(TARGET * ((u * s) @ vt)),
        lambda u, s, vt: -cost(u, s, vt),
        lambda u, s, vt: -anp.log(1 + cost(u, s, vt)),
        lambda u, s, vt: -anp.sum(s),
    ],
)
@pytest.mark.halved
def test_a_cost_unbounded_below_does_not_converge(strategy, unbounded):
    result = solve(
        problem_of(MANIFOLD, unbounded), strategy=strategy, max_iterations=200
    )
    assert not result.converged and np.isfinite(result.cost)
    assert_valid(result.point, 8)


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("has_start", [False, True])
@pytest.mark.parametrize(
    "wrong",
    [
        lambda x: TARGET - x,
        lambda x: 2 * WEIGHTS * (x - TARGET / 2),
        lambda x: 0 * x,
        lambda x: np.ones_like(x),
    ],
)
def test_a_wrong_gradient_does_not_converge(strategy, has_start, wrong):
    function = pymanopt.function.numpy(MANIFOLD)
    gradient = function(lambda *point: wrong(dense(point)))
    problem = pymanopt.Problem(MANIFOLD, function(cost), euclidean_gradient=gradient)
    start = random_point(np.random.default_rng(1), 20, 15, 3) if has_start else None
    result = solve(problem, start, strategy=strategy, max_cost_evaluations=1000)
    assert not result.converged and result.cost <= result.history[0].cost


@pytest.mark.parametrize(
    "fault", [KeyboardInterrupt, ZeroDivisionError, FloatingPointError]
)
@pytest.mark.parametrize("inner", [None, ConjugateGradient()])
def test_exceptions_propagate_and_leave_the_best_point(fault, inner):
    calls, costs = [], []

    def fragile(u, s, vt):
        calls.append(1)
        if len(calls) == 30:
            raise fault
        return cost(u, s, vt)

    optimizer = RankAdaptive(
        verbosity=0, inner=inner, callback=lambda x: costs.append(x.cost)
    )
    problem = problem_of(MANIFOLD, fragile)
    with pytest.raises(fault):
        optimizer.run(problem)
    assert cost(*optimizer.best_point) == pytest.approx(min(costs))
    assert optimizer.run(problem, optimizer.best_point).converged


def test_a_rough_fit_is_never_called_converged():
    optimizer = RankAdaptive(verbosity=0)
    result = run_with_effort(optimizer, problem_of(MANIFOLD, cost), None, ROUGH)
    assert result.status is Status.STOPPING_RULE and error(result.point, TARGET) < 1e-8
