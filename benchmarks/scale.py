"""How time and memory grow with the size, up to a problem of Netflix's shape."""

import argparse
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

from pymanopt_rankadapt.problem import objective_of
from pymanopt_rankadapt.problems.kernels.pattern import gathered_entries


def growth():
    cases = [sampled(size, size, 10, 3, 0) for size in (10_000, 100_000)]
    solve(sampled(1000, 1000, 10, 3, 0).problem(15))  # compiles the kernels
    row = table(
        "Size",
        "Solve (s)",
        "Evaluations",
        "Error",
        "Allocated (MB)",
        "Added to the process (MB)",
    )
    evaluations, peaks = [], []
    for case in cases:
        (result, seconds), added = added_memory(
            lambda x=case: timed(lambda: solve(x.problem(15)))
        )
        tracemalloc.start()
        solve(problem := case.problem(15))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        error = f"{case.error(result.point):.0e} at rank {result.rank}"
        row(
            f"{case.shape[0]:,}²",
            seconds,
            result.cost_evaluations,
            error,
            peaks[-1] // 10**6,
            added // 10**6,
        )
        evaluations.append(
            lambda x=problem, at=result.point: objective_of(x).evaluate(at, ())
        )
    with objective_of(problem).threads():
        times = [[median_time(evaluate) for evaluate in evaluations] for _ in range(9)]
    small, large = np.median(times, axis=0) * 1e3
    ratio = statistics.median(b / a for a, b in times)
    print(
        f"\nOne evaluation: {small:.1f} ms and {large:.1f} ms, a ratio of {ratio:.1f}"
    )
    print(f"Allocated memory: a ratio of {peaks[1] / peaks[0]:.2f}")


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
