"""The share of hard problems that the default optimizer solves, by family.

A problem is solved if the rank is right and the error over the whole matrix is within
1e-6, or 1e-5 in single precision. SciPy's ``least_squares`` on the factors runs beside
the small ones, told the rank. It also starts from each answer that is wrong and yet
called converged, and the claim is false if it then lowers the cost by a hundredth.
"""

import argparse
import statistics
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import autograd
import autograd.numpy as anp
import numpy as np
import scipy.optimize
from common import print_machine, solve, table, timed
from optimizers.hard_families import FAMILIES
from scipy.sparse.linalg import LinearOperator
from threadpoolctl import threadpool_limits

SMALL = 400
"""The most unknowns at which SciPy gets a dense Jacobian, and runs as a peer."""


class Outcome(NamedTuple):
    is_solved: bool
    is_converged: bool
    is_false: bool
    seconds: float
    peer_solved: bool | None


def error(found, truth):
    return np.linalg.norm(found - truth) / np.linalg.norm(truth)


def scipy_fit(case, left, right):
    """The matrix at which SciPy ends, from ``left @ right`` or ``left @ left.T``."""

    def matrix(x):
        factor = x[: left.size].reshape(left.shape)
        return factor @ (
            x[left.size :].reshape(right.shape) if right.size else factor.T
        )

    def residual(x):
        return anp.ravel(case.residual(matrix(x)))

    def jacobian(x):
        pull, value = autograd.make_vjp(residual)(x)
        push = autograd.make_jvp(residual)(x)
        return LinearOperator(
            (len(value), len(x)),
            lambda v: push(np.ravel(v))[1],
            lambda v: pull(np.ravel(v)),
        )

    start = np.concatenate([left.ravel(), right.ravel()])
    options = {"jac": "2-point", "max_nfev": 150}
    if len(start) > SMALL:
        options = {"jac": jacobian, "max_nfev": 20, "tr_options": {"maxiter": 200}}
    tight = {"ftol": 1e-12, "xtol": 1e-12, "gtol": None}
    return matrix(scipy.optimize.least_squares(residual, start, **tight, **options).x)


def attempt(name, seed, options):
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    case = FAMILIES[name](rng)
    (m, n), rank = case.truth.shape, case.rank
    with threadpool_limits(1):
        result, seconds = timed(solve, case.problem, max_time=options.seconds)
        if is_factor := isinstance(result.point, np.ndarray):
            factors, found = (result.point, np.zeros(0)), result.point @ result.point.T
        else:
            u, s, vt = result.point
            factors, found = (u * s**0.5, s[:, None] ** 0.5 * vt), (u * s) @ vt
        is_solved = result.rank == rank and error(found, case.truth) <= case.accuracy
        is_false, peer_solved = False, None
        if result.converged and not is_solved and result.rank:
            better = scipy_fit(case, *factors)
            ours, theirs, rounding = (
                np.linalg.norm(case.residual(x))
                for x in (found, better, case.truth * (1 + case.accuracy / 100))
            )
            is_false = theirs**2 < 0.99 * ours**2 and ours > rounding
        if not options.no_peer and (m + n) * rank <= SMALL:
            start = rng.standard_normal((m, rank)), rng.standard_normal((rank, n))
            start = (start[0], np.zeros(0)) if is_factor else start
            peer_solved = error(scipy_fit(case, *start), case.truth) <= case.accuracy
    if options.verbose > is_solved:
        print(
            f"  {name} {seed}: {m}×{n}, rank {rank}, k {case.problem.manifold.max_rank}"
            f", error {error(found, case.truth):.0e}, {result!r}"[:200],
            flush=True,
        )
    return Outcome(is_solved, result.converged, is_false, seconds, peer_solved)


def summary(outcomes):
    peers = [x.peer_solved for x in outcomes if x.peer_solved is not None]
    seconds = [x.seconds for x in outcomes]
    return (
        f"{sum(x.is_solved for x in outcomes)} of {len(outcomes)}",
        sum(x.is_solved and x.is_converged for x in outcomes),
        sum(x.is_converged and not x.is_solved for x in outcomes),
        sum(x.is_false for x in outcomes),
        f"{statistics.median(seconds):.2f}",
        f"{max(seconds):.1f}",
        f"{sum(peers)} of {len(peers)}" if peers else "",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", nargs="*", help=f"of: {', '.join(FAMILIES)}")
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=22, help="for each family")
    parser.add_argument("--seconds", type=float, default=60, help="for each run")
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--no-peer", action="store_true")
    parser.add_argument("-v", "--verbose", action="count", default=0)
    options = parser.parse_args()
    print_machine()
    row = table(
        "Family",
        "Solved",
        "And converged",
        "Converged elsewhere",
        "Falsely",
        "Median seconds",
        "Slowest",
        "SciPy, told the rank",
    )
    seeds, everything = range(options.first_seed, options.first_seed + options.runs), []
    with ProcessPoolExecutor(options.jobs) as pool:
        runs = {
            name: pool.map(partial(attempt, name, options=options), seeds)
            for name in options.families or FAMILIES
        }
        for name, outcomes in runs.items():
            everything += (outcomes := list(outcomes))
            row(name, *summary(outcomes))
    row("all", *summary(everything))


if __name__ == "__main__":
    main()
