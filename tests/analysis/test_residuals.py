"""One-step-ahead residuals against a Kalman filter, exact distribution functions and simulated truths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jjm
from jjm.analysis.residuals import residuals
from jjm.analysis.simulating import Simulator
from jjm.blocks.families import Binomial, Gamma, NegativeBinomial, Poisson, StudentT, Tweedie
from jjm.blocks.gaussian import AR1, MultivariateNormal, RandomWalk
from jjm.blocks.likelihoods import DirichletMultinomial
from tests.tmb.examples import build

STEPS = np.array([[0.09, 0.06], [0.06, 0.16]])
ERRORS = np.array([[0.25, -0.1], [-0.1, 0.36]])


def assert_standard_normal(values):
    """Each bound is about 3.5 standard errors."""
    values = np.asarray(values.dropna())
    limit = 3.5 / np.sqrt(values.size)
    assert abs(values.mean()) < limit
    assert abs(values.std() - 1) < limit / np.sqrt(2)
    assert stats.kstest(values, "norm").pvalue > 1e-3
    assert abs(np.corrcoef(values[1:], values[:-1])[0, 1]) < limit


def kalman(y):
    """For two walks with a flat start. The errors are part of the state, so values can come one by one."""
    mean, covariance, found = y[0], ERRORS, [np.nan, np.nan]
    for row in y[1:]:
        mean = np.append(mean[:2], [0, 0])
        covariance = np.block([[covariance[:2, :2] + STEPS, np.zeros((2, 2))], [np.zeros((2, 2)), ERRORS]])
        for i in np.flatnonzero(~np.isnan(row)):
            seen = np.tile(np.eye(2)[i], 2)
            variance, miss = seen @ covariance @ seen, row[i] - seen @ mean
            gain = covariance @ seen / variance
            mean, covariance = mean + gain * miss, covariance - variance * np.outer(gain, gain)
            found.append(miss / np.sqrt(variance))
    return np.array(found)


def declared_walks(p, data):
    return {"walk": RandomWalk("x", 1.0, STEPS), "seen": MultivariateNormal("y", p["x"], ERRORS)}


def walks_by_hand(p, data):
    steps = jnp.diff(p["x"], axis=0)
    return declared_walks(p, data) | {"walk": (steps @ np.linalg.inv(STEPS)) * steps / 2}


@pytest.mark.slow
@pytest.mark.parametrize("function", [declared_walks, walks_by_hand])
def test_a_linear_model_gives_a_kalman_filters(function):
    y = 50 + np.random.default_rng(0).normal(0, 0.5, (150, 2)).cumsum(axis=0)
    y[[3, 7, 7, 90], [0, 0, 1, 1]] = np.nan
    table = residuals(
        jjm.fit(jjm.Model(function, {"x": np.zeros(y.shape)}, {"y": y}, random="x"), hessian=False)
    )
    assert list(table["observed"]) == list(y[~np.isnan(y)])
    assert table["residual"].to_numpy() == pytest.approx(kalman(y), abs=1e-5, nan_ok=True)


def every_family(p, data):
    mean = jnp.exp(p["log_mean"])
    shares = jax.nn.softmax(p["log_mean"][:, None] * np.array([[0.0, 0.5, 1.0, -0.5]]))
    return {
        "poisson": Poisson("poisson", mean),
        "binomial": Binomial("binomial", 12, mean / (3 + mean)),
        "negative_binomial": NegativeBinomial("negative_binomial", mean, 1.5),
        "gamma": Gamma("gamma", mean, 0.8),
        "t": StudentT("t", p["log_mean"], 0.5, 3.0),
        "tweedie": Tweedie("tweedie", mean, 2.0, 1.4),
        "lognormal": jjm.LogNormal("lognormal", mean, 0.6),
        "multinomial": jjm.Multinomial("multinomial", shares, 15.0),
        "dirichlet": DirichletMultinomial("dirichlet", shares, 60.0, 0.1),
        "series": AR1("log_mean", 0.6, 0.7, 1.0),
    }


def simulated_families(years, **settings):
    draw = np.random.default_rng(0)
    errors = [draw.normal()]
    for _ in range(years - 1):
        errors.append(0.6 * errors[-1] + 0.8 * draw.normal())
    log_mean = 1 + 0.7 * np.array(errors)
    mean, shares = np.exp(log_mean), special.softmax(np.outer(log_mean, [0.0, 0.5, 1.0, -0.5]), axis=1)
    data = {
        "poisson": draw.poisson(mean),
        "binomial": draw.binomial(12, mean / (3 + mean)),
        "negative_binomial": draw.negative_binomial(1.5, 1.5 / (1.5 + mean)),
        "gamma": draw.gamma(0.8**-2, mean * 0.8**2),
        "t": log_mean + 0.5 * draw.standard_t(3, years),
        "tweedie": draw.gamma(1.5 * draw.poisson(mean**0.6 / 1.2), 0.8 * mean**0.4),
        "lognormal": draw.lognormal(log_mean, 0.6),
        "multinomial": draw.multinomial(15, shares) / 15,
        "dirichlet": draw.multinomial(60, [draw.dirichlet(6 * each) for each in shares]) / 60,
    }
    return jjm.Model(every_family, {"log_mean": log_mean}, data, **settings)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("years", "settings"), [(1500, {"fixed": "log_mean"}), (120, {"random": "log_mean"})]
)
def test_every_family_is_standard_normal_under_the_truth(years, settings):
    table = residuals(jjm.fit(simulated_families(years, **settings), hessian=False))
    assert table["residual"].isna().sum() == 2 * years  # the last bin of each composition
    assert_standard_normal(table["residual"])
    for _, own in table.groupby("data"):
        assert_standard_normal(own["residual"])


@pytest.mark.slow
def test_counts_lie_between_their_exact_quantiles():
    counts, ages = np.array([0.0, 3.0, 40.0]), np.array([[5, 0, 3, 2, 0], [1, 1, 1, 7, 0]]) / 10
    shares = np.tile([0.2, 0.3, 0.4, 0.1, 0.0], (2, 1))

    def function(p, data):
        return {
            "counts": Poisson("counts", p["mean"]),
            "ages": jjm.Multinomial("ages", shares, np.array([10, 0])),
        }

    labels = {
        "ages": jjm.Labels("age", "trawl", [2001, 2002], bins=[1, 2, 3, 4, 5]),
        "counts": jjm.Labels("index", "pots", [2002, 2000, 2001], age=3),
    }
    model = jjm.Model(function, {"mean": 2.0}, {"counts": counts, "ages": ages}, fixed="mean", labels=labels)
    fit = jjm.fit(model)
    table = residuals(fit)
    assert list(table) == ["data", "kind", "source", "year", "bin", "observed", "residual"]
    assert list(table["year"]) == [2000] + 6 * [2001] + 6 * [2002]
    assert list(table["bin"][:8]) == [3, 3, 1, 2, 3, 4, 5, 3]
    laws = [
        stats.poisson(2),
        stats.poisson(2),
        stats.binom(10, 0.2),
        stats.binom(5, 3 / 8),
        stats.binom(5, 0.8),
    ]
    found = table["residual"].dropna()
    assert list(found.index) == [0, 1, 2, 3, 4, 7]
    for residual, law, count in zip(found, [*laws, stats.poisson(2)], [3, 40, 5, 0, 3, 0], strict=True):
        assert stats.norm.isf(law.sf(count - 1)) < residual < stats.norm.isf(law.sf(count))
    assert residuals(fit).equals(table)
    assert not residuals(fit, seed=1).equals(table)


@pytest.mark.slow
def test_a_precise_count_is_judged_against_its_random_effect():
    def function(p, data):
        return {"u": jjm.Normal("u", 9.0, 1.0), "y": Poisson("y", jnp.exp(p["u"]))}

    y = np.array([900.0, 8000.0, 150000.0])
    table = residuals(jjm.fit(jjm.Model(function, {"u": np.log(y)}, {"y": y}, random="u"), hessian=False))
    u = np.linspace(2, 16, 200001)[:, None]
    exact = integrate.trapezoid(stats.poisson.cdf(y - 1, np.exp(u)) * stats.norm.pdf(u, 9), u, axis=0)
    assert table["residual"].to_numpy() == pytest.approx(stats.norm.ppf(exact), abs=0.005)


@pytest.mark.slow
def test_sam_is_standard_normal_under_a_simulated_truth(reference):
    fit = jjm.fit(build("sam", reference / "tmb"), hessian=False)
    simulator = Simulator(fit, seed=0)
    truth = simulator.truth(0).x
    model = simulator.observed(truth, 0).replace(start=truth, free=fit.model.random)
    refit = jjm.fit(model, hessian=False)
    assert refit.observations["residual"].std() < 0.8  # those at the mode
    assert_standard_normal(residuals(refit)["residual"])


def test_a_model_must_declare_observations():
    fit = jjm.fit(jjm.Model(lambda p, data: p["a"] ** 2, {"a": 0.0}, fixed="a"))
    with pytest.raises(jjm.InputError, match="declares no observations"):
        residuals(fit)
