"""What a stock reduction fit reports."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.per_recruit import equilibrium_recruits
from jjm.blocks.recruitment import expected_recruits
from jjm.models.catch_driven.indices import Parameters
from jjm.models.catch_driven.model import BY_YEAR, CURVE
from jjm.models.stock_reduction import dynamics
from jjm.models.stock_reduction.dynamics import Data
from jjm.models.stock_reduction.yields import (
    exploitation_rate,
    per_recruit,
    reference_yields,
    yield_per_recruit,
)

F_VALUES = np.linspace(0.0, 2.0, 101)  # of the yield-per-recruit curve
MCY_SHARE = 0.25  # method 1 of Annala et al. (1998)
MASSES = ("ssb0", "ssb_msy", "mcy", "cay", "cay_equilibrium", "yield_per_recruit")
DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ssb0", "ssb_msy", "f01", "mcy", "cay", "cay_equilibrium", "msy_on_limit"), ("stock",)),
    "biomass_over_bmsy": BY_YEAR,
    **dict.fromkeys(("numbers", "f_at_age"), (*BY_YEAR, "age")),
    "numbers_by_sex": (*BY_YEAR, "sex", "age"),
    "yield_per_recruit": ("stock", "fishing_mortality"),
}


def series(numbers: jax.Array, rate: jax.Array, data: Data) -> dict[str, jax.Array]:
    """Each [species, ...]."""
    return {
        "ssb": dynamics.spawning_biomass(numbers, data).T,
        "biomass": dynamics.recruited_biomass(numbers, data).T,
        "recruitment": jnp.sum(numbers[..., 0], axis=-1).T,
        "f": (rate @ data["fished_by"]).T,
    }


def derived(p: Parameters, data: Data) -> dict[str, Any]:
    stock = dynamics.population(p, data)
    biology, fit = stock.biology, dynamics.index_fit(p, data, stock)
    values, yields = series(stock.numbers[:-1], stock.exploitation, data), reference_yields(biology, data)
    current = dynamics.recruited_biomass(stock.numbers[data["last"] + 1], data)
    f = jnp.where(data["reference_f"] > 0, data["reference_f"], yields.f01)
    return values | {
        "depletion": values["biomass"] / biology.b0[:, None],
        "biomass_over_bmsy": values["biomass"] / yields.bmsy[:, None],
        "ssb_over_bmsy": values["ssb"] / yields.ssb_msy[:, None],
        "f_over_fmsy": values["f"] / yields.exploitation_msy[:, None],
        "b0": biology.b0,
        "ssb0": biology.ssb0,
        "r0": 2 * biology.r0,
        "current_biomass": current,
        "current_depletion": current / biology.b0,
        "msy": yields.msy,
        "bmsy": yields.bmsy,
        "ssb_msy": yields.ssb_msy,
        "fmsy": yields.exploitation_msy,
        "f01": yields.f01,
        "mcy": MCY_SHARE * f * biology.b0,
        "cay": exploitation_rate(f, p["M"]) * current,
        "cay_equilibrium": yield_per_recruit(f, biology, data) * 2 * biology.r0,
        "q": fit.q,
        "sigma": fit.sigma,
    }


def _curves(share: jax.Array, biology: dynamics.Biology, data: Data) -> dict[str, jax.Array]:
    """One point [species] of the yield and stock-recruit curves."""
    rate, spawners = jnp.full_like(biology.b0, share * data["max_exploitation"]), 1.2 * share * biology.ssb0
    each, curve = per_recruit(rate, biology, data), (biology.r0, biology.ssb0, biology.steepness)
    count = equilibrium_recruits("beverton_holt", each.spawning_biomass, *curve)
    return {
        "equilibrium_f": rate,
        "equilibrium_yield": count * each.catch,
        "equilibrium_ssb": count * each.spawning_biomass,
        "curve_ssb": spawners,
        "curve_recruitment": 2 * expected_recruits("beverton_holt", spawners, *curve),
    }


def details(p: Parameters, data: Data) -> dict[str, Any]:
    stock = dynamics.population(p, data)
    numbers, taken = jnp.swapaxes(stock.numbers[:-1], 0, 1), dynamics.catch_taken(stock, data)
    curve = jax.vmap(lambda f: yield_per_recruit(jnp.full_like(p["M"], f), stock.biology, data), out_axes=1)
    alive, vulnerable = jnp.sum(numbers, axis=2), jnp.sum(numbers * data["vulnerability"][:, None], axis=2)
    rate = (stock.exploitation @ data["fished_by"]).T[..., None]
    return {
        "numbers": alive,
        "f_at_age": rate * vulnerable / jnp.where(alive > 0, alive, 1.0),  # a share taken, as `f` is
        "numbers_by_sex": numbers,
        "catch": taken,
        "catch_shortfall": jnp.where(
            data["max_exploitation"] > stock.exploitation.T, 0.0, data["catch"] - taken
        ),
        "yield_per_recruit": curve(F_VALUES),
        **jax.vmap(lambda share: _curves(share, stock.biology, data), out_axes=1)(CURVE),
        "msy_on_limit": ~reference_yields(stock.biology, data).found,
    }
