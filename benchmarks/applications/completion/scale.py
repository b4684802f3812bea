"""How time and memory grow with the size, up to a problem of Netflix's shape."""

import argparse
import multiprocessing
import resource
import statistics
import tracemalloc

import numpy as np
from common import (
    Sampled,
    added_memory,
    median_time,
    print_machine,
    sampled,
    solve,
    table,
    timed,
)

from pymanopt_rankadapt.kernels.pattern import gathered_entries
from pymanopt_rankadapt.objective import objective_of


def first_solve(size):
    """The bytes that a solve adds to a process that holds only the data."""
    case = sampled(size, size, 10, 3, 0)
    return added_memory(lambda: solve(case.problem(15)))[1]


def growth():
    row = table(
        "Size",
        "Solve (s)",
        "Evaluations",
        "Error",
        "Arrays (MB)",
        "Added to a new process (MB)",
    )
    evaluations, memories = [], []
    for size in 10_000, 100_000:
        case = sampled(size, size, 10, 3, 0)
        solve(case.problem(15))  # compiles the kernels
        result, seconds = timed(lambda x=case: solve(x.problem(15)))
        tracemalloc.start()
        solve(problem := case.problem(15))
        allocated = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            memories.append((allocated, pool.apply(first_solve, [size])))
        error = f"{case.error(result.point):.0e} at rank {result.rank}"
        megabytes = (round(x / 1e6) for x in memories[-1])
        row(f"{size:,}²", seconds, result.cost_evaluations, error, *megabytes)
        evaluations.append(
            lambda x=problem, at=result.point: objective_of(x).evaluate(at, ())
        )
    with objective_of(problem).threads():
        times = [[median_time(evaluate) for evaluate in evaluations] for _ in range(25)]
    small, large = np.median(times, axis=0) * 1e3
    ratio = statistics.median(b / a for a, b in times)
    print(
        f"\nOne evaluation: {small:.1f} ms and {large:.1f} ms, a ratio of {ratio:.1f}"
    )
    print("Memory: ratios of", np.divide(*memories[::-1]).round(1))


def netflix(m=480_000, n=17_770, count=100_000_000):
    """Rows of very uneven length, in random order."""
    rng = np.random.default_rng(0)
    left, right = rng.standard_normal((m, 10)), rng.standard_normal((n, 10))
    lengths = rng.lognormal(size=m).clip(max=50)
    lengths = (20 + lengths * (count - 20 * m) / lengths.sum()).round().astype(int)
    rows = np.repeat(rng.permutation(m).astype(np.int32), lengths)
    cols = np.concatenate(
        [rng.choice(n, x, replace=False).astype(np.int32) for x in lengths]
    )
    case = Sampled(
        left, right, (gathered_entries(rows, cols, left, right), (rows, cols))
    )
    result, seconds = timed(lambda: solve(case.problem(20)))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(
        f"{m:,}×{n:,}, {len(rows):,} entries: rank {result.rank}, error "
        f"{case.error(result.point):.0e}, {result.cost_evaluations} evaluations, "
        f"{seconds:.0f} s, {peak / 1e9:.1f} GB at the peak with the data"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--netflix", action="store_true", help="run that problem instead"
    )
    print_machine()
    netflix() if parser.parse_args().netflix else growth()
