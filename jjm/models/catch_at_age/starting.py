"""Where a search starts: a stock of the size that its catches suggest, and so in their unit.

S counts the stocks, G the regimes, F the fisheries, I the indices, Y the years and A the ages.
"""

from typing import NamedTuple

import numpy as np

from jjm.models.catch_at_age.recruitment import all_regimes
from jjm.models.catch_at_age.selectivity import owner
from jjm.models.catch_at_age.setup import Setup
from jjm.models.catch_at_age.spec import LOG_F_BOUNDS, CatchAtAgeSpec, Fleet
from jjm.models.spec import Floats

START_DEPLETION = 0.5  # starting F and q assume a stock at this share of its unfished biomass
START_HARVEST = 0.15  # and R0 one of which the largest catch is this share
FIXED_R0_HARVEST = 0.02  # JJM has no field for the value of a fixed R0, and sets it from these two
FIXED_R0_F = 0.05
FISHED_F = 0.3  # a fished stock starts in the equilibrium that gives its mean catch at this F


class Guess(NamedTuple):
    log_recruits: Floats  # [G]
    log_f: Floats  # [F, Y]
    numbers: Floats  # [S, A]
    seen: Floats  # [I]: each index at a q of 1


def guess(spec: CatchAtAgeSpec, setup: Setup) -> Guess:
    catch = np.array([fishery.catch for fishery in spec.fisheries])
    stocks = range(len(spec.stocks))
    stock_of = [s for s, _ in all_regimes(spec)]
    if spec.start == "unfished":
        largest = (setup.members @ catch).max(axis=1)
        unfished = np.where(largest > 0, largest, largest.max() or 1.0) / START_HARVEST
        per_recruit = [_biomass_per_recruit(spec, setup, s, it.mortality, 0.0) for s, it in all_regimes(spec)]
        recruits, biomass = unfished[stock_of] / per_recruit, START_DEPLETION * unfished
        numbers = np.array([_survivors(_m(spec, setup, s, 0)) for s in stocks])
        numbers *= (biomass / np.sum(numbers * setup.weight_by_year[:, 0], axis=1))[:, None]
        exploitable = biomass[setup.fishery_stock]
    else:
        selected = np.array([_selectivity(spec, fishery) for fishery in spec.fisheries])
        share = catch.sum(axis=1) / (setup.members @ catch.sum(axis=1))[setup.fishery_stock]
        z = [_m(spec, setup, s, 0) for s in stocks] + FISHED_F * setup.members @ (share[:, None] * selected)
        survivors = _survivors(z)
        weight = np.sum(setup.fishery_weight * setup.fishing[..., None], axis=1)
        weight = weight / np.maximum(setup.fishing.sum(axis=1), 1)[:, None]
        mean_numbers = (survivors * -np.expm1(-z) / z)[setup.fishery_stock]
        exploitable = np.maximum(np.sum(mean_numbers * selected * weight, axis=1), np.finfo(float).eps)
        scale = setup.members @ catch.mean(axis=1) / (FISHED_F * setup.members @ (share * exploitable))
        recruits, numbers = scale[stock_of], scale[:, None] * survivors
        exploitable *= scale[setup.fishery_stock]

    seen = np.ones(len(spec.indices))
    for i, (index, s) in enumerate(zip(spec.indices, setup.index_stock, strict=True)):
        if spec.start == "unfished" and index.unit == "weight" and index.age_range is None:
            seen[i] = biomass[s]
        elif index.values.size:
            weight = setup.sightings.weight[setup.sightings.index == i].mean(axis=0)
            seen[i] = np.sum(numbers[s] * _selectivity(spec, index) * weight)
    log_f = np.log(np.clip(catch / exploitable[:, None], np.exp(LOG_F_BOUNDS[0] + 1), 1.0))
    return Guess(np.log(recruits), log_f, numbers, seen)


def _survivors(z: Floats) -> Floats:
    """`survivorship` in NumPy, as JAX would compile each operation for this one use."""
    reached = np.exp(z - np.cumsum(z, axis=-1))
    reached[..., -1] /= -np.expm1(-z[..., -1])
    return reached


def _m(spec: CatchAtAgeSpec, setup: Setup, stock: int, year: int) -> Floats:
    """[A] at the stated values."""
    given = spec.mortality_sets[setup.mortality.set[stock, year]]
    m = np.full(spec.ages.size, given.m.value)
    for age, value in zip(given.change_ages, given.change_values, strict=True):
        m[spec.ages >= age] = value
    return m if setup.mortality.table is None else m * setup.mortality.table[stock, year]


def _logistic(x: Floats) -> Floats:
    """SciPy's would add its import to every command."""
    return np.exp(-np.logaddexp(0.0, -x))


def _selectivity(spec: CatchAtAgeSpec, fleet: Fleet) -> Floats:
    """[A]: roughly what a fleet starts with."""
    record = owner(spec, fleet).selectivity
    if record.form == "logistic":
        return _logistic(record.start[0] * (spec.ages - record.start[1]))
    if record.form != "blocks":
        return np.ones(spec.ages.size)
    block = next(each for each in spec.selectivity_blocks if each.name == record.blocks[0])
    values = np.array([each.value for each in block.values])
    if block.form == "logistic":
        return _logistic((spec.ages - values[0]) / max(values[1], 0.5))
    return np.maximum(values, 0.01)[np.minimum(np.arange(spec.ages.size), values.size - 1)]


def _biomass_per_recruit(spec: CatchAtAgeSpec, setup: Setup, stock: int, mortality: str, f: float) -> float:
    m = next(each.m.value for each in spec.mortality_sets if each.name == mortality)
    return float(setup.weight_by_year[stock, 0] @ np.exp(-(m + f) * np.arange(spec.ages.size)))


def fixed_log_r0(spec: CatchAtAgeSpec, setup: Setup) -> Floats:
    """[G]: where an R0 that is not estimated is held: at ASAP's guess, or as the official JJM holds it."""
    if spec.asap is not None:
        if spec.asap.scale_is == "r0":
            return np.log([spec.asap.scale])
        m, fecundity = _m(spec, setup, 0, int(setup.last)), setup.fecundity_by_year[0, setup.last]
        return np.log(
            [spec.asap.scale / np.sum(_survivors(m) * fecundity * np.exp(-m * setup.spawning_time))]
        )
    result = []
    for s, regime in all_regimes(spec):
        stock = spec.stocks[s]
        end = min((r.first_year for r in stock.regimes if r.first_year > regime.first_year), default=np.inf)
        within = (
            (spec.years >= regime.first_year) & (spec.years < end) & (spec.years <= spec.years[setup.last])
        )
        catches = np.array([f.catch[within] for f in spec.fisheries if f.stock == stock.name])
        mean = catches.mean() if catches.any() else 1.0
        result.append(
            mean / FIXED_R0_HARVEST / _biomass_per_recruit(spec, setup, s, regime.mortality, FIXED_R0_F)
        )
    return np.log(result)
