"""The equations of stock reduction. Numbers are [species, sexes, ages]."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.survival import grow_older, survivorship
from jjm.models.catch_driven.indices import IndexFit, Parameters, distribution, fit_indices

LEAST_SHARE = 1e-30  # of B0: keeps ratios finite when a stock is gone

Data = Mapping[str, Any]


class Biology(NamedTuple):
    b0: jax.Array  # [species], recruited biomass
    ssb0: jax.Array  # [species], female spawning biomass
    r0: jax.Array  # [species], for each sex
    steepness: jax.Array  # [species]
    m: jax.Array  # [species, sexes, 1]


class Population(NamedTuple):
    biology: Biology
    numbers: jax.Array  # [years + 1, species, sexes, ages], at the start of each year and after the last
    exploitation: jax.Array  # [years, fisheries]


def recruited_biomass(numbers: jax.Array, data: Data) -> jax.Array:
    return jnp.einsum("...ska,ska->...s", numbers, data["weight"] * data["vulnerability"])


def spawning_biomass(numbers: jax.Array, data: Data) -> jax.Array:
    return jnp.einsum("...sa,sa->...s", numbers[..., 0, :], data["fecundity"])


def unfished(p: Parameters, data: Data) -> tuple[Biology, jax.Array]:
    m = p["M"][:, None, None] * data["relative_m"]
    by_age = jnp.broadcast_to(m, data["weight"].shape)
    per_recruit = survivorship(by_age) if data["plus_group"] else jnp.exp(m - jnp.cumsum(by_age, axis=-1))
    b0 = jnp.exp(p["log_b0"])
    r0 = b0 / recruited_biomass(per_recruit, data)
    numbers = r0[:, None, None] * per_recruit
    return Biology(b0, spawning_biomass(numbers, data), r0, p["steepness"], m), numbers


def exploitation_for(catch: jax.Array, biology: Biology, numbers: jax.Array, data: Data) -> jax.Array:
    """The rate [fisheries] that a catch calls for, before the cap."""
    return catch / (data["fished_by"] @ (recruited_biomass(numbers, data) + LEAST_SHARE * biology.b0))


def advance(biology: Biology, numbers: jax.Array, rate: jax.Array, strength: Any, data: Data) -> jax.Array:
    """Next year's numbers. Its recruits follow this year's spawning biomass before fishing."""
    parents = spawning_biomass(numbers, data) + LEAST_SHARE * biology.ssb0
    recruits = strength * expected_recruits(
        "beverton_holt", parents, biology.r0, biology.ssb0, biology.steepness
    )
    taken = (rate @ data["fished_by"])[:, None, None] * data["vulnerability"]
    alive = numbers * (1 - taken) * jnp.exp(-biology.m)
    alive = alive if data["plus_group"] else alive.at[..., -1].set(0.0)
    return grow_older(alive, jnp.stack([recruits, recruits], axis=1))


def population(p: Parameters, data: Data) -> Population:
    biology, first = unfished(p, data)
    first = first.at[..., 0].multiply(data["strength"][0][:, None])

    def year(numbers: jax.Array, given: tuple[Any, Any]) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        catch, strength = given
        rate = jnp.minimum(exploitation_for(catch, biology, numbers, data), data["max_exploitation"])
        following = advance(biology, numbers, rate, strength, data)
        return following, (following, rate)

    later, rate = jax.lax.scan(year, first, (data["catch"].T, data["strength"][1:]))[1]
    return Population(biology, jnp.concatenate([first[None], later]), rate)


def followed(biology: Biology, data: Data, numbers: Any, rate: Any, timing: Any, member: Any) -> jax.Array:
    """The recruited biomass that one index follows, once `timing` of the year's mortality has acted."""
    taken = timing * (rate @ data["fished_by"])[:, None, None] * data["vulnerability"]
    biomass = recruited_biomass(numbers * (1 - taken) * jnp.exp(-timing * biology.m), data)
    return member @ (biomass + LEAST_SHARE * biology.b0)


def index_fit(p: Parameters, data: Data, stock: Population) -> IndexFit:
    rows = data["rows"]
    by_row = (stock.numbers[rows.year], stock.exploitation[rows.year], rows.timing[rows.index])
    biomass = jax.vmap(partial(followed, stock.biology, data))(*by_row, data["follows"][rows.index])
    return fit_indices(p, data, biomass)


def catch_taken(stock: Population, data: Data) -> jax.Array:
    """[fisheries, years]"""
    return stock.exploitation.T * (data["fished_by"] @ recruited_biomass(stock.numbers[:-1], data).T)


def objective(p: Parameters, data: Data) -> dict[str, Any]:
    stock = population(p, data)
    terms: dict[str, Any] = {"index": distribution(data["rows"].errors, index_fit(p, data, stock))}
    if data["shortfall_penalty"] is not None:
        catch = data["catch"]
        counts = (catch > 0) & (jnp.arange(catch.shape[1]) <= data["last"])[None]
        missed = jnp.log(jnp.where(counts, catch, 1.0) / jnp.where(counts, catch_taken(stock, data), 1.0))
        terms["catch_penalty"] = data["shortfall_penalty"] * missed**2
    return terms
