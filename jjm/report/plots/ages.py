"""The stock by year and age, and the data by fleet and year."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jjm.analysis.coverage import coverage
from jjm.report import style, words
from jjm.report.plots.common import NothingToDraw, draws, styled, taken
from jjm.report.style import DARK, Figure

if TYPE_CHECKING:
    from jjm.engine import Fit

LARGEST_AREA = 130  # square points


@draws("fit")
def at_age(fit: "Fit", /) -> Figure:
    """Numbers at age as bubbles, in which a strong cohort is a diagonal, and F at age as a map."""
    table = fit.at_age
    table = table[table["quantity"].isin(["numbers", "f"])]
    if table.empty:
        raise NothingToDraw(f"'{fit.model.name}' reports no numbers or F by year and age")
    parts = list(table.groupby(["stock", "quantity"], sort=False))
    figure, panels = style.panels(len(parts), 1, height=2.9, left=0.65, right=0.9)
    for panel, ((stock, name), rows) in zip(panels, parts, strict=False):
        title = "Numbers at age" if name == "numbers" else f"{words.title('f', fit.model.units)} at age"
        if name == "numbers":
            areas = LARGEST_AREA * rows["estimate"] / rows["estimate"].max()
            panel.scatter(rows["year"], rows["age"], areas.clip(lower=0), DARK, alpha=0.6, linewidth=0)
            panel.margins(y=0.08)
        else:
            wide = rows.pivot(index="age", columns="year", values="estimate")
            image = panel.pcolormesh(wide.columns, wide.index, wide, cmap="Blues", shading="nearest", vmin=0)
            figure.colorbar(image, cax=panel.inset_axes((1.02, 0, 0.02, 1)))
        style.label(panel, f"{title}, {stock}" if table["stock"].nunique() > 1 else title, "Year", "Age")
        style.whole_numbers(panel)
        style.whole_numbers(panel, "y")
    return figure


@styled
def data(model: Any, /) -> Figure:
    """The years in which each fleet has data. The area of a catch or an index is its size within that row.

    It takes a model, a fit or a fit's folder.
    """
    table: pd.DataFrame = coverage(model if hasattr(model, "labels") else taken(model, "fit", "data").model)
    if table.empty:
        raise NothingToDraw("this model has no observations with years")
    series, kinds = list(table.groupby(["kind", "source"], sort=False)), list(table["kind"].unique())
    series.sort(key=lambda each: kinds.index(each[0][0]))
    names = [style.shortened(source, 30) for (_, source), _ in series]
    room = 0.3 + 0.075 * max(map(len, names))
    figure, (panel,) = style.panels(1, height=1.0 + 0.26 * len(series), left=room)
    for row, ((kind, _), rows) in enumerate(series):
        look, size = style.line(kinds.index(kind), marked=True), rows["value"].abs()
        areas = 4 + 40 * size / size.max() if size.nunique() > 1 else 22
        title = words.data_kind(str(kind)).capitalize()
        panel.scatter(
            rows["year"],
            np.full(len(rows), -row),
            areas,
            look["color"],
            marker=look["marker"],
            linewidth=0,
            label=title,
        )
    panel.set_yticks(-np.arange(len(series)), names)
    panel.set_ylim(0.4 - len(series), 0.6)
    style.label(panel, x="Year")
    style.whole_numbers(panel)
    figure.key()
    return figure
