"""The pieces of a report. They hold plain text, which the template escapes."""

import warnings
from base64 import b64encode
from collections.abc import Callable, Container
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.report import words
from jjm.report.plots.common import NothingToDraw
from jjm.report.style import Figure

MOST_ROWS = 300
PIXELS_PER_INCH = 104


def cell(value: Any, column: str = "") -> str:
    """A value with as many digits as a reader needs."""
    if isinstance(value, str):
        return value
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if pd.isna(value):
        return "–"
    if column.lower().endswith("year"):
        text = f"{value:.0f}"
    elif column.lower() in ("objective", "delta", "value", "rho", "p") and abs(value) < 1e12:
        text = f"{value:z,.3f}"
    elif column.startswith(("p_", "P(")) or column in (
        "probability",
        "coverage",
        "expected_runs",
        "rms",
        "mase",
    ):
        text = f"{value:.2f}"
    else:
        text = f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:z.4g}"
    return text.replace("-", "−")


@dataclass
class Table:
    caption: str
    header: list[str]
    numeric: list[bool]
    rows: list[list[str]]
    folded: bool


@dataclass
class Picture:
    title: str
    caption: str
    png: str  # base64
    width: int
    folded: bool


@dataclass
class Paragraph:
    text: str


@dataclass
class Check:
    """A question that a reviewer would ask, and the answer."""

    topic: str
    outcome: Literal["Concern", "Passed", "Not run"]
    finding: str


@dataclass
class Section:
    title: str
    progress: Callable[[str], None] | None = None
    caveat: str = ""
    blocks: list[Table | Picture | Paragraph | Check | str] = field(default_factory=list)

    def table(
        self,
        caption: str,
        table: pd.DataFrame | None,
        *,
        folded: bool | None = None,
        like: str = "",
        names: Container[str] = (),
    ) -> None:
        """Add a table, less its empty columns. With `like`, all numbers look like those of that column.

        Headings are put into words, apart from the user's own `names`.
        """
        if table is None or table.empty:
            return
        table = pd.DataFrame(table)
        table = table.loc[:, ~(table.isna() | table.astype(object).eq("")).all()]
        if len(table) > MOST_ROWS:
            caption += f" (the first {MOST_ROWS} of {len(table):,} rows)"
        header = [str(name) for name in table.columns]
        kinds = [like or name for name in header]
        rows = [list(map(cell, row, kinds)) for row in table.head(MOST_ROWS).itertuples(index=False)]
        numeric = [dtype.kind in "iuf" for dtype in table.dtypes]
        header = [name if name in names else words.heading(name) for name in header]
        self.blocks.append(
            Table(caption, header, numeric, rows, len(rows) > 40 if folded is None else folded)
        )

    def picture(
        self,
        title: str,
        caption: str,
        plot: Callable[..., Figure],
        *arguments: Any,
        folded: bool = False,
        **options: Any,
    ) -> None:
        """Add a figure, if the result has what it shows."""
        try:
            figure = plot(*arguments, **options)
            if self.progress:
                self.progress(title)
            png = figure._repr_png_()
        except NothingToDraw:
            return
        except (ValueError, LookupError, TypeError) as error:
            # A failed fit can hold anything, and is the one whose report is needed most.
            cause = error if isinstance(error, InputError) else repr(error)
            self.blocks.append(f"The figure '{title}' could not be drawn: {cause}")
            warnings.warn(str(self.blocks[-1]), stacklevel=2)
            return
        self.image(title, caption, png, int(figure.get_figwidth() * PIXELS_PER_INCH), folded=folded)

    def image(self, title: str, caption: str, png: bytes, width: int, *, folded: bool = False) -> None:
        self.blocks.append(Picture(title, caption, b64encode(png).decode(), width, folded))

    def say(self, text: str) -> None:
        self.blocks.append(Paragraph(text))
