import gc
import os
import signal
import time

import numpy as np
import pytest
from support import dense, error, low_rank, oversampled, solve

pytest.importorskip("distributed")

import dask.dataframe
import pandas
from distributed import Client, LocalCluster

from pymanopt_rankadapt import distributed, problems


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        yield client


def frame_of(values, cells):
    table = pandas.DataFrame({"row": cells[0], "col": cells[1], "value": values})
    return dask.dataframe.from_pandas(table, npartitions=3)


RNG = np.random.default_rng(0)
DATA = oversampled(RNG, low_rank(RNG, 90, 60, 3), 3, 6)


@pytest.mark.parametrize(("strategy", "penalty"), [("auto", 0.0), ("zhou", 5.0)])
def test_matches_the_local_solve(client, strategy, penalty):
    remote = distributed.completion(frame_of(*DATA), 6, shape=(90, 60), penalty=penalty)
    local = problems.completion(DATA, 6, penalty=penalty)
    found, wanted = (solve(problem, strategy=strategy) for problem in (remote, local))
    assert found.converged and found.rank == wanted.rank == 3
    assert error(found.point, dense(wanted.point)) < 1e-8


@pytest.mark.parametrize(
    ("values", "cells", "message"),
    [
        ([1.0, 2.0, 3.0], ([2, 0, 2], [1, 0, 1]), r"\(2, 1\) twice"),
        ([1.0, 2.0, 3.0], ([0, 1, 3], [0, 0, 0]), "row holds the index 3"),
        ([1.0, 2.0, np.inf], ([0, 1, 2], [0, 0, 0]), "infinite"),
        ([np.nan] * 3, ([0, 1, 2], [0, 0, 0]), "no observations"),
    ],
)
def test_invalid_frames(client, values, cells, message):
    with pytest.raises(ValueError, match=message):
        distributed.completion(frame_of(values, cells), 1, shape=(3, 3))


def test_a_refused_frame_and_many_evaluations_leave_nothing_behind(client):
    def groups():
        return client.run_on_scheduler(
            lambda dask_scheduler: len(dask_scheduler.task_groups)
        )

    gc.collect()  # the problems of earlier tests
    with pytest.raises(ValueError, match=r"\(2, 1\) twice\. Drop") as kept:
        distributed.completion(
            frame_of([1.0, 2, 3], ([2, 0, 2], [1, 0, 1])), 1, shape=(3, 3)
        )
    for _ in range(100):
        if not (held := "block" in str(dict(client.has_what()))):
            break
        time.sleep(0.05)
    assert not held, kept
    problem = distributed.completion(frame_of(*DATA), 3, shape=(90, 60))
    counts = []
    for _ in range(12):
        problem.cost(problem.manifold.random_point())
        counts.append(groups())
    assert max(counts) <= counts[0] + 1


def test_survives_the_loss_of_a_worker(client):
    problem = distributed.completion(frame_of(*DATA), 6, shape=(90, 60))
    holders = [name for name, keys in client.has_what().items() if "block" in str(keys)]
    assert len(holders) == 2
    victim = client.run(os.getpid)[holders[0]]

    def kill(state):
        if state.iteration == 5:
            os.kill(victim, signal.SIGKILL)

    result = solve(problem, callback=kill)
    assert result.converged and victim not in client.run(os.getpid).values()
    assert error(result.point, dense(solve(problems.completion(DATA, 6)).point)) < 1e-8
