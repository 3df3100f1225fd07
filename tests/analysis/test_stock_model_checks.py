"""Residuals, fresh random effects and shared parameters in the built-in models."""

import json

import jax
import numpy as np
import pandas as pd
import pytest

import jjm
from benchmarks.laplace import production, simulated
from jjm.analysis.simulating import Simulator
from jjm.cli import main
from jjm.io.formats.jjm import read_control
from jjm.models.catch_at_age.model import CatchAtAge
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.slow


def test_the_state_space_production_model():
    fit = jjm.fit(production(*simulated(50)), hessian=False)
    table = jjm.residuals(fit)
    assert table.warnings == []
    assert table["residual"].count() == len(fit.observations)
    assert table["residual"].std() == pytest.approx(1, abs=0.1)
    simulator = Simulator(fit, seed=0)
    assert np.array_equal(simulator.drawn, fit.model.random)
    for replicate in range(5):
        truth = simulator.truth(replicate)
        assert fit.model.components(truth.x)["catch_penalty"] < 10
        assert np.abs(truth.x - fit.estimate)[simulator.drawn].min() > 0


def test_the_aspm_draws_its_recruitment():
    model = jjm.load("horse_mackerel/base").with_random("recruitment_deviation")
    assert np.array_equal(jax.jit(model.problem.densities)(model.start) == 1, model.random)


def test_the_command_on_a_catch_at_age_fit_that_shares_a_parameter(tmp_path):
    model = CatchAtAge(read_control(SMALL_CTL))
    at = model.layout.positions["recruit_deviation"].ravel()[:3]
    shared = model.share([[model.elements.names[i] for i in at]])
    assert shared.peel(1).free.sum() == model.peel(1).free.sum() - 2
    fit = jjm.fit(shared, hessian=False)
    jjm.save_fit(fit, tmp_path / "fit")
    opened = jjm.open_fit(tmp_path / "fit")
    assert opened.model.objective(opened.estimate) == pytest.approx(fit.objective)
    assert len(set(opened.parameters["recruit_deviation"].ravel()[:3])) == 1

    with pytest.raises(SystemExit) as stop:
        main(["residuals", str(tmp_path / "fit"), "--out", str(tmp_path), "--seed", "3"])
    assert not stop.value.code
    assert json.loads((tmp_path / "residuals.json").read_text())["seed"] == 3
    table, keys = pd.read_csv(tmp_path / "residuals.csv"), ["data", "source", "year", "bin"]
    both = table.merge(fit.observations, on=keys, suffixes=("", "_plain"), validate="one_to_one")
    assert len(both) == len(fit.observations)
    assert table["year"].is_monotonic_increasing
    normal, first_age = both[both["kind"] == "index"], both[both["bin"] == both["bin"].min()]
    assert list(normal["residual"]) == pytest.approx(list(normal["residual_plain"]))
    assert first_age["residual"].corr(first_age["residual_plain"]) > 0.5
