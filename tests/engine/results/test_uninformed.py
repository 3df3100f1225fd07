"""A parameter that the data cannot reach is named, and a peel's outputs that rest on one are empty."""

import jax.numpy as jnp
import numpy as np
import pytest

import jjm

YEARS = np.arange(2001, 2007)
SEEN = np.array([[1.0, 2, 3, 4, 5, 6], [np.nan] * 4 + [20, 30]])


def two_surveys(p, _):
    return {"y": jjm.Normal("y", jnp.stack([p["level"], p["level"] + p["gap"]])[:, None], 1.0)}


def reported(p, _):
    return {"size": p["level"] * jnp.ones(6), "second": p["level"] + p["gap"]}


def model(**settings):
    return jjm.Model(
        two_surveys,
        {"level": 1.0, "gap": 0.0, "spare": 0.5},
        {"y": SEEN},
        derived=reported,
        dims={"size": ["year"]},
        coords={"year": YEARS},
        labels={"y": jjm.Labels("index", np.array([["old"], ["new"]]), YEARS)},
        **settings,
    )


def test_a_parameter_with_only_a_prior_is_named():
    fit = jjm.fit(model(priors={"spare": jjm.priors.Normal(0.3, 1.0), "gap": jjm.priors.Normal(0.0, 9.0)}))
    assert fit.converged and fit.parameters["spare"] == pytest.approx(0.3, abs=1e-5)
    assert [text[:36] for text in fit.warnings] == ["The data have no bearing on spare. W"]


def test_one_without_a_prior_is_named_even_without_the_hessian():
    assert " spare." in " ".join(jjm.fit(model(), hessian=False).warnings)


def test_a_peel_holds_what_only_removed_rows_inform_and_leaves_its_outputs_empty():
    whole = model(fixed=["spare"])
    fit = jjm.fit(whole.peel(2))
    table = fit.parameter_table.set_index("parameter")
    assert fit.converged and table["status"].to_dict() == {
        "gap": "held",
        "level": "estimated",
        "spare": "fixed",
    }
    assert np.isnan(table["estimate"]["gap"]) and np.isnan(fit.derived_values["second"])
    np.testing.assert_allclose(fit.derived_values["size"], [2.5] * 4 + [np.nan] * 2)
    rho = jjm.retro(jjm.fit(whole), 3).rho
    assert rho[["rho", "peels"]].to_numpy()[0] == pytest.approx([np.mean([3, 2.5, 2]) / 3.5 - 1, 3])


def test_the_series_rule_cuts_each_series_from_its_own_end_and_the_results_say_so():
    seen = np.array([[1.0, 2, 3, 4, np.nan, np.nan], [11, 12, 13, 14, 15, 16]])
    fit = jjm.fit(model(fixed={"spare": 0.0, "gap": 10.0}).with_observed({"y": seen}))
    by_calendar, by_series = jjm.retro(fit, 1), jjm.retro(fit, 1, rule="series")
    assert by_calendar.peels["size"][1] == pytest.approx(25 / 9)
    assert by_series.peels["size"][1] == pytest.approx(21 / 8)
    for result, rule in ((by_calendar, "calendar"), (by_series, "series")):
        assert result.rule == rule and list(result.rho["rule"]) == [rule]
        assert f"follow the {rule} rule" in result.warnings[0] and "of index:old." in result.warnings[0]
    with pytest.raises(jjm.InputError, match='"calendar" or "series"'):
        jjm.retro(fit, 1, rule="own")
