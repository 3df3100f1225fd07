"""Risk tables and Kobe probabilities of a stock whose past and future have a closed form."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import jjm
from jjm.analysis import quadrants
from jjm.engine.sampling.posterior import Origin, assemble
from jjm.models.projection import Outcome, Projector, Start, beside_unfished

SE, GROWTH, LAST_F, FMSY, LOWEST = 0.2, 1.25, 0.1, 0.2, 0.15
PAST = np.array([[1.5, 1.0]])  # the stock in 1999 and 2000, as a multiple of that in 2001
BMSY = np.array([[130.0, 110.0]])


def nll(p, data):
    return 0.5 * ((p["log_b"] - jnp.log(100.0)) / SE) ** 2


def derived(p, data):
    ssb = jnp.exp(p["log_b"]) * PAST
    values = {"ssb": ssb, "bmsy": BMSY, "ssb_unfished": 400.0 * PAST, "f_over_fmsy": 22 / ssb / FMSY}
    return {name: jnp.asarray(value) for name, value in values.items()} | {"bmsy_over_b0": jnp.array([0.3])}


def begin(p, data):
    state = (jnp.exp(p["log_b"])[None], jnp.array([400.0]))
    return Start((), state, b0=400.0, bmsy=120.0, fmsy=FMSY, lowest_ratio=LOWEST)


def one_year(fixed, biomass, year, data):
    rate = {"f": LAST_F, "fmsy": FMSY, "fbar": 0.5}.get(year.kind)
    catch = year.target if rate is None else year.target * rate * biomass
    return (biomass - catch) * GROWTH, Outcome({"ssb": biomass, "f": catch / biomass}, catch)


def step(fixed, states, year, data):
    return beside_unfished(one_year, "ssb", fixed, states, year, data)


class Growing(jjm.Model):
    """What the catch leaves grows by a quarter. Fbar is twice the share that is caught."""

    def projector(self):
        names = {"stocks": ["only"], "fleets": ["trawl"], "fleet_stock": [0]}
        return Projector(begin=begin, step=step, data={}, past_catch=np.ones((2, 1)), has_fbar=True, **names)


@pytest.fixture(scope="module")
def fit():
    dims = dict.fromkeys(("ssb", "bmsy", "ssb_unfished", "f_over_fmsy"), ("stock", "year"))
    labels = {
        "dims": dims | {"bmsy_over_b0": ("stock",)},
        "coords": {"year": [1999, 2000], "stock": ["only"]},
    }
    return jjm.fit(Growing(nll, {"log_b": 4.0}, derived=derived, name="growing", **labels))


def below(value):
    """The chance that the stock of 2001 is below a value."""
    return stats.norm.cdf(np.log(np.divide(value, 100)) / SE)


@pytest.fixture(scope="module")
def catches(fit):
    return jjm.project(fit, catches=[5, 21], fmsy_multipliers=[1], risk_years=[2001, 2003], years=3)


def test_the_risk_table_is_at_the_years_chosen(catches):
    risk = catches.risk.set_index(["scenario", "method"]).loc["Fmsy", "simulated"]
    assert [name for name in risk.index if name.startswith("ssb")] == ["ssb_2001", "ssb_2003"]
    assert (risk["fmsy"], risk["blim"]) == pytest.approx((FMSY, LOWEST * 400))
    # At Fmsy the stock stays level, while Blim grows with the stock that was never fished.
    assert risk["p_below_blim_2003"] == pytest.approx(below(60 * GROWTH**2), abs=0.045)
    delta = catches.risk.set_index(["scenario", "method"]).loc["Fmsy", "delta"]
    assert delta["p_below_blim_2003"] == pytest.approx(stats.norm.cdf(60 * GROWTH**2, 100, 20), rel=1e-5)


def test_kobe_probabilities_of_a_catch_and_of_fmsy(catches):
    kobe = catches.kobe.set_index(["scenario", "method", "year"])[quadrants.QUADRANTS]
    # A catch of 21 is above Fmsy where the stock is below 105, and Bmsy is 120.
    expected = [1 - below(120), below(120) - below(105), 0, below(105)]
    np.testing.assert_allclose(kobe.loc["Catch 21", "simulated", 2001], expected, atol=0.045)
    low, heavy = stats.norm.cdf(120, 100, 20), stats.norm.sf(1, 1.05, 0.21)
    np.testing.assert_allclose(
        kobe.loc["Catch 21", "delta", 2001], [1 - low, low - heavy, 0, heavy], atol=1e-5
    )
    np.testing.assert_allclose(kobe.loc["Fmsy"][["p_orange", "p_red"]], 0, atol=1e-12)
    np.testing.assert_allclose(kobe.sum(axis=1), 1)


def test_the_kobe_matrix_has_a_row_for_each_catch(catches):
    matrix = catches.kobe_matrix.query("method == 'simulated' and probability == 'green'")
    assert matrix["catch"].tolist() == [5, 21]
    needed = [max(120 / GROWTH + catch, catch / FMSY / GROWTH + catch) for catch in (5, 21)]
    np.testing.assert_allclose(matrix[2002], 1 - below(needed), atol=0.045)


@pytest.mark.parametrize("correlation", [-0.999, -0.6, 0.0, 0.9])
def test_normal_quadrants_are_scipys(correlation):
    ours = quadrants.normal(*np.array([[0.3], [-0.1], [0.5], [0.2], [0.1 * correlation]]))
    covariance = [[0.25, 0.1 * correlation], [0.1 * correlation, 0.04]]
    assert ours["p_yellow"] == pytest.approx(
        stats.multivariate_normal([0.3, -0.1], covariance).cdf([0, 0]), abs=2e-5
    )


def test_bmsy_may_be_dynamic_or_a_base_runs(fit):
    dynamic = jjm.project(fit, f_multipliers=[0], bmsy="dynamic", years=3, risk_years=2003)
    np.testing.assert_allclose(
        dynamic.series.query("quantity == 'bmsy'")["estimate"][:3], 120 * GROWTH ** np.arange(3)
    )
    np.testing.assert_allclose(
        dynamic.risk["p_above_bmsy_2003"], [stats.norm.sf(1), 1 - below(120)], atol=0.04
    )
    np.testing.assert_allclose(dynamic.status["ssb_over_bmsy"], 100 / 120)

    base = replace(fit, derived_values=fit.derived_values | {"bmsy": np.array([[70.0, 90.0]])})
    against_base = jjm.project(fit, f_multipliers=[0], bmsy=base, replicates=0, years=3)
    assert against_base.risk["bmsy"].tolist() == [80] and against_base.settings["bmsy_basis"] == "base run"
    np.testing.assert_allclose(against_base.status["ssb_over_bmsy"], [150 / 80, 100 / 80])


def test_fbar_by_year_after_an_interim_catch(fit):
    result = jjm.project(fit, fbars=[[0, 0.4, 0.2]], interim={"catch": 20}, years=4, replicates=0)
    assert result.settings["scenarios"] == ["Fbar 0/0.4/0.2"]
    np.testing.assert_allclose(result.series.query("quantity == 'catch'")["estimate"], [20, 20, 10, 11.25])


def test_past_status_from_a_fit_and_from_a_posterior(fit):
    # Bmsy is the mean of 130 and 110, and F is above Fmsy where the stock is below 110.
    low, heavy = below(120 / PAST[0]), below(110 / PAST[0])
    expected = np.column_stack([1 - low, low - heavy, 0 * low, heavy])
    np.testing.assert_allclose(jjm.kobe_probabilities(fit)[quadrants.QUADRANTS], expected, atol=1e-5)

    log_b = np.log(100) + SE * stats.norm.ppf((np.arange(1000).reshape(2, 500) + 0.5) / 1000)
    ssb, dims = np.exp(log_b)[..., None, None] * PAST, ("chain", "draw", "stock", "year")
    by_year = {"ssb": ssb, "bmsy": BMSY + 0 * ssb, "f_over_fmsy": 110 / ssb}
    draws = xr.Dataset({name: (dims, values) for name, values in by_year.items()})
    posterior = assemble({"posterior": draws}, Origin(fit, {}))
    np.testing.assert_allclose(jjm.kobe_probabilities(posterior)[quadrants.QUADRANTS], expected, atol=1e-3)

    unknown = jjm.kobe_probabilities(replace(fit, covariance_matrix=None), bmsy=50)
    assert unknown["ssb_over_bmsy"].tolist() == pytest.approx([3, 2]) and unknown["p_red"].isna().all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"risk_years": [2, 5]}, "risk_years: must be years that are projected, from 2001"),
        ({"risk_years": [2006], "years": 5}, "from 2001 to 2005, not 2006"),
        ({"bmsy": "dinamic"}, 'bmsy: must be a number, "dynamic" or'),
        ({"interim": {"f": 1, "catch": 2}}, "interim: must give one of"),
        ({"interim": {"catch": -1}}, "interim.catch: must be at least 0"),
        ({"interim": {"f": 1}, "years": 1}, "only year"),
        ({"fbars": [-0.1]}, "fbars: must be from 0"),
    ],
)
def test_bad_settings_are_refused(fit, settings, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.project(fit, **settings)


def test_a_base_run_must_have_converged_and_have_a_bmsy(fit):
    with pytest.raises(jjm.InputError, match="has not converged"):
        jjm.project(fit, bmsy=replace(fit, status="stalled"))
    with pytest.raises(jjm.InputError, match="lacks a Bmsy"):
        jjm.project(fit, bmsy=replace(fit, derived_values={"bmsy": BMSY * np.nan}))
