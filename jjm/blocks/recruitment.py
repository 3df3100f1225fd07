"""Stock-recruit curves, each stated by its unfished point (B0, R0) and steepness h."""

from typing import Any

import jax
import jax.numpy as jnp


def ricker_slope(curve: str, steepness: Any) -> jax.Array:
    """The log of recruits per spawner at the origin, relative to the unfished stock's.

    "ricker" has the slope at the origin of a Beverton–Holt curve of that steepness; "ricker_fifth" gives
    h·R0 recruits at a fifth of B0.
    """
    return jnp.log(4 * steepness / (1 - steepness)) if curve == "ricker" else jnp.log(5 * steepness) / 0.8


def expected_recruits(curve: str, spawning_biomass: Any, r0: Any, b0: Any, steepness: Any) -> jax.Array:
    """Recruits from "beverton_holt", "ricker", "ricker_fifth" or "mean", which is `r0` at any stock size."""
    depletion = spawning_biomass / b0
    if curve == "beverton_holt":
        return 4 * steepness * r0 * depletion / (1 - steepness + (5 * steepness - 1) * depletion)
    if curve in ("ricker", "ricker_fifth"):
        return r0 * depletion * jnp.exp(ricker_slope(curve, steepness) * (1 - depletion))
    if curve == "mean":
        return r0 * jnp.ones_like(depletion)
    raise ValueError(f"unknown stock-recruit curve {curve!r}")
