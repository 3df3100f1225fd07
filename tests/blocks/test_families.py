"""Densities against SciPy's, and the moments of their draws against closed forms."""

import jax
import numpy as np
import pytest
from scipy import special, stats

import jjm
from jjm.blocks.families import Binomial, Gamma, NegativeBinomial, Poisson, StudentT, Tweedie
from jjm.blocks.likelihoods import DirichletMultinomial

MEAN = np.array([0.4, 3.0, 25.0])
VALUE = np.array([[1.0, 2.0, 30.0], [3.0, 5.0, 19.0]])
CASES = {
    "poisson": (Poisson("y", MEAN), stats.poisson(MEAN)),
    "binomial": (Binomial("y", 40, MEAN / 40), stats.binom(40, MEAN / 40)),
    "negative binomial": (NegativeBinomial("y", MEAN, 2.5), stats.nbinom(2.5, 2.5 / (2.5 + MEAN))),
    "gamma": (Gamma("y", MEAN, 0.5), stats.gamma(4, scale=MEAN / 4)),
    "t": (StudentT("y", MEAN, 2.0, 9.0), stats.t(9, MEAN, 2.0)),
}


def loss_of(density, value):
    model = jjm.Model(lambda p, data: density, {"a": 0.0}, {"y": value})
    return float(jax.jit(model.problem.objective)(model.start))


def draws_of(density, shape):
    return np.asarray(jax.jit(lambda key: density.sample(key, shape))(jax.random.key(0)))


@pytest.mark.parametrize("case", CASES)
def test_density(case):
    density, peer = CASES[case]
    log_density = peer.logpdf if case in ("gamma", "t") else peer.logpmf
    assert loss_of(density, VALUE) == pytest.approx(-log_density(VALUE).sum(), abs=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("case", [*CASES, "tweedie"])
def test_draws(case):
    density, peer = CASES.get(case, (Tweedie("y", MEAN, 2.0, 1.4), None))
    variance = peer.var() if peer else 2.0 * MEAN**1.4
    draws = draws_of(density, (40000, 3))
    assert np.abs((draws.mean(axis=0) - MEAN) / np.sqrt(variance)).max() < 0.02
    assert draws.var(axis=0) == pytest.approx(variance, rel=0.06)


@pytest.mark.parametrize(
    ("mean", "dispersion", "power"), [(2.0, 2.0, 1.5), (900.0, 0.05, 1.2), (40.0, 0.3, 1.95)]
)
def test_tweedie_is_a_poisson_number_of_gammas(mean, dispersion, power):
    value, number = mean * np.array([0.9, 1.0, 1.7]), np.arange(1, 30000)[:, None]
    rate = mean ** (2 - power) / (dispersion * (2 - power))
    amounts = stats.gamma(
        number * (2 - power) / (power - 1), scale=dispersion * (power - 1) * mean ** (power - 1)
    )
    exact = special.logsumexp(stats.poisson.logpmf(number, rate) + amounts.logpdf(value), axis=0).sum() - rate
    assert loss_of(Tweedie("y", mean, dispersion, power), np.append(value, 0.0)) == pytest.approx(
        -exact, abs=1e-7
    )


def test_a_gap_with_no_trials_leaves_the_gradient_finite():
    data = {"y": np.array([3.0, np.nan, 0.0, np.nan]), "n": np.array([10.0, np.nan, 0.0, 0.0])}
    model = jjm.Model(lambda p, data: Binomial("y", data["n"], p["p"]), {"p": 0.5}, data)
    assert jax.jit(jax.grad(model.problem.objective))(model.start) == pytest.approx(7 / 0.5 - 3 / 0.5)


def test_dirichlet_multinomial():
    shares, counts = np.array([0.5, 0.3, 0.2, 0.0]), np.array([[12, 3, 5, 0], [0, 30, 10, 0], [1, 1, 1, 0]])
    size = np.array([20.0, 40.0, 0.0])
    density = DirichletMultinomial("y", np.tile(shares, (3, 1)), size, 0.25)
    exact = [
        stats.dirichlet_multinomial(0.25 * size[i] * shares[:3], size[i]).logpmf(counts[i, :3])
        for i in (0, 1)
    ]
    assert loss_of(density, counts / counts.sum(axis=1, keepdims=True)) == pytest.approx(-sum(exact))
    assert density.effective_size == pytest.approx([6 / 1.25, 11 / 1.25, 0.0])


@pytest.mark.slow
def test_dirichlet_multinomial_draws_have_the_variance_of_the_effective_size():
    shares = np.array([0.5, 0.3, 0.2, 0.0])
    draws = draws_of(DirichletMultinomial("y", np.tile(shares, (20000, 1)), 40.0, 0.25), (20000, 4))
    assert draws.mean(axis=0) == pytest.approx(shares, abs=0.005)
    assert draws.var(axis=0) == pytest.approx(shares * (1 - shares) * 1.25 / 11, rel=0.04)


def test_a_gap_with_no_effort_leaves_the_gradient_finite():
    data = {"y": np.array([3.0, np.nan]), "effort": np.array([2.0, 0.0])}
    model = jjm.Model(lambda p, data: Poisson("y", data["effort"] * p["rate"]), {"rate": 0.5}, data)
    assert jax.jit(jax.grad(model.problem.objective))(model.start) == pytest.approx(2 - 3 / 0.5)
