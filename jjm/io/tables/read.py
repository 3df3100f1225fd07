"""From raw cells to checked columns."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import replace
from difflib import get_close_matches
from typing import Any

import numpy as np

from jjm.errors import InputError, InputWarning
from jjm.io.files import limits
from jjm.io.files.text import StrPath
from jjm.io.tables.columns import Column, clean, fold, positions
from jjm.io.tables.grid import Grid, read_grid
from jjm.io.tables.numerals import MISSING, SPLIT_YEAR, marks_shown, plain_column, readings, tidy
from jjm.io.tables.table import Table
from jjm.io.tables.unread import note_read

_LARGEST_INTEGER = 2**53
_SETTLE = "To settle it, put the line '# decimal: point' or '# decimal: comma' above the header."


def _looks_grouped(options: dict[Any, dict[str, float]]) -> bool:
    """Whether a column reads like 850, 1.234, 12.500, with a mark only where a thousand is passed."""
    whole = [found["."] for found in options.values() if found["."] == found[","] != 0]
    padded = any(tidy(cell).endswith("0") for cell, found in options.items() if found["."] != found[","])
    return bool(whole) and max(whole) < 1000 and (max(whole) >= 100 or padded)


class _Cells:
    """One column of a grid."""

    def __init__(self, grid: Grid, position: int) -> None:
        self.grid, self.header, self.raw = grid, grid.headers[position], grid.cells[position]

    def error(self, cause: str, row: int) -> InputError:
        return self.grid.error(cause, self.grid.lines[row], self.header)

    def refuse(self, cell: Any, cause: str) -> InputError:
        return self.error(f"'{clean(cell)[:60]}' {cause}", self.raw.index(cell))

    def decimal_mark(self, options: dict[Any, dict[str, float]]) -> str:
        """The column's decimal mark: as stated, or as its numbers show, or as the rest of the table does."""
        grid = self.grid
        proofs = {
            mark: cell for cell, found in reversed(options.items()) if len(found) == 1 for mark in found
        }
        if grid.decimal:
            if (other := proofs.get("," if grid.decimal == "." else ".")) is not None:
                raise self.refuse(other, f"is not a number with the stated decimal mark '{grid.decimal}'.")
            return grid.decimal
        if len(proofs) == 2:
            first, second = sorted(proofs.values(), key=self.raw.index)
            raise self.refuse(second, f"and '{clean(first)}' above it use different decimal marks.")
        doubtful = next((cell for cell, found in options.items() if len(set(found.values())) > 1), None)
        if proofs or doubtful is None:
            return next(iter(proofs), ".")
        shown = set().union(*(marks_shown(cells) for cells in grid.cells if isinstance(cells, list)))
        values = options[doubtful]
        if grid.separator == "," and "." in doubtful:
            shown = {".", ","} if "," in shown else {"."}
        if len(shown) == 1:
            mark = shown.pop()
            if mark in doubtful and _looks_grouped(options):
                cause = f"was read as {values[mark]:g}, but may have a thousands mark. {_SETTLE}"
                warnings.warn(str(self.refuse(doubtful, cause)), InputWarning, stacklevel=2)
            return mark
        # Spreadsheets put commas between cells where the mark is a point, and semicolons where not.
        if not shown and "," in doubtful and (usual := {",": ".", ";": ","}.get(grid.separator or "")):
            note = self.refuse(doubtful, f"was read as {values[usual]:g}, going by the separator. {_SETTLE}")
            warnings.warn(str(note), InputWarning, stacklevel=2)
            return usual
        low, high = sorted(values.values(), key=abs)
        raise self.refuse(
            doubtful, f"is ambiguous: a decimal mark gives {low:g}, a thousands mark {high:g}. {_SETTLE}"
        )

    def numbers(self, *, years: bool = False) -> np.ndarray:
        """Every cell as a float, NaN where it is missing. Each distinct cell is parsed once."""
        if isinstance(self.raw, np.ndarray):
            return self.raw
        if (plain := plain_column(self.raw, self.grid.decimal)) is not None:
            return plain
        known: dict[Any, float] = {}
        options: dict[Any, dict[str, float]] = {}
        for cell in dict.fromkeys(self.raw):
            if not isinstance(cell, str):
                known[cell] = cell
            elif (text := tidy(cell)) in MISSING:
                known[cell] = np.nan
            elif found := readings(text):
                options[cell] = found
            elif years and (split := SPLIT_YEAR.fullmatch(text)):
                if not f"{int(split[1]) + 1:04}".endswith(split[2]):
                    raise self.refuse(
                        cell, "is not one year: a split year runs into the next, as 1986–87 does."
                    )
                known[cell] = int(split[1])
            else:
                raise self.refuse(cell, f"is not a {'year' if years else 'number'}.{self.hint(cell)}")
        mark = self.decimal_mark(options)
        known.update((cell, found[mark]) for cell, found in options.items())
        return np.fromiter(map(known.__getitem__, self.raw), float, len(self.raw))

    def hint(self, cell: str) -> str:
        if cell.startswith("="):
            return " It is a formula with no stored result; open the file in a spreadsheet and save it."
        if re.match(r"\d{4}-\d\d-\d\d|\d\d?[-/][A-Za-z]{3}|[A-Za-z]{3}-\d\d", cell):
            return " A spreadsheet may have turned it into a date."
        if self.raw[0] == cell and not re.search(r"\d", cell):
            return " If this row holds units or a second header, remove it."
        return ""

    def all_numbers(self) -> bool:
        if isinstance(self.raw, np.ndarray) or plain_column(self.raw, self.grid.decimal) is not None:
            return True
        texts = (tidy(cell) for cell in set(self.raw) if isinstance(cell, str))
        return all(text in MISSING or readings(text) for text in texts)

    def words(self, column: Column) -> np.ndarray:
        absent = MISSING if column.kind != "name" else {""}
        known = {cell: None if (text := clean(cell)).lower() in absent else text for cell in set(self.raw)}
        values = np.fromiter(map(known.__getitem__, self.raw), object, len(self.raw))
        if not column.missing and None in known.values():
            raise self.error("a value is missing.", values.tolist().index(None))
        spellings: dict[str, str] = {}
        for text in sorted(set(filter(None, known.values()))) if column.kind == "text" else ():
            if (other := spellings.setdefault(fold(text), text)) != text:
                note = self.error(
                    f"'{text}' and '{other}' are taken as different.", values.tolist().index(text)
                )
                warnings.warn(str(note), InputWarning, stacklevel=2)
                break
        return values

    def read(self, column: Column) -> np.ndarray:
        if column.kind in ("text", "name") or (column.kind == "auto" and not self.all_numbers()):
            return self.words(column)
        values = self.numbers(years=column.kind == "year")
        whole = column.kind in ("integer", "year")
        widest = (limits.FIRST_YEAR, limits.LAST_YEAR) if column.kind == "year" else (-np.inf, np.inf)
        low = widest[0] if column.minimum is None else column.minimum
        high = widest[1] if column.maximum is None else column.maximum
        for wrong, cause in (
            (np.isnan(values) & (not column.missing), "a value is missing."),
            (np.abs(values) >= (_LARGEST_INTEGER if whole else np.inf), "{} is too large."),
            ((np.floor(values) < values) & whole, "{} is not a whole number."),
            ((values <= 0) & column.positive, "{} must be above zero."),
            (values < low, "{} must not be negative." if low == 0 else f"{{}} must be at least {low:g}."),
            (values > high, f"{{}} must be at most {high:g}."),
        ):
            if wrong.any():
                row = int(wrong.argmax())
                raise self.error(cause.format(f"{values[row]:.10g}"), row)
        return values.astype(np.int64) if whole and not column.missing else values


def _warn_of_header(grid: Grid, cause: str, header: str | None = None) -> None:
    warnings.warn(str(grid.error(cause, grid.header_line, header)), InputWarning, stacklevel=3)


def _named_columns(grid: Grid, columns: Sequence[Column]) -> list[tuple[Column, int]]:
    """The columns that the table has, each with its position."""
    folded, chosen = [fold(header) for header in grid.headers], []
    for column in columns:
        for i in positions(column, folded)[:1]:
            chosen.append((column, i))
            if "%" in folded[i] and "%" not in column.title:
                cause = "percentages are not converted: 20 is read as 20, not as 0.2."
                _warn_of_header(grid, cause, grid.headers[i])
    return chosen


def _other_columns(grid: Grid, columns: Sequence[Column], taken: set[int]) -> list[int]:
    """The positions of the remaining columns that have a header."""
    folded = [fold(header) for header in grid.headers]
    spare = [i for i, header in enumerate(folded) if header and i not in taken]
    for i in range(min(taken | {*spare}), len(folded)):  # R's row names, further left, have no header
        if not folded[i] and any(readings(tidy(str(cell))) for cell in grid.cells[i]):
            _warn_of_header(grid, f"column {i + 1} has numbers but no header, and is ignored.")
    for i in spare:
        if folded.count(folded[i]) > 1 or any(column.name == grid.headers[i] for column in columns):
            raise grid.error(f"two columns stand for '{grid.headers[i]}'.", grid.header_line)
    return spare


def _warn_of_near_misses(grid: Grid, columns: Sequence[Column], taken: set[int]) -> None:
    """An optional column that is absent may only be misspelt."""
    folded = [fold(header) for header in grid.headers]
    spare = [header for i, header in enumerate(folded) if header and i not in taken]
    for column in columns:
        if not positions(column, folded):
            for near in get_close_matches(fold(column.title), spare, n=1, cutoff=0.8):
                _warn_of_header(grid, f"the column '{near}' is ignored. Did you mean '{column.title}'?")


def read_table(
    path: StrPath,
    columns: Sequence[Column] = (),
    *,
    others: Column | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    allow_empty: bool = False,
) -> Table:
    """Read the given columns of a CSV or xlsx file, keeping the order of its rows.

    Further columns are ignored, unless `others` says how to read them: they then keep their own headers
    as names. With no arguments, every column is read as numbers if it can be, and as text if not.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"the decimal mark is '.' or ',', not '{decimal}'.", path)
    if not columns and others is None:
        others = Column("", "auto", missing=True)
    grid = read_grid(path, columns, sheet, decimal)
    if not len(grid.lines) and not allow_empty:
        raise grid.error("there are no rows below the header.", grid.header_line)
    chosen = _named_columns(grid, columns)
    taken = {position for _, position in chosen}
    if others is None:
        _warn_of_near_misses(grid, columns, taken)
    else:
        chosen += [(replace(others, name=grid.headers[i]), i) for i in _other_columns(grid, columns, taken)]
    note_read(grid, {position: column.name for column, position in chosen})
    values = {column.name: _Cells(grid, position).read(column) for column, position in chosen}
    headers = {column.name: grid.headers[position] for column, position in chosen}
    return Table(values, grid.lines, headers, replace(grid, cells=[]))
