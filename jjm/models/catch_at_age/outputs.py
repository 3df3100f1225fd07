"""What a catch-at-age fit reports: derived quantities with standard errors, and details without."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.definition.model import Findings
from jjm.models.catch_at_age import reference_points
from jjm.models.catch_at_age.dynamics import (
    Parameters,
    Population,
    curve_recruits,
    population,
    take,
    vulnerable_to_fisheries,
)
from jjm.models.catch_at_age.objective import length_at_age
from jjm.models.catch_at_age.reference_points import CURRENT_GOALS, HIGHEST_F
from jjm.models.catch_at_age.setup import Setup

BY_YEAR = ("stock", "year")
DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ssb", "biomass", "recruitment", "f"), BY_YEAR),
    **dict.fromkeys(("ssb_over_bmsy", "f_over_fmsy", "fmsy", "bmsy", "msy", "spr"), BY_YEAR),
    **dict.fromkeys(("ssb_unfished", "ssb_over_unfished"), BY_YEAR),
    "b0": ("regime",),
    **dict.fromkeys(("current_fmsy", "current_bmsy", "current_msy"), ("stock",)),
    **dict.fromkeys(("f35", "f40", "f01", "replacement_yield"), ("stock",)),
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
    *(
        "ssb",
        "biomass",
        "b0",
        "catch",
        "parent_ssb",
        "ssb_unfished",
        "bmsy",
        "msy",
        "current_bmsy",
        "current_msy",
    ),
    *("replacement_yield", "equilibrium_yield", "equilibrium_ssb", "curve_ssb"),
)
RATES = ("f", "fmsy", "current_fmsy", "f35", "f40", "f01", "equilibrium_f")
CURVE_POINTS = np.linspace(0.0, 1.0, 121)


def derived(p: Parameters, data: dict[str, Any]) -> dict[str, Any]:
    """A reference point that does not exist is NaN, and `review` says so."""
    setup: Setup = data["setup"]
    stocks, years = population(p, setup), setup.fishing.shape[1]
    ssb, f = stocks.spawning_biomass, jnp.mean(stocks.fishing_mortality, axis=-1)
    cases = reference_points.conditions(
        p, stocks, setup, np.arange(years), current=len(CURRENT_GOALS), future=1
    )
    root = reference_points.solve(cases, setup, ("msy",) * years + CURRENT_GOALS + ("msy",))
    fished = jnp.pad(f.T, ((0, len(root.x) - years), (0, 0)))
    both = jax.vmap(lambda f: reference_points.equilibrium(cases, setup, f))(jnp.stack([root.x, fished]))
    unfished = reference_points.without_fishing(stocks, setup)[1]

    solved = jnp.stack([root.x, both.spawning_biomass[0], both.catch[0]]).swapaxes(1, 2)  # [3, S, cases]
    missing = jnp.where(root.found, 0.0, jnp.nan).T[None]  # added last, so that it reaches no derivative
    ratios = jnp.stack([f, ssb]) / jnp.where(solved > 0, solved, 1.0)[:2, :, :years] + missing[..., :years]
    by_year, current, _ = jnp.split(solved + missing, [years, years + len(CURRENT_GOALS)], axis=2)
    begun = jnp.any(setup.regimes.of_year.reshape(-1, 1) == np.arange(stocks.b0.size)[None], axis=0)
    return {
        "ssb": ssb,
        "biomass": jnp.sum(stocks.numbers * setup.weight[:, None], axis=-1),
        "recruitment": stocks.numbers[..., 0],
        "f": f,
        **dict(zip(("f_over_fmsy", "ssb_over_bmsy"), jnp.unstack(ratios), strict=True)),
        **dict(zip(("fmsy", "bmsy", "msy"), jnp.unstack(by_year), strict=True)),
        "spr": (both.spawning_per_recruit[1] / cases.unfished)[:years].T,
        "ssb_unfished": unfished,
        "ssb_over_unfished": ssb / unfished,
        "b0": stocks.b0 + jnp.where(begun, 0.0, jnp.nan),
        **dict(
            zip(("current_fmsy", "current_bmsy", "current_msy"), jnp.unstack(current[..., 0]), strict=True)
        ),
        **dict(zip(("f35", "f40", "f01"), jnp.unstack(current[0, :, 1:], axis=1), strict=True)),
        "replacement_yield": reference_points.replacement(stocks, setup, cases).catch,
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
        **_curves(p, stocks, setup),
    }


def _curves(p: Parameters, stocks: Population, setup: Setup) -> dict[str, Any]:
    """The equilibria under current conditions, closest together at low F, and each stock-recruit curve."""
    now = reference_points.conditions(p, stocks, setup, current=1)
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
        "equilibrium_spr": (level.spawning_per_recruit / now.unfished).T,
        "curve_ssb": ssb,
        "curve_recruitment": curve_recruits(stocks, setup, ssb, np.indices(ssb.shape)[0]),
    }


def review(fit: Findings) -> list[str]:
    """Which reference points do not exist."""
    values, years, notes = fit.derived_values, np.asarray(fit.model.coords["year"]), []
    limit = f"for F between 0 and {HIGHEST_F:g}"
    for s, stock in enumerate(fit.model.coords["stock"]):
        if not np.isfinite(values["ssb"][s]).all():
            continue  # the verdict says that the fit is not finite
        lacking = years[np.isnan(values["msy"][s]) & (years <= fit.model.last_year)]
        runs = np.split(lacking, np.flatnonzero(np.diff(lacking) > 1) + 1) if lacking.size else []
        spans = [f"{run[0]}–{run[-1]}" if run.size > 1 else str(run[0]) for run in runs]
        when = [f"in {', '.join(spans)}"] * bool(spans)
        when += ["under current conditions"] * bool(np.isnan(values["current_msy"][s]))
        if when:
            notes.append(
                f"The yield curve of {stock} has no maximum {limit} {' or '.join(when)}, "
                "so MSY, Fmsy, Bmsy and the ratios to them are missing there."
            )
        titles = {"f35": "F35%", "f40": "F40%", "f01": "F0.1"}
        if unmet := [title for name, title in titles.items() if np.isnan(values[name][s])]:
            notes.append(f"{stock} has no {' or '.join(unmet)} {limit}.")
    return notes
