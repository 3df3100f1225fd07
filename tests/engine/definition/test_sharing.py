"""Shared parameters, on group means whose estimates and errors have closed forms."""

import json

import numpy as np
import pytest

import jjm
from tests.tmb.examples import build

Y = np.array([[1.0, 2.0, 3.0, 6.0], [4.0, 5.0, 7.0, 8.0], [2.0, 3.0, 5.0, 10.0]])
POOLED = Y[[0, 2]].mean()


def means(p, data):
    return jjm.Normal("y", p["mean"][:, None] + p["shift"], 1.0)


def model_of(**settings):
    settings = {"fixed": ["shift"]} | settings
    return jjm.Model(means, {"mean": [0.0, 1.0, 2.0], "shift": 0.0}, {"y": Y}, **settings)


@pytest.fixture(scope="module")
def fit():
    return jjm.fit(model_of(shared={"mean": ["a", "b", "a"]}))


def test_elements_with_one_key_have_one_estimate(fit):
    assert fit.parameters["mean"] == pytest.approx([POOLED, 6.0, POOLED])
    assert fit.se["mean"] == pytest.approx(np.array([8, 4, 8]) ** -0.5)
    assert list(fit.covariance) == ["mean[0]", "mean[1]"]
    assert "2 estimated, 1 fixed" in repr(fit)


def test_ways_to_say_it(fit):
    listed = model_of().share([["mean[2]", "mean[0]"]])
    assert listed.layout == fit.model.layout
    assert listed.parameters["mean"].tolist() == [1.0, 1.0, 1.0]
    assert listed.fix({"mean[2]": 5.0}).parameters["mean"].tolist() == [5.0, 1.0, 5.0]
    assert listed.share("mean").elements.names == ["mean[0]", "shift"]
    assert model_of(shared={"mean": [0, np.nan, 0]}).free.tolist() == [True, False, False]
    assert model_of(fixed=[], shared=[["shift", "mean[1]"]]).parameters["shift"] == 0.5


def test_a_shared_prior_counts_once():
    prior = {"mean": jjm.priors.Penalty(0.0, 1.0)}
    for model in (model_of(priors=prior, shared=["mean"]), model_of(shared=["mean"]).with_priors(prior)):
        assert model.components({"mean": 3.0})["prior"] == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shared": [["mean", "shift"]], "fixed": {"shift": 0.0}}, "only some are estimated"),
        ({"shared": ["mean"], "fixed": ["mean"]}, "fixed at different values"),
        ({"shared": ["mean"], "random": ["mean[0]"]}, "only some are random"),
        ({"shared": ["mean"], "bounds": {"mean[0]": (-1, 0.5), "mean[2]": (1, 3)}}, "bounds do not meet"),
        ({"shared": ["mean"], "priors": {"mean": jjm.priors.Normal([0, 0, 5], 1)}}, "priors differ"),
        ({"shared": {"mean": [0, 0]}}, r"has shape \(3,\)"),
        ({"shared": ["mean[0]", "mean[1]"]}, "nothing to share with"),
    ],
)
def test_what_cannot_share(settings, message):
    with pytest.raises(jjm.InputError, match=message):
        model_of(**settings)


def test_shared_elements_cannot_be_fixed_apart(fit):
    with pytest.raises(jjm.InputError, match="share a parameter"):
        fit.model.fix({"mean": [1.0, 2.0, 3.0]})


@pytest.mark.slow
def test_sharing_survives_files_profiles_and_sampling(fit, tmp_path):
    jjm.save_fit(fit, tmp_path)
    assert jjm.open_fit(tmp_path).se["mean"] == pytest.approx(fit.se["mean"])
    with pytest.raises(jjm.InputError, match="not those of"):
        jjm.open_fit(tmp_path, model=model_of(shared={"mean": [0, 1, 1]}))
    opened = jjm.open_fit(tmp_path, model=fit.model)
    profile = jjm.profile(opened, {"mean[2]": [POOLED - 1, POOLED + 0.5]})
    assert list(profile["objective"] - fit.objective) == pytest.approx([4.0, 1.0])
    draws = np.asarray(jjm.sample(opened, draws=400, warmup=200, chains=2).group_data("posterior")["mean"])
    assert np.array_equal(draws[..., 0], draws[..., 2])
    assert draws[..., 2].std() == pytest.approx(8**-0.5, rel=0.15)


@pytest.mark.slow
def test_tmbs_map(reference):
    tmb = json.loads((reference / "tmb" / "simple" / "expected.json").read_text())
    fit = jjm.fit(build("simple", reference / "tmb").share(["beta"]))
    assert fit.objective == pytest.approx(tmb["shared_beta_objective"][0], abs=1e-4)
