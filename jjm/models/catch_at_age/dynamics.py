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

IDLE_F = 1e-12  # gives a stock with no catch in its first year the mean selectivity of its fisheries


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
    unfished_per_recruit: jax.Array  # [G]: the SSB per recruit that B0 stands for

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
    if mortality.table is not None:
        m *= mortality.table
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

    # The cohorts run from the first year of recruitment, under the first year's biology until that year.
    log_recruits = _by_year(p["mean_log_recruits"], regimes.of_year) + p["recruit_deviation"]
    recruits, early = jnp.exp(log_recruits), log_recruits.shape[1] - years
    early_z = m[:, 0] + _early_f(p, setup, f_multiplier[:, 0], selectivity[:, 0])
    z = _with_early_years(early_z, m + f, early)
    begun = _first_numbers(p, setup, m[:, 0], early_z)
    first = jnp.concatenate([recruits[:, :1], begun[:, 1:]], axis=1)
    numbers = run_cohorts(first, recruits.T[1:], jnp.exp(-z).swapaxes(0, 1)).swapaxes(0, 1)

    fecundity = _with_early_years(setup.fecundity_by_year[:, 0], setup.fecundity_by_year, early)
    spawning = fecundity * jnp.exp(-z * setup.spawning_time)
    ssb = jnp.sum(_spawners(numbers, begun, early, setup) * spawning, axis=-1)
    first_z = m[:, 0] if setup.start == "unfished" else z[:, 0]
    ancestors = jnp.sum(begun * fecundity[:, 0] * jnp.exp(-first_z * setup.spawning_time), axis=-1)
    parents = jnp.concatenate([jnp.tile(ancestors[:, None], (1, setup.first_age)), ssb], axis=1)
    parents = parents[:, : z.shape[1]]

    r0 = jnp.exp(p["mean_log_recruits" if setup.curve == "mean" else "log_r0"])
    if setup.start == "unfished":  # a later regime's B0 is the SSB that gave its first recruits
        b0 = ancestors if len(r0) == len(ancestors) else take(parents.ravel(), regimes.b0_position)
        per_recruit = b0 * jnp.exp(-p["log_r0"])
    else:
        per_recruit = _unfished_per_recruit(m, setup)
        b0 = r0 * per_recruit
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
        b0,
        r0,
        steepness=_by_year(p["steepness"], regimes.recruitment_set),
        unfished_per_recruit=per_recruit,
    )


def _with_early_years(before: jax.Array, by_year: jax.Array, early: int) -> jax.Array:
    """[S, T, A] from one value [S, A] for the years before the first, and the model's own [S, Y, A]."""
    return jnp.concatenate([jnp.repeat(before[:, None], early, axis=1), by_year], axis=1)


def _early_f(p: Parameters, setup: Setup, f_multiplier: jax.Array, selectivity: jax.Array) -> jax.Array:
    """F [S, A] before the first year. In equilibrium it is `initial_f` times that year's pattern."""
    if setup.start != "equilibrium":
        return setup.early_f
    pattern = setup.members @ ((f_multiplier[:, None] + IDLE_F) * selectivity)
    mean = jnp.mean(pattern, axis=1) if setup.fbar_weights is None else pattern @ setup.fbar_weights
    return (p["initial_f"] / mean)[:, None] * pattern


def _first_numbers(p: Parameters, setup: Setup, m: jax.Array, early_z: jax.Array) -> jax.Array:
    """Numbers [S, A] in the first year of recruitment. Its estimated recruits replace the first age's."""
    if setup.start == "free":
        return jnp.pad(jnp.exp(p["log_first_numbers"]), ((0, 0), (1, 0)))
    if setup.start == "equilibrium":
        return jnp.exp(take(p["mean_log_recruits"], setup.regimes.first))[:, None] * survivorship(early_z)
    return jnp.exp(take(p["log_r0"], setup.regimes.first))[:, None] * survivorship(m)


def _spawners(numbers: jax.Array, begun: jax.Array, early: int, setup: Setup) -> jax.Array:
    """Before an unfished stock's first year JJM leaves the new recruits out of SSB, and starts it at B0."""
    if setup.start != "unfished":
        return numbers
    year, age = jnp.arange(numbers.shape[1])[None, :, None], jnp.arange(numbers.shape[2])[None, None, :]
    return jnp.where(year >= early, numbers, jnp.where(year == 0, begun[:, None], numbers * (age > 0)))


def _unfished_per_recruit(m: jax.Array, setup: Setup) -> jax.Array:
    """SSB per recruit [G] without fishing, under the biology of the year that defines each regime's B0."""
    ages, years = m.shape[-1], setup.regimes.b0_biology
    m, fecundity = take(m.reshape(-1, ages), years), take(setup.fecundity_by_year.reshape(-1, ages), years)
    return jnp.sum(survivorship(m) * fecundity * jnp.exp(-m * setup.spawning_time), axis=-1)


def curve_recruits(stocks: Population, setup: Setup, parents: jax.Array, regime: Any) -> jax.Array:
    """The recruits that the curves of the given regimes expect from that SSB."""
    r0, b0, steepness = (_by_year(each, regime) for each in (stocks.r0, stocks.b0, stocks.steepness))
    return expected_recruits(setup.curve, parents, r0, b0, steepness)


def vulnerable_to_fisheries(stocks: Population, setup: Setup) -> jax.Array:
    """Catch at age [F, Y, A] per unit of `f_multiplier`, so defined in a year of zero catch too."""
    return stocks.selectivity * _by_year(
        mean_numbers(stocks.numbers, stocks.total_mortality), setup.fishery_stock
    )
