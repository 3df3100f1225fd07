"""Data frames in place of files. Each becomes CSV text, and so meets every check that a file does."""

import hashlib
from dataclasses import dataclass, field
from os import PathLike
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    import pandas as pd


def is_frame(value: object) -> bool:
    """Whether this is a pandas DataFrame, told without importing pandas."""
    return hasattr(value, "to_csv") and hasattr(value, "columns")


@dataclass(frozen=True)
class Frame(PathLike[str]):
    """A table in memory, under the name that errors give it."""

    name: str
    text: str = field(repr=False)

    @classmethod
    def of(cls, table: "pd.DataFrame", key: str) -> Self:
        """An index counts as a column if it has a name, such as the year. Numbers keep every digit."""
        named = any(name is not None and name not in table.columns for name in table.index.names)
        return cls(f"the data frame for {key}", table.to_csv(index=named, lineterminator="\n"))

    @property
    def checksum(self) -> str:
        return hashlib.sha256(self.text.encode()).hexdigest()

    def __fspath__(self) -> str:
        return self.name
