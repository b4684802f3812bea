"""The default solver's time to complete a matrix, with set-up and the rank search.

Times are in pairs. One pair is SciPy's ``S @ V`` plus ``S.T @ U`` for the observations
at the true rank, timed beside each solve, so that the figures travel between machines.
"""

import argparse
import cProfile
import pstats
import statistics
import time
from functools import partial

import numpy as np
import scipy.sparse
from applications.completion import peers
from common import (
    median_time,
    panels,
    print_machine,
    sampled,
    save,
    solve,
    table,
    timed,
)

# The size, the rank, the bound k, the spectrum, and the target in pairs.
CASES = {
    "small": (1000, 10, 20, None, 100),
    "medium": (2000, 20, 20, None, 48),
    "decaying": (1000, 20, 20, 10.0 ** -np.arange(20), 45),
    "large": (10_000, 10, 15, None, 60),
    "high rank": (10_000, 40, 40, None, 28),
}


def generate(name, seed):
    size, rank, k, spectrum, _ = CASES[name]
    return sampled(size, size, rank, 3, seed, spectrum), k


def pair(case):
    values, cells = case.data
    cells = tuple(x.astype(np.int32) for x in cells)
    matrix = scipy.sparse.csr_array((values, cells), shape=case.shape)
    return median_time(lambda: (matrix @ case.right, matrix.T @ case.left))


def whole_solve(case, k, **options):
    return solve(case.problem(k), **options)


def kernel_share(case, k):
    profile = cProfile.Profile()
    profile.runcall(whole_solve, case, k)
    stats = pstats.Stats(profile)
    passes = (
        row[3]
        for key, row in stats.stats.items()
        if key[0].endswith("pattern.py") and key[2] == "_run"
    )
    return sum(passes) / stats.total_tt


def ours(seeds):
    row = table(
        "Case",
        "Pairs",
        "Slowest seed",
        "Target",
        "Seconds",
        "Evaluations",
        "In kernels",
        "Rank",
        "Worst error",
    )
    for name, (*_, target) in CASES.items():
        runs = []
        for seed in range(seeds):
            case, k = generate(name, seed)
            whole_solve(case, k)  # compiles the kernels
            repeats = [(*timed(whole_solve, case, k), pair(case)) for _ in range(3)]
            result, seconds, unit = sorted(repeats, key=lambda x: x[1] / x[2])[1]
            runs.append(
                (
                    seconds / unit,
                    seconds,
                    result.cost_evaluations,
                    result.rank,
                    case.error(result.point),
                )
            )
        pairs, seconds, evaluations, ranks, errors = zip(*runs)
        row(
            name,
            round(statistics.median(pairs)),
            round(max(pairs)),
            target,
            statistics.median(seconds),
            round(statistics.median(evaluations)),
            f"{kernel_share(case, k):.0%}",
            "/".join(map(str, sorted(set(ranks)))),
            f"{max(errors):.0e}",
        )


def our_trace(case, k):
    points, started = [], time.perf_counter()
    whole_solve(
        case, k, callback=lambda x: points.append((time.perf_counter(), x.point))
    )
    return [(moment - started, case.error(point)) for moment, point in points]


def against_peers(budget):
    settings = {
        "Pymanopt CG": (
            peers.stock_conjugate_gradient,
            ["PolakRibiere", "HestenesStiefel", "HagerZhang"],
        ),
        "cmfrec": (peers.cmfrec_als, [0, 3]),
        "cmfrec, data × 10⁴": (partial(peers.cmfrec_als, scale=1e4), [2, 3]),
    }
    figure, axes = panels(1, 2)
    row = table(
        "Case", "Peer", "Told", "Seconds to 1e-8", "Over ours", "Over our whole run"
    )
    for name, ax in zip(("small", "medium"), axes):
        case, k = generate(name, 0)
        rank = case.left.shape[1]
        ax.loglog(*zip(*our_trace(case, k)), "k", label="RankAdaptive")
        for color, (peer, (method, options)) in enumerate(settings.items()):
            for told in sorted({rank, k}):
                runs = (method(case, told, x, budget) for x in options)
                trace, again = min(runs, key=lambda run: peers.reached(run[0]))
                failed, value = peers.reached(trace)
                cells = f"stuck at {value:.0e}", "", ""
                if not failed:
                    cells = side_by_side(case, k, again)
                row(name, peer, f"rank {told}", *cells)
                ax.loglog(
                    *zip(*trace),
                    f"C{color}-" if told == rank else f"C{color}:",
                    label=peer if told == rank else f"{peer}, told k",
                )
        ax.set(title=name, xlabel="seconds", ylabel="error over the whole matrix")
        if name == "small":
            figure.legend(loc="outside right", fontsize=8)
    figure.set_figwidth(11)
    save(figure, "speed")


def side_by_side(case, k, time_the_peer):
    """The peer's seconds, over ours to the same error, and over ours to convergence."""
    errors = [error for _, error in our_trace(case, k)]
    iteration = next(i for i, error in enumerate(errors, 1) if error <= peers.GOAL)

    def our_times():
        result, seconds = timed(whole_solve, case, k)
        return seconds - result.time + result.history[iteration].time, seconds

    rounds = []
    for _ in range(7):
        seconds = time_the_peer()
        rounds.append(
            [seconds, *seconds / np.median([our_times() for _ in range(5)], 0)]
        )
    seconds, *ratios = np.median(rounds, axis=0)
    return seconds, *(f"{ratio:.1f}" for ratio in ratios)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--budget", type=float, default=15, help="seconds for a peer's run"
    )
    parser.add_argument("--no-peers", action="store_true")
    options = parser.parse_args()
    print_machine()
    ours(options.seeds)
    if not options.no_peers:
        against_peers(options.budget)
