"""The joint density against SciPy's, cell by cell, for the options that no reference stock has."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

import jjm
from jjm.io.load import read_source
from jjm.models.state_space.model import StateSpace
from jjm.models.state_space.spec import Group


@pytest.fixture(scope="module")
def case():
    """No plus group, a survey with one and with gaps, and indices of biomass and of numbers."""
    spec = read_source("simulated/state_space").spec
    spring, eggs = spec.surveys
    values = spring.values.copy()
    values[[3, 7, 7], [1, 0, 2]] = np.nan
    surveys = (
        replace(
            spring, values=values, plus_group=True, correlation="ar1", distance=(Group((1,)), Group((2, 3)))
        ),
        replace(eggs, name="Weighed", measures="biomass", timing=0.5, sd=(Group((1,), "both"),)),
        replace(eggs, name="Counted", measures="numbers", timing=0.75, sd=(Group((1,), "both"),), q=()),
    )
    model = StateSpace(replace(spec, surveys=surveys, plus_group=False, curve="ricker"))
    x = model.start + 0.1 * np.random.default_rng(0).standard_normal(model.start.size)
    p = model.layout.unflatten(x)
    n, f = np.exp(p["log_n"]), np.exp(p["log_f"])[:, [0, 1, 2, 3, 3]]
    m = spec.biology.natural_mortality * p["M"] / np.mean([0.3, 0.2, 0.2])
    return model.spec, p, n, f + m, model.components(x)


def test_without_a_plus_group_the_oldest_fish_die(case):
    spec, p, n, z, components = case
    ssb = np.sum(n * np.exp(-0.2 * z) * spec.biology.maturity * spec.biology.stock_weight, axis=1)[:-1]
    recruits = p["log_alpha"] + np.log(ssb) - np.exp(p["log_beta"]) * ssb
    expected = norm.logpdf(p["log_n"][1:, 0], recruits, np.exp(p["log_sigma_r"])).sum()
    expected += norm.logpdf(
        p["log_n"][1:, 1:], (p["log_n"] - z)[:-1, :-1], np.exp(p["log_sd_survival"])
    ).sum()
    assert components["n_process"] == pytest.approx(-expected, rel=1e-10)


def test_a_surveys_plus_group_sums_older_ages_and_its_gaps_drop_out(case):
    spec, p, n, z, components = case
    alive = n * np.exp(-0.125 * z)
    mean = np.log(np.column_stack([alive[:, :3], alive[:, 3:].sum(axis=1)])) + p["log_q"][[0, 1, 2, 2]]
    position = np.cumsum([0, *np.exp(p["log_age_distance"])[[0, 1, 1]]])
    covariance = np.exp(2 * p["log_sd_observation"][1]) * 0.5 ** np.abs(np.subtract.outer(position, position))
    expected = 0.0
    for errors in np.log(spec.surveys[0].values) - mean:
        seen = np.isfinite(errors)
        expected += multivariate_normal.logpdf(errors[seen], cov=covariance[np.ix_(seen, seen)])
    assert components["index_Spring"] == pytest.approx(-expected, rel=1e-10)


def test_indices_of_totals_are_taken_at_their_time_and_can_share_an_sd(case):
    spec, p, n, z, components = case
    observed, sd = np.log(spec.surveys[1].values[:, 0]), np.exp(p["log_sd_observation"][2])
    biomass = np.sum(n * np.exp(-0.5 * z) * spec.biology.stock_weight, axis=1)[10:30]
    numbers = np.sum(n * np.exp(-0.75 * z), axis=1)[10:30]
    for name, mean in (("Weighed", np.log(biomass) + p["log_q"][3]), ("Counted", np.log(numbers))):
        assert components[f"index_{name}"] == pytest.approx(-np.nansum(norm.logpdf(observed, mean, sd)))


def test_m_is_the_mean_over_the_ages_of_fbar():
    assert jjm.load("simulated/state_space").parameters["M"] == pytest.approx((0.3 + 0.2 + 0.2) / 3)
