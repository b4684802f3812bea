"""Problems, measures and reports that the benchmarks share."""

import os
import platform
import statistics
import threading
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymanopt_rankadapt import Entries, RankAdaptive, problems

FIGURES = Path(__file__).parents[1] / "docs" / "figures"


class Sampled(NamedTuple):
    """The matrix ``left @ right.T``, and triplets of some of its entries."""

    left: np.ndarray
    right: np.ndarray
    data: tuple

    @property
    def shape(self):
        return len(self.left), len(self.right)

    def error(self, point):
        """The relative error of ``(u, s, vt)`` over the whole matrix."""
        u, s, vt = point
        right = np.linalg.qr(np.hstack([vt.T, self.right]), mode="r")
        size = np.linalg.norm(self.left @ right[:, len(s) :].T)
        return np.linalg.norm(np.hstack([u * s, -self.left]) @ right.T) / size

    def problem(self, k):
        return problems.completion(self.data, k, shape=self.shape)


def sampled(m, n, rank, oversampling, seed, spectrum=None, least=0):
    """Gaussian factors, or orthonormal ones with a spectrum, sampled uniformly."""
    rng = np.random.default_rng(seed)
    left, right = rng.standard_normal((m, rank)), rng.standard_normal((n, rank))
    if spectrum is not None:
        left, right = np.linalg.qr(left)[0] * spectrum, np.linalg.qr(right)[0]
    count = int(oversampling * (m + n - rank) * rank)
    while True:
        rows, cols = np.divmod(rng.choice(m * n, count, replace=False), n)
        if (
            min(np.bincount(rows, None, m).min(), np.bincount(cols, None, n).min())
            >= least
        ):
            break
    values = Entries(rows, cols, (m, n))(left, np.ones(rank), right.T)
    return Sampled(left, right, (values, (rows, cols)))


def solve(problem, start=None, **options):
    return RankAdaptive(verbosity=0, **options).run(problem, start)


def timed(function, *arguments, **options):
    """Return the result of a call, and the seconds that it took."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, time.perf_counter() - started


def median_time(function, repeats=9):
    return statistics.median(timed(function)[1] for _ in range(repeats))


def added_memory(function):
    """Return the result of a call, and the most bytes that it added to the process."""
    import psutil

    process, done = psutil.Process(), threading.Event()
    sizes = [process.memory_info().rss]

    def watch():
        while not done.wait(0.002):
            sizes.append(process.memory_info().rss)

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        return function(), max(sizes) - sizes[0]
    finally:
        done.set()
        watcher.join()


def rmse(found, truth):
    return float(np.sqrt(np.mean((np.asarray(found) - truth) ** 2)))


def table(*columns):
    """Print the head of a Markdown table, and return a function that prints rows."""

    def row(*cells):
        texts = (f"{x:.3g}" if isinstance(x, float) else str(x) for x in cells)
        print("|", " | ".join(texts), "|", flush=True)

    print()
    row(*columns)
    print("|" + "---|" * len(columns))
    return row


def print_machine():
    packages = ", ".join(
        f"{x} {version(x)}" for x in ("numpy", "scipy", "llvmlite", "pymanopt")
    )
    machine = f"{platform.machine()}, {os.cpu_count()} cores"
    print(f"{machine}, Python {platform.python_version()}, {packages}")


def panels(rows, columns):
    """A figure and its axes, in one flat array."""
    import matplotlib

    matplotlib.use("Agg")
    from matplotlib import pyplot

    size = 4.2 * columns, 3.2 * rows
    figure, axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")
    return figure, np.ravel(axes)


def save(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / f"{name}.png", dpi=80)
