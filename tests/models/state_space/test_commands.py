"""The simulated example through every analysis, against its truth and against hand calculations."""

from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import jjm
from jjm.cli import main
from jjm.models.state_space.model import StateSpace
from tests.fixtures import state_space as truth

pytestmark = pytest.mark.slow

WEIGHT = truth.simulate().weight


def series(projection, scenario, quantity, method="delta"):
    rows = projection.series.query("scenario == @scenario and quantity == @quantity and method == @method")
    return rows.sort_values("year")


def test_the_truth_lies_within_the_errors(example_fit):
    stock = truth.simulate()
    assert example_fit.converged and not example_fit.warnings
    for name, true in (("ssb", stock.ssb), ("fbar", stock.f[:, 1:4].mean(axis=1))):
        (values,), (se,) = example_fit.derived_values[name], example_fit.derived_errors[name]
        assert np.mean(np.abs(np.log(values / true)) < 2 * se / values) > 0.85


@pytest.mark.parametrize("curve", ["ricker", "beverton_holt"])
def test_reference_points_against_a_cohort_followed_by_hand(example_fit, curve):
    fit, ages = example_fit, np.minimum(np.arange(300), 4)
    selectivity = fit.detail_values["f_at_age"][0, -2] / fit.derived_values["fbar"][0, -2]
    weight = truth.simulate().weight[-6:-1].mean(axis=0)[ages]
    alpha, beta = (np.exp(fit.parameters[name]) for name in ("log_alpha", "log_beta"))

    def per_recruit(fbar):
        f, z = fbar * selectivity[ages], (fbar * selectivity + truth.M)[ages]
        n = np.exp(z - np.cumsum(z))
        ssb = np.sum(n * np.exp(-0.2 * z) * truth.MATURITY[ages] * weight)
        return np.sum(n * f / z * -np.expm1(-z) * 1.1 * weight), ssb

    def slope(fbar):
        return (per_recruit(fbar + 1e-6)[0] - per_recruit(fbar - 1e-6)[0]) / 2e-6

    def equilibrium(fbar):
        catch, ssb = per_recruit(fbar)
        level = (np.log(alpha * ssb) if curve == "ricker" else alpha * ssb - 1) / beta
        return catch * level / ssb, level

    fmsy = minimize_scalar(lambda f: -equilibrium(f)[0], bounds=(0.01, 1), options={"xatol": 1e-9}).x
    expected = {
        "f35": brentq(lambda f: per_recruit(f)[1] / per_recruit(0)[1] - 0.35, 0, 2),
        "f40": brentq(lambda f: per_recruit(f)[1] / per_recruit(0)[1] - 0.4, 0, 2),
        "f01": brentq(lambda f: slope(f) - 0.1 * slope(0), 0, 2),
        "current_fmsy": fmsy,
        "current_msy": equilibrium(fmsy)[0],
        "current_bmsy": equilibrium(fmsy)[1],
        "b0": equilibrium(0)[1],
    }
    derived = fit.derived_values
    if curve != fit.model.spec.curve:
        derived = jax.jit(StateSpace(replace(fit.model.spec, curve=curve)).problem.derived)(fit.estimate)
    assert {name: float(derived[name][0]) for name in expected} == pytest.approx(expected, rel=1e-5)


def test_a_peel_is_the_fit_of_shorter_tables(example_fit):
    spec = example_fit.model.spec
    weights = ("values", "weight", "landed_share", "landing_weight", "discard_weight")
    shorter = replace(
        spec,
        biology=replace(spec.biology, **{name: each[:-2] for name, each in vars(spec.biology).items()}),
        catch=replace(spec.catch, **{name: getattr(spec.catch, name)[:-2] for name in weights}),
        surveys=tuple(replace(survey, values=survey.values[:-2]) for survey in spec.surveys),
    )
    peel, cut = jjm.fit(example_fit.model.peel(2)), jjm.fit(StateSpace(shorter))
    assert peel.objective == pytest.approx(cut.objective, abs=1e-6)
    for name in ("f40", "current_fmsy"):
        np.testing.assert_allclose(peel.derived_values[name], cut.derived_values[name], rtol=1e-4)
    np.testing.assert_allclose(peel.derived_errors["ssb"][:, :-2], cut.derived_errors["ssb"], rtol=1e-3)


def test_a_stored_fit_rebuilds_its_model(example_fit, tmp_path):
    jjm.save_fit(example_fit, tmp_path)
    model = jjm.open_fit(tmp_path).model
    assert model.objective(example_fit.estimate) == example_fit.model.objective(example_fit.estimate)


def test_a_profile_over_m_scales_the_whole_table(example_fit):
    spec, m = example_fit.model.spec, example_fit.parameters["M"]
    doubled = replace(
        spec, biology=replace(spec.biology, natural_mortality=2 * spec.biology.natural_mortality)
    )
    profile = jjm.profile(example_fit, {"M": [m, 2 * m]})
    expected = [example_fit.objective, jjm.fit(StateSpace(doubled)).objective]
    np.testing.assert_allclose(profile["objective"], expected, atol=1e-4, rtol=0)


def test_a_profile_over_the_curve_is_lowest_at_the_estimate(example_fit):
    alpha = np.exp(example_fit.parameters["log_alpha"])
    rise = (
        jjm.profile(example_fit, {"alpha": [alpha / 2, alpha, alpha * 2]})["objective"]
        - example_fit.objective
    )
    assert abs(rise[1]) < 1e-5 and rise[0] > 0.1 and rise[2] > 0.1


def test_leaving_a_survey_out_is_the_model_without_it(example_fit):
    spec = example_fit.model.spec
    alone = jjm.fit(StateSpace(replace(spec, surveys=spec.surveys[:1])))
    runs = jjm.sensitivity(example_fit, drop="Eggs")
    assert runs["converged"].all()
    assert runs["objective"][1] == pytest.approx(alone.objective, abs=1e-4)


def test_jitter_finds_one_minimum_and_hindcasts_beat_the_last_value(example_fit):
    assert jjm.jitter(example_fit, 3)["delta"].tolist() == pytest.approx([0], abs=1e-4)
    spring = jjm.hindcast(example_fit, 3).query("source == 'Spring' and scored")
    assert len(spring) == 3 * 4 and spring["converged"].all()
    errors = [np.abs(np.log(spring["observed"] / spring[name])).mean() for name in ("predicted", "naive")]
    assert errors[0] < errors[1]


@pytest.fixture(scope="module")
def forecast(example_fit):
    return jjm.project(example_fit, fbars={"low": 0.2}, catches={"quota": 50_000}, replicates=4000)


def by_hand(model, x):
    """At an Fbar of 0.2: the catch at age and the SSB of 2025, and the SSB at age and recruits of 2026."""
    p, weight = model.layout.unflatten(x), WEIGHT
    n, f = np.exp(p["log_n"][-1]), np.exp(p["log_f"][-2])[[0, 1, 2, 3, 3]]
    f *= 0.2 / f[1:4].mean()
    z, mean_weight = f + truth.M, weight[-6:-1].mean(axis=0)
    spawners, alive = np.exp(-0.2 * z) * truth.MATURITY, n * np.exp(-z)
    ssb = np.sum(n * spawners * weight[-1])
    recruits = ssb * np.exp(p["log_alpha"] - np.exp(p["log_beta"]) * ssb)
    later = np.array([recruits, *alive[:3], alive[3:].sum()])
    return n * f / z * -np.expm1(-z) * 1.1 * mean_weight, ssb, later * spawners * mean_weight, recruits


def test_the_forecast_against_two_years_by_hand(example_fit, forecast):
    catch, ssb, later, recruits = by_hand(example_fit.model, example_fit.estimate)
    assert series(forecast, "low", "ssb")["year"].tolist() == [2025, 2026, 2027]
    expected = {
        "ssb": [ssb, later.sum()],
        "recruitment": [example_fit.derived_values["recruitment"][0, -1], recruits],
        "catch": [catch.sum()],
        "landings": [catch @ truth.LANDED],
        "fbar": [0.2] * 3,
    }
    for name, values in expected.items():
        estimates = series(forecast, "low", name)["estimate"]
        np.testing.assert_allclose(estimates[: len(values)], values, rtol=1e-6)
    np.testing.assert_allclose(series(forecast, "quota", "catch")["estimate"], 50_000, rtol=1e-8)


def test_the_forecast_has_the_fits_error_and_then_process_error(example_fit, forecast):
    fit, p = example_fit, example_fit.parameters

    def outcomes(x):
        _, ssb, later, recruits = by_hand(fit.model, x)
        return np.array([ssb, later.sum(), recruits])

    steps = 1e-5 * np.eye(fit.estimate.size)[fit.covariance_positions]
    slopes = (
        np.array([outcomes(fit.estimate + step) - outcomes(fit.estimate - step) for step in steps]) / 2e-5
    )
    _, _, later, recruits = by_hand(fit.model, fit.estimate)
    process = [
        0,
        np.sum((later * np.exp(p["log_sd_survival"])) ** 2),
        (recruits * np.exp(p["log_sigma_r"])) ** 2,
    ]
    expected = np.sqrt(np.diag(slopes.T @ fit.covariance_matrix @ slopes) + process)
    ssb, recruitment = (series(forecast, "low", name)["se"].to_numpy() for name in ("ssb", "recruitment"))
    np.testing.assert_allclose([*ssb[:2], recruitment[1]], expected, rtol=1e-4)
    np.testing.assert_allclose(series(forecast, "low", "ssb", "simulated")["se"], ssb, rtol=0.1)


def test_recruits_can_scatter_like_those_of_chosen_years(example_fit):
    chosen = example_fit.derived_values["recruitment"][0, -6:-1]
    options = {"recruitment_years": "2020:2024"}
    projection = jjm.project(example_fit, fbars={"low": 0.2}, replicates=0, options=options)
    recruits = series(projection, "low", "recruitment")["estimate"]
    np.testing.assert_allclose(recruits[1:], np.exp(np.log(chosen).mean()), rtol=1e-8)
    with pytest.raises(jjm.InputError, match="recruitment_years: must be two or more of the years 1995-2025"):
        jjm.project(example_fit, options={"recruitment_years": "2020:2030"})


def test_the_trigger_rule_lowers_f_in_proportion_to_ssb(example_fit):
    rules = {"above": jjm.TriggerRule(1e3, fbar=0.25), "below": jjm.TriggerRule(1e6, fbar=0.25)}
    projection = jjm.project(example_fit, rules=rules, years=1, replicates=200)
    above, below = (series(projection, name, "fbar", "simulated")["estimate"].iloc[0] for name in rules)
    ssb = example_fit.derived_values["ssb"][0, -1]
    assert above == pytest.approx(0.25, rel=0.03)
    assert below == pytest.approx(0.25 * ssb / 1e6, rel=0.1)


def test_the_checks_and_the_report_run_from_the_command(example_fit, tmp_path):
    folder = tmp_path / "stock"
    jjm.save_fit(example_fit, folder)
    for command, *flags in (
        ["retro", "--peels", "2"],
        ["hindcast", "--peels", "2"],
        ["residuals"],
        ["self-test", "--replicates", "4"],
        ["project", "--interim", "f=1", "--fbar", "0.2", "--replicates", "100"],
    ):
        with pytest.raises(SystemExit) as stop:
            main([command, str(folder), *flags, "--out", str(folder)])
        assert not stop.value.code, command
    with pytest.raises(SystemExit) as stop:
        main(["report", str(folder)])
    assert not stop.value.code
    residuals = pd.read_csv(folder / "residuals.csv")["residual"].dropna()
    assert len(residuals) > 250 and abs(residuals.mean()) < 0.2 and 0.85 < residuals.std() < 1.15
    assert {"numbers", "f"} <= set(pd.read_csv(folder / "at_age.csv")["quantity"])


@pytest.mark.filterwarnings("ignore:The chains disagree")  # they are kept short
def test_nuts_agrees_with_the_laplace_approximation(example_fit):
    posterior = jjm.sample(example_fit, chains=2, draws=150, warmup=100)
    draws = np.reshape(posterior.draws, (-1, example_fit.estimate.size))
    states = example_fit.model.layout.positions["log_n"].ravel()
    shifts = (draws.mean(axis=0) - example_fit.estimate)[states] / example_fit.errors[states]
    assert np.abs(shifts).mean() < 0.3
    assert np.median(draws.std(axis=0)[states] / example_fit.errors[states]) == pytest.approx(1, abs=0.2)
