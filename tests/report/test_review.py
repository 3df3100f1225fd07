"""The page for review, the yearly tables, and the words on them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.cli import main
from jjm.report import words
from jjm.report.page import Run
from jjm.report.review import review
from tests.report.page import Page


def outcomes(folder):
    return {check.topic: check for check in Run(folder).verdict("").checks}


def edit(path, **columns):
    pd.read_csv(path).assign(**columns).to_csv(path, index=False)


def test_a_bare_fit_does_not_read_as_sound(run, tmp_path, unrendered):
    jjm.save_fit(jjm.open_fit(run), tmp_path)
    unrun = {topic for topic, check in outcomes(tmp_path).items() if check.outcome == "Not run"}
    assert unrun == {"A lower minimum", "Retrospective pattern", "Prediction skill"}
    page = Page(jjm.write_report(tmp_path))
    assert "not yet fully checked" in page.text and "not that the model is sound" in page.text
    assert not any("good" in given.get("class", "") for _, given in page.tags)


@pytest.mark.parametrize(
    ("file", "column", "good", "bad", "topic", "shown"),
    [
        ("mohn.csv", "rho", 0.19, 0.21, "Retrospective pattern", "+0.21"),
        ("mohn.csv", "rho", -0.14, -0.16, "Retrospective pattern", "-0.16"),
        ("mase.csv", "mase", 0.9, 1.3, "Prediction skill", "1.30"),
        ("jitter.csv", "objective", 1e3, -1e3, "A lower minimum", "-1000.000"),
    ],
)
def test_each_diagnostic_can_raise_a_concern(copy, file, column, good, bad, topic, shown):
    edit(copy / file, **{column: good})
    assert outcomes(copy)[topic].outcome == "Passed"
    edit(copy / file, **{column: bad})
    assert outcomes(copy)[topic].outcome == "Concern" and shown in outcomes(copy)[topic].finding


def test_bounds_and_residuals_raise_concerns(run):
    fit = replace(jjm.open_fit(run), on_bound=["log_r"])
    runs = pd.DataFrame({"kind": "index", "source": ["CPUE"], "age": np.nan, "p": 0.01, "rms": 2.0})
    concerns = {check.topic: check.finding for check in review(fit, {}, runs) if check.outcome == "Concern"}
    assert set(concerns) == {"Parameters on bounds", "Patterns in residuals", "Size of residuals"}
    assert "log_r" in concerns["Parameters on bounds"] and "CPUE index" in concerns["Patterns in residuals"]


def test_another_models_diagnostics_vouch_for_nothing(copy):
    (copy / "retro.json").write_text('{"model": "other"}')
    assert outcomes(copy)["Retrospective pattern"].outcome == "Not run"


def test_the_summary_table_has_lognormal_limits(copy, unrendered):
    row = pd.read_csv(copy / "series.csv").query("quantity == 'biomass' and year == 2005").iloc[0]
    spread = np.exp(1.96 * np.sqrt(np.log(1 + (row["se"] / row["estimate"]) ** 2)))
    figures = [row["estimate"] * factor for factor in (1, 1 / spread, spread)]
    cells = "".join(f"{each:,.0f}" if each >= 1000 else f"{each:.4g}" for each in figures)
    assert f"2005{cells}" in Page(jjm.write_report(copy)).text


def test_labels_are_words():
    assert words.component("age_like_fsh") == "Fishery ages"
    assert words.component("age:Trawl") == "Trawl age compositions"
    assert words.heading("p_above_bmsy_2030") == "P(above Bmsy) 2030"
    assert words.parameter("log_q[Survey]") == "ln q, Survey"
    assert list(words.scenarios(["Catch 45266.26657", "0.75 x F2020"]).values()) == [
        "Catch 45,266",
        "0.75 x F2020",
    ]
    assert len(set(words.scenarios(["Catch 1000.1", "Catch 1000.2"]).values())) == 2


def test_a_survey_folder_has_a_page(tmp_path, unrendered):
    with pytest.raises(SystemExit, match="0"):
        main(["survey", "catch-rates", "simulated/pots", "simulated/strata", "--out", str(tmp_path)])
    page = Page(jjm.write_report(tmp_path))
    first = pd.read_csv(tmp_path / "index.csv").iloc[0]
    assert page.figures == ["Index"] and "Pot catch rates" in page.text and "No fit" not in page.text
    assert f"{first['year']:.0f}{first['index']:.4g}" in page.text


@pytest.mark.slow
def test_assess_takes_status_from_a_posterior(run, tmp_path, unrendered):
    prior = "parameters.r={prior = {family = 'lognormal', median = 0.4, sd = 0.2}}"
    size = "parameters.b0={prior = {family = 'lognormal', median = 1100, sd = 0.3}}"
    options = ["--peels", "2", "--starts", "2", "--sample", "--set", prior, "--set", size]
    with pytest.raises(SystemExit, match="0"):
        main(["assess", str(run.parent / "model.toml"), "--out", str(tmp_path), *options])
    page, draws = Page(tmp_path / "report.html"), jjm.open_posterior(tmp_path)["posterior"].sel(year=2012)
    assert {"Kobe plot", "Traces", "Priors against posteriors", "One-step-ahead residuals"} < {*page.figures}
    assert "Kobe II matrix" in page.text and "Not run" not in page.text and "Mixed results" not in page.text
    low, heavy = draws["ssb_over_bmsy"].values < 1, draws["f_over_fmsy"].values > 1
    shares = [~low & ~heavy, low & ~heavy, ~low & heavy, low & heavy]
    assert "2012" + "".join(f"{each.mean():.2f}" for each in shares) in page.text
    assert f"F / Fmsy2012{np.median(draws['f_over_fmsy']):.4g}" in page.text


def test_random_effects_need_one_step_ahead_residuals(run):
    fit = jjm.open_fit(run)
    fit = replace(fit, model=fit.model.replace(random=fit.model.free))
    runs = pd.DataFrame({"kind": "index", "source": ["CPUE"], "age": np.nan, "p": 0.5, "rms": 0.7})
    for results, outcome in (({}, "Not run"), ({"residuals": None}, "Passed")):
        checks = {check.topic: check.outcome for check in review(fit, results, runs)}
        assert checks["Patterns in residuals"] == outcome
