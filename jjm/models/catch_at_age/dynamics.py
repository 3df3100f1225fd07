"""The stocks through time, given the parameters.

S counts the stocks, F the fisheries, G the regimes, Y the model's years, T the years of recruitment (which
end with those Y) and A the ages.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.survival import mean_numbers, run_cohorts, survivorship
from jjm.models.catch_at_age.selectivity import log_selectivity
from jjm.models.catch_at_age.setup import Mortality, Setup

Parameters = dict[str, Any]


class Population(NamedTuple):
    log_block_selectivity: jax.Array  # [blocks, A]
    level_penalty: jax.Array
    selectivity: jax.Array  # [F, Y, A]
    f_multiplier: jax.Array  # [F, Y]: F at age is this times selectivity
    natural_mortality: jax.Array  # [S, Y, A]
    fishing_mortality: jax.Array  # [S, Y, A]: over all fisheries
    numbers: jax.Array  # [S, Y, A]: at the start of the year
    log_recruits: jax.Array  # [S, T]
    all_spawning_biomass: jax.Array  # [S, T]
    parents: jax.Array  # [S, T]: the SSB that gave each year's recruits
    b0: jax.Array  # [G]
    r0: jax.Array  # [G]: what the curve gives at B0, which is mean recruitment for the curve "mean"
    steepness: jax.Array  # [G]

    @property
    def total_mortality(self) -> jax.Array:
        return self.natural_mortality + self.fishing_mortality

    @property
    def spawning_biomass(self) -> jax.Array:
        """[S, Y]"""
        return self.all_spawning_biomass[:, -self.numbers.shape[1] :]


def take(table: jax.Array, rows: Any) -> jax.Array:
    """Rows of a table. The setup's indices are in range, and checking them would cost time."""
    return jnp.asarray(table).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


def natural_mortality(p: Parameters, mortality: Mortality) -> jax.Array:
    """M [S, Y, A]."""
    at_age = jnp.broadcast_to(p["M"][:, None], mortality.offset.shape[:2])
    if "m_offset" in p:
        anchor = jnp.where(mortality.scales, p["M"], mortality.anchor)[:, None]
        at_age = jnp.where(
            mortality.offset.any(axis=-1), anchor * jnp.exp(mortality.offset @ p["m_offset"]), at_age
        )
    m = _by_year(at_age, mortality.set)
    return m * jnp.exp(mortality.steps @ p["m_step"])[..., None] if "m_step" in p else m


def _by_year(values: jax.Array, which: Any) -> jax.Array:
    """`values[which]`. With one value to choose from, a broadcast has a far cheaper gradient."""
    return (
        jnp.broadcast_to(values[0], which.shape + values.shape[1:])
        if len(values) == 1
        else take(values, which)
    )


def population(p: Parameters, setup: Setup) -> Population:
    regimes, (fisheries, years) = setup.regimes, setup.fishing.shape
    log_selected, level_penalty = log_selectivity(p, setup.selectivity)
    selectivity = jnp.exp(take(log_selected, setup.selectivity.block[:fisheries]))
    f_multiplier = jnp.exp(p["log_f"]) * setup.fishing
    f = jnp.sum(setup.members[:, :, None, None] * (f_multiplier[..., None] * selectivity)[None], axis=1)
    m = natural_mortality(p, setup.mortality)

    # The stock starts unfished in the first year of recruitment, and is not fished until the first catch.
    log_recruits = _by_year(p["mean_log_recruits"], regimes.of_year) + p["recruit_deviation"]
    recruits, early = jnp.exp(log_recruits), log_recruits.shape[1] - years
    z = jnp.concatenate([jnp.broadcast_to(m[:, :1], (len(m), early, m.shape[2])), m + f], axis=1)
    unfished = jnp.exp(take(p["log_r0"], regimes.first))[:, None] * survivorship(m[:, 0])
    first = jnp.concatenate([recruits[:, :1], unfished[:, 1:]], axis=1)
    numbers = run_cohorts(first, recruits.T[1:], jnp.exp(-z).swapaxes(0, 1)).swapaxes(0, 1)

    # Before the first year JJM leaves the new recruits out of SSB, and it starts from B0.
    year, age = jnp.arange(z.shape[1])[None, :, None], jnp.arange(z.shape[2])[None, None, :]
    spawners = jnp.where(year >= early, numbers, jnp.where(year == 0, unfished[:, None], numbers * (age > 0)))
    ssb = jnp.sum(spawners * setup.fecundity[:, None] * jnp.exp(-z * setup.spawning_time), axis=-1)
    first_b0 = jnp.sum(unfished * setup.fecundity * jnp.exp(-m[:, 0] * setup.spawning_time), axis=-1)
    parents = jnp.concatenate([jnp.tile(first_b0[:, None], (1, setup.first_age)), ssb], axis=1)[
        :, : z.shape[1]
    ]
    return Population(
        log_selected,
        level_penalty,
        selectivity,
        f_multiplier,
        m,
        f,
        numbers[:, early:],
        log_recruits,
        ssb,
        parents,
        b0=first_b0 if len(p["log_r0"]) == len(first_b0) else take(parents.ravel(), regimes.b0_position),
        r0=jnp.exp(p["mean_log_recruits" if setup.curve == "mean" else "log_r0"]),
        steepness=_by_year(p["steepness"], regimes.recruitment_set),
    )


def curve_recruits(stocks: Population, setup: Setup, parents: jax.Array, regime: Any) -> jax.Array:
    """The recruits that the curves of the given regimes expect from that SSB."""
    r0, b0, steepness = (_by_year(each, regime) for each in (stocks.r0, stocks.b0, stocks.steepness))
    return expected_recruits(setup.curve, parents, r0, b0, steepness)


def vulnerable_to_fisheries(stocks: Population, setup: Setup) -> jax.Array:
    """Catch at age [F, Y, A] per unit of `f_multiplier`, so defined in a year of zero catch too."""
    return stocks.selectivity * _by_year(
        mean_numbers(stocks.numbers, stocks.total_mortality), setup.fishery_stock
    )
