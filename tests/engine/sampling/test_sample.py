"""Posteriors against closed forms and quadrature. Tolerances are about four Monte Carlo errors."""

import json
import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.integrate import cumulative_trapezoid

import jjm
from jjm.cli import main
from jjm.engine.optimising.lbfgs import PANEL
from jjm.engine.sampling import metric, target
from jjm.engine.sampling.diagnostics import arviz
from jjm.engine.sampling.leapfrog import Phase, divided_step
from jjm.engine.sampling.support import Support

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95])


def assert_follows(draws, grid, log_density):
    cumulative = cumulative_trapezoid(np.exp(log_density - log_density.max()), grid, initial=0)
    for level, quantile in zip(LEVELS, np.interp(LEVELS, cumulative / cumulative[-1], grid), strict=True):
        below = np.asarray(draws < quantile, dtype=float)
        size = float(arviz.ess(below, method="mean"))
        assert size > 300
        assert abs(below.mean() - level) < 4 * np.sqrt(level * (1 - level) / size)


def test_conjugate_moments(posterior, exact):
    mean, covariance = exact()
    draws, sd = posterior.posterior["beta"].values.reshape(-1, 2), np.sqrt(np.diag(covariance))
    assert posterior.converged and not posterior.warnings
    assert np.all(np.abs(draws.mean(axis=0) - mean) < 0.08 * sd)
    np.testing.assert_allclose(np.cov(draws.T), covariance, rtol=0.12)


def test_groups_are_named_and_right(posterior, regression):
    assert posterior.draws.shape == (4, 1000, 3) and not posterior.draws[..., 2].any()
    assert posterior.posterior["b_over_bmsy"].dims == ("chain", "draw", "stock", "year")
    seen = np.isfinite(regression.data["y"])
    y, mean = regression.data["y"][seen], posterior.draws[..., :2] @ regression.data["design"][seen].T
    np.testing.assert_allclose(posterior.log_likelihood["y"], stats.norm.logpdf(y, mean, 0.4), atol=1e-10)
    np.testing.assert_array_equal(posterior.observed_data["y"], y)
    assert 2003 not in posterior.log_likelihood["y_year"] and 2004 in posterior.log_likelihood["y_year"]
    noise = posterior.posterior_predictive["y"].values - mean
    assert noise.std() == pytest.approx(0.4, rel=0.02) and noise.std(axis=1).min() > 0.35
    x = posterior.draws[1, 7]
    assert float(posterior.sample_stats["lp"][1, 7]) == pytest.approx(-regression.objective(x))


def test_arviz_takes_it(posterior):
    summary = arviz.summary(posterior, var_names=["beta"], round_to="none")
    assert list(summary.index) == ["beta[level]", "beta[slope]"]
    assert posterior.diagnostics["max_rhat"] == pytest.approx(summary["r_hat"].max())
    assert posterior.diagnostics["min_ess_bulk"] == pytest.approx(summary["ess_bulk"].min())
    assert arviz.loo(posterior, pointwise=True).pareto_k.size == 11
    thinned = posterior.isel(draw=slice(0, None, 50))
    np.testing.assert_array_equal(thinned.draws, posterior.draws[:, ::50])
    assert thinned.fit is posterior.fit and not thinned.converged and posterior.converged
    assert "beta[slope]" in repr(posterior) and "beta[slope]" in posterior._repr_html_()


def test_file_reopens_in_both(posterior, regression, tmp_path):
    jjm.save_posterior(posterior, tmp_path)
    opened = arviz.from_netcdf(str(tmp_path / "posterior.nc"))
    np.testing.assert_array_equal(opened.posterior["beta"].sel(part="slope"), posterior.draws[..., 1])
    assert opened.sample_stats["diverging"].dtype == bool and len(arviz.summary(opened)) == 14
    for again in (jjm.open_posterior(tmp_path), pickle.loads(pickle.dumps(jjm.open_posterior(tmp_path)))):
        np.testing.assert_array_equal(again.draws, posterior.draws)
        assert again.diagnostics == posterior.diagnostics and again.fit.objective == posterior.fit.objective
    assert len(jjm.prior_posterior(jjm.open_posterior(tmp_path, model=regression))) == 2
    (tmp_path / "cut.nc").write_bytes((tmp_path / "posterior.nc").read_bytes()[:5000])
    with pytest.raises(jjm.InputError, match=r"cut\.nc.*damaged"):
        jjm.open_posterior(tmp_path / "cut.nc")


@pytest.mark.filterwarnings("ignore:The")
def test_seeded_runs_repeat(posterior, monkeypatch):
    first = jjm.sample(posterior.fit, draws=30, warmup=50, seed=3)
    monkeypatch.setattr("jjm.engine.sampling.chains.cores", lambda: 1)
    second, other = (jjm.sample(posterior.fit, draws=30, warmup=50, seed=seed) for seed in (3, 4))
    np.testing.assert_array_equal(first.draws, second.draws)
    np.testing.assert_array_equal(first.posterior_predictive["y"], second.posterior_predictive["y"])
    assert np.intersect1d(first.draws[..., 0], other.draws[..., 0]).size == 0
    assert np.intersect1d(first.draws[0, :, 0], first.draws[1, :, 0]).size == 0


def test_it_draws_on_until_the_diagnostics_pass(posterior, monkeypatch):
    monkeypatch.setattr("jjm.engine.sampling.run.FIRST_DRAWS", 40)
    longer = jjm.sample(posterior.fit, warmup=100)
    assert longer.converged and 40 < longer.draws.shape[1] < 2000
    assert longer.log_likelihood["y"].shape[:2] == longer.draws.shape[:2]


def test_random_effects_are_drawn_with_the_rest(regression, exact):
    joint = jjm.sample(regression.with_random(["beta[level]"]), draws=400, warmup=100)
    mean, covariance = exact()
    assert np.all(np.abs(joint.draws.mean(axis=(0, 1))[:2] - mean) < 0.15 * np.sqrt(np.diag(covariance)))


def awkward(p, data):
    """Three bounded parameters, and one whose shape the data choose."""
    c, (square, kink, wall) = p["c"], data["shape"]
    return {
        "none of eight": -8 * jnp.log(1.001 - p["share"]),
        "rate": 0.5 * ((p["rate"] - 200) / 500) ** 2,
        "loss": 0.5 * (p["loss"] - 1) ** 2,
        "c": square * c**2 / 2 + kink * jnp.abs(c) + wall * (jnp.exp(8 * wall * c) - c),
        "edge": jnp.where(c > data["edge"], jnp.nan, 0.0),
    }


def awkward_fit(shape, edge=1e300):
    start = {"share": 0.3, "rate": 100.0, "loss": -1.0, "c": -0.3}
    bounds = {"share": (0, 1), "rate": (0, None), "loss": (None, 0.5)}
    return jjm.fit(jjm.Model(awkward, start, {"shape": np.array(shape, float), "edge": edge}, bounds=bounds))


def test_bounds_and_a_steep_wall_against_quadrature():
    fit = awkward_fit([0, 0, 1])
    assert set(fit.on_bound) == {"share", "loss"}
    result = jjm.sample(fit, draws=1500)
    draws = {name: each.values for name, each in result.posterior.items()}
    assert result.converged and result.diagnostics["metric"] == "hessian"
    assert result.sample_stats["divided_steps"].sum() > 100
    unit = np.linspace(0, 1, 20001)
    assert_follows(draws["share"], unit, 8 * np.log(1.001 - unit))
    assert_follows(draws["rate"], 4000 * unit, -0.5 * ((4000 * unit - 200) / 500) ** 2)
    assert_follows(draws["loss"], 8 * unit - 7.5, -0.5 * (8 * unit - 8.5) ** 2)
    assert_follows(draws["c"], 22 * unit - 20, 22 * unit - 20 - np.exp(8 * (22 * unit - 20)))


def test_no_usable_hessian_falls_back_to_adaptation():
    result = jjm.sample(awkward_fit([0, 1e-3, 0]))
    assert result.converged and result.diagnostics["metric"] == "adaptation"
    grid = np.linspace(-2e4, 2e4, 20001)
    assert_follows(result.posterior["c"].values, grid, -1e-3 * np.abs(grid))


def test_an_improper_posterior_is_named():
    with pytest.warns(UserWarning, match=r"R-hat is too high for c \("):
        result = jjm.sample(awkward_fit([0, 0, 0]), draws=200, warmup=100)
    assert not result.converged


def test_divergences_are_reported():
    with pytest.warns(UserWarning, match=r"transitions diverged.* means: c \(\+2"):
        result = jjm.sample(awkward_fit([1, 0, 0], edge=2.0), draws=500, warmup=100)
    assert not result.converged and result.diagnostics["divergences"] > 0 and result.posterior["c"].max() <= 2


def test_a_divided_step_comes_back_the_same_way():
    def potential(z):
        return jax.value_and_grad(lambda z: jnp.sum(jnp.exp(6 * z) + z**2))(z)

    def there_and_back(z, momentum):
        out = divided_step(potential, Phase(z, momentum, *potential(z)), 0.6)
        return out, divided_step(potential, out.end, -0.6)

    z, momentum = np.random.default_rng(0).normal(size=(2, 300, 2))
    z = -np.abs(z) / 2
    out, back = jax.device_get(jax.jit(jax.vmap(there_and_back))(z, 2 * momentum))
    assert (out.reversible & (out.halvings > 1)).any() and not out.reversible.all()
    np.testing.assert_array_equal(out.reversible, out.halvings == back.halvings)
    np.testing.assert_allclose(back.end.z[out.reversible], z[out.reversible], atol=1e-9)


def test_panels_and_jacobian_give_the_gradient():
    size, random = 2 * PANEL + 9, np.random.default_rng(1)
    lower, upper = np.resize([-np.inf, -1, -np.inf, -2], size), np.resize([np.inf, np.inf, 2, 3], size)
    model = jjm.Model(lambda p, _: jnp.sum(jnp.cosh(p)), np.zeros(size), bounds={"p": (lower, upper)})
    root, z = np.triu(random.normal(size=(size, size))) / 60, random.normal(size=size)
    support, powers = Support(lower, upper), {"nll": 1.0, "prior": 1.0}
    density = target.Target(model.problem, model.start, np.arange(size), support, powers)

    def plain(z):
        x, slope = jax.jvp(lambda u: support.constrain(u)[0], (root @ z,), (jnp.ones(size),))
        return jnp.sum(jnp.cosh(x) - jnp.log(jnp.abs(slope)))

    def potential(z):
        return jax.device_put(density.with_metric(np.zeros(size), root)).potential(z)

    (value, gradient), at_zero = jax.jit(potential)(z), jax.jit(potential)(0 * z)[0]
    expected, step = jax.jit(plain), 1e-5 * random.normal(size=size)
    assert value - at_zero == pytest.approx(float(expected(z) - expected(0 * z)), rel=1e-5)
    assert gradient @ step == pytest.approx(float(expected(z + step) - expected(z - step)) / 2, rel=1e-4)


def test_the_metric_learns_a_normal_posterior_from_few_draws():
    random = np.random.default_rng(2)
    root = random.normal(size=(6, 6))
    z = random.normal(size=(8, 6)) @ root.T
    gradient = z @ np.linalg.inv(root @ root.T)
    learnt = metric.adapted(metric.Metric(np.zeros(6), np.eye(6)), z, gradient, 1e-9).root
    np.testing.assert_allclose(learnt @ learnt.T, root @ root.T, atol=1e-4)


@pytest.mark.parametrize("bad", [{"chains": 0}, {"draws": 2.5}, {"target_accept": 1}, {"seed": -1}], ids=str)
def test_bad_options_are_refused(regression, bad):
    with pytest.raises(jjm.InputError, match=next(iter(bad))):
        jjm.sample(regression, **bad)


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main([str(each) for each in arguments])
    return stop.value.code or 0


@pytest.mark.slow
def test_scampi_against_quadrature(tmp_path, capsys):
    command = ("sample", "scampi/a", "--prior", "b0=lognormal(700,0.5)", "--out", tmp_path)
    assert run(*command, "--draws", 20, "--warmup", 50) == 1
    assert "below 400 for log_b0" in capsys.readouterr().out
    assert json.loads((tmp_path / "sampling.json").read_text())["converged"] is False
    assert run(*command) == 0
    about = json.loads((tmp_path / "sampling.json").read_text())
    assert about["max_rhat"] < 1.01 and about["min_ess_bulk"] > 400 and about["divergences"] == 0

    # Vignaux and Gilbert's equations. Below 300 t the density is negligible.
    b0 = np.linspace(300, 12000, 40001)
    biomass = [b0]
    for catch in (5, 15, 60, 103, 179):
        x = biomass[-1] / b0
        below = 1 - (1 - x / 0.4) ** 2
        biomass.append(
            biomass[-1] + 0.3 * 0.4 * b0 * np.where(x < 0.4, below, 1 - ((x - 0.4) / 0.6) ** 2) - catch
        )
    ratios = np.array([[1.0], [0.7], [0.61]]) / np.array(biomass[3:])
    q = ratios.mean(axis=0)
    loss = 1.5 * np.log(np.mean((ratios / q - 1) ** 2, axis=0)) + np.log(q * np.array(biomass[3:])).sum(
        axis=0
    )
    assert b0[loss.argmin()] == pytest.approx(646.7, abs=0.3)
    result = jjm.open_posterior(tmp_path)
    assert_follows(result.posterior["b0"].values[..., 0], b0, stats.lognorm.logpdf(b0, 0.5, scale=700) - loss)
    assert jjm.prior_posterior(result)["prior_q50"][0] == pytest.approx(np.log(700), abs=1e-3)

    runs = ("bayesian-sensitivity", tmp_path / "posterior.nc", "--fix", "r=0.2", "--term", "prior")
    assert run(*runs, "--risk", "ssb<300", "--out", tmp_path / "runs") == 0
    assert (tmp_path / "runs" / "bayesian_sensitivity.png").stat().st_size > 10_000
    listed = json.loads((tmp_path / "runs" / "bayesian_sensitivity.json").read_text())["posteriors"]
    other = jjm.open_posterior(tmp_path / "runs" / listed["r = 0.2"])
    assert other.fit.parameters["log_r"] == pytest.approx(np.log(0.2))
    assert run(*runs, "--prior", "b0=lognormal(700)", "--out", tmp_path / "bad") == 2
    assert "lognormal(median, sd)" in capsys.readouterr().err and not (tmp_path / "bad").exists()


ON_DEVICES = """
import jax, numpy as np, jjm
from jjm.engine.sampling import chains
used, advance = set(), chains.advance
chains.advance = lambda depth, target, *rest: used.update(target.x.devices()) or advance(depth, target, *rest)
draws = jjm.sample(jjm.Model(lambda p, _: (p - 3) ** 2 / 8, 0.0), chains=2, warmup=100).draws
assert len(used) == 2 and abs(draws.mean() - 3) < 0.4 and abs(draws.std() - 2) < 0.3
"""


@pytest.mark.slow
def test_chains_spread_over_devices():
    subprocess.run(
        [sys.executable, "-c", ON_DEVICES], env=os.environ | {"JAX_NUM_CPU_DEVICES": "2"}, check=True
    )


@pytest.mark.slow
def test_a_large_normal_posterior_takes_short_paths_and_is_drawn_until_every_rhat_is_small():
    sd = np.geomspace(0.1, 10, 300)
    posterior = jjm.sample(jjm.Model(lambda p, data: 0.5 * jnp.sum((p / data) ** 2), np.ones(300), sd))
    about, table = posterior.diagnostics, posterior.table
    assert about["depth_limit"] <= 4 and posterior.sample_stats["n_steps"].mean() < 16
    assert about["max_rhat"] <= 1.01 and min(about["min_ess_bulk"], about["min_ess_tail"]) >= 400
    np.testing.assert_allclose(table["sd"], sd, rtol=0.08)
    np.testing.assert_allclose(table["rhat"], arviz.rhat(posterior)["p"], rtol=1e-12)
