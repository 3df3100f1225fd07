"""A user's tables under the user's own column names, with errors that name the row."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jjm.errors import InputError, InputWarning, suggest

Columns = Mapping[str, str] | None  # our word for a column -> the table's own
Ranges = Mapping[str, tuple[float | None, float | None]] | None
MOST_REPLICATES = 100_000
_DATE_FORMS = ("%Y-%m-%d", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d-%B-%Y")
_TIME = re.compile(r"[ T]\d\d?:\d\d.*")


def warn(message: str) -> None:
    warnings.warn(message, InputWarning, stacklevel=3)


def listed(items: Iterable[Any], most: int = 8) -> str:
    texts = [label(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def label(value: Any) -> str:
    """A name or code as text, so that 1, 1.0 and '1' match between tables."""
    return str(int(value)) if isinstance(value, float) and value.is_integer() else str(value).strip()


def natural(text: str) -> list[tuple[float, str]]:
    """A sort key that puts 2 before 10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", text)]


def choose(value: str, choices: Collection[str], option: str) -> None:
    if value not in choices:
        raise InputError(f"'{value}' is not known. {suggest(value, choices)}", place=option)


def within(value: float, low: float, high: float, option: str) -> None:
    if not low <= value <= high:
        raise InputError(f"{value:g} must be from {low:g} to {high:g}.", place=option)


class Source:
    """One table. Columns are asked for by our words; `frame.attrs["file"]` names it in errors."""

    def __init__(
        self, frame: pd.DataFrame, name: str, headers: Mapping[str, str], words: Collection[str] = ()
    ) -> None:
        if not isinstance(frame, pd.DataFrame):
            raise InputError(f"expected a data frame, not {type(frame).__name__}.", name)
        self.frame, self.name = frame, frame.attrs.get("file", name)
        # As in a file, letter case does not count: to miss a column 'Year' would be to pool the years.
        plain = {str(header).strip().casefold(): header for header in frame.columns}
        self.headers = {word: plain[word] for word in words if word in plain and word not in frame}
        self.headers |= {word: header for word, header in headers.items() if header in frame}
        if frame.columns.has_duplicates:
            raise self.error(f"two columns are headed '{frame.columns[frame.columns.duplicated()][0]}'.")
        if not len(frame):
            raise self.error("there are no rows.")

    def __len__(self) -> int:
        return len(self.frame)

    def __contains__(self, word: str) -> bool:
        return self.header(word) in self.frame

    def header(self, word: str) -> str:
        return self.headers.get(word, word)

    def __getitem__(self, word: str) -> pd.Series:
        if word not in self:
            raise self.error(f"there is no column '{word}'. {suggest(word, self.frame.columns)}")
        return self.frame[self.header(word)]

    def error(self, cause: str, row: int | None = None, word: str | None = None) -> InputError:
        noun = "line" if self.frame.index.name == "line" else "row"
        parts = (
            row is not None and f"{noun} {self.frame.index[row]}",
            word and f"column '{self.header(word)}'",
        )
        return InputError(cause, self.name, ", ".join(part for part in parts if part))

    def refuse(self, wrong: np.ndarray, cause: str, word: str) -> None:
        """Refuse the first row that is `wrong`. `{}` in the cause stands for its value."""
        if wrong.any():
            row = int(wrong.argmax())
            raise self.error(cause.replace("{}", f"'{label(self[word].iloc[row])}'"), row, word)

    def numbers(
        self,
        word: str,
        low: float = -np.inf,
        high: float = np.inf,
        *,
        missing: bool = False,
        whole: bool = False,
    ) -> np.ndarray:
        cells = self[word]
        if cells.dtype.kind in "mM":
            raise self.error("this column holds dates or times, not numbers.", word=word)
        values = pd.to_numeric(cells, errors="coerce").to_numpy(float, na_value=np.nan)
        empty = cells.isna().to_numpy()
        self.refuse(~np.isfinite(values) & ~empty, "{} is not a number.", word)
        self.refuse(empty & (not missing), "a value is missing.", word)
        self.refuse(values < low, f"{{}} must be at least {low:g}.", word)
        self.refuse(values > high, f"{{}} must be at most {high:g}.", word)
        if whole:
            self.refuse(np.floor(values) < values, "{} is not a whole number.", word)
        return values.astype(int) if whole and not missing else values

    def labels(self, word: str) -> np.ndarray:
        codes, values = pd.factorize(self[word])
        self.refuse(codes < 0, "a value is missing.", word)
        names = [label(value) for value in values]
        self.check_spelling(names, word)
        return np.array(names, object)[codes]

    def dates(self, *, missing: bool = False) -> pd.DatetimeIndex:
        """Dates in one form throughout. The time of day is ignored."""
        codes, values = pd.factorize(self["date"])
        self.refuse((codes < 0) & (not missing), "a value is missing.", "date")
        texts = pd.Series([_TIME.sub("", label(value)) for value in values], dtype=object)
        texts = texts.str.replace(r"[-/. ]+", "-", regex=True)
        readings = [pd.to_datetime(texts, format=form, errors="coerce") for form in _DATE_FORMS]
        days, other = sorted(readings, key=lambda reading: reading.isna().sum())[:2]
        self.refuse(np.append(days.isna(), False)[codes], "{} is not a date such as 1991-03-28.", "date")
        if other.notna().all():
            cause = "{} may have the day or the month first. Put the year first, as in 1991-03-28."
            self.refuse(np.append(days != other, False)[codes], cause, "date")
        return pd.DatetimeIndex(days).take(codes, allow_fill=True, fill_value=pd.NaT)

    def check_spelling(self, names: Iterable[str], word: str) -> None:
        """Warn of names that differ only in case, width, spaces or a final stop."""
        seen: dict[str, str] = {}
        for name in names:
            plain = "".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
            if (other := seen.setdefault(plain, name)) != name:
                warn(str(self.error(f"'{name}' and '{other}' are taken as different.", word=word)))
                return

    def months(self, *, missing: bool = False) -> np.ndarray:
        if "month" not in self and "date" in self:
            return self.dates(missing=missing).month.to_numpy()
        return self.numbers("month", 1, 12, missing=missing, whole=True)

    def years(self, start: int = 1, *, missing: bool = False) -> np.ndarray:
        """Calendar years, or fishing years that begin in month `start`, named by the year they begin in."""
        within(start, 1, 12, "year_start")
        if "date" in self and ("year" not in self or start > 1):
            years = self.dates(missing=missing).year.to_numpy()
        else:
            years = self.numbers("year", 0, 9999, missing=missing, whole=True)
        if start == 1:
            return years
        months = self.months(missing=missing)
        return years - (months < start) + 0 * months  # a missing month leaves the year unknown


def sources(columns: Columns, words: Collection[str], **frames: pd.DataFrame | None) -> dict[str, Source]:
    """The tables that were given. A name in `columns` applies to each table that has such a column."""
    headers = dict(columns or {})
    found = {name: Source(frame, name, headers, words) for name, frame in frames.items() if frame is not None}
    for word, header in headers.items():
        choose(word, words, "columns")
        if not any(header in source.frame for source in found.values()):
            known = [column for source in found.values() for column in source.frame.columns]
            raise next(iter(found.values())).error(f"there is no column '{header}'. {suggest(header, known)}")
    return found
