"""Completion on a local Dask cluster: its overhead, its traffic and its memory."""

# ruff: noqa: E402
import argparse
import multiprocessing
import resource
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# Pymanopt imports whichever of these are installed, which adds 300 MB to any process.
sys.modules.update(jax=None, torch=None, tensorflow=None)

import dask.dataframe
import numpy as np
import pandas
import psutil
from common import median_time, print_machine, rmse, sampled, solve, table, timed
from distributed import Client

from pymanopt_rankadapt import complete, distributed, set_num_threads
from pymanopt_rankadapt.objective import objective_of

WORKERS, RANK, REPEATS = 2, 10, 25
CLUSTER = {
    "n_workers": WORKERS,
    "threads_per_worker": 1,
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
}
NETFLIX = 480_000, 17_770, 100_000_000
LINK = 1.25e9  # bytes a second at 10 Gbit/s


def evaluation(size, oversampling):
    """The case, its seconds here and on the cluster, and the bytes sent."""
    case = sampled(size, size, RANK, oversampling, 0)
    values, (rows, cols) = case.data
    cells = {"row": rows.astype("i4"), "col": cols.astype("i4"), "value": values}
    with tempfile.TemporaryDirectory() as folder:
        pandas.DataFrame(cells).to_parquet(path := Path(folder) / "cells.parquet")
        frame = dask.dataframe.read_parquet(path)
        remote = distributed.completion(frame, RANK, shape=case.shape)
    local, times = case.problem(RANK), []
    point = local.manifold.as_point((case.left, np.ones(RANK), case.right.T))
    for objective in map(objective_of, (local, remote)):
        with objective.threads():
            objective.evaluate(point, ())
            sent = psutil.net_io_counters().bytes_sent
            times.append(
                median_time(lambda x=objective: x.evaluate(point, ()), REPEATS)
            )
    return case, *times, (psutil.net_io_counters().bytes_sent - sent) / REPEATS


def overhead():
    set_num_threads(1)
    row = table(
        "Size", "Entries", "One thread (ms)", f"{WORKERS} workers (ms)", "Traffic (MB)"
    )
    found = {}
    for key in (1000, 3), (100_000, 3), *((10_000, x) for x in (3, 15, 30, 150)):
        case, local, remote, sent = found[key] = evaluation(*key)
        size = len(case.data[0])
        row(f"{key[0]:,}²", f"{size:,}", 1e3 * local, 1e3 * remote, sent / 1e6)
    estimate(found[1000, 3], found[100_000, 3], found[10_000, 150])


def estimate(small, wide, full):
    """Extrapolate from a case that is all overhead, one of factors, one of entries."""
    per_block = (small[2] - small[1] / WORKERS) / WORKERS
    per_entry = full[1] / len(full[0].data[0])
    per_byte = (wide[2] - wide[1] / WORKERS - WORKERS * per_block) / wide[3]
    result, seconds = timed(solve, wide[0].problem(RANK))
    per_row = (seconds / result.cost_evaluations - wide[1]) / sum(wide[0].shape)
    print(
        f"\n{1e3 * per_block:.2g} ms a block, {1e9 * per_entry:.2g} ns an entry, "
        f"{1e9 * per_byte:.2g} ns a byte, {1e9 * per_row:.3g} ns a row or column"
    )
    row = table(
        "Shape", "Workers", "Kernels", "Traffic (MB)", "Messages", "Client", "In all"
    )
    for name, more_rows, more_entries in (
        ("Netflix", 1, 1),
        ("10× the entries", 1, 10),
        ("10× the rows and entries", 10, 10),
    ):
        m, n, size = np.multiply(NETFLIX, (more_rows, 1, more_entries))
        for workers in 0, 16, 100:
            blocks = workers and workers * np.ceil(size / workers / 50e6)
            sent = 16 * RANK * (m + blocks * n) if workers else 0
            kernels = size * per_entry / max(workers, 1)
            messages = blocks * per_block + sent * max(per_byte, 1 / LINK)
            parts = kernels, messages, (m + n) * per_row
            a, b, c, total = (f"{1e3 * x:.0f} ms" for x in (*parts, sum(parts)))
            row(name, workers or "none", a, round(sent / 1e6), b, c, total)


def write_ratings(folder, entries):
    """Noisy ratings of rank 5, a hundred for each user, and one more to test on."""
    rng, items = np.random.default_rng(0), 10_000
    right, users = rng.normal(size=(items, 5)), np.arange(entries // 100)
    for number, part in enumerate(np.array_split(users, 30)):
        cols = 99 * np.arange(101) + rng.integers(99, size=(len(part), 101))
        cols = rng.permuted(cols, axis=1)
        means = np.einsum("ik,ijk->ij", rng.normal(size=(len(part), 5)), right[cols])
        stars, rows = (
            rng.normal(3 + means / 3, 0.5),
            np.broadcast_to(part, cols.T.shape).T,
        )
        for name, kept in ("train", np.s_[:, 1:]), ("test", np.s_[:, 0]):
            (folder / name).mkdir(exist_ok=True)
            cells = {"user": 7 * rows[kept], "item": cols[kept], "stars": stars[kept]}
            frame = pandas.DataFrame({key: x.ravel() for key, x in cells.items()})
            frame.to_parquet(folder / name / f"{number:02}.parquet")


def fit(folder, is_remote):
    """Predictions, the rank, the seconds, and the peak memory of this process."""
    names = {"index": "user", "columns": "item", "values": "stars", "verbosity": 0}
    if is_remote:
        with Client(**CLUSTER):
            frame = dask.dataframe.read_parquet(folder / "train")
            model, seconds = timed(complete, frame, **names)
    else:
        model, seconds = timed(complete, pandas.read_parquet(folder / "train"), **names)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    test = pandas.read_parquet(folder / "test")
    return model.predict(test.user, test.item), test.stars, model.rank, seconds, peak


def memory(entries):
    row = table(
        f"{entries:,} entries", "Rank", "Test RMSE", "Seconds", "Client's peak (MB)"
    )
    context, predictions = multiprocessing.get_context("spawn"), []

    def apart(*call):
        with ProcessPoolExecutor(1, context) as pool:
            return pool.submit(*call).result()

    with tempfile.TemporaryDirectory() as folder:
        apart(write_ratings, Path(folder), entries)
        for name in "Dask", "pandas":
            found, truth, rank, seconds, peak = apart(fit, Path(folder), name == "Dask")
            row(name, rank, f"{rmse(found, truth):.4f}", seconds, round(peak))
            predictions.append(found)
    print(f"\nPredictions differ by {rmse(*predictions) / predictions[1].std():.1e}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--complete", type=int, metavar="ENTRIES", help="run complete on Parquet files"
    )
    options = parser.parse_args()
    warnings.filterwarnings("ignore", ".*too few to determine")
    print_machine()
    if options.complete:
        memory(options.complete)
    else:
        with Client(**CLUSTER):
            overhead()
