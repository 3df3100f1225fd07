"""Batches of the catch-at-age model, against separate fits and the official program's results."""

import json
import re
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import jjm
from jjm.analysis.bayes.priors import with_priors
from jjm.analysis.reweighting import ta18
from jjm.analysis.sources import sample_sizes, sources
from jjm.cli import main
from jjm.engine.batches.cells import Family
from jjm.engine.batches.lanes import Lanes, Searches, report_chunk, search_chunk
from jjm.engine.compiling import devices
from jjm.engine.optimising import curvature
from jjm.engine.optimising.lbfgs import Whitener, minimise
from jjm.engine.results import delta
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age.model import CatchAtAge
from jjm.models.catch_at_age.spec import Estimable, MortalitySet


@pytest.fixture(scope="module")
def fit(small_stock):
    """With options that are not the file's: another M, steepness estimated, and the indices reweighted."""
    model = jjm.load(small_stock, set={"M": 0.27}).release(["steepness"])
    value, weight = model.observed("index")
    return jjm.fit(model.with_observed({"index": jjm.Observed(value, 0.7 * weight)}))


@pytest.mark.slow
def test_every_cell_of_a_grid_equals_a_separate_fit(fit):
    table = jjm.profile(
        fit, {"M": [0.15, 0.2, 0.3, 0.35], "steepness": [0.5, 0.6, 0.8, 0.95]}, thorough=False
    )
    assert table["converged"].all()
    for cell in table.to_dict("records"):
        alone = jjm.fit(fit.model.fix({"M": cell["M"], "steepness": cell["steepness"]}), hessian=False)
        assert cell["objective"] == pytest.approx(alone.objective, abs=1e-4)
        assert cell["ssb"] == pytest.approx(alone.derived_values["ssb"][0, -1], rel=1e-4)
    by_fleet = table[[name for name in table.sources if name.startswith("index:")]]
    np.testing.assert_allclose(by_fleet.sum(axis=1), table["ind_like"])


def test_peel_0_and_the_cell_at_the_optimum_give_the_base_objective(fit):
    assert jjm.retro(fit, 1).peels["objective"][0] == pytest.approx(fit.objective, abs=1e-7)
    for name in ("M", "mean_log_recruits"):
        cell = jjm.profile(fit, {name: fit.parameters[name]})
        assert cell["objective"][0] == pytest.approx(fit.objective, abs=1e-7)
    cell = jjm.profile(fit, {"steepness": fit.parameters["steepness"]})
    assert cell["objective"][0] + cell["dropped_prior"][0] == pytest.approx(fit.objective, abs=1e-7)


def test_the_last_years_index_does_not_reach_peel_1(small_stock):
    spec = read_control(small_stock)
    factors = [np.where(index.years == spec.last_year, 100.0, 1.0) for index in spec.indices]
    assert max(map(max, factors)) == 100
    indices = [
        replace(i, values=i.values * k, se=i.se * k) for i, k in zip(spec.indices, factors, strict=True)
    ]
    plain, inflated = (
        jjm.retro(jjm.fit(CatchAtAge(each)), 1, thorough=False).peels
        for each in (spec, replace(spec, indices=tuple(indices)))
    )
    assert inflated["objective"][0] > plain["objective"][0] + 10
    assert inflated["objective"][1] == pytest.approx(plain["objective"][1], abs=1e-7)
    assert inflated["ssb"][1] == pytest.approx(plain["ssb"][1], rel=1e-5)


def test_peels_compile_nothing_new(fit):
    compiled = []

    def listen(event, duration, **_):
        compiled.extend([event] * ("jaxpr_to_mlir" in event))

    jjm.retro(fit, 1)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        assert jjm.retro(fit, 4)["converged"].all()
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not compiled


def test_francis_weights_settle(fit):
    result = jjm.francis(fit, cap=5.0)
    assert result.settled and result.fit.converged
    afresh = jjm.francis(result.fit, iterations=0)["multiplier"]
    capped = result.weights["weight"] == 5.0
    np.testing.assert_allclose(afresh[~capped], 1.0, atol=0.0101)
    assert not capped.all() and (afresh[capped] > 0.99).all()
    assert result.fit.objective == pytest.approx(result["objective"].iloc[-1], abs=1e-6)


def test_compositions_of_sample_size_zero_count_in_no_weight_or_forecast(small_stock):
    spec = read_control(small_stock)
    trawl, seine = spec.fisheries
    used = (trawl.ages.years > 2010) & (trawl.ages.years != 2019)
    trawl = replace(trawl, ages=replace(trawl.ages, sample_size=60.0 * used))
    fit = jjm.fit(CatchAtAge(replace(spec, fisheries=(trawl, seine))), hessian=False)
    seen, caught = trawl.ages.values[used], fit.detail_values["catch_at_age"][0, 2:][used]
    seen, caught = (each / each.sum(axis=1, keepdims=True) for each in (seen, caught))
    variance = caught @ spec.ages**2 - (caught @ spec.ages) ** 2
    residuals = (seen - caught) @ spec.ages / np.sqrt(variance / 60)
    first = jjm.francis(fit, only=["Trawl"], iterations=0).iloc[0]
    assert (first["years"], first["multiplier"]) == (9, pytest.approx(1 / residuals.var(ddof=1)))
    forecasts = jjm.hindcast(fit, 2, thorough=False).query("scored and source == 'Trawl'")
    assert list(forecasts["year"]) == [2020]
    assert forecasts["naive"].item() == pytest.approx(seen[-2] @ spec.ages)  # of 2018


@pytest.fixture(scope="module")
def m_by_age(small_stock):
    """M is estimated for ages 1 to 3, and is 0.35 from age 4 on."""
    mortality = MortalitySet("1", Estimable(0.3, 0.2, 4), (4,), (0.35,), -1)
    return CatchAtAge(replace(read_control(small_stock), mortality_sets=(mortality,)))


@pytest.mark.parametrize("lowest", [0.25, 0.35])
@pytest.mark.slow
def test_a_prior_that_excludes_the_start_leaves_m_by_age_as_it_is(m_by_age, lowest):
    model = with_priors(m_by_age, {"M": jjm.priors.Beta(2, 2, lowest, 0.6)})
    fit = jjm.fit(model, hessian=False)
    np.testing.assert_allclose(fit.detail_values["natural_mortality"][..., 3:], 0.35)


@pytest.mark.slow
def test_a_grid_that_scales_m_by_age_says_that_it_is_another_model(m_by_age):
    fit = jjm.fit(m_by_age, hessian=False)
    scaled, kept = (
        jjm.profile(fit, {"M": fit.parameters["M"]}, keep_prior=keep, thorough=False)
        for keep in (False, True)
    )
    assert abs(scaled["objective"][0] + scaled["dropped_prior"][0] - fit.objective) > 1e-3
    assert len(scaled.warnings) == 1 and "not a profile of the base fit" in scaled.warnings[0]
    assert kept["objective"][0] == pytest.approx(fit.objective, abs=1e-7) and not kept.warnings


@pytest.mark.slow
def test_the_hot_programs_lower_for_cuda_with_no_host_callbacks(fit):
    family, x = Family([fit.model.peel(years) for years in (0, 1)]), fit.estimate
    lanes, problems = Lanes(family, np.eye(2), 2, devices.available()[:1]), family.problems
    chunk = lanes.chunk(Searches(np.arange(2), np.array([x, x]), 10))
    searching = (None, lanes.common, lanes.plain, chunk)
    found = search_chunk.jitted.eval_shape(*searching)
    for program, arguments in {
        search_chunk: searching,
        report_chunk: (None, "all", lanes.common, chunk, found),
        minimise: (problems[0], x, Whitener.diagonal(np.ones(x.size)), np.float64(1e-5), np.int64(10)),
        curvature.hessian_products: (problems[0], x, np.eye(curvature.COLUMNS, x.size)),
    }.items():
        exported = jax.export.export(program.jitted, platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        code = exported.mlir_module().split("#loc")[0].replace("custom_call @mhlo.topk", "")
        assert not re.search("custom_call|callback|infeed|outfeed", code)


def run(*arguments):
    with pytest.raises(SystemExit) as end:
        main([str(each) for each in arguments])
    return end.value.code


@pytest.mark.slow
def test_the_commands_write_their_tables(fit, tmp_path):
    jjm.save_fit(fit, tmp_path)
    for arguments, table, rows in [
        (["profile", "--grid", "M=0.2:0.3:3", "--grid", "steepness=0.6,0.8"], "profile.csv", 6),
        (["retro", "--peels", 2], "retro_peels.csv", 3),
        (["hindcast", "--peels", 2], "mase.csv", sum(each.kind != "catch" for each in sources(fit))),
        (["jitter", "--starts", 3], "jitter_starts.csv", 3),
        (["sensitivity", "--drop", "length"], "sensitivity.csv", 2),
        (["self-test", "--replicates", 2, "--no-errors"], "self_test_runs.csv", 2),
        (["interval", "log_r0"], "intervals.csv", 1),
    ]:
        assert run(arguments[0], tmp_path, *arguments[1:], "--out", tmp_path) == 0
        assert len(pd.read_csv(tmp_path / table)) == rows
    assert list(pd.read_csv(tmp_path / "profile.csv")["M"]) == [0.2, 0.2, 0.25, 0.25, 0.3, 0.3]
    assert json.loads((tmp_path / "profile.json").read_text())["grid"] == ["M", "steepness"]
    assert not list(tmp_path.glob("*checkpoint*"))
    assert run("francis", tmp_path, "--iterations", 1, "--tolerance", 1e-9, "--out", tmp_path) == 1
    last = pd.read_csv(tmp_path / "francis.csv")["objective"].iloc[-1]
    reopened = jjm.open_fit(tmp_path / "reweighted")
    assert reopened.model.objective(reopened.estimate) == pytest.approx(last, abs=1e-6)


def test_the_command_resumes_and_refuses_a_changed_grid(fit, tmp_path, capsys):
    jjm.save_fit(fit, tmp_path)
    stored, checkpoint = jjm.open_fit(tmp_path), tmp_path / "profile.checkpoint.bin"
    jjm.profile(stored, {"M": [0.2, 0.3]}, checkpoint=checkpoint)
    unfinished = checkpoint.read_bytes()[:-1]
    for grid, flags, status, said in [
        ("M=0.2,0.4", [], 2, "the grid has changed"),
        ("M=0.2,0.3", [], 0, "resuming with 1 of 2 done"),
        ("M=0.2,0.4", ["--restart"], 0, "0 of 2 done"),
    ]:
        checkpoint.write_bytes(unfinished)
        assert run("profile", tmp_path, "--grid", grid, *flags, "--out", tmp_path) == status
        assert said in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["profile", "--grid", "M"], "NAME=FIRST:LAST:COUNT"),
        (["profile", "--grid", "M=0.2:0.3:0"], "NAME=FIRST:LAST:COUNT"),
        (["profile", "--grid", "M=0.2,nan"], "NAME=FIRST:LAST:COUNT"),
        (["profile", "--grid", "M=0.2", "--grid", "M=0.3"], "given twice"),
        (["profile", "--grid", "steepness=0.5:1.5:3"], "outside its bounds"),
        (["profile", "--grid", "M=0.2", "--device", "abacus"], "no device"),
        (["retro", "--peels", "40"], "cannot peel 40 years"),
        (["sensitivity"], "other models"),
    ],
)
def test_bad_options_are_refused_before_any_fit(small_stock, tmp_path, capsys, arguments, message):
    assert run(arguments[0], small_stock, *arguments[1:], "--out", tmp_path / "out") == 2
    said = capsys.readouterr().err
    assert message in said and "Fitting" not in said and not (tmp_path / "out").exists()


@pytest.mark.slow
def test_the_first_francis_pass_explains_the_official_weights(reference, reference_fit):
    """The official program truncates sample sizes, and its variance is ((n − 1)/n)² of TA1.8's."""
    fit = reference_fit("h1_1.07")
    text = (reference / "jjm" / "results" / "h1_1.07_1_R.rep").read_text()
    official = {name: float(value) for name, value in re.findall(r"\$FW_(\S+)\s+(\S+)", text)}
    first = jjm.francis(fit, only=["age"], iterations=0).set_index("source")
    sizes = jax.device_get(sample_sizes(fit.model.problem, fit.estimate))
    assert set(first.index) == set(official)
    for source in (each for each in sources(fit) if each.kind == "age"):
        observed = fit.model.observed(source.entry).value[source.rows]
        expected, size = (
            fit.pointwise[source.entry]["expected"][source.rows],
            sizes[source.entry][source.rows],
        )
        assert first["multiplier"][source.name] == pytest.approx(ta18(observed, expected, size, source.bins))
        theirs = ta18(observed, expected, np.floor(size), source.bins) * (len(size) / (len(size) - 1)) ** 2
        assert theirs == pytest.approx(official[source.name], rel=1e-4)


@pytest.mark.slow
def test_a_far_cell_gives_the_official_optimum(reference_fit):
    cell = jjm.profile(reference_fit("h1_1.07"), {"M": [0.2], "steepness": [0.5]})
    assert cell["converged"][0] and cell["objective"][0] == pytest.approx(1333.23285, abs=1e-4)


@pytest.mark.slow
def test_five_peels_of_two_stocks_converge(reference_fit):
    result = jjm.retro(reference_fit("h2_1.07"), peels=5)
    assert result.peels["converged"].all()
    assert len(result.warnings) == 1 and "follow the calendar rule" in result.warnings[0]
    assert list(result.rho.loc[result.rho["quantity"] == "ssb", "peels"]) == [5, 5]


def test_growth_that_the_weights_would_not_follow_is_refused(small_stock):
    spec = read_control(small_stock)
    growth = replace(spec.growth_sets[0], linf=Estimable(50.0, 0.1, -1))
    model = CatchAtAge(replace(spec, growth_sets=(growth,), growth_curve_weights=True))
    with pytest.raises(jjm.InputError, match="come from the file's linf"):
        model.fix({"linf": 55})
    assert model.fix({"linf": 50}).start == pytest.approx(model.start)


def test_a_peel_reports_no_b0_for_a_regime_that_has_not_begun(small_stock):
    spec = read_control(small_stock)
    first = replace(spec.stocks[0].regimes[0], curve_years=tuple(range(2003, 2015)))
    regimes = (first, replace(first, first_year=2016, curve_years=(2017, 2018)))
    model = CatchAtAge(replace(spec, stocks=(replace(spec.stocks[0], regimes=regimes),)))
    for years, expected in ((4, [True, True]), (5, [True, False])):
        problem = model.peel(years).problem
        assert np.isfinite(delta.derived(problem, model.start)["b0"]).tolist() == expected
