"""The overhead and the traffic of ``distributed.completion``, on a local cluster."""

import warnings

import dask.dataframe
import numpy as np
import pandas
import psutil
from common import median_time, print_machine, sampled, table
from distributed import Client, LocalCluster

from pymanopt_rankadapt import distributed, set_num_threads
from pymanopt_rankadapt.objective import objective_of

WORKERS, RANK = 2, 10


def main():
    warnings.filterwarnings("ignore", "Sending large graph")  # of the test data
    print_machine()
    set_num_threads(1)
    row = table(
        "Size", "Entries", "One thread (ms)", f"{WORKERS} workers (ms)", "Traffic (MB)"
    )
    for size, oversampling in (
        (1000, 3),
        (10_000, 3),
        (100_000, 3),
        (10_000, 30),
        (10_000, 150),
    ):
        case = sampled(size, size, RANK, oversampling, 0)
        values, (rows, cols) = case.data
        frame = pandas.DataFrame(
            {"row": rows.astype("i4"), "col": cols.astype("i4"), "value": values}
        )
        frame = dask.dataframe.from_pandas(frame, npartitions=4)
        remote, local = (
            distributed.completion(frame, RANK, shape=case.shape),
            case.problem(RANK),
        )
        point = local.manifold.as_point((case.left, np.ones(RANK), case.right.T))
        times = []
        for objective in map(objective_of, (local, remote)):
            with objective.threads():
                objective.evaluate(point, ())
                sent = psutil.net_io_counters().bytes_sent
                times.append(
                    median_time(lambda x=objective, at=point: x.evaluate(at, ()), 15)
                )
        traffic = (psutil.net_io_counters().bytes_sent - sent) / 15e6
        row(f"{size:,}²", f"{len(values):,}", 1e3 * times[0], 1e3 * times[1], traffic)


if __name__ == "__main__":
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "threads_per_worker": 1,
    }
    with LocalCluster(n_workers=WORKERS, **options) as cluster, Client(cluster):
        main()
