"""From a CSV or xlsx file to a header and columns of raw cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice, pairwise
from pathlib import Path
from typing import Any

import numpy as np

from jjm.errors import InputError, suggest
from jjm.io.files import limits
from jjm.io.files.text import StrPath, decode, find_file, read_bytes
from jjm.io.tables.columns import Column, clean, fold, positions
from jjm.io.tables.frames import Frame
from jjm.io.tables.numerals import MISSING, readings, tidy

Row = tuple[int, list[Any]]  # a line's number and its cells: text, or a workbook's numbers

_HEAD_ROWS = 100  # the header is among these
_FAST_ROWS = 20_000  # from here on, importing pandas pays
_DECIMAL_LINE = re.compile(r"[#\s\"]*decimal\s*[=:]\s*(point|comma)\b", re.IGNORECASE)
_TOTALS = frozenset({"total", "totals", "totales", "grand_total", "total_general", "sum", "suma"})


@dataclass
class Grid:
    file: Path
    header_line: int
    headers: list[str]
    separator: str | None = None  # None for a workbook
    sheet: str | None = None
    decimal: str | None = None  # the mark, where the file or the caller states it
    in_memory: bool = False  # a data frame, whose header is no line
    lines: np.ndarray = field(default_factory=lambda: np.zeros(0, int))  # [rows]
    cells: list[Any] = field(default_factory=list)  # for each header, a list of cells or an array of numbers

    def place(self, line: int | None = None, header: str | None = None) -> str:
        if self.in_memory and line:
            line -= self.header_line
        parts = (
            self.sheet and f"sheet '{self.sheet}'",
            line and f"{'row' if self.sheet or self.in_memory else 'line'} {line}",
            header and f"column '{header}'",
        )
        return ", ".join(part for part in parts if part)

    def error(self, cause: str, line: int | None = None, header: str | None = None) -> InputError:
        return InputError(cause, self.file, self.place(line, header))


def _blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def _header_score(row: list[Any], wanted: Sequence[Column]) -> tuple[int, int, int]:
    """How much a row looks like the header: required columns in it, wanted ones, words."""
    folded = [fold(cell) for cell in row[: limits.TABLE_COLUMNS]]
    found = [column for column in wanted if positions(column, folded)]
    words = sum(bool(cell) if found else cell not in MISSING and not readings(tidy(cell)) for cell in folded)
    return sum(column.required for column in found), len(found), words


def _find_header(head: list[Row], wanted: Sequence[Column]) -> tuple[tuple[int, int, int], Row]:
    scored = [(_header_score(row, wanted), (line, row)) for line, row in head]
    return max(scored, key=lambda pair: pair[0], default=((0, 0, 0), (0, [])))


def _start(file: Path, head: list[Row], header: Row, **origin: str | None) -> Grid:
    line, cells = header
    grid = Grid(file, line, [clean(cell) for cell in cells], **origin)  # type: ignore[arg-type]
    if not any(grid.headers):
        raise grid.error("the table is empty.")
    limits.check_size(len(cells), limits.TABLE_COLUMNS, "columns", file, grid.place(line))
    for _, row in (above for above in head if above[0] < line):
        if stated := _DECIMAL_LINE.match(" ".join(map(str, row))):
            grid.decimal = "." if stated[1].lower() == "point" else ","
    return grid


def _refuse_earlier_table(grid: Grid, head: list[Row], wanted: Sequence[Column]) -> None:
    """What stands above the header is passed over, so it must not be another table of the same kind."""
    required = [column for column in wanted if column.required]
    above = [(line, row) for line, row in head if line < grid.header_line and not all(map(_blank, row))]
    for (line, row), (_, below) in pairwise(pair for pair in above if not _is_remark(pair[1])):
        folded = [fold(cell) for cell in row[: limits.TABLE_COLUMNS]]
        found = [positions(column, folded) for column in required]
        if all(found) and any(clean(below[i])[:1].isdigit() for i, *_ in found if i < len(below)):
            cause = f"a second table begins here, below that of {grid.place(line)}."
            raise grid.error(f"{cause} Join them under one header, or keep one.", grid.header_line)


def _is_remark(row: list[Any]) -> bool:
    first = row[0].lstrip() if isinstance(row[0], str) else ""
    return first.startswith(("#", "```")) and (first.startswith("# ") or all(map(_blank, row[1:])))


def _fill(grid: Grid, rows: Iterable[Row]) -> None:
    """Gather the rows below the header, refusing any whose cells cannot be matched to it."""
    width = max(i for i, header in enumerate(grid.headers) if header) + 1
    lines, flat = [], []
    for line, row in rows:
        if not row or (all(map(_blank, row)) if _blank(row[0]) else _is_remark(row)):
            continue
        if len(row) != width:
            # Words beside the table are notes, but a number there has probably slipped from its column.
            beyond = [cell for cell in row[width:] if not _blank(cell)]
            slipped = any(readings(tidy(str(cell))) for cell in beyond)
            if grid.separator and (len(row) < width or slipped or (beyond and len(row) > len(grid.headers))):
                cause = f"this line has {len(row)} cell{'s' * (len(row) > 1)}, but the header names {width}."
                if beyond and grid.separator == ",":
                    cause += " A number with a decimal or thousands comma needs quotation marks."
                raise grid.error(cause, line)
            row = row[:width] + [""] * (width - len(row))
        lines.append(line)
        flat.extend(row)
    grid.headers = grid.headers[:width]
    grid.lines, grid.cells = np.array(lines, int), [flat[i::width] for i in range(width)]


def _csv_rows(lines: Iterable[str], separator: str, file: Path, first: int = 1) -> Iterator[Row]:
    source = (line.strip() + "\n" for line in lines) if separator == " " else lines
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    line = first
    try:
        for row in reader:
            end = first + reader.line_num
            # An unclosed quote swallows whole rows; a real cell with a line break has fewer separators.
            if end > line + 1 and any(
                part.count(separator) >= max(len(row) - 1, 1) for cell in row for part in cell.split("\n")[1:]
            ):
                raise csv.Error
            yield line, row
            line = end
    except csv.Error:
        raise InputError(
            "a quotation mark is not closed, or a cell is far too long.", file, f"line {line}"
        ) from None


def _fill_fast(grid: Grid, body: str, wanted: Sequence[Column]) -> bool:
    """Let pandas split a large, clean, comma-separated table. False leaves it to `_fill`."""
    body = body.rstrip("\n")
    rows, width = body.count("\n") + 1, len(grid.headers)
    plain = grid.separator == "," and grid.decimal != "," and grid.headers[-1] and "#" not in body
    if rows < _FAST_ROWS or not plain or body.count(",") != rows * (width - 1):
        return False
    import pandas as pd

    folded = [fold(header) for header in grid.headers]
    words = {i for column in wanted if column.kind in ("text", "name") for i in positions(column, folded)}
    absent = ["", *(form for word in MISSING for form in (word, word.upper()))]
    options: dict[str, Any] = {
        "header": None,
        "keep_default_na": False,
        "skipinitialspace": True,
        "low_memory": False,
    }
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):  # whose default may miss the last digit
        options["float_precision"] = "round_trip"
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode()),
            dtype=dict.fromkeys(words, object),
            na_values={i: absent for i in range(width) if i not in words},
            **options,
        )
    except (ValueError, OverflowError):
        return False
    if frame.shape != (rows, width) or (frame.isna() | (frame == "")).all(axis=1).any():
        return False
    grid.lines = grid.header_line + 1 + np.arange(rows)
    grid.cells = [
        cells.to_numpy(float)
        if cells.dtype.kind in "iuf"
        else list(map(str, cells.astype(object).fillna("")))
        for _, cells in frame.items()
    ]
    return True


def _read_csv(
    text: str, file: Path, wanted: Sequence[Column], decimal: str | None, *, in_memory: bool = False
) -> Grid:
    limits.check_size(text.count("\n"), limits.TABLE_ROWS, "lines", file)
    top = list(islice(io.StringIO(text[:1_000_000]), _HEAD_ROWS))
    last = next((line for line in reversed(top) if line.strip()), "")
    candidates, faults = [], []
    for separator in ",;\t|" + " " * (bool(wanted) and not re.search(r"[,;\t|]", last)):
        head: list[Row] = []
        try:
            head.extend(_csv_rows(top, separator, file))
        except InputError as fault:
            faults.append(fault)
        head = [(line, row) for line, row in head if row]
        # A title may hold the same words as the header, but not the same number of cells as the data.
        rows = [pair for pair in head if separator != " " or len(pair[1]) == len(last.split())]
        candidates.append((*_find_header([p for p in rows if not _is_remark(p[1])], wanted), separator, head))
    score, header, separator, head = max(candidates, key=lambda candidate: candidate[0])
    if faults and not any(score):
        raise faults[0]
    grid = _start(file, head, header, separator=separator)
    grid.decimal, grid.in_memory = decimal or grid.decimal, in_memory
    _require(grid, wanted)
    _refuse_earlier_table(grid, head, wanted)
    skip = grid.header_line + sum(cell.rstrip("\n").count("\n") for cell in header[1])
    body = text[sum(map(len, top[:skip])) :]
    if skip > grid.header_line or not _fill_fast(grid, body, wanted):
        _fill(grid, _csv_rows(io.StringIO(body), separator, file, skip + 1))
    return grid


def _sheet_rows(values: Any, formulas: Any, file: Path) -> Iterator[Row]:
    """A sheet's rows. A formula that was never calculated stays as its text, and so is no silent gap."""
    count = 0
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some programs record them wrongly
    written, written_line = formulas.iter_rows(values_only=True), 0
    for line, cells in enumerate(values.iter_rows(), 1):
        count += len(cells) + 1
        limits.check_size(count, limits.WORKBOOK_CELLS, "cells", file)
        row = [cell.value for cell in cells]
        if None in row:
            sources, written_line = next(islice(written, line - written_line - 1, None)), line
            row = [
                source if cell.value is None and cell.data_type == "n" else cell.value
                for cell, source in zip(cells, sources, strict=True)
            ]
        yield line, [float(c) if type(c) in (int, float) else "" if c is None else str(c) for c in row]


def _read_workbook(content: bytes, file: Path, wanted: Sequence[Column], sheet: str | None) -> Grid:
    from openpyxl import load_workbook

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        unpacked = sum(item.file_size for item in archive.infolist())
    limits.check_size(unpacked, limits.FILE_BYTES, "bytes, once unpacked,", file)
    values, formulas = (
        load_workbook(io.BytesIO(content), read_only=True, data_only=v) for v in (True, False)
    )
    titles = [each.title for each in values.worksheets]
    if sheet is not None and fold(sheet) not in map(fold, titles):
        raise InputError(f"there is no sheet '{sheet}'. {suggest(sheet, titles)}", file)
    candidates = []
    for title in (title for title in titles if sheet is None or fold(title) == fold(sheet)):
        rows = _sheet_rows(values[title], formulas[title], file)
        head = list(islice(rows, _HEAD_ROWS))
        candidates.append((*_find_header(head, wanted), title, head, rows))
    score, header, title, head, rows = max(candidates, key=lambda candidate: candidate[0])
    grid = _start(file, head, header, sheet=title)
    _require(grid, wanted)
    _refuse_earlier_table(grid, head, wanted)
    rivals = [f"'{other[2]}'" for other in candidates if other[0][0] == score[0] and any(other[0])]
    if len(rivals) > 1:
        raise InputError(f"the sheets {', '.join(rivals)} could each be this table. Name the sheet.", file)
    _fill(grid, [*head[grid.header_line :], *rows])
    return grid


def _require(grid: Grid, wanted: Sequence[Column]) -> None:
    folded = [fold(header) for header in grid.headers]
    for column in wanted:
        found = positions(column, folded)
        if len(found) > 1:
            raise grid.error(f"{len(found)} columns are headed '{column.title}'.", grid.header_line)
        if column.required and not found:
            taken = {i for other in wanted for i in positions(other, folded)}
            free = [header[:40] for i, header in enumerate(grid.headers) if header and i not in taken]
            hint = suggest(column.title, free)
            hint = hint if hint.startswith("Did") else f"The header has: {', '.join(grid.headers)[:300]}."
            raise grid.error(f"there is no column '{column.title}'. {hint}", grid.header_line)


def _refuse_summaries(grid: Grid) -> None:
    first = [str(cells[0]).strip() for cells in grid.cells if len(cells)]
    if any(first) and all(re.fullmatch(r"[(\[].*[)\]]|-?", cell) for cell in first):
        raise grid.error("this looks like a row of units, not data. Remove it.", grid.lines[0])
    for cells in grid.cells:
        if isinstance(cells, list) and len(cells) > 2 and fold(cells[-1]).rstrip(":") in _TOTALS:
            if cells.count(cells[-1]) == 1:
                raise grid.error("this looks like a row of totals, not data. Remove it.", grid.lines[-1])
            return


def read_grid(path: StrPath, wanted: Sequence[Column], sheet: str | None, decimal: str | None) -> Grid:
    """Split a file, told by its content to be CSV or xlsx, at the row that names the wanted columns."""
    if isinstance(path, Frame):
        grid = _read_csv(path.text, Path(path), wanted, decimal or ".", in_memory=True)
        _refuse_summaries(grid)
        return grid
    file = find_file(path)
    content = read_bytes(file)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old-style or password-protected workbook. Save it as xlsx or CSV.", file)
    if content.startswith(b"PK\x03\x04"):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about styles and extensions, which do not matter here
                grid = _read_workbook(content, file, wanted, sheet)
        except InputError:
            raise
        except Exception as error:  # a damaged archive fails in openpyxl in a great many ways
            raise InputError(f"cannot be read as an xlsx workbook ({error}). Save it again.", file) from None
        grid.decimal = decimal or grid.decimal
    else:
        grid = _read_csv(decode(content, file), file, wanted, decimal)
    _refuse_summaries(grid)
    return grid
