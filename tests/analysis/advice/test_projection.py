"""Projections of a stock whose future has a closed form."""

from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jjm
from jjm.analysis.projection import Seen, draws
from jjm.models.projection import Outcome, Projector, Start

SE, SIGMA, GROWTH, LAST_F, FMSY = 0.2, 0.3, 1.25, 0.1, 0.2


def nll(p, data):
    return 0.5 * ((p["log_b"] - jnp.log(100.0)) / SE) ** 2


def begin(p, data):
    return Start((), jnp.exp(p["log_b"])[None], b0=250.0, bmsy=120.0)


def step(fixed, biomass, year, data):
    if year.kind in ("f", "fmsy"):
        catch = year.target * {"f": LAST_F, "fmsy": FMSY}[year.kind] * biomass * np.array([0.6, 0.4])
    else:
        catch = year.target * jnp.minimum(1, 0.5 * biomass / (year.target.sum() + 1e-300))
    later = (biomass - catch.sum()) * GROWTH * jnp.exp(data["sigma"] * year.normal[0])
    seen = jnp.concatenate([biomass / 100, -biomass])
    return later, Outcome({"ssb": biomass, "f": catch.sum() / biomass}, catch, seen)


class Growing(jjm.Model):
    """What the catch leaves grows by a quarter, times a lognormal. At most half can be caught."""

    def projector(self, *, sigma=SIGMA):
        return Projector(
            begin=begin,
            step=step,
            data={"sigma": sigma},
            stocks=["only"],
            fleets=["trawl", "seine"],
            fleet_stock=[0, 0],
            past_catch=np.array([[1.0, 1.0], [6.0, 4.0]]),
            past_indices={"survey": np.array([np.nan, 0.5]), "negative": np.full(2, np.nan)},
            normals=1,
        )


@pytest.fixture(scope="module")
def fit():
    return jjm.fit(Growing(nll, {"log_b": 4.0}, coords={"year": [1999, 2000]}, name="growing"))


@pytest.fixture(scope="module")
def certain(fit):
    return replace(fit, covariance_matrix=None)


@pytest.fixture(scope="module")
def usual(fit):
    return jjm.project(fit)


def rows(result, scenario, method, quantity):
    return result.series.query("scenario == @scenario and method == @method and quantity == @quantity")


def test_the_default_scenarios_are_labelled_by_what_they_compute(usual):
    labels = ["No fishing", "0.75 x F2000", "F2000", "1.25 x F2000", "Fmsy", "Catch 10"]
    assert usual.risk["scenario"].tolist() == labels * 2
    first = usual.risk.query("method == 'delta'")["catch_2001"]
    np.testing.assert_allclose(first, [0, 7.5, 10, 12.5, 20, 10], rtol=1e-6)
    assert "p_above_bmsy_2010" in repr(usual) and "<table" in usual._repr_html_()


def test_the_delta_method_carries_both_uncertainties(usual):
    years, ours = np.arange(10), rows(usual, "F2000", "delta", "ssb")
    ssb, cv = 100 * (0.9 * GROWTH) ** years, np.sqrt(SE**2 + years * SIGMA**2)
    np.testing.assert_allclose(ours[["estimate", "se"]].T, [ssb, ssb * cv], rtol=1e-6)
    np.testing.assert_allclose(ours["upper"], ssb * np.exp(2 * np.sqrt(np.log(1 + cv**2))), rtol=1e-6)
    risk = usual.risk.set_index(["scenario", "method"]).loc["F2000", "delta"]
    for y in (1, 5, 9):
        assert risk[f"ssb_{2001 + y}"] == pytest.approx(ssb[y])
        assert risk[f"p_above_bmsy_{2001 + y}"] == pytest.approx(stats.norm.sf(120, ssb[y], ssb[y] * cv[y]))


def test_replicates_have_the_lognormal_that_they_should(usual):
    ssb = usual.replicates["ssb"].sel(scenario="F2000", year=2006).squeeze()
    exact = stats.lognorm(np.sqrt(SE**2 + 5 * SIGMA**2), scale=100 * (0.9 * GROWTH) ** 5)
    assert ssb.size == 1000 and stats.kstest(ssb, exact.cdf).pvalue > 0.01
    risk = usual.risk.set_index(["scenario", "method"]).loc["F2000", "simulated"]
    assert risk["p_above_bmsy_2006"] == pytest.approx(exact.sf(120), abs=0.045)  # three standard errors
    ours = (
        rows(usual, "F2000", "simulated", "ssb").set_index("year").loc[2006, ["lower", "estimate", "upper"]]
    )
    np.testing.assert_allclose(ours.astype(float), np.quantile(ssb, [0.025, 0.5, 0.975]))


def test_scenarios_and_calls_share_their_random_numbers(fit, usual):
    ssb = usual.replicates["ssb"].sel(year=2010)
    np.testing.assert_allclose(ssb.sel(scenario="F2000") / ssb.sel(scenario="No fishing"), 0.9**9)
    alone, other = (jjm.project(fit, f_multipliers=1, seed=seed).replicates["ssb"][0, -1] for seed in (0, 1))
    np.testing.assert_array_equal(alone, ssb.sel(scenario="F2000"))
    assert not np.isin(other, alone).any()


def test_catches_by_year_and_fleet_and_their_shortfalls(certain):
    catches = [[10, 20], {"seine": [5, 8]}, {"only": 30}, 60]
    result = jjm.project(certain, catches=catches, options={"sigma": 0.0})
    labels = ["Catch 10/20", "Catch seine=5/8", "Catch only=30", "Catch 60"]
    assert result.settings["scenarios"] == labels
    taken = result.replicates["fleet_catch"].isel(replicate=0)
    np.testing.assert_allclose(taken[0], [[6, 4]] + 9 * [[12, 8]])
    np.testing.assert_allclose(taken[1], [[0, 5]] + 9 * [[0, 8]])
    np.testing.assert_allclose(taken[2, 0], [18, 12])
    supplied = 50 * 0.625 ** np.arange(10)
    for method in ("delta", "simulated"):
        np.testing.assert_allclose(
            rows(result, "Catch 60", method, "shortfall")["estimate"], 60 - supplied, 1e-6
        )
    table = result.performance.set_index("scenario")
    assert table["p_shortfall"].tolist() == table["p_below_limit"].tolist() == [0, 0, 1, 1]
    assert table.loc["Catch 10/20", "mean_catch"] == pytest.approx(19)
    assert table.loc["Catch 10/20", "catch_variability"] == pytest.approx(10 / 190)
    assert table.loc["Catch 60", "final_depletion"] == pytest.approx(100 * 0.625**9 / 250)
    assert "no covariance" in result.warnings[0] and "'Catch 60'" in result.warnings[1]


def test_a_rule_sees_last_years_observations(certain):
    def lagged(seen):
        return {
            "trawl": 10 * seen.indices["survey"][-1],
            "seine": seen.catch["seine"][-1] + (seen.year == 2003),
        }

    paths = jjm.project(certain, rules=[lagged]).replicates.sel(scenario="Rule lagged")
    catch = paths["fleet_catch"].values
    np.testing.assert_allclose(catch[0, 0], 5)
    np.testing.assert_allclose(catch[1:3, 0], paths["ssb"].values[:2, 0] / 10)
    np.testing.assert_allclose(np.median(catch[:4, 1], axis=-1), [4, 4, 5, 5])


@pytest.mark.parametrize(
    ("index", "advice", "expected"),
    [
        ([2, 2.4], 100, 110),
        ([4, 4], 100, 120),
        ([1.2, np.nan], 100, 80),
        ([0.5, 0.5], 100, 12.5),
        ([np.nan, np.nan], 70, 70),
        ([4, 4], 0, 150),
    ],
)
def test_the_index_rule_by_hand(index, advice, expected):
    rule = jjm.IndexRule("survey", catch=100, reference=2, years=2, max_catch=150)
    assert rule(Seen(2001, {"survey": np.array([9.0, *index])}, {}, advice)) == pytest.approx(expected)


def test_the_index_rule_starts_from_the_last_catch_and_follows_the_stock(certain):
    result = jjm.project(certain, rules={"steady": {"index": "survey", "years": 1}}, options={"sigma": 0.0})
    np.testing.assert_allclose(rows(result, "steady", "simulated", "catch")["estimate"][:3], [10, 12, 14.4])


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda seen: seen.indices["survey"][-3:].mean(), "catch for 2001 is not a finite number"),
        (lambda seen: 1.0 if seen.advice > 0 else 2.0, "jnp.where"),
        (lambda seen: {"trowl": 1.0}, "Did you mean 'trawl'"),
        (lambda seen: seen.indices["survey"], "one total catch"),
    ],
)
def test_a_faulty_rule_is_refused(certain, rule, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.project(certain, rules={"mine": rule})


def test_a_posterior_gives_the_parameters_and_no_replicate_vanishes(fit):
    posterior = SimpleNamespace(fit=fit, draws=np.log([[[50], [200]], [[200], [np.nan]]]))
    result = jjm.project(posterior, f_multipliers=[0], options={"sigma": 0.0})
    values, counts = np.unique(result.replicates["ssb"][0, 0].round(6), return_counts=True)
    assert values.tolist() == [0, 50, 200] and counts.tolist() == [250, 250, 500]
    assert result.risk["p_above_bmsy_2002"].iloc[-1] == 0.5
    assert result.warnings == ["250 of 1,000 replicates were not finite, and count as a stock that is gone."]


def test_draws_are_normal_within_the_bounds(fit):
    model = jjm.Model(
        nll, {"far": 0.0, "fixed": 7.0, "near": 0.0}, fixed=["fixed"], bounds={"near": (-0.5, 3)}
    )
    covariance = np.array([[4.0, 1.2], [1.2, 1.0]])
    bounded = replace(
        fit, model=model, estimate=model.start, covariance_matrix=covariance, covariance_positions=[0, 2]
    )
    (far, fixed, near), caveats = (lambda x, notes: (x.T, notes))(
        *draws.normal_draws(bounded, draws.spread(bounded), 5000, np.random.default_rng(0))
    )
    assert not caveats and (fixed == 7).all()
    assert stats.kstest(near, stats.truncnorm(-0.5, 3).cdf).pvalue > 0.01
    assert stats.kstest(far - 1.2 * near, stats.norm(0, 1.6).cdf).pvalue > 0.01


def test_arguments_override_the_model_file(fit):
    table = {"catches": {"low": 5}, "replicates": 0, "bmsy": 90, "options": {"sigma": 0.0}}
    stated = replace(fit, model=fit.model.replace(projection=table))
    risk = jjm.project(stated).risk
    assert risk[["scenario", "method", "bmsy"]].values.tolist() == [["low", "delta", 90]]
    assert jjm.project(stated, f_multipliers=[2]).risk["scenario"].tolist() == ["2 x F2000"]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"catchs": [1]}, "catchs: unknown name. Did you mean 'catches'"),
        ({"sigma": 1.0}, r"sigma: .*\[projection.options\]"),
        ({"options": {"sigmaa": 1.0}}, "options.sigmaa: unknown name"),
        ({"catches": [-1]}, "catches: must be at least 0"),
        ({"catches": [float("nan")]}, "catches: must be a finite number"),
        ({"catches": ["5"]}, "catches: must be a finite number"),
        ({"catches": [5, 5]}, "catches: two scenarios are called 'Catch 5'"),
        ({"catches": [[1] * 11]}, "catches: a list by year needs from 1 to 10"),
        ({"catches": [{"trowl": 1}]}, "catches.trowl: unknown name. Did you mean 'trawl'"),
        ({"catches": [{"trawl": 1, "only": 1}]}, "catches: .* either fleets or stocks"),
        ({"catches": {"trawl": 1}}, "catches.trawl: keys here label scenarios"),
        ({"f_multipliers": []}, "there is no scenario"),
        ({"f_multipliers": [True]}, "f_multipliers: must be a finite number"),
        ({"years": 0}, "years: must be a whole number"),
        ({"replicates": 2.5}, "replicates: must be a whole number"),
        ({"bmsy": 0}, "bmsy: must be"),
        ({"rules": {"a": {"index": "surve"}}}, "rules.a.index: there is no index 'surve'"),
        ({"rules": {"a": {"index": "negative"}}}, "rules.a.reference: is needed"),
        ({"rules": {"a": {"index": "survey", "triger": 1}}}, "rules.a.triger: unknown name"),
    ],
)
def test_a_bad_table_is_refused_by_file_and_key(fit, table, message):
    stated = replace(fit, model=fit.model.replace(projection=table, inputs={"run.toml": ""}))
    with pytest.raises(jjm.InputError, match=f"run.toml: projection.*{message}"):
        jjm.project(stated)


def test_what_cannot_be_projected_is_refused(fit):
    with pytest.raises(jjm.InputError, match="takes a fit or a posterior"):
        jjm.project(fit.model)
    with pytest.raises(jjm.InputError, match="no `projector`"):
        jjm.project(replace(fit, model=jjm.Model(nll, {"log_b": 4.0})))
    with pytest.raises(jjm.InputError, match="too much memory"):
        jjm.project(fit, years=1000, replicates=100_000)
