"""Checkpoints, devices and clusters."""

import json
import os
import signal
import socket
import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.engine.batches import batch, devices

GRID = {"slope": np.linspace(0.04, 0.16, 40)}


def test_an_interrupted_batch_resumes(trend_fit, tmp_path, monkeypatch):
    path, solve, fitted = tmp_path / "saved.jsonl", batch.solve, []

    def interrupted(patch):
        for results in solve(patch):
            yield results
            raise KeyboardInterrupt

    def counted(patch):
        fitted.extend(patch.numbers)
        return solve(patch)

    monkeypatch.setattr(batch, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        jjm.profile(trend_fit, GRID, checkpoint=path)
    saved = [json.loads(line)["cell"] for line in path.read_text().splitlines()[1:]]
    assert saved
    with path.open("a") as stream:
        stream.write('\n{"cell": 39, "resu')  # as a power cut leaves it

    monkeypatch.setattr(batch, "solve", counted)
    lines = []
    resumed = jjm.profile(trend_fit, GRID, checkpoint=path, progress=lines.append)
    assert sorted(fitted + saved) == list(range(40))
    assert lines[0] == f"resuming with {len(saved)} of 40 done" and lines[-1] == "40 of 40 done"
    fitted.clear()
    pd.testing.assert_frame_equal(jjm.profile(trend_fit, GRID, checkpoint=path), resumed, check_exact=True)
    assert not fitted
    path.write_text(path.read_text().replace('"status": "gradient"', '"status": "stalled"', 1))
    assert jjm.profile(trend_fit, GRID, checkpoint=path)["converged"].all() and len(fitted) == 1
    np.testing.assert_allclose(resumed["objective"], jjm.profile(trend_fit, GRID)["objective"], atol=1e-9)


def test_a_checkpoint_refuses_another_batch_and_is_left_alone(trend, trend_fit, tmp_path):
    path, grid = tmp_path / "saved.jsonl", {"slope": [0.1, 0.2]}
    jjm.profile(trend_fit, grid, checkpoint=path)
    before, values = path.read_bytes(), trend_fit.model.data["index"].value.copy()
    values[0, 0] *= 1.001
    with pytest.raises(jjm.InputError, match="the grid has changed"):
        jjm.profile(trend_fit, {"slope": [0.1, 0.3]}, checkpoint=path)
    for other in (trend(values), trend(fixed=["log_q"])):
        with pytest.raises(jjm.InputError, match="the model has changed"):
            jjm.profile(jjm.fit(other), grid, checkpoint=path)
    assert path.read_bytes() == before
    newer = before.replace(b'"format_version": 1', b'"format_version": 2')
    for content, message in (
        (newer, "newer format"),
        (b"year,catch\n", "not a checkpoint"),
        (b"\xff[", "not a"),
    ):
        path.write_bytes(content)
        with pytest.raises(jjm.InputError, match=message):
            jjm.profile(trend_fit, grid, checkpoint=path)
        assert path.read_bytes() == content
    with pytest.raises(jjm.InputError, match="cannot keep a checkpoint here"):
        jjm.profile(trend_fit, grid, checkpoint=tmp_path)


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_a_clear_error(trend_fit):
    with pytest.raises(jjm.InputError, match="finds no GPU"):
        jjm.profile(trend_fit, GRID, device="gpu")
    with pytest.raises(jjm.InputError, match="no device 'tpus'"):
        jjm.retro(trend_fit, device="tpus")


def test_chunks_are_sized_to_memory(trend_fit):
    lanes = [
        devices.lanes_for(trend_fit.model.problem, 10_000, True, size) for size in (1, 10**6, 10**7, 10**10)
    ]
    assert lanes[0] == 1 < lanes[1] < lanes[2] <= lanes[3] == devices.ACCELERATOR_LANES


SHARDED = """
import jax, numpy as np, jjm
from jjm.engine.batches import lanes

program, spreads = lanes.minimise_many, set()

def watched(*arguments):
    points = program(*arguments)
    spreads.add((len(points.x.sharding.device_set), points.x.sharding.is_fully_replicated))
    if len(spreads) == 1:
        exported = jax.export.export(program.jitted, platforms=["cuda"])(*arguments)
        assert exported.nr_devices == 3 and "all_reduce" not in exported.mlir_module()
        spreads.add("lowered")
    return points

lanes.minimise_many = watched
model = jjm.Model(lambda p, _: (p["x"] - p["a"]) ** 2 + p["x"] ** 2, {"x": 1.0, "a": 1.0})
a = np.linspace(-2, 2, 31)
table = jjm.profile(jjm.fit(model), {"a": a}, thorough=False)
np.testing.assert_allclose(table["objective"], a**2 / 2, atol=1e-10)
assert table["converged"].all() and spreads == {(3, False), "lowered"}, spreads
"""


@pytest.mark.slow
def test_a_batch_is_sharded_over_all_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    run = subprocess.run([sys.executable, "-c", SHARDED], env=environment, capture_output=True, timeout=600)
    assert run.returncode == 0, run.stderr.decode()


@pytest.mark.slow
def test_a_cluster_survives_a_killed_worker(trend_fit, least_squares):
    distributed = pytest.importorskip("distributed")
    slopes, killed = np.linspace(0.04, 0.16, 300), []
    local = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    local["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        processes = client.run(os.getpid)

        def kill_a_busy_worker(line):
            busy = [worker for worker, tasks in client.processing().items() if tasks]
            if busy and not killed:
                killed.append(busy[0])
                os.kill(processes[busy[0]], signal.SIGKILL)

        settings = {"thorough": False, "progress": kill_a_busy_worker}
        table = jjm.profile(trend_fit, {"slope": slopes}, client=cluster.scheduler_address, **settings)
        assert killed and killed[0] not in client.nthreads()
        peels = jjm.retro(trend_fit, 2, client=client).peels
    rises = [least_squares(slope=slope)[2] - least_squares()[2] for slope in slopes]
    assert table["converged"].all()
    np.testing.assert_allclose(table["objective"] - trend_fit.objective, rises, atol=1e-8)
    np.testing.assert_allclose(peels["objective"], jjm.retro(trend_fit, 2).peels["objective"], atol=1e-8)


def test_a_scheduler_that_does_not_answer_is_a_clear_error(trend_fit, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("jjm.engine.batches.cluster.CONNECT_SECONDS", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))  # held, and never listening
        with pytest.raises(jjm.InputError, match="cannot reach a Dask scheduler"):
            jjm.profile(trend_fit, GRID, client=f"tcp://127.0.0.1:{ours.getsockname()[1]}")
