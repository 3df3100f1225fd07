"""The catch-at-age model's years after the last: its M, weights and regime, with recruits from the curve.

S counts the stocks, F the fisheries, I the indices and A the ages.
"""

import warnings
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.catch_equation import f_by_fleet
from jjm.blocks.recruitment import expected_recruits
from jjm.blocks.roots import find_root
from jjm.blocks.survival import mean_numbers
from jjm.engine import Model
from jjm.errors import InputWarning
from jjm.models.catch_at_age import reference_points
from jjm.models.catch_at_age.cohorts import (
    Cohorts,
    Curve,
    as_fished,
    bias,
    last_set,
    next_deviation,
    spawned_per_fish,
    without_fishing,
)
from jjm.models.catch_at_age.dynamics import Parameters, population, take
from jjm.models.catch_at_age.reference_points import HIGHEST_F, Fleets, by_stock, of_year
from jjm.models.catch_at_age.reference_review import projected_conditions
from jjm.models.catch_at_age.setup import Setup, arrange
from jjm.models.catch_at_age.spec import CatchAtAgeSpec
from jjm.models.projection import (
    BMSY_YEARS,
    Kind,
    Outcome,
    Projector,
    Start,
    Year,
    lowest_ratio,
    whole_option,
)


class Indices(NamedTuple):
    """How the indices are observed in future, as far as the data say."""

    weight: Any  # [I, A], of each one's last observed year
    sd: Any  # [I, most observations]: those of the past, to draw from
    count: Any  # [I]


class Options(NamedTuple):
    autocorrelation: float | None = None  # None takes the fit's, if it has one
    highest_f: float = HIGHEST_F
    bmsy_years: int = BMSY_YEARS
    indices: Indices | None = None


class Fixed(NamedTuple):
    m: jax.Array  # [S, A]
    weight: jax.Array  # [S, A]
    fecundity: jax.Array  # [S, A]
    fleets: Fleets
    f: jax.Array  # [S], of the last year
    fmsy: jax.Array  # [S], under these conditions
    curve: Curve
    sigma_r: jax.Array  # [S]
    autocorrelation: jax.Array  # [S]
    fresh: jax.Array  # [S]: the share of σR that is new each year
    bias: jax.Array  # [S]: σR²/2 under the bias correction, and else 0
    indices: tuple[jax.Array, ...]  # selectivity [I, A], ln q [I] and its power [I]


class State(NamedTuple):
    numbers: jax.Array  # this and the next are the stock's `Cohorts`
    recent_ssb: jax.Array
    deviation: jax.Array  # [S]: last year's ln R − ln R̂
    unfished: Cohorts  # had the stock never been fished
    known: jax.Array | None = (
        None  # [S]: 1 where a survey has seen this year's recruits; `deviation` is theirs
    )


def begin(p: Parameters, data: dict[str, Any]) -> Start:
    setup: Setup = data["setup"]
    options: Options = data["options"]
    stocks, last, sets = population(p, setup), setup.last, last_set(setup)
    years = last - jnp.arange(options.bmsy_years)
    cases = reference_points.conditions(stocks, setup, jnp.maximum(years, 0), future=1)
    fmsy, found = reference_points.solve(cases, setup, ["msy"] * (options.bmsy_years + 1))
    levels = jax.vmap(lambda f: reference_points.equilibrium(cases, setup, f))(jnp.stack([fmsy, 0 * fmsy]))
    bmsy, unfished_level = jnp.mean(levels.spawning_biomass[:, :-1], 1, where=(years >= 0)[None, :, None])

    indices: tuple[jax.Array, ...] = ()
    if options.indices is not None:
        block = of_year(setup.selectivity.block[len(setup.fishing) :], last)
        log_q = p["log_q"] + (of_year(setup.q_steps, last) @ p["q_step"] if "q_step" in p else 0.0)
        indices = (jnp.exp(take(stocks.log_block_selectivity, block)), log_q, jnp.exp(p["log_q_power"]))
    rho = jnp.full(len(sets), options.autocorrelation if options.autocorrelation is not None else 0.0)
    if options.autocorrelation is None and "autocorrelation" in p:
        rho = take(p["autocorrelation"], sets)
    future = cases.case(-1)
    fixed = Fixed(
        *future.biology,
        reference_points.future_fleets(stocks, setup, setup.future_selectivity_years),
        jnp.mean(of_year(stocks.fishing_mortality, last), axis=-1),
        fmsy[-1],
        (future.r0, future.b0, future.steepness),
        jnp.exp(take(p["log_sigma_r"], sets)),
        rho,
        jnp.sqrt(1 - rho**2),
        bias(p, setup),
        indices,
    )
    fished, unfished = as_fished(stocks, setup), without_fishing(stocks, setup)
    parents = of_year(stocks.parents[:, -setup.fishing.shape[1] :], last)
    strength = of_year(stocks.numbers, last)[:, 0] / expected_recruits(setup.curve, parents, *fixed.curve)
    state = State(*fished.after(last), jnp.log(strength), unfished.after(last))
    if "next_recruit_deviation" in p:
        known = jnp.asarray(setup.next_recruits_seen)
        deviation = jnp.where(known > 0, next_deviation(p, stocks, setup), state.deviation)
        state = state._replace(deviation=deviation, known=known)
    # Depletion is a share of the level that the projected stock would reach unfished, if it can persist.
    reachable = levels.spawning_biomass[1, -1]
    return Start(
        fixed,
        state,
        b0=jnp.where(reachable > 0, reachable, future.b0),
        bmsy=bmsy,
        has_bmsy=1.0 * found[:-1].all(axis=0),
        has_fmsy=1.0 * found[-1],
        fmsy=fixed.fmsy,
        lowest_ratio=lowest_ratio(fished.ssb, unfished.ssb, last),
        bmsy_share=bmsy / jnp.where(unfished_level > 0, unfished_level, 1.0),
    )


def _deviation(fixed: Fixed, state: State, normal: jax.Array) -> jax.Array:
    """This year's ln R − ln R̂. Without noise there is no bias to correct, and recruits stay on the curve."""
    bias = jnp.where(normal == 0, 0.0, (1 - fixed.autocorrelation) * fixed.bias)
    drawn = fixed.autocorrelation * state.deviation + fixed.fresh * fixed.sigma_r * normal - bias
    return drawn if state.known is None else jnp.where(state.known > 0, state.deviation, drawn)


def step(fixed: Fixed, state: State, year: Year, data: dict[str, Any]) -> tuple[State, Outcome]:
    setup: Setup = data["setup"]
    options: Options = data["options"]
    fleets, count = fixed.fleets, len(fixed.m)
    deviation = _deviation(fixed, state, year.normal[:count])
    cohorts, strength = Cohorts(state.numbers, state.recent_ssb), jnp.exp(deviation)

    def numbers_under(z: jax.Array) -> jax.Array:
        """Recruits of age 0 come from this year's spawners, and so depend on this year's mortality."""
        return cohorts.recruited(setup, spawned_per_fish(setup, fixed.fecundity, z), fixed.curve, strength)

    def live(cohorts: Cohorts, z: jax.Array) -> tuple[Cohorts, jax.Array, jax.Array]:
        """Next year's cohorts, and this year's numbers and SSB."""
        spawned = spawned_per_fish(setup, fixed.fecundity, z)
        numbers = cohorts.recruited(setup, spawned, fixed.curve, strength)
        ssb = jnp.sum(numbers * spawned, axis=-1)
        return cohorts.following(numbers, jnp.exp(-z), ssb), numbers, ssb

    def mortality(f: jax.Array) -> jax.Array:
        return fixed.m + by_stock(setup, f[:, None] * fleets.selectivity)

    def exploitable(f: jax.Array) -> jax.Array:
        """Each fishery's catch per unit of its F, when the fisheries have these."""
        z = mortality(f)
        mean = take(mean_numbers(numbers_under(z), z), setup.fishery_stock)
        return jnp.sum(mean * fleets.selectivity * fleets.weight, axis=-1)

    def level_for(catch: jax.Array) -> jax.Array:
        """Each stock's F for its catch, with the fisheries' shares of F unchanged."""
        pattern, landed = fleets.per_unit_f(setup)

        def missing(level: jax.Array) -> jax.Array:
            z = fixed.m + level[:, None] * pattern
            return catch - level * jnp.sum(landed * mean_numbers(numbers_under(z), z), axis=-1)

        return find_root(missing, jnp.zeros(count), options.highest_f, start=0.0).x

    if year.kind == "by_fleet":
        f = f_by_fleet(year.target, exploitable, options.highest_f)
    elif year.kind == "total":
        f = fleets.share * take(level_for(by_stock(setup, year.target)), setup.fishery_stock)
    elif year.kind == "fbar":
        per_unit = reference_points.fbar(fleets.per_unit_f(setup)[0], setup)
        f = fleets.share * take(year.target / jnp.where(per_unit > 0, per_unit, 1.0), setup.fishery_stock)
    else:
        f = fleets.share * take(
            year.target * (fixed.f if year.kind == "f" else fixed.fmsy), setup.fishery_stock
        )

    z = mortality(f)
    following, numbers, ssb = live(cohorts, z)
    unfished, _, unfished_ssb = live(state.unfished, fixed.m)
    vulnerable = take(mean_numbers(numbers, z), setup.fishery_stock) * fleets.selectivity
    series = {
        "ssb": ssb,
        "biomass": jnp.sum(numbers * fixed.weight, axis=-1),
        "recruitment": numbers[:, 0],
        "f": by_stock(setup, f),
        "ssb_unfished": unfished_ssb,
    }
    if setup.fbar_weights is not None:
        series["fbar"] = reference_points.fbar(by_stock(setup, f[:, None] * fleets.selectivity), setup)
    catch = f * jnp.sum(vulnerable * fleets.weight, axis=-1)
    seen = None if options.indices is None else _observe(fixed, numbers, z, year, setup, options.indices)
    known = None if state.known is None else jnp.zeros_like(state.known)
    return State(*following, deviation, unfished, known), Outcome(
        series, catch, seen, (numbers, z, vulnerable)
    )


def _observe(
    fixed: Fixed, numbers: jax.Array, z: jax.Array, year: Year, setup: Setup, past: Indices
) -> jax.Array:
    """This year's indices [I], each with one of its past errors."""
    selectivity, log_q, power = fixed.indices
    survival = jnp.exp(-take(z, setup.index_stock) * setup.index_timing[:, None])
    abundance = jnp.sum(take(numbers, setup.index_stock) * survival * selectivity * past.weight, axis=-1)
    sd = jnp.take_along_axis(past.sd, (year.uniform * past.count).astype(int)[:, None], axis=1)[:, 0]
    return abundance**power * jnp.exp(log_q + sd * year.normal[len(numbers) :])


def _with_weights_for_reopening(setup: Setup) -> Setup:
    """A fishery's weights may be placeholders once it has closed, so it keeps those of its last catch.

    One that never had a catch takes its stock's in the years for which it has none.
    """
    weights = np.array(setup.fishery_weight)
    for own, fishing, stock in zip(weights, setup.fishing, setup.fishery_stock, strict=True):
        if (fished := np.flatnonzero(fishing)).size:
            own[fished[-1] :] = own[fished[-1]]
        else:
            own[(own < 0).any(axis=1) | ~own.any(axis=1)] = setup.weight[stock]
    return setup._replace(fishery_weight=weights)


def _averaging(model: Model, spec: CatchAtAgeSpec, biology: int | None, selectivity: int | None) -> Setup:
    """The model's setup, with any other numbers of years to average."""
    setup: Setup = model.data["setup"]
    if selectivity is not None:
        count = whole_option("future_selectivity_years", selectivity, 0, int(setup.last))
        setup = setup._replace(future_selectivity_years=count)
    if biology is not None:
        count = whole_option("biology_years", biology, 1, int(setup.last) + 1)
        other = arrange(replace(spec, biology_years=count), model.last_year)
        means = ("weight", "fecundity", "biology_years", "biology_window")
        setup = setup._replace(**{name: getattr(other, name) for name in means})
    return setup


def projector(
    model: Model,
    spec: CatchAtAgeSpec,
    options: Options,
    biology_years: int | None = None,
    selectivity_years: int | None = None,
) -> Projector:
    setup = _with_weights_for_reopening(_averaging(model, spec, biology_years, selectivity_years))
    if spec.asap is not None and spec.asap.recruitment_emphasis == 0:
        warnings.warn(
            f"projected recruits scatter with sigma_r, which is {spec.recruitment_sets[0].sigma_r.value:.3g} "
            "in the file. It played no part in the fit, as recruitment's lambda is 0, so check it.",
            InputWarning,
            stacklevel=2,
        )
    years, past, weights, sds = int(setup.last) + 1, {}, [], []
    if spec.indices:
        (values, counts), seen = model.observed("index"), setup.sightings
        position = np.asarray(model.labels["index"].year) - spec.first_year
    for i, index in enumerate(spec.indices):
        past[index.name] = series = np.full(years, np.nan)
        rows = np.flatnonzero((seen.index == i) & (counts > 0))
        fitted = rows[position[rows] < years]  # a survey of the year after the last is simulated anew
        series[position[fitted]] = values[fitted]
        # An index with no observations has no error to draw, and is never seen.
        weights.append(seen.weight[rows[-1]] if rows.size else np.zeros(spec.ages.size))
        sds.append(seen.sd[rows] / np.sqrt(counts[rows]) if rows.size else np.full(1, np.nan))
    if sds:
        table = np.array([np.resize(each, len(seen.sd)) for each in sds])
        options = options._replace(indices=Indices(np.array(weights), table, np.array([len(s) for s in sds])))
    return Projector(
        begin=begin,
        step=step,
        data={"setup": setup, "options": options},
        stocks=[stock.name for stock in spec.stocks],
        fleets=[fishery.name for fishery in spec.fisheries],
        fleet_stock=setup.fishery_stock,
        past_catch=(model.observed("catch").value * setup.fishing).T[:years],
        past_indices=past,
        normals=len(spec.stocks) + len(past),
        uniforms=len(past),
        years=max(spec.projection_years, Projector.years),
        has_fbar=setup.fbar_weights is not None,
        conditions=projected_conditions(setup, model.last_year),
    )


class OfficialPaths(NamedTuple):
    """Each [6, S, years]: at 1, 0.75 and 1.25 times the last F, at Fmsy, at a fixed catch, and at 0."""

    ssb: jax.Array
    catch: jax.Array
    unfished_ssb: jax.Array


def official_projections(p: Parameters, setup: Setup, normal: jax.Array, catch: jax.Array) -> OfficialPaths:
    """`normal` [years, S] holds recruitment deviations in units of σR, and `catch` [F] is the fixed one."""
    data = {"setup": setup, "options": Options(bmsy_years=1)}
    fixed, state, *_ = begin(p, data)

    def run(fixed: Fixed, kind: Kind, target: Any) -> OfficialPaths:
        def year(state: State, normal: jax.Array) -> tuple[State, OfficialPaths]:
            state, (series, taken, *_) = step(fixed, state, Year(kind, target, 0, normal, None), data)
            return state, OfficialPaths(series["ssb"], by_stock(setup, taken), series["ssb_unfished"])

        return jax.tree.map(jnp.transpose, jax.lax.scan(year, state, normal)[1])

    levels = jnp.stack([fixed.f, 0.75 * fixed.f, 1.25 * fixed.f, fixed.fmsy, 0 * fixed.f])
    by_f = jax.vmap(lambda f: run(fixed._replace(f=f), "f", 1.0))(levels)
    # The official fixed catch keeps the last year's selectivity, whatever the others take.
    last = reference_points.future_fleets(population(p, setup), setup, 0)
    by_catch = run(fixed._replace(fleets=last), "total", catch)
    return jax.tree.map(lambda f, c: jnp.concatenate([f[:4], c[None], f[4:]]), by_f, by_catch)
