"""How few samples the default solver needs, when it is not told the rank."""

import argparse
import warnings

import numpy as np
from common import panels, print_machine, sampled, save, solve, table, timed

FACTORS = (2.5, 2.0, 1.8, 1.6, 1.5, 1.4)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10)
    runs = parser.parse_args().runs
    warnings.filterwarnings("ignore", ".*too few to determine")
    print_machine()
    solve(sampled(1000, 1000, 5, 2, 0, least=5).problem(10))  # compiles the kernels
    figure, (axes,) = panels(1, 1)
    row = table(f"Recovered of {runs} (slowest success)", *(f"OS {x}" for x in FACTORS))
    for condition in (1, 10, 1e5):
        counts, cells = [], []
        for factor in FACTORS:
            times = []
            for run in range(runs):
                seed = [run, int(condition), int(10 * factor)]
                case = sampled(
                    1000, 1000, 5, factor, seed, np.geomspace(condition, 1, 5), 5
                )
                result, seconds = timed(solve, case.problem(10), max_time=5)
                if case.error(result.point) <= 1e-6:
                    times.append(seconds)
            counts.append(len(times))
            cells.append(f"{len(times)} ({max(times, default=0):.1f} s)")
        row(f"condition {condition:g}", *cells)
        axes.plot(
            FACTORS, np.divide(counts, runs), "o-", label=f"condition {condition:g}"
        )
    axes.set(
        xlabel="oversampling", ylabel="share recovered to 1e-6", ylim=(-0.05, 1.05)
    )
    axes.legend()
    save(figure, "recovery")


if __name__ == "__main__":
    main()
