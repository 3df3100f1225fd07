"""The ASPM, a year at a time into the future, with the selectivities of its last year."""

from typing import Any

import jax
import jax.numpy as jnp

from jjm.models.aspm import dynamics
from jjm.models.aspm.dynamics import Data
from jjm.models.aspm.outputs import catch_taken, maximum_yield, series
from jjm.models.catch_driven.future import index_constants, next_deviation, observe
from jjm.models.catch_driven.indices import Parameters
from jjm.models.projection import Outcome, Start, Year, beside_unfished, lowest_ratio


def begin(p: Parameters, data: Data) -> Start:
    stock, last, sigma = dynamics.population(p, data), data["last"], data["future_sigma"]
    # MSY takes its selectivities from the last year with a catch, which need not be those projected.
    held = jax.tree.map(lambda values: jnp.broadcast_to(values[last], values.shape), stock.selectivity)
    msy = maximum_yield(stock._replace(selectivity=held), data)
    if sigma is None:
        sigma = jnp.exp(p["log_sigma_r"]) if "log_sigma_r" in p else 0.0
    fixed = {
        "biology": stock.biology,
        "selectivity": jax.tree.map(lambda values: values[last], stock.selectivity),
        "f": data["catch"][:, last] / stock.exploitable[last],
        "fmsy": msy.f,
        "sigma": jnp.asarray(sigma),
        "indices": index_constants(p, data, dynamics.index_fit(p, data, stock)),
    }
    unfished = dynamics.population(p, {**data, "catch": 0 * data["catch"]})

    def state(stock: dynamics.Population) -> tuple[jax.Array, jax.Array]:
        numbers = dynamics.survivors(stock.biology, stock.midyear[last], stock.harvested[last])
        return numbers, stock.deviations[last]

    ssb, unfished_ssb = ((it.numbers @ data["fecundity"])[None] for it in (stock, unfished))
    found = msy.found.astype(float)
    return Start(
        fixed,
        (state(stock), state(unfished)),
        b0=stock.biology.b0[None],
        bmsy=msy.spawning_biomass,
        has_bmsy=found,
        has_fmsy=found,
        fmsy=msy.harvest_rate,
        lowest_ratio=lowest_ratio(ssb, unfished_ssb, last),
    )


def step(fixed: Any, states: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
    return beside_unfished(_one_year, "ssb", fixed, states, year, data)


def _one_year(fixed: Any, state: Any, year: Year, data: Data) -> tuple[Any, Outcome]:
    (numbers, deviation), biology, selectivity = state, fixed["biology"], fixed["selectivity"]
    # A recruitment index sees next year's recruits, so deviations are drawn a year ahead. Only the first
    # year has to draw its own.
    process = fixed["sigma"], data["autocorrelation"]
    deviation = jnp.where(year.elapsed == 0, next_deviation(deviation, *process, year.normal[0]), deviation)
    following = next_deviation(deviation, *process, year.normal[1])

    numbers = dynamics.with_recruits(biology, numbers, deviation, data)
    midyear, cap = numbers * jnp.exp(-biology.m / 2), data["max_exploitation"]
    exploitable = dynamics.exploitable_biomass(biology, selectivity.mass, midyear)
    f = year.target * fixed[year.kind] if year.kind in ("f", "fmsy") else year.target / exploitable
    f = jnp.minimum(f, cap / jnp.max(selectivity.numbers, axis=1))
    harvested = dynamics.shares_taken(f, selectivity.numbers, cap)
    catch, left = (
        catch_taken(selectivity, harvested, midyear),
        dynamics.survivors(biology, midyear, harvested),
    )

    values = series(numbers, midyear, catch, data)
    recruits = dynamics.with_recruits(biology, left, following, data)[0]
    seen = dynamics.followed(exploitable, values["ssb"][0], recruits)[data["follows"]]
    return (left, following), Outcome(values, catch, observe(fixed["indices"], seen, year, data), numbers)
