"""Plots of refits: profiles, retrospectives, hindcasts and jitters. Those that failed are left out."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jjm.errors import InputError
from jjm.report import style, words
from jjm.report.plots.common import (
    NothingToDraw,
    band,
    chosen,
    converged_rows,
    draws,
    mention_failures,
    units_of,
)
from jjm.report.plots.stock import by_quantity_and_stock
from jjm.report.style import DARK, RED, REFERENCE, Figure

MOST_LINES = 7  # in a panel of a profile; the parts that change least are summed
MOST_CELLS = 7  # along an axis of a surface, for their values to be written in them
YEARS_BEFORE_PEELS = 15
RISE = "Rise in the objective"


def grid_of(result: pd.DataFrame) -> list[str]:
    """The axes of a profile along which anything varies."""
    return [
        name for name in result.columns[: result.columns.get_loc("objective")] if result[name].nunique() > 1
    ]


def _parts(panel: Axes, best: pd.DataFrame, names: list[str]) -> None:
    """Each part of the objective above its own minimum."""
    parts = best[names] - best[names].min()
    parts = parts[parts.max()[lambda rise: rise > 1e-6].sort_values(ascending=False).index]
    if parts.shape[1] > MOST_LINES:
        rest = parts.iloc[:, MOST_LINES - 1 :]
        total = rest.sum(axis="columns", skipna=False)
        parts = parts.iloc[:, : MOST_LINES - 1].assign(**{f"{rest.shape[1]} others": total - total.min()})
    lines = panel.plot(best["delta"], color="black", linewidth=2.6, marker="o", markersize=4.5, zorder=1.8)
    for n, name in enumerate(parts):
        look = style.line(n + (n > 3), marked=len(best) < 30)  # black is the total's
        lines += panel.plot(parts[name], linewidth=1.2, markersize=3.5, **look)
    # Parts that cancel, as a random effect's density and its Laplace term do, must not flatten the total.
    if panel.dataLim.y1 > (top := max(3 * best["delta"].max(), 5)):
        panel.set_ylim(-0.04 * top, top)
    labels = [f" {style.shortened(words.component(name), 34)}" for name in ("Total", *parts)]
    panel.legend(lines, labels, loc="upper left", bbox_to_anchor=(1, 1.03), fontsize=8, handlelength=3)


@draws("profile")
def profile(result: Any, /, *, along: str | None = None) -> Figure:
    """The objective along an axis of the grid, by component and by source of data, each above its minimum.

    With several axes it follows the lowest cell at each value of `along`, by default the first.
    """
    (along,) = chosen(along, grid_of(result), grid_of(result)[:1], "axis of a grid")
    good = converged_rows(result)
    best = good.loc[good.groupby(along)["objective"].idxmin()].set_index(along)
    best = best.reindex(np.unique(result[along]))  # a failed cell leaves a gap, not a line across it
    groups = {"By component": getattr(result, "components", [])}
    if len(sources := getattr(result, "sources", [])) > 1:
        groups["By source of data"] = sources
    figure, panels = style.panels(len(groups), 1, width=8.5, height=3.2, left=0.75, right=2.8)
    for panel, (title, names) in zip(panels, groups.items(), strict=True):
        _parts(panel, best, list(names))
        limits = getattr(result, "intervals", pd.DataFrame({"name": []}))
        limits = limits[limits["name"] == along]
        note = ""
        if len(limits) and (limits[["lower_status", "upper_status"]] == "found").all(axis=None):
            ends = limits[["lower", "upper"]].iloc[0]
            panel.axvspan(*ends, color="#eeeeee", linewidth=0, zorder=0)
            note = "shaded: 95% interval, {:.3g} to {:.3g}".format(*ends)
        style.label(panel, title if len(names) else "", along, RISE, note=note)
    mention_failures(figure, result, "cells")
    return figure


def _map(panel: Axes, table: pd.DataFrame, *, objective: bool) -> None:
    """`table` has a row for each y and a column for each x, and NaN in a failed cell."""
    x, y, z = table.columns.to_numpy(float), table.index.to_numpy(float), table.to_numpy(float)
    values = np.ma.masked_invalid(z)
    # A root keeps the valley from vanishing under the far corners.
    shown = -np.sqrt(values) if objective else values
    low, high = (shown.min(), shown.max()) if values.count() else (0, 1)
    panel.pcolormesh(x, y, shown, cmap="Blues", shading="nearest", vmin=low, vmax=low + 1.6 * (high - low))
    rows, columns = np.nonzero(values.mask * np.ones_like(z))
    if rows.size:
        panel.plot(x[columns], y[rows], "x", color=RED, markersize=6, label="Did not converge")
    if max(z.shape) <= MOST_CELLS:
        for (row, column), value in np.ndenumerate(z):
            text = f"{value:.1f}" if objective else f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
            if np.isfinite(value):
                panel.text(x[column], y[row], text, ha="center", va="center", size=7.5)
    elif high > low:
        levels: Any = [v for v in (1, 3, 6, 10, 20, 50, 100, 200, 500, 1000, 5000) if v < values.max()]
        lines = panel.contour(
            x, y, values, levels if objective and levels else 6, colors="black", linewidths=0.7
        )
        panel.clabel(lines, fontsize=7.5, fmt=lambda value: f"{value:,.6g}")
    for axis, ticks in ((panel.xaxis, x), (panel.yaxis, y)):
        if len(ticks) <= MOST_CELLS:
            axis.set_ticks(ticks, [f"{tick:.4g}" for tick in ticks])


@draws("profile")
def surface(
    result: Any,
    /,
    *,
    x: str | None = None,
    y: str | None = None,
    quantities: str | Iterable[str] | None = None,
    fit: Any = None,
) -> Figure:
    """The objective over two axes of a grid, such as M and steepness, and the stock's status over the same.

    Any further axis is at its lowest cell. `quantities` are columns of the profile; `fit` lends its units.
    """
    axes, units = grid_of(result), units_of(fit)
    if len(axes) < 2:
        raise NothingToDraw("a surface needs a grid with two axes; jjm.plots.profile draws one")
    (x,) = chosen(x, axes, [name for name in axes if name != y][:1], "axis of a grid")
    (y,) = chosen(y, axes, [name for name in axes if name != x][:1], "axis of a grid")
    if x == y:
        raise InputError(f"x and y are both '{x}'")
    good = converged_rows(result)
    best = good.loc[good.groupby([x, y])["objective"].idxmin()]
    numeric = [name for name in good.select_dtypes("number") if name not in axes]
    usual = [
        n for kind in ("ssb", "ssb_over_bmsy", "f_over_fmsy") for n in numeric if n.split("[")[0] == kind
    ]
    names = ["delta", *(usual if quantities is None else chosen(quantities, numeric, (), "column"))]
    figure, panels = style.panels(len(names), 2, width=9 if len(names) > 1 else 5.5, height=3.5, left=0.75)
    lowest = best.loc[best["objective"].idxmin()]
    for panel, name in zip(panels, names, strict=False):
        table = best.pivot(index=y, columns=x, values=name)
        table = table.reindex(index=np.unique(result[y]), columns=np.unique(result[x]))
        _map(panel, table, objective=name == "delta")
        ring: dict[str, Any] = {
            "markersize": 30 if max(table.shape) <= MOST_CELLS else 9,
            "markerfacecolor": "none",
        }
        panel.plot(lowest[x], lowest[y], "o", color="black", **ring)
        stem, _, stock = name.removesuffix("]").partition("[")
        title = RISE if name == "delta" else words.with_unit(stem, units) + f", {stock}" * bool(stock)
        style.label(panel, title, x, y, note="last year" * (name in usual))
    panels[0].plot([], [], "o", color="black", markersize=9, markerfacecolor="none", label="Lowest cell")
    figure.key()
    mention_failures(figure, result, "cells")
    return figure


def _figure_for(result: Any, table: str, column: str, keys: Mapping[str, Any]) -> float:
    """One value from a table that the result may have beside it."""
    if not isinstance(rows := getattr(result, table, None), pd.DataFrame):
        return np.nan
    values = rows.loc[(rows[list(keys)].fillna("") == pd.Series(keys)).all(axis="columns"), column]
    return float(values.iloc[0]) if len(values) else np.nan


@draws("retro")
def retro(
    result: Any,
    /,
    *,
    quantities: str | Iterable[str] | None = None,
    since: int | None = None,
    fit: Any = None,
) -> Figure:
    """Each peel's series, ending in a point, with Mohn's rho. `fit` lends its units.

    It begins in the year `since`, by default 15 years before the deepest peel ends.
    """
    good = converged_rows(result)
    good = good[good["year"] >= (good["last_year"].min() - YEARS_BEFORE_PEELS if since is None else since)]
    figure, cells = by_quantity_and_stock(good, quantities, units_of(fit))
    colours = style.shades(int(result["peel"].max()) + 1)
    for panel, name, stock, rows in cells:
        for peel, own in rows.dropna(subset="estimate").groupby("peel"):
            last = f"To {own['last_year'].iloc[0]}"
            if peel == 0:
                band(panel, own, last)
                continue
            look: dict[str, Any] = style.line(peel, marked=True) | {
                "color": colours[peel],
                "linestyle": "-",
                "linewidth": 1.1,
            }
            panel.plot(
                own["year"], own["estimate"], markevery=[-1], markeredgecolor="black", label=last, **look
            )
        if np.isfinite(rho := _figure_for(result, "rho", "rho", {"quantity": name, "stock": stock})):
            panel.set_title(
                f"Mohn's ρ = {rho:+.3f}".replace("-", "−"), loc="right", weight="normal", size=8.5
            )
        style.from_zero(panel, estimates=[rows["estimate"]])
    figure.key()
    mention_failures(figure, result, "peels", "peel")
    return figure


@draws("hindcast")
def hindcast(result: Any, /) -> Figure:
    """Each peel's forecast beside what was then observed, for the series that have one, with their MASE."""
    good = converged_rows(result)
    series = [each for each in good.groupby(["kind", "source"], sort=False) if each[1]["scored"].any()]
    if not series:
        raise NothingToDraw("no series has an observation in the years that were forecast")
    figure, panels = style.grid(len(series))
    for panel, ((kind, source), rows) in zip(panels, series, strict=False):
        rows = rows[rows["year"] >= rows.loc[rows["scored"], "year"].min() - 8]
        seen, forecasts = rows.drop_duplicates(["year", "observed"]), rows[rows["scored"]]
        by_age = "age" in rows and rows["age"].notna().any()
        if by_age:
            style.log_scale(panel)
        for _, own in rows.groupby(["peel", "age"] if by_age else "peel"):
            panel.plot(own["year"], own["predicted"], color=RED, linewidth=0.8, label="Fit of a peel")
        panel.plot(seen["year"], seen["observed"], "o", color=DARK, label="Observed")
        look: dict[str, Any] = {"color": RED, "markerfacecolor": "white", "markersize": 5}
        panel.plot(forecasts["year"], forecasts["predicted"], "D", label="Forecast", **look)
        mase = _figure_for(result, "mase", "mase", {"kind": kind, "source": source})
        y = f"Mean {kind}" if kind in ("age", "length") else str(kind).capitalize()
        style.label(panel, source, "Year", y, note=f"MASE {mase:.2f}" * bool(np.isfinite(mase)))
        style.whole_numbers(panel)
        panel.margins(x=0.05)
    figure.key()
    mention_failures(figure, result, "peels", "peel")
    return figure


@draws("jitter")
def jitter(result: Any, /) -> Figure:
    """The objective that each start reached, against the base fit's."""
    if not isinstance(starts := getattr(result, "starts", None), pd.DataFrame):
        raise NothingToDraw("this table lacks the starts of the jitter")
    good, base = converged_rows(starts), (result["objective"] - result["delta"]).iloc[0]
    figure, (panel,) = style.grid(1, height=3.0)
    panel.axhline(0, label="The base fit", **REFERENCE)
    panel.plot(good["start"], good["objective"] - base, "o", color=DARK, label="The minimum reached")
    low, high = panel.get_ylim()
    panel.set_ylim(min(low, -0.5), max(high, 0.5))  # or rounding would look like many minima
    style.label(panel, x="Start", y="Objective less the base fit's")
    style.whole_numbers(panel)
    figure.key()
    mention_failures(figure, starts, "starts")
    return figure
