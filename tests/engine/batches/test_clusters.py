"""Dask clusters, on this machine's loopback."""

import logging
import os
import signal
import socket
import time
from contextlib import contextmanager

import numpy as np
import pytest

import jjm
from jjm.engine.batches import dispatch
from jjm.engine.batches.cluster import Lost, spread

distributed = pytest.importorskip("distributed")


@contextmanager
def local_client(workers, **settings):
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    settings |= {"n_workers": workers, "silence_logs": logging.CRITICAL}
    with (
        distributed.LocalCluster(**local, **{"threads_per_worker": 1} | settings) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(trend_fit, least_squares):
    slopes, killed = np.linspace(0.04, 0.16, 300), []
    with local_client(2) as client:
        processes = client.run(os.getpid)

        def kill_a_busy_worker(line):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(busy[0])
                os.kill(processes[busy[0]], signal.SIGKILL)

        settings = {"thorough": False, "progress": kill_a_busy_worker}
        table = jjm.profile(trend_fit, {"slope": slopes}, client=client.scheduler.address, **settings)
        assert killed and killed[0] not in client.nthreads()
        peels = jjm.retro(trend_fit, 2, client=client).peels
    rises = [least_squares(slope=slope)[2] - least_squares()[2] for slope in slopes]
    assert table["converged"].all()
    np.testing.assert_allclose(table["objective"] - trend_fit.objective, rises, atol=1e-8)
    np.testing.assert_allclose(peels["objective"], jjm.retro(trend_fit, 2).peels["objective"], atol=1e-8)


def test_a_scheduler_that_does_not_answer_is_a_clear_error(trend_fit, monkeypatch):
    monkeypatch.setattr("jjm.engine.batches.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and never listening
        with pytest.raises(jjm.InputError, match="cannot reach a Dask scheduler"):
            jjm.profile(trend_fit, {"slope": [0.1]}, client=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


@pytest.mark.slow
def test_only_the_job_that_kills_workers_is_lost():
    def job(number):
        time.sleep(0.3)
        if number == 0:
            os._exit(1)
        return number

    with local_client(1, threads_per_worker=2) as client:
        results = dict(spread(job, range(6), client))
    assert isinstance(results.pop(0), Lost) and results == {number: number for number in range(1, 6)}


def test_a_cluster_without_workers_says_so_and_gives_up(monkeypatch):
    monkeypatch.setattr(dispatch, "NOTICE_SECONDS", 0.1)
    monkeypatch.setenv("JJM_WORKER_WAIT", "1")
    lines = []
    with local_client(0) as client, pytest.raises(jjm.InputError, match="has had no workers for 1 s"):
        list(spread(abs, range(3), client, report=lines.append))
    assert "has no workers" in lines[0]


@pytest.mark.slow
def test_a_job_sends_each_result_while_it_runs(tmp_path):
    def job(seen):
        yield "first"
        for _ in range(600):
            time.sleep(0 if seen.exists() else 0.1)
        yield seen.exists()

    with local_client(1) as client:
        arrivals = spread(job, [tmp_path / "seen"], client)
        assert next(arrivals) == (0, "first")
        (tmp_path / "seen").touch()
        assert list(arrivals) == [(0, True)]
