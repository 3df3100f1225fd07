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
from jjm.blocks.reference_points import Equilibrium, Goal
from jjm.blocks.roots import Root
from jjm.models.catch_at_age.dynamics import Population
from jjm.models.catch_at_age.setup import Setup

HIGHEST_F = 5.0  # the end of every search, as in the official program


class Biology(NamedTuple):
    """Each by stock and age, with an axis of years or of cases where there are several."""

    m: jax.Array
    weight: jax.Array
    fecundity: jax.Array  # weight times maturity


class Conditions(NamedTuple):
    """All that an equilibrium depends on but the level of F, for some cases: [cases, S, A] or [cases, S]."""

    biology: Biology
    pattern: jax.Array  # F at age per unit of F
    landed: jax.Array  # that times the catch's weight, summed over fisheries
    r0: jax.Array
    b0: jax.Array
    steepness: jax.Array

    def case(self, which: int | slice) -> "Conditions":
        return jax.tree.map(lambda values: values[which], self)


def biology_by_year(stocks: Population, setup: Setup) -> Biology:
    """Each [S, Y, A]."""
    return Biology(stocks.natural_mortality, setup.weight_by_year, setup.fecundity_by_year)


def keeps_first_m(setup: Setup) -> bool:
    """Whether current reference points take the first year's M, as the official program's do."""
    return setup.mortality.table is None and setup.biology_years == 1


def by_stock(setup: Setup, by_fishery: jax.Array) -> jax.Array:
    """Sums [S, ...] over each stock's fisheries [F, ...]."""
    members = jnp.expand_dims(setup.members, range(2, by_fishery.ndim + 1))
    return jnp.sum(members * by_fishery[None], axis=1)


def of_year(values: Any, year: Any) -> jax.Array:
    """`values[:, year]` for a year known only at run time."""
    return jax.lax.dynamic_index_in_dim(values, year, axis=1, keepdims=False)


def _share(part: jax.Array, whole: jax.Array) -> jax.Array:
    return part / jnp.where(whole > 0, whole, 1.0)


def pick(values: jax.Array, which: Any) -> jax.Array:
    """`values[which]` [rows, columns] as a product, which is much cheaper to differentiate."""
    return jnp.sum(jax.nn.one_hot(which, len(values), dtype=float) * values[None, None], axis=-1)


def regime_by_year(setup: Setup) -> Any:
    return setup.regimes.of_year[:, -setup.fishing.shape[1] :]


def last_regime(setup: Setup) -> jax.Array:
    """[S]"""
    return of_year(regime_by_year(setup), setup.last)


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


def fleets(stocks: Population, setup: Setup, year: jax.Array, averaged: Any, recent: Any) -> Fleets:
    """The fisheries of the years at some positions [cases]. One without catch borrows the nearest with some.

    Where `averaged` [cases] is not 0, selectivity is the mean over that many years before, or all there are.
    Where `recent` [cases] is true, weights are the mean over the last `biology_years` that had a catch.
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
    weight = jnp.asarray(setup.fishery_weight)[np.arange(len(fished))[None], nearest]
    if setup.biology_years > 1:
        shares = setup.fishing * setup.biology_window[None]
        total = jnp.sum(shares, axis=1, keepdims=True)
        mean = _share(jnp.einsum("fy,fya->fa", shares, setup.fishery_weight), total)
        weight = jnp.where(recent[:, None, None] & (total > 0)[None], mean[None], weight)
    return Fleets(
        _share(f, jnp.sum(same_stock[None] * f[:, None], axis=-1)),
        selectivity / jnp.mean(selectivity, axis=-1, keepdims=True),
        weight,
    )


def future_fleets(stocks: Population, setup: Setup, averaged: int) -> Fleets:
    """The last year's fisheries, with no axis of cases."""
    one = fleets(stocks, setup, jnp.reshape(setup.last, 1), np.array([averaged]), np.array([True]))
    return Fleets(*(each[0] for each in one))


def conditions(
    stocks: Population, setup: Setup, years: Any = (), *, current: int = 0, future: int = 0
) -> Conditions:
    """The conditions of the years at some positions, then so many copies of the current and the future ones.

    Both have the last year's regime and fisheries, the mean biology of the last `biology_years`, and each its
    own average of selectivity. But see `keeps_first_m`.
    """
    counts = [len(years), current, future]
    year = jnp.concatenate([jnp.asarray(years, dtype=int), jnp.full(current + future, setup.last)])
    averaged = np.repeat([0, setup.msy_selectivity_years, setup.future_selectivity_years], counts)
    recent = np.repeat([False, True, True], counts)
    first_m = np.repeat([False, keeps_first_m(setup), False], counts)
    own = jax.nn.one_hot(year, setup.fishing.shape[1], dtype=float)
    m_shares = jnp.where(recent[:, None], setup.biology_window[None], own)
    m_shares = jnp.where(first_m[:, None], np.eye(1, own.shape[1]), m_shares)

    def of_cases(by_year: jax.Array, mean: jax.Array) -> jax.Array:
        return jnp.where(recent[:, None, None], mean[None], jnp.einsum("cy,sya->csa", own, by_year))

    def in_regime(values: jax.Array) -> jax.Array:
        return pick(values, jnp.asarray(regime_by_year(setup)).T[year])

    biology = Biology(
        jnp.einsum("cy,sya->csa", m_shares, stocks.natural_mortality),
        of_cases(setup.weight_by_year, setup.weight),
        of_cases(setup.fecundity_by_year, setup.fecundity),
    )
    return Conditions(
        biology,
        *fleets(stocks, setup, year, averaged, recent).per_unit_f(setup),
        *map(in_regime, (stocks.r0, stocks.b0, stocks.steepness)),
    )


def fbar(at_age: jax.Array, setup: Setup) -> jax.Array:
    """The mean over the ages of Fbar, along the last axis."""
    return at_age @ setup.fbar_weights


def _functions(given: Conditions, setup: Setup) -> tuple[blocks.PerRecruitFunction, blocks.RecruitsFunction]:
    def per_recruit(f: jax.Array) -> PerRecruit:
        at_age, landed = f[..., None] * given.pattern, f[..., None] * given.landed
        m, weight, fecundity = given.biology
        return continuous_per_recruit(m, at_age, landed, fecundity, weight, spawning_time=setup.spawning_time)

    return per_recruit, lambda each: equilibrium_recruits(
        setup.curve, each, given.r0, given.b0, given.steepness
    )


def equilibrium(given: Conditions, setup: Setup, f: jax.Array) -> Equilibrium:
    """The equilibria at `f` [cases, S]. One case of conditions serves for any number of F."""
    return blocks.equilibrium(*_functions(given, setup), f)


def unfished(given: Conditions, setup: Setup) -> Equilibrium:
    """The equilibria without fishing. They differ from B0 once M, weights or the regime have changed."""
    return equilibrium(given, setup, jnp.zeros_like(given.r0))


def solve(given: Conditions, setup: Setup, goals: Sequence[Goal]) -> Root:
    """The F [cases, S] that meets one goal for each case."""
    per_recruit = unfished(given, setup).spawning_per_recruit
    return blocks.reference_f(*_functions(given, setup), goals, unfished=per_recruit, upper=HIGHEST_F)
