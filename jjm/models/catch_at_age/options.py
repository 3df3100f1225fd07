"""Which of a specification's options the official JJM program lacks."""

import numpy as np

from jjm.models.catch_at_age.spec import (
    STEEPNESS_BOUNDS,
    WIDE_STEEPNESS_BOUNDS,
    CatchAtAgeSpec,
    Estimable,
    Index,
)


def last_seen(index: Index) -> int:
    """The last year in which an index has an observation of any kind, or 0."""
    return int(np.concatenate([index.years, index.ages.years, index.lengths.years]).max(initial=0))


def beyond_jjm(spec: CatchAtAgeSpec) -> list[str]:
    """The options in use that a control file cannot state, in words. Empty for a model that it can."""
    holders = (*spec.recruitment_sets, *spec.growth_sets, *spec.mortality_sets, *spec.indices)
    parameters = [it for holder in holders for it in vars(holder).values() if isinstance(it, Estimable)]
    steepness = [each.steepness for each in spec.recruitment_sets]
    used = {
        f'start = "{spec.start}"': spec.start != "unfished",
        "ASAP's terms": spec.asap is not None,
        "weights or maturity by year": any(it.weight.ndim > 1 or it.maturity.ndim > 1 for it in spec.stocks),
        "spawning weights": any(stock.spawning_weight is not None for stock in spec.stocks),
        "a table of M": any(each.table_mean is not None for each in spec.mortality_sets),
        "biology_years": spec.biology_years != 1,
        "an index in numbers": any(index.unit == "numbers" for index in spec.indices),
        "an index over a range of ages": any(not spec.within(it.age_range).all() for it in spec.indices),
        "a survey in the year after the last": any(last_seen(it) > spec.last_year for it in spec.indices),
        "selectivity at age or in named blocks": bool(spec.selectivity_blocks),
        "independent selectivity blocks": any(fleet.selectivity.independent for fleet in spec.fleets),
        "fbar_ages": spec.fbar_ages is not None,
        f'compositions = "{spec.compositions}"': spec.compositions != "jjm",
        "autocorrelated recruitment": any(it.autocorrelation is not None for it in spec.recruitment_sets),
        "bias_correction": spec.bias_correction,
        "an estimated steepness of up to 1": any(
            it.phase > 0 and STEEPNESS_BOUNDS[1] < it.value <= 1 for it in steepness
        ),
        "a fleet's emphasis": any(fleet.emphasis != 1 for fleet in spec.fleets),
        "a parameter without a prior": any(not it.prior for it in parameters),
    }
    return [words for words, in_use in used.items() if in_use]


def steepness_bounds(spec: CatchAtAgeSpec) -> tuple[float, float]:
    """A model that JJM can state keeps its bounds, and so its optimum. A Ricker curve has no slope at 1."""
    if spec.curve in ("beverton_holt", "mean") and beyond_jjm(spec):
        return WIDE_STEEPNESS_BOUNDS
    return STEEPNESS_BOUNDS
