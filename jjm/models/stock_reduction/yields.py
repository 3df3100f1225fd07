"""Yield per recruit, F0.1 and MSY in stock reduction, and steepness from a fitted stock-recruit curve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.per_recruit import PerRecruit, equilibrium_recruits, pulse_per_recruit
from jjm.blocks.reference_points import reference_points
from jjm.errors import InputError
from jjm.models.stock_reduction.dynamics import Biology, Data

HIGHEST_F = 10.0


class Yields(NamedTuple):
    """Each [species]."""

    msy: jax.Array
    bmsy: jax.Array  # recruited biomass
    ssb_msy: jax.Array
    exploitation_msy: jax.Array
    f01: jax.Array  # NaN where the slope never falls to a tenth
    found: jax.Array  # false where yield still rises at the cap


def exploitation_rate(f: Any, m: Any) -> jax.Array:
    """The share of the recruited stock that an instantaneous F takes in a year."""
    return f / (f + m) * -jnp.expm1(-(f + m))


def per_recruit(rate: jax.Array, biology: Biology, data: Data) -> PerRecruit:
    """At an exploitation rate [species], for one recruit of each sex. `biomass` is the recruited biomass."""
    harvested, weight = rate[:, None, None] * data["vulnerability"], data["weight"]
    fecundity = data["fecundity"][:, None] * np.array([1.0, 0.0])[None, :, None]
    by_age = (harvested, harvested * weight, fecundity, weight * data["vulnerability"])
    by_sex = pulse_per_recruit(biology.m, *by_age, timing=0.0, plus_group=data["plus_group"])
    return PerRecruit(*(jnp.sum(each, axis=1) for each in by_sex))


def yield_per_recruit(f: jax.Array, biology: Biology, data: Data) -> jax.Array:
    """At an instantaneous F [species], for one recruit of either sex."""
    return per_recruit(exploitation_rate(f, biology.m[:, 0, 0]), biology, data).catch / 2


def reference_yields(biology: Biology, data: Data) -> Yields:
    def by_goal(f: jax.Array) -> PerRecruit:  # MSY is sought along the exploitation rate, and F0.1 along F
        rates = jnp.stack([f[0], exploitation_rate(f[1], biology.m[:, 0, 0])])
        return jax.vmap(lambda rate: per_recruit(rate, biology, data))(rates)

    def recruits(spawning: jax.Array) -> jax.Array:
        curve = (each[None] for each in (biology.r0, biology.ssb0, biology.steepness))
        return equilibrium_recruits("beverton_holt", spawning, *curve)

    upper = jnp.array([data["max_exploitation"], HIGHEST_F])[:, None]
    point, found = reference_points(
        by_goal, recruits, ["msy", "f0.1"], unfished=biology.b0[None], upper=upper
    )
    return Yields(
        point.catch[0],
        point.biomass[0],
        point.spawning_biomass[0],
        point.f[0],
        jnp.where(found[1], point.f[1], jnp.nan),
        found[0],
    )


def steepness_from_curve(*, alpha: Any, k: Any, r0: Any) -> Any:
    """The steepness of the Beverton–Holt curve R = αS/(1 + S/K), where the unfished stock has `r0` recruits.

    This is h = 0.2/(1 − 0.8·R0/(αK)), as in Taylor (1999, section 4.1.4), whose R0 is the geometric mean of
    the observed recruitment. It exceeds 1 where R0 lies above the curve's ceiling, αK.
    """
    alpha, k, r0 = (np.asarray(value, float) for value in (alpha, k, r0))
    if not all(np.all(np.isfinite(value) & (value > 0)) for value in (alpha, k, r0)):
        raise InputError("alpha, k and r0 must be finite and above zero.")
    if np.any(0.8 * r0 >= alpha * k):
        raise InputError("r0 lies too far above the curve's ceiling, alpha × k, to give a steepness.")
    return (0.2 / (1 - 0.8 * r0 / (alpha * k)))[()]
