"""Work on an executor gives the serial result, and sends its large data once."""

import multiprocessing
import os
import signal
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pytest

import probzoo as pz
from probzoo.cli.app import run
from probzoo.core.running import executors
from probzoo.core.running.jobs import map_jobs
from probzoo.core.running.options import running
from probzoo.datasets import _path_of


class Workers(Executor):
    """Workers that take tasks in turn, each with a memory of its own. It counts what it is sent."""

    def __init__(self, monkeypatch, count):
        self.monkeypatch, self.memories = monkeypatch, [type(executors._cache)() for _ in range(count)]
        self.sizes = []

    def submit(self, function, *arguments):
        number = len(self.sizes) % len(self.memories)
        self.sizes.append(sum(len(part) for part in arguments if part is not None))
        self.monkeypatch.setattr(executors, "_cache", self.memories[number])
        future = Future()
        future.set_result(function(*arguments)._replace(worker=str(number)))
        return future


class Watched(Executor):
    """Counts the tasks on their way to Dask, and calls `midway` once some are under way."""

    def __init__(self, client, midway=lambda: None, after=0):
        self._client, self.midway, self.after, self.tasks = client, midway, after, 0

    def submit(self, *arguments):
        future = self._client.get_executor().submit(*arguments)
        self.tasks += 1
        if self.tasks == self.after:
            self.midway()
        return future


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def subsamples(**run):
    X, y = pz.SubaggedGP().simulate(700, 2)
    fit = pz.SubaggedGP("exponential", subsamples=4).fit(X, y, **run)
    return fit.summary(), fit.predict(X, **run).table()


def chromosomes(pooled=False, **run):
    model = pz.Segmentation(pooled=pooled, components=10)
    fit = model.fit(model.simulate([33_000 if pooled else 400] * 2).y, **run)
    return fit.table(), fit.centers


def genome(**run):
    return chromosomes(pooled=True, **run)


def traces(**run):
    simulated = pz.BondKinetics().simulate(4, 5.0, k_on=10, k_off=20, scales=(5, 2))
    return [pz.BondKinetics().fit(simulated.traces, simulated.dt, **run).summary()]


def long_trace(**run):
    return [pz.HMM(restarts=1).fit(pz.HMM().simulate(40_000).y, **run).summary()]


def chains(**run):
    return [
        pz.HMM(restarts=1).sample(pz.HMM().simulate(200).y, draws=300, chains=2, warmup=50, **run).summary()
    ]


def predictions(**run):
    X, y = pz.LocalGP().simulate(1500, noise=0.05)
    fit = pz.LocalGP(20, correlation="matern", candidates=100).fit(X, y)
    return [fit.predict(X[:300], **run).table()]


def row_chunks(**run):
    X, y = pz.MRFA().simulate(3000, 4, noise=0.2)
    fit = pz.MRFA().fit(X, y, **run)
    return fit.summary(), fit.predict(X, **run).table()


@cache
def serial(work):
    return work()


def assert_as_serial(work, executor):
    """The serial run comes first, so that the workers find its compiled code in the cache."""
    for right, left in zip(serial(work), work(executor=executor), strict=True):
        # The workers' sums may run in another order, so only rounding differs.
        pd.testing.assert_frame_equal(pd.DataFrame(left), pd.DataFrame(right), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "work",
    [
        *(subsamples, chromosomes, traces, long_trace, chains, predictions, row_chunks),
        pytest.param(genome, marks=pytest.mark.slow),
    ],
)
def test_dask_gives_the_serial_result(client, work):
    executor = Watched(client)
    assert_as_serial(work, executor)
    assert executor.tasks > 1


@pytest.mark.parametrize(
    ("work", "after"), [(row_chunks, 6), pytest.param(chains, 9, marks=pytest.mark.slow)]
)
def test_the_result_survives_the_death_of_a_worker(client, work, after):
    client.wait_for_workers(2)
    before = set(client.run(os.getpid).values())
    executor = Watched(client, lambda: os.kill(min(before), signal.SIGKILL), after)
    assert_as_serial(work, executor)
    assert executor.tasks > after
    client.wait_for_workers(2)
    assert min(before) not in client.run(os.getpid).values()


def test_a_command_reaches_the_scheduler(client, capsys):
    command = ["mrfa", str(_path_of("hall")), "--response", "temperature", "--max-order", "1"]
    assert run(command) == 0
    printed = capsys.readouterr().out
    client.run(lambda: __import__("probzoo.core.running.executors").core.running.executors._cache.clear())
    assert run([*command, "--scheduler", client.scheduler.address]) == 0
    assert capsys.readouterr().out == printed
    assert any(client.run(lambda: len(__import__("probzoo").core.running.executors._cache)).values())


def test_a_client_serves_as_an_executor(client):
    with running(None, "float64", client):
        assert map_jobs(pow, [2, 3], 10) == [100, 1000]


def test_large_data_go_to_each_worker_once(monkeypatch):
    data, workers = np.arange(100_000.0), Workers(monkeypatch, 3)
    with running(None, "float64", workers):
        for first in range(0, 100, 20):
            assert map_jobs(np.take, range(first, first + 20), data) == list(range(first, first + 20))
        # Tasks cannot be addressed, so a copy may land on a worker that has one.
        assert 3 <= (copies := sum(size > data.nbytes for size in workers.sizes)) <= 6
        workers.memories[1].clear()
        assert map_jobs(np.take, range(300), data) == list(range(300))
    assert copies < sum(size > data.nbytes for size in workers.sizes) <= copies + 3


def test_a_process_pool_serves_and_passes_errors_on():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
        running(None, "float64", pool),
    ):
        assert map_jobs(np.take, range(9), np.arange(10_000)) == list(range(9))
        with pytest.raises(IndexError):
            map_jobs(np.take, [1, 10**6], np.arange(10_000))


def test_unusable_executors_are_refused():
    y = pz.HMM().simulate(200).y
    with pytest.raises(pz.InputError, match=r"must be a concurrent\.futures executor"):
        pz.HMM().fit(y, executor="dask")
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(pz.InputError, match="spawn"),
    ):
        pz.HMM().fit(y, executor=pool)
