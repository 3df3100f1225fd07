"""Fits to simulated stocks whose truth is known, under the options that an ordinary stock needs."""

import numpy as np
import pytest
from scipy import stats

import jjm
from jjm.io.model_files.examples import ROOT
from tests.fixtures import fished

PRECISE = (100_000, 100_000)
STOCK = fished.simulate()
EVERY_OPTION = {
    "start": "free",
    "compositions": "dirichlet_multinomial",
    "bias_correction": True,
    "recruitment.main.steepness": 1,
    "recruitment.main.autocorrelation": {"value": 0.3, "prior": False},
    "fisheries.Trawl.selectivity.change_years": [2010, 2023],
}


def load(folder, tables, settings=None):
    """The bundled example with other tables."""
    folder.mkdir(exist_ok=True)
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    paths = {f"tables.{name}": str(folder / f"{name}.csv") for name in tables}
    return jjm.load("simulated/fished", set=paths | (settings or {}))


def test_the_bundled_tables_are_the_generators():
    for name, text in fished.bundled().items():
        assert (ROOT / "data" / "simulated" / "fished" / f"{name}.csv").read_text() == text


@pytest.mark.slow
def test_precise_data_give_back_the_stock_and_its_m(tmp_path):
    fit = jjm.fit(load(tmp_path, fished.tables(STOCK, sizes=PRECISE), {"indices.Survey.cv": 0.01}))
    assert fit.converged
    assert fit.derived_values["ssb"][0] == pytest.approx(STOCK.ssb, rel=0.02)
    assert fit.derived_values["fbar"][0] == pytest.approx(STOCK.f[:, 2:6].mean(axis=1), rel=0.02)
    assert fit.derived_values["biomass"][0] == pytest.approx(
        (STOCK.numbers[:-1] * STOCK.weight).sum(axis=1), rel=0.02
    )
    factors = np.array([0.6, 0.9, 1.0, 1.1, 1.5])
    profile = jjm.profile(fit, {"M": factors * STOCK.m.mean()})
    assert profile["converged"].all() and factors[profile["objective"].argmin()] == 1
    higher = jjm.fit(fit.model.fix({"M": 1.5 * STOCK.m.mean()}), hessian=False)
    assert higher.detail_values["natural_mortality"][0] == pytest.approx(1.5 * STOCK.m)


@pytest.mark.slow
def test_a_stock_in_equilibrium_gives_back_its_f(tmp_path):
    stock = fished.simulate(early_f=0.3, sigma_r=0)
    fit = jjm.fit(load(tmp_path, fished.tables(stock, sizes=PRECISE), {"indices.Survey.cv": 0.01}))
    assert fit.parameters["initial_f"] == pytest.approx([0.3 * fished.SELECTIVITY[2:6].mean()], rel=0.02)
    assert np.exp(fit.parameters["log_r0"]) == pytest.approx([fished.R0], rel=0.02)


@pytest.mark.slow
def test_the_example_covers_its_truth():
    fit = jjm.fit(jjm.load("simulated/fished"))
    assert fit.converged and not fit.warnings
    assert (np.abs(fit.derived_values["ssb"][0] - STOCK.ssb) < 3 * fit.derived_errors["ssb"][0]).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("early_f", [0, 0.45])
def test_an_unfished_start_gets_a_warning_only_where_it_is_wrong(tmp_path, early_f, seed):
    tables = fished.tables(fished.simulate(seed, early_f), seed or None)
    fit = jjm.fit(load(tmp_path, tables, {"start": "unfished", "recruitment_density": "jjm"}))
    assert any("reject an unfished start" in warning for warning in fit.warnings) == (early_f > 0)


@pytest.fixture(scope="module")
def overdispersed():
    return fished.tables(STOCK, seed=3, next_year=True, sizes=(400, 2000), theta=0.25)


@pytest.fixture(scope="module")
def general_fit(tmp_path_factory, overdispersed):
    return jjm.fit(load(tmp_path_factory.mktemp("general"), overdispersed, EVERY_OPTION))


@pytest.mark.slow
def test_the_dirichlet_multinomial_recovers_its_overdispersion(general_fit):
    at = general_fit.model.layout.positions["log_theta"]
    assert general_fit.converged and (general_fit.errors[at] < 0.25).all()
    assert (np.abs(general_fit.estimate[at] - np.log(0.25)) < 2.5 * general_fit.errors[at]).all()


@pytest.mark.slow
def test_recruitment_has_the_density_of_an_autoregression_about_the_mean(general_fit):
    p, sigma = general_fit.parameters, 0.45
    following = np.exp(p["mean_log_recruits"] + p["next_recruit_deviation"])
    recruits = np.r_[general_fit.derived_values["recruitment"][0], following]
    lags = np.abs(np.arange(recruits.size)[:, None] - np.arange(recruits.size))
    series = stats.multivariate_normal(
        np.full(recruits.size, p["log_r0"][0] - sigma**2 / 2), sigma**2 * p["autocorrelation"][0] ** lags
    )
    ours = general_fit.components["rec_like"] + general_fit.components["next_recruits"]
    assert ours == pytest.approx(-series.logpdf(np.log(recruits)))


@pytest.mark.slow
def test_a_survey_after_the_last_catch_sees_the_survivors_and_new_recruits(general_fit):
    p, got = general_fit.parameters, general_fit.detail_values
    z = (got["natural_mortality"] + got["f_at_age"])[0, -1]
    recruits = np.exp(p["mean_log_recruits"] + p["next_recruit_deviation"])
    numbers = np.r_[recruits, (got["numbers"][0, -1] * np.exp(-z))[:3]]
    seen = numbers * np.exp(-z[:4] / 4) * got["index_selectivity"][0, -1, :4]
    assert general_fit.pointwise["index"]["expected"][-1] == pytest.approx(np.exp(p["log_q"][0]) * seen.sum())
    assert recruits[0] == pytest.approx(STOCK.numbers[-1, 0], rel=0.4)
    projected = jjm.project(general_fit, fbars=[0.2], years=2).series
    first = projected.query("quantity == 'recruitment' and year == 2025 and method == 'delta'")
    assert first["estimate"].tolist() == pytest.approx(recruits.tolist())


@pytest.mark.slow
def test_a_peel_is_the_fit_of_shorter_files(tmp_path, general_fit, overdispersed):
    lead = {name: table.get("fleet", "") == "Survey" for name, table in overdispersed.items()}
    cut = {name: table[table["year"] - lead[name] <= 2021] for name, table in overdispersed.items()}
    settings = EVERY_OPTION | {"last_year": 2021, "fisheries.Trawl.selectivity.change_years": [2010]}
    expected = jjm.fit(load(tmp_path, cut, settings))
    for rule in ("calendar", "series"):
        peeled = jjm.fit(general_fit.model.peel(3, rule))
        assert peeled.objective == pytest.approx(expected.objective, abs=1e-6)
        for name, values in expected.derived_values.items():
            ours = peeled.derived_values[name][..., : values.shape[-1]]
            assert ours == pytest.approx(values, rel=1e-4, nan_ok=True), name


@pytest.mark.slow
def test_a_general_fit_is_stored_simulated_and_refitted(tmp_path, general_fit):
    jjm.save_fit(general_fit, tmp_path)
    opened = jjm.open_fit(tmp_path)
    assert opened.model.objective(opened.estimate) == pytest.approx(general_fit.objective)
    table = jjm.self_test(opened, 4, errors=False)
    assert table.runs["converged"].all()
    assert table.query("quantity == 'ssb'")["relative_bias"].abs().median() < 0.1
