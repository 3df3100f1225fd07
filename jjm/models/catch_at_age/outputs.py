"""What a catch-at-age fit reports: derived quantities with standard errors, and details without."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.reference_points import Goal
from jjm.models.catch_at_age import reference_points
from jjm.models.catch_at_age.cohorts import as_fished, next_deviation, without_fishing
from jjm.models.catch_at_age.dynamics import (
    Parameters,
    Population,
    curve_recruits,
    population,
    take,
    vulnerable_to_fisheries,
)
from jjm.models.catch_at_age.objective import length_at_age
from jjm.models.catch_at_age.reference_points import HIGHEST_F
from jjm.models.catch_at_age.reference_review import all_conditions as all_conditions
from jjm.models.catch_at_age.reference_review import review as review
from jjm.models.catch_at_age.replacement import replacement
from jjm.models.catch_at_age.setup import Setup
from jjm.models.projection import BMSY_YEARS, lowest_ratio

LAST_YEAR_GOALS: tuple[Goal, ...] = (0.35, 0.4, "f0.1")
CURRENT_GOALS: tuple[Goal, ...] = ("msy", 0.35, 0.4, "f0.1")
BY_YEAR = ("stock", "year")
MASSES_BY_STOCK = (
    *("current_bmsy", "current_msy", "projection_bmsy", "projection_msy"),
    *("ssb_at_f40", "mean_bmsy", "blim", "replacement_yield"),
)
RATES_BY_STOCK = (
    *("current_fmsy", "projection_fmsy", "f35", "f40", "f01", "replacement_f"),
    *("last_year_f35", "last_year_f40", "last_year_f01"),
)
FBARS_BY_STOCK = ("current_fbar_msy", "fbar35", "fbar40", "fbar01", "projection_fbar_msy")
DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ssb", "biomass", "recruitment", "f"), BY_YEAR),
    **dict.fromkeys(("ssb_over_bmsy", "f_over_fmsy", "fmsy", "bmsy", "msy", "spr"), BY_YEAR),
    **dict.fromkeys(("ssb_unfished", "ssb_over_unfished"), BY_YEAR),
    **dict.fromkeys(("fbar", "fbar_msy"), BY_YEAR),
    **dict.fromkeys(FBARS_BY_STOCK, ("stock",)),
    "b0": ("regime",),
    **dict.fromkeys((*MASSES_BY_STOCK, *RATES_BY_STOCK, "bmsy_over_b0", "replacement_status"), ("stock",)),
    **dict.fromkeys(("numbers", "natural_mortality", "f_at_age"), (*BY_YEAR, "age")),
    **dict.fromkeys(("selectivity", "catch_at_age"), ("fishery", "year", "age")),
    "catch": ("fishery", "year"),
    "index_selectivity": ("index", "year", "age"),
    **dict.fromkeys(("parent_ssb", "expected_recruitment"), BY_YEAR),
    "mean_length": ("growth_set", "age"),
    **{f"equilibrium_{name}": ("stock", "curve_point") for name in ("f", "yield", "ssb", "spr")},
    **dict.fromkeys(("curve_ssb", "curve_recruitment"), ("regime", "curve_point")),
}
IN_CATCH_UNITS = (
    *("ssb", "biomass", "b0", "catch", "parent_ssb", "ssb_unfished", "bmsy", "msy"),
    *(*MASSES_BY_STOCK, "equilibrium_yield", "equilibrium_ssb", "curve_ssb"),
)
RATES = ("f", "fmsy", "equilibrium_f", *RATES_BY_STOCK, "fbar", "fbar_msy", *FBARS_BY_STOCK)
CURVE_POINTS = np.linspace(0.0, 1.0, 121)


def derived(p: Parameters, data: dict[str, Any]) -> dict[str, Any]:
    """A reference point that does not exist is NaN, and `review` says so."""
    setup: Setup = data["setup"]
    stocks, years = population(p, setup), setup.fishing.shape[1]
    ssb, f = stocks.spawning_biomass, jnp.mean(stocks.fishing_mortality, axis=-1)

    # One search serves all cases: MSY by year, the last year's goals, the current ones, and projected MSY.
    own = jnp.concatenate([jnp.arange(years), jnp.full(len(LAST_YEAR_GOALS), setup.last)])
    cases = reference_points.conditions(stocks, setup, own, current=len(CURRENT_GOALS), future=1)
    root = reference_points.solve(cases, setup, ("msy",) * years + LAST_YEAR_GOALS + CURRENT_GOALS + ("msy",))
    as_estimated = jnp.pad(f.T, ((0, len(root.x) - years), (0, 0)))
    levels = jnp.stack([root.x, as_estimated, 0 * as_estimated])
    at_level = jax.vmap(lambda f: reference_points.equilibrium(cases, setup, f))(levels)
    spr = (at_level.spawning_per_recruit[1] / at_level.spawning_per_recruit[2])[:years].T

    solved = jnp.stack([root.x, at_level.spawning_biomass[0], at_level.catch[0]]).swapaxes(1, 2)
    missing = jnp.where(root.found, 0.0, jnp.nan).T  # added last, so that it reaches no derivative
    ratios = (
        jnp.stack([f, ssb]) / jnp.where(solved > 0, solved, 1.0)[:2, :, :years] + missing[None, :, :years]
    )
    ends = np.cumsum([years, len(LAST_YEAR_GOALS), len(CURRENT_GOALS)])
    by_year, last_year, current, future = jnp.split(solved + missing[None], ends, axis=2)

    age = setup.last - jnp.arange(len(root.x))[None]
    recent = (age >= 0) & (age < BMSY_YEARS)
    mean_bmsy, mean_b0 = jnp.mean(at_level.spawning_biomass[::2].swapaxes(1, 2), axis=2, where=recent[None])
    no_mean = jnp.sum(missing, axis=1, where=recent)

    unfished, projected = without_fishing(stocks, setup), cases.case(-1)
    strength = jnp.exp(next_deviation(p, stocks, setup))
    next_unfished = unfished.after(setup.last).ssb_under(setup, projected, strength)
    replaced = replacement(as_fished(stocks, setup).after(setup.last), setup, projected, strength)
    as_fbar = {}
    if setup.fbar_weights is not None:
        scaled = solved[0] * reference_points.fbar(cases.pattern, setup).T + missing
        as_fbar = {
            "fbar": reference_points.fbar(stocks.fishing_mortality, setup),
            "fbar_msy": scaled[:, :years],
            **_named(scaled[:, ends[1] :].T, *FBARS_BY_STOCK),
        }
    begun = jnp.any(setup.regimes.of_year.reshape(-1, 1) == np.arange(stocks.b0.size)[None], axis=0)
    return {
        "ssb": ssb,
        "biomass": jnp.sum(stocks.numbers * setup.weight_by_year, axis=-1),
        "recruitment": stocks.numbers[..., 0],
        "f": f,
        **as_fbar,
        **_named(ratios, "f_over_fmsy", "ssb_over_bmsy"),
        **_named(by_year, "fmsy", "bmsy", "msy"),
        "spr": spr,
        "ssb_unfished": unfished.ssb,
        "ssb_over_unfished": ssb / unfished.ssb,
        "b0": stocks.b0 + jnp.where(begun, 0.0, jnp.nan),
        **_named(current[..., 0], "current_fmsy", "current_bmsy", "current_msy"),
        **_named(future[..., 0], "projection_fmsy", "projection_bmsy", "projection_msy"),
        **_named(current[0, :, 1:].T, "f35", "f40", "f01"),
        **_named(last_year[0].T, "last_year_f35", "last_year_f40", "last_year_f01"),
        "ssb_at_f40": current[1, :, CURRENT_GOALS.index(0.4)],
        "mean_bmsy": mean_bmsy + no_mean,
        "bmsy_over_b0": mean_bmsy / jnp.where(mean_b0 > 0, mean_b0, 1.0) + no_mean,
        "blim": lowest_ratio(ssb, unfished.ssb, setup.last) * next_unfished,
        "replacement_yield": replaced.catch,
        "replacement_f": replaced.f,
    }


def _named(rows: jax.Array, *names: str) -> dict[str, jax.Array]:
    return dict(zip(names, jnp.unstack(rows), strict=True))


def details(p: Parameters, data: dict[str, Any]) -> dict[str, Any]:
    setup: Setup = data["setup"]
    stocks, (fisheries, years) = population(p, setup), setup.fishing.shape
    future = reference_points.conditions(stocks, setup, future=1).case(0)
    strength = jnp.exp(next_deviation(p, stocks, setup))
    replaced = replacement(as_fished(stocks, setup).after(setup.last), setup, future, strength)
    seen = jnp.exp(take(stocks.log_block_selectivity, setup.selectivity.block[fisheries:]))
    caught = stocks.f_multiplier[..., None] * vulnerable_to_fisheries(stocks, setup)
    return {
        "numbers": stocks.numbers,
        "natural_mortality": stocks.natural_mortality,
        "f_at_age": stocks.fishing_mortality,
        "selectivity": stocks.selectivity,
        "index_selectivity": seen * setup.index_ages[:, None],
        "catch_at_age": caught,
        "catch": jnp.sum(caught * setup.fishery_weight, axis=-1),
        "parent_ssb": stocks.parents[:, -years:],
        "expected_recruitment": curve_recruits(stocks, setup, stocks.parents, setup.regimes.of_year)[
            :, -years:
        ],
        "mean_length": length_at_age(p, stocks.numbers.shape[-1]),
        **_curves(stocks, setup),
        "replacement_status": replaced.status,
    }


def _curves(stocks: Population, setup: Setup) -> dict[str, Any]:
    """The equilibria under current conditions, closest together at low F, and each stock-recruit curve."""
    now = reference_points.conditions(stocks, setup, current=1)
    f = np.outer(HIGHEST_F * CURVE_POINTS**3, np.ones(len(setup.members)))
    level = reference_points.equilibrium(now, setup, jnp.asarray(f))
    counts = jnp.arange(-stocks.parents.shape[1], 0) + setup.fishing.shape[1] <= setup.last
    largest = take(
        jnp.max(counts[None] * stocks.parents, axis=1), setup.regimes.b0_position // stocks.parents.shape[1]
    )
    ssb = jnp.outer(1.1 * largest, jnp.asarray(CURVE_POINTS))
    return {
        "equilibrium_f": f.T,
        "equilibrium_yield": level.catch.T,
        "equilibrium_ssb": level.spawning_biomass.T,
        "equilibrium_spr": (level.spawning_per_recruit / level.spawning_per_recruit[:1]).T,
        "curve_ssb": ssb,
        "curve_recruitment": curve_recruits(stocks, setup, ssb, np.indices(ssb.shape)[0]),
    }
