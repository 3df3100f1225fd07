"""The ASPM's population and objective. Equation numbers are those of Johnston and Butterworth (2016)."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks.likelihoods import Normal
from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.survival import grow_older, survivorship
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.models.aspm.lengths import fit_lengths
from jjm.models.aspm.selectivity import Selectivity, by_year
from jjm.models.catch_driven.indices import IndexFit, Parameters, distribution, fit_indices, spread_leaf

LEAST_SHARE = 1e-12  # of B0: keeps ratios finite when a stock is gone

Data = Mapping[str, Any]


class Biology(NamedTuple):
    b0: jax.Array
    r0: jax.Array
    steepness: jax.Array
    m: jax.Array

    def recruits(self, spawning_biomass: Any) -> jax.Array:
        spawners = spawning_biomass + LEAST_SHARE * self.b0
        return expected_recruits("beverton_holt", spawners, self.r0, self.b0, self.steepness)


class Population(NamedTuple):
    biology: Biology
    selectivity: Selectivity  # [years, fleets, ages]
    deviations: jax.Array  # [years]
    numbers: jax.Array  # [years, ages], at the start of the year
    midyear: jax.Array  # [years, ages], just before the catch
    exploitable: jax.Array  # [years, fleets]
    demand: jax.Array  # [years]: the largest share of any age that the catches call for
    harvested: jax.Array  # [years, fleets, ages]: the share taken


def exploitable_biomass(biology: Biology, mass: jax.Array, midyear: jax.Array) -> jax.Array:
    """A.9, [..., fleets]."""
    return jnp.sum(mass * midyear[..., None, :], axis=-1) + LEAST_SHARE * biology.b0


def shares_taken(f: jax.Array, selectivity: jax.Array, ceiling: Any) -> jax.Array:
    """The share [..., fleets, ages] that each fleet takes: together, at most `ceiling` of any age."""
    wanted = f[..., None] * selectivity
    return wanted * ceiling / jnp.maximum(jnp.sum(wanted, axis=-2, keepdims=True), ceiling)


def survivors(biology: Biology, midyear: jax.Array, harvested: jax.Array) -> jax.Array:
    """A.2 and A.3: next year's numbers, with no recruits yet."""
    return grow_older(midyear * (1 - jnp.sum(harvested, axis=0)) * jnp.exp(-biology.m / 2), jnp.zeros(()))


def with_recruits(biology: Biology, numbers: jax.Array, deviation: Any, data: Data) -> jax.Array:
    """A.18: recruits follow the spawning biomass of their own year."""
    recruits = biology.recruits(jnp.sum(numbers * data["fecundity"])) * jnp.exp(deviation)
    return jnp.concatenate([recruits[None], numbers[1:]])


def population(p: Parameters, data: Data) -> Population:
    b0, per_recruit = jnp.exp(p["log_b0"]), survivorship(jnp.full(data["fecundity"].shape, p["M"]))
    biology = Biology(b0, b0 / jnp.sum(per_recruit * data["fecundity"]), p["steepness"], p["M"])
    selectivity, catch = by_year(p, data["blocks"]), data["catch"].T
    deviations = spread_leaf(p, "recruitment_deviation", data["deviation_year"])
    spared = 1 - spread_leaf(p, "extra_mortality", data["extra_mortality_year"])
    # Above the limit the penalty acts, and the catch is still taken whole. The ceiling only keeps fish alive.
    ceiling, half_year = 1 - (1 - data["max_exploitation"]) / 5, jnp.exp(-biology.m / 2)

    def year(numbers: jax.Array, given: tuple[Any, ...]) -> tuple[jax.Array, jax.Array]:
        selected, catch, deviation, spared = given
        numbers = with_recruits(biology, numbers, deviation, data) * spared
        f = catch / exploitable_biomass(biology, selected.mass, numbers * half_year)
        left = 1 - jnp.minimum(jnp.sum(f[:, None] * selected.numbers, axis=0), ceiling)
        return grow_older(numbers * left * half_year**2, jnp.zeros(())), numbers

    numbers = jax.lax.scan(year, biology.r0 * per_recruit, (selectivity, catch, deviations, spared))[1]
    midyear = numbers * half_year
    exploitable = exploitable_biomass(biology, selectivity.mass, midyear)
    f = catch / exploitable
    demand = jnp.max(jnp.sum(f[..., None] * selectivity.numbers, axis=1), axis=1)
    harvested = shares_taken(f, selectivity.numbers, ceiling)
    return Population(biology, selectivity, deviations, numbers, midyear, exploitable, demand, harvested)


def followed(exploitable: jax.Array, spawning_biomass: jax.Array, next_recruits: jax.Array) -> jax.Array:
    """All that an index may follow, [..., fleets + 2]."""
    return jnp.concatenate([exploitable, spawning_biomass[..., None], next_recruits[..., None]], axis=-1)


def index_fit(p: Parameters, data: Data, stock: Population) -> IndexFit:
    series = followed(stock.exploitable, stock.numbers @ data["fecundity"], jnp.roll(stock.numbers[:, 0], -1))
    return fit_indices(p, data, series[data["rows"].year, data["follows"][data["rows"].index]])


def objective(p: Parameters, data: Data) -> dict[str, Any]:
    stock = population(p, data)
    counts = jnp.arange(stock.demand.size) <= data["last"]
    terms: dict[str, Any] = {"index": distribution(data["rows"].errors, index_fit(p, data, stock))}
    if "lengths" in data:
        terms["lengths"] = fit_lengths(p, data, stock.selectivity.numbers * stock.numbers[:, None])[0]
    if "recruitment_deviation" in p:
        penalty = 0.5 * (p["recruitment_deviation"] / jnp.exp(p["log_sigma_r"])) ** 2  # A.35
        constant = data["normalised"] * (p["log_sigma_r"] + HALF_LOG_TWO_PI)
        fitted = counts.astype(float) @ data["deviation_year"]
        density = Normal("recruitment_deviation", 0.0, jnp.exp(p["log_sigma_r"])).where(fitted > 0)
        terms["recruitment"] = density.scored_as(fitted * (penalty + constant))
    # Past a whole age class the excess grows as a logarithm, so that a collapse leaves the gradient usable.
    demand = jnp.minimum(stock.demand, 1.0) + jnp.log(jnp.maximum(stock.demand, 1.0))
    excess = jnp.maximum(demand - data["max_exploitation"], 0.0)
    return terms | {"catch_penalty": data["shortfall_penalty"] * counts * excess**2}
