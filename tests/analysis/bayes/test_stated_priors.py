"""However a prior is stated, a posterior gives it back when the data are silent."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import jjm
from jjm.analysis.bayes.priors import with_priors
from jjm.engine.compiling.program import program
from jjm.engine.sampling.target import PRIOR, parts
from jjm.io.bayesian_runs import parse_prior
from tests.paths import ROOT

SMALL = ROOT / "tests" / "io" / "model_files" / "small" / "small.toml"
LOGNORMAL = stats.lognorm(0.4, scale=0.4)


@program(once=True)
def sampled_prior(problem, points):
    return jax.vmap(lambda x: parts(problem, x)[PRIOR])(points)


def assert_follows(model, name, stated):
    """The sampler's prior term, integrated on the scale on which it samples, has the stated quantiles."""
    values = np.geomspace(*stated.ppf([1e-6, 1 - 1e-6]), 4001)
    at = model.elements.find(name).item()
    points = np.tile(model.start, (values.size, 1))
    points[:, at] = np.log(values) if name.startswith("log_") else values
    loss = np.asarray(sampled_prior(model.problem, points))
    mass = cumulative_trapezoid(np.exp(loss.min() - loss), points[:, at], initial=0)
    levels = [0.05, 0.5, 0.95]
    assert np.interp(levels, mass / mass[-1], values) == pytest.approx(stated.ppf(levels), rel=1e-3), name


def test_value_and_cv_in_a_catch_at_age_file():
    keys = {
        "M": "mortality.main.M",
        "steepness": "recruitment.main.steepness",
        "log_sigma_r": "recruitment.main.sigma_r",
        "log_q": "indices.Acústica.q",
        "log_q_power": "indices.Acústica.q_power",
    }
    model = jjm.load(SMALL, set={key: {"value": 0.4, "cv": 0.4, "estimate": True} for key in keys.values()})
    for name in keys:
        assert_follows(model, name, LOGNORMAL)


@pytest.mark.parametrize(
    ("table", "stated"),
    [
        ({"family": "lognormal", "median": 0.4, "sd": 0.4}, LOGNORMAL),
        ({"family": "normal", "mean": 0.4, "sd": 0.05}, stats.norm(0.4, 0.05)),
        ({"family": "gamma", "shape": 9, "rate": 30}, stats.gamma(9, scale=1 / 30)),
        ({"family": "beta", "a": 8, "b": 12, "lower": 0.1, "upper": 0.9}, stats.beta(8, 12, 0.1, 0.8)),
    ],
    ids=lambda value: value["family"] if isinstance(value, dict) else "",
)
def test_a_prior_table_whether_or_not_the_logarithm_is_estimated(table, stated):
    parameter = {"prior": table, "estimate": True}
    model = jjm.load("scampi/a", set={"parameters.r": parameter, "parameters.p": parameter})
    assert_follows(model, "log_r", stated)
    assert_follows(model, "p", stated)


@pytest.mark.parametrize(
    ("given", "name", "prior"),
    [
        ("r", "log_r", parse_prior("lognormal(0.4, 0.4)")),
        ("p", "p", jjm.priors.LogNormal(0.4, 0.4)),
        ("p", "p", dist.LogNormal(np.log(0.4), 0.4)),
        ("p", "p", lambda x: dist.LogNormal(np.log(0.4), 0.4).log_prob(x)),
    ],
    ids=["command", "ours", "numpyro", "function"],
)
def test_a_prior_given_afterwards(given, name, prior):
    assert_follows(with_priors(jjm.load("scampi/a"), {given: prior}), name, LOGNORMAL)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_steepness_that_has_no_effect_keeps_its_median_and_the_fit_its_official_mode():
    steepness = {"value": 0.4, "cv": 0.4, "estimate": True}
    model = jjm.load(SMALL, set={"curve": "mean", "recruitment.main.steepness": steepness})
    fit = jjm.fit(model.fix({key: value for key, value in model.parameters.items() if key != "steepness"}))
    assert fit.parameters["steepness"] == pytest.approx(0.4, abs=1e-5)
    assert "no bearing on steepness" in " ".join(fit.warnings)
    row = jjm.prior_posterior(jjm.sample(fit, chains=2, draws=2000)).iloc[0]
    median = LOGNORMAL.ppf(LOGNORMAL.cdf([0.21, 0.9999]).mean())  # within the bounds
    assert row["prior_q50"] == pytest.approx(median, abs=1e-3)
    assert row["q50"] == pytest.approx(median, abs=0.02)
