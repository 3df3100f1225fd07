"""Plots of a CPUE standardisation. Series differ by marker and line, never by colour alone."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import ndtri

if TYPE_CHECKING:
    from jjm.surveys import Standardisation

_DARK, _GREY, _PALE = "#004488", "#777777", "#bbbbbb"
_MOST_POINTS = 5_000
_MOST_LABELS = 15


def _panels(
    rows: int, columns: int, width: float, height: float, below: float = 0.55
) -> tuple[Figure, list[Axes]]:
    """Sizes are in inches. Margins are fixed, since laying out 40 panels takes as long as a million tows."""
    left, right, above = 0.8, 0.15, 0.35
    figure = Figure(figsize=(width * columns, height * rows))
    margins = {"left": left / width / columns, "right": 1 - right / width / columns}
    margins |= {"bottom": below / height / rows, "top": 1 - above / height / rows}
    margins |= {"wspace": width / (width - left - right) - 1, "hspace": height / (height - below - above) - 1}
    panels = list(figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins).ravel())
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _title(panel: Axes, text: str) -> None:
    panel.set_title(text, loc="left", y=1, fontsize="medium", parse_math=False)


def _by_year(panel: Axes, label: str) -> None:
    panel.xaxis.set_major_locator(MaxNLocator(7, integer=True))
    panel.ticklabel_format(useOffset=False)
    panel.set(xlabel="Year", ylabel=label)


def index(result: "Standardisation") -> Figure:
    """The index with 95% intervals, beside the raw catch rate."""
    figure, (panel,) = _panels(1, 1, 7, 4)
    table = result.year_effects
    values, spread = table["index"], np.exp(1.96 * np.sqrt(np.log1p(table["cv"] ** 2)))
    panel.plot(
        table["year"], table["raw"], "s--", color=_GREY, markerfacecolor="white", label="Raw catch rate"
    )
    errors = [values - values / spread, values * spread - values]
    panel.errorbar(
        table["year"], values, errors, fmt="o-", color=_DARK, label="Standardised, with 95% interval"
    )
    _by_year(panel, "Relative to the base year")
    panel.set_ylim(bottom=0)
    panel.legend(frameon=False)
    return figure


def _boxes(panel: Axes, values: pd.Series, residual: pd.Series) -> None:
    """The median, quartiles and 5% to 95% of the residuals, by level or by tenths of the tows."""
    categorical = isinstance(values.dtype, pd.CategoricalDtype)
    groups = (
        values if categorical or values.nunique() <= 10 else pd.qcut(values, 10, False, duplicates="drop")
    )
    quantiles = residual.groupby(groups, observed=True).quantile([0.05, 0.25, 0.5, 0.75, 0.95]).unstack()
    at = np.arange(len(quantiles)) if categorical else values.groupby(groups).median()
    panel.vlines(at, quantiles[0.05], quantiles[0.95], color=_GREY, linewidth=1)
    panel.vlines(
        at, quantiles[0.25], quantiles[0.75], color=_DARK, linewidth=float(np.clip(80 / len(at), 1, 6))
    )
    panel.plot(at, quantiles[0.5], "o", markersize=3.5, color="white", markeredgecolor="black")
    if categorical:
        every = -(-len(at) // _MOST_LABELS)
        labels = [str(level)[:10] for level in quantiles.index[::every]]
        panel.set_xticks(at[::every], labels, rotation=90 * (len("".join(labels)) > 24), parse_math=False)


def residuals(result: "Standardisation") -> Figure:
    """Residuals of the log-linear model against normal quantiles, fitted values and each term."""
    table, count = result.residuals, len(result.terms) + 2
    figure, panels = _panels(-(-count // 3), 3, 4, 3.3, below=1)
    shown = min(len(table), _MOST_POINTS)
    ranks = np.linspace(0, len(table) - 1, shown).round().astype(int)
    normal, spread = ndtri((ranks + 0.5) / len(table)), table["residual"].std()
    panels[0].plot(normal, np.sort(table["residual"])[ranks], ".", color=_DARK, markersize=3)
    panels[0].axline((0, 0), slope=spread, color="black", linestyle="--", linewidth=0.8)
    _title(panels[0], "Normal quantiles")
    some = table.iloc[ranks]
    panels[1].plot(some["fitted"], some["residual"], ".", color=_DARK, markersize=2, alpha=0.4)
    _title(panels[1], "Fitted log catch rate" + f" ({shown:,} of the tows)" * (shown < len(table)))
    for panel, name in zip(panels[2:], table.columns[3:], strict=False):
        _boxes(panel, table[name], table["residual"])
        _title(panel, name)
    for panel in panels[1:count]:
        panel.axhline(0, color="black", linestyle="--", linewidth=0.8, zorder=1)
    for panel in panels[count:]:
        panel.remove()
    for panel in panels[:count:3]:
        panel.set_ylabel("Residual of log catch rate")
    figure.supxlabel("Bars: median, quartiles, and 5% to 95% of tows", y=0.002, fontsize="small")
    return figure


def influence(result: "Standardisation") -> Figure:
    """For each term, the log-linear index before and after it entered, and its influence in each year."""
    stages = [stage for _, stage in result.influence.groupby("term", sort=False)]
    figure, panels = _panels(max(len(stages) - 1, 1), 2, 5, 2.4)
    if len(stages) == 1:
        for panel in panels:
            panel.remove()
        figure.text(0.5, 0.5, "The model has no term but the year.", ha="center")
    for before, after, left, right in zip(stages, stages[1:], panels[::2], panels[1::2], strict=False):
        name = after["term"].iloc[0]
        left.plot(
            before["year"], before["index"], "s--", color=_GREY, markerfacecolor="white", label="Before"
        )
        left.plot(after["year"], after["index"], "o-", color=_DARK, markersize=4, label="After")
        _by_year(left, "Index")
        _title(left, f"Adding {name}")
        right.axhline(1, color=_PALE)
        right.plot(after["year"], after["influence"], "o-", color=_DARK, markersize=4)
        _by_year(right, "Factor on the raw rate")
        _title(right, f"Influence of {name}")
        if left is panels[0]:
            left.legend(frameon=False, ncols=2)
    for column in (figure.axes[::2], figure.axes[1::2]):  # one scale, so that terms can be compared
        limits = np.array([panel.get_ylim() for panel in column])
        for panel in column:
            panel.set_ylim(limits.min(), limits.max())
    return figure
