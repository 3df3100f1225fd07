"""Cohorts under continuous mortality. The last axis is age, and the last age is a plus group."""

import jax
import jax.numpy as jnp


def survivorship(total_mortality: jax.Array) -> jax.Array:
    """Equilibrium numbers at age per recruit."""
    reached = jnp.exp(total_mortality - jnp.cumsum(total_mortality, axis=-1))
    plus_group = reached[..., -1:] / -jnp.expm1(-total_mortality[..., -1:])
    return jnp.concatenate([reached[..., :-1], plus_group], axis=-1)


def grow_older(survivors: jax.Array, recruits: jax.Array) -> jax.Array:
    """Next year's numbers from this year's survivors [..., ages] and next year's recruits [...]."""
    plus_group = survivors[..., -2:-1] + survivors[..., -1:]
    return jnp.concatenate([recruits[..., None], survivors[..., :-2], plus_group], axis=-1)


def run_cohorts(first: jax.Array, recruits: jax.Array, survival: jax.Array) -> jax.Array:
    """Numbers [years, ..., ages] from the first year's, later recruits [years − 1, ...] and survival."""

    def year(numbers: jax.Array, given: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        numbers = grow_older(numbers * given[0], given[1])
        return numbers, numbers

    return jnp.concatenate([first[None], jax.lax.scan(year, first, (survival[:-1], recruits))[1]])


def mean_numbers(numbers: jax.Array, total_mortality: jax.Array) -> jax.Array:
    """Numbers averaged over the year. Baranov's catch is F times this."""
    return numbers * (1 - jnp.exp(-total_mortality)) / total_mortality
