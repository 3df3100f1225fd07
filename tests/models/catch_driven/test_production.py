import re
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jjm
from jjm.engine import Observed
from jjm.engine.optimising import curvature
from jjm.models.catch_driven.indices import fit_indices
from jjm.models.production.curves import curve_of, exponent

CATCH = [5, 15, 60, 103, 179, 120]


@pytest.fixture(scope="module")
def scampi():
    return jjm.fit(jjm.load("scampi/a"))


def parabola_biomass(b0, catch=CATCH, r=0.3, p=0.4):
    """The recursion as Vignaux and Gilbert print it."""
    biomass = [b0]
    for taken in catch:
        b = biomass[-1]
        biomass.append(b + r * p / (1 - p) ** 2 * (-(b**2) / b0 + 2 * p * b + (1 - 2 * p) * b0) - taken)
    return np.array(biomass)


@pytest.mark.parametrize(
    ("name", "b0", "depletion", "surplus", "msy"),
    [
        ("a", 646.7, 0.493, 75.7, 77.6),
        ("b", 778.7, 0.458, 30.9, 31.1),
        ("c", 437.6, 0.579, 127.5, 140.0),
        ("d", 765.2, 0.464, 40.9, 45.9),
        ("e", 657.6, 0.494, 76.5, 78.9),
    ],
)
def test_scampi_reproduces_table_6(name, b0, depletion, surplus, msy):
    fit = jjm.fit(jjm.load(f"scampi/{name}"), hessian=False)
    got = [fit.derived_values[key][0] for key in ("b0", "current_surplus_production", "msy")]
    assert fit.converged and not fit.warnings
    assert got == pytest.approx([b0, surplus, msy], abs=0.05)
    assert fit.derived_values["current_depletion"][0] == pytest.approx(depletion, abs=5e-4)


def test_series_run_to_the_year_after_the_last_catch(scampi):
    series = scampi.series.set_index(["quantity", "year"])["estimate"]
    biomass = parabola_biomass(series["biomass", 1986])
    assert list(series["biomass"].index) == list(range(1986, 1993)) and scampi.model.last_year == 1991
    assert series["biomass"].to_numpy() == pytest.approx(biomass)
    assert series["f_over_fmsy"].to_numpy()[:-1] == pytest.approx(CATCH / biomass[:-1] / 0.3)
    assert series["ssb_over_bmsy", 1992] == pytest.approx(biomass[-1] / (0.4 * biomass[0]))


def test_lognormal_errors_move_model_a():
    model = jjm.load("scampi/a", set={"errors": "lognormal"})
    best = optimize.minimize_scalar(lambda b0: model.objective({"b0": b0}), bounds=(500, 900))
    assert best.x == pytest.approx(658.9, abs=0.05)


@pytest.mark.parametrize(
    ("stock", "expected"),
    [
        ("albacore", [0.319724, 243.366, 0.264203, 0.110365, 19.4525]),
        ("hake", [0.370098, 2822.93, 4.26866e-4, 0.124538, 261.190]),
        ("lobster", [0.0494054, 142356, 2.21261e-5, 0.206951, 1758.29]),
    ],
)
def test_polacheck_stocks_fit_untuned_in_any_unit(reference, written, stock, expected):
    table, fits = pd.read_csv(reference / "production" / f"polacheck_{stock}.csv"), []
    for unit in (1, 1000):
        text = table.assign(catch=unit * table["catch"]).to_csv(index=False)
        model = written('kind = "production"\ncatch = "data.csv"\nindices.cpue = "data.csv"', data=text)
        fits.append(jjm.fit(model, hessian=False))
    got = [fits[0].derived_values[key][0] for key in ("r", "b0", "q", "sigma", "msy")]
    assert all(fit.converged for fit in fits)
    assert got == pytest.approx(expected, rel=5e-6)
    status = [fit.derived_values["ssb_over_bmsy"] for fit in fits]
    assert status[1] == pytest.approx(status[0], rel=1e-5)


def test_curves_match_their_textbook_forms():
    @jax.jit
    def surplus(peak, x):
        p = {"log_r": jnp.log(0.3), "p": peak}
        forms = {form: curve_of(form, p).surplus(x) for form in ("schaefer", "fox", "pella_tomlinson")}
        return forms, exponent(peak), jax.grad(exponent)(peak)

    x = np.array([0.05, 0.4, 0.9, 1.2])
    forms, m, slope = jax.device_get(surplus(0.4, x))
    assert m == pytest.approx(1.188115, abs=5e-7)
    assert forms["pella_tomlinson"] == pytest.approx(0.4 * 0.3 * m ** (m / (m - 1)) / (m - 1) * (x - x**m))
    assert forms["schaefer"] == pytest.approx(0.3 * x * (1 - x))
    assert forms["fox"] == pytest.approx(-0.3 * x * np.log(x))
    assert 1 / slope == pytest.approx(0.4 * (np.log(m) / (1 - m) ** 2 + 1 / (m * (1 - m))))
    assert surplus(float(1 / np.e), x)[0]["pella_tomlinson"] == pytest.approx(forms["fox"])
    for peak in (0.01, 0.99):
        m = float(surplus(peak, x)[1])
        assert m ** (1 / (1 - m)) == pytest.approx(peak)


def test_several_indices_with_gaps_cvs_timing_and_priors(written):
    model = written(
        """extends = "scampi/a"
        errors = "lognormal"
        indices.survey = {table = "survey.csv", timing = 0.5, sigma_add = 0.1}
        indices.absolute = {table = "absolute.csv", q = 2, sigma = 0.3}
        parameters.b0.prior = {family = "normal", mean = 700, sd = 100}
        parameters.r = {prior = {family = "lognormal", median = 0.2, sd = 0.5}}""",
        survey="year,index,cv\n1990,30,0.4\n1987,50,0.2\n1988,,\n",
        absolute="year,index\n1992,900\n",
    )
    biomass = parabola_biomass(800.0)
    cpue = np.log(np.array([1, 0.7, 0.61]) / biomass[3:6])
    survey = np.log(np.array([50, 30]) / ((biomass[[1, 4]] + biomass[[2, 5]]) / 2))
    sd = np.sqrt(np.log1p(np.array([0.2, 0.4]) ** 2) + 0.1**2)
    survey -= np.average(survey, weights=sd**-2)
    index = 3 * np.log(cpue.std()) + 1.5 + np.sum(0.5 * (survey / sd) ** 2 + np.log(sd))
    index += 0.5 * (np.log(900 / (2 * biomass[6])) / 0.3) ** 2 + np.log(0.3)
    # Both are estimated as logarithms, whose densities carry the Jacobian.
    prior = stats.norm.logpdf(800, 700, 100) + stats.lognorm.logpdf(0.3, 0.5, scale=0.2) + np.log(800 * 0.3)
    expected = {"index": index, "catch_penalty": 0.0, "prior": -prior}
    assert model.components({"b0": 800, "r": 0.3}) == pytest.approx(expected)
    assert model.last_year == 1992


def test_closed_form_q_under_normal_errors_with_known_cvs(written):
    model = written(
        'extends = "scampi/a"\nindices.cpue.table = "i.csv"', i="year,index,cv\n1989,9,.1\n1990,4,.5"
    )
    biomass, index, cv = np.array([3.0, 2.0]), np.array([9, 4]), np.array([0.1, 0.5])
    best = optimize.minimize_scalar(
        lambda q: -stats.norm.logpdf(index, q * biomass, cv * q * biomass).sum(), bounds=(1, 5)
    )
    q = jax.jit(lambda: fit_indices(model.parameters, model.data, biomass).q)()
    assert q[0] == pytest.approx(best.x, rel=1e-5)


def test_process_error_is_a_normalised_density_with_a_banded_hessian():
    model = jjm.load("scampi/a", set={"parameters.sigma_process": {"value": 0.2}, "errors": "lognormal"})
    at, biomass = model.layout.positions["log_biomass"], np.array([700, 690, 660, 640, 500, 420, 300.0])
    x = model.vector({"b0": 700, "log_biomass": np.log(biomass[1:])})
    b = biomass[:-1]
    expected = b + 0.3 * 0.4 / 0.36 * (-(b**2) / 700 + 0.8 * b + 0.2 * 700) - CATCH
    process = -stats.norm.logpdf(np.log(biomass[1:]), np.log(expected), 0.2).sum()
    assert list(np.flatnonzero(model.random)) == list(at)
    assert model.components(x)["process"] == pytest.approx(process)
    hessian = curvature.hessian(model.problem, x, at)
    assert not np.triu(hessian, 2).any() and np.diag(hessian, 1).all()


def test_more_parameters_than_observations_is_refused():
    with pytest.raises(jjm.InputError, match="more parameters than observations: 4 against 3"):
        jjm.fit(jjm.load("scampi/a", set={"parameters.r": {}}))


def test_catch_that_no_stock_within_bounds_can_supply_is_refused():
    with pytest.raises(jjm.InputError, match=r"no stock size within bounds can supply.*200 t.*in 1990"):
        jjm.fit(jjm.load("scampi/a", set={"parameters.b0.upper": 200}))


def test_a_fixed_stock_that_is_too_small_reports_its_shortfall():
    fit = jjm.fit(jjm.load("scampi/a", set={"b0": 200}), hessian=False)
    missed = 179 - 0.95 * parabola_biomass(200.0, [*CATCH[:4], 0])[-1]
    assert fit.detail_values["catch_shortfall"][0, 4] == pytest.approx(missed)
    assert any("could not take" in warning and "in 1990" in warning for warning in fit.warnings)
    assert np.isfinite(fit.objective)


def test_projection_continues_the_recursion(scampi, tmp_path):
    jjm.save_fit(scampi, tmp_path)
    series = jjm.project(jjm.open_fit(tmp_path), catches=[70], years=4, replicates=0).series
    biomass = series.query("quantity == 'biomass'")
    assert list(biomass["year"])[:4] == [1992, 1993, 1994, 1995]
    expected = parabola_biomass(scampi.derived_values["b0"][0], CATCH + [70] * 3)[6:]
    assert biomass["estimate"].to_numpy()[:4] == pytest.approx(expected)


def test_the_yield_curve_peaks_at_msy(scampi):
    assert scampi.detail_values["equilibrium_yield"].max() == pytest.approx(
        scampi.derived_values["msy"][0], rel=2e-3
    )


def test_a_closed_form_estimate_has_no_standard_error():
    fit = jjm.fit(jjm.load("scampi/a"))
    assert np.isnan([fit.derived_errors["q"], fit.derived_errors["sigma"]]).all()
    assert fit.derived_errors["b0"] > 0


def test_an_index_from_after_the_last_catch_does_not_shift_the_projection(written):
    index = "year,index\n1989,1\n1990,0.7\n1992,0.5"
    fit = jjm.fit(written('extends = "scampi/a"\nindices.cpue.table = "i.csv"', i=index), hessian=False)
    biomass = jjm.project(fit, f_multipliers=[1], years=4, replicates=0).series.query("quantity == 'biomass'")
    assert list(biomass["year"]) == [1992, 1993, 1994, 1995] and set(biomass["scenario"]) == {"F1991"}
    assert biomass["estimate"].iloc[0] == pytest.approx(parabola_biomass(fit.derived_values["b0"][0])[6])


def test_draws_that_could_not_have_supplied_the_past_catch_are_reported(scampi):
    def warnings(se):
        fit = replace(scampi, covariance_matrix=np.array([[se**2]]))
        return " ".join(jjm.project(fit, catches=[70], years=4, replicates=1000).warnings)

    b0 = scampi.derived_values["b0"][0]
    least = optimize.brentq(lambda size: parabola_biomass(size)[6] - 0.05 * parabola_biomass(b0)[6], 300, b0)
    reported = re.search(r"In (\d+) of 1,000 replicates .* collapsed", warnings(np.log(b0 / least)))
    assert reported and int(reported[1]) == pytest.approx(1000 * stats.norm.cdf(-1), abs=35)
    assert "collapsed" not in warnings(0.05)


def test_the_scan_covers_an_estimated_initial_depletion():
    model = jjm.load("scampi/a", set={"parameters.initial_depletion": {}, "indices.cpue.sigma": 0.01})
    biomass = [500.0]  # a quarter of B0
    for taken in CATCH:
        biomass.append(biomass[-1] + 0.12 * 2000 * (1 - ((biomass[-1] / 2000 - 0.4) / 0.6) ** 2) - taken)
    model = model.with_observed({"index": Observed(np.array(biomass[3:6]), np.ones(3))})
    assert model.starts()[0][model.layout.positions["initial_depletion"]] == pytest.approx(0.25)


def test_the_starts_include_a_stock_that_barely_survived(written):
    """The index recovers after heavy catches, which only a stock that came close to collapse explains."""
    catch, biomass = [900] * 12 + [200] * 12, [6100.0]
    for taken in catch:
        biomass.append(biomass[-1] * (1 - 0.25 * np.log(biomass[-1] / 6100)) - taken)
    model = written(
        'kind = "production"\ncurve = "fox"\ncatch = "c.csv"\nindices.i = "i.csv"\nparameters.r = 0.25',
        c="year,catch\n" + "\n".join(f"{1990 + y},{c}" for y, c in enumerate(catch)),
        i="year,index\n" + "\n".join(f"{1990 + y},{biomass[y]}" for y in range(14, 24)),
    )
    assert np.exp(model.starts()[0][model.layout.positions["log_b0"]]) == pytest.approx(6100, rel=2e-3)
