"""Devices."""

import os
import subprocess
import sys
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import jjm
from jjm.engine.batches import devices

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
        return devices.lanes_for(trend_fit.model.problem, 10_000, device, sharers)

    assert lanes("gpu", 1) == 1 < lanes("gpu", 10**6) < lanes("gpu", 10**7) < lanes("gpu", 10**10) == 256
    assert lanes("gpu", 10**7, sharers=4) == lanes("gpu", 10**7) // 4
    assert lanes("cpu", 10**10) == devices.CPU_LANES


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
