"""The closed loop, against a projection with perfect knowledge and against separate fits."""

import json
from dataclasses import replace
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.analysis.closed_loop import trial
from jjm.analysis.closed_loop.sampling import schedule
from jjm.cli import main
from jjm.engine.batches.refit import Refit
from jjm.models.production.model import Production
from tests.fixtures.schaefer import FMSY, Q, schaefer_stock, surplus

pytestmark = pytest.mark.slow

YEARS = 5
RULE = jjm.AnnexK(priority="stability")


@pytest.fixture(scope="module")
def schaefer():
    return schaefer_stock()


def loop(fit, rules=None, **settings):
    usual = {"years": YEARS, "replicates": 3, "last_limit": 120}
    return jjm.closed_loop(fit, rules or {"rule": RULE}, **usual | settings)


def path(result, quantity):
    """[years, replicates] of the first rule and stock."""
    return result.replicates[quantity].values[0, :, 0]


@pytest.fixture(scope="module")
def noisy(schaefer):
    return loop(schaefer.fit)


@pytest.mark.parametrize("lag", [0, 2])
def test_with_exact_data_the_loop_is_a_projection_with_perfect_knowledge(schaefer, lag):
    result = loop(schaefer.fit, exact=True, lag=lag)
    known = jjm.project(schaefer.fit, rules=[RULE], years=YEARS, replicates=3, last_limit=120)
    for quantity in ("catch", "ssb"):
        np.testing.assert_allclose(path(result, quantity), path(known, quantity), rtol=1e-6)
    assert (result["refits"][0], result["failed_refits"][0]) == (3 * YEARS, 0)


def test_with_errors_each_replicate_goes_its_own_way(noisy):
    assert np.ptp(path(noisy, "catch")[0]) == 0 < 1e-3 < np.ptp(path(noisy, "assessed_over_true")[-1])


def test_a_refit_is_a_separate_fit_of_the_same_data(schaefer, noisy):
    inside, spec = noisy.assessment("rule", 2, 2006), schaefer.spec
    value, weight = inside.observed("index")
    assert weight.sum() == 16
    index = replace(spec.indices[0], years=np.arange(1991, 2007), values=value[weight > 0])
    catch = np.append(spec.catch, path(noisy, "catch")[:3, 1])
    alone = jjm.fit(Production(replace(spec, catch=catch, indices=(index,))))
    np.testing.assert_allclose(inside.start, alone.estimate, atol=1e-5)
    row = noisy.runs.query("replicate == 2 and year == 2006")
    assert row["objective"].item() == pytest.approx(alone.objective, abs=1e-8)
    assessed = path(noisy, "assessed_over_true")[2, 1] * path(noisy, "ssb")[3, 1]
    assert assessed == pytest.approx(alone.derived_values["current_biomass"][0], rel=1e-5)


def test_a_refit_that_fails_keeps_last_years_advice_and_is_counted(schaefer, monkeypatch):
    calls, refit = [], trial.refit

    def failing(cells, **options):
        calls.append(None)
        results = refit(cells, **options)
        return [Refit.failed(cells[0], "no"), *results[1:]] if len(calls) == 2 else results

    monkeypatch.setattr(trial, "refit", failing)
    result = loop(schaefer.fit)
    limits = path(result, "limit")
    assert limits[2, 0] == limits[1, 0] and (limits[2, 1:] != limits[1, 1:]).all()
    assert limits[3, 0] != limits[2, 0]
    assert result["failed_refits"][0] == 1 and "1 of 15 refits failed" in result.warnings[-1]


def test_a_killed_run_resumes_and_another_is_refused(schaefer, noisy, tmp_path):
    def kill(text):
        if text == "rule, 2007":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        loop(schaefer.fit, checkpoint=tmp_path, progress=kill)
    lines = []
    resumed = loop(schaefer.fit, checkpoint=tmp_path, progress=lines.append)
    assert sum("resuming with 3 of 3" in line for line in lines) == 3
    np.testing.assert_allclose(path(resumed, "catch"), path(noisy, "catch"), rtol=1e-6)
    with pytest.raises(jjm.InputError, match="the setting 'seed' has changed"):
        loop(schaefer.fit, checkpoint=tmp_path, seed=1)
    with pytest.raises(jjm.InputError, match="cannot resume"):
        loop(schaefer.fit, {"rule": replace(RULE, priority="ceiling")}, checkpoint=tmp_path)


def follow(seen):
    return 10 * jnp.nanmean(seen.indices["survey"][-2:])


def test_a_rule_on_indices_is_not_refitted_and_sees_what_a_projection_does(schaefer):
    options = {"sigma_process": 0.1}
    result = loop(schaefer.fit, [follow], options=options, seed=4)
    known = jjm.project(schaefer.fit, rules=[follow], years=YEARS, replicates=3, options=options, seed=4)
    np.testing.assert_allclose(path(result, "catch"), path(known, "catch"), rtol=1e-10)
    assert result["refits"][0] == 0 and result.runs.empty


def test_late_and_sparse_data_reach_a_rule_as_they_would(schaefer):
    result = loop(schaefer.fit, [follow], exact=True, lag=1, sampling={"survey": 2}, years=6)
    ssb, real = path(result, "ssb")[:, 0], schaefer.biomass[-3:-1]
    # The survey is in 2005 and 2007, and first counts two years later.
    seen = [np.mean(real), np.mean(real), real[1], ssb[1], ssb[1], ssb[3]]
    np.testing.assert_allclose(path(result, "catch")[:, 0], 10 * Q * np.array(seen), rtol=1e-5)


def test_implementation_error_scatters_the_catch_about_the_limit(schaefer):
    result = loop(schaefer.fit, [lambda seen: 20.0], implementation_error=0.3, replicates=1000)
    ratio = path(result, "catch") / path(result, "limit")
    assert ratio.mean() == pytest.approx(1, abs=0.015) and np.log(ratio).std() == pytest.approx(0.3, abs=0.01)


def test_the_truth_may_be_another_fit_or_a_posterior(schaefer):
    fit, rule = schaefer.fit, {"rule": jjm.TriggerRule(1.0)}
    larger = jjm.fit(fit.model.fix({"b0": 1200.0}), hessian=False)
    result = loop(fit, rule, operating=larger, exact=True)
    assert path(result, "ssb")[0, 0] == pytest.approx(larger.derived_values["current_biomass"][0])
    assert path(result, "catch")[0, 0] == pytest.approx(FMSY * schaefer.biomass[-1], rel=1e-5)

    posterior = SimpleNamespace(fit=fit, draws=np.array([[fit.estimate, larger.estimate]]), converged=True)
    result = loop(fit, rule, operating=posterior, replicates=2)
    starts = sorted([schaefer.biomass[-1], larger.derived_values["current_biomass"][0]])
    np.testing.assert_allclose(np.sort(path(result, "ssb")[0]), starts, rtol=1e-5)
    assert result.settings["parameters"] == "posterior"


def test_a_closed_fishery_is_refitted_and_reopens(schaefer):
    result = loop(schaefer.fit, [jjm.TriggerRule(501.0, limit=500.0)], exact=True)
    stock, expected = schaefer.biomass[-1], []
    for _ in range(YEARS):
        expected.append(FMSY * stock * (stock > 501))
        stock += surplus(stock) - expected[-1]
    assert expected[0] == 0 < expected[-1]
    np.testing.assert_allclose(path(result, "catch")[:, 0], expected, rtol=1e-5)


def test_a_series_keeps_its_spacing_unless_it_has_ended():
    def series(*years):
        return np.where(np.isin(np.arange(2011, 2021), years), 1.0, np.nan)

    past = {"late": series(2017, 2018, 2019), "ended": series(2012, 2013), "third": series(2013, 2016, 2019)}
    found = schedule(None, SimpleNamespace(past_indices=past), 2020, False, {})
    future = np.arange(2021, 2026)
    due = {name: future[each.due(future)].tolist() for (_, name), each in found.items()}
    assert due == {"late": future.tolist(), "ended": [], "third": [2022, 2025]}


class Unrefittable(Production):
    future = property()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rules": None}, "there is no catch rule"),
        ({"lag": 5}, "lag: must be a whole number from 0 to 4"),
        ({"implementation_error": 20}, "implementation_error: must be from 0 to 2"),
        ({"replicates": 0}, "replicates: must be a whole number"),
        ({"sampling": {"surveys": 2}}, "sampling: .*'surveys'. Did you mean 'survey'"),
        ({"operating": "scampi/a"}, "operating: .*takes a fit"),
    ],
)
def test_bad_settings_are_refused(schaefer, settings, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.closed_loop(schaefer.fit, **{"rules": [RULE], "years": YEARS} | settings)


def test_models_that_cannot_serve_are_refused(schaefer):
    fit, spec = schaefer.fit, schaefer.spec
    with pytest.raises(jjm.InputError, match=r"rules\.rule: .*cannot be refitted in a closed loop"):
        loop(replace(fit, model=Unrefittable(spec)))
    with pytest.raises(jjm.InputError, match="operating: its catches end in 2004"):
        loop(fit, operating=replace(fit, model=Production(replace(spec, catch=np.append(spec.catch, 1.0)))))
    renamed = Production(replace(spec, indices=(replace(spec.indices[0], name="other"),)))
    with pytest.raises(jjm.InputError, match=r"operating: .*does not simulate index:survey"):
        loop(fit, operating=replace(fit, model=renamed))


def test_the_command_writes_a_table_that_can_be_plotted(tmp_path):
    rules = ["--rule", "annex_k", "--rule", "hockey_stick:indices=cpue,trigger=0.8", "--last-limit", "90"]
    with pytest.raises(SystemExit) as end:
        main(["closed-loop", "scampi/a", *rules, "--years", "3", "--replicates", "4", "--out", str(tmp_path)])
    assert end.value.code == 0 and not list(tmp_path.glob("*checkpoint*"))
    table = pd.read_csv(tmp_path / "closed_loop.csv")
    assert list(table["scenario"]) == ["Annex K (ceiling first)", "Annex K (stability first)", "Hockey stick"]
    assert list(table["refits"]) == [12, 12, 0]
    assert json.loads((tmp_path / "closed_loop.json").read_text())["replicates"] == 4
    figure = jjm.plots.closed_loop(tmp_path)
    assert len(figure.axes) == 3 and len(figure.legends[0].get_texts()) == 3
