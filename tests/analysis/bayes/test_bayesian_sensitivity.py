"""Sensitivity runs of a conjugate model, every one of which has a closed form."""

import numpy as np
import pytest
from scipy import stats

import jjm
from jjm.analysis.bayes.power_scaling import importance_weights
from jjm.analysis.bayes.priors import with_priors
from jjm.engine.sampling.posterior import Origin, assemble

LAST = np.array([1.0, 4.0])  # the design's last row
QUICK = {"draws": 500, "warmup": 100}


@pytest.fixture(scope="module")
def runs(posterior):
    return jjm.bayesian_sensitivity(
        posterior,
        priors={"beta": jjm.priors.Normal([0.0, 1.0], [1.0, 0.05])},
        fixed={"offset": [2.0]},
        powers=[0.02, 1.5],
        **QUICK,
    )


@pytest.mark.parametrize(
    ("run", "method", "change"),
    [
        ("base", "NUTS", {}),
        ("beta ~ normal(…, …)", "NUTS", {"sd": (1.0, 0.05)}),
        ("offset = 2", "NUTS", {"offset": 2.0}),
        ("prior^1.5", "PSIS", {"prior": 1.5}),
        ("likelihood^1.5", "PSIS", {"likelihood": 1.5}),
        ("likelihood^0.02", "NUTS", {"likelihood": 0.02}),
    ],
)
def test_status_and_risk(runs, exact, run, method, change):
    mean, covariance = exact(**change)
    status = stats.norm((LAST @ mean + change.get("offset", 0)) / 3, np.sqrt(LAST @ covariance @ LAST) / 3)
    row = runs.table.set_index("run").loc[run]
    assert (row["method"], row["quantity"], row["label"], row["year"]) == (
        method,
        "b_over_bmsy",
        "North",
        2011,
    )
    assert row["converged"] and row["mean"] == pytest.approx(status.mean(), abs=0.13 * status.std())
    assert row["sd"] == pytest.approx(status.std(), rel=0.1)
    assert row["q95"] == pytest.approx(status.ppf(0.95), abs=0.3 * status.std())
    assert row["probability"] == pytest.approx(status.cdf(1), abs=0.03)
    assert "^" not in run or (row["pareto_k"] > 0.7) == (method == "NUTS")


def test_pareto_k_of_known_tails():
    uniform = np.random.default_rng(0).random((4, 20000))
    for k in (0.3, 0.9):
        weights, found = importance_weights(-k * np.log(uniform))
        assert found == pytest.approx(k, abs=0.15) and weights.argmax() == uniform.argmin()


def test_prior_against_posterior(runs, posterior, exact):
    row = runs.prior_posterior.set_index(["run", "parameter"]).loc["base", "beta[slope]"]
    mean, covariance = exact()
    assert [row["prior_sd"], row["prior_q95"]] == pytest.approx([0.2, stats.norm.ppf(0.95, 1, 0.2)], rel=1e-3)
    assert row["contraction"] == pytest.approx(1 - covariance[1, 1] / 0.04, abs=0.05)
    assert row["shift"] == pytest.approx((mean[1] - 1) / 0.2, abs=0.06)
    assert len(jjm.plots.prior_posterior(posterior).axes) == 2
    (panel,) = jjm.plots.bayesian_sensitivity(runs).axes
    assert [label.get_text() for label in panel.get_yticklabels()] == list(runs.table["run"])


def test_a_prior_is_cut_by_bounds_and_an_improper_one_left_out(posterior):
    from dataclasses import replace

    model = posterior.fit.model.with_bounds({"beta[slope]": (0.0, 1.2)})
    model = model.with_priors({"beta[level]": jjm.priors.Flat()})
    table = jjm.prior_posterior(
        assemble(posterior._datasets(), Origin(replace(posterior.fit, model=model), {}))
    )
    cut = stats.truncnorm(-5, 1, 1, 0.2)
    assert list(table["parameter"]) == ["beta[slope]"]
    assert table.loc[0, ["prior_mean", "prior_q95"]].tolist() == pytest.approx(
        [cut.mean(), cut.ppf(0.95)], rel=1e-3
    )


def test_a_prior_releases_its_parameter_within_its_range(regression):
    model = with_priors(regression, {"offset": jjm.priors.Beta(2, 2, 1, 3)})
    assert model.free.all() and model.start[2] == pytest.approx(2)
    assert (model.lower[2], model.upper[2]) == pytest.approx((1, 3))


def test_a_failed_run_is_flagged_and_spares_the_others(posterior, regression, runs):
    broken = regression.replace(data={**regression.data, "design": np.full((12, 2), np.nan)})
    with pytest.warns(UserWarning, match="broken: the run failed"):
        result = jjm.bayesian_sensitivity(posterior, models={"broken": broken}, power_scale=False)
    assert list(result.table["converged"]) == [True, False] and "broken" in repr(result)
    assert result.table["q50"][0] == runs.table["q50"][0]
    assert "not converged" in jjm.plots.bayesian_sensitivity(result).axes[0].get_yticklabels()[1].get_text()


def test_dask_gives_the_same_draws(posterior, runs):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, protocol="inproc://", dashboard_address=None
    ) as client:
        result = jjm.bayesian_sensitivity(
            posterior, fixed={"offset": 2}, power_scale=False, client=client, **QUICK
        )
    np.testing.assert_array_equal(result.posteriors["offset = 2"].draws, runs.posteriors["offset = 2"].draws)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"bet": "normal(0,1)"}}, "Did you mean 'beta'"),
        ({"priors": {"beta": "norml(0,1)"}}, "Did you mean 'normal'"),
        ({"priors": {"beta": "normal(0,-1)"}}, "positive sd"),
        ({"fixed": {"beta": 1.0}}, "every parameter is fixed"),
        ({"risks": ["b_over_bmsy = 1"]}, "a risk is"),
        ({"quantities": ["bmsy_over_b"]}, "neither estimated nor derived"),
        ({"power_scale": ["priors"]}, "Did you mean 'prior'"),
        ({"powers": [0]}, "positive"),
        ({"chain": 2}, "Did you mean 'chains'"),
    ],
)
def test_bad_input_is_refused(posterior, options, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.bayesian_sensitivity(posterior, **options)
