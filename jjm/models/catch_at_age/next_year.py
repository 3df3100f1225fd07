"""The year after the last catch, for a survey that has already seen it. S counts the stocks, A the ages."""

import jax
import jax.numpy as jnp

from jjm.blocks.likelihoods import Normal
from jjm.blocks.survival import grow_older
from jjm.engine.definition.observations import Restricted
from jjm.models.catch_at_age.dynamics import Parameters, Population, curve_recruits, take
from jjm.models.catch_at_age.setup import Setup


def _last(values: jax.Array, setup: Setup) -> jax.Array:
    """The last year's part of values [S, years, ...] whose years end with the model's."""
    earlier = values.shape[1] - setup.fishing.shape[1]
    return jax.lax.dynamic_index_in_dim(values, earlier + setup.last, axis=1, keepdims=False)


def numbers(p: Parameters, stocks: Population, setup: Setup) -> jax.Array:
    """[S, A] at the start of that year."""
    mean = take(p["mean_log_recruits"], _last(setup.regimes.of_year, setup))
    survivors = _last(stocks.numbers * jnp.exp(-stocks.total_mortality), setup)
    return grow_older(survivors, jnp.exp(mean + p["next_recruit_deviation"]))


def _centre(p: Parameters, stocks: Population, setup: Setup) -> jax.Array:
    """The deviation from μ [S] that the curve expects of that year's recruits."""
    regime = _last(setup.regimes.of_year, setup)
    if setup.first_age:
        before = jnp.tile(stocks.parents[:, :1], (1, setup.first_age))
        ssb = jnp.concatenate([before, stocks.all_spawning_biomass], axis=1)
        parents = _last(ssb[:, : ssb.shape[1] - setup.first_age + 1], setup)
    else:
        spawning = setup.fecundity_by_year * jnp.exp(-stocks.total_mortality * setup.spawning_time)
        parents = jnp.sum(numbers(p, stocks, setup) * _last(spawning, setup), axis=-1)
    centre = jnp.log(curve_recruits(stocks, setup, parents, regime)) - take(p["mean_log_recruits"], regime)
    if setup.recruitment.bias_correction:
        return centre - jnp.exp(2 * _of_last_regime(p["log_sigma_r"], setup)) / 2
    return centre


def _of_last_regime(by_set: jax.Array, setup: Setup) -> jax.Array:
    return take(by_set, take(setup.regimes.recruitment_set, _last(setup.regimes.of_year, setup)))


def residual(p: Parameters, stocks: Population, setup: Setup) -> jax.Array:
    """The ε [S] of that year's recruits about the curve, with a mean of zero."""
    return p["next_recruit_deviation"] - _centre(p, stocks, setup)


def density(p: Parameters, stocks: Population, setup: Setup, residuals: jax.Array) -> Restricted:
    """That of the recruits that a survey sees, given the earlier ε [S, T]."""
    mean, sd = _centre(p, stocks, setup), jnp.exp(_of_last_regime(p["log_sigma_r"], setup))
    if "autocorrelation" in p:
        rho = _of_last_regime(p["autocorrelation"], setup)
        mean, sd = mean + rho * _last(residuals, setup), sd * jnp.sqrt(1 - rho**2)
    return Normal("next_recruit_deviation", mean, sd).where(setup.next_recruits_seen > 0)
