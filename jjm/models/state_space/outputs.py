"""What a state-space fit reports: derived quantities with standard errors, and details without."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.definition.model import Findings
from jjm.models.state_space.equations import (
    Parameters,
    caught,
    expected_numbers,
    on_curve,
    parent_ssb,
    population,
)
from jjm.models.state_space.reference_points import GOALS, HIGHEST_F, Current, has_curve
from jjm.models.state_space.setup import Setup

BY_YEAR = ("stock", "year")
DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("ssb", "biomass", "recruitment", "fbar", "f", "ssb_over_bmsy", "f_over_fmsy"), BY_YEAR),
    **dict.fromkeys(("current_fmsy", "current_bmsy", "current_msy", "b0", *GOALS), ("stock",)),
    **dict.fromkeys(("numbers", "natural_mortality", "f_at_age", "numbers_deviation"), (*BY_YEAR, "age")),
    **dict.fromkeys(("selectivity", "catch_at_age"), ("fishery", "year", "age")),
    "catch": ("fishery", "year"),
    **dict.fromkeys(("parent_ssb", "expected_recruitment"), BY_YEAR),
    **{f"equilibrium_{name}": ("stock", "curve_point") for name in ("f", "yield", "ssb", "spr")},
    **dict.fromkeys(("curve_ssb", "curve_recruitment"), ("stock", "curve_point")),
}
IN_CATCH_UNITS = (
    *("ssb", "biomass", "catch", "parent_ssb", "b0", "current_bmsy", "current_msy"),
    *("equilibrium_yield", "equilibrium_ssb", "curve_ssb"),
)
RATES = ("fbar", "f", "current_fmsy", "equilibrium_f", *GOALS)
CURVE_POINTS = np.linspace(0.0, 1.0, 121)
VANISHING_SD = 0.01


def _of_one_stock(values: Mapping[str, jax.Array]) -> dict[str, jax.Array]:
    return {name: jnp.asarray(value)[None] for name, value in values.items()}


def derived(p: Parameters, data: Mapping[str, Any]) -> dict[str, jax.Array]:
    """A reference point that does not exist is NaN, and `review` says so."""
    setup: Setup = data["setup"]
    stock, current = population(p, setup), Current(p, setup)
    fbar = stock.f @ setup.fbar
    points, found = current.solve([*GOALS.values(), "msy"] if has_curve(setup) else list(GOALS.values()))
    missing = jnp.where(found, 0.0, jnp.nan)  # added last, so that it reaches no derivative
    values = {
        "ssb": stock.ssb,
        "biomass": jnp.sum(stock.numbers * setup.stock_weight, axis=1),
        "recruitment": stock.numbers[:, 0],
        "fbar": fbar,
        "f": fbar,  # in every kind of model, the F that reference points are stated in
        **{name: points.f[i] + missing[i] for i, name in enumerate(GOALS)},
    }
    if has_curve(setup):
        fmsy, bmsy = (jnp.where(found[-1], each[-1], 1.0) for each in (points.f, points.spawning_biomass))
        msy = {"f_over_fmsy": fbar / fmsy, "ssb_over_bmsy": stock.ssb / bmsy}
        msy |= {"current_fmsy": fmsy, "current_bmsy": bmsy, "current_msy": points.catch[-1]}
        values |= {name: value + missing[-1] for name, value in msy.items()}
        values["b0"] = current.unfished().spawning_biomass
    return _of_one_stock(values)


def details(p: Parameters, data: Mapping[str, Any]) -> dict[str, jax.Array]:
    setup: Setup = data["setup"]
    stock = population(p, setup)
    catch = jnp.where(setup.has_catch[:, None] > 0, caught(stock.numbers, stock.f, stock.z), jnp.nan)
    expected = jnp.pad(expected_numbers(p, stock, setup), ((1, 0), (0, 0)), constant_values=jnp.nan)
    has_parents = np.arange(len(stock.ssb)) >= setup.first_age
    values = {
        "numbers": stock.numbers,
        "natural_mortality": p["M"] * setup.m_pattern,
        "f_at_age": stock.f,
        "numbers_deviation": jnp.log(stock.numbers / expected),
        "selectivity": stock.f / (stock.f @ setup.fbar)[:, None],
        "catch_at_age": catch,
        "catch": jnp.sum(catch * setup.catch_weight, axis=1),
        "parent_ssb": jnp.where(has_parents, parent_ssb(stock.ssb, setup), jnp.nan),
        "expected_recruitment": expected[:, 0],
    }
    if has_curve(setup):
        level = Current(p, setup).at(jnp.asarray(HIGHEST_F * CURVE_POINTS**3))
        ssb = 1.1 * stock.ssb.max() * CURVE_POINTS
        values |= {
            "equilibrium_f": level.f,
            "equilibrium_yield": level.catch,
            "equilibrium_ssb": level.spawning_biomass,
            "equilibrium_spr": level.spawning_per_recruit / level.spawning_per_recruit[0],
            "curve_ssb": ssb,
            "curve_recruitment": on_curve(setup.curve, p, ssb),
        }
    return _of_one_stock(values)


def review(fit: Findings) -> list[str]:
    """Reference points that do not exist, and variances that have gone to zero."""
    values, model, notes = fit.derived_values, fit.model, []
    if not np.isfinite(values["ssb"]).any():
        return []  # the verdict says that the fit is not finite
    titles = {"f35": "F35%", "f40": "F40%", "f01": "F0.1", "current_fmsy": "Fmsy"}
    unmet = [title for name, title in titles.items() if np.isnan(values.get(name, 0.0)).any()]
    if unmet:
        notes.append(f"The stock has no {' or '.join(unmet)} for Fbar between 0 and {HIGHEST_F:g}.")
    is_sd = np.array([name.startswith(("log_sd_", "log_sigma_r")) for name in model.elements.names])
    setup: Setup = model.data["setup"]
    for fleet in (setup.catch, *setup.surveys):
        if fleet.errors.link is not None:  # under a link, the parameter is no sd
            linked = fleet.errors.link.any(axis=1) @ fleet.errors.sd > 0
            is_sd[model.layout.positions["log_sd_observation"][linked]] = False
    vanished = np.flatnonzero(is_sd & model.free & (fit.estimate < np.log(VANISHING_SD)))
    if vanished.size:
        notes.append(
            f"The sd is below {VANISHING_SD:g} in {model.elements.listing(vanished)}, so the model takes "
            "that process or those observations as exact, and its errors may be too small. Share the sd "
            "with other ages, or fix it."
        )
    return notes
