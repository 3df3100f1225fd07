"""Plots of a CPUE standardisation."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from jjm.report import style
from jjm.report.estimates import Z95
from jjm.report.plots.common import draws
from jjm.report.style import DARK, GREY, REFERENCE, Figure

if TYPE_CHECKING:
    from jjm.surveys import Standardisation

_MOST_POINTS = 5_000
_MOST_LABELS = 15


def _by_year(panel: Axes, label: str, title: str = "") -> None:
    style.whole_numbers(panel)
    style.label(panel, title, "Year", label)


@draws("cpue")
def cpue_index(result: "Standardisation", /) -> Figure:
    """The index with 95% intervals, beside the raw catch rate."""
    figure, (panel,) = style.grid(1)
    table = result.year_effects
    values, spread = table["index"], np.exp(Z95 * np.sqrt(np.log1p(table["cv"] ** 2)))
    panel.plot(
        table["year"], table["raw"], "s--", color=GREY, markerfacecolor="white", label="Raw catch rate"
    )
    errors = [values - values / spread, values * spread - values]
    panel.errorbar(
        table["year"], values, errors, fmt="o-", color=DARK, label="Standardised, with 95% interval"
    )
    _by_year(panel, "Relative to the base year")
    panel.set_ylim(bottom=0)
    figure.key()
    return figure


def _boxes(panel: Axes, values: pd.Series, residual: pd.Series) -> None:
    """The median, quartiles and 5% to 95% of the residuals, by level or by tenths of the tows."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    groups = (
        values if categorical or values.nunique() <= 10 else pd.qcut(values, 10, False, duplicates="drop")
    )
    quantiles = residual.groupby(groups, observed=True).quantile([0.05, 0.25, 0.5, 0.75, 0.95]).unstack()
    at = np.arange(len(quantiles)) if categorical else values.groupby(groups).median()
    panel.vlines(at, quantiles[0.05], quantiles[0.95], color=GREY, linewidth=1)
    panel.vlines(
        at, quantiles[0.25], quantiles[0.75], color=DARK, linewidth=float(np.clip(80 / len(at), 1, 6))
    )
    panel.plot(at, quantiles[0.5], "o", markersize=3.5, color="white", markeredgecolor="black")
    if categorical:
        every = -(-len(at) // _MOST_LABELS)
        labels = [str(level)[:10] for level in quantiles.index[::every]]
        panel.set_xticks(at[::every], labels, rotation=90 * (len("".join(labels)) > 24))


@draws("cpue")
def cpue_residuals(result: "Standardisation", /) -> Figure:
    """Residuals of the log-linear model against normal quantiles, fitted values and each term."""
    table = result.residuals
    count = len(table.columns) - 1  # the two first panels, and one for each term but interactions
    figure, panels = style.panels(count, 3, width=11, height=3.1, left=0.7, below=1)
    shown = min(len(table), _MOST_POINTS)
    ranks = np.linspace(0, len(table) - 1, shown).round().astype(int)
    normal, spread = ndtri((ranks + 0.5) / len(table)), table["residual"].std()
    panels[0].plot(normal, np.sort(table["residual"])[ranks], ".", color=DARK, markersize=3)
    panels[0].axline((0, 0), slope=spread, color="black", linestyle="--", linewidth=0.8)
    style.label(panels[0], "Normal quantiles")
    some = table.iloc[ranks]
    panels[1].plot(some["fitted"], some["residual"], ".", color=DARK, markersize=2, alpha=0.4)
    style.label(panels[1], "Fitted log catch rate" + f" ({shown:,} of the tows)" * (shown < len(table)))
    for panel, name in zip(panels[2:], table.columns[3:], strict=False):
        _boxes(panel, table[name], table["residual"])
        style.label(panel, name)
    for panel in panels[1:]:
        panel.axhline(0, **REFERENCE)
    for panel in panels:
        if panel.get_subplotspec().is_first_col():  # type: ignore[union-attr]
            panel.set_ylabel("Residual of log catch rate")
    figure.supxlabel("Bars: median, quartiles, and 5% to 95% of tows", y=0.002, fontsize="small")
    return figure


@draws("cpue")
def cpue_influence(result: "Standardisation", /) -> Figure:
    """For each term, the log-linear index before and after it entered, and its influence in each year."""
    stages = [stage for _, stage in result.influence.groupby("term", sort=False)]
    figure, panels = style.panels(2 * max(len(stages) - 1, 1), 2, height=2.3)
    if len(stages) == 1:
        for panel in panels:
            panel.remove()
        figure.text(0.5, 0.5, "The model has no term but the year.", ha="center")
    for before, after, left, right in zip(stages, stages[1:], panels[::2], panels[1::2], strict=False):
        name = after["term"].iloc[0]
        left.plot(before["year"], before["index"], "s--", color=GREY, markerfacecolor="white", label="Before")
        left.plot(after["year"], after["index"], "o-", color=DARK, markersize=4, label="After")
        _by_year(left, "Index", f"Adding {name}")
        right.axhline(1, **REFERENCE)
        right.plot(after["year"], after["influence"], "o-", color=DARK, markersize=4)
        _by_year(right, "Factor on the raw rate", f"Influence of {name}")
    for column in (figure.axes[::2], figure.axes[1::2]):  # one scale, so that terms can be compared
        limits = np.array([panel.get_ylim() for panel in column])
        for panel in column:
            panel.set_ylim(limits.min(), limits.max())
    figure.key()
    return figure
