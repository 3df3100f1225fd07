"""What one recruit contributes over its life, and the equilibrium that follows from a stock-recruit curve.

The last axis is age. Arguments by age have the same number of axes, and broadcast against each other.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks.recruitment import ricker_slope


class PerRecruit(NamedTuple):
    catch: jax.Array  # by weight
    spawning_biomass: jax.Array
    biomass: jax.Array  # at the start of the year


def _lifetime(total_mortality: jax.Array, plus_group: bool, *per_fish: Any) -> PerRecruit:
    """Sums over ages of the numbers per recruit, times what each fish alive at the start of a year gives."""
    ages = total_mortality.shape[-1]
    numbers = jnp.exp(-total_mortality @ jnp.triu(jnp.ones((ages, ages)), 1))
    if plus_group:
        oldest = jax.lax.broadcasted_iota(int, numbers.shape, numbers.ndim - 1) == ages - 1
        numbers /= 1 - oldest * jnp.exp(-total_mortality)
    return PerRecruit(*(jnp.sum(numbers * each, axis=-1) for each in per_fish))


def continuous_per_recruit(
    m: Any, f: Any, landed: Any, fecundity: Any, weight: Any, *, spawning_time: Any, plus_group: bool = True
) -> PerRecruit:
    """Under Baranov's equation. `landed` is F times the catch's weight at age, summed over fleets."""
    z = m + f
    caught, spawned = landed * (1 - jnp.exp(-z)) / z, fecundity * jnp.exp(-z * spawning_time)
    return _lifetime(z, plus_group, caught, spawned, weight)


def pulse_per_recruit(
    m: Any, harvested: Any, landed: Any, fecundity: Any, weight: Any, *, timing: Any, plus_group: bool = True
) -> PerRecruit:
    """With spawning at the start of the year, and the catch taken at once when `timing` of it has gone.

    `harvested` is the share taken at each age, below 1, and `landed` is that times the catch's weight at
    age, summed over fleets. A timing of 0.5 is Pope's approximation.
    """
    return _lifetime(m - jnp.log1p(-harvested), plus_group, landed * jnp.exp(-m * timing), fecundity, weight)


def equilibrium_recruits(
    curve: str, spawning_per_recruit: Any, r0: Any, b0: Any, steepness: Any
) -> jax.Array:
    """The recruits that replace themselves under a curve of `expected_recruits`; 0 if the stock dies out."""
    ratio = spawning_per_recruit * r0 / b0
    if curve == "mean":
        return r0 * jnp.ones_like(ratio)
    if curve == "beverton_holt":
        depletion = (4 * steepness * ratio - (1 - steepness)) / (5 * steepness - 1)
    elif curve in ("ricker", "ricker_fifth"):
        depletion = 1 + jnp.log(ratio) / ricker_slope(curve, steepness)
    else:
        raise ValueError(f"unknown stock-recruit curve {curve!r}")
    return r0 * jnp.maximum(depletion, 0.0) / ratio
