"""Lowestoft tables by year and age, and the file of surveys."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jjm.errors import InputError
from jjm.io.files import limits
from jjm.io.files.text import read_text
from jjm.io.model_files.state_space.tables import AgeTable, caution
from jjm.io.tables.numerals import tidy
from jjm.models.spec import Floats

TITLE_LINES = 2
TOTAL = -1  # the age that marks an index of a total
# By a table's code: whether it has a row for each year, and a column for each age.
LAYOUTS = {1: (True, True), 2: (False, True), 3: (False, False), 5: (True, False)}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_MISSING = ("na", "nan", "#n/a")
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]+[!?]).*")  # a spreadsheet's error values are cells, not comments
_ATTRIBUTE = re.compile(r"[\s\"]*#+'\s*@\s*(\w*)")
_DELIMITED_YEARS = re.compile(r'[\s"]*\d{4}[\s"]*([,;])[\s"]*\d{4}')


class Line(NamedTuple):
    file: Path
    number: int
    text: str
    cells: list[str]

    @property
    def place(self) -> str:
        return f"line {self.number}"

    @property
    def is_numeric(self) -> bool:
        """Whether it is meant as a row of numbers, however badly some are written."""
        numeric = [
            bool(re.fullmatch(r"[+-]?[\d.,]+(e[+-]?\d+)?|na|nan|#n/a", tidy(cell))) for cell in self.cells
        ]
        return bool(numeric) and numeric[0] and 2 * sum(numeric) > len(numeric)

    def error(self, cause: str) -> InputError:
        return InputError(cause, self.file, self.place)

    def value(self, cell: str) -> float:
        text = tidy(cell)
        if text in _MISSING:
            return np.nan
        if _NUMBER.fullmatch(text) and np.isfinite(float(text)):
            return float(text)
        if not text:
            raise self.error("a cell is empty. Write NA for a missing value.")
        if _NUMBER.fullmatch(text.replace(",", "")):
            raise self.error(
                f"'{cell}' has a comma. Write numbers with a decimal point, not a decimal comma."
            )
        raise self.error(f"'{cell[:40]}' is not a number.")

    def header(self, count: int, what: str) -> list[float]:
        """The numbers that start a line of the header. Words may follow them."""
        if len(self.cells) < count or not re.match(r"[+-]?[\d.]", tidy(self.cells[0])):
            raise self.error(f"expected {what}, not '{' '.join(self.text.split())[:60]}'.")
        return [self.value(cell) for cell in self.cells[:count]]

    def span(self, what: str, lowest: int, highest: int, most: int) -> range:
        first, last = self.header(2, f"the first and last {what}")
        if not (first % 1 == last % 1 == 0 and lowest <= first <= last <= highest):
            raise self.error(f"{first:g} and {last:g} are not a first and a last {what}.")
        limits.check_size(int(last - first) + 1, most, f"{what}s", self.file, self.place)
        return range(int(first), int(last) + 1)

    def years(self) -> range:
        return self.span("year", limits.FIRST_YEAR, limits.LAST_YEAR, limits.YEARS)


class SurveyTable(NamedTuple):
    name: str
    timing: float
    table: AgeTable  # value over effort


def _lines(path: Path) -> list[Line]:
    """The lines below the title that are not blank. A comment is a line without cells."""
    texts = read_text(path).split("\n")
    for number, text in enumerate(texts, 1):
        if found := _ATTRIBUTE.match(text):
            cause = f"the attribute '{found[1]}' is not supported: it is R code, which jjm never runs."
            raise InputError(cause, path, f"line {number}")
    body = texts[TITLE_LINES:]
    delimited = next(filter(None, map(_DELIMITED_YEARS.match, body[:3])), None)  # saved as CSV
    lines = []
    for number, text in enumerate(body, TITLE_LINES + 1):
        bare = _COMMENT.sub("", text).replace('"', "")
        if delimited:
            text, bare = (each.rstrip(f"{delimited[1]} \t") for each in (text, bare))
        cells = [cell.strip() for cell in bare.split(delimited[1])] if delimited and bare else bare.split()
        if text.strip():
            lines.append(Line(path, number, text, cells))
    return lines


def _values(rows: Sequence[Line], width: int, needed: str, years: range) -> Floats:
    """The first `width` values of each row. Further columns are ignored, if every row has them."""
    values = [[row.value(cell) for cell in row.cells[:width]] for row in rows]
    usual = Counter(len(row.cells) for row in rows).most_common(1)[0][0]
    for row in rows:
        if len(row.cells) < width:
            raise row.error(
                f"this row is short: it has {len(row.cells)} values, and needs {width}, {needed}."
            )
    for row in rows:
        if len(row.cells) != usual:
            length = "short" if len(row.cells) < usual else "long"
            raise row.error(
                f"this row is {length}: it has {len(row.cells)} values, and the others have {usual}."
            )
    if usual > width and [row[0] for row in values] == list(years):
        raise rows[0].error("the rows start with their year. A Lowestoft table has no column of years.")
    return np.array(values)


def _check_count(rows: Sequence[Line], years: range, header: Line) -> None:
    if len(rows) != len(years):
        raise header.error(
            f"the years {years[0]} to {years[-1]} need {len(years)} rows, but there are {len(rows)}."
        )


def read_table(path: Path) -> AgeTable:
    """A table by year and age, whichever of the four layouts it has."""
    lines = [line for line in _lines(path) if line.cells]
    if len(lines) < 4:
        cause = (
            "the file ends early. A table has two lines of title, its years, its ages, a code and the values."
        )
        raise InputError(cause, path, lines[-1].place if lines else None)
    year_line, age_line, code_line, *rows = lines
    years, ages = year_line.years(), age_line.span("age", 0, limits.AGES, limits.AGES)
    (code,) = code_line.header(1, "the code of the layout")
    if code not in LAYOUTS:
        choices = "1 (a row a year), 2 (one row), 3 (one value) or 5 (a value a year)"
        raise code_line.error(f"the code must be {choices}, not {code:g}.")
    by_year, by_age = LAYOUTS[int(code)]
    if by_year:
        _check_count(rows, years, year_line)
    elif len(rows) > 1:
        raise rows[1].error(f"code {code:g} means one row for all years, but there are {len(rows)}.")
    values = _values(rows, len(ages) if by_age else 1, f"for ages {ages[0]} to {ages[-1]}", years)
    if not by_age and len(rows[0].cells) > 1:
        raise rows[0].error(
            f"code {code:g} means one value for all ages, but there are {len(rows[0].cells)}."
        )
    return AgeTable(
        np.broadcast_to(values, (len(years), len(ages))).copy(),
        years[0],
        ages[0],
        path,
        year_line.place,
        age_line.place,
        lambda row, column: rows[row if by_year else 0].place,
    )


def _blocks(lines: list[Line]) -> Iterator[list[Line]]:
    """Each survey's lines. Its name may be a comment; any other comment is skipped."""
    block: list[Line] = []
    for line, following in zip_longest(lines, lines[1:]):
        before_years = following is not None and _looks_like_years(following)
        if not line.cells and not before_years:
            continue
        if len(block) >= 4 and before_years and not line.is_numeric:
            yield block
            block = []
        if line.cells or not block:
            block.append(line)
    if block:
        yield block


def _looks_like_years(line: Line) -> bool:
    return len(line.cells) > 1 and all(re.fullmatch(r"\d{4}", cell) for cell in line.cells[:2])


def _survey(block: list[Line]) -> SurveyTable:
    if len(block) < 5:
        cause = "the survey ends early. It needs its name, its years, its timing, its ages and a row a year."
        raise block[-1].error(cause)
    name_line, year_line, time_line, age_line, *rows = block
    years = year_line.years()
    _, _, start, end = time_line.header(4, "four numbers that end with the survey's start and end")
    if not 0 <= start <= end <= 1:
        raise time_line.error(
            f"the start and end, {start:g} and {end:g}, must be shares of the year, in order."
        )
    ages = age_line.span("age", TOTAL, limits.AGES, limits.AGES)
    if ages[0] == TOTAL and len(ages) > 1:
        raise age_line.error("an index of a total has the ages -1 and -1.")
    values = _values(rows, 1 + len(ages), "the effort and then one an age", years)
    _check_count(rows, years, year_line)
    effort, caught = values[:, :1], values[:, 1:]
    for row, row_effort, row_caught in zip(rows, effort[:, 0], caught, strict=True):
        if row_effort <= 0 and (row_caught > 0).any():
            raise row.error(f"the effort is {row_effort:g}, so the values cannot be divided by it.")
        if row_effort < 0 and (row_caught < 0).any():
            caution(row.error("this year is missing. SAM would divide one negative number by the other."))
    index = caught / np.where(effort > 0, effort, np.nan)
    places = year_line.place, age_line.place
    table = AgeTable(index, years[0], ages[0], name_line.file, *places, lambda row, column: rows[row].place)
    name = " ".join(name_line.text.replace('"', "").split()).lstrip("# ")
    return SurveyTable(name or "Survey", (start + end) / 2, table)


def read_surveys(path: Path) -> list[SurveyTable]:
    """The surveys in file order. A name that is used again gets a number."""
    surveys = []
    counts = Counter(["catch"])
    for survey in map(_survey, _blocks(_lines(path))):
        counts[survey.name.casefold()] += 1
        count = counts[survey.name.casefold()]
        surveys.append(survey._replace(name=f"{survey.name} {count}") if count > 1 else survey)
    if not surveys:
        raise InputError("there is no survey below the two lines of title.", path)
    limits.check_size(len(surveys), limits.FLEETS, "surveys", path)
    return surveys
