"""The terms that only ASAP's objective has, for a model of one stock with free first numbers.

The rest of ASAP is the general model under some of its options. Constants are left out.
"""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.survival import survivorship
from jjm.engine.definition.observations import Restricted
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Estimable
from jjm.models.spec import Floats

if TYPE_CHECKING:
    from jjm.models.catch_at_age.dynamics import Population

CATCH_OFFSET = 1e-5
F_CAP_WEIGHT = 1000.0
SUM_TO_ZERO_WEIGHT = 1e6  # on the squared mean of the deviations, which ASAP holds at exactly zero


class AsapWeights(NamedTuple):
    counted: Floats  # [Y]: 0 in the years that a peel has dropped
    f_cap: float
    recruitment: float  # λ
    log_expected: float  # on Σ ln R̂, which ASAP counts among its constants although it is none
    scale_is_b0: bool
    log_scale: Floats  # [2]: the prior's centre and its precision
    log_first_f: Floats  # [2, F]: likewise
    first_numbers: float  # λ
    first_numbers_sd: float
    first_numbers_centre: Floats | None  # [A], or None for the equilibrium


def _log_prior(given: Estimable) -> tuple[float, float]:
    if not given.prior or given.phase <= 0:
        return 0.0, 0.0
    return float(np.log(given.value)), given.cv**-2


def arrange(spec: CatchAtAgeSpec, last_year: int) -> AsapWeights | None:
    terms = spec.asap
    if terms is None:
        return None
    r0_phase = spec.stocks[0].regimes[0].r0_phase
    scale = Estimable(terms.scale, terms.scale_sd or 1.0, r0_phase, prior=terms.scale_sd is not None)
    first_f = np.zeros((2, len(spec.fisheries)))
    for k, given in enumerate(terms.first_f):
        if spec.fisheries[k].catch[0] > 0:
            first_f[:, k] = _log_prior(given)
    return AsapWeights(
        counted=(spec.years <= last_year).astype(float),
        f_cap=float(terms.f_cap),
        recruitment=float(terms.recruitment_emphasis),
        log_expected=float(terms.recruitment_emphasis if terms.likelihood_constants else 0),
        scale_is_b0=terms.scale_is == "b0",
        log_scale=np.array(_log_prior(scale)),
        log_first_f=first_f,
        first_numbers=float(terms.first_numbers_emphasis if terms.estimate_first_numbers else 0),
        first_numbers_sd=float(terms.first_numbers_sd),
        first_numbers_centre=np.array(terms.first_numbers)
        if terms.first_numbers_about == "guesses"
        else None,
    )


def components(
    weights: AsapWeights,
    p: dict[str, jax.Array],
    stocks: "Population",
    expected: jax.Array,
    residuals: jax.Array,
    density: Restricted,
) -> dict[str, jax.Array]:
    """The components that replace or join the general model's.

    `expected` and `residuals` are the curve's recruits and the deviations from them, each [1, Y], and
    `density` is the general model's recruitment component.
    """
    counted = weights.counted
    mean_deviation = jnp.sum(counted * residuals[0]) / jnp.sum(counted)
    recruitment = (
        -weights.recruitment * jnp.sum(counted * density.distribution.log_prob(p["recruit_deviation"])[0])
        + weights.log_expected * jnp.sum(counted * jnp.log(expected[0]))
        + SUM_TO_ZERO_WEIGHT * mean_deviation**2
    )
    highest_f = stocks.f_multiplier * jnp.max(stocks.selectivity, axis=-1)
    scale = stocks.b0[0] if weights.scale_is_b0 else stocks.r0[0]
    return {
        "rec_like": recruitment,
        "fpen": F_CAP_WEIGHT * jnp.sum(jnp.maximum(highest_f - weights.f_cap, 0.0) ** 2),
        "post_priors": _normal(jnp.log(scale), weights.log_scale)
        + _normal(p["log_f"][:, 0], weights.log_first_f),
        "first_numbers": weights.first_numbers * _first_numbers(weights, stocks, expected[0, 0]),
    }


def _normal(value: jax.Array, prior: Floats) -> jax.Array:
    return jnp.sum(prior[1] * (value - prior[0]) ** 2) / 2


def _first_numbers(weights: AsapWeights, stocks: "Population", first_expected: jax.Array) -> jax.Array:
    """A lognormal prior over all ages, whose Σ ln N* is there with or without the constants."""
    if weights.first_numbers_centre is None:
        log_centre = jnp.log(first_expected * survivorship(stocks.total_mortality[0, 0]))
    else:
        log_centre = jnp.log(weights.first_numbers_centre)
    gap = (jnp.log(stocks.numbers[0, 0]) - log_centre) / weights.first_numbers_sd
    return jnp.sum(gap**2 / 2 + log_centre)
