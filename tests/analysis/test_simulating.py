"""Random effects drawn afresh: their distribution, and what that does for a self-test."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jjm
from jjm.analysis.simulating import Simulator
from jjm.blocks.gaussian import RandomWalk
from tests.tmb.examples import build

pytestmark = pytest.mark.slow


def chain(p, data):
    """A stock whose next size depends on its last and on a walk, declared before the walk."""
    following = p["n"] + 1.5 * (1 - jnp.exp(p["n"])) - jnp.exp(p["f"])
    return {
        "n": jjm.Normal("n[1:]", following[:-1], 0.1),
        "f": RandomWalk("f", 0.05),
        "sizes": jjm.Normal("sizes", p["n"], 0.2),
        "efforts": jjm.Normal("efforts", p["f"], 0.2),
    }


def test_states_are_drawn_in_turn_from_the_first():
    data = {"sizes": np.full(40, -0.1), "efforts": np.full(40, -2.0)}
    model = jjm.Model(chain, {"n": data["sizes"], "f": data["efforts"]}, data, random=["n", "f"])
    fit = jjm.fit(model, hessian=False)
    simulator = Simulator(fit, seed=1)
    truths = [simulator.truth(replicate) for replicate in range(60)]
    n, f = (np.array([truth.x[model.layout.positions[name]] for truth in truths]) for name in "nf")
    assert set(n[:, 0]) == {fit.parameters["n"][0]}
    assert set(f[:, 0]) == {fit.parameters["f"][0]}
    shocks = (n[:, 1:] - (n + 1.5 * (1 - np.exp(n)) - np.exp(f))[:, :-1]) / 0.1
    steps = np.diff(f) / 0.05
    for each in (shocks, steps):
        assert stats.kstest(each.ravel(), "norm").pvalue > 0.01
    assert abs(np.corrcoef(shocks.ravel(), steps.ravel())[0, 1]) < 0.07
    assert simulator.warnings(truths) == []


def test_a_self_test_finds_no_false_bias(reference):
    model = build("simple", reference / "tmb")
    fit = jjm.fit(model)
    table = jjm.self_test(fit, 60)
    rows = table.set_index("quantity")
    assert table.warnings == []
    assert abs(rows.loc["logsdu", "bias"]) < 0.07  # its standard error is 0.016, and REML's shift is 0.013
    assert rows.loc["logsdu", "truth"] == fit.parameters["logsdu"]
    assert rows.loc["u", "coverage"].mean() == pytest.approx(0.95, abs=0.025)
    kept = jjm.self_test(fit, 20, draw_effects=False).set_index("quantity")
    assert kept.loc["logsdu", "mean"] == pytest.approx(
        -0.39, abs=0.06
    )  # the false bias, for a truth of -0.16


def test_a_density_written_by_hand_gets_a_warning():
    def function(p, data):
        return {
            "first": jjm.Normal("u[:2]", 0.0, 1.0),
            "rest": p["u"][2:] ** 2,
            "y": jjm.Normal("y", p["u"], 1.0),
        }

    fit = jjm.fit(jjm.Model(function, {"u": np.zeros(4)}, {"y": np.arange(4.0)}, random="u"), hessian=False)
    (warning,) = jjm.self_test(fit, 2, errors=False).warnings
    assert "u[2], u[3] have no single declared density" in warning
