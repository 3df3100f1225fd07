"""Tables by fleet, age or length: each in long form, whichever form it was saved in."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from jjm.errors import suggest
from jjm.io.model_files.schema import TableFile
from jjm.io.tables import Column, Table
from jjm.io.tables.columns import fold

_CLASS_HEADER = re.compile(r"[^\W\d]*_?(\d+(?:[.,]\d+)?)\+?")  # 3, age_3, X3 as R writes it, or 12+


def _melt(table: Table, headers: list[str], levels: list[object], across: Column, value: str) -> Table:
    long = table.take(np.repeat(np.arange(len(table)), len(headers)))
    columns = {name: cells for name, cells in long.columns.items() if name not in headers}
    columns[across.name] = np.tile(np.array(levels, object if across.kind == "name" else float), len(table))
    columns[value] = np.column_stack([table[header] for header in headers]).ravel()
    return replace(long, columns=columns)


def read_long(
    file: TableFile, keys: list[Column], across: Column, value: str, value_words: tuple[str, ...] = ()
) -> Table:
    """A table with the columns `keys`, `across` and `value`.

    In the wide form, the last two are replaced by one column for each fleet, age or length.
    """
    optional = [
        replace(across, required=False),
        Column(value, words=value_words, required=False, missing=True),
    ]
    table = file.read([*keys, *optional], allow_empty=True)
    if across.name in table or value in table:
        required = [across, Column(value, words=value_words, missing=True)]
        complete = all(column.name in table or not column.required for column in required)
        return table if complete else file.read([*keys, *required])
    table = file.read([*keys, *optional], others=Column("", missing=True), allow_empty=True)
    headers = [name for name in table.columns if name not in [key.name for key in keys]]
    forms = f"Give the columns '{across.name}' and '{value}', or one column for each {across.name}."
    if not headers:
        raise table.error(f"there is no column '{value}'. {forms}")
    if across.kind == "name":
        return _melt(table, headers, list(headers), across, value)
    levels: list[object] = []
    for header in headers:
        if not (found := _CLASS_HEADER.fullmatch(fold(header))):
            raise table.error(f"this header is no {across.name}. {forms}", column=header)
        levels.append(float(found[1].replace(",", ".")))
    return _melt(table, headers, levels, across, value)


def refuse_strangers(table: Table, labels: Collection[str], ignored: Collection[str], noun: str) -> None:
    """A row of an unknown fleet is a slip of the pen, or data that would be left out unseen."""
    known = {fold(label) for label in (*labels, *ignored)}
    for name in dict.fromkeys(table["fleet"]):
        if fold(name) not in known:
            cause = f"the model has no {noun} '{name}'. {suggest(name, labels)}".strip()
            remedy = "To leave its rows out, list it in tables.ignore_fleets."
            raise table.error(f"{cause} {remedy}", table["fleet"].tolist().index(name), "fleet")


def arrange(table: Table, axes: dict[str, np.ndarray], value: str, of: str) -> np.ndarray:
    """The row of `table` for each cell of the grid that `axes` span. Every cell needs exactly one."""
    positions = []
    for key, levels in axes.items():
        position = {level: i for i, level in enumerate(levels.tolist())}
        found = np.array([position.get(level, -1) for level in table[key].tolist()], int)
        if (found < 0).any():
            row = int(found.argmin())
            span = f", which run from {levels[0]:g} to {levels[-1]:g}" if len(levels) else ""
            raise table.error(f"{key} {table[key][row]:g} is not among the model's{span}.", row, key)
        positions.append(found)
    table.sorted_by(*axes)
    rows = np.full([len(levels) for levels in axes.values()], -1)
    rows[tuple(positions)] = np.arange(len(table))
    wanting = np.append(np.isnan(table[value]), True)[rows]
    if wanting.any():
        cell = tuple(np.argwhere(wanting)[0])
        what = ", ".join(f"{key} {levels[i]:g}" for (key, levels), i in zip(axes.items(), cell, strict=True))
        near = rows.ravel()[: np.ravel_multi_index(cell, rows.shape) + 1]
        closest = next((int(row) for row in near[::-1] if row >= 0), 0 if len(table) else None)
        raise table.error(f"{of} has no value for {what}. A gap is never taken as zero.", closest, value)
    return rows
