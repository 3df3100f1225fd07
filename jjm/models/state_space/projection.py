"""The state-space model's forecast, from the year after its last catch. Its F is Fbar.

If a survey has seen that year, its numbers are the fit's. All later numbers get process error.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.roots import find_root
from jjm.errors import InputError, InputWarning
from jjm.models.projection import Outcome, Projector, Start, Year
from jjm.models.spec import Floats, Ints
from jjm.models.state_space.equations import Parameters, a_year_on, caught, on_curve, population, process_sd
from jjm.models.state_space.reference_points import GOALS, Conditions, Current, by_year, has_curve
from jjm.models.state_space.setup import Setup
from jjm.models.state_space.spec import StateSpaceSpec, in_words

OF_THE_STOCK = ("m", "maturity", "stock_weight", "f_before_spawning", "m_before_spawning")


class Plan(NamedTuple):
    """The years that a forecast draws on, as weights over the model's years."""

    setup: Setup
    last: jax.Array  # the last with a catch
    first: jax.Array  # the one after; all zero if no survey has seen it
    parents: jax.Array  # [first age, years]: those whose spawners' recruits are still to come
    typical: jax.Array  # those of the typical recruitment, where there is no curve
    from_typical: bool  # whether recruits scatter about that, in place of following the model
    highest_f: float


class Fixed(NamedTuple):
    first_year: Conditions
    later: Conditions
    selectivity: jax.Array
    sd: jax.Array  # of ln N, by age
    recruitment: dict[str, jax.Array]  # the curve's parameters, or "log_median"
    fbar: jax.Array  # of the last year with a catch
    fmsy: jax.Array


class State(NamedTuple):
    numbers: jax.Array  # before process error; the first age holds last year's recruits
    recent_ssb: jax.Array  # [first age]
    estimated: jax.Array  # 1 if `numbers` are instead the fit's own for this year


def begin(p: Parameters, plan: Plan) -> Start:
    setup = plan.setup
    stock, current, sd = population(p, setup), Current(p, setup), process_sd(p, setup)
    log_recruits = p["log_n"][:, 0]
    recruitment = {"log_median": plan.typical @ log_recruits}
    if plan.from_typical:
        count = jnp.sum(plan.typical > 0)
        variance = plan.typical @ (log_recruits - recruitment["log_median"]) ** 2 * count / (count - 1)
        sd = jnp.append(jnp.sqrt(variance), sd[1:])
    elif setup.curve == "mean":
        latest = jnp.where(plan.first.sum() > 0, plan.first, plan.last)
        recruitment = {"log_median": latest @ setup.periods @ p["log_mean_recruitment"]}
    elif has_curve(setup):
        recruitment = {name: p[name] for name in ("log_alpha", "log_beta")}

    point, found = current.solve(["msy" if has_curve(setup) else GOALS["f40"]])
    recruits = 1.0 if has_curve(setup) else jnp.exp(recruitment["log_median"])
    b0, bmsy = recruits * current.unfished().spawning_biomass[None], recruits * point.spawning_biomass
    # A curve too shallow to replace the stock has no equilibrium.
    b0, bmsy = (jnp.where(each > 0, each, plan.last @ stock.ssb) for each in (b0, bmsy))

    estimated, tables, later = jnp.sum(plan.first), by_year(p, setup), current.conditions
    first_year = later._replace(**{name: plan.first @ getattr(tables, name) for name in OF_THE_STOCK})
    numbers = plan.last @ stock.numbers
    aged = a_year_on(numbers * jnp.exp(-plan.last @ stock.z), numbers[0], setup)
    fbar = plan.last @ stock.f @ setup.fbar
    fixed = Fixed(first_year, later, current.selectivity, sd, recruitment, fbar, point.f[0])
    state = State(
        jnp.where(estimated > 0, plan.first @ stock.numbers, aged), plan.parents @ stock.ssb, estimated
    )
    has_fmsy = jnp.where(found & has_curve(setup), 1.0, 0.0)
    return Start(fixed, state, b0, bmsy, jnp.where(found, 1.0, 0.0), has_fmsy, fmsy=point.f)


def step(fixed: Fixed, state: State, year: Year, plan: Plan) -> tuple[State, Outcome]:
    setup, estimated = plan.setup, state.estimated > 0.5
    now = Conditions(
        *(jnp.where(estimated, *pair) for pair in zip(fixed.first_year, fixed.later, strict=True))
    )
    error = jnp.exp(fixed.sd * year.normal)

    def numbers_under(f: jax.Array) -> jax.Array:
        """Recruits of age 0 come from this year's spawners, and so depend on this year's F."""
        if "log_alpha" in fixed.recruitment:
            parents = state.recent_ssb[0] if setup.first_age else (state.numbers * error) @ now.fecundity(f)
            recruits = on_curve(setup.curve, fixed.recruitment, parents)
        elif plan.from_typical or setup.curve == "mean":
            recruits = jnp.exp(fixed.recruitment["log_median"])
        else:
            recruits = state.numbers[0]
        return jnp.where(estimated, state.numbers, jnp.append(recruits, state.numbers[1:]) * error)

    def catch_under(fbar: jax.Array) -> jax.Array:
        f = fbar * fixed.selectivity
        return caught(numbers_under(f), f, f + now.m)

    if year.kind in ("total", "by_fleet"):
        wanted = jnp.sum(year.target)
        fbar = find_root(
            lambda x: wanted - catch_under(x) @ now.catch_weight, 0.0, plan.highest_f, start=0.0
        ).x
    else:
        fbar = year.target * {"f": fixed.fbar, "fmsy": fixed.fmsy, "fbar": 1.0}[year.kind]
    fbar = jnp.reshape(fbar, ())
    f = fbar * fixed.selectivity
    numbers, catch = numbers_under(f), catch_under(fbar)
    series = {
        "ssb": numbers @ now.fecundity(f),
        "biomass": numbers @ now.stock_weight,
        "recruitment": numbers[0],
        "f": fbar,
        "fbar": fbar,
        "landings": catch @ (now.landed_share * now.landing_weight),
        "discards": catch @ ((1 - now.landed_share) * now.discard_weight),
    }
    aged = a_year_on(numbers * jnp.exp(-f - now.m), numbers[0], setup)
    following = State(aged, jnp.append(state.recent_ssb, series["ssb"])[1:], jnp.zeros_like(state.estimated))
    by_stock = {name: value[None] for name, value in series.items()}
    return following, Outcome(by_stock, (catch @ now.catch_weight)[None], at_age=(numbers, f, f + now.m))


def years_of_recruitment(given: Any, fitted: Ints) -> list[int]:
    """The years in "2005:2014", or in a list, which must be among those `fitted`."""
    years = given
    if isinstance(given, str) and given.count(":") == 1 and given.replace(":", "").isdigit():
        first, last = given.split(":")
        years = range(int(first or 0), min(int(last or 0), fitted[-1] + 1) + 1)
    is_list = isinstance(years, list | tuple | range | np.ndarray)
    if (
        not is_list
        or len(years) < 2
        or not all(np.isscalar(year) and year in fitted.tolist() for year in years)
    ):
        cause = f'must be two or more of the years {in_words(fitted)}, as a list or like "2005:2014"'
        raise InputError(f"{cause}, not {given!r}.", place="recruitment_years")
    if len(set(years)) < len(years):
        raise InputError("a year is listed twice.", place="recruitment_years")
    return sorted(map(int, years))


def _conditions(spec: StateSpaceSpec, setup: Setup, recruitment_years: Sequence[int]) -> str:
    biology, selectivity = (in_words(spec.years[weights > 0]) for weights in setup.recent)
    models = {"random_walk": "go on as a random walk", "mean": "scatter about the last period's mean"}
    recruits = models.get(spec.curve, "follow the curve")
    if recruitment_years:
        recruits = f"scatter like those of {in_words(recruitment_years)}"
    return f"Biology is that of {biology} and selectivity that of {selectivity}. Recruits {recruits}."


def projector(
    spec: StateSpaceSpec,
    setup: Setup,
    catch: Floats,
    *,
    last_catch_year: int,
    last_year: int,
    recruitment_years: Sequence[int],
    highest_f: float,
) -> Projector:
    """`catch` is the reported weight in each of the model's years."""
    years = spec.years
    typical = np.isin(years, recruitment_years) if recruitment_years else years <= last_year
    parent_years = np.maximum(np.arange(last_catch_year + 1 - spec.first_age, last_catch_year + 1), years[0])
    plan = Plan(
        setup,
        last=jnp.asarray(years == last_catch_year, float),
        first=jnp.asarray((years == last_catch_year + 1) & (years <= last_year), float),
        parents=jnp.asarray(np.equal.outer(parent_years, years), float),
        typical=jnp.asarray(typical / typical.sum()),
        from_typical=bool(recruitment_years),
        highest_f=highest_f,
    )
    if last_year > last_catch_year + 1:
        warnings.warn(
            f"the surveys reach {last_year}, but the forecast takes the fit's numbers only in "
            f"{last_catch_year + 1}, the year after the last catch. It draws later recruits afresh.",
            InputWarning,
            stacklevel=2,
        )
    return Projector(
        begin=begin,
        step=step,
        data=plan,
        stocks=[spec.stock],
        fleets=[spec.catch.name],
        fleet_stock=np.zeros(1, dtype=int),
        past_catch=catch[years <= last_catch_year, None],
        last_catch_year=last_catch_year,
        normals=len(spec.ages),
        years=3,  # the year of the assessment, that of the advice, and the SSB that it leaves
        has_fbar=True,
        bmsy_proxy="" if has_curve(setup) else "SSB at F40% (with F40% as Fmsy)",
        conditions=_conditions(spec, setup, recruitment_years),
    )
