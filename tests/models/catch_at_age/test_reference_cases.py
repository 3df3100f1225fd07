"""The catch-at-age model against the official program's results."""

import re

import numpy as np
import pytest

import jjm
from jjm.io.formats.jjm import read_par
from jjm.io.formats.jjm.parameters import par_vector

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")]

CONVERGED = ["h1_1.07", "h2_1.07", "sc04", "blocks", "ricker_age_error", "estimate_m_h_sigma", "m_walk"]
CONVERGED += ["regimes", "growth_q_power", "peel_3", "two_stock"]


def block(path, name):
    return re.search(rf"^\${name} *\n([^$]*)", path.read_text(), re.MULTILINE).group(1).split()


def evaluated_at_par(reference, case):
    model = jjm.load(reference / "jjm" / "config" / f"{case}.ctl")
    path = reference / "jjm" / "results" / f"{case}.par"
    return model.components(par_vector(model, path)), read_par(path).objective


@pytest.mark.parametrize("case", [*CONVERGED, "logistic", "m_at_age"])
def test_objective_and_components_at_the_official_estimates(reference, case):
    components, objective = evaluated_at_par(reference, case)
    assert sum(components.values()) == pytest.approx(objective, abs=1e-3)
    if case in CONVERGED:  # the official program writes no report where it fails
        report = reference / "jjm" / "results" / f"{case}_1_R.rep"
        printed = dict(
            zip(block(report, "Like_Comp_names"), map(float, block(report, "Like_Comp")), strict=True)
        )
        assert list(components) == list(printed)[:-1]
        for name, value in components.items():
            # Six digits are printed. ADMB adds its own penalty on bounded parameters to the residual.
            expected = pytest.approx(printed[name], rel=5e-6, abs=2e-4 if name == "residual" else 1e-9)
            assert value == expected, name


@pytest.mark.parametrize("case", CONVERGED)
def test_the_default_start_reaches_the_official_optimum(reference, reference_fit, case):
    fit, results = reference_fit(case), reference / "jjm" / "results"
    assert fit.converged and fit.max_gradient < 1e-5
    assert not any("unfished start" in warning for warning in fit.warnings)  # the fishery began with its data
    assert fit.objective < read_par(results / f"{case}.par").objective + 1e-3
    years = fit.model.coords["year"]
    for s in range(len(fit.model.coords["stock"])):
        for ours, theirs in (("ssb", "SSB"), ("recruitment", "R")):
            table = np.array(block(results / f"{case}_{s + 1}_R.rep", theirs), dtype=float).reshape(-1, 5)
            table = table[np.isin(table[:, 0], years)]
            assert fit.derived_values[ours][s] == pytest.approx(table[:, 1], rel=1e-3)
            assert fit.derived_errors[ours][s] == pytest.approx(table[:, 2], rel=1e-2)


@pytest.mark.parametrize(
    ("case", "objective", "ssb"), [("logistic", 2201.954, 4638.2), ("m_at_age", 2102.904, 4790.1)]
)
def test_cases_that_the_official_program_fails_on(reference_fit, case, objective, ssb):
    fit = reference_fit(case)
    assert fit.converged and fit.objective == pytest.approx(objective, abs=1e-3)
    assert fit.derived_values["ssb"][0, -1] == pytest.approx(ssb, abs=0.06)


def test_zero_catches_give_the_stock_of_negligible_ones(reference_fit):
    zero, negligible = reference_fit("zero_catch"), reference_fit("blocks")
    assert zero.converged and sum("catches are zero" in warning for warning in zero.warnings) == 1
    assert zero.derived_values["ssb"] == pytest.approx(negligible.derived_values["ssb"], rel=1e-3)
    assert zero.derived_values["ssb"][0, 0] == pytest.approx(11913, rel=1e-3)
    assert (zero.detail_values["catch"][zero.model.observed("catch").value == 0] == 0).all()


@pytest.mark.parametrize("case", ["logistic", "m_walk", "two_stock", "ricker_age_error"])
def test_gradients_match_finite_differences(reference, case):
    from jjm.engine.definition.problem import value_and_gradient

    model = jjm.load(reference / "jjm" / "config" / f"{case}.ctl")
    model = model.release(model.layout.names)
    generator = np.random.default_rng(0)
    x = model.start + generator.normal(0, 0.02, model.start.size)
    gradient = np.asarray(value_and_gradient(model.problem, x)[1])
    for name, positions in model.layout.positions.items():
        way = np.zeros(x.size)
        way[positions] = generator.normal(size=positions.shape)
        slope = (model.objective(x + 1e-6 * way) - model.objective(x - 1e-6 * way)) / 2e-6
        assert gradient @ way == pytest.approx(slope, rel=1e-6, abs=1e-4), name
