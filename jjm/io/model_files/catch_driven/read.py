"""Catch and index tables, which all catch-driven models read alike."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jjm.errors import InputWarning
from jjm.io.files import limits
from jjm.io.model_files.catch_driven.schema import CatchDrivenFile, IndexTable, Ogive, setting
from jjm.io.model_files.schema import TableFile
from jjm.io.model_files.source import ModelFile
from jjm.io.tables import Column, Table
from jjm.models.catch_driven.spec import ZERO, Index

YEAR = Column("year", "year")
INDEX_COLUMNS = (
    YEAR,
    Column("index", missing=True, minimum=0),
    Column("cv", required=False, missing=True, minimum=0),
)


def check_names(source: ModelFile, key: str, names: Mapping[str, Any], most: int) -> None:
    """Names label parameters, as in `q[survey]`."""
    if not names:
        raise source.error("at least one is needed.", key)
    limits.check_size(len(names), most, key, *source.locate(key))
    for name in names:
        if not name.strip() or name != name.strip() or set(name) & set("[],"):
            raise source.error(
                "a name cannot be blank, be padded, or hold commas or square brackets.", key, name
            )


def read_catches(
    files: Mapping[str, TableFile], model: CatchDrivenFile, source: ModelFile
) -> tuple[int, dict[str, np.ndarray]]:
    """The first year, and each table's catch in every year of the model."""
    tables = {name: file.read([YEAR, Column("catch", minimum=0)]) for name, file in files.items()}
    years = np.concatenate([table["year"] for table in tables.values()])
    first = int(years.min()) if model.first_year is None else model.first_year
    last = int(years.max()) if model.last_year is None else model.last_year
    if last <= first:
        cause = f"a model needs at least two years of catch, and this one runs from {first} to {last}."
        if model.first_year is None and model.last_year is None:
            raise next(iter(tables.values())).error(cause)
        raise source.error(cause, "first_year" if model.last_year is None else "last_year")
    catches = {name: table.every_year(first, last, of=name)["catch"] for name, table in tables.items()}
    if not any(catch.any() for catch in catches.values()):
        raise next(iter(tables.values())).error("every catch is zero, so nothing sets the size of the stock.")
    return first, catches


def within(table: Table, model: CatchDrivenFile, first: int, last: int) -> Table:
    """The rows in these years. Others are left out where the file cuts the model short, and else refused."""
    early, late = table["year"] < first, table["year"] > last
    stray = (early & (model.first_year is None)) | (late & (model.last_year is None))
    cause = f"the catches let the model predict this only from {first} to {last}."
    remedy = "Add the missing catches, or state first_year or last_year to leave such rows out."
    table.check(~stray, f"{cause} {remedy}", "year")
    return table.take(~early & ~late)


def _observed(file: TableFile, keys: IndexTable, model: CatchDrivenFile, first: int, last: int) -> Table:
    table = file.read(INDEX_COLUMNS if keys.use_cv or "cv" in file.columns else INDEX_COLUMNS[:2])
    table = within(table.take(~np.isnan(table["index"])), model, first, last).sorted_by("year")
    if keys.zeros == "drop":
        return table.take(table["index"] > 0)
    if keys.zeros == "refuse" and model.errors != "normal":
        remedy = (
            'Leave the cell empty, or give the index zeros = "drop" or a small number to put in its place.'
        )
        table.check(table["index"] > 0, f"an index of zero has no logarithm. {remedy}", "index")
    return table


def _cv(table: Table, keys: IndexTable) -> np.ndarray | None:
    if not keys.use_cv or "cv" not in table or np.isnan(table["cv"]).all():
        return None
    cv, remedy = table["cv"], "or give the index use_cv = false."
    table.check(~np.isnan(cv), f"this row has an index but no cv. Fill it in, {remedy}", "cv")
    if not (keys.sigma_add and (keys.sigma_add.estimate or keys.sigma_add.value)):
        table.check(
            cv > 0, f"a cv of zero would fix the model to this point. State sigma_add, {remedy}", "cv"
        )
    if doubt := limits.doubt_about_cvs(cv):
        warnings.warn(str(table.error(doubt, 0, "cv")), InputWarning, stacklevel=2)
    return cv


def _series(
    name: str, file: TableFile, keys: IndexTable, model: CatchDrivenFile, years: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The years, values and any CVs of an index."""
    table = _observed(file, keys, model, *years)
    values, cv = table["index"], _cv(table, keys)
    if not isinstance(keys.zeros, str):
        values = np.where(values, values, keys.zeros)
    least = 1 if keys.q or keys.sigma or cv is not None else 2
    if len(table) < least or not values.any():
        raise table.error(
            f"index '{name}' has too few observations from {years[0]} to {years[1]} to say anything. "
            "It needs two, or one and a known q."
        )
    return table["year"], keys.scale * values, cv


def _check_spread(
    keys: IndexTable, has_cv: bool, model: CatchDrivenFile, source: ModelFile, place: tuple[str, str]
) -> None:
    """Refuse ways of stating an index's error that contradict each other or the likelihood."""
    if has_cv and keys.sigma:
        cause = "the table has a column cv, so state sigma_add in place of sigma, or use_cv = false."
        raise source.error(cause, *place, "sigma")
    if not has_cv and keys.sigma_add:
        cause = "sigma_add is added to a column cv, and there is none in use. State sigma."
        raise source.error(cause, *place, "sigma_add")
    spread = keys.sigma_add if has_cv else keys.sigma
    estimated = spread.estimate if spread else not has_cv
    if model.errors == "robust" and estimated:
        cause = "robust errors need a fixed sigma or a column cv: their sigma cannot be estimated."
        raise source.error(cause, *place)
    if model.errors == "sum_of_squares" and (has_cv or (keys.sigma and keys.sigma.estimate)):
        cause = (
            'a sum of squares has no use for a cv or sigma. State use_cv = false, or errors = "lognormal".'
        )
        raise source.error(cause, *place)


def read_index(
    name: str, keys: IndexTable, model: CatchDrivenFile, source: ModelFile, years: tuple[int, int], **own: Any
) -> Index:
    """One index, whose observations must lie within `years`. `own` are the fields that only a model knows."""

    place = ("indices", name)
    if keys.table is not None:
        seen, values, cv = _series(name, keys.table, keys, model, years)
    elif keys.q and keys.sigma and not (keys.q.estimate or keys.sigma.estimate):
        seen, values, cv = np.zeros(0, np.int64), np.zeros(0), None
    else:
        cause = "the key 'table' is missing. An index for projections alone needs a fixed q and sigma."
        raise source.error(cause, *place)
    _check_spread(keys, cv is not None, model, source, place)
    for year in keys.q_changes:
        if not ((seen < year).any() and (seen >= year).any()):
            cause = "a change in q needs observations before it and from it on."
            raise source.error(cause, *place, "q_changes", str(year))
    return Index(
        name,
        seen,
        values,
        cv,
        q=setting(keys.q),
        sigma=setting(keys.sigma),
        sigma_add=setting(keys.sigma_add) or ZERO,
        sigma_floor=keys.sigma_floor,
        q_changes={year: ratio.setting() for year, ratio in keys.q_changes.items()},
        **own,
    )


def check_indices(source: ModelFile, indices: Mapping[str, IndexTable]) -> None:
    check_names(source, "indices", indices, limits.FLEETS)
    if not any(keys.table for keys in indices.values()):
        raise source.error("at least one index needs a table.", "indices")


def at_age(ogive: Ogive, ages: np.ndarray, source: ModelFile, *key: str) -> np.ndarray:
    if ogive.values is not None:
        if len(ogive.values) != ages.size:
            cause = f"ages {ages[0]} to {ages[-1]} need {ages.size} values, not {len(ogive.values)}."
            raise source.error(cause, *key)
        values = np.array(ogive.values, float)
    elif ogive.a50 is not None and ogive.a95 is not None:
        values = 0.5 + 0.5 * np.tanh(np.log(19) * (ages - ogive.a50) / (ogive.a95 - ogive.a50) / 2)
    else:
        values = (ages >= ogive.age).astype(float)
    if values.max() < 1e-3:
        raise source.error(f"this is zero at every age from {ages[0]} to {ages[-1]}.", *key)
    return values
