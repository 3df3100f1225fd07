"""A specification resolved, once and in NumPy, into the index arrays and masks that the equations read.

The traced function then has no loop over fleets and no branch on an option that a peel or a grid changes.
S counts the stocks, F the fisheries, I the indices, Y the years and A the ages.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from jjm.engine import Labels, Observed
from jjm.engine.definition.layout import Mask
from jjm.models.catch_at_age import asap, recruitment, selectivity
from jjm.models.catch_at_age.asap import AsapWeights
from jjm.models.catch_at_age.options import last_seen
from jjm.models.catch_at_age.recruitment import RecruitmentWeights, Regimes
from jjm.models.catch_at_age.selectivity import Selectivities, fleet_label
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Fleet, Index, Steps
from jjm.models.spec import Floats

LENGTH_WEIGHT = (0.007778994e-3, 3.089248476)  # kg from cm: JJM's curve for jack mackerel


class Mortality(NamedTuple):
    offset: Any  # [sets, A, offsets]: which offset applies at each age, if any
    anchor: Any  # [sets]: M's prior value, which the offsets multiply while M is estimated
    scales: Any  # [sets]: true where the offsets multiply M itself, so that the whole curve scales
    steps: Any  # [S, Y, steps]: which steps of the walk have been taken
    set: Any  # [S, Y]
    table: Any  # [S, Y, A]: M per unit of the set's, or None


class Sightings(NamedTuple):
    """The rows at which an index sees the stock: its observations, then its age and length compositions."""

    stock_year: Any  # [rows]: position in [S, Y] laid flat
    block: Any  # [rows]
    timing: Any  # [rows]: share of the year gone
    index: Any  # [observations]
    weight: Any  # [observations, A]
    q_steps: Any  # [observations, steps]
    sd: Any  # [observations]
    ages: Any  # [rows, A]: 1 within the index's ages, or None if every index sees all
    ahead: Any  # [rows]: the stock, for a row in the year after the last, and else −1; or None


class Samples(NamedTuple):
    """Compositions of one kind: the fisheries' rows, then the indices'."""

    fishery_year: Any  # [fishery rows]: position in [F, Y] laid flat
    size: Any  # [rows]
    growth_set: Any  # [rows, sets]: one-hot
    series: Any  # [rows]: position in `log_theta`, or None


class Setup(NamedTuple):
    curve: str
    first_age: int
    last: Any  # position of the last year that counts; less than Y − 1 in a peel
    spawning_time: Any  # share of the year
    start: str
    early_f: Any  # [S, A]: F before an unfished start, which is 0 except in the test of that start
    weight_by_year: Any  # [S, Y, A]
    fecundity_by_year: Any  # [S, Y, A]: spawning weight times maturity
    weight: Any  # [S, A]: for reference points and projections, the mean over `biology_window`
    fecundity: Any  # [S, A]: likewise
    biology_years: int
    biology_window: Any  # [Y]: equal shares for that many years up to the last
    fbar_weights: Any  # [A]: equal shares for the ages of Fbar, or None
    fishery_stock: Any  # [F]
    members: Any  # [S, F]: one-hot
    fishery_weight: Any  # [F, Y, A]
    fishing: Any  # [F, Y]: 0 where the catch is zero or the year does not count
    catch_sd: Any  # [F, Y]
    index_stock: Any  # [I]
    index_timing: Any  # [I]
    index_weight: Any  # [I, Y, A]: 1 for an index in numbers, and 0 beyond its ages
    index_ages: Any  # [I, A]: 1 within its ages
    next_recruits_seen: Any  # [S]: 1 where a survey sees the recruits of the year after the last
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
    compositions: str
    asap: AsapWeights | None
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
    set_of_year, table = regimes.mortality_set[of_year], None
    for i, each in enumerate(sets):
        for s, stock in enumerate(spec.stocks):
            if each.table_mean is not None and stock.m_table is not None:
                table = np.ones((*of_year.shape, spec.ages.size)) if table is None else table
                years = set_of_year[s] == i
                table[s, years] = spec.by_year(stock.m_table)[years] / each.table_mean
    return Mortality(offset, anchor.astype(float), scales, steps, set_of_year, table)


def _weights(spec: CatchAtAgeSpec, fleets: Sequence[Fleet]) -> Any:
    """[fleets, Y + 1, A]. The year after the last has the last's, unless it has its own."""
    rows = [
        fleet.weight[np.minimum(np.arange(spec.years.size + 1), len(fleet.weight) - 1)] for fleet in fleets
    ]
    weights = np.reshape(rows, (len(fleets), spec.years.size + 1, spec.ages.size))
    if not spec.growth_curve_weights:
        return weights.astype(float)
    growth = spec.growth_sets[0]
    linf, first = growth.linf.value, growth.first_length.value
    length = linf + (first - linf) * np.exp(-growth.k.value * np.arange(spec.ages.size))
    return np.ones(weights.shape) * LENGTH_WEIGHT[0] * length ** LENGTH_WEIGHT[1]


def _index_ages(spec: CatchAtAgeSpec) -> Floats:
    return np.reshape([spec.within(index.age_range) for index in spec.indices], (-1, spec.ages.size)) * 1.0


def _index_weights(spec: CatchAtAgeSpec) -> Floats:
    """[I, Y + 1, A]: what a selected fish adds to each index."""
    weights = _weights(spec, spec.indices)
    weights[[index.unit == "numbers" for index in spec.indices]] = 1.0
    return weights * _index_ages(spec)[:, None]


def looks_ahead(spec: CatchAtAgeSpec, index: Index) -> bool:
    """Whether an index reaches the year after the last catch. A peel keeps it that year ahead."""
    return last_seen(index) > spec.last_year


def composition_series(spec: CatchAtAgeSpec) -> list[tuple[Fleet, str]]:
    """The fleets that have "ages" or "lengths", in the order of `log_theta`."""
    pairs = [(fleet, field) for field in ("ages", "lengths") for fleet in spec.fleets]
    return [(fleet, field) for fleet, field in pairs if len(getattr(fleet, field).years)]


def _rows(spec: CatchAtAgeSpec, years_by_fleet: Sequence[Any]) -> tuple[Any, Any]:
    """The fleet and the position of the year, for lists of years laid end to end."""
    fleet = np.repeat(
        np.arange(len(years_by_fleet), dtype=np.int32), [len(years) for years in years_by_fleet]
    )
    return fleet, _joined(years_by_fleet, dtype=np.int32) - np.int32(spec.first_year)


def _timing(spec: CatchAtAgeSpec) -> Floats:
    return np.array([(index.month - 1) / 12 for index in spec.indices])


def _sightings(
    spec: CatchAtAgeSpec, last_year: int, index_stock: NDArray[np.int32], blocks: NDArray[np.int32]
) -> Sightings:
    """`blocks` [I, Y] has the indices' rows of selectivity."""
    count, last = spec.years.size, last_year - spec.first_year
    observed = _rows(spec, [i.years for i in spec.indices])
    composed = [_rows(spec, [getattr(i, field).years for i in spec.indices]) for field in ("ages", "lengths")]
    index, year = np.concatenate([observed, *composed], axis=1)
    leading = np.array([looks_ahead(spec, each) for each in spec.indices], dtype=bool)
    ahead = leading[index] & (year == last + 1)
    # A survey in the year after the last has that last year's mortality, selectivity and q.
    year = np.where(ahead, last, np.minimum(year, count - 1)).astype(np.int32)
    q_steps = _steps_taken([i.q_steps for i in spec.indices], spec.years)
    ages, values = _index_ages(spec), observed[0].size
    # It has that year's weights too, unless its own were measured in the year after.
    measured = np.array([len(each.weight) > count for each in spec.indices], dtype=bool)[observed[0]]
    weighed = np.where(ahead[:values] & ~measured, last, observed[1])
    return Sightings(
        index_stock[index] * count + year,
        blocks[index, year],
        _timing(spec)[index],
        observed[0],
        _index_weights(spec)[observed[0], weighed],
        q_steps[observed[0], year[:values]],
        _log_sd(_joined([i.se / i.values for i in spec.indices])),
        None if ages.all() else ages[index],
        np.where(ahead, index_stock[index], -1) if leading.any() else None,
    )


def _next_recruits_seen(spec: CatchAtAgeSpec, rows: Sightings) -> Floats:
    if rows.ahead is None:
        return np.zeros(len(spec.stocks))
    seen = rows.ahead if rows.ages is None else rows.ahead[rows.ages[:, 0] > 0]
    return np.isin(np.arange(len(spec.stocks)), seen).astype(float)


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
        series = None
        if spec.compositions == "dirichlet_multinomial":
            pairs = composition_series(spec)
            series = np.array([pairs.index((spec.fleets[k], field)) for k in fleet], dtype=np.int32)
        growth = growth_set[stock, np.minimum(year, count - 1)]
        return Samples((fleet * count + year)[fleet < fishery_stock.size], size, growth, series)

    sightings = _sightings(spec, last_year, index_stock, selectivities.block[fishery_stock.size :])
    weight = np.array([spec.by_year(it.weight) for it in spec.stocks])
    maturity = np.array([spec.by_year(it.maturity) for it in spec.stocks])
    spawning_weight = np.array(
        [spec.by_year(it.weight if it.spawning_weight is None else it.spawning_weight) for it in spec.stocks]
    )
    window = _equal_shares((spec.years <= last_year) & (spec.years > last_year - spec.biology_years))
    catch = np.array([fishery.catch for fishery in spec.fisheries])
    return Setup(
        curve=spec.curve,
        first_age=int(spec.first_age),
        last=np.int32(last_year - spec.first_year),
        spawning_time=np.float64((spec.spawning_month - 1) / 12),
        start=spec.start,
        early_f=np.zeros((len(spec.stocks), spec.ages.size)),
        weight_by_year=weight,
        fecundity_by_year=spawning_weight * maturity,
        weight=window @ weight,
        fecundity=(window @ spawning_weight) * (window @ maturity),
        biology_years=int(spec.biology_years),
        biology_window=window,
        fbar_weights=None if spec.fbar_ages is None else _equal_shares(spec.within(spec.fbar_ages)),
        fishery_stock=fishery_stock,
        members=np.eye(len(spec.stocks))[fishery_stock].T.copy(),
        fishery_weight=_weights(spec, spec.fisheries)[:, :-1].copy(),
        fishing=((catch > 0) & (spec.years <= last_year)).astype(float),
        catch_sd=_log_sd(np.array([fishery.catch_cv for fishery in spec.fisheries])),
        index_stock=index_stock,
        index_timing=_timing(spec),
        index_weight=_index_weights(spec)[:, :-1].copy(),
        index_ages=_index_ages(spec),
        next_recruits_seen=_next_recruits_seen(spec, sightings),
        q_steps=_steps_taken([i.q_steps for i in spec.indices], spec.years),
        ageing_error=np.asarray(spec.ageing_error, dtype=float) if spec.use_ageing_error else None,
        length_bins=np.asarray(spec.length_bins, dtype=float),
        regimes=regimes,
        recruitment=recruitment.arrange_weights(spec, last_year),
        mortality=_mortality(spec, regimes),
        selectivity=selectivities,
        sightings=sightings,
        ages=samples("ages"),
        lengths=samples("lengths"),
        compositions=spec.compositions,
        asap=asap.arrange(spec, last_year),
        msy_selectivity_years=int(spec.msy_selectivity_years),
        future_selectivity_years=int(spec.future_selectivity_years),
    )


def _equal_shares(chosen: Mask) -> Floats:
    return chosen / chosen.sum()


def _log_sd(cv: Any) -> Any:
    """The sd of the log of a lognormal. A zero catch may come with no CV, and its sd is never used."""
    return np.sqrt(np.log1p(np.where(cv != 0, cv, 1.0) ** 2))


def observations(spec: CatchAtAgeSpec) -> tuple[dict[str, Observed], dict[str, Labels]]:
    """The observed entries of the data, and what their rows are. An entry with no rows is left out."""
    catch = np.array([fishery.catch for fishery in spec.fisheries], dtype=float)
    emphasis = np.array([[fishery.emphasis] for fishery in spec.fisheries], dtype=float)
    data = {"catch": Observed(catch, np.where(catch > 0, emphasis, 0.0))}
    labels = {"catch": Labels("catch", np.array([[f.name] for f in spec.fisheries]), spec.years)}

    def add(name: str, kind: str, fleets: Sequence[Fleet], series: Sequence[Any], bins: Any = None) -> None:
        fleet, year = _rows(spec, [each.years for each in series])
        if fleet.size:
            values = _joined([each.values for each in series], *np.shape(bins))
            values = values if bins is None else values / values.sum(axis=1, keepdims=True)
            data[name] = Observed(
                values, np.array([each.emphasis if bins is None else 1.0 for each in fleets], float)[fleet]
            )
            names = np.array([fleet_label(spec, each) for each in fleets])
            labels[name] = Labels(kind, names[fleet], spec.first_year + year.astype(int), bins)

    add("index", "index", spec.indices, spec.indices)
    for prefix, fleets in (("fishery", spec.fisheries), ("index", spec.indices)):
        add(f"{prefix}_age", "age", fleets, [fleet.ages for fleet in fleets], spec.ages)
        add(f"{prefix}_length", "length", fleets, [fleet.lengths for fleet in fleets], spec.length_bins)
    return data, labels
