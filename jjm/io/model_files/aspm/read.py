"""The model file of an age-structured production model."""

import warnings
from typing import Any

import numpy as np

from jjm.errors import InputWarning, suggest
from jjm.io.files import limits
from jjm.io.model_files.aspm.schema import (
    AspmFile,
)
from jjm.io.model_files.catch_driven import read
from jjm.io.model_files.catch_driven.schema import (
    setting,
)
from jjm.io.model_files.proportions import doubt_about_rows
from jjm.io.model_files.rows import arrange, read_long
from jjm.io.model_files.source import ModelFile
from jjm.io.tables import Column
from jjm.models.aspm.spec import STOCK_SERIES, AspmSpec, Fleet, Lengths, Period
from jjm.models.catch_driven.spec import ESTIMATED, Index

ROUNDED_SUM = 0.05  # proportions that sum this closely to 1 are used as they stand
LEAST_COVERED = 0.95  # of each age's lengths, by the length classes
WIDTH_ERROR = 0.05  # the share by which a bin's length classes may miss its width


def _length_classes(file: AspmFile, source: ModelFile) -> np.ndarray:
    keys = file.growth
    oldest = float(keys.growth().length(np.array(file.last_age + 0.5)))
    longest = keys.max_length or keys.linf * (1 + 4 * keys.length_cv)
    count = int(min(longest / keys.length_step, 1e9) + 1e-9)
    limits.check_size(count, limits.LENGTH_BINS, "length classes", *source.locate("growth", "length_step"))
    if keys.t0 >= 0.5:
        raise source.error(
            "t0 must be below 0.5, or fish of age 0 have no length at mid-year.", "growth", "t0"
        )
    if count < 5:
        raise source.error(f"this leaves only {count} length classes.", "growth", "length_step")
    if longest < oldest * (1 + 1.645 * keys.length_cv):
        cause = (
            f"over {1 - LEAST_COVERED:.0%} of the oldest fish, which average {oldest:.3g}, would be longer."
        )
        raise source.error(cause, "growth", "max_length")
    return np.round(
        keys.length_step * np.arange(1.0, count + 1), 9
    )  # so that 3 × 0.3 lies in the bin from 0.9


def _fleet(name: str, file: AspmFile, source: ModelFile, years: range, catch: Any, classes: Any) -> Fleet:
    keys, where = file.fleets[name], ("fleets", name)
    if name in STOCK_SERIES:
        raise source.error(f"a fleet cannot be called '{name}', which an index may follow.", *where)
    if min(keys.selectivity) > years[0]:
        raise source.error(f"the first period must start in or before {years[0]}.", *where, "selectivity")
    periods, in_force = [], max(year for year in keys.selectivity if year <= years[0])
    for year, period in keys.selectivity.items():
        if year > years[-1] and file.last_year is None:
            raise source.error(f"the model ends in {years[-1]}.", *where, "selectivity", str(year))
        if period.at_age is not None and (len(period.at_age) != file.last_age + 1 or not any(period.at_age)):
            cause = f"ages 0 to {file.last_age} need {file.last_age + 1} values, not all zero."
            raise source.error(f"{cause} There are {len(period.at_age)}.", *where, "selectivity", str(year))
        if in_force <= year <= years[-1]:
            at_age = None if period.at_age is None else np.array(period.at_age, float)
            shape = (setting(period.centre) or ESTIMATED, setting(period.width) or ESTIMATED)
            periods.append(Period(year, at_age, *shape))
    for key in ("selected_lengths", "mean_one_over"):
        stated_together = source.file_of(*where, key) == source.file_of(*where, "selectivity")
        if getattr(keys, key) and stated_together and all(each.at_age is not None for each in periods):
            note = source.error("this has no effect on a selectivity that is given at age.", *where, key)
            warnings.warn(str(note), InputWarning, stacklevel=2)
    selected = keys.selected_lengths or [0.0, float(classes[-1])]
    averaged = keys.mean_one_over or selected
    inside = (classes >= selected[0]) & (classes <= selected[1])
    if not inside.any():
        raise source.error("no length class lies in this range.", *where, "selected_lengths")
    if not (inside & (classes >= averaged[0]) & (classes <= averaged[1])).any():
        raise source.error("no selected length class lies in this range.", *where, "mean_one_over")
    return Fleet(name, catch, tuple(periods), (selected[0], selected[1]), (averaged[0], averaged[1]))


def _index(name: str, file: AspmFile, source: ModelFile, years: range) -> Index:
    keys, known = file.indices[name], [*file.fleets, *STOCK_SERIES]
    if keys.follows not in known:
        cause = f"'{keys.follows}' is not a fleet, ssb or recruitment. {suggest(keys.follows, known)}"
        raise source.error(cause, "indices", name, "follows")
    last = years[-1] - (keys.follows == "recruitment")  # it sees the next year's recruits
    return read.read_index(name, keys, file, source, (years[0], last), of=(keys.follows,))


def _lengths(name: str, file: AspmFile, source: ModelFile, years: range) -> tuple[Lengths, np.ndarray]:
    """One set of compositions, and the lower edges of its bins."""
    keys = file.lengths[name]
    if keys.fleet not in file.fleets:
        cause = f"there is no fleet '{keys.fleet}'. {suggest(keys.fleet, file.fleets)}"
        raise source.error(cause, "lengths", name, "fleet")
    # `jjm survey lengths` writes each bin's edge as `lower`, its centre as `length`, and a `value`.
    edge = Column("length", words=("lower", "length"), minimum=0)
    table = read_long(keys.table, [read.YEAR], edge, "proportion", ("proportion", "value"))
    table = read.within(table, file, years[0], years[-1])
    table.check(~(table["proportion"] < 0), "a proportion cannot be negative.", "proportion")
    seen, bins = np.unique(table["year"]), np.unique(table["length"])
    if not seen.size or bins.size < 2:
        raise table.error(f"'{name}' needs at least two length bins and one year within the model's.")
    rows = arrange(table, {"year": seen, "length": bins}, "proportion", f"'{name}'")
    values = table["proportion"][rows]
    total = values.sum(axis=1, keepdims=True)
    if not total.all():
        raise table.error("this year has no fish. Leave its row out.", int(rows[total.argmin(), 0]), "year")
    if doubt := doubt_about_rows(values, seen, f"the composition '{name}'"):
        warnings.warn(str(table.error(doubt)), InputWarning, stacklevel=2)
    values = np.where(np.abs(total - 1) <= ROUNDED_SUM, values, values / total)
    return Lengths(name, keys.fleet, seen, values, keys.weight, setting(keys.sigma)), bins


def _all_lengths(file: AspmFile, source: ModelFile, years: range, classes: Any) -> dict[str, Any]:
    if not file.lengths:
        return {"length_bins": np.zeros(0)}
    read.check_names(source, "lengths", file.lengths, limits.FLEETS)
    sets, edges = zip(*(_lengths(name, file, source, years) for name in file.lengths), strict=True)
    for each, bins in zip(sets, edges, strict=True):
        if not np.array_equal(bins, edges[0]):
            raise source.error(
                f"its bins differ from those of '{sets[0].name}'.", "lengths", each.name, "table"
            )
    counts = np.bincount(np.searchsorted(edges[0][1:], classes, side="right"), minlength=edges[0].size)
    if not counts.all():
        cause = f"no length class lies in the bin from {edges[0][counts.argmin()]:g}."
        remedy = "Check the unit of length, growth.length_step and growth.max_length."
        raise source.error(f"{cause} {remedy}", "lengths", sets[0].name, "table")
    spanned, widths = counts[1:-1] * file.growth.length_step, np.diff(edges[0])[1:]
    for n in np.flatnonzero(np.abs(spanned / widths - 1) > WIDTH_ERROR)[:1]:
        cause = (
            f"the bin from {edges[0][n + 1]:g} is {widths[n]:g} wide, but its length classes span "
            f"{spanned[n]:g}, which distorts its predicted share. State a growth.length_step that divides it."
        )
        warnings.warn(str(source.error(cause, "lengths", sets[0].name, "table")), InputWarning, stacklevel=2)
    return {"lengths": sets, "length_bins": edges[0]}


def _model_years(given: Any, file: AspmFile, source: ModelFile, years: range, *key: str) -> list[int]:
    """The listed years that the model covers. Others are an error unless the file cuts the model short."""
    for year in given:
        if (year < years[0] and file.first_year is None) or (year > years[-1] and file.last_year is None):
            raise source.error(f"{year} is outside the model's years, {years[0]} to {years[-1]}.", *key)
    return sorted(set(given) & set(years))


def read_spec(file: AspmFile, source: ModelFile) -> AspmSpec:
    read.check_names(source, "fleets", file.fleets, limits.FLEETS)
    read.check_indices(source, file.indices)
    if not (tables := {name: fleet.catch for name, fleet in file.fleets.items() if fleet.catch}):
        raise source.error("at least one fleet needs a catch table.", "fleets")
    first, catches = read.read_catches(tables, file, source)
    none = np.zeros_like(next(iter(catches.values())))
    years, classes = range(first, first + none.size), _length_classes(file, source)
    maturity = read.at_age(file.maturity, np.arange(file.last_age + 1), source, "maturity")
    if maturity[0] > 0 and file.maturity.a50 is None:
        raise source.error("age 0 cannot be mature, since it is the offspring of the same year.", "maturity")
    maturity[0] = 0.0
    deviations = _model_years(file.recruitment.years, file, source, years, "recruitment", "years")
    if deviations and file.parameters.sigma_r is None:
        raise source.error("recruitment deviations need parameters.sigma_r.", "recruitment", "years")
    sigma_r = file.parameters.sigma_r
    if not deviations and (file.recruitment.random or (sigma_r and sigma_r.estimate)):
        raise source.error(
            "random deviations and an estimated sigma_r need recruitment.years.", "recruitment"
        )
    if file.errors == "sum_of_squares":
        raise source.error("the ASPM adds up likelihoods, which a sum of squares is not.", "errors")
    events = _model_years(file.extra_mortalities, file, source, years, "extra_mortalities")
    plain = ("name", "stock", "catch_unit", "errors", "max_exploitation", "shortfall_penalty")
    return AspmSpec(
        first_year=first,
        growth=file.growth.growth(),
        length_cv=file.growth.length_cv,
        length_classes=classes,
        maturity=maturity,
        fleets=tuple(
            _fleet(name, file, source, years, catches.get(name, none), classes) for name in file.fleets
        ),
        indices=tuple(_index(name, file, source, years) for name in file.indices),
        deviation_years=np.array(deviations, np.int64),
        random_deviations=file.recruitment.random,
        extra_mortality={year: file.extra_mortalities[year].setting() for year in events},
        **_all_lengths(file, source, years, classes),
        **{key: getattr(file, key) for key in plain},
        **{name: parameter.setting() for name, parameter in file.parameters if parameter},
    )
