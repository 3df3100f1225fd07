"""Random effects in the built-in models: against TMB, and against a known sigma_r."""

from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import jjm
from benchmarks.laplace import as_tmb_reports, production, simulated
from jjm.cli import main
from jjm.engine import Observed
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age.model import CatchAtAge
from tests.paths import SMALL_CTL

HERE = Path(__file__).parent


def test_state_space_production_model_agrees_with_tmb():
    """The table is what benchmarks/state_space.R wrote for these data."""
    fit = jjm.fit(production(*simulated(50)))
    tmb = pd.read_csv(HERE / "tmb_50_years.csv")[["estimate", "se"]].to_numpy()
    assert fit.status == "gradient"
    assert fit.objective == pytest.approx(tmb[0, 0], abs=1e-5)
    np.testing.assert_allclose(as_tmb_reports(fit), tmb[1:], rtol=1e-3)


@pytest.mark.parametrize("peel", [0, 3])
def test_random_recruitment_has_one_normal_density_a_year(peel):
    spec = read_control(SMALL_CTL)
    from_python = CatchAtAge(spec).peel(peel).with_random(["recruit_deviation"])
    for model in (from_python, CatchAtAge(replace(spec, random_recruitment=True)).peel(peel)):
        weights, at = model.setup.recruitment, model.layout.positions["recruit_deviation"]
        integrated = (model.random & model.free)[at]
        assert integrated.sum() == at.size - peel == weights.log_sigma.sum()
        np.testing.assert_array_equal((weights.curve + weights.deviation).sum(axis=0), integrated / 2)
        assert not weights.plain.any()


@pytest.mark.slow
def test_catch_at_age_recovers_sigma_r():
    """Steepness near 1 makes the curve flat, so independent deviations follow the model's density."""
    spec = read_control(SMALL_CTL)
    vague = tuple(replace(s, sigma_r=replace(s.sigma_r, cv=10.0)) for s in spec.recruitment_sets)
    model = CatchAtAge(replace(spec, random_recruitment=True, recruitment_sets=vague))
    model = model.fix({"steepness": 0.9999})
    generator, shape = np.random.default_rng(0), model.parameters["recruit_deviation"].shape
    deviations = generator.normal(0, 1.0, shape)
    truth = model.vector({"recruit_deviation": deviations})
    drawn = jax.device_get(program(once=True)(Problem.simulate)(model.problem, truth, jax.random.key(0)))
    entries = {name: Observed(value, model.observed(name).weight) for name, value in drawn.items()}

    fit = jjm.fit(model.with_observed(entries).release(["sigma_r"]))
    (log_sigma,), (error,) = fit.parameters["log_sigma_r"], fit.se["log_sigma_r"]
    assert fit.converged and error < 0.25
    assert abs(log_sigma - np.log(deviations.std())) < error
    p, on_curve = fit.parameters, model.setup.recruitment.curve.any(axis=0)
    centre = on_curve * (p["log_r0"] - p["mean_log_recruits"])
    density = norm.logpdf(p["recruit_deviation"], centre, scale=np.exp(log_sigma))
    assert fit.components["rec_like"] == pytest.approx(-density.sum(), abs=0.01)
    assert np.isfinite(fit.derived_errors["ssb"]).all()


def exit_status(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code


def test_the_command_refuses_a_bias_correction_without_random_effects(tmp_path, capsys):
    assert exit_status("fit", "horse_mackerel/base", "--bias-correct", "--out", tmp_path) == 2
    assert "needs random effects" in capsys.readouterr().err


@pytest.mark.slow
def test_the_command_writes_bias_corrections(tmp_path):
    random = ("--set", "recruitment.random=true")
    assert not exit_status("fit", "horse_mackerel/base", *random, "--bias-correct", "--out", tmp_path)
    table, series = (pd.read_csv(tmp_path / name) for name in ("bias_corrected.csv", "series.csv"))
    ssb = table[table["quantity"] == "ssb"]
    np.testing.assert_allclose(ssb["estimate"], series.loc[series["quantity"] == "ssb", "estimate"])
    # Recruitment is the exponential of its deviation, so its mean is above its value at the mode.
    assert ssb["corrected"].mean() > ssb["estimate"].mean()
