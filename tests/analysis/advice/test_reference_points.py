"""The catch-at-age model's reference points, against the official program's and hand calculations."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import jjm
from jjm.blocks.survival import survivorship
from jjm.engine.compiling.program import program
from jjm.models.catch_at_age.dynamics import natural_mortality
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.projection import official_projections
from tests.paths import SMALL_CTL

PRINTED = 6e-5  # the reference files have five or six digits


@program(once=True)
def advice_at(problem, x, normal, catch):
    p = problem.structure.layout.unflatten(x)
    return problem.derived(x), official_projections(p, problem.data["setup"], normal, catch)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["h2_1.07", "m_walk"])
def test_the_official_estimates_give_the_official_advice(official, name):
    case = official(name)
    last = case.model.observed("catch").value[:, -1]
    none = np.zeros((len(case.reports[0]["SSB_fut_1"]), len(case.reports)))
    ours, (ssb, catch, _) = jax.device_get(
        advice_at(case.model.problem, case.x, none, 10 * last / last.sum())
    )
    for quantity in ("MSY", "Fmsy", "Bmsy"):
        np.testing.assert_allclose(ours[f"current_{quantity.lower()}"], case.std[quantity][0], rtol=PRINTED)
    p, setup = case.model.layout.unflatten(case.x), case.model.setup
    for s, report in enumerate(case.reports):
        # The official Fmsy by year comes from a grid with 2% steps.
        for quantity, column in {"f_over_fmsy": 3, "fmsy": 4, "bmsy": 9, "ssb_over_bmsy": 12}.items():
            np.testing.assert_allclose(ours[quantity][s], report["msy_mt"][:, column], rtol=0.02)
        np.testing.assert_allclose(ours["msy"][s], report["msy_mt"][:, 7], rtol=1e-4)
        # The official SPR is a share of the regime's B0/R0, and ours of each year's own unfished level.
        m = np.asarray(natural_mortality(p, setup.mortality))[s]
        unfished = (survivorship(m) * np.exp(-m * setup.spawning_time)) @ setup.fecundity[s]
        whole = (ours["b0"] * np.exp(-p["log_r0"]))[setup.regimes.of_year[s, -len(m) :]]
        np.testing.assert_allclose(ours["spr"][s] * unfished / whole, report["msy_mt"][:, 1], atol=PRINTED)
        np.testing.assert_allclose(ours["f35"][s], report["F35_est"], rtol=1e-4)
        np.testing.assert_allclose(ours["f40"][s], report["F40_est"], rtol=1e-4)
        np.testing.assert_allclose(
            ours["ssb_over_unfished"][s, 1:], report["SSB_NoFishR"][:, 1], rtol=PRINTED
        )
        for k in (1, 2, 3, 6):  # in these files of June, scenario 4 has the Fmsy of another selectivity
            np.testing.assert_allclose(ssb[k - 1, s], report[f"SSB_fut_{k}"][:, 1], rtol=PRINTED)
            np.testing.assert_allclose(catch[k - 1, s], report[f"Catch_fut_{k}"][:, 1], rtol=PRINTED)
        np.testing.assert_allclose(ssb[4, s], report["SSB_fut_5"][:, 1], rtol=2e-4)  # it misses its catch
    np.testing.assert_allclose(catch[4].sum(axis=0), 10, rtol=1e-12)


@pytest.mark.slow
def test_the_2023_assessment_has_the_exact_msy_and_the_official_errors(official, reference_fit):
    fit, case = reference_fit("h1_1.07"), official("h1_1.07")
    last = fit.derived.sel(year=2023).squeeze()
    np.testing.assert_allclose([last.fmsy, last.msy, last.bmsy], [0.58917, 1704.55, 7164.1], rtol=2e-5)
    for ours, theirs in {"current_msy": "MSY", "current_fmsy": "Fmsy", "current_bmsy": "Bmsy"}.items():
        np.testing.assert_allclose(fit.derived_errors[ours], case.std[theirs][1], rtol=1e-3)
    ratio = fit.derived_errors["ssb_over_unfished"][0, 1:]
    np.testing.assert_allclose(ratio, case.std["Sp_Biom_NoFishRatio"][1], rtol=1e-3)

    table, curves = np.loadtxt(case.yields, skiprows=6), fit.details.squeeze()
    f, inside = curves.equilibrium_f.values, (curves.equilibrium_f > 0.01) & (curves.equilibrium_f < 0.5)
    for column, quantity in {2: "ssb", 3: "yield", 5: "spr"}.items():
        expected = np.interp(f[inside], table[:, 1], table[:, column])
        np.testing.assert_allclose(curves[f"equilibrium_{quantity}"][inside], expected, rtol=2e-3)


def evaluated(model, x, **values):
    """A fit with nothing left to estimate."""
    return jjm.fit(model.replace(start=x, free=np.zeros(x.size, dtype=bool)).fix(values))


def test_f01_and_replacement_yield_meet_their_definitions(small_fit):
    spec, at, stock = small_fit.model.spec, small_fit.details, small_fit.model.spec.stocks[0]
    m, years = at.natural_mortality.values[0, -1], spec.msy_selectivity_years
    weight = np.array([fishery.weight[-1] for fishery in spec.fisheries])
    z = m + at.f_at_age.values[0, -1]
    f_by_fleet = at.catch_at_age.values[:, -1] / (at.numbers.values[0, -1] * (1 - np.exp(-z)) / z)

    def yield_per_recruit(f):
        selectivity = at.selectivity.values[:, -years - 1 : -1].mean(axis=1)
        at_age = f * selectivity / selectivity.mean(axis=1, keepdims=True)
        at_age *= f_by_fleet.sum(axis=1, keepdims=True) / f_by_fleet.sum()
        z = m + at_age.sum(axis=0)
        numbers = np.exp(z - np.cumsum(z))
        numbers[-1] /= 1 - np.exp(-z[-1])
        return np.sum(weight * at_age * numbers * (1 - np.exp(-z)) / z)

    f01 = small_fit.derived_values["f01"][0]
    slope = (yield_per_recruit(f01 + 1e-5) - yield_per_recruit(f01 - 1e-5)) / 2e-5
    assert slope / (yield_per_recruit(1e-9) / 1e-9) == pytest.approx(0.1, rel=1e-6)

    ssb, (b0,), p = (
        small_fit.derived_values["ssb"][0, -1],
        small_fit.derived_values["b0"],
        small_fit.parameters,
    )
    h, r0 = p["steepness"][0], np.exp(p["log_r0"][0])

    def older(numbers, ssb):
        recruits = 4 * h * r0 * ssb / (b0 * (1 - h) + (5 * h - 1) * ssb)
        return np.array([recruits, *numbers[:-2], numbers[-2:].sum()])

    def two_years(multiple):
        first, later = (
            older(at.numbers.values[0, -1] * np.exp(-z), ssb),
            m + multiple * f_by_fleet.sum(axis=0),
        )
        spawning = stock.weight * stock.maturity * np.exp(-later * (spec.spawning_month - 1) / 12)
        catch = np.sum(weight * multiple * f_by_fleet * first * (1 - np.exp(-later)) / later)
        return (older(first * np.exp(-later), first @ spawning) - first) @ spawning, catch

    catch = two_years(brentq(lambda multiple: two_years(multiple)[0], 0, 20))[1]
    assert small_fit.detail_values["replacement_status"] == 1
    assert small_fit.derived_values["replacement_yield"][0] == pytest.approx(catch, rel=1e-8)


@pytest.mark.parametrize("steepness", [0.21, 0.9999])
def test_either_end_of_steepness_gives_numbers_or_says_why_not(small_fit, steepness):
    fit = evaluated(small_fit.model, small_fit.estimate, steepness=steepness)
    missing = np.isnan(fit.derived_values["msy"]).any() or np.isnan(fit.derived_values["current_msy"]).any()
    assert missing == any("no maximum" in text for text in fit.warnings)
    assert steepness > 0.21 or not missing
    for name, values in fit.derived_values.items():
        assert np.isfinite(values).all() or (missing and "msy" in name), name


def test_a_yield_curve_without_a_maximum_is_reported(small_fit):
    # With recruits that never fail and heavy natural mortality, more fishing always yields more.
    fit = evaluated(small_fit.model, small_fit.estimate, steepness=0.9999, M=3.0)
    assert np.isnan(fit.derived_values["current_fmsy"]).all()
    assert np.isnan(fit.derived_values["ssb_over_bmsy"]).all()
    assert any("no maximum for F between 0 and 5 in" in text for text in fit.warnings)
    with pytest.raises(jjm.InputError, match="no maximum"):
        jjm.project(fit, fmsy_multipliers=[1])


def test_a_peel_has_the_reference_points_of_the_shorter_model(small_fit):
    peeled, short = small_fit.model.peel(3), CatchAtAge(replace(jjm.load(SMALL_CTL).spec, peel=3))
    values = dict(zip(peeled.elements.names, small_fit.estimate, strict=True))
    x = np.array([values[name] for name in short.elements.names])
    expected = program(once=True)(lambda problem, x: problem.derived(x))(short.problem, x)
    ours = evaluated(peeled, small_fit.estimate).derived_values
    for name, value in expected.items():
        np.testing.assert_allclose(ours[name][..., : value.shape[-1]], value, rtol=1e-8, err_msg=name)


def test_a_year_without_catch_borrows_the_pattern_of_the_nearest(small_fit):
    model = small_fit.model
    fishing = model.setup.fishing.copy()
    fishing[:, 0] = 0
    ours = evaluated(
        model._with_setup(model.setup._replace(fishing=fishing)), small_fit.estimate
    ).derived_values
    assert ours["f_over_fmsy"][0, 0] == 0 and ours["spr"][0, 0] == pytest.approx(1)
    assert ours["fmsy"][0, 0] == pytest.approx(ours["fmsy"][0, 1])
