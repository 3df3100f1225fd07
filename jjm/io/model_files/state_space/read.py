"""The model file of a state-space model."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jjm.io.files import limits
from jjm.io.model_files.rows import read_long
from jjm.io.model_files.schema import TableFile
from jjm.io.model_files.source import ModelFile
from jjm.io.model_files.state_space import schema, tables
from jjm.io.model_files.state_space.checks import check_spec
from jjm.io.model_files.state_space.tables import AgeTable
from jjm.io.tables import Column, Table
from jjm.models.spec import Ints
from jjm.models.state_space import spec as s

_YEAR = Column("year", "year")
_AGE = Column("age", "integer")
_WHOSE = "the model"


def _by_year_and_age(table: Table, years: Ints, ages: Ints, value: str) -> AgeTable:
    """A long table as a grid, in which a cell that has no row is missing."""
    limits.check_size(int(np.ptp(years)) + 1, limits.YEARS, "years", table.file)
    limits.check_size(int(np.ptp(ages)) + 1, limits.AGES, "ages", table.file)
    table.sorted_by(*(key for key in ("year", "age") if key in table))  # refuses a cell given twice
    rows = np.full((np.ptp(years) + 1, np.ptp(ages) + 1), -1)
    rows[years - years.min(), ages - ages.min()] = np.arange(len(table))

    def place(row: int, column: int) -> str:
        return table.place(max(rows[row, column] if rows[row, column] >= 0 else rows[row].max(), 0))

    values = np.append(table[value], np.nan)[rows]
    ends = table.place(int(years.argmax())), table.place(int(ages.argmax()))
    return AgeTable(values, int(years.min()), int(ages.min()), table.file, *ends, place)


def _at_age(file: TableFile, value: str, *, every_year: bool = False) -> AgeTable:
    table = read_long(file, [_YEAR], _AGE, value, (value, "value"))
    if not len(table):
        raise table.error("the table has no rows.")
    table.check(table["age"] % 1 == 0, "an age must be a whole number.")
    grid = _by_year_and_age(table, table["year"].astype(int), table["age"].astype(int), value)
    absent = np.setdiff1d(grid.years, table["year"])
    if every_year and absent.size:
        cause = f"there is no row for {s.in_words(absent)}. Give a year without data a row of NA."
        raise table.error(cause, int(np.argmax(table["year"] > absent[0])), "year")
    return grid


def _total(file: TableFile, first_age: int) -> AgeTable:
    table = file.read([_YEAR, Column("index", missing=True)])
    return _by_year_and_age(table, table["year"].astype(int), np.full(len(table), first_age), "index")


def _stated(
    keys: Any, names: Sequence[str], years: Ints, ages: Ints, source: ModelFile, under: str
) -> dict[str, AgeTable]:
    """The tables of a section, each from a file, or from one number, or from one an age."""
    found = {}
    for name in names:
        given = getattr(keys, name)
        if isinstance(given, TableFile):
            found[name] = _at_age(given, name)
        elif given is not None:
            if isinstance(given, list) and len(given) != len(ages):
                cause = f"ages {s.in_words(ages)} need {len(ages)} values, not {len(given)}."
                raise source.error(cause, under, name)
            found[name] = _constant(given, years, ages, *source.locate(under, name))
    return found


def _constant(given: float | list[float], years: Ints, ages: Ints, file: Any, place: str | None) -> AgeTable:
    values = np.broadcast_to(np.asarray(given, float), (len(years), len(ages))).copy()
    return AgeTable(values, int(years[0]), int(ages[0]), file, place, place, lambda row, column: place)


def _groups(given: schema.Grouping | None, ages: Ints, default: s.Groups = ()) -> s.Groups:
    if given is None:
        return default
    if isinstance(given, str):
        return s.one_each(ages) if given == "each" else s.one_for_all(ages)
    named = given.items() if isinstance(given, dict) else [("", group) for group in given]
    return tuple(s.Group(tuple(sorted(group or ages.tolist())), name) for name, group in named)


def _fleet(keys: schema.FleetTable, table: AgeTable) -> dict[str, Any]:
    gaps = table.ages[:-1]
    return {
        "first_year": table.first_year,
        "first_age": table.first_age,
        "values": table.observations,
        "sd": _groups(keys.sd, table.ages),
        "sd_link": _groups(keys.sd_link, table.ages),
        "correlation": keys.correlation,
        "distance": _groups(keys.distance, gaps, s.one_for_all(gaps) if keys.correlation == "ar1" else ()),
    }


def _scales(given: list[schema.ScaleTable], ages: Ints, source: ModelFile) -> Iterator[s.Scale]:
    for number, keys in enumerate(given):
        if keys.each_year and keys.name:
            raise source.error("a name stands for one factor, not one each year.", "catch", "scales", number)
        for years in [[year] for year in keys.years] if keys.each_year else [keys.years]:
            yield s.Scale(tuple(sorted(years)), tuple(sorted(keys.ages or ages.tolist())), keys.name)


def _survey(name: str, table: AgeTable, file: schema.StateSpaceFile, source: ModelFile) -> s.Survey:
    keys = file.surveys[name]
    if keys.measures == "ssb" and keys.timing is not None:
        raise source.error(
            "an index of SSB is taken at spawning, so it has no timing.", "surveys", name, "timing"
        )
    if keys.measures != "ssb" and keys.timing is None:
        raise source.error("the key 'timing' is missing: the share of the year gone.", "surveys", name)
    has_oldest = keys.measures == "numbers_at_age" and table.ages[-1] == file.last_age
    return s.Survey(
        name=name,
        timing=keys.timing or 0.0,
        measures=keys.measures,
        plus_group=bool(has_oldest and file.plus_group) if keys.plus_group is None else keys.plus_group,
        q=_groups(keys.q, table.ages, s.last_two_shared(table.ages)),
        power=_groups(keys.power, table.ages),
        **_fleet(keys, table),
    )


def read_spec(file: schema.StateSpaceFile, source: ModelFile) -> s.StateSpaceSpec:
    if file.last_age <= file.first_age:
        raise source.error("the last age must be above the first.", "last_age")
    if len(s.runs(file.fbar_ages)) > 1:
        raise source.error('these must be one range of ages, such as "2:4".', "fbar_ages")
    ages = np.arange(file.first_age, file.last_age + 1)
    catch = _at_age(file.catch.table, "catch", every_year=True)
    surveys = {
        name: _at_age(keys.table, "index")
        if keys.measures == "numbers_at_age"
        else _total(keys.table, ages[0])
        for name, keys in file.surveys.items()
    }
    for name, table in [("the catch", catch), *surveys.items()]:
        tables.check_fleet(table, name, ages, _WHOSE)
    fleets = [catch, *surveys.values()]
    biology = _stated(file.biology, list(tables.BIOLOGY), tables.model_years(fleets), ages, source, "biology")
    weights = _stated(file.catch, list(tables.OF_CATCH), catch.years, ages, source, "catch")
    caught = catch.ages[np.isfinite(catch.observations).any(axis=0)]
    observed = _fleet(file.catch, catch)
    observed.update(tables.catch_weights(weights, catch, ages, _WHOSE))
    spec = s.StateSpaceSpec(
        fbar_ages=(file.fbar_ages[0], file.fbar_ages[-1]),
        biology=tables.biology(biology, fleets, ages, _WHOSE),
        catch=s.Catch(
            name=file.catch.name,
            scales=tuple(_scales(file.catch.scales, catch.ages, source)),
            **observed,
        ),
        surveys=tuple(_survey(name, table, file, source) for name, table in surveys.items()),
        f_states=_groups(file.f.states, caught, s.last_two_shared(caught)),
        f_sd=_groups(file.f.sd, ages),
        f_correlation=file.f.correlation,
        n_sd=_groups(file.numbers.sd, ages, s.recruits_apart(ages)),
        curve=file.recruitment.curve,
        breaks=tuple(file.recruitment.breaks),
        **{key: getattr(file, key) for key in (*schema.SETTINGS, "fixed", "start")},
    )
    check_spec(spec, source.error)
    return spec
