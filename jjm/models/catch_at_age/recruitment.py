"""Regimes, and the recruitment penalties as weights on squared deviations.

S counts the stocks, G the regimes of all stocks, and T the years of recruitment. Unless the first
numbers are free, those start before the model's first year, so that each age class in it has a deviation.
"""

from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.likelihoods import Normal
from jjm.engine.definition.observations import Restricted
from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Regime
from jjm.models.spec import Ints

LINK_WEIGHT, TIGHT_LINK_WEIGHT = 0.5, 200.0  # on (ln R0 − μ)²


class Regimes(NamedTuple):
    of_year: Any  # [S, T]: the regime of each stock and year
    first: Any  # [S]: each stock's first regime
    recruitment_set: Any  # [G]
    growth_set: Any  # [G]
    mortality_set: Any  # [G]
    b0_position: Any  # [G]: where, in [S, T] laid flat, the regime's B0 is the parents' SSB
    link_weight: Any  # [G]: on (ln R0 − μ)²
    b0_biology: Any  # [G]: after a fished start, where in [S, Y] laid flat the biology of its B0 is


class RecruitmentWeights(NamedTuple):
    curve: Any  # [sets, S, T]: on (ln R − ln R̂)² / σR²
    deviation: Any  # [sets, S, T]: on ε² / σR²
    plain: Any  # [S, T]: on ε²
    log_sigma: Any  # [sets]: on ln σR
    constant: Any
    normalised: bool
    bias_correction: bool
    sigma_factor: Any  # [1, T] on σR, or None


def recruit_years(spec: CatchAtAgeSpec) -> Ints:
    early = 0 if spec.start == "free" else max(spec.ages.size - spec.first_age, 0)
    return np.arange(spec.first_year - early, spec.last_year + 1)


def r0_phase(spec: CatchAtAgeSpec, regime: Regime) -> int:
    """Recruitment about a mean needs an R0 only to start unfished."""
    return 0 if spec.curve == "mean" and spec.start != "unfished" else regime.r0_phase


def all_regimes(spec: CatchAtAgeSpec) -> list[tuple[int, Regime]]:
    """Every regime with the number of its stock."""
    return [(s, regime) for s, stock in enumerate(spec.stocks) for regime in stock.regimes]


def _link_weight(spec: CatchAtAgeSpec, regime: Regime, last_year: int) -> float:
    """Where no recruits vary about μ, only the link places it.

    A tight link then changes no estimate, and keeps μ's error out of the deviations'.
    """
    if regime.first_year > last_year:
        return 0.0
    on_curve = [
        {year for each in it.regimes for year in each.curve_years}
        for it in spec.stocks
        if regime in it.regimes
    ]
    all_on_curve = all(years >= set(range(spec.first_year, last_year + 1)) for years in on_curve)
    if (
        spec.start == "free"
        and spec.curve != "mean"
        and spec.recruitment_density == "normalised"
        and all_on_curve
    ):
        return TIGHT_LINK_WEIGHT
    return LINK_WEIGHT if r0_phase(spec, regime) > 0 else 0.0


def arrange_regimes(spec: CatchAtAgeSpec, last_year: int) -> Regimes:
    years, regimes = recruit_years(spec), all_regimes(spec)
    of_year = np.zeros((len(spec.stocks), years.size), dtype=np.int32)
    b0_position = []
    for g, (s, regime) in enumerate(regimes):
        start = (
            0 if regime is spec.stocks[s].regimes[0] else min(regime.first_year - years[0], years.size - 1)
        )
        if regime.first_year <= last_year:
            of_year[s, start:] = g
        b0_position.append(s * years.size + start)

    def numbers(field: str) -> Any:
        names = [each.name for each in getattr(spec, f"{field}_sets")]
        return np.array([names.index(getattr(regime, field)) for _, regime in regimes], dtype=np.int32)

    b0_years = [last_year if spec.asap else min(r.first_year, spec.last_year) for _, r in regimes]
    stock_of = np.array([s for s, _ in regimes])
    return Regimes(
        of_year,
        of_year[:, 0],
        numbers("recruitment"),
        numbers("growth"),
        numbers("mortality"),
        np.array(b0_position, dtype=np.int32),
        np.array([_link_weight(spec, regime, last_year) for _, regime in regimes]),
        (stock_of * spec.years.size + b0_years - spec.first_year).astype(np.int32),
    )


def arrange_weights(spec: CatchAtAgeSpec, last_year: int) -> RecruitmentWeights:
    """JJM's penalties, or with `recruitment_density = "normalised"` one normal density for each year.

    JJM's count the curve years twice and a run of m other years as m − 1, so they are no density.
    """
    years, sets = recruit_years(spec), [each.name for each in spec.recruitment_sets]
    proper = spec.recruitment_density == "normalised"
    curve, deviation = np.zeros((2, len(sets), len(spec.stocks), years.size))
    plain, log_sigma = np.zeros(curve.shape[1:]), np.zeros(len(sets))
    for s, stock in enumerate(spec.stocks):
        regimes = [regime for regime in stock.regimes if regime.first_year <= last_year]
        set_of_curve_year: dict[int, int] = {}
        for regime in regimes:
            i, listed = sets.index(regime.recruitment), [y for y in regime.curve_years if y <= last_year]
            set_of_curve_year |= dict.fromkeys(listed, i)
            if listed:
                curve[i, s, np.array(listed) - years[0]] += 0.5 if proper else 0.5 + 0.25 / len(listed)
                log_sigma[i] += len(listed)
        i = sets.index(regimes[0].recruitment)
        for on_curve, group in groupby(years[years <= last_year].tolist(), set_of_curve_year.__contains__):
            run = list(group)
            if on_curve:
                i = set_of_curve_year[run[-1]]  # the next run takes the σR of the regime before it
            else:
                deviation[i, s, np.array(run) - years[0]] = 0.5
                log_sigma[i] += len(run) - (not proper)
        if not proper:
            plain[s] = (years >= min(set_of_curve_year, default=last_year + 1)) & (years <= last_year)
            log_sigma[sets.index(regimes[-1].recruitment)] += spec.projection_years
    constant = np.float64(HALF_LOG_TWO_PI * log_sigma.sum() if proper else 0.0)
    factor = None
    if spec.asap and spec.asap.sigma_r_factors:
        factor = np.ones((1, years.size))
        for year, value in spec.asap.sigma_r_factors:
            factor[0, years >= year] = value
    return RecruitmentWeights(
        curve, deviation, plain, log_sigma, constant, proper, spec.bias_correction, factor
    )


def _of_each_year(values: jax.Array, weights: RecruitmentWeights) -> jax.Array:
    """[S, T] from a value for each set. It is 0 in the years that do not count."""
    return jnp.sum(((weights.curve + weights.deviation) > 0) * values[:, None, None], axis=0)


def _log_sigma(p: dict[str, Any], weights: RecruitmentWeights) -> jax.Array:
    log_sigma = _of_each_year(p["log_sigma_r"], weights)
    return log_sigma if weights.sigma_factor is None else log_sigma + jnp.log(weights.sigma_factor)


def _centres(p: dict[str, Any], weights: RecruitmentWeights, on_curve: jax.Array) -> jax.Array:
    """What each deviation from μ [S, T] is expected to be, given the one that would lie on the curve."""
    centres = jnp.where(weights.curve.any(axis=0), on_curve, 0.0)
    return centres - jnp.exp(2 * _log_sigma(p, weights)) / 2 if weights.bias_correction else centres


def residuals(p: dict[str, Any], weights: RecruitmentWeights, on_curve: jax.Array) -> jax.Array:
    """The ε [S, T] whose mean is zero: about the curve in the curve years, and about μ in the others."""
    return p["recruit_deviation"] - _centres(p, weights, on_curve)


def density(p: dict[str, Any], weights: RecruitmentWeights, on_curve: jax.Array) -> Restricted:
    """The normalised density of the deviations: a stationary AR(1) series whose marginal sd is σR."""
    mean, sd = _centres(p, weights, on_curve), jnp.exp(_log_sigma(p, weights))
    if "autocorrelation" in p:
        rho = _of_each_year(p["autocorrelation"], weights) * (np.arange(mean.shape[1]) > 0)[None]
        mean += rho * jnp.pad(residuals(p, weights, on_curve)[:, :-1], ((0, 0), (1, 0)))
        sd *= jnp.sqrt(1 - rho**2)
    return Normal("recruit_deviation", mean, sd).where((weights.curve + weights.deviation).any(axis=0))


def penalty(p: dict[str, Any], weights: RecruitmentWeights, from_curve: jax.Array) -> jax.Array:
    """JJM's recruitment component, given ln R − ln R̂ [S, T]."""
    squares = p["recruit_deviation"] ** 2
    by_set = jnp.sum(weights.curve * from_curve[None] ** 2 + weights.deviation * squares[None], axis=(1, 2))
    scaled = by_set * jnp.exp(-2 * p["log_sigma_r"]) + weights.log_sigma * p["log_sigma_r"]
    return jnp.sum(scaled) + jnp.sum(weights.plain * squares) + weights.constant
