"""Catch and index tables, which all catch-driven models read alike."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from jjm.errors import InputError, InputWarning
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
    Column("se", required=False, missing=True, minimum=0),
)
SAME_ERROR = 0.1  # the share by which rounding may set a cv apart from se / index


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


def _observed(table: Table, keys: IndexTable, model: CatchDrivenFile, first: int, last: int) -> Table:
    table = within(table.take(~np.isnan(table["index"])), model, first, last).sorted_by("year")
    if keys.zeros == "drop":
        return table.take(table["index"] > 0)
    if keys.zeros == "refuse" and model.errors != "normal":
        remedy = (
            'Leave the cell empty, or give the index zeros = "drop" or a small number to put in its place.'
        )
        table.check(table["index"] > 0, f"an index of zero has no logarithm. {remedy}", "index")
    return table


def _index_table(file: TableFile, keys: IndexTable) -> Table:
    if keys.use_cv:
        return file.read(INDEX_COLUMNS)
    left_out = [Column(name, "auto", required=False, missing=True) for name in ("cv", "se")]
    return file.read([*INDEX_COLUMNS[:2], *left_out])  # on purpose, so no warning names them


def _warn(error: InputError) -> None:
    warnings.warn(str(error), InputWarning, stacklevel=3)


def _has(table: Table, keys: IndexTable, column: str) -> bool:
    return keys.use_cv and column in table and not np.isnan(table[column]).all()


def _adds_sigma(keys: IndexTable) -> bool:
    return bool(keys.sigma_add and (keys.sigma_add.estimate or keys.sigma_add.value))


def _is_relative(table: Table, keys: IndexTable) -> bool:
    """Whether the only errors are standard errors from a base year, whose own is zero."""
    only_se = _has(table, keys, "se") and not _has(table, keys, "cv")
    return only_se and not table["se"].all() and not _adds_sigma(keys)


def _from_se(table: Table, values: np.ndarray, keys: IndexTable, model: CatchDrivenFile) -> np.ndarray | None:
    """The CVs that a column `se` gives. Where the file rules them out, it is left out with a warning."""
    if keys.sigma:
        reason = "the index has a sigma. State sigma_add in its place"
    elif model.errors == "sum_of_squares":
        reason = 'a sum of squares takes no errors. State errors = "lognormal"'
    elif np.isnan(table["se"]).any() or not values.all():
        reason = "a row has none, or has an index of zero. Mend that row"
    else:
        return None if _is_relative(table, keys) else table["se"] / values
    _warn(table.error(f"this column is not used, since {reason}, or state use_cv = false.", column="se"))
    return None


def _cv(table: Table, values: np.ndarray, keys: IndexTable, model: CatchDrivenFile) -> np.ndarray | None:
    """From the column `cv`, or else from `se`, which is in the units of the index."""
    column = "cv" if _has(table, keys, "cv") else "se"
    if not _has(table, keys, column):
        return None
    cv = table["cv"] if column == "cv" else _from_se(table, values, keys, model)
    if cv is None:
        return None
    remedy = "or give the index use_cv = false."
    table.check(~np.isnan(cv), f"this row has an index but no cv. Fill it in, {remedy}", column)
    if not _adds_sigma(keys):
        cause = f"a cv of zero would fix the model to this point. State sigma_add, {remedy}"
        table.check(cv > 0, cause, column)
    if doubt := limits.doubt_about_cvs(cv):
        _warn(table.error(doubt, 0, column))
    if column == "cv" and _has(table, keys, "se"):
        differs = np.abs(table["se"] - cv * values) > SAME_ERROR * cv * values
        if differs.any():
            _warn(
                table.error(
                    "this is not cv × index. The cv is used, and se is not.", int(differs.argmax()), "se"
                )
            )
    return cv


def _series(
    name: str, table: Table, keys: IndexTable, model: CatchDrivenFile, years: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """The years, values and any CVs of an index."""
    values = table["index"]
    if not isinstance(keys.zeros, str):
        values = np.where(values, values, keys.zeros)
    cv = _cv(table, values, keys, model)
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
    if "sigma_floor" in keys.model_fields_set and (has_cv or (keys.sigma and not keys.sigma.estimate)):
        cause = "this has no effect: it limits only an estimated sigma. With CVs, state a least sigma_add."
        if source.file_of(*place, "sigma_floor") == source.file_of(*place, "table" if has_cv else "sigma"):
            _warn(source.error(cause, *place, "sigma_floor"))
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
    name: str,
    keys: IndexTable,
    model: CatchDrivenFile,
    source: ModelFile,
    years: tuple[int, int],
    table: Table | None = None,
    **own: Any,
) -> Index:
    """One index, whose observations must lie within `years`. `own` are the fields that only a model knows.

    `table` stands for the index's own, where its rows come from a table of several.
    """
    place = ("indices", name)
    if keys.table is not None:
        table = _index_table(keys.table, keys)
    if table is not None:
        table = _observed(table, keys, model, *years)
        seen, values, cv = _series(name, table, keys, model, years)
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
        relative_se=table is not None and _is_relative(table, keys),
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
