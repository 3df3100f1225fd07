"""A specification resolved, once and in NumPy, into the index arrays and masks that the equations read.

The traced function then has no loop over fleets and no branch on an option that a peel or a grid changes.
S counts the stocks, F the fisheries, I the indices, Y the years and A the ages.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jjm.engine import Labels, Observed
from jjm.models.catch_at_age import recruitment, selectivity
from jjm.models.catch_at_age.recruitment import RecruitmentWeights, Regimes
from jjm.models.catch_at_age.selectivity import Selectivities, fleet_label
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Fleet, Steps

LENGTH_WEIGHT = (0.007778994e-3, 3.089248476)  # kg from cm: JJM's curve for jack mackerel


class Mortality(NamedTuple):
    offset: Any  # [sets, A, offsets]: which offset applies at each age, if any
    anchor: Any  # [sets]: M's prior value, which the offsets multiply while M is estimated
    scales: Any  # [sets]: true where the offsets multiply M itself, so that the whole curve scales
    steps: Any  # [S, Y, steps]: which steps of the walk have been taken
    set: Any  # [S, Y]


class Sightings(NamedTuple):
    """The rows at which an index sees the stock: its observations, then its age and length compositions."""

    stock_year: Any  # [rows]: position in [S, Y] laid flat
    block: Any  # [rows]
    timing: Any  # [rows]: share of the year gone
    index: Any  # [observations]
    weight: Any  # [observations, A]
    q_steps: Any  # [observations, steps]
    sd: Any  # [observations]


class Samples(NamedTuple):
    """Compositions of one kind: the fisheries' rows, then the indices'."""

    fishery_year: Any  # [fishery rows]: position in [F, Y] laid flat
    size: Any  # [rows]
    growth_set: Any  # [rows, sets]: one-hot


class Setup(NamedTuple):
    curve: str
    first_age: int
    last: Any  # position of the last year that counts; less than Y − 1 in a peel
    spawning_time: Any  # share of the year
    weight: Any  # [S, A]
    fecundity: Any  # [S, A]: weight times maturity
    fishery_stock: Any  # [F]
    members: Any  # [S, F]: one-hot
    fishery_weight: Any  # [F, Y, A]
    fishing: Any  # [F, Y]: 0 where the catch is zero or the year does not count
    catch_sd: Any  # [F, Y]
    index_stock: Any  # [I]
    index_timing: Any  # [I]
    index_weight: Any  # [I, Y, A]
    q_steps: Any  # [I, Y, steps]
    ageing_error: Any  # [A, A], or None
    length_bins: Any  # [L]
    regimes: Regimes
    recruitment: RecruitmentWeights
    mortality: Mortality
    selectivity: Selectivities
    sightings: Sightings
    ages: Samples
    lengths: Samples
    msy_selectivity_years: int
    future_selectivity_years: int


def _joined(parts: Sequence[Any], *trailing: int, dtype: type = float) -> Any:
    return np.concatenate(
        [np.zeros((0, *trailing)), *(np.reshape(p, (len(p), *trailing)) for p in parts)]
    ).astype(dtype)


def _steps_taken(walks: Sequence[Steps], years: Any) -> Any:
    """[walks, Y, steps]: whether a step belongs to that walk and has been taken by that year."""
    walk = np.repeat(np.arange(len(walks)), [len(each.years) for each in walks])
    taken = years[:, None] >= _joined([each.years for each in walks])
    return ((np.arange(len(walks))[:, None, None] == walk) & taken).astype(float)


def _mortality(spec: CatchAtAgeSpec, regimes: Regimes) -> Mortality:
    sets, of_year = spec.mortality_sets, regimes.of_year[:, -spec.years.size :]
    changes = [(i, age) for i, each in enumerate(sets) for age in each.change_ages]
    offset = np.zeros((len(sets), spec.ages.size, len(changes)))
    for k, (i, age) in enumerate(changes):
        offset[i, spec.ages >= age] = np.arange(len(changes)) == k
    steps = _steps_taken([stock.m_steps for stock in spec.stocks], spec.years)
    begun = steps.argmax(axis=1)  # a step lasts to the end of its regime
    steps *= of_year[:, :, None] == np.take_along_axis(of_year, begun, axis=1)[:, None, :]
    anchor, scales = np.array([each.m.value for each in sets]), np.array([each.m.phase <= 0 for each in sets])
    return Mortality(offset, anchor.astype(float), scales, steps, regimes.mortality_set[of_year])


def _weights(spec: CatchAtAgeSpec, fleets: Sequence[Fleet]) -> Any:
    weights = np.reshape([fleet.weight for fleet in fleets], (len(fleets), spec.years.size, spec.ages.size))
    if not spec.growth_curve_weights:
        return weights.astype(float)
    growth = spec.growth_sets[0]
    linf, first = growth.linf.value, growth.first_length.value
    length = linf + (first - linf) * np.exp(-growth.k.value * np.arange(spec.ages.size))
    return np.ones(weights.shape) * LENGTH_WEIGHT[0] * length ** LENGTH_WEIGHT[1]


def _rows(spec: CatchAtAgeSpec, years_by_fleet: Sequence[Any]) -> tuple[Any, Any]:
    """The fleet and the position of the year, for lists of years laid end to end."""
    fleet = np.repeat(
        np.arange(len(years_by_fleet), dtype=np.int32), [len(years) for years in years_by_fleet]
    )
    return fleet, _joined(years_by_fleet, dtype=np.int32) - np.int32(spec.first_year)


def arrange(spec: CatchAtAgeSpec, last_year: int) -> Setup:
    """The setup for a model fitted up to `last_year`. Its shapes do not depend on that year."""
    stock_names, count = [stock.name for stock in spec.stocks], spec.years.size
    fishery_stock, index_stock = (
        np.array([stock_names.index(fleet.stock) for fleet in fleets], dtype=np.int32)
        for fleets in (spec.fisheries, spec.indices)
    )
    regimes, selectivities = (
        recruitment.arrange_regimes(spec, last_year),
        selectivity.arrange(spec, last_year),
    )
    growth_set = np.eye(len(spec.growth_sets))[regimes.growth_set[regimes.of_year[:, -count:]]]

    def samples(field: str) -> Samples:
        fleet, year = _rows(spec, [getattr(each, field).years for each in spec.fleets])
        size = _joined([getattr(each, field).sample_size for each in spec.fleets])
        stock = np.concatenate([fishery_stock, index_stock])[fleet]
        return Samples((fleet * count + year)[fleet < fishery_stock.size], size, growth_set[stock, year])

    timing, index_weight = np.array([(i.month - 1) / 12 for i in spec.indices]), _weights(spec, spec.indices)
    q_steps = _steps_taken([i.q_steps for i in spec.indices], spec.years)
    observed = _rows(spec, [i.years for i in spec.indices])
    composed = [_rows(spec, [getattr(i, field).years for i in spec.indices]) for field in ("ages", "lengths")]
    index, year = np.concatenate([observed, *composed], axis=1)
    sightings = Sightings(
        index_stock[index] * count + year,
        selectivities.block[fishery_stock.size + index, year],
        timing[index],
        observed[0],
        index_weight[observed],
        q_steps[observed],
        _log_sd(_joined([i.se / i.values for i in spec.indices])),
    )
    catch = np.array([fishery.catch for fishery in spec.fisheries])
    return Setup(
        curve=spec.curve,
        first_age=int(spec.first_age),
        last=np.int32(last_year - spec.first_year),
        spawning_time=np.float64((spec.spawning_month - 1) / 12),
        weight=np.array([stock.weight for stock in spec.stocks], dtype=float),
        fecundity=np.array([stock.weight * stock.maturity for stock in spec.stocks], dtype=float),
        fishery_stock=fishery_stock,
        members=np.eye(len(spec.stocks))[fishery_stock].T.copy(),
        fishery_weight=_weights(spec, spec.fisheries),
        fishing=((catch > 0) & (spec.years <= last_year)).astype(float),
        catch_sd=_log_sd(np.array([fishery.catch_cv for fishery in spec.fisheries])),
        index_stock=index_stock,
        index_timing=timing,
        index_weight=index_weight,
        q_steps=q_steps,
        ageing_error=np.asarray(spec.ageing_error, dtype=float) if spec.use_ageing_error else None,
        length_bins=np.asarray(spec.length_bins, dtype=float),
        regimes=regimes,
        recruitment=recruitment.arrange_weights(spec, last_year),
        mortality=_mortality(spec, regimes),
        selectivity=selectivities,
        sightings=sightings,
        ages=samples("ages"),
        lengths=samples("lengths"),
        msy_selectivity_years=int(spec.msy_selectivity_years),
        future_selectivity_years=int(spec.future_selectivity_years),
    )


def _log_sd(cv: Any) -> Any:
    """The sd of the log of a lognormal. A zero catch may come with no CV, and its sd is never used."""
    return np.sqrt(np.log1p(np.where(cv != 0, cv, 1.0) ** 2))


def observations(spec: CatchAtAgeSpec) -> tuple[dict[str, Observed], dict[str, Labels]]:
    """The observed entries of the data, and what their rows are. An entry with no rows is left out."""
    catch = np.array([fishery.catch for fishery in spec.fisheries], dtype=float)
    data = {"catch": Observed(catch, (catch > 0).astype(float))}
    labels = {"catch": Labels("catch", np.array([[f.name] for f in spec.fisheries]), spec.years)}

    def add(name: str, kind: str, fleets: Sequence[Fleet], series: Sequence[Any], bins: Any = None) -> None:
        fleet, year = _rows(spec, [each.years for each in series])
        if fleet.size:
            values = _joined([each.values for each in series], *np.shape(bins))
            values = values if bins is None else values / values.sum(axis=1, keepdims=True)
            data[name] = Observed(values, np.ones(fleet.size))
            names = np.array([fleet_label(spec, each) for each in fleets])
            labels[name] = Labels(kind, names[fleet], spec.years[year], bins)

    add("index", "index", spec.indices, spec.indices)
    for prefix, fleets in (("fishery", spec.fisheries), ("index", spec.indices)):
        add(f"{prefix}_age", "age", fleets, [fleet.ages for fleet in fleets], spec.ages)
        add(f"{prefix}_length", "length", fleets, [fleet.lengths for fleet in fleets], spec.length_bins)
    return data, labels
