"""What an accelerator runs, on the CPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jjm
from jjm.engine.compiling import devices
from jjm.engine.sampling import lockstep
from jjm.engine.sampling.nuts import Settings


@pytest.mark.slow
def test_chains_and_runs_advance_in_one_program_that_lowers_for_cuda(monkeypatch):
    def objective(p, data):
        return 0.5 * jnp.sum((p["x"] - p["mean"]) ** 2 / data)

    model = jjm.Model(objective, {"x": np.zeros(2), "mean": 0.0}, np.array([1.0, 4.0]), fixed=["mean"])
    options = {"draws": 500, "warmup": 100}
    in_threads = jjm.sample(model.fix({"mean": 2.0}), **options)
    program, calls = lockstep.advance_all, []
    monkeypatch.setattr(lockstep, "advance_all", lambda *given: calls.append(given) or program(*given))
    monkeypatch.setenv(devices.GPU_SHAPE, "1")
    runs = jjm.bayesian_sensitivity(
        model, fixed={"mean": [2.0, 5.0]}, power_scale=False, quantities=["x"], **options
    )

    assert {states.z.shape for _, _, states, _, _ in calls} == {(3, 4, 2)}
    for mean, posterior in zip((0.0, 2.0, 5.0), runs.posteriors.values(), strict=True):
        x = posterior.posterior["x"].values.reshape(-1, 2)
        np.testing.assert_allclose((x.mean(axis=0) - mean) / [1, 2], 0, atol=0.12)
        np.testing.assert_allclose(x.std(axis=0), [1, 2], rtol=0.1)
    np.testing.assert_allclose(runs.posteriors["mean = 2"].draws, in_threads.draws, atol=1e-4)
    exported = jax.export.export(program.jitted, platforms=["cuda"])(*calls[0])
    assert not re.search("callback|infeed|outfeed|lapack", exported.mlir_module().split("#loc")[0])


def test_a_run_that_fails_or_ends_early_holds_up_no_other(monkeypatch):
    widths = []

    def advance_all(depth, targets, states, settings, keys):
        widths.append(len(targets))
        return states + targets * settings.count, {}

    def run(step, calls, fails=False):
        def sampled(meeting):
            state, target = 0.0, np.array(step)
            for _ in range(calls):
                state = meeting.advance(lockstep.Call(1, target, state, Settings(1, 0, 0, 1), np.zeros(2)))[0]
            if fails:
                raise ZeroDivisionError
            return state

        return sampled

    monkeypatch.setattr(lockstep, "advance_all", advance_all)
    assert lockstep.in_lockstep([run(1.0, 5), run(10.0, 2), run(100.0, 0)]) == [5.0, 20.0, 0.0]
    assert widths == [2] * 5
    with pytest.raises(ZeroDivisionError):
        lockstep.in_lockstep([run(1.0, 5), run(1.0, 1, fails=True)])
