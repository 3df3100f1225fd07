import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import jjm

Z = 1.959963984540054


@pytest.mark.parametrize("thorough", [True, False])
def test_a_profile_is_least_squares_at_each_value(trend_fit, least_squares, thorough):
    slopes = np.linspace(0.04, 0.16, 17)
    table = jjm.profile(trend_fit, {"slope": slopes}, thorough=thorough)
    (_, best, _), covariance, lowest = least_squares()
    assert isinstance(table, pd.DataFrame) and table["converged"].all() and not table.warnings
    assert list(table.columns[:3]) == ["slope", "objective", "converged"]
    rises = [least_squares(slope=slope)[2] - lowest for slope in slopes]
    np.testing.assert_allclose(table["objective"] - trend_fit.objective, rises, atol=1e-8)
    last = [np.exp(least_squares(slope=slope)[0][0] + 6 * slope) for slope in slopes]
    np.testing.assert_allclose(table["size"], last, rtol=1e-6)
    assert table.sources == ["index:A", "index:B"]
    for parts in (table.components, table.sources):
        np.testing.assert_allclose(table[parts].sum(axis=1), table["objective"])
    limits = table.intervals[["lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(limits, best + Z * np.sqrt(covariance[1, 1]) * np.array([-1, 1]), rtol=1e-5)


@pytest.mark.parametrize("thorough", [True, False])
def test_a_failed_cell_is_flagged_and_changes_no_other(trend_fit, thorough):
    slopes = list(np.linspace(0.04, 0.16, 17))
    clean = jjm.profile(trend_fit, {"slope": slopes}, thorough=thorough)
    table = jjm.profile(trend_fit, {"slope": [*slopes[:3], 1.5, *slopes[3:]]}, thorough=thorough)
    assert list(table.index[~table["converged"]]) == [3] and np.isnan(table["delta"][3])
    assert "slope=1.5 (not finite)" in table.warnings[0]
    for column in ("objective", "delta", "size"):
        np.testing.assert_allclose(table[column].drop(3), clean[column], rtol=1e-6, atol=1e-9)
    pd.testing.assert_frame_equal(table.intervals, clean.intervals, rtol=1e-6)


def test_the_prior_of_a_profiled_parameter_is_accounted_for(trend):
    fit = jjm.fit(trend(priors={"slope": jjm.priors.Normal(0.05, 0.02)}))
    best = fit.parameters["slope"]
    table = jjm.profile(fit, {"slope": [best]})
    prior = 0.5 * ((best - 0.05) / 0.02) ** 2 + np.log(0.02 * np.sqrt(2 * np.pi))
    assert table["dropped_prior"][0] == pytest.approx(prior)
    assert table["objective"][0] == pytest.approx(fit.objective - prior, abs=1e-8)
    assert "dropped_prior" in table.warnings[0]
    kept = jjm.profile(fit, {"slope": [best]}, keep_prior=True)
    assert kept["objective"][0] == pytest.approx(fit.objective, abs=1e-8) and "dropped_prior" not in kept


def test_cells_on_a_bound_and_cells_with_nothing_left_to_estimate(trend, least_squares):
    fit = jjm.fit(trend(bounds={"log_q": (None, 0.2)}))
    table = jjm.profile(fit, {"slope": np.linspace(0.04, 0.16, 17)}, thorough=False)
    assert set(table["status"]) == {"bound"}
    assert table["objective"][0] == pytest.approx(jjm.fit(fit.model.fix({"slope": 0.04})).objective, abs=1e-7)
    whole = jjm.profile(fit, {"slope": [0.1], "level": [1.0, 1.1], "log_q": [0.0]})
    assert set(whole["status"]) == {"evaluated"}
    assert whole["objective"][1] == pytest.approx(fit.model.objective({"slope": 0.1, "level": 1.1}))


def test_each_cell_finds_the_lower_of_two_minima():
    class TwoWells(jjm.Model):
        def starts(self):
            return [self.vector({"x": x}) for x in (-1.0, 1.0)]

    def wells(p, data):
        return (p["x"] ** 2 - 1) ** 2 + p["tilt"] * p["x"]

    fit = jjm.fit(TwoWells(wells, {"x": 1.0, "tilt": -0.2}, fixed=["tilt"]))
    tilts, x = np.array([-0.3, -0.1, 0.1, 0.3]), np.linspace(-2, 2, 400_001)
    lowest = [np.min((x**2 - 1) ** 2 + tilt * x) for tilt in tilts]
    np.testing.assert_allclose(jjm.profile(fit, {"tilt": tilts})["objective"], lowest, atol=1e-8)

    minima = jjm.jitter(fit, 12, sd=2.0)
    roots = np.sort(np.roots([4, 0, -4, -0.2]))[[2, 0]]
    np.testing.assert_allclose(minima["objective"], (roots**2 - 1) ** 2 - 0.2 * roots, atol=1e-8)
    assert minima["starts"].sum() == 12 and not minima.warnings
    stuck = jjm.fit(jjm.Model(wells, {"x": -1.0, "tilt": -0.2}, fixed=["tilt"]))
    better = jjm.jitter(stuck, 12, sd=2.0)
    assert "A lower minimum exists" in better.warnings[0] and better.best["x"] == pytest.approx(roots[0])


def test_a_cell_that_is_no_unique_minimum_is_not_converged():
    model = jjm.Model(
        lambda p, _: (p["a"] + p["b"] - 1) ** 2 + (p["w"] * p["b"]) ** 2, {"a": 0.3, "b": 0.3, "w": 1.0}
    )
    fit = jjm.fit(model.fix({"w": 1.0}))
    assert list(jjm.profile(fit, {"w": [1.0, 0.5, 0.0]})["status"]) == ["gradient", "gradient", "singular"]


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({}, "a grid is a dict"),
        ({"slop": [1]}, "Did you mean 'slope'"),
        ({"slope": []}, "list of numbers"),
        ({"slope": ["a"]}, "list of numbers"),
        ({"slope": [0.1, np.nan]}, "finite"),
        ({"q": [1.0], "log_q": [0.0]}, "sets log_q twice"),
        ({"slope": np.zeros(1000), "level": np.zeros(1000)}, "100,000"),
    ],
)
def test_bad_grids_are_refused(trend_fit, grid, message):
    with pytest.raises(jjm.InputError, match=message):
        jjm.profile(trend_fit, grid)


def test_intervals_match_closed_forms_and_follow_transformations(trend_fit, least_squares):
    estimate, covariance, _ = least_squares()

    def limits(*weights):
        return estimate @ weights + Z * np.sqrt(weights @ covariance @ weights) * np.array([-1, 1])

    expected = {
        "slope": limits(0, 1, 0),
        "q": np.exp(limits(0, 0, 1)),
        "size": np.exp(limits(1, 6, 0)),
        "size[2001]": np.exp(limits(1, -5, 0)),
        "doubling": np.log(2) / limits(0, 1, 0)[::-1],
    }
    table = jjm.profile_interval(trend_fit, list(expected))
    np.testing.assert_allclose(table[["lower", "upper"]], list(expected.values()), rtol=1e-4)
    assert set(table["lower_status"]) == set(table["upper_status"]) == {"found"}
    for name, message in (("size[1990]", "no single element"), ("sise", "Did you mean 'size'")):
        with pytest.raises(jjm.InputError, match=message):
            jjm.profile_interval(trend_fit, name)


def test_a_limit_that_is_never_reached_is_the_bound_or_infinite():
    def objective(p, data):
        return jnp.where(p["x"] < 0, p["x"] ** 2, 1 - jnp.exp(-(p["x"] ** 2))) + 0.5 * p["y"] ** 2

    fit = jjm.fit(jjm.Model(objective, {"x": -0.5, "y": 0.5}, bounds={"y": (-1, None)}))
    table = jjm.profile_interval(fit, ["x", "y"])
    np.testing.assert_allclose(table[["lower", "upper"]], [[-Z / np.sqrt(2), np.inf], [-1, Z]], rtol=2e-4)
    assert table[["lower_status", "upper_status"]].to_numpy().tolist() == [
        ["found", "open"],
        ["bound", "found"],
    ]


def test_a_fit_on_a_kink_has_profile_intervals():
    def objective(p, data):
        return jnp.maximum(-8 * (p["x"] - 1), 2 * (p["x"] - 1)) + 0.5 * (p["y"] - p["x"]) ** 2

    fit = jjm.fit(jjm.Model(objective, {"x": 3.0, "y": 0.0}))
    rise = Z**2 / 2
    assert fit.status == "kink"
    assert fit.intervals["x"] == pytest.approx((1 - rise / 8, 1 + rise / 2), rel=1e-3)
    x = np.linspace(-2, 4, 60_001)

    def gap(y):
        return np.min(np.maximum(-8 * (x - 1), 2 * (x - 1)) + 0.5 * (y - x) ** 2) - rise

    assert fit.intervals["y"] == pytest.approx((brentq(gap, -5, 1), brentq(gap, 1, 5)), rel=1e-3)


def test_random_effects_are_integrated_out_in_every_cell():
    y = np.array([0.3, 1.9, 1.1, 2.6])

    def objective(p, data):
        return 0.5 * jnp.sum((data - p["u"]) ** 2 + (p["u"] - p["mean"]) ** 2)

    fit = jjm.fit(jjm.Model(objective, {"mean": 0.0, "u": np.zeros(4)}, y, random=["u"]))
    means = np.array([0.5, 1.0, 2.5])
    table = jjm.profile(fit, {"mean": means})
    # With u integrated out, each y has variance 2.
    np.testing.assert_allclose(table["objective"] - fit.objective, (means - y.mean()) ** 2, atol=1e-8)
    limits = jjm.profile_interval(fit, "mean")[["lower", "upper"]].to_numpy()[0]
    np.testing.assert_allclose(limits, y.mean() + Z * np.sqrt(0.5) * np.array([-1, 1]), atol=1e-3)
