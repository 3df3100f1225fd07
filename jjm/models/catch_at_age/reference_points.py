"""Reference points of the catch-at-age model. F is a stock's total F averaged over all ages.

S counts the stocks, F the fisheries, Y the years and A the ages.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks import reference_points as blocks
from jjm.blocks.per_recruit import PerRecruit, continuous_per_recruit, equilibrium_recruits
from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.reference_points import Equilibrium, Goal
from jjm.blocks.roots import Root
from jjm.blocks.survival import mean_numbers
from jjm.models.catch_at_age.dynamics import Parameters, Population
from jjm.models.catch_at_age.setup import Setup

HIGHEST_F = 5.0  # the end of every search, as in the official program
CURRENT_GOALS: tuple[Goal, ...] = ("msy", 0.35, 0.4, "f0.1")


class Conditions(NamedTuple):
    """All that an equilibrium depends on but the level of F, for some cases: [cases, S, A] or [cases, S]."""

    m: jax.Array
    pattern: jax.Array  # F at age per unit of F
    landed: jax.Array  # that times the catch's weight, summed over fisheries
    r0: jax.Array
    b0: jax.Array
    steepness: jax.Array
    unfished: jax.Array  # B0 / R0, which JJM's SPR is a share of


def by_stock(setup: Setup, by_fishery: jax.Array) -> jax.Array:
    """Sums [S, ...] over each stock's fisheries [F, ...]."""
    members = jnp.expand_dims(setup.members, range(2, by_fishery.ndim + 1))
    return jnp.sum(members * by_fishery[None], axis=1)


def of_year(values: Any, year: Any) -> jax.Array:
    """`values[:, year]` for a year known only at run time."""
    return jax.lax.dynamic_index_in_dim(values, year, axis=1, keepdims=False)


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    return part / jnp.where(whole > 0, whole, 1.0)


def _pick(values: jax.Array, which: Any) -> jax.Array:
    """`values[which]` [rows, columns] as a product, which is much cheaper to differentiate."""
    return jnp.sum(jax.nn.one_hot(which, len(values), dtype=float) * values[None, None], axis=-1)


def _regime_by_year(setup: Setup) -> Any:
    return setup.regimes.of_year[:, -setup.fishing.shape[1] :]


def last_regime(setup: Setup) -> jax.Array:
    """[S]"""
    return of_year(_regime_by_year(setup), setup.last)


class Fleets(NamedTuple):
    """The fisheries in some cases, or with no such axis in one."""

    share: jax.Array  # [cases, F]: of the stock's F
    selectivity: jax.Array  # [cases, F, A], with a mean of 1
    weight: jax.Array  # [cases, F, A]

    def per_unit_f(self, setup: Setup) -> tuple[jax.Array, jax.Array]:
        """Each stock's F at age [cases, S, A], and that times the catch's weight, when its F is 1."""
        members = jnp.expand_dims(setup.members, range(self.share.ndim - 1))
        at_age = (members * self.share[..., None, :])[..., None] * self.selectivity[..., None, :, :]
        return jnp.sum(at_age, axis=-2), jnp.sum(at_age * self.weight[..., None, :, :], axis=-2)


def fleets(stocks: Population, setup: Setup, year: jax.Array, averaged: Any) -> Fleets:
    """The fisheries of the years at some positions [cases]. One without catch borrows the nearest with some.

    Where `averaged` [cases] is not 0, selectivity is the mean over that many years before, or all there are.
    """
    every, same_stock = (
        np.arange(setup.fishing.shape[1]),
        setup.fishery_stock[:, None] == setup.fishery_stock[None],
    )
    fished = jnp.any(same_stock[..., None] & (setup.fishing[None] > 0), axis=1)
    distance = jnp.where(fished[None], jnp.abs(year[:, None] - every[None])[:, None], every.size)
    nearest = jnp.argmin(distance, axis=-1)  # [cases, F]
    chosen = nearest[..., None] == every[None, None]
    before = (every[None] < jnp.maximum(year, 1)[:, None]) & (every[None] >= (year - averaged)[:, None])
    window = jnp.where((averaged > 0)[:, None, None], before[:, None], chosen)
    selectivity = jnp.einsum("cfy,fya->cfa", window.astype(float), stocks.selectivity)
    f = jnp.sum(chosen * (stocks.f_multiplier * jnp.mean(stocks.selectivity, axis=-1))[None], axis=-1)
    return Fleets(
        _share(f, jnp.sum(same_stock[None] * f[:, None], axis=-1)),
        selectivity / jnp.mean(selectivity, axis=-1, keepdims=True),
        jnp.asarray(setup.fishery_weight)[np.arange(len(fished))[None], nearest],
    )


def future_fleets(stocks: Population, setup: Setup, averaged: int) -> Fleets:
    """The last year's fisheries, with no axis of cases."""
    return Fleets(
        *(each[0] for each in fleets(stocks, setup, jnp.reshape(setup.last, 1), np.array([averaged])))
    )


def conditions(
    p: Parameters, stocks: Population, setup: Setup, years: Any = (), *, current: int = 0, future: int = 0
) -> Conditions:
    """The conditions of the years at some positions, then so many copies of the current and the future ones.

    Both have the last year's regime and fisheries, each with its own average of selectivity. Current ones
    have the first year's M and unfished SSB per recruit, as in the official program.
    """
    counts = [len(years), current, future]
    year = jnp.concatenate([jnp.asarray(years, dtype=int), jnp.full(current + future, setup.last)])
    averaged = np.repeat([0, setup.msy_selectivity_years, setup.future_selectivity_years], counts)
    m_year = year * np.repeat([1, 0, 1], counts)

    def in_regime(values: jax.Array, year: jax.Array) -> jax.Array:
        return _pick(values, jnp.asarray(_regime_by_year(setup)).T[year])

    chosen = jax.nn.one_hot(m_year, setup.fishing.shape[1], dtype=float)
    m = jnp.einsum("cy,sya->csa", chosen, stocks.natural_mortality)
    pattern, landed = fleets(stocks, setup, year, averaged).per_unit_f(setup)
    r0, b0, steepness = (in_regime(each, year) for each in (stocks.r0, stocks.b0, stocks.steepness))
    unfished = in_regime(stocks.b0 * jnp.exp(-p["log_r0"]), m_year)
    return Conditions(m, pattern, landed, r0, b0, steepness, unfished)


def _functions(given: Conditions, setup: Setup) -> tuple[blocks.PerRecruitFunction, blocks.RecruitsFunction]:
    def per_recruit(f: jax.Array) -> PerRecruit:
        at_age, landed = f[..., None] * given.pattern, f[..., None] * given.landed
        fecundity, weight = setup.fecundity[None], setup.weight[None]
        return continuous_per_recruit(
            given.m, at_age, landed, fecundity, weight, spawning_time=setup.spawning_time
        )

    return per_recruit, lambda each: equilibrium_recruits(
        setup.curve, each, given.r0, given.b0, given.steepness
    )


def equilibrium(given: Conditions, setup: Setup, f: jax.Array) -> Equilibrium:
    """The equilibria at `f` [cases, S]. One case of conditions serves for any number of F."""
    return blocks.equilibrium(*_functions(given, setup), f)


def solve(given: Conditions, setup: Setup, goals: Sequence[Goal]) -> Root:
    """The F [cases, S] that meets one goal for each case."""
    return blocks.reference_f(*_functions(given, setup), goals, unfished=given.unfished, upper=HIGHEST_F)


def spawning_biomass(setup: Setup, numbers: jax.Array, total_mortality: jax.Array) -> jax.Array:
    """[S] from [S, A]."""
    return jnp.sum(numbers * setup.fecundity * jnp.exp(-total_mortality * setup.spawning_time), axis=-1)


def recent_ssb(stocks: Population, setup: Setup, year: Any) -> jax.Array:
    """[S, first age]: the SSB before that year whose young are yet to recruit, earliest first."""
    ssb = jnp.concatenate(
        [jnp.tile(stocks.parents[:, :1], (1, setup.first_age)), stocks.all_spawning_biomass], 1
    )
    early = stocks.parents.shape[1] - setup.fishing.shape[1]
    return jax.lax.dynamic_slice_in_dim(ssb, early + year, setup.first_age, axis=1)


def _older(survivors: jax.Array, recruits: jax.Array) -> jax.Array:
    """`grow_older` for [S, A] as a product, whose derivative is a smaller program than that of slices."""
    ages = survivors.shape[1]
    moves = np.eye(ages)[np.minimum(np.arange(ages) + 1, ages - 1)]
    return jnp.sum(survivors[..., None] * moves[None], axis=1) + recruits[:, None] * np.eye(1, ages)


def without_fishing(stocks: Population, setup: Setup) -> tuple[jax.Array, jax.Array]:
    """Numbers [S, Y, A] and SSB [S, Y] had there been no catch.

    The estimated recruits are scaled by what the curve gives this stock over what it gives the fitted one.
    """
    (years, ages), m = stocks.numbers.shape[1:], stocks.natural_mortality
    b0, steepness = (_pick(each, _regime_by_year(setup)) for each in (stocks.b0, stocks.steepness))
    scale = stocks.numbers[..., 0] / expected_recruits(
        setup.curve, stocks.parents[:, -years:], 1.0, b0, steepness
    )
    # One array for all that a year needs: the loop then has one input to slice and to differentiate.
    spawned = setup.fecundity[:, None] * jnp.exp(-m * setup.spawning_time)
    table = jnp.concatenate([jnp.exp(-m), spawned, jnp.stack([scale, b0, steepness], axis=-1)], axis=-1)

    def year(state: tuple[Any, Any], given: tuple[Any, Any]) -> tuple[Any, Any]:
        (numbers, recent), (row, estimated) = state, given
        survival, spawned, curve = row[:, :ages], row[:, ages:-3], row[:, -3:].T
        parents = recent[:, 0] if setup.first_age else jnp.sum(numbers * spawned, axis=-1)
        recruits = expected_recruits(setup.curve, parents, *curve)
        numbers = jnp.where(estimated[None], numbers, recruits[:, None])
        ssb = jnp.sum(numbers * spawned, axis=-1)
        recent = jnp.concatenate([recent, ssb[:, None]], axis=1)[:, 1:]
        return (_older(numbers * survival, numbers[:, 0]), recent), (numbers, ssb)

    kept = (np.arange(years) == 0)[:, None] | (np.arange(ages) > 0)[None]
    first = (stocks.numbers[:, 0], recent_ssb(stocks, setup, 0))
    numbers, ssb = jax.lax.scan(year, first, (table.swapaxes(0, 1), kept))[1]
    return numbers.swapaxes(0, 1), ssb.T


class Replacement(NamedTuple):
    """Each [S]."""

    f: jax.Array
    catch: jax.Array
    spawning_biomass: jax.Array


def replacement(stocks: Population, setup: Setup, given: Conditions) -> Replacement:
    """The F that, held for the next two years, gives the last year's SSB in the second, and its first catch.

    The last case given must be the future one. Recruits are those that the curve expects from that SSB.
    F and catch are 0 if SSB would fall even without fishing.
    """
    m, pattern, landed = given.m[-1], given.pattern[-1], given.landed[-1]
    last = (np.arange(setup.fishing.shape[1]) == setup.last)[None]
    ssb = jnp.sum(last * stocks.spawning_biomass, axis=1)
    recruits = expected_recruits(setup.curve, ssb, given.r0[-1], given.b0[-1], given.steepness[-1])
    survivors = jnp.sum(last[..., None] * stocks.numbers * jnp.exp(-stocks.total_mortality), axis=1)
    numbers = _older(survivors, recruits)

    def later(f: jax.Array) -> jax.Array:
        z = m + f[:, None] * pattern
        return spawning_biomass(setup, _older(numbers * jnp.exp(-z), recruits), z)

    f = blocks.replacement(later, ssb, upper=HIGHEST_F).x
    return Replacement(
        f, f * jnp.sum(landed * mean_numbers(numbers, m + f[:, None] * pattern), axis=-1), later(f)
    )
