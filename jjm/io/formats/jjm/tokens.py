"""A JJM input file as a stream of tokens that remembers where each field stood.

Line breaks carry no meaning in these files, so a missing or surplus value shows only much later. People
nearly always put one list on a line, though, and `Tokens` uses that to say where the trouble began.
"""

import re
from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jjm.errors import InputError
from jjm.io.files import limits
from jjm.io.files.text import read_text
from jjm.io.model_files.catch_at_age.checks import FieldPath
from jjm.models.spec import Floats

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_COMMENT = re.compile(r'"?#')  # Excel puts quotes around a comment that holds a comma
_FILE_BYTES = 50_000_000
_LONGEST_NUMBER = 400
_LARGEST_WHOLE = 2**31


class Owner(NamedTuple):
    """A fleet, stock, regime or set: its path in the specification, and what a message calls it."""

    path: FieldPath
    name: str


class Count(NamedTuple):
    """The length of a list, and the line that states it."""

    size: int
    line: int | None = None


class _Field(NamedTuple):
    label: str
    start: int  # its first token
    size: int
    width: int = 1  # tokens a row
    counted_on: int | None = None


def quoted(word: str) -> str:
    """A token as a message shows it."""
    return repr(word if len(word) <= 40 else word[:40] + "…")


def number_fault(word: str, *, whole: bool = False) -> str | None:
    """Why a token is not a number, if it is not."""
    if len(word) > _LONGEST_NUMBER or not NUMBER.fullmatch(word):
        comma = re.fullmatch(r"[+-]?[\d.]+,[\d,.]*", word)
        return f"{quoted(word)} is not a number." + (" Use decimal points, and no commas." if comma else "")
    value = float(word)
    if not abs(value) < (_LARGEST_WHOLE if whole else np.inf):
        return f"{quoted(word)} is too large."
    return f"{quoted(word)} is not a whole number." if whole and not value.is_integer() else None


class Tokens:
    """Reads fields in order. A `label` is for messages; a `path` is a place in the specification."""

    def __init__(self, file: Path) -> None:
        self.file = file
        self._words: list[str] = []
        self._lines: list[int] = []
        for number, line in enumerate(read_text(file, limit=_FILE_BYTES).split("\n"), 1):
            words = _COMMENT.split(line, maxsplit=1)[0].split()
            self._words += words
            self._lines += [number] * len(words)
        self._at = 0
        self._fields: dict[FieldPath, _Field] = {}
        self._read: list[tuple[_Field, bool]] = []  # every row, and whether a line should end with it

    def place(self, path: FieldPath) -> str | None:
        """The line and label of a field, or of a row or an element of it; None if this file has none."""
        steps: list[int] = []
        while path not in self._fields:
            if not path or not isinstance(step := path[-1], int):
                return None
            path, steps = path[:-1], [step, *steps]
        field = self._fields[path]
        offset = sum(step * stride for step, stride in zip(steps, (field.width, 1), strict=False))
        return self._place(field.label, field.start + offset)

    def _place(self, label: str, token: int) -> str:
        return f"line {self._lines[min(token, len(self._lines) - 1)] if self._lines else 1}, {label}"

    def _starts_line(self, token: int) -> bool:
        return token in (0, len(self._lines)) or self._lines[token] != self._lines[token - 1]

    def _straddles(self, row: _Field) -> bool:
        """Whether a list runs on past a comment or an empty line."""
        lines = self._lines[row.start : row.start + row.size]
        one_a_line = row.counted_on is None and len(set(lines)) == len(lines)
        return not one_a_line and any(after - before > 1 for before, after in pairwise(lines))

    def _first_slip(self, line: float = np.inf) -> _Field | None:
        """The list from which on the fields no longer follow the lines, in a file where they did before.

        Only the fields that start up to `line` are looked at.
        """
        slip, tidy, exact, run = None, False, 0, 0
        opener = None  # the first list on the current line
        for seen, (row, closes) in enumerate(self._read):
            if self._lines[row.start] > line:
                break
            end = row.start + row.size
            opens, ends = self._starts_line(row.start), self._starts_line(end)
            spills = self._lines[row.start] != self._lines[end - 1]
            opener = row if opens else opener
            if opens and ends and not spills:
                exact, run = exact + 1, run + (row.size > 2)
                slip = None if run >= 2 else slip
                continue
            run = 0
            ragged = spills and (not (opens and ends) or self._straddles(row))
            if slip is None and (ragged or (closes and not ends)):
                slip, tidy = opener, exact > 0 and 5 * exact >= seen
        return slip if tidy else None

    def _slipped(self, slip: _Field, sequel: str) -> InputError:
        line = self._lines[slip.start]
        found = bisect_right(self._lines, line) - bisect_left(self._lines, line)
        source = f" by the count on line {slip.counted_on}" if slip.counted_on else ""
        cause = f"expected {slip.size} value{'s' * (slip.size != 1)}{source}, but this line has {found}."
        return InputError(f"{cause} {sequel}", self.file, self._place(slip.label, slip.start))

    def error(self, cause: str, place: str) -> InputError:
        """An error at `place`, blamed on an earlier list if that one put the reading out of step."""
        if slip := self._first_slip():
            return self._slipped(slip, f"Reading then fails at {place}: {cause}")
        return InputError(cause, self.file, place)

    def reconsider(self, error: InputError) -> InputError:
        """Blame an impossible value on an earlier list, where two slips cancelled out in reading."""
        line = re.match(r"line (\d+)", error.place or "")
        if (
            line
            and error.file == self.file
            and (slip := self._first_slip(int(line[1])))
            and self._straddles(slip)
        ):
            return self._slipped(slip, f"Reading then fails at {error.place}: {error.cause}")
        return error

    def refuse(self, cause: str, back: int = 1) -> InputError:
        """An error in the field just read, `back` tokens before its end."""
        return self.error(cause, self._place(self._read[-1][0].label, self._at - back))

    def require_in_step(self) -> None:
        """Refuse a file whose last field was evidently taken from the middle of some list."""
        last = self._read[-1][0]
        alone = self._starts_line(last.start) and self._starts_line(self._at)
        if not alone and (slip := self._first_slip()):
            word, place = self._words[last.start], self._place(last.label, last.start)
            raise self._slipped(slip, f"A value or a row is missing or surplus: {word} was read at {place}.")

    def next_is_name(self) -> bool:
        return self._at < len(self._words) and not NUMBER.fullmatch(self._words[self._at])

    def _take(self, field: _Field, closes: bool, whole: bool | None) -> list[str]:
        """The tokens of one row; `whole` is None for text."""
        words = self._words[self._at : self._at + field.size]
        source = f" The count on line {field.counted_on} asks for {field.size}." if field.counted_on else ""
        for offset, word in enumerate(words if whole is not None else ()):
            if fault := number_fault(word, whole=bool(whole)):
                raise self.error(fault + source, self._place(field.label, self._at + offset))
        if len(words) < field.size:
            short = f"after {len(words)} of {field.size} values" if words else "before this field"
            raise self.error(f"the file ends {short}.{source}", self._place(field.label, len(self._words)))
        if words:
            self._read.append((field, closes))
        self._at += field.size
        return words

    def word(self, label: str, path: FieldPath = ()) -> str:
        self._fields[path] = field = _Field(label, self._at, 1)
        return self._take(field, False, None)[0]

    def number(self, label: str, path: FieldPath = (), *, alone: bool = False) -> float:
        self._fields[path] = field = _Field(label, self._at, 1)
        return float(self._take(field, alone, False)[0])

    def integer(self, label: str, path: FieldPath = (), within: tuple[int, int] | None = None) -> int:
        self._fields[path] = field = _Field(label, self._at, 1)
        value = int(float(self._take(field, False, True)[0]))
        if within and not within[0] <= value <= within[1]:
            raise self.refuse(_outside(value, within))
        return value

    def count(self, label: str, within: tuple[int, int], path: FieldPath = ()) -> Count:
        return Count(self.integer(label, path, within), self._lines[self._at - 1])

    def names(self, label: str, count: Count, path: str) -> list[Owner]:
        """One token of names joined by %, as the owners of later fields."""
        word = self.word(label)
        names = word.rstrip("%").split("%")
        if len(names) != count.size:
            raise self.refuse(
                f"the count on line {count.line} asks for {count.size}, but {quoted(word)} holds "
                f"{len(names)}. Names are joined by % and have no spaces."
            )
        for number in range(count.size):
            self._fields[path, number, "name"] = self._read[-1][0]
        return [Owner((path, number), name) for number, name in enumerate(names)]

    def each(self, label: str, owners: Sequence[Owner], *key: str | int, whole: bool = False) -> list[float]:
        """One number for each owner."""
        start = self._at
        words = self._take(_Field(label, start, len(owners)), len(owners) > 1, whole)
        for offset, owner in enumerate(owners):
            self._fields[*owner.path, *key] = _Field(f"{label} of {owner.name}", start + offset, 1)
        return [float(word) for word in words]

    def integers(
        self, label: str, owners: Sequence[Owner], *key: str | int, within: tuple[int, int] | None = None
    ) -> list[int]:
        """One whole number for each owner."""
        values = [int(value) for value in self.each(label, owners, *key, whole=True)]
        for offset, (owner, value) in enumerate(zip(owners, values, strict=True)):
            if within and not within[0] <= value <= within[1]:
                place = self._place(f"{label} of {owner.name}", self._at - len(values) + offset)
                raise self.error(_outside(value, within), place)
        return values

    def counts(
        self, label: str, owners: Sequence[Owner], within: tuple[int, int] = (0, limits.YEARS)
    ) -> list[Count]:
        sizes = self.integers(label, owners, "count", within=within)
        return list(map(Count, sizes, self._lines[self._at - len(sizes) : self._at]))

    def values(
        self, label: str, path: FieldPath, count: Count, *, whole: bool = False, closes: bool = True
    ) -> Floats:
        """A list of numbers."""
        self._fields[path] = field = _Field(label, self._at, count.size, counted_on=count.line)
        return np.array(self._take(field, closes, whole), dtype=float)

    def lists(
        self, label: str, owners: Sequence[Owner], counts: Sequence[Count], *key: str, whole: bool = False
    ) -> list[Floats]:
        """A list for each owner. Short ones often share a line."""
        last = max((number for number, count in enumerate(counts) if count.size), default=0)
        return [
            self.values(f"{label} of {owner.name}", (*owner.path, *key), count, whole=whole, closes=n == last)
            for n, (owner, count) in enumerate(zip(owners, counts, strict=True))
        ]

    def matrix(self, label: str, path: FieldPath, rows: Sequence[object], width: int) -> Floats:
        """[rows, width]; `rows` holds what a message calls each row."""
        self._fields[path] = _Field(label, self._at, len(rows) * width, width)
        words = [self._take(_Field(f"{label}, {row}", self._at, width), False, False) for row in rows]
        return np.array(words, dtype=float).reshape(len(rows), width)


def _outside(value: int, within: tuple[int, int]) -> str:
    return f"{value} is outside the range from {within[0]} to {within[1]}."
