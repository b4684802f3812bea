"""Budgets count every call of the user's functions, the verifier's too."""

import autograd.numpy as anp
import numpy as np
import pytest
from support import dense, low_rank, problem_of, solve

from pymanopt_rankadapt import (
    BoundedRank,
    BoundedRankPSD,
    ConstrainedProblem,
    ProjectedDescent,
    Status,
)
from pymanopt_rankadapt.solver import monitor

KINDS = "general", "semidefinite", "constrained"


def counted(kind, calls):
    factor = np.random.default_rng(0).standard_normal((12, 3))

    def cost(*point):
        calls.append(None)
        x = point[0] @ point[0].T if kind == "semidefinite" else dense(point)
        return anp.sum(anp.log1p((x - factor @ factor.T) ** 2))

    if kind == "semidefinite":
        return problem_of(BoundedRankPSD(12, 5), cost)
    if kind == "general":
        return problem_of(BoundedRank(12, 12, 5), cost)
    return problem_of(
        BoundedRank(12, 12, 5),
        cost,
        ConstrainedProblem,
        equalities=lambda *x: anp.trace(dense(x)) - 1,
    )


@pytest.mark.parametrize("kind", KINDS[:2])
def test_the_count_is_that_of_the_calls(kind):
    calls = []
    result = solve(counted(kind, calls))
    assert result.converged and result.cost_evaluations == len(calls)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("budget", [1, 2, 7, 30, 90])
def test_no_call_is_made_past_the_budget(kind, budget):
    calls = []
    result = solve(counted(kind, calls), max_cost_evaluations=budget, convex=False)
    assert result.status is Status.MAX_COST_EVALUATIONS
    assert len(calls) <= result.cost_evaluations <= budget


def test_projected_descent_keeps_the_budget():
    calls = []
    optimizer = ProjectedDescent(verbosity=0, max_cost_evaluations=20)
    result = optimizer.run(counted("general", calls))
    assert len(calls) == result.cost_evaluations <= 20


@pytest.mark.parametrize("kind", KINDS)
def test_no_call_begins_after_the_time_is_up(kind, monkeypatch):
    calls = []

    class Clock:
        """One on which each call takes a second."""

        perf_counter = staticmethod(lambda: float(len(calls)))

    monkeypatch.setattr(monitor, "time", Clock)
    result = solve(counted(kind, calls), max_time=25)
    assert result.status is Status.MAX_TIME and len(calls) <= 25


def test_a_run_that_ends_early_still_measures_its_point():
    target = low_rank(np.random.default_rng(0), 30, 20, 8)

    def cost(*point):
        return anp.sum((dense(point) - target) ** 4)

    result = solve(problem_of(BoundedRank(30, 20, 9), cost), max_cost_evaluations=200)
    assert result.status is Status.MAX_COST_EVALUATIONS
    assert result.gradient_norm <= result.stationarity < np.inf
    assert not result.verification.converged
