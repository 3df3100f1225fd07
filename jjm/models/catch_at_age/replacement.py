"""SPRFMO's replacement yield: next year's catch at the F that, held for two years, leaves SSB level."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from jjm.blocks.reference_points import HIGHEST_REPLACEMENT_F, lowest_replacement
from jjm.blocks.survival import mean_numbers
from jjm.models.catch_at_age.cohorts import Cohorts, spawned_per_fish
from jjm.models.catch_at_age.reference_points import Conditions
from jjm.models.catch_at_age.setup import Setup


class Status:
    """The official program's codes."""

    FOUND = 1
    DECLINES_UNFISHED = -1
    NO_ROOT = -2
    NO_FISHING = -3
    UNCONVERGED = -4
    NO_SPAWNERS = -5


class Replacement(NamedTuple):
    """Each [S]. Without a root, F is the end of the search that came nearest."""

    f: jax.Array
    catch: jax.Array
    first_ssb: jax.Array
    second_ssb: jax.Array
    status: jax.Array


def replacement(
    cohorts: Cohorts, setup: Setup, future: Conditions, strength: ArrayLike = 1.0, fished: ArrayLike = True
) -> Replacement:
    """From next year's cohorts, under one case of conditions, with recruits from the curve.

    The first year's recruits are `strength` times the curve's, where a survey has seen them.
    The official program has none for a stock [S] that was not `fished` in the last year.
    """
    curve = (future.r0, future.b0, future.steepness)

    @jax.jit  # traced once, however often the solver and its derivatives call it
    def two_years(f: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        z = future.biology.m + f[:, None] * future.pattern
        spawned = spawned_per_fish(setup, future.biology.fecundity, z)
        numbers = cohorts.recruited(setup, spawned, curve, strength)
        first = jnp.sum(numbers * spawned, axis=-1)
        later = cohorts.following(numbers, jnp.exp(-z), first).recruited(setup, spawned, curve)
        catch = f * jnp.sum(future.landed * mean_numbers(numbers, z), axis=-1)
        return catch, first, jnp.sum(later * spawned, axis=-1)

    def growth(f: jax.Array) -> jax.Array:
        _, first, second = two_years(f)
        return second - first

    f, found = lowest_replacement(growth, future.r0.shape)
    fished = jnp.broadcast_to(fished, f.shape)
    f = jnp.where(fished, f, 0.0)
    catch, first, second = two_years(f)
    status = jnp.select(
        [first <= 0, ~fished, ~jnp.isfinite(second), found, f < HIGHEST_REPLACEMENT_F],
        [Status.NO_SPAWNERS, Status.NO_FISHING, Status.UNCONVERGED, Status.FOUND, Status.DECLINES_UNFISHED],
        Status.NO_ROOT,
    )
    return Replacement(f, catch, first, second, status.astype(float))
