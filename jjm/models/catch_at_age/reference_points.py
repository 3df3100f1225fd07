"""Reference points of the catch-at-age model. F is a stock's total F averaged over all ages.

S counts the stocks, F the fisheries, Y the years and A the ages.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.blocks import reference_points as blocks
from jjm.blocks.per_recruit import PerRecruit, continuous_per_recruit, equilibrium_recruits
from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.reference_points import HIGHEST_REPLACEMENT_F, Equilibrium, Goal, lowest_replacement
from jjm.blocks.roots import Root
from jjm.blocks.survival import mean_numbers, survivorship
from jjm.engine.definition.model import Findings
from jjm.models.catch_at_age import next_year
from jjm.models.catch_at_age.dynamics import Parameters, Population, take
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


FAR = 0.1  # a reference point is far from the last year's if it differs by this share


def review(fit: Findings) -> list[str]:
    notes = []
    for s, stock in enumerate(fit.model.coords["stock"]):
        if np.isfinite(fit.derived_values["ssb"][s]).all():  # else the verdict says that it is not finite
            notes += _missing(fit, s, stock) + _far_from_the_last_year(fit, s, stock)
    return notes


def _spans(years: np.ndarray) -> str:
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if run.size > 1 else str(run[0]) for run in runs)


def _biology_years(setup: Setup, last_year: int) -> str:
    count = min(setup.biology_years, int(setup.last) + 1)
    return _spans(np.arange(last_year - count, last_year) + 1)


def _selectivity_years(setup: Setup, last_year: int, averaged: int) -> str:
    count = min(averaged, int(setup.last))
    return _spans(np.arange(last_year - count, last_year)) if count else str(last_year)


def projected_conditions(setup: Setup, last_year: int) -> str:
    return (
        f"Projections take the M, weights and maturity of {_biology_years(setup, last_year)} and the "
        f"selectivity of {_selectivity_years(setup, last_year, setup.future_selectivity_years)}."
    )


def all_conditions(setup: Setup, last_year: int) -> str:
    """Which years the current reference points and the projections average."""
    biology = f"M, weights and maturity of {_biology_years(setup, last_year)}"
    if keeps_first_m(setup):
        biology = f"M of {last_year - int(setup.last)}, the weights and maturity of {last_year}"
    selectivity = _selectivity_years(setup, last_year, setup.msy_selectivity_years)
    current = f"Current reference points take the {biology} and the selectivity of {selectivity}."
    return f"{current} {projected_conditions(setup, last_year)}"


def _missing(fit: Findings, s: int, stock: str) -> list[str]:
    values, years = fit.derived_values, np.asarray(fit.model.coords["year"])
    limit, when, notes = f"for F between 0 and {HIGHEST_F:g}", [], []
    lacking = years[np.isnan(values["msy"][s]) & (years <= fit.model.last_year)]
    if lacking.size:
        when.append(f"in {_spans(lacking)}")
    if np.isnan(values["current_msy"][s]):
        when.append("under current conditions")
    if np.isnan(values["projection_msy"][s]):
        when.append("under those of projections")
    if when:
        notes.append(
            f"The yield curve of {stock} has no maximum {limit} {' or '.join(when)}, "
            "so MSY, Fmsy, Bmsy and the ratios to them are missing there."
        )
    titles = {"f35": "F35%", "f40": "F40%", "f01": "F0.1"}
    unmet = [title for name, title in titles.items() if np.isnan(values[name][s])]
    if unmet:
        notes.append(f"{stock} has no {' or '.join(unmet)} {limit}.")
    if fit.detail_values["replacement_status"][s] == Status.NO_ROOT:
        notes.append(
            f"The SSB of {stock} would grow at any F up to {HIGHEST_REPLACEMENT_F:g}, so its "
            "replacement_yield is only the catch at that F."
        )
    return notes


def _far_from_the_last_year(fit: Findings, s: int, stock: str) -> list[str]:
    setup: Setup = fit.model.data["setup"]
    values = fit.derived_values
    own = {f"current_{name}": values[name][s, setup.last] for name in ("fmsy", "bmsy", "msy")}
    own |= {name: values[f"last_year_{name}"][s] for name in ("f35", "f40")}
    pairs = [
        f"{name} is {_figure(values[name][s])} against {_figure(last)}"
        for name, last in own.items()
        if abs(values[name][s] - last) > FAR * last
    ]
    if not pairs:
        return []
    return [
        f"The current reference points of {stock} rest on {_differences(fit, s)}, and are far from those "
        f"under the conditions of {fit.model.last_year}: {', '.join(pairs)}. "
        "An Fmsy scenario uses projection_fmsy."
    ]


def _differences(fit: Findings, s: int) -> str:
    """How current conditions differ from the last year's."""
    setup: Setup = fit.model.data["setup"]
    m, last_year, causes = fit.detail_values["natural_mortality"][s], fit.model.last_year, []
    if setup.biology_years > 1:
        causes.append(f"the mean biology of {_biology_years(setup, last_year)} (biology_years)")
    if keeps_first_m(setup) and not np.allclose(m[0], m[setup.last]):
        causes.append(f"the first year's M ({m[0].mean():.3g}, now {m[setup.last].mean():.3g})")
    count = min(setup.msy_selectivity_years, int(setup.last))
    selectivity = fit.detail_values["selectivity"][setup.fishery_stock == s]
    if np.ptp(selectivity[:, setup.last - count : setup.last + 1], axis=1).max(initial=0) > 1e-9:
        span = _selectivity_years(setup, last_year, count)
        causes.append(f"the mean selectivity of {span} (msy_selectivity_years)")
    return " and ".join(causes) or "earlier years"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
