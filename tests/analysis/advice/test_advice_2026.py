"""SPRFMO's published assessment and advice of September 2026."""

import contextlib
import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jjm
from jjm.engine.compiling.program import program
from jjm.io.formats.jjm import read_par
from jjm.io.formats.jjm.par import par_text
from jjm.io.formats.jjm.parameters import par_blocks
from jjm.io.formats.jjm.reported import reference_blocks
from jjm.models.catch_at_age.dynamics import population
from jjm.models.catch_at_age.model import CatchAtAge
from tests.io.formats.jjm.test_results import numbers, read_report, read_std, run

pytestmark = pytest.mark.slow

FILES = {"h1_1.06": "h1_1.06.ctl", "h2_1.06": "h2_1.06.ctl", "h1_1.06.ls": "h1_1.06.ls-model.ctl"}
OURS = {
    **{f"{name}_global": f"current_{name.lower()}" for name in ("Fmsy", "Bmsy", "MSY")},
    **{f"{name}_proj": f"projection_{name.lower()}" for name in ("Fmsy", "Bmsy", "MSY")},
    "repl_F": "replacement_f",
    "repl_yld": "replacement_yield",
}


@pytest.fixture(scope="module")
def folder(reference):
    return reference / "sprfmo_2026"


@pytest.fixture(scope="module")
def fitted(folder):
    @cache
    def fit(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jjm.InputWarning)
            spec = jjm.load(folder / "config" / FILES[name]).spec
        return jjm.fit(CatchAtAge(replace(spec, future_selectivity_years=3)), hessian=name.endswith("ls"))

    return fit


@program(once=True)
def official_bmsy(problem, x):
    setup = problem.data["setup"]
    stocks = population(problem.structure.layout.unflatten(x), setup)
    return reference_blocks(stocks, setup)["msy_by_year"][-1]


@pytest.mark.parametrize("name", FILES)
def test_the_published_fits_and_reference_points(fitted, folder, name):
    fit = fitted(name)
    for row in pd.read_csv(folder / "published.csv").query("model == @name").itertuples():
        if row.quantity == "objective":
            assert fit.objective == pytest.approx(row.value, abs=1e-3)
        elif row.quantity == "ssb_2026":
            assert fit.derived_values["ssb"][int(row.stock) - 1, -1] == pytest.approx(row.value, rel=1e-3)
        else:  # the official files keep the official grid of F, with steps of 2%, and the fit solves exactly
            on_grid = official_bmsy(fit.model.problem, fit.estimate)[int(row.stock) - 1, -10:]
            assert np.mean(np.asarray(on_grid)) == pytest.approx(row.value, rel=1e-3)
            assert fit.derived_values["mean_bmsy"][int(row.stock) - 1] == pytest.approx(row.value, rel=0.01)
    theirs = pd.read_csv(folder / "reference_points.csv").query("Model == @name")
    for block, quantity in OURS.items():
        np.testing.assert_allclose(fit.derived_values[quantity], theirs[block], rtol=1e-3, err_msg=block)
    np.testing.assert_array_equal(fit.detail_values["replacement_status"], theirs["repl_status"])
    assert any("mean selectivity of 2011–2025" in text for text in fit.warnings)


def test_the_published_projections_and_risks(fitted, folder):
    scenarios, years = {"f_multipliers": [1], "fmsy_multipliers": [1]}, [2028, 2031, 2036]
    base = fitted("h1_1.06")
    result = jjm.project(fitted("h1_1.06.ls"), **scenarios, bmsy=base, risk_years=years, replicates=0)
    series = result.series.set_index(["scenario", "quantity", "year"])
    risk = result.risk.set_index("scenario")
    for row in pd.read_csv(folder / "projections.csv").itertuples():
        scenario = {1: "F2026", 4: "Fmsy"}[row.Scenario_ID]
        ssb, catch = (series.loc[scenario, quantity, row.Year] for quantity in ("ssb", "catch"))
        assert [ssb["estimate"], catch["estimate"]] == pytest.approx([row.SSB_kt, row.Catch_kt], rel=1e-3)
        assert ssb["se"] == pytest.approx(row.SSB_SE_kt, rel=0.01)
        if row.Year in years:
            expected = stats.norm.sf(6869.029, row.SSB_kt, row.SSB_SE_kt)
            assert risk.loc[scenario, f"p_above_bmsy_{row.Year}"] == pytest.approx(expected, abs=2e-3)
    assert risk.loc["Fmsy", "fmsy"] == pytest.approx(0.925204, rel=1e-3)
    assert "selectivity of 2023–2025" in result.settings["conditions"]


def test_their_command_for_projections(fitted, folder, tmp_path):
    fit = fitted("h1_1.06.ls")
    rounded = {name: block.round(7) for name, block in par_blocks(fit.model, fit.estimate).items()}
    (tmp_path / "start.par").write_text(par_text(rounded, 0, 0, 0))
    flags = ["-ainp", "start.par", "-phase", 5, "-maxfn", 0, "-fut_sel", 3, "-msy_sel", 15, "-tac", 1674.975]
    with contextlib.chdir(tmp_path):
        assert run("-ind", folder / "config" / FILES["h1_1.06.ls"], *flags) == 0
    np.testing.assert_equal(read_par(tmp_path / "jjm.par").blocks["fmort"], rounded["fmort"])

    report, std = read_report(tmp_path / "For_R_1.rep"), read_std(tmp_path / "jjm.std")
    theirs = pd.read_csv(folder / "reference_points.csv").set_index("Model").loc["h1_1.06.ls"]
    for block, value in theirs.drop("Stock").items():
        assert numbers(report[block]).item() == pytest.approx(value, rel=1e-3, abs=1e-4), block
    windows = {"msy_sel_years": [2011, 2025], "fut_sel_years": [2023, 2025], "repl_years": [2027, 2028]}
    for block, expected in (windows | {"msy_proj_status": [1]}).items():
        assert numbers(report[block]).ravel().tolist() == expected
    for row in pd.read_csv(folder / "projections.csv").itertuples():
        at, ssb = row.Year - 2027, f"SSB_fut_{row.Scenario_ID}"
        for value, se in (numbers(report[ssb])[at, 1:3], std[ssb][at]):
            assert (value, se) == (
                pytest.approx(row.SSB_kt, rel=1e-3),
                pytest.approx(row.SSB_SE_kt, rel=0.01),
            )
        assert numbers(report[f"Catch_fut_{row.Scenario_ID}"])[at, 1] == pytest.approx(row.Catch_kt, rel=1e-3)
