"""The state-space model's equations. Arrays are [years, ages], and ln N and ln F are the random effects."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jjm.blocks.gaussian import MultivariateLogNormal, RandomWalk
from jjm.blocks.likelihoods import LogNormal, Normal
from jjm.blocks.survival import grow_older, mean_numbers
from jjm.engine.definition.observations import Distribution
from jjm.models.state_space.correlations import of_errors, of_f_steps
from jjm.models.state_space.setup import Sampling, Setup
from jjm.models.state_space.spec import Curve

Parameters = Mapping[str, jax.Array]


class Population(NamedTuple):
    numbers: jax.Array
    f: jax.Array
    z: jax.Array
    ssb: jax.Array  # [years]


def population(p: Parameters, setup: Setup) -> Population:
    numbers, f, m = jnp.exp(p["log_n"]), jnp.exp(p["log_f"]) @ setup.states, p["M"] * setup.m_pattern
    spawners = numbers * jnp.exp(-setup.f_before_spawning * f - setup.m_before_spawning * m)
    return Population(numbers, f, f + m, jnp.sum(spawners * setup.maturity * setup.stock_weight, axis=1))


def on_curve(curve: Curve, p: Parameters, ssb: ArrayLike) -> jax.Array:
    crowding = jnp.exp(p["log_beta"]) * ssb
    return jnp.exp(p["log_alpha"]) * ssb * (jnp.exp(-crowding) if curve == "ricker" else 1 / (1 + crowding))


def parent_ssb(ssb: jax.Array, setup: Setup) -> jax.Array:
    """The SSB that each year's recruits came from, or the first year's if that is earlier."""
    return jnp.pad(ssb, (setup.first_age, 0), mode="edge")[: len(ssb)]


def expected_numbers(p: Parameters, stock: Population, setup: Setup) -> jax.Array:
    """The median numbers of every year but the first, given the years before."""
    if setup.curve == "random_walk":
        recruits = stock.numbers[:-1, 0]
    elif setup.curve == "mean":
        recruits = jnp.exp(setup.periods[1:] @ p["log_mean_recruitment"])
    else:
        recruits = on_curve(setup.curve, p, parent_ssb(stock.ssb, setup)[1:])
    return a_year_on((stock.numbers * jnp.exp(-stock.z))[:-1], recruits, setup)


def a_year_on(survivors: jax.Array, recruits: jax.Array, setup: Setup) -> jax.Array:
    if setup.plus_group:
        return grow_older(survivors, recruits)
    return jnp.concatenate([recruits[..., None], survivors[..., :-1]], axis=-1)


def process_sd(p: Parameters, setup: Setup) -> jax.Array:
    """Of ln N, by age."""
    return jnp.exp(setup.n_sd @ jnp.append(p["log_sigma_r"], p.get("log_sd_survival", np.zeros(0))))


def caught(numbers: jax.Array, f: jax.Array, z: jax.Array) -> jax.Array:
    """Baranov's catch. Z may be 0 at an age without F."""
    return f * mean_numbers(numbers, jnp.where(z > 0, z, 1.0))


def expected_catch(p: Parameters, stock: Population, fleet: Sampling) -> jax.Array:
    years = slice(*fleet.rows)
    catch = caught(stock.numbers, stock.f, stock.z)[years] @ fleet.ages
    return catch if fleet.scale is None else catch * jnp.exp(-fleet.scale @ p["log_catch_scale"])


def expected_index(p: Parameters, stock: Population, survey: Sampling, setup: Setup) -> jax.Array:
    years = slice(*survey.rows)
    alive = stock.numbers[years] * jnp.exp(-survey.timing * stock.z[years])
    if survey.measures == "ssb":
        index = stock.ssb[years, None]
    elif survey.measures == "biomass":
        index = (alive * setup.stock_weight[years]) @ survey.ages
    else:
        index = alive @ survey.ages
    if survey.power is not None:
        index = jnp.exp(jnp.log(index) * jnp.exp(survey.power @ p["log_q_power"])[None])
    return index if survey.q is None else index * jnp.exp(survey.q @ p["log_q"])[None]


def observed_about(median: jax.Array, p: Parameters, fleet: Sampling) -> Distribution:
    errors = fleet.errors
    log_sd = (errors.sd @ p["log_sd_observation"])[None]
    sd = jnp.exp(log_sd)
    if errors.link is not None:
        slope = jnp.expm1(errors.link @ p["log_variance_link"])[None]
        linked = jnp.sqrt(jax.nn.softplus(log_sd + slope * jnp.log(median)))
        sd = jnp.where(errors.link.sum(axis=1)[None] > 0, linked, sd)
    if errors.correlation == "independent":
        return LogNormal(fleet.entry, median, sd, jacobian=False)
    return MultivariateLogNormal(fleet.entry, median, of_errors(p, errors), sd, jacobian=False)


def objective(p: Parameters, data: Mapping[str, Any]) -> dict[str, Distribution]:
    setup: Setup = data["setup"]
    stock = population(p, setup)
    f_sd = jnp.exp(setup.f_sd @ p["log_sd_f"])
    terms: dict[str, Distribution] = {
        "f_process": RandomWalk("log_f", f_sd[None], of_f_steps(p, setup)),
        "n_process": Normal(
            "log_n[1:]", jnp.log(expected_numbers(p, stock, setup)), process_sd(p, setup)[None]
        ),
        "catch": observed_about(expected_catch(p, stock, setup.catch), p, setup.catch),
    }
    for survey in setup.surveys:
        terms[survey.component] = observed_about(expected_index(p, stock, survey, setup), p, survey)
    return terms
