"""The parameters of a state-space model, with starting values from its data."""

from typing import NamedTuple

import numpy as np

from jjm.models.spec import Floats
from jjm.models.state_space.setup import CATCH, Arrangement, Sampling, mean_m

START_F = 0.3
START_SD = 0.5  # of recruits and of observations
START_STEP_SD = 0.3  # of survival and of F
START_ATANH_CORRELATION = 0.5
BOUNDS = {"M": (1e-4, 20.0), "error_loading": (-10.0, 10.0)}  # the second are SAM's


class Leaf(NamedTuple):
    start: Floats | float
    dims: tuple[str, ...] = ()


def _log_numbers(arranged: Arrangement) -> Floats:
    """The ln N that would give the catches at a constant F. Gaps follow the mean of their age."""
    spec, fleet = arranged.spec, arranged.setup.catch
    value, weight = arranged.observed[CATCH]
    z = START_F + spec.biology.natural_mortality
    log_n = np.full(z.shape, np.nan)
    log_n[slice(*fleet.rows), fleet.ages.any(axis=1)] = np.where(weight > 0, np.log(value), np.nan)
    log_n -= np.log(START_F * -np.expm1(-z) / z)
    seen = np.isfinite(log_n).any(axis=0)
    # Ages that are hardly caught were at least as many as their survivors.
    decline = np.cumsum(z.mean(axis=0)) - z.mean(axis=0)
    cohort = np.interp(spec.ages, spec.ages[seen], np.nanmean(log_n[:, seen], axis=0) + decline[seen])
    typical = np.maximum.accumulate(cohort[::-1])[::-1] - decline
    if spec.plus_group and len(cohort) > 2:
        typical[:-1] = np.maximum.accumulate(cohort[-2::-1])[::-1] - decline[:-1]
    return typical[None] + np.nan_to_num(log_n - (cohort - decline)[None]) / 2


def _log_f(arranged: Arrangement, log_n: Floats) -> Floats:
    """For each state, the mean ln F that takes the catches from those numbers."""
    setup, (value, weight) = arranged.setup, arranged.observed[CATCH]
    taken = (np.log(value) - log_n[slice(*setup.catch.rows)] @ setup.catch.ages) * weight
    of_state = setup.states @ setup.catch.ages
    counts = of_state @ weight.sum(axis=0)
    log_f = np.minimum(of_state @ taken.sum(axis=0) / np.maximum(counts, 1) + START_F, 0.0)
    return np.where(counts > 0, log_f, np.log(START_F))


def _log_q(arranged: Arrangement, numbers: Floats) -> Floats:
    """The mean log ratio of each group's observations to those numbers."""
    setup, count = arranged.setup, len(arranged.keys["q"].labels)

    def stock(survey: Sampling) -> Floats:
        weight = setup.stock_weight if survey.measures in ("ssb", "biomass") else 1.0
        mature = setup.maturity if survey.measures == "ssb" else 1.0
        return (numbers * weight * mature)[slice(*survey.rows)] @ survey.ages

    total, counts = np.zeros(count), np.zeros(count)
    for survey in setup.surveys:
        value, weight = arranged.observed[survey.entry]
        if survey.q is not None:
            total += (np.log(value / stock(survey)) * weight).sum(axis=0) @ survey.q
            counts += weight.sum(axis=0) @ survey.q
    return total / np.maximum(counts, 1)


def _recruitment(arranged: Arrangement, numbers: Floats) -> dict[str, Leaf]:
    """A curve starts through the mean recruits and SSB, at half its slope at the origin."""
    setup, log_recruits = arranged.setup, np.log(numbers[:, 0]).mean()
    log_ssb = np.log(np.sum(numbers * setup.maturity * setup.stock_weight, axis=1)).mean()
    if setup.curve == "random_walk":
        return {}
    if setup.curve == "mean":
        return {"log_mean_recruitment": Leaf(np.full(setup.periods.shape[1], log_recruits), ("period",))}
    crowding = np.log(2) if setup.curve == "ricker" else 1.0
    return {
        "log_alpha": Leaf(np.log(2) + log_recruits - log_ssb),
        "log_beta": Leaf(np.log(crowding) - log_ssb),
    }


def leaves(arranged: Arrangement) -> dict[str, Leaf]:
    coords, log_n = arranged.coords, _log_numbers(arranged)

    def each(dim: str, start: float) -> Leaf:
        return Leaf(np.full(len(coords[dim]), start), (dim,))

    found = {
        "log_n": Leaf(log_n, ("year", "age")),
        "log_f": Leaf(np.tile(_log_f(arranged, log_n), (len(log_n), 1)), ("year", "f_state")),
        "M": Leaf(mean_m(arranged.spec)),
        "log_sigma_r": Leaf(np.log(START_SD)),
        "log_sd_survival": each("survival_group", np.log(START_STEP_SD)),
        "log_sd_f": each("f_sd_group", np.log(START_STEP_SD)),
        "log_sd_observation": each("sd_group", np.log(START_SD)),
        "log_variance_link": each("sd_link_group", 0.0),
        "log_age_distance": each("distance_group", 0.0),
        "error_loading": each("age_pair", 0.0),
        "log_q": Leaf(_log_q(arranged, np.exp(log_n)), ("q_group",)),
        "log_q_power": each("power_group", 0.0),
        "log_catch_scale": each("scale_group", 0.0),
        **_recruitment(arranged, np.exp(log_n)),
    }
    if arranged.setup.f_correlation != "independent":
        found["atanh_f_correlation"] = Leaf(START_ATANH_CORRELATION)
    return {name: leaf for name, leaf in found.items() if np.size(leaf.start)}
