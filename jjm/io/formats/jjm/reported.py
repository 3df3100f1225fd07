"""What the official result files report, as functions of the parameters, under the official names.

S counts the stocks, F the fisheries, I the indices, G the regimes, Y the years and A the ages. The vector
`x` here is the model's followed by the projection's recruitment deviations [years, S], in units of σR.
"""

from collections import OrderedDict
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.reference_points import Goal
from jjm.blocks.survival import grow_older, mean_numbers
from jjm.engine.compiling.program import program
from jjm.engine.definition.problem import Problem
from jjm.models.catch_at_age import projection
from jjm.models.catch_at_age import reference_points as points
from jjm.models.catch_at_age.cohorts import as_fished, spawned_per_fish, without_fishing
from jjm.models.catch_at_age.dynamics import Parameters, Population, curve_recruits, population, take
from jjm.models.catch_at_age.objective import CAPPED_CLASSES, length_key
from jjm.models.catch_at_age.replacement import replacement
from jjm.models.catch_at_age.setup import Setup

SCENARIOS = 6
_YIELD_F = np.arange(1, 501) / 500
_MSY_GRID = np.geomspace(1e-4, points.HIGHEST_F, 501)
_CURVE_SSB = np.arange(301) / 250  # shares of B0


def _unpack(problem: Problem, x: jax.Array) -> tuple[Parameters, Setup, jax.Array]:
    setup, size = problem.data["setup"], problem.free.size
    return problem.structure.layout.unflatten(x[:size]), setup, x[size:].reshape(-1, len(setup.weight))


def _joined(*series: jax.Array) -> jax.Array:
    return jnp.concatenate([part[:, None] if part.ndim == 1 else part for part in series], axis=1)


def _log_q(p: Parameters, setup: Setup) -> jax.Array:
    """[I, Y]"""
    steps = setup.q_steps @ p["q_step"] if "q_step" in p else jnp.zeros(setup.q_steps.shape[:2])
    return p.get("log_q", jnp.zeros(0))[:, None] + steps


def _next_indices(p: Parameters, stocks: Population, setup: Setup, numbers: jax.Array) -> jax.Array:
    """Each index [I] of these numbers [S, A], under the last year's mortality, selectivity and q."""
    if "log_q" not in p:
        return jnp.zeros(0)
    z = take(stocks.total_mortality[:, -1], setup.index_stock)
    selected = take(stocks.log_block_selectivity, setup.selectivity.block[len(setup.fishing) :, -1])
    seen = take(numbers, setup.index_stock) * jnp.exp(selected - z * setup.index_timing[:, None])
    biomass = jnp.sum(seen * setup.index_weight[:, -1], axis=-1)
    return jnp.exp(_log_q(p, setup)[:, -1]) * biomass ** jnp.exp(p["log_q_power"])


def _at_msy(stocks: Population, setup: Setup, following: jax.Array) -> dict[str, jax.Array]:
    """Global and projection MSY and what depends on them, each [S]; `following` is next year's numbers."""
    cases = points.conditions(stocks, setup, current=1, future=1)
    root = points.solve(cases, setup, ["msy", "msy"])
    msy = points.equilibrium(cases, setup, root.x)
    # Stand-ins keep one stock's NaN out of another's derivatives.
    f, bmsy, catch, biomass = (
        jnp.where(root.found, it, 1.0) for it in (msy.f, msy.spawning_biomass, msy.catch, msy.biomass)
    )
    now = {
        "MSY": catch[0],
        "MSYL": bmsy[0] / cases.b0[0],
        "Fmsy": f[0],
        "lnFmsy": jnp.log(catch[0] / biomass[0]),  # in spite of its name, the log of the harvest rate
        "Fcur_Fmsy": jnp.mean(stocks.fishing_mortality[:, -1], axis=-1) / f[0],
        "Rmsy": msy.recruits[0],
        "Bmsy": bmsy[0],
        "Bcur_Bmsy": stocks.spawning_biomass[:, -1] / bmsy[0],
        "Fmsy_global": f[0],
        "Bmsy_global": bmsy[0],
        "MSY_global": catch[0],
    }
    z = cases.biology.m[1] + f[1, :, None] * cases.pattern[1]
    projected = {
        "Fmsy_proj": f[1],
        "Bmsy_proj": bmsy[1],
        "MSY_proj": catch[1],
        "OFL": f[1] * jnp.sum(cases.landed[1] * mean_numbers(following, z), axis=-1),
    }
    return {
        name: jnp.where(found, value, jnp.nan)
        for values, found in zip((now, projected), root.found, strict=True)
        for name, value in values.items()
    }


@program(once=True)
def _with_errors_and_catch(problem: Problem, x: jax.Array, catch: jax.Array) -> tuple[Any, jax.Array]:
    p, setup, normal = _unpack(problem, x)
    stocks, regime = population(p, setup), points.last_regime(setup)
    years, recruits = setup.fishing.shape[1], stocks.numbers[..., 0]

    def biomass(numbers: jax.Array) -> jax.Array:
        return jnp.sum(numbers * setup.weight[:, None], axis=-1)

    z = stocks.total_mortality[:, -1]
    survivors = stocks.numbers[:, -1] * jnp.exp(-z)
    following = grow_older(survivors, jnp.exp(take(p["mean_log_recruits"], regime)))
    total = biomass(jnp.concatenate([stocks.numbers, following[:, None]], axis=1))
    ssb = _joined(jnp.tile(stocks.parents[:, :1], (1, setup.first_age + 1)), stocks.all_spawning_biomass)
    unfished = without_fishing(stocks, setup)
    never_fished = _joined(ssb[:, :-years], unfished.ssb)

    # The year after the last is the projection's without fishing, where there is a projection.
    future = projection.official_projections(p, setup, normal, catch)
    unprojected = jnp.sum(following * spawned_per_fish(setup, setup.fecundity, z), axis=-1)
    ssb = _joined(ssb, future.ssb[-1, :, 0] if len(normal) else unprojected)
    expected = curve_recruits(stocks, setup, ssb[:, -1 - setup.first_age], regime)

    on_curve = setup.recruitment.curve.any(axis=0)[:, -years:]
    spanned = (jnp.cumsum(on_curve, axis=1) > 0) & (jax.lax.cumsum(1 * on_curve, axis=1, reverse=True) > 0)
    per_recruit = take(stocks.unfished_per_recruit, setup.regimes.first)
    counted = stocks.numbers[..., CAPPED_CLASSES]
    at_msy = _at_msy(stocks, setup, following)
    overfishing_limit = at_msy.pop("OFL")
    values = OrderedDict(
        B100=per_recruit * jnp.mean(recruits, axis=1, where=spanned),
        totbiom=total,
        totbiom_NoFish=biomass(unfished.numbers),
        Sp_Biom=ssb,
        Sp_Biom_NoFish=_joined(never_fished, future.unfished_ssb[0]),
        Sp_Biom_NoFishRatio=(stocks.spawning_biomass / unfished.ssb)[:, 1:],
        ABCBiom=total[:, -1],
        recruits=_joined(recruits, following[:, 0]),
        depletion=total[:, -2] / total[:, 0],
        depletion_dyn=total[:, -2] / biomass(unfished.numbers)[:, -1],
        **at_msy,
        pred_ind_nextyr=_next_indices(p, stocks, setup, grow_older(survivors, expected)),
        OFL=overfishing_limit,
        Fbar=jnp.sum(stocks.fishing_mortality[..., CAPPED_CLASSES] * counted, axis=-1) / counted.sum(axis=-1),
        **{f"SSB_fut_{number + 1}": future.ssb[number] for number in range(SCENARIOS)},
    )
    return values, future.catch


def with_errors(problem: Problem, x: jax.Array, catch: jax.Array) -> Any:
    """The derived quantities of the `.std` file, in its order. `catch` [F] is that of scenario 5."""
    return _with_errors_and_catch(problem, x, catch)[0]


def _on_grid(cases: points.Conditions, setup: Setup, fmsy: jax.Array) -> jax.Array:
    """The better of the two neighbours on the official grid, from which SPRFMO's mean Bmsy comes."""
    above = jnp.clip(jnp.searchsorted(_MSY_GRID, fmsy, method="compare_all"), 1, _MSY_GRID.size - 1)
    lower, upper = take(jnp.asarray(_MSY_GRID), above - 1), take(jnp.asarray(_MSY_GRID), above)
    less, more = (points.equilibrium(cases, setup, f).catch for f in (lower, upper))
    return jnp.where(more > less, upper, lower)


def reference_blocks(stocks: Population, setup: Setup) -> dict[str, jax.Array]:
    """MSY by year, under each year's M and under the first year's; F35% and F40%; and the yield curve."""
    years, count = setup.fishing.shape[1], len(setup.weight)
    cases = points.conditions(stocks, setup, np.tile(np.arange(years), 2), current=2)
    m = cases.biology.m.at[years : 2 * years].set(stocks.natural_mortality[None, :, 0])
    cases = cases._replace(biology=cases.biology._replace(m=m))
    goals: list[Goal] = ["msy"]
    root = points.solve(cases, setup, [*goals * (2 * years), 0.35, 0.4])
    solved = _on_grid(cases, setup, root.x).at[-2:].set(root.x[-2:])
    at_goal = points.equilibrium(cases, setup, jnp.where(root.found, solved, jnp.nan))
    f = jnp.mean(stocks.fishing_mortality, axis=-1).T
    f = jnp.concatenate([f, f, jnp.zeros((2, count))])
    # The official SPR is a share of the regime's B0/R0, so it is not 1 without fishing once M has changed.
    by_year = take(stocks.unfished_per_recruit, points.regime_by_year(setup)).T
    whole = jnp.concatenate([by_year, by_year, by_year[:1], by_year[:1]])
    spr, unfished = (points.equilibrium(cases, setup, it).spawning_per_recruit / whole for it in (f, 0 * f))
    at_fmsy = at_goal.spawning_per_recruit / whole
    columns = [spr, unfished, at_goal.f, at_fmsy, at_goal.catch, at_goal.spawning_biomass]
    table = jnp.stack(columns).swapaxes(1, 2)

    now = cases.case(slice(-1, None))
    curve = points.equilibrium(now, setup, jnp.tile(_YIELD_F[:, None], (1, count)))
    spr = curve.spawning_per_recruit / by_year[-1:]  # the last regime's, where F35% has the first's
    curve_columns = [curve.f, curve.spawning_biomass, curve.catch, curve.recruits, spr, curve.biomass]
    future, fished = points.conditions(stocks, setup, future=1).case(0), f[years - 1] > 0
    replaced = replacement(as_fished(stocks, setup).after(setup.last), setup, future, fished=fished)
    return {
        "msy_by_year": table[..., :years],  # [6, S, Y]
        "msy_by_year_first_m": table[..., years:-2],
        "F35_est": at_goal.f[-2],
        "F40_est": at_goal.f[-1],
        "yield_curve": jnp.stack(curve_columns, axis=-1).swapaxes(0, 1),  # [S, 500, 6]
        "repl_F": replaced.f,
        "repl_yld": replaced.catch,
        "repl_SSB": replaced.second_ssb,
        "repl_target_SSB": replaced.first_ssb,
        "repl_SSB_residual": replaced.second_ssb - replaced.first_ssb,
        "repl_status": replaced.status,
    }


@program(once=True)
def everything(problem: Problem, x: jax.Array, catch: jax.Array) -> tuple[Any, dict[str, jax.Array]]:
    """`with_errors`, and the arrays that the reports hold without errors."""
    values, future_catch = _with_errors_and_catch(problem, x, catch)
    p, setup, _ = _unpack(problem, x)
    stocks = population(p, setup)
    fleet_f = stocks.f_multiplier[..., None] * stocks.selectivity
    future_selectivity = points.future_fleets(stocks, setup, setup.future_selectivity_years).selectivity
    expected = curve_recruits(stocks, setup, stocks.parents, setup.regimes.of_year)
    curve_ssb = stocks.b0[:, None] * _CURVE_SSB[None]
    regimes = np.broadcast_to(np.arange(len(stocks.b0))[:, None], curve_ssb.shape)
    prior = jnp.zeros(problem.free.size)
    for term in problem.unpack()[1]:
        prior = prior.at[term.positions].add(term.loss(x[: prior.size]))
    return values, {
        **reference_blocks(stocks, setup),
        "future_catch": future_catch,
        "fleet_f": fleet_f,
        "q": jnp.exp(_log_q(p, setup)),
        "log_block_selectivity": stocks.log_block_selectivity,
        "sel_msy": points.future_fleets(stocks, setup, setup.msy_selectivity_years).selectivity,
        "sel_fut": future_selectivity,
        "Ftot_fut": points.by_stock(setup, fleet_f[:, -1].mean(axis=-1, keepdims=True) * future_selectivity),
        "parents": stocks.parents,
        "all_recruits": jnp.exp(stocks.log_recruits),
        "expected_recruits": expected,
        "from_curve": stocks.log_recruits - jnp.log(expected),
        "curve_ssb": curve_ssb,
        "curve_recruits": curve_recruits(stocks, setup, curve_ssb, regimes),
        "length_key": length_key(p, setup),
        "prior": prior,
    }
