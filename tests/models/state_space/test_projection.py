"""The first year of a forecast that no survey has seen, under each model of recruitment."""

from dataclasses import replace

import jax
import numpy as np
import pytest

from jjm.io.load import read_source
from jjm.models.projection import Year
from jjm.models.state_space.model import StateSpace
from jjm.models.state_space.spec import Group


def from_age_zero(spec):
    """The example with its ages counted from 0, and with only its egg survey, which ends with the catch."""
    groups = (Group((0,)), Group((1, 2, 3, 4)))
    eggs = replace(spec.surveys[1], first_age=0, sd=groups[:1], q=groups[:1])
    return replace(
        spec,
        first_age=0,
        last_age=4,
        biology=replace(spec.biology, **{name: each[:-1] for name, each in vars(spec.biology).items()}),
        catch=replace(spec.catch, first_age=0, sd=groups),
        surveys=(eggs,),
        **dict.fromkeys(("f_states", "f_sd", "n_sd"), groups),
    )


@pytest.mark.slow
@pytest.mark.parametrize("curve", ["random_walk", "mean", "beverton_holt"])
def test_every_age_gets_process_error(curve):
    spec = from_age_zero(read_source("simulated/state_space").spec)
    model = StateSpace(replace(spec, curve=curve, breaks=(2010,) if curve == "mean" else ()))
    random = np.random.default_rng(1)
    p, normal = (
        model.layout.unflatten(model.start + random.normal(0, 0.01, model.start.size)),
        random.normal(size=5),
    )
    projector = model.projector(biology_years=1)

    @jax.jit
    def first_year(p):
        start = projector.begin(p, projector.data)
        return projector.step(start.fixed, start.state, Year("f", 0.5, 0, normal, None), projector.data)[
            1
        ].series

    f = np.exp(p["log_f"][-1])[[0, 1, 1, 1, 1]]
    m, biology = spec.biology.natural_mortality[-1] * p["M"] / 0.2, spec.biology
    alive = np.exp(p["log_n"][-1] - f - m)
    older = np.array([*alive[:3], alive[3:].sum()]) * np.exp(np.exp(p["log_sd_survival"]) * normal[1:])
    ssb = older @ (np.exp(-0.2 * (0.5 * f + m)) * biology.maturity[-1] * biology.stock_weight[-1])[1:]
    if curve == "beverton_holt":
        median = np.exp(p["log_alpha"]) * ssb / (1 + np.exp(p["log_beta"]) * ssb)
    else:
        median = np.exp(p["log_n"][-1, 0] if curve == "random_walk" else p["log_mean_recruitment"][1])
    series = first_year(p)
    assert series["ssb"][0] == pytest.approx(ssb)
    assert series["recruitment"][0] == pytest.approx(median * np.exp(np.exp(p["log_sigma_r"]) * normal[0]))
