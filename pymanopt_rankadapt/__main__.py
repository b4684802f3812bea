"""Solve the semidefinite program in an SDPA file, or complete a generated matrix."""

from __future__ import annotations

import argparse
import time
from collections.abc import Sequence

import numpy as np

from . import RankAdaptive, problems
from .kernels.pattern import describe_kernels, gathered_entries
from .linalg import thin
from .manifolds.points import Point


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m pymanopt_rankadapt",
        description=__doc__,
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )
    add = parser.add_argument
    add("file", nargs="?", help="a sparse SDPA file, gzipped or not")
    add("--max-time", type=float, default=1000.0, help="seconds for a file")
    add("-m", "--rows", type=int, default=2000, help="rows of the matrix")
    add("-n", "--cols", type=int, default=2000, help="columns of the matrix")
    add("-r", "--rank", type=int, default=10, help="the hidden rank")
    add("-k", "--max-rank", type=int, default=30, help="the bound that the solver gets")
    add("--oversampling", type=float, default=3.0, help="entries per degree of freedom")
    add("--condition", type=float, default=100.0, help="ratio of its singular values")
    add("--seed", type=int, default=0, help="the seed of the matrix and the sample")
    add("--plot", metavar="FILE", help="save a plot of the run (needs Matplotlib)")
    add("--verbose", action="store_true", help="print every iteration")
    return parser


def _solve_file(parser: argparse.ArgumentParser, options: argparse.Namespace) -> int:
    try:
        problem = problems.read_sdpa(options.file)
        optimizer = RankAdaptive(
            verbosity=2 * options.verbose, max_time=options.max_time
        )
    except (OSError, ValueError) as failure:
        parser.error(str(failure))
    result = optimizer.run(problem)
    print(f"Status:     {result.status.value}")
    if result.certificate and result.certificate.duality_gap < np.inf:
        gap, is_estimate = (
            result.certificate.duality_gap,
            result.certificate.gap_is_estimate,
        )
        print(
            f"Value:      {0.0 - result.cost:.8g} (the maximum of the file's <F0, X>)"
        )
        print(f"Rank:       {result.rank}")
        print(f"Gap:        {gap:.1e} ({'an estimate' if is_estimate else 'a bound'})")
    print(result.stopping_criterion)
    return 0 if result.converged else 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command. The exit code is 0 if the run converged."""
    parser = _parser()
    options = parser.parse_args(argv)
    if options.file is not None:
        return _solve_file(parser, options)
    m, n, rank = options.rows, options.cols, options.rank
    if not 1 <= rank <= min(m, n):
        parser.error("--rank must be from 1 to the smaller of --rows and --cols")
    if options.max_rank < 1 or options.seed < 0:
        parser.error("--max-rank must be positive, and --seed not negative")
    if not (1 <= options.oversampling < np.inf and 1 <= options.condition < np.inf):
        parser.error("--oversampling and --condition must be finite and at least 1")
    if options.plot:
        try:
            from .plotting import plot_history
        except ImportError as missing:
            parser.error(str(missing))

    rng = np.random.default_rng(options.seed)
    u, v = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (m, n))
    truth = Point(u, np.geomspace(options.condition, 1, rank), v.T)
    count = min(int(options.oversampling * (m + n - rank) * rank), m * n)
    rows, cols = np.divmod(rng.choice(m * n, count, replace=False), n)
    data = gathered_entries(rows, cols, u * truth.s, v), (rows, cols)
    max_rank = min(options.max_rank, m, n)
    print(f"Matrix:     {m} x {n}, hidden rank {rank}, bound {max_rank}")
    print(f"Observed:   {count} entries ({count / (m * n):.2%})")
    print(f"Running on: {describe_kernels(count)}", flush=True)

    started = time.perf_counter()
    problem = problems.completion(data, max_rank, shape=(m, n))
    result = RankAdaptive(verbosity=2 * options.verbose).run(problem)
    elapsed = time.perf_counter() - started
    error = problem.manifold.dist(result.point, truth) / thin.norm(truth.s)
    print(f"Rank found: {result.rank} ({result.status.value})")
    print(f"Error:      {error:.1e} (relative, over the whole matrix)")
    print(f"Time:       {elapsed:.2f} s")
    if options.plot:
        try:
            plot_history(result).savefig(options.plot, dpi=120)
        except (OSError, ValueError) as failure:
            parser.error(f"cannot write --plot {options.plot}: {failure}")
    return 0 if result.converged else 1


if __name__ == "__main__":
    raise SystemExit(main())
