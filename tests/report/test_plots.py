"""Figures show the numbers that they should. The toy model's are known by hand."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import jjm
from jjm.report import plots, style
from jjm.report.plots.common import NothingToDraw
from tests.paths import SMALL_CTL

pytestmark = pytest.mark.filterwarnings("ignore::jjm.errors.InputWarning")
YEARS = np.array([2001, 2002, 2003])
FLEETS = ["_hidden", "$x^$"]
AGES = np.array([[0.5, 0.3, 0.2], [0.2, 0.3, 0.5]])


def toy(p, data):
    return {
        "index": jjm.LogNormal("index", p["size"] * jnp.ones(3), 0.2),
        "ages": jjm.Multinomial("ages", jnp.array([[0.25, 0.5, 0.25]] * 2), 50.0),
    }


@pytest.fixture(scope="module")
def fit():
    model = jjm.Model(
        toy,
        {"size": 3.0},
        {"index": np.array([1.0, 2.0, 4.0]), "ages": AGES},
        derived=lambda p, data: {"ssb": p["size"] * jnp.ones((1, 3))},
        details=lambda p, data: {"catch": jnp.array([[1.0, 2.0, 3.0], [10.0, 0.0, 30.0]])},
        dims={"ssb": ["stock", "year"], "catch": ["fishery", "year"]},
        coords={"stock": ["Toy"], "fishery": FLEETS, "year": YEARS},
        labels={
            "index": jjm.Labels("index", "Survey", YEARS),
            "ages": jjm.Labels("age", FLEETS[1], YEARS[:2], np.array([1, 2, 3])),
        },
        units={"ssb": "kt"},
    )
    return jjm.fit(model)


def keys(figure):
    return [text.get_text().strip() for text in figure.legends[0].get_texts()]


def caveat(figure):
    return " ".join(text.get_text() for text in figure.texts)


def bars(panel):
    return np.array(panel.collections[0].get_segments())[:, :, 1]


def test_a_series_has_its_unit_and_a_lognormal_interval(fit):
    (panel,) = plots.series(fit).axes
    spread = np.exp(1.96 * np.sqrt(np.log(1 + 0.2**2 / 3)))  # the size is a geometric mean of three
    limits = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert panel.lines[0].get_ydata() == approx(2)
    assert (limits.min(), limits.max()) == approx((2 / spread, 2 * spread))
    assert panel.get_ylabel() == "Spawning biomass (kt)"


def test_catches_stack_and_odd_names_stay_text(fit):
    figure = plots.catch(fit)
    assert [list(layer.get_data().values) for layer in figure.axes[0].patches] == [[1, 2, 3], [11, 2, 33]]
    assert keys(figure) == FLEETS
    assert figure._repr_png_().startswith(b"\x89PNG")  # as mathematics, the second name cannot be drawn


def test_an_index_has_the_bars_of_its_own_error(fit):
    reach = np.exp(1.96 * 0.2)
    ends = np.array(plots.indices(fit).axes[0].collections[0].get_segments()[::2])[:, :, 1]
    assert ends == approx(np.outer([1, 4], [1 / reach, reach]))


def test_mean_age_has_the_interval_of_its_sample_size(fit):
    (panel,) = plots.mean_age(fit).axes
    reach = 1.96 * np.sqrt(0.5 / 50)
    assert bars(panel) == approx(np.array([[1.7], [2.3]]) + np.array([[-reach, reach]]))
    assert panel.lines[1].get_ydata() == approx(2)


def test_bubbles_have_the_area_and_the_sign_of_the_residuals(fit):
    above, below = plots.composition_residuals(fit).axes[0].collections
    assert above.get_offsets().tolist() == [[2001, 1], [2002, 3]]
    assert above.get_sizes()[0] / below.get_sizes()[0] == approx((0.25 / np.sqrt(0.1875)) / (0.2 / 0.5))
    assert not below.get_facecolor().size  # the sign shows without colour


def test_a_fit_that_did_not_converge_is_marked(fit):
    assert not caveat(plots.series(fit))
    assert "NOT CONVERGED" in caveat(plots.series(replace(fit, status="stalled")))


def test_a_comparison_leaves_out_a_run_that_did_not_converge(fit):
    figure = plots.compare({"a": fit, "b": replace(fit, status="stalled"), "c": fit})
    assert keys(figure) == ["a", "c", "95% interval of a"]
    assert "1 of 3 runs" in caveat(figure)


def test_runs_in_other_units_are_not_passed_off_as_alike(fit):
    figure = plots.compare([fit, replace(fit, model=fit.model.replace(units={"ssb": "t"}))])
    assert "(kt, t)" in caveat(figure) and figure.axes[0].get_ylabel() == "Spawning biomass"


def test_two_stocks_are_summed_to_compare_with_one(fit):
    model = fit.model.replace(coords=fit.model.coords | {"stock": ["North", "South"]})
    ssb = {"ssb": np.array([[1.0, 2.0, 3.0], [10.0, 20.0, 30.0]])}
    figure = plots.compare(
        {"one": fit, "two": replace(fit, model=model, derived_values=ssb, derived_errors=ssb)}
    )
    assert [panel.get_title("left") for panel in figure.axes] == ["All stocks", "North", "South"]
    assert list(figure.axes[0].lines[1].get_ydata()) == [11, 22, 33]


def test_a_failed_cell_is_a_gap_however_low_its_objective():
    table = pd.DataFrame(
        {"M": [1, 1, 2, 2, 3, 3], "h": [1, 2] * 3, "objective": [14, 12, -99, -98, 10, 11]}
        | {"converged": [True, True, False, False, True, True], "delta": [4, 2, np.nan, np.nan, 0, 1]}
    )
    line, surface = plots.profile(table), plots.surface(table)
    assert list(line.axes[0].lines[0].get_ydata()) == approx([2, np.nan, 0], nan_ok=True)
    crosses, lowest = surface.axes[0].lines[:2]
    assert crosses.get_xydata().tolist() == [[2, 1], [2, 2]] and lowest.get_xydata().tolist() == [[3, 1]]
    assert "2 of 6 cells" in caveat(line) and "2 of 6 cells" in caveat(surface)


def test_a_failed_peel_is_left_out(run):
    table = pd.read_csv(run / "retro.csv")
    figure = plots.retro(table.assign(converged=table["peel"] != 1))
    assert keys(figure) == ["95% interval", "To 2012", "To 2010"] and "1 of 3 peels" in caveat(figure)


def test_a_folder_serves_for_its_result_whatever_the_stock_is_called(run):
    rho = pd.read_csv(run / "mohn.csv").set_index("quantity")["rho"]["ssb"]
    assert plots.retro(run).axes[0].get_title("right").endswith(f"{abs(rho):.3f}")
    assert keys(plots.projections(run, fit=run)) == ["Catch 50", "Catch 100", "Estimated", "Bmsy"]


def test_the_production_curve_is_schaefers(run):
    stored = jjm.open_fit(run)
    r, b0 = (stored.derived[name].item() for name in ("r", "b0"))
    (panel,) = plots.production(stored).axes
    for biomass, surplus in (panel.lines[0].get_data(), panel.collections[0].get_offsets().data.T):
        assert surplus == approx(r * biomass * (1 - biomass / b0), abs=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: plots.retro(fit), "takes what jjm.retro returns"),
        (lambda fit: plots.kobe(fit.model), "takes what jjm.fit returns"),
        (lambda fit: plots.series(fit, quantities="SSB"), "Did you mean 'ssb'"),
        (lambda fit: plots.indices(fit, sources=["Surveys"]), "Did you mean 'Survey'"),
        (lambda fit: plots.kobe(fit), "reports no 'ssb_over_bmsy'"),
        (lambda fit: plots.mean_length(fit), "no length composition"),
    ],
)
def test_a_wrong_request_says_what_is_wrong(fit, call, message):
    with pytest.raises(jjm.InputError, match=message):
        call(fit)


def test_series_differ_without_colour():
    looks = [style.line(n, marked=True) for n in range(style.MOST_KEYS)]
    assert len({(look["linestyle"], look["marker"]) for look in looks}) == len(looks)


EVERY_MODEL = ["catch", "series", "unfished", "kobe", "indices", "production", "yield_curve", "overview"]
BY_AGE = ["stock_recruit", "selectivity", "compositions", "composition_residuals", "mean_length"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("source", "more"),
    [
        (SMALL_CTL, [*BY_AGE, "mean_age"]),
        ("horse_mackerel/base", BY_AGE),
        ("jma7/declivis", ["yield_per_recruit", "stock_recruit"]),
    ],
    ids=["catch-at-age", "ASPM", "stock reduction"],
)
def test_each_kind_of_model_holds_what_its_figures_need(source, more):
    model = jjm.load(source)
    unfitted = jjm.fit(model.replace(free=np.zeros_like(model.free)))  # no optimiser to compile
    for name in [*EVERY_MODEL, *more]:
        assert all(panel.has_data() for panel in getattr(plots, name)(unfitted).axes), name
    with pytest.raises(NothingToDraw):
        plots.compositions(unfitted, kind="weight")
