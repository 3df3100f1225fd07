"""What an ASPM fit reports, MSY included."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks.per_recruit import PerRecruit, equilibrium_recruits, pulse_per_recruit
from jjm.blocks.reference_points import reference_points
from jjm.models.aspm.dynamics import Data, Population, index_fit, population
from jjm.models.aspm.lengths import fit_lengths
from jjm.models.aspm.selectivity import at_length
from jjm.models.catch_driven.indices import Parameters
from jjm.models.catch_driven.model import BY_YEAR, CURVE

DIMS: dict[str, tuple[str, ...]] = {
    "length_sigma": ("length_set",),
    **dict.fromkeys(("numbers", "f_at_age"), (*BY_YEAR, "age")),
    **dict.fromkeys(("selectivity", "effective_weight", "catch_at_age"), ("fishery", "year", "age")),
    **dict.fromkeys(("exploitable_biomass", "fleet_harvest_rate"), ("fishery", "year")),
    **dict.fromkeys(("largest_share_taken", "parent_ssb", "expected_recruitment", "ssb_unfished"), BY_YEAR),
    "selectivity_at_length": ("selectivity_period", "length"),
    "msy_on_limit": ("stock",),
}


class Msy(NamedTuple):
    catch: jax.Array
    spawning_biomass: jax.Array
    harvest_rate: jax.Array
    f: jax.Array  # [fleets]
    found: jax.Array  # false where yield still rises at `max_exploitation`


def _current_fishing(stock: Population, data: Data) -> tuple[jax.Array, Any, Any]:
    """The last year of any catch: the fleets' F, scaled to take all of some age, and its per-recruit sums."""
    biology, years = stock.biology, jnp.arange(stock.demand.size)
    year = jnp.max(jnp.where((data["catch"].sum(axis=0) > 0) & (years <= data["last"]), years, 0))
    f = data["catch"][:, year] / stock.exploitable[year] / stock.demand[year]
    harvested, landed = (f @ each[year] for each in stock.selectivity)
    by_age = (data["fecundity"], data["blocks"].midyear_weight * jnp.exp(-biology.m / 2))

    def per_recruit(share: jax.Array) -> PerRecruit:
        return pulse_per_recruit(biology.m, share * harvested, share * landed, *by_age, timing=0.5)

    def recruits(spawning: jax.Array) -> jax.Array:
        return equilibrium_recruits("beverton_holt", spawning, biology.r0, biology.b0, biology.steepness)

    return f, jax.vmap(per_recruit), recruits


def maximum_yield(stock: Population, data: Data) -> Msy:
    f, per_recruit, recruits = _current_fishing(stock, data)
    point, found = reference_points(
        per_recruit, recruits, ["msy"], unfished=1.0, upper=data["max_exploitation"]
    )
    return Msy(point.catch, point.spawning_biomass, point.catch / point.biomass, point.f * f, found)


def _curves(stock: Population, data: Data) -> dict[str, jax.Array]:
    _, per_recruit, recruits = _current_fishing(stock, data)
    each = per_recruit(CURVE**2 * data["max_exploitation"])
    count, spawners = recruits(each.spawning_biomass), 1.5 * CURVE * stock.biology.b0
    values = {
        "equilibrium_f": each.catch / each.biomass,
        "equilibrium_yield": count * each.catch,
        "equilibrium_ssb": count * each.spawning_biomass,
        "curve_ssb": spawners,
        "curve_recruitment": stock.biology.recruits(spawners),
    }
    return {name: value[None] for name, value in values.items()}


def catch_taken(selectivity: Any, harvested: jax.Array, midyear: jax.Array) -> jax.Array:
    """[..., fleets]"""
    return jnp.sum(harvested * effective_weight(selectivity) * midyear[..., None, :], axis=-1)


def effective_weight(selectivity: Any) -> jax.Array:
    """A.8; zero at an age that the fleet never catches."""
    return selectivity.mass / jnp.where(selectivity.numbers > 0, selectivity.numbers, 1.0)


def series(numbers: jax.Array, midyear: jax.Array, catch: jax.Array, data: Data) -> dict[str, jax.Array]:
    """Each [1, ...]. The harvest rate is the catch over the whole stock's biomass at mid-year."""
    values = {
        "ssb": numbers @ data["fecundity"],
        "biomass": numbers @ data["weight"],
        "recruitment": numbers[..., 0],
        "f": jnp.sum(catch, axis=-1) / (midyear @ data["blocks"].midyear_weight),
    }
    return {name: value[None] for name, value in values.items()}


def derived(p: Parameters, data: Data) -> dict[str, Any]:
    stock = population(p, data)
    msy, fit, biology = maximum_yield(stock, data), index_fit(p, data, stock), stock.biology
    catch = catch_taken(stock.selectivity, stock.harvested, stock.midyear)
    values = series(stock.numbers, stock.midyear, catch, data)
    values |= {
        "depletion": values["ssb"] / biology.b0,
        "ssb_over_bmsy": values["ssb"] / msy.spawning_biomass[None],
        "f_over_fmsy": values["f"] / msy.harvest_rate[None],
        "b0": biology.b0[None],
        "r0": biology.r0[None],
        "msy": msy.catch,
        "bmsy": msy.spawning_biomass,
        "fmsy": msy.harvest_rate,
        "q": fit.q,
        "sigma": fit.sigma,
    }
    if "lengths" in data:
        values["length_sigma"] = fit_lengths(p, data, stock.selectivity.numbers * stock.numbers[:, None])[1]
    return values


def details(p: Parameters, data: Data) -> dict[str, Any]:
    stock = population(p, data)
    catch = catch_taken(stock.selectivity, stock.harvested, stock.midyear)
    by_fleet = {
        "selectivity": stock.selectivity.numbers,
        "effective_weight": effective_weight(stock.selectivity),
        "catch_at_age": stock.harvested * stock.midyear[:, None],
        "catch": catch,
        "catch_shortfall": jnp.where(catch < (1 - 1e-9) * data["catch"].T, data["catch"].T - catch, 0.0),
        "exploitable_biomass": stock.exploitable,
        "fleet_harvest_rate": catch / stock.exploitable,
    }
    spared = 1 - (data["extra_mortality_year"] @ p["extra_mortality"] if "extra_mortality" in p else 0.0)
    parents = stock.numbers @ data["fecundity"] / spared
    values = {name: jnp.swapaxes(value, 0, 1) for name, value in by_fleet.items()} | {
        "numbers": stock.numbers[None],
        "f_at_age": jnp.sum(stock.harvested, axis=1)[None],  # a share taken, as this model's `f` is
        "largest_share_taken": stock.demand[None],
        "parent_ssb": parents[None],
        "expected_recruitment": stock.biology.recruits(parents)[None],
        "ssb_unfished": population(p, {**data, "catch": 0 * data["catch"]}).numbers[None] @ data["fecundity"],
        **_curves(stock, data),
        "msy_on_limit": ~maximum_yield(stock, data).found,
    }
    return values | (
        {"selectivity_at_length": at_length(p, data["blocks"])} if "selectivity_centre" in p else {}
    )
