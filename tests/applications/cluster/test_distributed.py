import gc
import os
import pickle
import signal
import time
import warnings

import numpy as np
import pytest
from support import dense, error, low_rank, oversampled, solve

pytest.importorskip("distributed")

import dask.dataframe
import pandas
from distributed import Client, LocalCluster

from pymanopt_rankadapt import complete, distributed, problems
from pymanopt_rankadapt.applications.tables.validation import Path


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


def ratings(seed=0, m=160, n=120, share=0.08):
    """A shuffled long table, with text labels, and the matrix behind it."""
    rng = np.random.default_rng(seed)
    truth = rng.normal(size=(m, 2)) @ rng.normal(size=(2, n)) + rng.normal(size=(m, 1))
    rows, cols = rng.permutation(np.argwhere(rng.random((m, n)) < share)).T
    table = pandas.DataFrame(
        {
            "user": [f"u{i:03}" for i in rows],
            "item": 7 * cols - 50,
            "mean": truth[rows, cols],
            "trust": rng.uniform(0.5, 2, len(rows)),
        }
    )
    table["stars"] = table["mean"] + 0.3 * rng.normal(size=len(rows))
    table["liked"] = np.where(table["stars"] > 0, 1, -1)
    table["plays"] = rng.poisson(np.exp(table["mean"] / 2))
    return table


NAMES = {"index": "user", "columns": "item"}


def spread(table, partitions=11):
    return dask.dataframe.from_pandas(table, npartitions=partitions)


def assert_released(client):
    for _ in range(200):
        if not any(client.has_what().values()):
            break
        time.sleep(0.05)
    assert not any(client.has_what().values())


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((400, 300, 0.09), {"values": "stars", "weights": "trust"}),
        ((60, 12, 0.7), {"values": "liked", "loss": "logistic"}),
        ((60, 40, 0.09), {"values": "plays", "loss": "poisson", "offsets": False}),
        ((60, 40, 0.6), {"values": "stars", "loss": "huber", "penalty": 3.0}),
        ((200, 8, 0.8), {"values": "stars"}),
        ((40, 12, 0.8), {"values": "mean"}),
        ((3, 3, 0.8), {"values": "stars"}),
    ],
)
def test_complete_predicts_as_the_local_run(client, shape, options):
    gc.collect()  # the problems of earlier tests
    table = ratings(0, *shape)
    table.loc[0, options["values"]] = np.nan
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The observed cells form")
        remote, local = (
            complete(x, **NAMES, **options) for x in (spread(table), table)
        )
    assert_released(client)
    found, wanted = pickle.loads(pickle.dumps(remote)).to_dense(), local.to_dense()
    assert list(found.index) == list(wanted.index) and remote.method == local.method
    assert list(found.columns) == list(wanted.columns)
    assert np.linalg.norm(found - wanted.to_numpy()) < 0.01 * np.linalg.norm(wanted)


def test_a_code_is_named_and_predictions_are_lazy(client):
    table = ratings(1, 200, 8, 0.8)
    table.loc[:4, "stars"], table.loc[5:9, "stars"] = -999, np.nan
    with pytest.warns(UserWarning, match="-999 stands in 5 cells"):
        model = complete(frame := spread(table), **NAMES, values="stars")
    means, deviations = model.predict(frame.user, frame.item, return_std=True)
    assert isinstance(means, dask.dataframe.Series)
    wanted = model.predict(table.user, table.item, return_std=True)
    np.testing.assert_allclose(dask.compute(means, deviations), wanted)
    np.testing.assert_allclose(
        model.predict("u003", frame.item).compute(), model.predict("u003", table.item)
    )
    np.testing.assert_allclose(model.fill(frame).stars, model.fill(table).stars)
    with pytest.raises(TypeError, match="cols must be a column of the same Dask"):
        model.predict(frame.user, table.item)
    for other in spread(table, 3), frame.map_partitions(lambda x: x[::-1]):
        with pytest.raises(ValueError, match="not aligned"):
            model.predict(frame.user, other.item).compute()


@pytest.mark.parametrize("drop", [True, False])
def test_labels_in_the_index(client, drop):
    table = ratings(1, 30, 6, 0.8)
    wanted = complete(table, **NAMES, values="stars").to_dense()
    for kind in pandas.DataFrame, spread:
        model = complete(
            kind(table.set_index("user", drop=drop)), **NAMES, values="stars"
        )
        np.testing.assert_allclose(model.to_dense(), wanted, atol=1e-8)


def test_a_frame_that_is_lost_for_good(client):
    table = ratings(1, 30, 6, 0.8)
    frame = dask.dataframe.from_delayed(parts := client.scatter([table]), table[:0])
    client.cancel(parts)
    with pytest.raises(RuntimeError, match="compute again"):
        complete(frame, **NAMES, values="stars")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.iloc[[0, 1, 2, 0]], {}, r"\(u\d+, -?\d+\) twice"),
        (lambda x: x.assign(stars=np.inf), {}, r"infinite at \(u\d+"),
        (lambda x: x.assign(user=x.user.where(x.index > 0)), {}, "label in 'user'"),
        (lambda x: x.assign(trust=-1), {"weights": "trust"}, "not negative"),
        (lambda x: x.assign(stars="good"), {}, "stars"),
        (lambda x: x, {"loss": "poisson"}, r"at \(u\d+, -?\d+\), but"),
        (lambda x: x, {"weights": "faith"}, "weights must name one column"),
    ],
)
def test_a_refused_table_is_released(client, change, options, message):
    gc.collect()
    frame = spread(change(ratings()).reset_index(drop=True), 3)
    with pytest.raises(ValueError, match=message) as kept:
        complete(frame, **NAMES, values="stars", **options)
    assert_released(client)
    assert kept.traceback


@pytest.mark.parametrize(
    ("values", "cells", "message"),
    [
        ([1.0, 2.0, 3.0], ([2, 0, 2], [1, 0, 1]), r"\(2, 1\) twice"),
        ([1.0, 2.0, 3.0], ([0, 1, 3], [0, 0, 0]), "row holds the index 3"),
        ([1.0, 2.0, np.inf], ([0, 1, 2], [0, 0, 0]), "infinite"),
        ([np.nan] * 3, ([0, 1, 2], [0, 0, 0]), "no observations"),
    ],
)
def test_a_refused_problem_is_released(client, values, cells, message):
    gc.collect()
    with pytest.raises(ValueError, match=message) as kept:
        distributed.completion(frame_of(values, cells), 1, shape=(3, 3))
    assert_released(client)
    assert kept.traceback


def test_evaluations_move_no_block_and_leave_nothing_behind(client):
    def state():
        kept = client.run(
            lambda dask_worker: {
                key: len(block._kept)
                for key, block in dask_worker.data.items()
                if "rankadapt-block" in key
            }
        )
        tasks = client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)
        return kept, tasks

    gc.collect()
    problem = distributed.completion(frame_of(*DATA), 3, shape=(90, 60))
    before = state()
    solve(problem)
    gc.collect()
    problem.cost(problem.manifold.random_point())
    assert state() == before and sum(map(len, before[0].values())) == 2


def test_a_client_that_cannot_reach_the_workers_goes_through_the_scheduler(client):
    address, local = client.scheduler.address, problems.completion(DATA, 3)
    with Client(address, direct_to_workers=False, set_as_default=False) as other:
        with other.as_current():
            problem = distributed.completion(frame_of(*DATA), 3, shape=(90, 60))
        point = problem.manifold.random_point()
        assert problem.cost(point) == pytest.approx(local.cost(point))
        assert not set(other.rpc.available) & set(client.nthreads())
    with pytest.raises(RuntimeError, match="is closed"):
        problem.cost(problem.manifold.random_point())


def test_complete_survives_the_loss_of_a_worker(client, monkeypatch):
    table, victim = (
        ratings(2, 200, 150, 0.3),
        next(iter(client.run(os.getpid).values())),
    )
    wanted, add = complete(table, **NAMES, values="stars").to_dense(), Path.add

    def kill(path, *step):
        if len(path.steps) == 2:
            os.kill(victim, signal.SIGKILL)
        add(path, *step)

    monkeypatch.setattr(Path, "add", kill)
    found = complete(spread(table), **NAMES, values="stars").to_dense()
    client.wait_for_workers(2)
    assert victim not in client.run(os.getpid).values()
    assert np.linalg.norm(found - wanted.to_numpy()) < 0.01 * np.linalg.norm(wanted)


def test_a_solve_survives_the_loss_of_a_worker(client):
    gc.collect()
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
