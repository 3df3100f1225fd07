"""The report's section on what a `jjm survey` command wrote."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jjm.io.files.text import read_bytes
from jjm.report import style, words
from jjm.report.blocks import Section
from jjm.report.estimates import Z95
from jjm.report.folder import Folder
from jjm.report.plots.common import NothingToDraw, styled
from jjm.report.style import DARK, Figure

IMAGE_WIDTH = 900
_ROW_BY_ROW = ("cpue_residuals.csv",)  # a row a tow is for analysis, and not for reading


@styled
def _index(table: pd.DataFrame) -> Figure:
    if not {"year", "index", "cv"} <= set(table):
        raise NothingToDraw("this is no index")
    figure, (panel,) = style.grid(1)
    values, spread = table["index"], np.exp(Z95 * np.sqrt(np.log1p(table["cv"] ** 2)))
    panel.errorbar(
        table["year"], values, [values - values / spread, values * spread - values], fmt="o-", color=DARK
    )
    style.label(panel, x="Year", y="Index, with 95% interval")
    style.whole_numbers(panel)
    style.from_zero(panel)
    return figure


@styled
def _frequencies(table: pd.DataFrame) -> Figure:
    by = next((name for name in ("length", "age") if name in table), None)
    if by is None or not {"year", "value"} <= set(table):
        raise NothingToDraw("these are no frequencies")
    years = list(table.groupby("year"))
    figure, panels = style.grid(len(years))
    for panel, (year, rows) in zip(panels, years, strict=False):
        totals = rows.groupby(by)["value"].sum()
        panel.bar(
            totals.index, totals, np.diff(totals.index).min(initial=np.ptp(totals.index) or 1), color=DARK
        )
        style.label(panel, str(year), by.capitalize(), "Frequency")
    return figure


def _title(file: Path) -> str:
    return words.title(file.stem.removeprefix("cpue_"))


def survey(section: Section, folder: Folder, record: dict[str, Any]) -> None:
    # A record is a file like any other, so its names must not lead out of the folder.
    files = [folder.path / Path(str(name)).name for name in record.get("files", ())]
    images = [file for file in files if file.suffix == ".png" and file.is_file()]
    for file in images:
        section.image(_title(file), "", read_bytes(file), IMAGE_WIDTH)
    for file in (file for file in files if file.suffix == ".csv" and file.name not in _ROW_BY_ROW):
        if not file.is_file():
            section.blocks.append(f"{file.name} is missing from the folder.")
            continue
        table = folder.table(file.name)
        if not images and file.name.endswith("index.csv"):
            section.picture(_title(file), "", _index, table)
        if file.name.endswith("_frequency.csv"):
            section.picture(_title(file), "", _frequencies, table)
        section.table(f"{_title(file)} ({file.name})", table)
    chosen = {name: value for name, value in record.get("options", {}).items() if value and name != "out"}
    values = [", ".join(map(str, each)) if isinstance(each, list) else str(each) for each in chosen.values()]
    section.table("Options", pd.DataFrame({"option": list(chosen), "setting": values}), folded=True)
