"""Max-cut relaxations and nearest correlation matrices, beside other solvers.

Max-cut is to maximize ⟨C, X⟩ over X ⪰ 0 with a unit diagonal. All solvers of Pymanopt
get the same sparse cost. A peer's time is that to a value within 1e-6 of the certified
one, and ours is that of the whole default run, certificate included.
"""

import argparse
import contextlib
import math
import time
import tracemalloc
import warnings

import numpy as np
import pymanopt
import scipy.sparse
from common import print_machine, solve, table, timed
from pymanopt.manifolds import Elliptope
from pymanopt.optimizers import ConjugateGradient, TrustRegions

from pymanopt_rankadapt import BoundedRankPSD, problems

GOAL = 1e-6


def cut_matrix(i, j, weights, n):
    """A quarter of the Laplacian of a graph."""
    half = scipy.sparse.coo_array((weights * (i != j), (i, j)), (n, n))
    adjacency = (half + half.T).tocsr()
    return (scipy.sparse.diags_array(adjacency.sum(axis=1)) - adjacency).tocsr() / 4


def random_graph(n, degree, seed):
    i, j = np.random.default_rng(seed).integers(n, size=(2, n * degree // 2))
    return cut_matrix(i, j, np.ones(len(i)), n)


def torus(rows, cols, seed):
    """A grid that wraps around, with weights of ±1."""
    grid = np.arange(rows * cols).reshape(rows, cols)
    j = np.concatenate([np.roll(grid, 1, axis).ravel() for axis in (0, 1)])
    signs = np.random.default_rng(seed).choice([-1.0, 1.0], len(j))
    return cut_matrix(np.tile(grid.ravel(), 2), j, signs, grid.size)


def read(path):
    try:
        matrix = scipy.sparse.csr_array(scipy.sparse.load_npz(path), dtype=float)
    except (OSError, ValueError, KeyError) as error:
        raise SystemExit(
            f"{path} is no file of scipy.sparse.save_npz: {error}"
        ) from None
    if matrix.shape[0] != matrix.shape[1]:
        raise SystemExit(
            f"{path} holds a matrix of shape {matrix.shape}, not a square."
        )
    return (matrix + matrix.T) / 2


def max_cut(c, manifold, watch=lambda value: value):
    function = pymanopt.function.numpy(manifold)
    return pymanopt.Problem(
        manifold,
        function(lambda y: -watch(np.vdot(y, c @ y))),
        euclidean_gradient=function(lambda y: -2 * (c @ y)),
        euclidean_hessian=function(lambda y, z: -2 * (c @ z)),
    )


def ours(c):
    n = c.shape[0]
    return solve(max_cut(c, BoundedRankPSD(n, n, diagonal=1)), convex=True)


class Reached(Exception):
    pass


def elliptope(kind, c, value, budget):
    """The seconds to the goal, or None."""

    def watch(found):
        if found >= value - GOAL * abs(value):
            raise Reached
        return found

    n, started = c.shape[0], time.perf_counter()
    np.random.seed(0)
    problem = max_cut(c, Elliptope(n, math.ceil(math.sqrt(2 * n))), watch)
    limits = {"max_iterations": 10**9, "max_cost_evaluations": 10**9}
    with contextlib.suppress(Reached):
        kind(verbosity=0, max_time=budget, min_gradient_norm=0, **limits).run(problem)
        return None
    return time.perf_counter() - started


def scs(c, value, budget):
    import cvxpy

    x = cvxpy.Variable(c.shape, PSD=True)
    problem = cvxpy.Problem(cvxpy.Maximize(cvxpy.trace(c @ x)), [cvxpy.diag(x) == 1])
    found = problem.solve(solver="SCS", eps=GOAL, time_limit_secs=budget)
    seconds = problem.solver_stats.solve_time
    return seconds if abs(found - value) <= GOAL * abs(value) else None


def cuts(graphs, budget):
    row = table(
        "Max-cut",
        "Value",
        "Gap",
        "Rank",
        "Seconds",
        "`Elliptope`, CG",
        "Trust regions",
        "SCS",
    )
    for name, c in graphs.items():
        result, seconds = min((timed(ours, c) for _ in range(3)), key=lambda x: x[1])
        value = -result.cost
        times = [
            elliptope(x, c, value, budget) for x in (ConjugateGradient, TrustRegions)
        ]
        times.append(scs(c, value, budget))
        row(
            name,
            f"{value:.5f}",
            f"{result.certificate.duality_gap / value:.0e}",
            result.rank,
            seconds,
            *(
                f"{x:.3g} ({x / seconds:.0f}×)" if x else f"over {budget:g}"
                for x in times
            ),
        )


def large(sizes):
    row = table("Vertices", "Gap", "Rank", "Seconds", "Peak MB", "Copies of Y")
    for n in sizes:
        c = random_graph(n, 6, 0)
        tracemalloc.start()
        result, seconds = timed(ours, c)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        gap = f"{result.certificate.duality_gap / -result.cost:.0e}"
        row(n, gap, result.rank, seconds, peak / 1e6, peak / result.point.nbytes)


def alternating_projections(target, tolerance):
    """Higham's method, with Dykstra's correction."""
    x, correction = target.copy(), 0 * target
    while True:
        values, vectors = np.linalg.eigh(x - correction)
        positive = (vectors * np.maximum(values, 0)) @ vectors.T
        correction = positive - (x - correction)
        x = positive.copy()
        np.fill_diagonal(x, 1)
        if np.linalg.norm(x - positive) < tolerance:
            return x


def correlations(n, steps):
    from statsmodels.stats.correlation_tools import corr_nearest

    rng = np.random.default_rng(0)
    factors = rng.standard_normal((n, 10))
    noise = np.triu(rng.uniform(-0.1, 0.1, (n, n)), 1)
    target = np.corrcoef(factors) + noise + noise.T
    truth, seconds = timed(alternating_projections, target, 1e-9)
    row = table(f"Nearest correlation, n = {n}", "Seconds", "Largest difference")
    row("Alternating projections", seconds, "")
    result, seconds = timed(lambda: solve(problems.nearest_correlation(target)))
    found = result.point @ result.point.T
    row(f"Ours (rank {result.rank})", seconds, f"{np.abs(found - truth).max():.0e}")
    found, seconds = timed(corr_nearest, target, n_fact=steps / n)
    name = f"`corr_nearest`, cut off at {steps} of its {100 * n} steps"
    row(name, seconds, f"{np.abs(found - truth).max():.0e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="*", help="matrices C, of scipy.sparse.save_npz")
    parser.add_argument("--budget", type=float, default=30, help="seconds for a peer")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print_machine()
    if options.files:
        cuts({path: read(path) for path in options.files}, options.budget)
    else:
        graphs = {
            "Random, 800": random_graph(800, 6, 0),
            "Torus, 800": torus(100, 8, 0),
        }
        cuts(graphs, options.budget)
        correlations(500, 1000)
        large([5000, 20_000])
