"""The checkout beside a git revision, on about a hundred fixed cases.

Each side has a process of its own, and they take each case in turn, on one thread. A
case is LOST if the revision ended better: with a claim that the checkout does not make,
a right answer that it misses, or a lower cost. It is SLOWER beyond the noise of a
shared machine. A third process hands each converged answer to ``verify``, and the case
is DISPUTED if that disagrees. The exit code is 1 if a case is lost or disputed.
"""

import argparse
import io
import math
import multiprocessing
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[1]
SLOWER = 1.5
"""A ratio of times that the machine's own drift seldom reaches."""
SAME_COST = 1e-5
"""The relative difference of two costs that count as one minimum."""
SAME_ERROR = 0.02
"""The same for the error of a fit on held-out cells."""
SHORT = 1.0
"""The seconds under which a case is timed three times, and the least time is kept."""
CLAIMS = "certified", "converged", "infeasible", "unbounded"


class Outcome(NamedTuple):
    status: str
    rank: int
    cost: float
    calls: int | None = None
    is_right: bool | None = None
    answer: tuple | None = None
    """The point and the multipliers, if the run converged."""
    seconds: float = math.nan


# These functions run in the workers, which import the package only after ``prepare``.


def prepare(root, files):
    global CASES
    sys.path.insert(0, str(root))
    warnings.simplefilter("ignore")
    import against_cases
    from threadpoolctl import threadpool_limits

    if Path(against_cases.package.__file__).parents[1] != Path(root):
        raise ImportError(f"The package was not imported from {root}.")
    threadpool_limits(1)
    against_cases.package.set_num_threads(1)
    CASES = against_cases.catalogue(files)


def names():
    return list(CASES)


@cache
def built(name):
    built.cache_clear()  # one case at a time is enough, and some are large
    return CASES[name]()


def attempt(name, max_time):
    from against_cases import Fit, package

    case = built(name)
    started = time.perf_counter()
    if isinstance(case, Fit):
        return Outcome(*case.call(), seconds=time.perf_counter() - started)
    optimizer = package.RankAdaptive(verbosity=0, max_time=max_time, **case.options)
    result = optimizer.run(case.problem)
    seconds = time.perf_counter() - started
    is_certified = result.certificate and result.certificate.global_minimum
    return Outcome(
        "certified" if is_certified else result.status.value,
        result.rank,
        result.cost,
        result.cost_evaluations,
        case.is_right and bool(case.is_right(result)),
        (result.point, result.multipliers) if result.converged else None,
        seconds,
    )


def verified_status(name, point, multipliers):
    from against_cases import package

    case = built(name)
    found = package.verify(case.problem, point, multipliers=multipliers, **case.options)
    if found.certificate and found.certificate.global_minimum:
        return "certified"
    return "converged" if found.converged else found.reason


# The rest runs in the parent.


def worker(root, files):
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(1, context, prepare, (root, files))


def export(revision, folder):
    command = ["git", "-C", ROOT, "archive", revision, "pymanopt_rankadapt"]
    archive = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")


def in_turn(sides, name, max_time):
    """The outcome on each side, with its least time."""

    def once():
        return [side.submit(attempt, name, max_time).result() for side in sides]

    rounds = [once()]
    if min(outcome.seconds for outcome in rounds[0]) < SHORT:
        rounds += [once(), once()]
    return [min(side, key=lambda x: x.seconds) for side in zip(*rounds)]


def is_lost(old, new):
    has_improved = (old.status, new.status) == ("converged", "certified")
    if old.status in CLAIMS and new.status != old.status and not has_improved:
        return True
    if old.is_right is not None:
        return old.is_right and not new.is_right
    if old.calls is None:
        return new.cost > (1 + SAME_ERROR) * old.cost
    is_minimum = old.status in ("certified", "converged")
    return is_minimum and new.cost > old.cost + SAME_COST * abs(old.cost)


def both(old, new, form=""):
    """One value if the sides agree as printed, and else the change."""
    before, after = ("" if x is None else format(x, form) for x in (old, new))
    return after if before == after else f"{before} → {after}"


def print_row(*cells):
    print("|", " | ".join(cells), "|", flush=True)


def compare(sides, judge, chosen, max_time):
    """Print a row for each case. Return the marks and the ratio of times of each."""
    print_row("Case", "Status", "Rank", "Cost", "Calls", "Seconds", "Ratio", "")
    print("|" + "---|" * 8)
    found = {}
    for name in chosen:
        old, new = in_turn(sides, name, max_time)
        ratio = new.seconds / old.seconds
        marks = []
        if is_lost(old, new):
            marks.append("LOST")
        if ratio > SLOWER:
            marks.append("SLOWER")
        if judge and new.answer:
            status = judge.submit(verified_status, name, *new.answer).result()
            if status != new.status:
                marks.append(f"DISPUTED ({status})")
        print_row(
            name,
            both(old.status, new.status),
            both(old.rank, new.rank),
            both(old.cost, new.cost, ".7g"),
            both(old.calls, new.calls),
            f"{new.seconds:.2f}",
            f"{ratio:.2f}",
            " ".join(marks),
        )
        found[name] = marks, ratio
    return found


def summarize(found):
    print()
    print_row("Suite", "Cases", "Lost", "Disputed", "Slower", "Mean ratio", "Worst")
    print("|" + "---|" * 7)
    for suite in sorted({name.split()[0] for name in found}):
        rows = [row for name, row in found.items() if name.split()[0] == suite]
        words = [mark.split()[0] for marks, _ in rows for mark in marks]
        ratios = [ratio for _, ratio in rows]
        counts = (str(words.count(x)) for x in ("LOST", "DISPUTED", "SLOWER"))
        mean = statistics.geometric_mean(ratios)
        print_row(suite, str(len(rows)), *counts, f"{mean:.2f}", f"{max(ratios):.2f}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision", help="a commit, such as that of the last release")
    parser.add_argument("words", nargs="*", help="run the cases with any in their name")
    parser.add_argument(
        "--files",
        nargs="+",
        default=[],
        help="more cases: SDPA files, or .npz files that hold a sparse matrix for "
        "max-cut, `edges` and `vertices` for theta, or the `matrix` of feature tracks",
    )
    parser.add_argument("--seconds", type=float, default=20, help="for each run")
    parser.add_argument(
        "--no-verify", action="store_true", help="skip the third process"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        export(options.revision, folder)
        with (
            worker(folder, options.files) as old,
            worker(ROOT, options.files) as new,
            worker(ROOT, options.files) as judge,
        ):
            chosen = [
                name
                for name in new.submit(names).result()
                if any(word in name for word in options.words or [""])
            ]
            found = compare(
                (old, new),
                None if options.no_verify else judge,
                chosen,
                options.seconds,
            )
    summarize(found)
    is_worse = any(mark != "SLOWER" for marks, _ in found.values() for mark in marks)
    return int(is_worse)


if __name__ == "__main__":
    sys.exit(main())
