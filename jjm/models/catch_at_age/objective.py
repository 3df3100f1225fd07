"""What the catch-at-age model predicts, and its objective. By default that is the official JJM's."""

from typing import Any

import jax
import jax.numpy as jnp

from jjm.blocks.growth import age_length_key, length_from_first
from jjm.blocks.likelihoods import DirichletMultinomial, KnownLogNormal, Multinomial
from jjm.engine.definition.observations import Restricted
from jjm.models.catch_at_age import asap, next_year, recruitment, selectivity
from jjm.models.catch_at_age.dynamics import (
    Parameters,
    Population,
    curve_recruits,
    population,
    take,
    vulnerable_to_fisheries,
)
from jjm.models.catch_at_age.setup import Samples, Setup

CATCH_OFFSET = 1e-4
COMPOSITION_OFFSET = 1e-3
LEAST_PROPORTION = 1e-15  # without that offset: what is predicted for an age that a fleet cannot see
F_CAP = 3.0  # on total F averaged over CAPPED_CLASSES
F_CAP_WEIGHT = 10.0
F_CAP_ROUNDING = 0.05
CAPPED_CLASSES = slice(1, 5)


def objective(p: Parameters, data: dict[str, Any]) -> dict[str, Any]:
    """The components, under the official program's names. The engine adds the priors to theirs."""
    setup: Setup = data["setup"]
    stocks = population(p, setup)

    vulnerable = vulnerable_to_fisheries(stocks, setup)
    catch = stocks.f_multiplier * jnp.sum(vulnerable * setup.fishery_weight, axis=-1)
    counts = [len(data[name].value) if name in data else 0 for name in ("index", "index_age")]
    surveyed, aged, measured = jnp.split(_seen_by_indices(p, stocks, setup), [counts[0], sum(counts)])
    fishery_age, index_age, fishery_length, index_length = compositions(p, vulnerable, aged, measured, setup)
    index = KnownLogNormal("index", _index(p, surveyed, setup), setup.sightings.sd) if counts[0] else 0.0
    catch_offset = CATCH_OFFSET if setup.asap is None else asap.CATCH_OFFSET

    expected = curve_recruits(stocks, setup, stocks.parents, setup.regimes.of_year)
    log_expected = jnp.log(jnp.where(setup.recruitment.curve.any(axis=0), expected, 1.0))
    on_curve = log_expected - take(p["mean_log_recruits"], setup.regimes.of_year)
    recruits: Restricted | jax.Array
    if setup.recruitment.normalised:
        recruits = recruitment.density(p, setup.recruitment, on_curve)
    else:
        recruits = recruitment.penalty(p, setup.recruitment, stocks.log_recruits - log_expected)

    fishery_shape, index_shape = selectivity.penalties(p, setup.selectivity, stocks.log_block_selectivity)
    r0_link = jnp.sum(setup.regimes.link_weight * (p["log_r0"] - p["mean_log_recruits"]) ** 2)
    components: dict[str, Any] = {
        "catch_like": KnownLogNormal("catch", catch, setup.catch_sd, offset=catch_offset),
        "age_like_fsh": fishery_age,
        "length_like_fsh": fishery_length,
        "sel_like_fsh": fishery_shape,
        "ind_like": index,
        "age_like_ind": index_age,
        "length_like_ind": index_length,
        "sel_like_ind": index_shape,
        "rec_like": recruits,
        "fpen": _cap_on_f(stocks, setup),
        "post_priors_indq": 0.0,
        "post_priors": 0.0,
        "residual": r0_link + stocks.level_penalty,
    }
    residuals = recruitment.residuals(p, setup.recruitment, on_curve)
    if setup.asap is not None:
        components |= asap.components(setup.asap, p, stocks, expected, residuals, components["rec_like"])
    if "next_recruit_deviation" in p:
        components["next_recruits"] = next_year.density(p, stocks, setup, residuals)
    return components


def _seen_by_indices(p: Parameters, stocks: Population, setup: Setup) -> jax.Array:
    """Selected numbers [rows, A] at the time of each sighting."""
    rows, ages = setup.sightings, stocks.numbers.shape[-1]
    numbers = take(stocks.numbers.reshape(-1, ages), rows.stock_year)
    if rows.ahead is not None:
        following = take(next_year.numbers(p, stocks, setup), jnp.maximum(rows.ahead, 0))
        numbers = jnp.where(rows.ahead[:, None] >= 0, following, numbers)
    if rows.ages is not None:
        numbers *= rows.ages
    z = take(stocks.total_mortality.reshape(-1, ages), rows.stock_year)
    return numbers * jnp.exp(take(stocks.log_block_selectivity, rows.block) - z * rows.timing[:, None])


def _index(p: Parameters, seen: jax.Array, setup: Setup) -> jax.Array:
    rows = setup.sightings
    log_q = take(p["log_q"], rows.index) + (rows.q_steps @ p["q_step"] if "q_step" in p else 0.0)
    power = take(jnp.exp(p["log_q_power"]), rows.index)
    return jnp.exp(log_q + power * jnp.log(jnp.sum(seen * rows.weight, axis=-1)))


def _normalised(rows: jax.Array) -> jax.Array:
    return rows / jnp.sum(rows, axis=-1, keepdims=True)


def _sampled(vulnerable: jax.Array, seen: jax.Array, samples: Samples) -> jax.Array:
    return jnp.concatenate([take(vulnerable.reshape(-1, vulnerable.shape[-1]), samples.fishery_year), seen])


def _ages(vulnerable: jax.Array, seen: jax.Array, setup: Setup) -> jax.Array:
    proportions = _normalised(_sampled(vulnerable, seen, setup.ages))
    if setup.ageing_error is None:
        return proportions
    read, fisheries = proportions @ setup.ageing_error.T, len(setup.ages.fishery_year)
    of_indices = read[fisheries:]  # JJM leaves these as they are
    if setup.sightings.ages is not None:  # a fish that is read as beyond an index's ages is not reported
        first = len(setup.sightings.index)
        of_indices = _normalised(of_indices * setup.sightings.ages[first : first + len(seen)])
    elif setup.compositions != "jjm":
        of_indices = _normalised(of_indices)
    return jnp.concatenate([_normalised(read[:fisheries]), of_indices])


def length_at_age(p: Parameters, ages: int) -> jax.Array:
    """Mean length [growth sets, A]."""
    linf, k, first = (jnp.exp(p[name])[:, None] for name in ("log_linf", "log_k", "log_first_length"))
    return length_from_first(linf, k, first, jnp.arange(ages)[None])


def length_key(p: Parameters, setup: Setup) -> jax.Array:
    """The age-length key [growth sets, A, L]. Every bin is as wide as the first."""
    mean, bins = length_at_age(p, setup.weight.shape[1]), setup.length_bins
    if not len(bins):
        return jnp.zeros((*mean.shape, 0))
    width = bins[1] - bins[0] if len(bins) > 1 else 1.0
    return age_length_key(mean, jnp.exp(p["log_length_cv"])[:, None] * mean, bins, width)


def _lengths(p: Parameters, vulnerable: jax.Array, seen: jax.Array, setup: Setup) -> jax.Array:
    if not len(setup.lengths.size):
        return jnp.zeros((0, len(setup.length_bins)))
    at_age = _normalised(_sampled(vulnerable, seen, setup.lengths))
    return jnp.tensordot(setup.lengths.growth_set[:, :, None] * at_age[:, None], length_key(p, setup), axes=2)


def compositions(
    p: Parameters, vulnerable: jax.Array, aged: jax.Array, measured: jax.Array, setup: Setup
) -> list[Any]:
    """The distributions of the fisheries' ages, the indices' ages, and then of their lengths."""
    ages = _compositions(p, "age", _ages(vulnerable, aged, setup), setup)
    return ages + _compositions(p, "length", _lengths(p, vulnerable, measured, setup), setup)


def _compositions(p: Parameters, kind: str, proportions: jax.Array, setup: Setup) -> list[Any]:
    """The distribution of the fisheries' rows and of the indices', or 0 where there are none."""
    samples = setup.ages if kind == "age" else setup.lengths

    def distribution(of: str, rows: slice) -> Any:
        predicted, size = proportions[rows], samples.size[rows]
        if not len(predicted):
            return 0.0
        if setup.compositions == "jjm":
            return Multinomial(of, predicted, size, COMPOSITION_OFFSET)
        predicted = jnp.maximum(predicted, LEAST_PROPORTION)
        if setup.compositions == "multinomial":
            return Multinomial(of, predicted, size)
        return DirichletMultinomial(of, predicted, size, jnp.exp(take(p["log_theta"], samples.series[rows])))

    fisheries = len(samples.fishery_year)
    return [
        distribution(f"fishery_{kind}", slice(fisheries)),
        distribution(f"index_{kind}", slice(fisheries, None)),
    ]


def _cap_on_f(stocks: Population, setup: Setup) -> jax.Array:
    over = jnp.mean(stocks.fishing_mortality[..., CAPPED_CLASSES], axis=-1) - F_CAP
    excess = (over + jnp.sqrt(over**2 + F_CAP_ROUNDING**2)) / 2
    return F_CAP_WEIGHT * jnp.sum(jnp.where(jnp.arange(over.shape[1])[None] <= setup.last, excess**2, 0.0))
