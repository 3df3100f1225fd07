"""Bias corrections and profile intervals of derived quantities, against closed forms."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import norm

import jjm
from jjm.analysis.bias import bias_corrected
from jjm.engine.results.intervals import Profiler
from jjm.errors import InputError

Y = np.random.default_rng(3).normal(1.0, 1.6, 12)
COUNTS = np.array([1.0, 3.0, 8.0])
RISE = norm.ppf(0.975) ** 2 / 2


def groups(p, data):
    """Normal groups with a known error, and apart from them log rates with a flat density."""
    return {
        "u": jjm.Normal("u", p["mean"], jnp.exp(p["log_sd"])),
        "y": jjm.Normal("y", p["u"], 1.0),
        "counts": jnp.exp(p["log_rate"]) - data["counts"] * p["log_rate"],
    }


def derived(p, data):
    return {"first": jnp.exp(p["u"][0]), "sd": jnp.exp(p["log_sd"]), "rate": jnp.exp(p["log_rate"])}


@pytest.fixture(scope="module")
def fit():
    start = {"mean": 0.0, "log_sd": 0.0, "u": np.zeros(Y.size), "log_rate": np.zeros(3)}
    model = jjm.Model(groups, start, {"y": Y, "counts": COUNTS}, random=["u", "log_rate"], derived=derived)
    return jjm.fit(model)


def marginal(mean, variance):
    return -norm.logpdf(Y, mean, np.sqrt(1 + variance)).sum()


def first_effect(mean, variance):
    """Its mean and variance, given the data."""
    shrunk = variance / (1 + variance)
    return mean + shrunk * (Y[0] - mean), shrunk


def test_bias_correction(fit):
    table = bias_corrected(fit).set_index("quantity")
    mode, variance = first_effect(Y.mean(), Y.var() - 1)
    assert table.loc["first", "estimate"] == pytest.approx(np.exp(mode), rel=1e-5)
    assert table.loc["first", "corrected"] == pytest.approx(np.exp(mode) * (1 + variance / 2), rel=1e-5)
    assert table.loc["sd", "corrected"] == table.loc["sd", "estimate"]
    # A rate is gamma with its count as the mean: the terms for curvature and skewness, ±½, cancel.
    np.testing.assert_allclose(table.loc["rate", "corrected"], COUNTS, rtol=1e-8)


def test_bias_correction_needs_random_effects(fit):
    with pytest.raises(InputError, match="no random effects"):
        bias_corrected(replace(fit, model=fit.model.with_random([])))


@pytest.mark.slow
def test_interval_of_a_function_of_the_fixed_effects(fit):
    def excess(sd):
        return marginal(Y.mean(), sd**2) - marginal(Y.mean(), Y.var() - 1) - RISE

    centre = np.sqrt(Y.var() - 1)
    lower, upper = Profiler(fit, jjm.fit, 0, "sd").interval()
    assert (lower.status, upper.status) == ("found", "found")
    expected = brentq(excess, 0, centre), brentq(excess, centre, 20)
    assert (lower.value, upper.value) == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_interval_of_a_function_of_a_random_effect(fit):
    def excess(u):
        def objective(theta):
            mode, variance = first_effect(theta[0], np.exp(theta[1]))
            return marginal(theta[0], np.exp(theta[1])) + (u - mode) ** 2 / (2 * variance)

        return minimize(objective, [1.0, 1.0]).fun - marginal(Y.mean(), Y.var() - 1) - RISE

    centre = fit.parameters["u"][0]
    lower, upper = Profiler(fit, jjm.fit, 0, "first").interval()
    assert (lower.status, upper.status) == ("found", "found")
    expected = brentq(excess, centre - 5, centre), brentq(excess, centre, centre + 5)
    assert np.log([lower.value, upper.value]) == pytest.approx(expected, abs=2e-3)
