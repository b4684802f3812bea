"""The solvers at fixed rank, inside RankAdaptive."""

import autograd.numpy as anp
import numpy as np
import pytest
from pymanopt.optimizers import ConjugateGradient, SteepestDescent, TrustRegions
from pymanopt.optimizers.line_search import (
    AdaptiveLineSearcher,
    BackTrackingLineSearcher,
)
from support import (
    STRATEGIES,
    error,
    low_rank,
    problem_of,
    solve,
    with_spectrum,
)

from pymanopt_rankadapt import BarzilaiBorwein, BoundedRank, NonmonotoneLineSearcher


class Counted:
    """Counts, across copies, the steps that an inner optimizer's searcher takes."""

    def __init__(self, searcher):
        self.searcher, self.calls = searcher, []

    def __deepcopy__(self, memo):
        twin = Counted(type(self.searcher)())
        twin.calls = self.calls
        return twin

    def search(self, *arguments):
        self.calls.append(1)
        return self.searcher.search(*arguments)


@pytest.mark.parametrize(
    "optimizer", [SteepestDescent, ConjugateGradient, BarzilaiBorwein]
)
@pytest.mark.parametrize(
    "searcher",
    [BackTrackingLineSearcher, AdaptiveLineSearcher, NonmonotoneLineSearcher],
)
@pytest.mark.parametrize("scale", [1e-8, 1e8])
def test_stock_inner_solvers_do_the_work_at_any_scale(
    optimizer, searcher, scale, capsys
):
    rng = np.random.default_rng(0)
    target, weights = scale * low_rank(rng, 20, 15, 3), rng.uniform(1, 3, (20, 15))
    problem = problem_of(
        BoundedRank(20, 15, 6),
        lambda u, s, vt: anp.sum(weights * ((u * s) @ vt - target) ** 2),
    )
    counted = Counted(searcher())
    result = solve(problem, inner=optimizer(line_searcher=counted))
    assert (result.rank, result.converged) == (3, True)
    assert error(result.point, target) < 1e-8
    assert len(counted.calls) >= 0.9 * sum(x.event is None for x in result.history[1:])
    assert capsys.readouterr().out == ""


@pytest.mark.parametrize("strategy", STRATEGIES)
@pytest.mark.parametrize("s", [[3, 2, 1], [1, 1, 1]])
def test_trust_regions_inside(strategy, s):
    rng = np.random.default_rng(0)
    target, weights = with_spectrum(rng, 20, 15, s), rng.uniform(1, 3, (20, 15))
    problem = problem_of(
        BoundedRank(20, 15, 6),
        lambda u, s, vt: anp.sum(weights * ((u * s) @ vt - target) ** 2),
    )
    result = solve(problem, strategy=strategy, inner=TrustRegions())
    assert (result.rank, result.converged) == (3, True)
    assert error(result.point, target) < 1e-8


@pytest.mark.parametrize("inner", [None, ConjugateGradient(), BarzilaiBorwein()])
def test_the_preconditioner_is_used_and_helps(inner):
    target = low_rank(np.random.default_rng(0), 30, 20, 2)
    weights, manifold = np.logspace(0, 3, 30)[:, None], BoundedRank(30, 20, 2)

    def cost(u, s, vt):
        return anp.sum(weights * ((u * s) @ vt - target) ** 2)

    def preconditioner(point, vector):
        left, right = manifold.as_factors(point, vector)
        return manifold.stratum(len(point[1])).projection(
            point, (left / weights, right)
        )

    plain = solve(problem_of(manifold, cost), inner=inner)
    helped = solve(
        problem_of(manifold, cost, preconditioner=preconditioner), inner=inner
    )
    assert helped.converged and error(helped.point, target) < 1e-6
    # The default method reads such weights from the cost by itself.
    assert helped.iterations < (plain.iterations / 1.5 if inner else 10)
