"""Data, priors and outside variables in the forms that people write them."""

from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jjm
from jjm import InputError
from jjm.analysis.bayes.priors import with_priors

Y = np.array([1.0, 2.5, 1.5, 4.0, 6.0])
LABELS = {"y": jjm.Labels("index", "survey", np.arange(2001, 2006))}
CENTRE = 0


def mean(p, data):
    return {"y": jjm.Normal("y", p["m"], 1.0)}


def estimate(function, data=None):
    return jjm.fit(jjm.Model(function, {"m": 0.0}, data)).parameters["m"]


def off_centre(m):
    return m - CENTRE


def test_a_changed_global_is_seen_and_the_earlier_fit_refused(monkeypatch):
    model = jjm.Model(lambda p, _: off_centre(p["m"]) ** 2, {"m": 1.0})
    earlier = jjm.fit(model)
    monkeypatch.setitem(globals(), "CENTRE", 3)
    assert jjm.fit(model).parameters["m"] == pytest.approx(3)
    with pytest.raises(InputError, match="has changed since this fit"):
        jjm.profile(earlier, {"m": [0.0]})
    with pytest.raises(InputError, match="has changed since this fit"):
        jjm.sample(earlier)


def test_a_closure_a_frame_and_an_object_edited_in_place_are_seen():
    outer, data = Y.copy(), (pd.DataFrame({"y": Y}), SimpleNamespace(y=Y))

    def nll(p, data):
        return (outer + data[0]["y"].to_numpy() + data[1].y - p["m"]) ** 2

    assert estimate(nll, data) == pytest.approx(9)
    outer += 1
    assert estimate(nll, data) == pytest.approx(10)
    data[0]["y"] += 1
    assert estimate(nll, data) == pytest.approx(11)
    data[1].y = Y + 1
    assert estimate(nll, data) == pytest.approx(12)


def test_a_fit_keeps_the_data_that_it_was_given():
    model = jjm.Model(mean, {"m": 0.0}, {"y": Y.copy()})
    earlier = jjm.fit(model)
    model.data["y"] += 10
    assert jjm.profile(earlier, {"m": [3.0]})["objective"][0] == pytest.approx(earlier.objective)
    model.data["y"] = Y + 1
    assert jjm.fit(model).parameters["m"] == pytest.approx(4)


def test_tuples_ragged_lists_and_data_sets():
    def groups(p, data):
        return sum(jnp.sum((each - p["m"]) ** 2) for each in [*data[0], data[1]["y"].values])

    assert estimate(mean, {"y": tuple(Y)}) == pytest.approx(3)
    assert estimate(groups, ([[1, 2], [3, 4, 5]], pd.DataFrame({"y": Y}).to_xarray())) == pytest.approx(3)


def test_a_peel_keeps_plain_arrays_plain_and_masked_values_out():
    def nll(p, data):
        return {"y": jjm.Normal("y", p["m"] + jnp.nanmean(jnp.asarray(data["y"])), 1.0)}

    model = jjm.Model(nll, {"m": 1.0}, {"y": np.ma.array(Y, mask=Y == 1)}, labels=LABELS)
    fit = jjm.fit(model.peel(1))
    assert list(fit.observations["observed"]) == [2.5, 1.5, 4.0]
    assert fit.parameters["m"] == pytest.approx(0, abs=1e-6)


def test_weights_by_column_are_reported_as_they_count():
    y, weight = np.arange(6.0).reshape(3, 2), np.array([[1.0, 3.0]])
    fit = jjm.fit(jjm.Model(mean, {"m": 0.0}, {"y": jjm.Observed(y, weight)}))
    assert fit.parameters["m"] == pytest.approx(33 / 12) and list(fit.observations["weight"]) == [1, 3] * 3


def test_a_column_of_weights_or_sds_does_not_count_every_row_many_times():
    with pytest.raises(InputError, match=r"weights of \(5, 1\)"):
        estimate(mean, {"y": jjm.Observed(Y, np.ones((5, 1)))})
    with pytest.raises(InputError, match=r"spread it to \(5, 5\)"):
        estimate(lambda p, _: {"y": jjm.Normal("y", p["m"], np.ones((5, 1)))}, {"y": Y[None]})


def test_the_pointwise_log_likelihood_carries_its_weights():
    weight = np.array([1.0, 2.0, 0.5, 0.0, 1.0])
    model = jjm.Model(mean, {"m": 0.0}, {"y": jjm.Observed(Y, weight)})
    found = model.problem.pointwise(jnp.array([2.0]))["y"]["log_prob"]
    assert np.asarray(found) == pytest.approx(-0.5 * weight * ((Y - 2) ** 2 + np.log(2 * np.pi)))


def test_a_numpyro_prior_keeps_its_parameter_within_its_range():
    model = jjm.Model(mean, {"m": 0.5}, {"y": Y}, bounds={"m": (-9, 9)}, priors={"m": dist.Uniform(0.0, 2.0)})
    fit = jjm.fit(model)
    assert fit.on_bound == ["m"] and fit.parameters["m"] == pytest.approx(2)
    assert jjm.fit(model.with_bounds({"m": (0, 5)})).parameters["m"] == pytest.approx(2)
    assert jjm.fit(model.with_priors({"m": dist.Uniform(0.0, 5.0)})).parameters["m"] == pytest.approx(3)
    assert jjm.fit(with_priors(model, {"m": dist.Uniform(4.0, 20.0)})).parameters["m"] == pytest.approx(4)
    half = model.with_priors({"m": dist.HalfNormal(1.0)})
    assert (half.lower[0], half.upper[0]) == (0, 9)


def test_a_numpyro_prior_has_no_density_off_its_support():
    model = jjm.Model(lambda p, _: 0.0, {"s": [0.5, 0.5]}, priors={"s": dist.Dirichlet(jnp.ones(2))})
    assert model.objective() == pytest.approx(0) and model.objective({"s": [0.5, 0.9]}) == np.inf


def test_fixing_by_natural_name_and_not_by_mask():
    model = jjm.Model(mean, {"m": [5.0, 6.0], "log_sd": 0.0}, fixed=["sd"])
    assert list(model.free) == [False, True, True]
    for values in ({"m": [True, False]}, ["m"]):
        with pytest.raises(InputError, match="names to numbers"):
            model.fix(values)
