"""Numbers and years as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

MISSING = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "-", "--", "–", "—", "."})
SPLIT_YEAR = re.compile(r"(\d{4}) ?[-‐‑‒–—/] ?(\d{2}|\d{4})")


def _numeral(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{group} '’])\d{{3}}(?:(?P=group)\d{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:e[+-]?\d+)?", re.ASCII)


_NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
_DIGITS_ONLY = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def tidy(cell: str) -> str:
    """Lower case, with ordinary digits, spaces and minus signs."""
    if not cell.isascii():
        # Compatibility forms would also turn a raised footnote mark into a digit.
        cell = "".join(
            c if unicodedata.category(c) == "No" else unicodedata.normalize("NFKC", c) for c in cell
        )
        cell = cell.replace("−", "-").replace("\u200b", "")
    return cell.strip().lower()


def readings(text: str) -> dict[str, float]:
    """The value of tidy text under each decimal mark that makes it a number. `1,234` has two."""
    return {
        mark: float(text.translate(_DIGITS_ONLY[mark]))
        for mark, numeral in _NUMERALS.items()
        if numeral.fullmatch(text)
    }


def marks_shown(cells: Iterable[object]) -> set[str]:
    """The decimal marks proved by cells that can be read in only one way."""
    found = (readings(tidy(cell)) for cell in set(cells) if isinstance(cell, str))
    return {mark for options in found if len(options) == 1 for mark in options}


def plain_column(cells: list[Any], stated: str | None) -> np.ndarray | None:
    """A whole column at once, if it has only digits and one decimal mark that leaves no doubt."""
    if set(map(type, cells)) != {str}:
        return None
    text = "\n".join(cells)
    mark = stated or ("," if "," in text else ".")
    if re.search(rf"^(?!(?:-?[0-9]+(?:[{mark}][0-9]+)?(?:[eE][+-]?[0-9]+)?|NA|)$)", text, re.MULTILINE):
        return None
    if not stated and mark in text and not re.search(rf"[{mark}](?![0-9]{{3}}(?![0-9]))", text):
        return None  # every mark is followed by three digits
    parts = text.replace(",", ".").replace("NA", "").split("\n")
    return np.array([float(part or "nan") for part in parts]) if len(parts) == len(cells) else None
