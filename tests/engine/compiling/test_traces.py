"""A user's function is traced afresh for each fit, so no edit in a notebook can leave a stale program."""

import logging
import sys
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.engine.compiling.traces import digest

Y = np.array([1.0, 2.0, 3.0, 4.0, 30.0])


def estimate(function, **settings):
    return jjm.fit(jjm.Model(function, {"mu": 3.0}, {"y": Y}, **settings)).parameters["mu"]


def test_another_distribution_gives_its_own_estimate():
    error = jjm.Normal

    def nll(p, _):
        return {"y": error("y", p["mu"], 0.5)}

    assert estimate(nll) == pytest.approx(Y.mean())
    error = jjm.LogNormal
    assert estimate(nll) == pytest.approx(np.exp(np.log(Y).mean()))


def test_what_a_jitted_helper_or_the_body_of_a_scan_has_captured_is_seen():
    scale = 1.0
    helper = jax.jit(lambda mu: scale * mu)

    def step(total, y):
        return total + scale * y, None

    def nll(p, data):
        return (jax.lax.scan(step, 0.0, data["y"])[0] - helper(helper(p["mu"]))) ** 2

    assert estimate(nll) == pytest.approx(40)
    scale = 2.0
    assert estimate(nll) == pytest.approx(80 / 4)
    scale = 1.0
    assert estimate(nll) == pytest.approx(40)


def changes(function, edit):
    before, again = digest(function, 1.0), digest(function, 1.0)
    edit()
    return before == again != digest(function, 1.0)


def test_each_kind_of_edit_changes_the_trace(monkeypatch):
    module, dropped, long = ModuleType("settings"), {4}, np.zeros(5000)
    module.link, module.name, module.slope = jnp.exp, "a", 1.0
    module.prior, catch = jjm.priors.Normal(0.0, 1.0), pd.Series([1.0, 5.0], index=[1990, 1991])
    monkeypatch.setitem(sys.modules, "settings", module)

    @jax.custom_jvp
    def own(x):
        return x

    own.defjvp(lambda x, dx: (x[0], module.slope * dx[0]))
    inner = jax.jit(lambda x: x * long)
    assert changes(lambda x: module.link(x), lambda: setattr(module, "link", jax.nn.softplus))
    assert changes(lambda x: {module.name: x}, lambda: setattr(module, "name", "b"))
    assert changes(
        lambda x: module.prior.log_prob(x), lambda: setattr(module, "prior", jjm.priors.Normal(1e-15, 1.0))
    )
    assert changes(lambda x: sum(x * Y[i] for i in range(5) if i not in dropped), lambda: dropped.add(0))
    assert changes(lambda x: x * catch.loc[1991], lambda: setattr(catch, "index", catch.index + 1))
    assert changes(inner, lambda: long.put(2500, 1.0))
    assert changes(own, lambda: setattr(module, "slope", 2.0))


def test_the_same_trace_compiles_nothing(caplog):
    calls = []

    def nll(p, y):
        calls.append(1)
        return jnp.sum(jax.nn.softplus(y - p["mu"]) + jax.nn.softplus(p["mu"] - y))

    jjm.fit(jjm.Model(nll, {"mu": 0.0}, Y))
    calls.clear()
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        fit = jjm.fit(jjm.Model(nll, {"mu": 0.0}, np.array([1.0, 2, 3, 4, 5])))
    assert fit.parameters["mu"] == pytest.approx(3, abs=1e-4)
    assert len(calls) == 1 and "Compiling" not in caplog.text


def test_a_changed_derived_quantity_is_seen_and_the_earlier_fit_refused():
    unit = 1.0
    model = jjm.Model(
        lambda p, _: (p["mu"] - 2) ** 2, {"mu": 0.0}, derived=lambda p, _: {"b": unit * p["mu"]}
    )
    earlier = jjm.fit(model)
    unit = 1000.0
    assert jjm.fit(model).derived_values["b"] == pytest.approx(2000)
    with pytest.raises(jjm.InputError, match="has changed since this fit"):
        jjm.profile(earlier, {"mu": [1.0]})


@pytest.mark.slow
def test_a_built_in_model_is_not_traced_but_a_prior_function_on_it_is():
    model, centre = jjm.load("scampi/a"), 6.0
    assert model.problem.structure.captured == ""
    with_prior = model.with_priors({"log_b0": lambda x: -((x - centre) ** 2)})
    at = {"log_b0": 7.0}
    assert with_prior.components(at)["prior"] == pytest.approx(1)
    centre = 4.0
    assert with_prior.components(at)["prior"] == pytest.approx(9)
