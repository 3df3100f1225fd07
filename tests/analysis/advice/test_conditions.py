"""Reference points and projections of stocks whose biology has changed, against sums written out by hand."""

from dataclasses import replace
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jjm
from jjm.analysis.projection import paths
from jjm.analysis.projection.scenarios import Scenario
from jjm.engine.results import delta
from jjm.io.formats.jjm import read_control, write_control
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.reference_review import review
from jjm.models.catch_at_age.spec import Estimable, Steps
from tests.paths import SMALL_CTL

SPEC = read_control(SMALL_CTL)
YEARS, AGES = SPEC.years.size, SPEC.ages.size
TREND = np.linspace(1, 1.5, YEARS)[:, None]
SPAWNING = (SPEC.spawning_month - 1) / 12
RHO, SIGMA = 0.5, 0.6


def described(model, x=None):
    """What a fit at these parameters would report, with no search to compile."""
    x = model.start if x is None else x
    values, details, _ = jax.device_get(delta.describe(model.problem, x))
    return SimpleNamespace(model=model, estimate=x, derived_values=values, detail_values=details)


def survivors(z):
    numbers = np.exp(z - np.cumsum(z))
    return numbers / np.where(np.arange(AGES) == AGES - 1, 1 - np.exp(-z), 1)


def spawners(z, fecundity):
    return survivors(z) @ (fecundity * np.exp(-z * SPAWNING))


def pattern(fit):
    """F at age [fisheries, ages] per unit of F in the last year."""
    at = fit.detail_values
    z = at["natural_mortality"][0, -1] + at["f_at_age"][0, -1]
    f = at["catch_at_age"][:, -1] * z / (at["numbers"][0, -1] * (1 - np.exp(-z)))
    return f / f.sum(axis=0).mean()


@pytest.fixture(scope="module")
def stepped():
    """M rises by 60% in 2011, and nothing is caught in 2016."""
    stock = replace(SPEC.stocks[0], m_steps=Steps((2011,), (0.3,), 1))
    fisheries = tuple(replace(it, catch=it.catch * (SPEC.years != 2016)) for it in SPEC.fisheries)
    model = CatchAtAge(replace(SPEC, stocks=(stock,), fisheries=fisheries, msy_selectivity_years=0))
    return described(model, model.fix({"m_step": np.log(1.6)}).start)


def test_spr_is_a_share_of_the_years_own_unfished_level(stepped):
    spr, fecundity = stepped.derived_values["spr"][0], SPEC.stocks[0].weight * SPEC.stocks[0].maturity
    assert spr[SPEC.years == 2016] == pytest.approx(1)
    m, f = np.full(AGES, 0.48), stepped.detail_values["f_at_age"][0, -1]
    assert spr[-1] == pytest.approx(spawners(m + f, fecundity) / spawners(m, fecundity))


def test_reference_points_under_the_first_years_m_come_with_the_last_years(stepped):
    fecundity, selected = SPEC.stocks[0].weight * SPEC.stocks[0].maturity, pattern(stepped).sum(axis=0)

    def f40(m):
        whole = spawners(np.full(AGES, m), fecundity)
        return brentq(lambda f: spawners(m + f * selected, fecundity) / whole - 0.4, 0, 5)

    values = stepped.derived_values
    assert [values["f40"][0], values["last_year_f40"][0]] == pytest.approx([f40(0.3), f40(0.48)])
    (warning,) = (text for text in review(stepped) if "far from" in text)
    assert "the first year's M (0.3, now 0.48)" in warning
    assert f"f40 is {f40(0.3):.3g} against {f40(0.48):.3g}" in warning
    assert "current_msy is" in warning and "f35 is" in warning
    unchanged = described(stepped.model)
    assert not [text for text in review(unchanged) if "far from" in text]


@pytest.fixture(scope="module")
def general():
    """A fished start, M and weights that rise each year, an index in numbers, and correlated recruits."""
    stock, (recruits,), (mortality,) = SPEC.stocks[0], SPEC.recruitment_sets, SPEC.mortality_sets
    spec = replace(
        SPEC,
        start="equilibrium",
        stocks=(replace(stock, weight=stock.weight * TREND, m_table=0.3 * TREND * np.ones(AGES)),),
        mortality_sets=(replace(mortality, table_mean=0.3),),
        recruitment_sets=(replace(recruits, autocorrelation=Estimable(RHO)),),
        fisheries=tuple(replace(it, weight=it.weight * TREND) for it in SPEC.fisheries),
        indices=(replace(SPEC.indices[0], unit="numbers"), SPEC.indices[1]),
        recruitment_density="normalised",
        bias_correction=True,
        biology_years=3,
        fbar_ages=(2, 4),
        msy_selectivity_years=0,
    )
    return described(CatchAtAge(spec))


def simulated(fit, kind, target, normal):
    """Paths [years, replicates] under deviates of that shape."""
    projector = fit.model.projector()
    problem = paths.problem_of(fit.model, projector, None)
    start = paths.starts(problem, fit.estimate[None])
    start = jax.tree.map(lambda leaf: np.repeat(leaf, normal.shape[1], axis=-1), start)
    normals = np.repeat(normal[:, None], projector.normals, axis=1)
    scenario = Scenario("", kind, np.full(len(normal), target))
    found = paths.simulate(problem, start, paths.Noise(normals, 0 * normals[:, 1:]), scenario)
    return {name: values[:, 0] for name, values in found.items()} | {"b0": start.b0[0]}


def by_hand(fit):
    """The yield and SSB in equilibrium at any F, under the mean biology of the last three years."""
    stock, recent, at_age = SPEC.stocks[0], TREND[-3:].mean(), pattern(fit)
    m, fecundity = np.full(AGES, 0.3 * recent), stock.weight * stock.maturity
    weight = np.array([(it.weight * TREND)[-3:].mean(axis=0) for it in SPEC.fisheries])
    r0 = np.exp(fit.model.layout.unflatten(fit.estimate)["log_r0"][0])
    b0, h = r0 * spawners(np.full(AGES, 0.3), fecundity), 0.8

    def level(f):
        z = m + f * at_age.sum(axis=0)
        per_recruit = spawners(z, fecundity * recent)
        recruits = (4 * h * r0 * per_recruit - b0 * (1 - h)) / ((5 * h - 1) * per_recruit)
        catch = np.sum(f * at_age * weight * survivors(z) * (1 - np.exp(-z)) / z)
        return SimpleNamespace(catch=recruits * catch, ssb=recruits * per_recruit, per_recruit=per_recruit)

    return level


@pytest.mark.slow
def test_reference_points_average_the_years_asked_for_and_say_so(general):
    level, values = by_hand(general), general.derived_values
    fmsy = minimize_scalar(lambda f: -level(f).catch, bounds=(0, 3), options={"xatol": 1e-9}).x
    f40 = brentq(lambda f: level(f).per_recruit / level(0).per_recruit - 0.4, 0, 5)
    as_fbar = pattern(general).sum(axis=0)[1:4].mean()
    expected = {
        "current_fmsy": fmsy,
        "projection_fmsy": fmsy,
        "projection_msy": level(fmsy).catch,
        "f40": f40,
    }
    expected |= {"fbar40": f40 * as_fbar, "projection_fbar_msy": fmsy * as_fbar, "ssb_at_f40": level(f40).ssb}
    assert {name: values[name][0] for name in expected} == pytest.approx(expected, rel=1e-6)
    np.testing.assert_allclose(values["fbar"], general.detail_values["f_at_age"][..., 1:4].mean(axis=-1))
    np.testing.assert_allclose(values["fbar"] / values["fbar_msy"], values["f_over_fmsy"])
    assert general.model.conditions.count("M, weights and maturity of 2018–2020") == 2


@pytest.mark.slow
def test_after_a_fished_start_the_stock_without_fishing_begins_near_b0(general):
    values = general.derived_values
    assert values["ssb_unfished"][0, 0] == pytest.approx(values["b0"][0], rel=0.05)
    assert values["ssb_over_unfished"][0, 0] < 0.7


@pytest.mark.slow
def test_fmsy_and_fbar_scenarios_settle_where_the_reference_points_say(general):
    values, still = general.derived_values, np.zeros((400, 1))
    at_fmsy = simulated(general, "fmsy", 1.0, still)
    ends = [at_fmsy[name][-1, 0] for name in ("catch", "ssb", "fbar", "ssb_unfished")]
    expected = [values[f"projection_{name}"][0] for name in ("msy", "bmsy", "fbar_msy")]
    assert ends == pytest.approx([*expected, by_hand(general)(0).ssb], rel=1e-7)
    assert at_fmsy["blim"][0, 0] == pytest.approx(values["blim"][0], rel=0.05)  # it keeps a past deviation
    at_f40 = simulated(general, "fbar", values["fbar40"][0], still)
    assert at_f40["ssb"][-1, 0] == pytest.approx(values["ssb_at_f40"][0], rel=1e-7)


@pytest.mark.slow
def test_projected_recruits_share_the_fits_autocorrelation_and_bias_correction(general):
    path = simulated(general, "fmsy", 1.0, np.random.default_rng(0).standard_normal((400, 200)))
    r0, depletion = np.exp(general.model.parameters["log_r0"][0]), path["ssb"] / general.derived_values["b0"]
    strength = (path["recruitment"][1:] / (3.2 * r0 * depletion / (0.2 + 3 * depletion))[:-1])[20:]
    logs = np.log(strength)
    assert (strength.mean(), logs.std()) == pytest.approx((1, SIGMA), abs=0.012)  # three standard errors
    assert np.corrcoef(logs[1:].ravel(), logs[:-1].ravel())[0, 1] == pytest.approx(RHO, abs=0.012)


@pytest.mark.slow
def test_fmsy_is_that_of_the_projected_m_and_selectivity(stepped):
    model = CatchAtAge(replace(stepped.model.spec, msy_selectivity_years=15, future_selectivity_years=3))
    fit = described(
        model, stepped.estimate + np.random.default_rng(0).normal(0, 0.2, model.start.size) * model.free
    )
    values, still = fit.derived_values, np.zeros((400, 1))
    less, best, more = (simulated(fit, "fmsy", multiple, still) for multiple in (0.98, 1.0, 1.02))
    assert best["catch"][-1] == pytest.approx(values["projection_msy"], rel=1e-7)
    assert less["catch"][-1] < best["catch"][-1] > more["catch"][-1]
    assert best["ssb_unfished"][-1] == pytest.approx(best["b0"]) and best["b0"] < 0.5 * values["b0"]
    assert values["projection_fmsy"] != pytest.approx(values["current_fmsy"], rel=0.1)
    assert best["blim"][0] == pytest.approx(values["ssb_over_unfished"].min() * best["ssb_unfished"][0])
    assert best["blim"][0] == pytest.approx(values["blim"])


@pytest.mark.slow
def test_recruits_that_a_survey_has_seen_are_not_drawn_and_steepness_may_be_1():
    survey = SPEC.indices[0]
    later = {"years": SPEC.last_year + 1, "values": survey.values[-1], "se": survey.se[-1]}
    survey = replace(survey, **{key: np.append(getattr(survey, key), value) for key, value in later.items()})
    model = CatchAtAge(replace(SPEC, indices=(survey, SPEC.indices[1])))
    model = model.fix({"next_recruit_deviation": 0.7, "steepness": 1.0})
    p, normal = model.layout.unflatten(model.start), np.array([[0.0, 1.0]] * 2)
    recruits = simulated(SimpleNamespace(model=model, estimate=model.start), "f", 1.0, normal)["recruitment"]
    np.testing.assert_allclose(recruits[0], np.exp(p["mean_log_recruits"][0] + 0.7))
    np.testing.assert_allclose(recruits[1], np.exp(p["log_r0"][0] + SIGMA * normal[1]))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"start": "free"}, 'start = "free"'),
        ({"fbar_ages": (2, 4), "biology_years": 3}, "biology_years, fbar_ages"),
    ],
)
def test_jjms_files_refuse_by_name_what_they_would_lose(changes, words, tmp_path):
    spec = replace(SPEC, **changes)
    with pytest.raises(jjm.InputError, match=f"cannot state {words}"):
        write_control(spec, tmp_path)
    with pytest.raises(jjm.InputError, match=f"cannot hold {words}"):
        jjm.write_jjm_results(SimpleNamespace(model=CatchAtAge(spec)), tmp_path)
    assert not list(tmp_path.iterdir())


def closed_as_its_selectivity_changes():
    spec = jjm.load("horse_mackerel/base").spec
    pelagic, demersal, midwater = (replace(it, catch=np.append(it.catch[:-1], 0)) for it in spec.fleets)
    new = replace(midwater.periods[0], first_year=spec.first_year + midwater.catch.size - 1)
    new = replace(new, at_age=np.linspace(1, 0.1, spec.maturity.size))
    fleets = (pelagic, demersal, replace(midwater, periods=(*midwater.periods, new)))
    return type(jjm.load("horse_mackerel/base"))(replace(spec, fleets=fleets))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["scampi/a", "jma7/declivis", "closed"])
def test_in_the_small_models_no_multiple_of_fmsy_yields_more(name):
    model = closed_as_its_selectivity_changes() if name == "closed" else jjm.load(name)
    model = model.fix({"b0": 20 * model.data["catch"].sum()})
    projector = model.projector()
    problem = paths.problem_of(model, projector, None)
    start = paths.starts(problem, model.start[None])
    noise = paths.Noise(np.zeros((900, projector.normals, 1)), np.zeros((900, projector.uniforms, 1)))
    less, best, more = (
        paths.simulate(problem, start, noise, Scenario("", "fmsy", np.full(900, multiple)))
        for multiple in (0.98, 1.0, 1.02)
    )
    assert less["catch"][-1] < best["catch"][-1] > more["catch"][-1]
    ratios = [best[name][-1].item() for name in (f"{projector.measure}_over_bmsy", "f_over_fmsy")]
    assert ratios == pytest.approx([1, 1], rel=1e-5)
    assert best[f"{projector.measure}_unfished"][-1] == pytest.approx(start.b0, rel=1e-5)
