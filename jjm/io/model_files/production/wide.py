"""Indices as JABBA's users keep them: a table with a column for each, and a matching table of errors."""

from dataclasses import replace

import numpy as np

from jjm.errors import suggest
from jjm.io.model_files.catch_driven.read import YEAR
from jjm.io.model_files.production.schema import WideIndices
from jjm.io.model_files.schema import TableFile
from jjm.io.tables import Column, Table
from jjm.io.tables.columns import fold

LARGEST_LOG_SD = 5.0  # beyond it the numbers are surely on another scale


def _read(file: TableFile, ignored: list[str]) -> tuple[Table, dict[str, str]]:
    """The table, and the header of each index by its folded name."""
    any_content = [Column(name, "auto", required=False, missing=True) for name in ignored]
    table = file.read([YEAR, *any_content], others=Column("", missing=True, minimum=0)).sorted_by("year")
    headers = {fold(header): header for header in table.columns if header != "year"}
    if not headers:
        raise table.error("there is no column beside the year. Give one for each index.")
    return table, headers


def _errors(keys: WideIndices, errors: Table, header: str, index: Table) -> dict[str, np.ndarray]:
    """The column `cv` or `se` for an index's rows."""
    own = errors.take(np.isin(errors["year"], index["year"]))
    cause = f"this year has an index, but no row in {errors.file.name}."
    index.check(np.isin(index["year"], own["year"]), cause, "year")
    own.check(~np.isnan(own[header]), f"{index.file.name} has an index here, so it needs an error.", header)
    if keys.errors_are != "log_sd":
        return {keys.errors_are: own[header]}
    cause = (
        'this is too large for the sd of a logarithm. State errors_are = "se" or "cv" if it is one of those.'
    )
    own.check(own[header] <= LARGEST_LOG_SD, cause, header)
    return {"cv": np.sqrt(np.expm1(own[header] ** 2))}


def read_wide(keys: WideIndices) -> dict[str, Table]:
    """Each index, as the table that it would have of its own."""
    wide, headers = _read(keys.table, keys.ignore)
    errors, error_headers = _read(keys.errors, keys.ignore) if keys.errors else (None, headers)
    for name in error_headers.keys() - headers.keys():
        header = error_headers[name]
        cause = f"{wide.file.name} has no such index. {suggest(header, headers.values())}"
        raise (errors or wide).error(cause, column=header)
    ignored, tables = {fold(name) for name in keys.ignore}, {}
    for name in ignored - headers.keys():
        raise wide.error(f"there is no column '{name}' to ignore. {suggest(name, headers.values())}")
    for name, header in headers.items():
        if name in ignored:
            continue
        rows = wide.take(~np.isnan(wide[header]))
        columns = {"year": rows["year"], "index": rows[header]}
        if errors is not None:
            if name not in error_headers:
                raise errors.error(f"there is no column '{header}', which {wide.file.name} has.")
            columns |= _errors(keys, errors, error_headers[name], rows)
        tables[header] = replace(
            rows, columns=columns, _headers=dict.fromkeys(columns, header) | {"year": "year"}
        )
    return tables
