"""The engine on models that have nothing to do with fish, against closed forms."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest

import jjm
from jjm import InputError

X = np.linspace(-1.0, 3.0, 25)
Y = 1.5 - 0.7 * X + np.random.default_rng(1).normal(0, 0.3, X.size)


def line(p, data):
    return {"y": jjm.Normal("y", p["b"][0] + p["b"][1] * data["x"], p["sd"])}


def at_two(p, data):
    return {"at_two": p["b"][0] + 2 * p["b"][1]}


def line_model(x=X, y=Y, **options):
    options = {"bounds": {"sd": (1e-6, None)}, "derived": at_two, **options}
    return jjm.Model(line, {"b": [0.0, 0.0], "sd": 1.0}, {"x": x, "y": y}, **options)


def least_squares(x, y):
    design = np.column_stack([np.ones_like(x), x])
    b = np.linalg.lstsq(design, y)[0]
    variance = np.mean((y - design @ b) ** 2)
    return b, np.sqrt(variance), variance * np.linalg.inv(design.T @ design)


def test_regression_matches_least_squares():
    b, sd, covariance = least_squares(X, Y)
    fit = jjm.fit(line_model())
    assert fit.converged and fit.max_gradient < 1e-5 and not fit.warnings
    assert fit.objective == pytest.approx(X.size * (np.log(sd) + 0.5 + 0.5 * np.log(2 * np.pi)))
    assert fit.parameters["b"] == pytest.approx(b, abs=1e-6)
    assert fit.se["b"] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    assert fit.se["sd"] == pytest.approx(sd / np.sqrt(2 * X.size), rel=1e-5)
    correlation = covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1])
    assert fit.correlation.loc["b[0]", "b[1]"] == pytest.approx(correlation, rel=1e-5)
    assert float(fit.derived_se["at_two"]) == pytest.approx(np.sqrt([1, 2] @ covariance @ [1, 2]), rel=1e-5)
    assert fit.observations["residual"].to_numpy() == pytest.approx((Y - b[0] - b[1] * X) / sd, abs=1e-5)
    assert "Converged" in repr(fit) and "b[1]" in fit._repr_html_()


@pytest.mark.parametrize(
    ("x", "unit"), [(X + 2000, 1.0), (X * 1e-6, 1.0), (X * 1e6, 1.0), (X, 1e7), (X, 1e-4)]
)
def test_units_and_strong_correlation_do_not_change_the_answer(x, unit):
    b, _, covariance = least_squares(X, Y)
    fit = jjm.fit(line_model(x, Y * unit))
    per_x = unit / ((x[-1] - x[0]) / (X[-1] - X[0]))
    assert fit.converged, fit.verdict
    assert fit.parameters["b"][1] == pytest.approx(b[1] * per_x, rel=1e-5)
    assert fit.se["b"][1] == pytest.approx(np.sqrt(covariance[1, 1]) * per_x, rel=1e-4)


def test_a_fit_without_the_hessian_says_what_it_has_not_checked():
    assert "confounding was not checked" in jjm.fit(line_model(), hessian=False).verdict
    assert "not checked" not in jjm.fit(line_model()).verdict


def test_rounding_in_the_objective_is_not_taken_for_a_kink():
    # Which offsets leave the line search on a lucky low value depends on the processor, so try many.
    se = np.sqrt(least_squares(X, Y)[2][1, 1])
    for offset in [*range(200, 220), *range(2000, 2020), *range(20_000, 20_020)]:
        fit = jjm.fit(line_model(X + offset))
        assert (fit.status, fit.se["b"][1]) == ("gradient", pytest.approx(se, rel=1e-4)), offset


def test_missing_observations_are_left_out():
    gaps = np.where(np.arange(X.size) % 5 == 0, np.nan, Y)
    fit = jjm.fit(line_model(y=gaps))
    seen = ~np.isnan(gaps)
    assert fit.parameters["b"] == pytest.approx(least_squares(X[seen], Y[seen])[0], abs=1e-6)
    assert len(fit.observations) == 20


@pytest.mark.parametrize("fixed", [["b[0]"], {"b[0]": 0.0}, {"b": [True, False]}])
def test_fixing_one_element(fixed):
    fit = jjm.fit(line_model(fixed=fixed))
    assert fit.parameters["b"] == pytest.approx([0.0, X @ Y / (X @ X)], abs=1e-6)
    assert np.isnan(fit.se["b"][0]) and fit.se["b"][1] > 0


def test_fixing_everything_just_evaluates():
    fit = jjm.fit(line_model(fixed=["b", "sd"]))
    assert fit.converged and fit.status == "evaluated"
    assert fit.objective == pytest.approx(0.5 * Y @ Y + 0.5 * X.size * np.log(2 * np.pi))


def test_a_bound_that_binds_is_named():
    fit = jjm.fit(line_model(bounds={"b[1]": (-0.5, 1.0), "sd": (1e-6, None)}))
    assert fit.converged and fit.status == "bound" and fit.on_bound == ["b[1]"]
    assert fit.parameters["b"] == pytest.approx([np.mean(Y + 0.5 * X), -0.5], abs=1e-6)
    assert "b[1] (lower" in fit.warnings[0]
    assert np.isnan(fit.se["b"][1])
    assert fit.se["b"][0] == pytest.approx(fit.parameters["sd"] / np.sqrt(X.size), rel=1e-5)


@pytest.mark.parametrize("bounds", [(-3.0, 0.0), (-1e20, 1e20), (-0.9, 5.0), (None, 0.0)])
def test_a_bound_that_does_not_bind_changes_nothing_even_from_a_start_on_it(bounds):
    b, _, covariance = least_squares(X, Y)
    fit = jjm.fit(line_model(bounds={"b[1]": bounds, "sd": (1e-6, None)}))
    assert fit.status == "gradient"
    assert fit.parameters["b"] == pytest.approx(b, abs=1e-6)
    assert fit.se["b"] == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)


def test_a_prior_gives_the_conjugate_answer_and_goes_when_its_parameter_is_fixed():
    model = line_model(fixed={"b[1]": 0.0, "sd": 2.0}, priors={"b[0]": jjm.priors.Normal(5.0, 0.5)})
    fit = jjm.fit(model)
    precision = X.size / 4 + 4
    assert fit.parameters["b"][0] == pytest.approx((Y.sum() / 4 + 20) / precision, abs=1e-6)
    assert fit.se["b"][0] == pytest.approx(precision**-0.5)
    assert model.fix({"b[0]": 1.0}).components()["prior"] == 0
    kept = model.fix({"b[0]": 1.0}, keep_prior=True).components()["prior"]
    assert kept == pytest.approx(32 + np.log(0.5 * np.sqrt(2 * np.pi)))


def test_any_pytree_and_a_prior_that_is_a_function():
    class Pair(NamedTuple):
        left: float
        right: tuple

    def nll(p, data):
        return (p["pair"].left - 2) ** 2 + jnp.sum((p["pair"].right[0] - data) ** 2)

    start = {"pair": Pair(0, (np.zeros((2, 2)),))}
    fit = jjm.fit(jjm.Model(nll, start, 3.0, priors={"pair.left": lambda x: -(x**2)}))
    assert fit.parameters["pair"].left == pytest.approx(1.0, abs=1e-6)
    assert fit.parameters["pair"].right[0] == pytest.approx(np.full((2, 2), 3.0), abs=1e-6)
    assert list(fit.components) == ["nll", "prior"]


def wells(p, data):
    """Two wells in x. From x = 0 the slope leads left while y is 0, and right once y is near 5."""
    return (p["x"] ** 2 - 1) ** 2 + 0.3 * p["x"] + 0.5 * (p["y"] - 5) ** 2 - data * p["x"] * p["y"]


def test_phases_release_parameters_in_turn():
    lines = []
    model = jjm.Model(wells, {"x": 0.0, "y": 0.0}, 0.1, phases={"y": 2})
    assert jjm.fit(model, progress=lines.append).parameters["x"] < 0
    assert [text[:7] for text in lines if text.startswith("phase")] == ["phase 1", "phase 2"]
    assert jjm.fit(jjm.Model(wells, {"x": 0.0, "y": 5.0}, 0.1)).parameters["x"] > 0
    assert jjm.fit(jjm.Model(wells, {"x": 0.5, "y": 1.0}, 0.0, phases={"y": -1})).parameters["y"] == 1


def test_several_starts_find_the_lower_minimum_and_report_the_other():
    model = jjm.Model(wells, {"x": 0.9, "y": 5.0}, 0.0)
    assert jjm.fit(model).parameters["x"] > 0
    fit = jjm.fit(model, starts=12, jitter=2.0)
    assert fit.parameters["x"] == pytest.approx(np.roots([4, 0, -4, 0.3]).min(), abs=1e-5)
    assert "other minima" in fit.warnings[0] and fit.se["y"] == pytest.approx(1.0)


def test_a_start_on_a_saddle_is_not_taken_for_a_minimum():
    fit = jjm.fit(jjm.Model(lambda p, _: p[0] ** 2 + (p[1] ** 2 - 1) ** 2, np.zeros(2)))
    assert fit.converged and fit.objective == pytest.approx(0, abs=1e-10)


def test_rosenbrock_in_many_dimensions():
    def valley(p, _):
        return jnp.sum(100 * (p["x"][1:] - p["x"][:-1] ** 2) ** 2 + (1 - p["x"][:-1]) ** 2)

    fit = jjm.fit(jjm.Model(valley, {"x": np.zeros(60)}))
    assert fit.converged and fit.parameters["x"] == pytest.approx(np.ones(60), abs=1e-5)


def test_the_search_backs_off_from_nan():
    fit = jjm.fit(jjm.Model(lambda p, _: 1000 * p["x"] - jnp.log(p["x"]), {"x": 0.5}))
    assert fit.converged and fit.parameters["x"] == pytest.approx(1e-3, rel=1e-5)


@pytest.mark.parametrize("combine", [jnp.add, jnp.multiply])
def test_confounded_parameters_are_named_and_the_estimates_kept(combine):
    def nll(p, y):
        return jnp.sum((y - combine(p["a"], p["b"])) ** 2) + (p["c"] - 2) ** 2

    fit = jjm.fit(jjm.Model(nll, {"a": 1.0, "b": 3.0, "c": 0.0}, Y))
    assert fit.status == "singular" and not fit.converged and sorted(fit.confounded) == ["a", "b"]
    assert combine(fit.parameters["a"], fit.parameters["b"]) == pytest.approx(Y.mean(), abs=1e-6)
    assert np.isnan(fit.errors).all() and "unavailable" in fit.warnings[0]


@pytest.mark.parametrize("unit", [1e6, 1e12])
def test_confounding_in_large_units_is_not_taken_for_a_kink(unit):
    def nll(p, data):
        return 0.5 * (data["y"] - data["design"] @ p) ** 2

    for a, b, y in np.random.default_rng(0).normal(size=(8, 3, 30)):
        fit = jjm.fit(jjm.Model(nll, np.zeros(3), {"design": unit * np.column_stack([a, b, a + b]), "y": y}))
        assert fit.status == "singular" and len(fit.confounded) == 3


def test_a_parameter_with_no_effect_is_named():
    fit = jjm.fit(jjm.Model(lambda p, _: (p["a"] - 1) ** 2, {"a": 0.0, "idle": 1.0}))
    assert fit.confounded == ["idle"]


def test_a_minimum_on_a_kink_is_recognised():
    def nll(p, _):
        return 3 * jnp.abs(p["x"] - 2 * p["y"]) + (p["x"] - 1) ** 2 + (p["y"] - 1) ** 2

    fit = jjm.fit(jjm.Model(nll, {"x": -2.0, "y": 3.0}))
    assert fit.converged and fit.status == "kink" and np.isnan(fit.errors).all()
    assert [fit.parameters["x"], fit.parameters["y"]] == pytest.approx([1.2, 0.6], abs=1e-4)


@pytest.mark.parametrize(
    "nll", [lambda p, _: -p["x"], lambda p, _: jnp.where(p["x"] < 2, -p["x"], jnp.nan)], ids=["slope", "wall"]
)
def test_an_objective_with_no_minimum_does_not_converge(nll):
    assert not jjm.fit(jjm.Model(nll, {"x": 0.0})).converged


def test_an_optimum_at_infinity_is_flagged():
    fit = jjm.fit(jjm.Model(lambda p, _: jnp.exp(p["x"]), {"x": 0.0}))
    assert "x" in fit.warnings[0] and (not fit.converged or "without a finite optimum" in fit.warnings[0])


def test_new_data_and_fixed_values_are_traced_only_to_see_that_nothing_changed():
    traces = []

    def nll(p, data):
        traces.append(1)
        return jnp.sum((data - p["a"]) ** 2) + (p["b"] - p["a"]) ** 2

    jjm.fit(jjm.Model(nll, {"a": 0.0, "b": 0.0}, Y))
    assert len(traces) <= 3  # the check for changes, the gradient, and the residuals
    traces.clear()
    fit = jjm.fit(jjm.Model(nll, {"a": 0.0, "b": 0.0}, Y + 1).fix({"b": 2.0}))
    assert len(traces) == 1
    assert fit.parameters["a"] == pytest.approx((Y.sum() + Y.size + 2) / (Y.size + 1))


def test_a_start_that_is_not_finite_names_the_component():
    model = jjm.Model(lambda p, _: {"fine": p["x"] ** 2, "broken": jnp.log(p["x"])}, {"x": -1.0})
    with pytest.raises(InputError, match="'broken' is nan"):
        jjm.fit(model)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"b[1]": (1, 2)}}, r"starting value of b\[1\], 0, is outside its bounds, 1 to 2"),
        ({"bounds": {"sd": (2, 1)}}, "lower bound of 'sd'"),
        ({"bounds": {"b": {"a": (0, 1), "c": (0, 1)}}}, "bounds of 'b' must be"),
        ({"fixed": ["sdd"]}, "no parameter 'sdd'. Did you mean 'sd'"),
        ({"fixed": ["b[2]"]}, "no element '2'"),
        ({"fixed": {"b": [1.0, 2.0, 3.0]}}, r"shape \(2,\)"),
        ({"priors": {"sd": (1, 2)}}, "prior of 'sd' must be"),
        ({"priors": {"sd": jjm.priors.Normal(1, 0)}}, "positive sd"),
    ],
)
def test_bad_settings_name_the_parameter(options, message):
    with pytest.raises(InputError, match=message):
        line_model(**options)
