"""Costs that users write: a race on real data, ``Entries``, and a Lyapunov equation."""

import argparse
import re
import statistics
from functools import partial
from importlib import import_module
from importlib.util import find_spec

import autograd.numpy as anp
import pymanopt
from applications.completion import peers
from common import FIGURES, added_memory, print_machine, sampled, solve, table, timed
from optimizers import race
from pymanopt.manifolds import FixedRankEmbedded
from pymanopt.optimizers import ConjugateGradient

from pymanopt_rankadapt import BarzilaiBorwein, BoundedRank, Entries


def through_entries(case, k, backend):
    values, cells = case.data
    manifold, entries = BoundedRank(*case.shape, k), Entries(*cells, case.shape)
    decorate = getattr(pymanopt.function, backend)(manifold)
    if backend != "autograd":
        values = import_module("jax.numpy" if backend == "jax" else "torch").asarray(
            values
        )

    @decorate
    def cost(u, s, vt):
        residual = entries(u, s, vt) - values
        return residual @ residual / 2

    return solve(pymanopt.Problem(manifold, cost))


def ways_to_complete():
    case = sampled(2000, 2000, 20, 3, 0)
    ways = {
        "`problems.completion`": lambda: solve(case.problem(20)),
        **{
            f"`Entries` in {name}": partial(through_entries, case, 20, name)
            for name in ("autograd", "jax", "pytorch")
            if find_spec(name.removeprefix("py"))
        },
        "`inner=BarzilaiBorwein()`": lambda: solve(
            case.problem(20), inner=BarzilaiBorwein()
        ),
        "`inner=ConjugateGradient()`": lambda: solve(
            case.problem(20), inner=ConjugateGradient()
        ),
    }
    rounds = [[timed(way) for way in ways.values()] for _ in range(12)][1:]
    row = table("2000², rank 20", "Time over the built-in's", "Evaluations", "Error")
    for index, name in enumerate(ways):
        result = rounds[0][index][0]
        ratio = statistics.median(runs[index][1] / runs[0][1] for runs in rounds)
        row(
            name,
            f"{ratio:.1f}",
            result.cost_evaluations,
            f"{case.error(result.point):.0e}",
        )


def stock_solver():
    case = sampled(10_000, 10_000, 10, 3, 0)
    start = peers.spectral_start(case, 10)
    row = table("Stock `ConjugateGradient`, 10,000², rank 10", "Seconds per iteration")
    for kind in FixedRankEmbedded, BoundedRank:
        problem = peers.sparse_problem(kind(*case.shape, 10), case)
        result = ConjugateGradient(max_iterations=12, verbosity=0).run(
            problem, initial_point=start
        )
        row(f"`{kind.__name__}`", result.time / result.iterations)


def lyapunov():
    """The manual's recipe, at order 20,000."""
    page = (FIGURES.parent / "recipes.md").read_text(encoding="utf-8")
    blocks, names = re.findall(r"```python\n(.*?)```", page, re.DOTALL), {}
    exec(blocks[0] + next(x for x in blocks if "def solve_lyapunov" in x), names)
    arguments = names["laplacian"](20_000), anp.ones(20_000)
    result, added = added_memory(lambda: names["solve_lyapunov"](*arguments, 1e-6))
    residual = names["relative_residual"](*arguments, result.point)
    row = table("Lyapunov, order 20,000", "Rank", "Residual", "Seconds", "MB added")
    row("The recipe", result.rank, f"{residual:.0e}", result.time, round(added / 1e6))
    factor, seconds = min(
        (timed(adi, *arguments) for _ in range(3)), key=lambda x: x[1]
    )
    u, s, _ = anp.linalg.svd(factor, full_matrices=False)
    point = result.point._replace(u=u, s=s**2, vt=u.T)
    residual = names["relative_residual"](*arguments, point)
    row("pyMOR's low-rank ADI", len(s), f"{residual:.0e}", seconds, "")


def adi(a, b):
    from pymor.core.logger import set_log_levels
    from pymor.operators.numpy import NumpyMatrixOperator
    from pymor.solvers.matrix_equations.adi import ADILyapunovSolver
    from pymor.solvers.matrix_equations.equations import LyapunovEquation

    set_log_levels({"pymor": "ERROR"})
    operator = NumpyMatrixOperator(-a.tocsc())
    equation = LyapunovEquation(operator, None, operator.source.from_numpy(b[:, None]))
    return equation.solve_lr(ADILyapunovSolver(adi_tol=1e-6)).to_numpy()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("costs", nargs="*", help="to race, with nothing else")
    parser.add_argument("--seed", type=int, default=1000)
    parser.add_argument("--seconds", type=float, default=8, help="for each method")
    options = parser.parse_args()
    print_machine()
    race.race(options.costs, options.seed, options.seconds)
    if not options.costs:
        lyapunov()
        ways_to_complete()
        stock_solver()
