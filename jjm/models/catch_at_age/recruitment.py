"""Regimes, and the recruitment penalties as weights on squared deviations.

S counts the stocks, G the regimes of all stocks, and T the years of recruitment. Those start before the
model's first year, so that every age class in that year has a deviation of its own.
"""

from itertools import groupby
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.engine.definition.priors import HALF_LOG_TWO_PI
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Regime
from jjm.models.spec import Ints


class Regimes(NamedTuple):
    of_year: Any  # [S, T]: the regime of each stock and year
    first: Any  # [S]: each stock's first regime
    recruitment_set: Any  # [G]
    growth_set: Any  # [G]
    mortality_set: Any  # [G]
    b0_position: Any  # [G]: where, in [S, T] laid flat, the regime's B0 is the parents' SSB
    link_weight: Any  # [G]: on (ln R0 − μ)²


class RecruitmentWeights(NamedTuple):
    curve: Any  # [sets, S, T]: on (ln R − ln R̂)² / σR²
    deviation: Any  # [sets, S, T]: on ε² / σR²
    plain: Any  # [S, T]: on ε²
    log_sigma: Any  # [sets]: on ln σR
    constant: Any


def recruit_years(spec: CatchAtAgeSpec) -> Ints:
    return np.arange(spec.first_year - max(spec.ages.size - spec.first_age, 0), spec.last_year + 1)


def all_regimes(spec: CatchAtAgeSpec) -> list[tuple[int, Regime]]:
    """Every regime with the number of its stock."""
    return [(s, regime) for s, stock in enumerate(spec.stocks) for regime in stock.regimes]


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

    return Regimes(
        of_year,
        of_year[:, 0],
        numbers("recruitment"),
        numbers("growth"),
        numbers("mortality"),
        np.array(b0_position, dtype=np.int32),
        np.array([0.5 * (r.r0_phase > 0 and r.first_year <= last_year) for _, r in regimes]),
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
    return RecruitmentWeights(curve, deviation, plain, log_sigma, proper * HALF_LOG_TWO_PI * log_sigma.sum())


def penalty(p: dict[str, Any], weights: RecruitmentWeights, from_curve: jax.Array) -> jax.Array:
    """The recruitment component, given ln R − ln R̂ [S, T]."""
    squares = p["recruit_deviation"] ** 2
    by_set = jnp.sum(weights.curve * from_curve[None] ** 2 + weights.deviation * squares[None], axis=(1, 2))
    scaled = by_set * jnp.exp(-2 * p["log_sigma_r"]) + weights.log_sigma * p["log_sigma_r"]
    return jnp.sum(scaled) + jnp.sum(weights.plain * squares) + weights.constant
