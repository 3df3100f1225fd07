"""Devices."""

import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jjm
from jjm.cli import main
from jjm.engine.batches import batch, sizing
from jjm.engine.compiling import devices

GRID = {"slope": np.linspace(0.04, 0.16, 40)}


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
def test_a_missing_gpu_is_a_clear_error(trend_fit):
    with pytest.raises(jjm.InputError, match="finds no GPU"):
        jjm.profile(trend_fit, GRID, device="gpu")
    with pytest.raises(jjm.InputError, match="no device 'tpus'"):
        jjm.retro(trend_fit, device="tpus")


def test_chunks_are_sized_to_the_device_and_its_share_of_memory(trend_fit):
    def lanes(platform, memory, sharers=1):
        device = SimpleNamespace(platform=platform, memory_stats=lambda: {"bytes_limit": memory})
        return sizing.lanes_for(trend_fit.model.problem, 10_000, device, sharers)

    assert lanes("gpu", 1) == 1 < lanes("gpu", 10**6) < lanes("gpu", 10**7) < lanes("gpu", 10**10) == 256
    assert lanes("gpu", 10**7, sharers=4) == lanes("gpu", 10**7) // 4
    assert lanes("cpu", 10**10) == sizing.CPU_LANES


SHARDED = """
import jax, numpy as np, jjm
from jjm.engine.batches import lanes

program, spreads = lanes.search_chunk, set()

def watched(*arguments):
    points = program(*arguments)
    spreads.add((len(points.matrix.sharding.device_set), points.matrix.sharding.is_fully_replicated))
    if len(spreads) == 1:
        exported = jax.export.export(program.jitted, platforms=["cuda"])(*arguments)
        assert exported.nr_devices == 3 and "all_reduce" not in exported.mlir_module()
        spreads.add("lowered")
    return points

lanes.search_chunk = watched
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


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
@pytest.mark.parametrize(
    ("system", "machine", "said"),
    [
        ("win32", "AMD64", "no CUDA for Windows.*WSL2"),
        ("win32", "ARM64", "no build for Windows on ARM"),
        ("darwin", "x86_64", "Intel Macs"),
        ("linux", "x86_64", "needs Linux, its driver"),
    ],
)
def test_the_error_says_what_this_kind_of_machine_lacks(monkeypatch, system, machine, said):
    monkeypatch.setattr(devices, "sys", SimpleNamespace(platform=system))
    monkeypatch.setattr(devices.platform, "machine", lambda: machine)
    with pytest.raises(jjm.InputError, match=said):
        devices.available("gpu")


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="this machine has a GPU")
@pytest.mark.parametrize("command", ["fit", "sample", "bayesian-sensitivity"])
def test_commands_refuse_a_missing_gpu_before_any_work(command, tmp_path, capsys):
    with pytest.raises(SystemExit) as end:
        main([command, "scampi/a", "--device", "gpu", "--out", str(tmp_path / "out")])
    said = capsys.readouterr().err
    assert end.value.code == 2 and "finds no GPU" in said and "Fitting" not in said


@pytest.fixture
def with_a_gpu(monkeypatch):
    """JAX as it is where CUDA is installed. Gives a function that names the kind of device in use."""
    both = {kind: [SimpleNamespace(platform=kind)] for kind in devices.KINDS}
    config = SimpleNamespace(jax_default_device=None, jax_platforms=None)
    config.update = lambda name, value: setattr(config, name, value)
    mock = SimpleNamespace(config=config, local_devices=lambda backend: both[backend or "gpu"])
    monkeypatch.setattr(devices, "jax", mock)
    return lambda: devices.available()[0].platform


def test_one_fit_takes_the_cpu_unless_it_or_its_batch_is_on_the_gpu(with_a_gpu):
    for asked, used in ((None, "cpu"), ("cpu", "cpu"), ("gpu", "gpu")):
        with devices.for_one_fit(asked):
            assert with_a_gpu() == used
    with devices.using(None), devices.for_one_fit(None):
        assert with_a_gpu() == "gpu"
    with devices.using(None), devices.for_one_fit("cpu"):
        assert with_a_gpu() == "cpu"
    assert devices.jax.config.jax_default_device is None


def test_a_process_claims_gpu_memory_as_it_needs_it_unless_the_user_says_otherwise(monkeypatch):
    for given, set_to in (({}, "false"), ({"XLA_PYTHON_CLIENT_MEM_FRACTION": "0.4"}, None)):
        monkeypatch.setattr(devices, "os", SimpleNamespace(environ=given))
        devices.share_gpu_memory()
        assert given.get("XLA_PYTHON_CLIENT_PREALLOCATE") == set_to


@pytest.mark.slow
def test_a_patch_takes_the_width_of_the_device_where_it_is_solved(trend_fit, least_squares, monkeypatch):
    slopes, solve, sizes = np.linspace(0.04, 0.16, 600), batch.solve, []

    def on_a_worker_with_a_gpu(patch):
        monkeypatch.setenv(devices.GPU_SHAPE, "1")
        for block in solve(patch):
            sizes.append(len(block.numbers))
            yield block

    monkeypatch.setattr(batch, "solve", on_a_worker_with_a_gpu)
    table = jjm.profile(trend_fit, {"slope": slopes}, thorough=False)
    rises = [least_squares(slope=slope)[2] - least_squares()[2] for slope in slopes]
    np.testing.assert_allclose(table["objective"] - trend_fit.objective, rises, atol=1e-8)
    assert max(sizes) == sizing.ACCELERATOR_LANES


@pytest.mark.slow
def test_the_gpu_benchmark_runs_its_checks_on_the_cpu():
    script = Path(__file__).parents[3] / "gpu" / "benchmark.py"
    options = ["scampi/a", "--device=cpu", "--axes", "r=0.1:0.3", "--size=20", "--runs=1", "--only", "grid"]
    run = subprocess.run([sys.executable, script, *options], capture_output=True, text=True, timeout=900)
    assert run.returncode == 0 and "agrees" in run.stdout, run.stdout + run.stderr
