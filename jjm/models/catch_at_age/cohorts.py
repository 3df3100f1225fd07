"""A stock's cohorts under fishing other than the estimated: none in the past, or any in the future.

S counts the stocks, Y the years and A the ages.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.survival import survivorship
from jjm.models.catch_at_age import next_year
from jjm.models.catch_at_age.dynamics import Parameters, Population, take
from jjm.models.catch_at_age.reference_points import (
    Conditions,
    biology_by_year,
    last_regime,
    of_year,
    pick,
    regime_by_year,
)
from jjm.models.catch_at_age.setup import Setup

Curve = tuple[jax.Array, ...]  # R0, B0 and steepness, each [S]


class Cohorts(NamedTuple):
    """A stock at the start of a year."""

    numbers: jax.Array  # [S, A]; the first class holds last year's recruits until this year's are known
    recent_ssb: jax.Array  # [S, first age]: the SSB whose young are yet to recruit, earliest first

    def recruited(
        self, setup: Setup, spawned: jax.Array, curve: Curve, strength: ArrayLike = 1.0
    ) -> jax.Array:
        """The numbers with this year's recruits. Those of age 0 come from this year's spawners."""
        parents = self.recent_ssb[:, 0] if setup.first_age else jnp.sum(self.numbers * spawned, axis=-1)
        recruits = expected_recruits(setup.curve, parents, *curve) * strength
        return jnp.where(np.arange(self.numbers.shape[1])[None] == 0, recruits[:, None], self.numbers)

    def ssb_under(self, setup: Setup, given: Conditions, strength: jax.Array) -> jax.Array:
        """This year's SSB without fishing, under one case of conditions."""
        spawned = spawned_per_fish(setup, given.biology.fecundity, given.biology.m)
        numbers = self.recruited(setup, spawned, (given.r0, given.b0, given.steepness), strength)
        return jnp.sum(numbers * spawned, axis=-1)

    def following(self, numbers: jax.Array, survival: jax.Array, ssb: jax.Array) -> "Cohorts":
        recent = jnp.concatenate([self.recent_ssb, ssb[:, None]], axis=1)[:, 1:]
        return Cohorts(_older(numbers * survival, numbers[:, 0]), recent)


def _older(survivors: jax.Array, recruits: jax.Array) -> jax.Array:
    """`grow_older` for [S, A] as a product, whose derivative is a smaller program than that of slices."""
    ages = survivors.shape[1]
    moves = np.eye(ages)[np.minimum(np.arange(ages) + 1, ages - 1)]
    return jnp.sum(survivors[..., None] * moves[None], axis=1) + recruits[:, None] * np.eye(1, ages)


def spawned_per_fish(setup: Setup, fecundity: jax.Array, total_mortality: jax.Array) -> jax.Array:
    """What a fish that is alive at the start of the year adds to its SSB."""
    return fecundity * jnp.exp(-total_mortality * setup.spawning_time)


def _earlier_ssb(stocks: Population, setup: Setup) -> jax.Array:
    """[S, first age]: the parents of the first years' recruits."""
    before = jnp.tile(stocks.parents[:, :1], (1, setup.first_age))
    ssb = jnp.concatenate([before, stocks.all_spawning_biomass], axis=1)
    end = ssb.shape[1] - setup.fishing.shape[1]
    return ssb[:, end - setup.first_age : end]


class History(NamedTuple):
    """A stock through the model's years."""

    numbers: jax.Array  # [S, Y, A]
    total_mortality: jax.Array  # [S, Y, A]
    ssb: jax.Array  # [S, Y]
    earlier_ssb: jax.Array  # [S, first age]

    def after(self, last: jax.Array) -> Cohorts:
        """The cohorts at the start of the year after that at position `last`."""
        numbers, survival = of_year(self.numbers, last), jnp.exp(-of_year(self.total_mortality, last))
        ssb = jnp.concatenate([self.earlier_ssb, self.ssb], axis=1)
        recent = jax.lax.dynamic_slice_in_dim(ssb, last + 1, self.earlier_ssb.shape[1], axis=1)
        return Cohorts(_older(numbers * survival, numbers[:, 0]), recent)


def as_fished(stocks: Population, setup: Setup) -> History:
    earlier = _earlier_ssb(stocks, setup)
    return History(stocks.numbers, stocks.total_mortality, stocks.spawning_biomass, earlier)


def next_deviation(p: Parameters, stocks: Population, setup: Setup) -> jax.Array:
    """The ln R − ln R̂ [S] of the year after the last, where a survey has seen those recruits, and else 0."""
    if "next_recruit_deviation" not in p:
        return jnp.zeros(len(setup.members))
    return setup.next_recruits_seen * (next_year.residual(p, stocks, setup) - bias(p, setup))


def last_set(setup: Setup) -> jax.Array:
    """Each stock's [S] recruitment set in the last year."""
    return take(setup.regimes.recruitment_set, last_regime(setup))


def bias(p: Parameters, setup: Setup) -> jax.Array:
    """How far [S] the mean of ln R lies below the curve's, so that the mean of R is on the curve."""
    half_variance = jnp.exp(2 * take(p["log_sigma_r"], last_set(setup))) / 2
    return half_variance if setup.recruitment.bias_correction else jnp.zeros_like(half_variance)


def _first_unfished(stocks: Population, setup: Setup) -> Cohorts:
    """The fishing before a fished start is undone by starting from R0 in equilibrium."""
    if setup.start == "unfished":
        return Cohorts(stocks.numbers[:, 0], _earlier_ssb(stocks, setup))
    m = stocks.natural_mortality[:, 0]
    numbers = take(stocks.r0, regime_by_year(setup)[:, 0])[:, None] * survivorship(m)
    ssb = jnp.sum(numbers * spawned_per_fish(setup, setup.fecundity_by_year[:, 0], m), axis=-1)
    return Cohorts(numbers, jnp.tile(ssb[:, None], (1, setup.first_age)))


def without_fishing(stocks: Population, setup: Setup) -> History:
    """The stock had there been no catch.

    The estimated recruits are scaled by what the curve gives this stock over what it gives the fitted one.
    """
    (years, ages), (m, _, fecundity) = stocks.numbers.shape[1:], biology_by_year(stocks, setup)
    b0, steepness = (pick(each, regime_by_year(setup)) for each in (stocks.b0, stocks.steepness))
    expected = expected_recruits(setup.curve, stocks.parents[:, -years:], 1.0, b0, steepness)
    curves = jnp.stack([stocks.numbers[..., 0] / expected, b0, steepness], axis=-1)
    # One array for all that a year needs: the loop then has one input to slice and to differentiate.
    table = jnp.concatenate([jnp.exp(-m), spawned_per_fish(setup, fecundity, m), curves], axis=-1)

    def year(cohorts: Cohorts, given: tuple[jax.Array, jax.Array]) -> tuple[Cohorts, tuple[jax.Array, ...]]:
        row, has_recruits = given
        survival, spawned, curve = row[:, :ages], row[:, ages:-3], tuple(row[:, -3:].T)
        numbers = jnp.where(has_recruits, cohorts.numbers, cohorts.recruited(setup, spawned, curve))
        ssb = jnp.sum(numbers * spawned, axis=-1)
        return cohorts.following(numbers, survival, ssb), (numbers, ssb)

    first, as_given = _first_unfished(stocks, setup), (np.arange(years) == 0) & (setup.start == "unfished")
    numbers, ssb = jax.lax.scan(year, first, (table.swapaxes(0, 1), as_given))[1]
    return History(numbers.swapaxes(0, 1), m, ssb.T, first.recent_ssb)
