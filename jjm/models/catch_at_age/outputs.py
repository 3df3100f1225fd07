"""What a catch-at-age fit reports: derived quantities with standard errors, and details without."""

from typing import Any

import jax.numpy as jnp

from jjm.models.catch_at_age.dynamics import (
    Parameters,
    curve_recruits,
    population,
    take,
    vulnerable_to_fisheries,
)
from jjm.models.catch_at_age.objective import length_at_age
from jjm.models.catch_at_age.setup import Setup

BY_YEAR = ("stock", "year")
DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ssb", "biomass", "recruitment", "f"), BY_YEAR),
    "b0": ("regime",),
    **dict.fromkeys(("numbers", "natural_mortality", "f_at_age"), (*BY_YEAR, "age")),
    **dict.fromkeys(("selectivity", "catch_at_age"), ("fishery", "year", "age")),
    "catch": ("fishery", "year"),
    "index_selectivity": ("index", "year", "age"),
    **dict.fromkeys(("parent_ssb", "expected_recruitment"), BY_YEAR),
    "mean_length": ("growth_set", "age"),
}


def derived(p: Parameters, data: dict[str, Any]) -> dict[str, Any]:
    setup: Setup = data["setup"]
    stocks = population(p, setup)
    return {
        "ssb": stocks.spawning_biomass,
        "biomass": jnp.sum(stocks.numbers * setup.weight[:, None], axis=-1),
        "recruitment": stocks.numbers[..., 0],
        "f": jnp.mean(stocks.fishing_mortality, axis=-1),
        "b0": stocks.b0,
    }


def details(p: Parameters, data: dict[str, Any]) -> dict[str, Any]:
    setup: Setup = data["setup"]
    stocks, (fisheries, years) = population(p, setup), setup.fishing.shape
    caught = stocks.f_multiplier[..., None] * vulnerable_to_fisheries(stocks, setup)
    return {
        "numbers": stocks.numbers,
        "natural_mortality": stocks.natural_mortality,
        "f_at_age": stocks.fishing_mortality,
        "selectivity": stocks.selectivity,
        "index_selectivity": jnp.exp(take(stocks.log_block_selectivity, setup.selectivity.block[fisheries:])),
        "catch_at_age": caught,
        "catch": jnp.sum(caught * setup.fishery_weight, axis=-1),
        "parent_ssb": stocks.parents[:, -years:],
        "expected_recruitment": curve_recruits(stocks, setup, stocks.parents, setup.regimes.of_year)[
            :, -years:
        ],
        "mean_length": length_at_age(p, setup.weight.shape[1]),
    }
