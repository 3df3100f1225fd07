"""What a caller asks of a table's columns, and how they are found among its headers."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal

from jjm.io.files.atomic import FORMULA

# A "name" is text in which `NA` and `-` are ordinary words. "auto" gives numbers if every cell is one.
Kind = Literal["number", "integer", "year", "text", "name", "auto"]

_UNIT = re.compile(r"_?[(\[][^()\[\]]*[)\]]$")
_SYNONYMS = {"year": ("año", "yr"), "cv": ("c.v.", "c.v"), "se": ("s.e.", "s.e")}


@dataclass(frozen=True)
class Column:
    """A column to read. Limits are inclusive; `positive` also rules out zero."""

    name: str
    kind: Kind = "number"
    _: KW_ONLY
    header: str | None = None  # the file's own word for it, where that is not `name`
    words: tuple[str, ...] = ()  # headers to look for in turn, where there is no `header`
    required: bool = True  # the column must be there
    missing: bool = False  # its cells may be empty: NaN in numbers, None in text
    minimum: float | None = None
    maximum: float | None = None
    positive: bool = False

    @property
    def title(self) -> str:
        return self.header or self.name


def clean(cell: object) -> str:
    """A cell as text, without padding or the apostrophe that keeps it from being a formula."""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = " ".join(unicodedata.normalize("NFC", str(cell)).replace("\u200b", "").split())
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


def fold(cell: object) -> str:
    """The form in which headers and names are compared: case, width and kind of space do not count."""
    return unicodedata.normalize("NFKC", clean(cell)).casefold().replace(" ", "_")


def positions(column: Column, folded_headers: Sequence[str]) -> list[int]:
    """Where a column stands: under its title or, failing that, under its title and a unit in brackets."""
    titles = column.words if column.words and column.header is None else (column.title,)
    for title in map(fold, titles):
        if found := _under(title, folded_headers):
            return found
    return []


def _under(title: str, folded_headers: Sequence[str]) -> list[int]:
    if exact := [i for i, header in enumerate(folded_headers) if header == title]:
        return exact
    spellings = (title, *_SYNONYMS.get(title, ()))
    return [i for i, header in enumerate(folded_headers) if without_unit(header) in spellings]


def without_unit(folded_header: str) -> str:
    return _UNIT.sub("", folded_header[:200])
