"""Peels of the catch-at-age model: the control file's own, and what `Model.peel` needs of this kind.

The first shortens the specification before a model is built. The second keeps every shape, so that one
compiled program serves all peels.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jjm.engine import Model
from jjm.engine.definition.peeling import Rows
from jjm.models.catch_at_age.selectivity import fleet_label, owner
from jjm.models.catch_at_age.spec import (
    CatchAtAgeSpec,
    Compositions,
    Estimable,
    Fleet,
    MortalitySet,
    Steps,
    Stock,
)
from jjm.models.spec import Ints


def _officially_kept(listed: Sequence[int] | Ints, peel: int, last: int) -> int:
    """How many of some years the official program keeps, when a peel of that size ends in `last`."""
    return len(listed) - min(peel, sum(year >= last for year in listed))


def _with_fewer_curve_years(stock: Stock, peel: int, last_year: int) -> Stock:
    """The last regime that has begun loses its last curve years, wherever they lie."""
    final = [regime for regime in stock.regimes if regime.first_year <= last_year][-1]
    counted = [year for year in final.curve_years if year <= last_year]
    shorter = replace(final, curve_years=tuple(counted[:-peel]))
    return replace(stock, regimes=tuple(shorter if each is final else each for each in stock.regimes))


def without_peel(spec: CatchAtAgeSpec) -> CatchAtAgeSpec:
    """The same model with its peel carried out.

    Each list of years loses at most `peel` last entries, as long as they lie in or after the new last year.
    A series that ended early can so lose a year that it should keep. That is the official program's rule;
    the calendar rule of `Model.peel` drops exactly what lies after the new last year.
    """
    if not spec.peel:
        return spec
    last = spec.last_year - spec.peel
    years = slice(last - spec.first_year + 1)

    def kept(listed: Any) -> slice:
        return slice(_officially_kept(listed, spec.peel, last))

    def compositions(given: Compositions) -> Compositions:
        rows = kept(given.years)
        return Compositions(given.years[rows], given.sample_size[rows], given.values[rows])

    def steps(given: Steps) -> Steps:
        count = sum(year <= last for year in given.years)
        return replace(given, years=given.years[:count], sd=given.sd[:count])

    def fleet(given: Fleet, **own: Any) -> Any:
        record, changes = given.selectivity, kept(given.selectivity.change_years)
        record = replace(
            record, change_years=record.change_years[changes], change_sd=record.change_sd[changes]
        )
        shorter = {"ages": compositions(given.ages), "lengths": compositions(given.lengths)}
        return replace(given, weight=given.weight[years], selectivity=record, **shorter, **own)  # type: ignore[arg-type]

    def stock(given: Stock) -> Stock:
        shorter = _with_fewer_curve_years(given, spec.peel, spec.last_year)
        return replace(shorter, m_steps=steps(given.m_steps))

    return replace(
        spec,
        peel=0,
        last_year=last,
        stocks=tuple(map(stock, spec.stocks)),
        fisheries=tuple(fleet(f, catch=f.catch[years], catch_cv=f.catch_cv[years]) for f in spec.fisheries),
        indices=tuple(
            fleet(i, years=i.years[rows], values=i.values[rows], se=i.se[rows], q_steps=steps(i.q_steps))
            for i in spec.indices
            for rows in [kept(i.years)]
        ),
    )


def series_rows(model: Model, peel: int) -> dict[str, Rows]:
    """The rows that the control file's peel would keep."""
    last, kept = model.last_year - peel, {}
    for name, labels in model.labels.items():
        sources, years, weights = np.broadcast_arrays(labels.source, labels.year, model.observed(name).weight)
        kept[name] = years <= last
        if labels.kind == "catch":
            continue
        for source in set(sources.tolist()):
            own = np.flatnonzero((sources == source) & (weights > 0))
            kept[name][own[_officially_kept(years[own], peel, last) :]] = False
    return kept


def series_settings(spec: CatchAtAgeSpec, peel: int, last_year: int) -> CatchAtAgeSpec:
    """The curve years and changes of selectivity that the control file's peel would leave.

    `last_year` is that before the peel. A change that is dropped is put off until after the new last year.
    """
    last = last_year - peel

    def fleet(given: Fleet) -> Any:
        listed = given.selectivity.change_years
        count = _officially_kept([year for year in listed if year <= last_year], peel, last)
        years = (*listed[:count], *(max(year, last + 1) for year in listed[count:]))
        return replace(given, selectivity=replace(given.selectivity, change_years=years))

    return replace(
        spec,
        stocks=tuple(_with_fewer_curve_years(stock, peel, last_year) for stock in spec.stocks),
        fisheries=tuple(map(fleet, spec.fisheries)),
        indices=tuple(map(fleet, spec.indices)),
    )


def with_own_mean_m(spec: CatchAtAgeSpec, before: int, after: int) -> CatchAtAgeSpec:
    """The parameter M stands for the mean of a table of M. A peel takes it over its own years."""

    def mean(name: str, last_year: int) -> float:
        users = [it for it in spec.stocks if any(regime.mortality == name for regime in it.regimes)]
        tables = [spec.by_year(it.m_table) for it in users or spec.stocks if it.m_table is not None]
        return float(np.mean([table[: last_year - spec.first_year + 1] for table in tables]))

    def shortened(given: MortalitySet) -> MortalitySet:
        if given.table_mean is None or not np.isclose(given.table_mean, mean(given.name, before), 1e-12, 0):
            return given
        own = mean(given.name, after)
        as_in_table = given.m == Estimable(given.table_mean)
        return replace(given, table_mean=own, m=Estimable(own) if as_in_table else given.m)

    return replace(spec, mortality_sets=tuple(map(shortened, spec.mortality_sets)))


def observed_fleets(model: Model) -> set[str]:
    """The labels of the fleets that have a row that counts."""
    found: set[str] = set()
    for name, labels in model.labels.items():
        sources, _, weights = np.broadcast_arrays(labels.source, labels.year, model.observed(name).weight)
        found.update(sources[weights > 0].tolist())
    return found


def without_selectivity_of(spec: CatchAtAgeSpec, gone: Collection[str]) -> CatchAtAgeSpec:
    """These fleets' selectivities neither estimated nor penalised, unless a fleet that is left uses one."""
    in_use = [owner(spec, each) for each in spec.fleets if fleet_label(spec, each) not in gone]

    def fleet(given: Fleet) -> Any:
        if fleet_label(spec, given) not in gone or given in in_use:
            return given
        return replace(given, selectivity=replace(given.selectivity, phase=-1))

    return replace(spec, fisheries=tuple(map(fleet, spec.fisheries)), indices=tuple(map(fleet, spec.indices)))
