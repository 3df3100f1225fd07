"""Projections of the catch-at-age model, in Python and on the command line."""

import json
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jjm
from jjm.blocks.catch_equation import f_by_fleet
from jjm.cli import main
from jjm.engine.compiling.program import program
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age import projection
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.projection import Year
from tests.paths import SMALL_CTL


@pytest.mark.slow
def test_the_delta_method_gives_the_official_errors(official, reference_fit):
    report = official("h1_1.07").reports[0]
    scenarios = {"f_multipliers": [1, 0.75, 1.25, 0], "catches": [10]}
    result = jjm.project(reference_fit("h1_1.07"), **scenarios, replicates=0)
    ssb = result.series.query("quantity == 'ssb'").set_index("scenario")
    for k, label in {
        1: "F2023",
        2: "0.75 x F2023",
        3: "1.25 x F2023",
        5: "Catch 10",
        6: "No fishing",
    }.items():
        ours = ssb.loc[label, ["year", "estimate", "se", "lower", "upper"]]
        np.testing.assert_allclose(ours, report[f"SSB_fut_{k}"], rtol=1e-3)
    np.testing.assert_allclose(result.risk["bmsy"], report["msy_mt"][-10:, 9].mean(), rtol=0.01)


def test_competing_fleets_take_their_catch_or_reach_the_limit():
    random = np.random.default_rng(0)
    selectivity, catches = random.random((2000, 3, 8)) ** 4, random.random((2000, 3)) ** 3 * 6
    catches[::7, 0] = 0

    def solve(selectivity, catch):
        def exploitable(f):
            z = 0.2 + f @ selectivity
            return selectivity @ ((1 - jnp.exp(-z)) / z)

        f, slopes = jax.jvp(lambda catch: f_by_fleet(catch, exploitable, 5.0), (catch,), (catch,))
        return f, *jax.jvp(lambda f: f * exploitable(f), (f,), (slopes,))

    f, taken, slopes = jax.device_get(program(once=True)(jax.vmap(solve))(selectivity, catches))
    limited = f == 5
    assert 0.05 < limited.mean() < 0.5 and (taken[limited] < catches[limited]).all()
    np.testing.assert_allclose(taken[~limited], catches[~limited], rtol=1e-9)
    np.testing.assert_allclose(slopes[~limited], catches[~limited], rtol=1e-7, atol=1e-12)


@program(once=True)
def long_run(problem, x):
    p, data = problem.structure.layout.unflatten(x), {**problem.data, "options": projection.Options()}
    start, year = projection.begin(p, data), Year("fmsy", 1.0, 0, np.zeros(1), None)
    outcomes = jax.lax.scan(
        lambda s, _: projection.step(start.fixed, s, year, data), start.state, length=400
    )[1]
    return outcomes.series["ssb"][-1], outcomes.catch[-1].sum(keepdims=True), problem.derived(x)


@pytest.mark.parametrize("first_age", [0, 2])
def test_fishing_at_fmsy_ends_at_msy_whatever_the_age_of_recruits(small_fit, first_age):
    spec = small_fit.model.spec
    shift = first_age - spec.first_age

    def moved(fleet):
        flat = fleet.selectivity.flat_after
        changes = {"q_ages": tuple(np.add(fleet.q_ages, shift))} if hasattr(fleet, "q_ages") else {}
        return replace(
            fleet, selectivity=replace(fleet.selectivity, flat_after=flat and flat + shift), **changes
        )

    fleets = {"fisheries": tuple(map(moved, spec.fisheries)), "indices": tuple(map(moved, spec.indices))}
    ages = {"first_age": first_age, "last_age": spec.last_age + shift}
    model = CatchAtAge(replace(spec, **ages, **fleets, msy_selectivity_years=0))
    ssb, catch, derived = long_run(model.problem, model.start)
    np.testing.assert_allclose([ssb, catch], [derived["current_bmsy"], derived["current_msy"]], rtol=1e-7)
    assert np.isfinite(derived["ssb_unfished"]).all() and (derived["ssb_over_unfished"] < 1).all()


def test_simulated_indices_continue_the_fitted_ones(small_fit):
    """A step from the last year's own numbers and F must see what the fit expects in that year."""
    projector, numbers = small_fit.model.projector(), small_fit.detail_values["numbers"][:, -1]

    def replay(p):
        fixed, state, *_ = projector.begin(p, projector.data)
        state = state._replace(numbers=numbers, recent_ssb=small_fit.detail_values["parent_ssb"][:, -1:])
        normal = jnp.concatenate([state.deviation / fixed.sigma_r, jnp.array([0.0, 1.0])])
        return projector.step(fixed, state, Year("f", 1.0, 0, normal, np.zeros(2)), projector.data)[1]

    outcome = program(once=True)(replay)(small_fit.parameters)
    last = small_fit.observations.query(f"kind == 'index' and year == {small_fit.model.last_year}")
    cpue = small_fit.model.spec.indices[1]
    error = np.exp([0, np.sqrt(np.log(1 + (cpue.se[0] / cpue.values[0]) ** 2))])
    np.testing.assert_allclose(outcome.indices, last["expected"] * error)
    np.testing.assert_allclose(outcome.catch, small_fit.detail_values["catch"][:, -1])


@pytest.mark.parametrize(("closed_for", "placeholder"), [(2, 0.0), (2, 99.0), (20, -1.0)])
def test_a_closed_fishery_reopens_with_real_weights(closed_for, placeholder):
    """Its catch follows Baranov's equation with the weights of its last catch, or else the stock's."""
    spec = read_control(SMALL_CTL)
    trawl, seine = spec.fisheries
    fished = np.arange(20) < 20 - closed_for
    weight = seine.weight[fished][-1] if fished.any() else spec.stocks[0].weight
    seine = replace(
        seine, catch=seine.catch * fished, weight=np.where(fished[:, None], seine.weight, placeholder)
    )
    model = CatchAtAge(replace(spec, fisheries=(trawl, seine)))
    data = model.projector().data

    def first_year(p):
        fixed, state, *_ = projection.begin(p, data)
        year = Year("by_fleet", jnp.array([0.0, 20.0]), 0, np.zeros(3), np.zeros(2))
        return state.numbers, projection.step(fixed, state, year, data)[1].series

    numbers, series = jax.device_get(program(once=True)(first_year)(model.layout.unflatten(model.start)))
    selectivity = np.array(seine.selectivity.start) / np.mean(seine.selectivity.start)
    f, numbers = series["f"][0] * selectivity, np.append(series["recruitment"], numbers[0, 1:])
    assert (numbers * f / (0.3 + f) * (1 - np.exp(-0.3 - f))) @ weight == pytest.approx(20)


def test_kobe_quadrants(small_fit):
    shape = small_fit.derived_values["ssb"].shape
    status = {"ssb_over_bmsy": [2, 2, 0.5, 0.5, np.nan], "f_over_fmsy": [0.5, 2, 0.5, 2, np.nan]}
    values = small_fit.derived_values | {name: np.resize(each, shape) for name, each in status.items()}
    table = jjm.kobe(replace(small_fit, derived_values=values))
    assert table["quadrant"][:5].tolist() == ["green", "orange", "yellow", "red", ""]
    assert table["year"].tolist() == small_fit.model.spec.years.tolist()


@pytest.fixture(scope="module")
def stored(small_fit, tmp_path_factory):
    jjm.save_fit(small_fit, folder := tmp_path_factory.mktemp("fit"))
    return folder


def status_of(*arguments):
    with pytest.raises(SystemExit) as ended:
        main(["project", *map(str, arguments)])
    return ended.value.code


@pytest.mark.slow
def test_the_command_takes_catches_exactly_and_reports_what_it_cannot(stored, small_fit, tmp_path):
    catches = "Trawl=2/3+Seine=1,Trawl=1e9"
    assert (
        status_of(stored, "--catch", "4,1e9", "--catch", catches, "--replicates", 64, "--out", tmp_path) == 0
    )
    series, risk = (pd.read_csv(tmp_path / f"{name}.csv") for name in ("projections", "risk"))
    assert np.isfinite(series[["estimate", "se", "lower", "upper"]]).all(axis=None)
    by_scenario = series.set_index(["scenario", "quantity"]).sort_index()
    np.testing.assert_allclose(
        by_scenario.loc["Catch 4", "catch"][["estimate", "lower", "upper"]], 4, rtol=1e-9
    )
    trawl = by_scenario.loc["Catch Trawl=2/3 + Seine=1", "fleet_catch"].query("fleet == 'Trawl'")
    np.testing.assert_allclose(trawl["upper"], np.where(trawl["year"] > small_fit.model.last_year + 1, 3, 2))
    np.testing.assert_allclose(by_scenario.loc["Catch 1000000000", "f"]["estimate"], 5)
    assert risk["p_shortfall"].dropna().tolist() == [0, 1, 0, 1]
    assert "cannot always supply" in json.loads((tmp_path / "projection.json").read_text())["warnings"][-1]


@pytest.mark.slow
def test_the_command_writes_kobe_tables_against_a_base_run(stored, small_fit, tmp_path):
    flags = ["--catch", "0:200:100", "--risk-years", "2022,2025", "--bmsy", stored, "--replicates", 64]
    assert status_of(stored, *flags, "--out", tmp_path) == 0
    risk, matrix, status = (
        pd.read_csv(tmp_path / f"{name}.csv") for name in ("risk", "kobe_matrix", "status")
    )
    bmsy = small_fit.derived_values["bmsy"][0, -10:].mean()
    np.testing.assert_allclose(risk["bmsy"], bmsy)
    above = matrix.query("probability == 'above_bmsy'")
    np.testing.assert_allclose(above["catch"], [0, 100, 200] * 2)
    np.testing.assert_allclose(above["2025"], risk["p_above_bmsy_2025"])
    ssb, se = small_fit.derived_values["ssb"][0], small_fit.derived_errors["ssb"][0]
    expected = stats.norm.cdf(np.log(ssb / bmsy) * ssb / se)
    np.testing.assert_allclose(status["p_green"] + status["p_orange"], expected, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--catch", "1,000"], "--catch: '000' is not a number"),
        (["--catch", "Trowl=5"], "--catch Trowl: unknown name. Did you mean 'Trawl'?"),
        (["--f", "-1"], "--f: must be from 0"),
        (["--catch", "9:1:2"], "--catch: '9:1:2' is no range"),
        (["--fbar", "0.3"], "--fbar: this model has no Fbar"),
        (["--interim", "900"], "--interim: write f=X"),
        (["--risk-years", "2,5"], "--risk-years: must be years that are projected"),
        (["--bmsy", "dinamic"], '--bmsy: this takes a number, "dynamic" or a base run'),
        (["--years", "0"], "--years: must be a whole number"),
        (["--option", "max_f=0"], "--option max_f: must be from"),
        (["--rule", "Surve"], "Did you mean 'Survey'?"),
        (["--rule", "Survey", "--replicates", "0"], "--replicates: a harvest rule can only be simulated"),
    ],
)
def test_bad_flags_are_refused_and_nothing_is_written(stored, tmp_path, capsys, flags, message):
    assert status_of(stored, *flags, "--out", tmp_path / "out") == 2
    assert message in capsys.readouterr().err and not (tmp_path / "out").exists()
