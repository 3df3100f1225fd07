"""A table that has been read, and that still knows the line of every row."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jjm.errors import InputError
from jjm.io.files import limits
from jjm.io.tables.columns import clean, fold
from jjm.io.tables.grid import Grid

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of equal length. Rows are counted from 0, and errors turn them into the file's lines."""

    columns: dict[str, np.ndarray]
    lines: np.ndarray  # [rows]
    _headers: dict[str, str]
    _grid: Grid

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def file(self) -> Path:
        return self._grid.file

    def place(self, row: int | None = None, column: str | None = None) -> str:
        header = column and self._headers.get(column, column)
        return self._grid.place(None if row is None else self.lines[row], header)

    def error(self, cause: str, row: int | None = None, column: str | None = None) -> InputError:
        return InputError(cause, self.file, self.place(row, column))

    def check(self, good: np.ndarray, cause: str, column: str | None = None) -> None:
        """Refuse the first row in which `good` is false."""
        if not good.all():
            raise self.error(cause, int(good.argmin()), column)

    def to_frame(self) -> "pd.DataFrame":
        """The columns as a data frame whose index is the line in the file."""
        import pandas as pd

        return pd.DataFrame(self.columns, index=pd.Index(self.lines, name="line"))

    def take(self, rows: Any) -> "Table":
        """The rows picked by a mask or by positions."""
        columns = {name: values[rows] for name, values in self.columns.items()}
        return replace(self, columns=columns, lines=self.lines[rows])

    def where(self, column: str, name: str) -> "Table":
        """The rows whose text in `column` is `name`, ignoring letter case."""
        matching = {text for text in set(self[column]) if text is not None and fold(text) == fold(name)}
        return self.take(np.array([text in matching for text in self[column]], bool))

    def sorted_by(self, *keys: str) -> "Table":
        """The rows in ascending order of numeric `keys`. Two rows with the same keys are an error."""
        table = self.take(np.lexsort([self[key] for key in reversed(keys)]))
        repeats = np.flatnonzero(np.all([np.diff(table[key]) == 0 for key in keys], axis=0))
        if repeats.size:
            row = int(repeats[0])
            what = ", ".join(f"{key} {clean(table[key][row].item())}" for key in keys)
            raise table.error(f"{what} is given twice; see also {table.place(row)}.", row + 1, keys[0])
        return table

    def every_year(self, first: int | None = None, last: int | None = None, *, of: str = "") -> "Table":
        """One row for each year from `first` to `last` (by default the table's own), in order.

        Other years are left out. A repeated or absent year is an error; `of` names the series in it.
        """
        table, whose = self.sorted_by("year"), f" of {of}" if of else ""
        years = table["year"]
        if not len(table):
            raise self.error(f"there are no rows{whose}.")
        first, last = int(years[0] if first is None else first), int(years[-1] if last is None else last)
        limits.check_size(last - first + 1, limits.YEARS, f"years ({first} to {last})", self.file)
        absent = np.setdiff1d(np.arange(first, last + 1), years)
        if absent.size:
            listed = ", ".join(map(str, absent[:8])) + ", …" * (absent.size > 8)
            row = min(int(np.searchsorted(years, absent[0])), len(table) - 1)
            cause = f"there is no row{whose} for {listed}. Every year from {first} to {last} needs one"
            raise table.error(f"{cause}; a gap is never taken as zero.", row, "year")
        return table.take((years >= first) & (years <= last))
