"""The history and the status of the stock."""

from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Rectangle

from jjm.errors import InputError
from jjm.report import style, words
from jjm.report.estimates import interval
from jjm.report.plots.common import (
    NothingToDraw,
    array,
    band,
    chosen,
    converged_rows,
    draws,
    mention_failures,
    needed,
    styled,
    taken,
    units_of,
)
from jjm.report.style import DARK, REFERENCE, Figure

if TYPE_CHECKING:
    from jjm.engine import Fit

USUAL = ("ssb", "recruitment", "f")
# Kobe's colours, in tints that differ in lightness. Each is (beyond Bmsy, beyond Fmsy).
_QUADRANTS = {(0, 1): "#e9a0a0", (1, 1): "#f9d2a0", (0, 0): "#fdf8cf", (1, 0): "#c3e3c0"}


def _catch(panel: Axes, fit: "Fit") -> dict[str, Any]:
    taken = needed(fit, "catch", "fishery", "year")
    years, fleets = taken["year"].to_numpy(), [str(name) for name in taken["fishery"].to_numpy()]
    tops = np.nancumsum(taken.to_numpy(), axis=0)
    edges = np.append(years, years[-1] + 1) - 0.5
    keys: dict[str, Any] = {}
    for n, (fleet, top) in enumerate(zip(fleets, tops, strict=True)):
        keys[fleet] = panel.stairs(top, edges, baseline=tops[n - 1] if n else 0, fill=True, **style.area(n))
    keys = keys if len(keys) > 1 else {}
    # The bars are the model's catch. Where that is not the reported one, the plot must not hide it.
    rows = fit.observations
    totals = rows[(rows["kind"] == "catch") & rows["bin"].isna()]  # catches at age are numbers, not weights
    reported = totals.groupby("year")["observed"].sum().reindex(years).to_numpy(float)
    if (shortfall := array(fit, "catch_shortfall", "fishery", "year")) is not None:
        reported = tops[-1] + shortfall.to_numpy().sum(axis=0)
    if (off := np.abs(reported - tops[-1]) > 0.03 * tops[-1].max()).any():
        (keys["Reported total"],) = panel.plot(years[off], reported[off], "x", color="black", markersize=4)
    style.label(panel, x="Year", y=words.with_unit("catch", fit.model.units))
    style.whole_numbers(panel)
    style.from_zero(panel)
    return keys


@draws("fit")
def catch(fit: "Fit", /) -> Figure:
    """The catch that the model takes, stacked by fleet, and the reported total where that visibly differs."""
    figure, (panel,) = style.panels(1, height=3.4)
    figure.key(_catch(panel, fit))
    return figure


def by_quantity_and_stock(
    table: pd.DataFrame,
    quantities: Iterable[str] | None,
    units: Mapping[str, str],
    usual: Iterable[str] = USUAL,
    height: float = 2.35,
) -> tuple[Figure, list[tuple[Axes, str, str, pd.DataFrame]]]:
    """Labelled panels, a row for each quantity and a column for each stock, each with its own rows."""
    table = table.dropna(subset="year").fillna({"stock": ""}).astype({"year": float, "estimate": float})
    if (table["quantity"] == "fbar").any():  # where a model names its ages, that is the F that people quote
        usual = ["fbar" if name == "f" else name for name in usual]
    names = chosen(quantities, table["quantity"], usual, "series")
    cells = [
        (name, str(stock), rows)
        for name in names
        for stock, rows in table[table["quantity"] == name].groupby("stock", sort=False)
    ]
    stocks = len({stock for _, stock, _ in cells})
    across = min(stocks, 3) if stocks > 1 else 1 if len(cells) < 4 else 2
    figure, panels = style.panels(len(cells), across, height=3.4 if len(cells) == 1 else height)
    for panel, (name, stock, _) in zip(panels, cells, strict=False):
        style.label(panel, stock * (stocks > 1), "Year", words.with_unit(name, units))
        style.whole_numbers(panel)
        panel.update_datalim([(table["year"].min(), 0), (table["year"].max(), 0)], updatey=False)
        if name.endswith("msy") and "_over_" in name:
            panel.axhline(1, **REFERENCE)
    return figure, [(panel, *cell) for panel, cell in zip(panels, cells, strict=False)]


@draws("fit")
def series(fit: "Fit", /, *, quantities: str | Iterable[str] | None = None) -> Figure:
    """Spawning biomass, recruitment and F, or any other quantities by year, with 95% intervals."""
    figure, cells = by_quantity_and_stock(fit.series, quantities, fit.model.units)
    for panel, _, _, rows in cells:
        band(panel, rows)
        style.from_zero(panel, estimates=[rows["estimate"]])
    if any(rows["se"].notna().any() for *_, rows in cells):
        figure.key()
    else:
        figure.key({"Estimate; this fit has no standard errors": cells[0][0].lines[-1]})
    return figure


def _unfished(panel: Axes, fit: "Fit", number: int) -> None:
    stock, table = needed(fit, "ssb", "stock", "year")["stock"].to_numpy()[number], fit.series
    rows = table[(table["quantity"] == "ssb") & (table["stock"] == str(stock))]
    band(panel, rows)
    level: Any = 0.0
    if (dynamic := array(fit, "ssb_unfished", "stock", "year")) is not None:
        level = dynamic[number].to_numpy()
        panel.plot(dynamic["year"], level, label="Without fishing", **style.line(1))
    else:
        for name in ("ssb0", "b0"):
            if (equilibrium := array(fit, name, "stock")) is not None:
                level = float(equilibrium[number])
                panel.plot(rows["year"], [level] * len(rows), label="Unfished equilibrium", **style.line(1))
                break
    style.label(panel, x="Year", y=words.with_unit("ssb", fit.model.units))
    style.whole_numbers(panel)
    style.from_zero(panel, estimates=[rows["estimate"], level])


@draws("fit")
def unfished(fit: "Fit", /) -> Figure:
    """Spawning biomass beside what it would have been without fishing, or else its unfished equilibrium."""
    stocks = needed(fit, "ssb", "stock", "year")["stock"].to_numpy()
    if not {"ssb_unfished", "ssb0", "b0"} & {*fit.derived_values, *fit.detail_values}:
        raise NothingToDraw(f"'{fit.model.name}' reports neither 'ssb_unfished' nor 'b0'")
    figure, panels = style.panels(len(stocks), 2, height=3.2)
    for number, panel in enumerate(panels):
        _unfished(panel, fit, number)
        panel.set_title(str(stocks[number]) * (len(stocks) > 1))
    figure.key()
    return figure


def _status(fit: "Fit") -> list[tuple[Any, pd.DataFrame]]:
    from jjm.analysis.status import kobe

    names = ["ssb_over_bmsy", "f_over_fmsy"]
    for name in names:
        needed(fit, name, "stock", "year")
    table = kobe(fit)
    table = table[np.isfinite(table[names].astype(float)).all(axis="columns")]
    if table.empty:
        raise NothingToDraw(f"'{fit.model.name}' has no year with both Bmsy and Fmsy")
    return list(table.groupby("stock", sort=False))


def kobe_ground(panel: Axes, right: float, top: float) -> None:
    """The four quadrants and the axes."""
    for (large, heavy), colour in _QUADRANTS.items():
        size = (right - 1 if large else 1, top - 1 if heavy else 1)
        panel.add_patch(Rectangle((large, heavy), *size, facecolor=colour, linewidth=0, zorder=0))
    panel.axhline(1, **REFERENCE)
    panel.axvline(1, **REFERENCE)
    panel.set(xlim=(0, right), ylim=(0, top))
    style.label(panel, x=words.title("ssb_over_bmsy"), y=words.title("f_over_fmsy"))


def _kobe(panel: Axes, rows: pd.DataFrame, *, decades: bool = True) -> dict[str, Any]:
    x, y, years = (rows[name].to_numpy(float) for name in ("ssb_over_bmsy", "f_over_fmsy", "year"))
    across, up = (
        interval(rows.assign(quantity=name, estimate=rows[name], se=rows[f"{name}_se"]))
        for name in ("ssb_over_bmsy", "f_over_fmsy")
    )
    right, top = (
        1.1 * max(1.4, values.max(), min(np.nan_to_num(limits[1][-1]), 2 * values.max()))
        for values, limits in ((x, across), (y, up))
    )
    kobe_ground(panel, right, top)
    panel.plot(x, y, ".-", color="#555555", linewidth=0.7, markersize=4.5, markerfacecolor="black")
    (first,) = panel.plot(
        x[0], y[0], "s", color="white", markeredgecolor="black", markersize=7, clip_on=False
    )
    for line in (([each[-1] for each in across], [y[-1]] * 2), ([x[-1]] * 2, [each[-1] for each in up])):
        panel.plot(*line, color=DARK, linewidth=1.8)
    (last,) = panel.plot(x[-1], y[-1], "o", color=DARK, markeredgecolor="white", markersize=9, clip_on=False)
    named: list[Any] = []
    for i in [-1, 0, *np.flatnonzero((years % 10 == 0) & decades)]:
        place = np.array([x[i] / right, y[i] / top])
        if all((np.abs(place - other) > (0.12, 0.06)).any() for other in named):
            named.append(place)
            style.name_point(panel, f"{years[i]:.0f}", x[i], y[i], weight="bold" if i < 0 else "normal")
    errors = np.isfinite([across[0][-1], up[0][-1]]).any()
    return {"First year": first, "Last year" + ", with 95% intervals" * bool(errors): last}


@draws("fit")
def kobe(fit: "Fit", /) -> Figure:
    """The path of SSB/Bmsy against F/Fmsy."""
    stocks, keys = _status(fit), dict[str, Any]()
    figure, panels = style.panels(len(stocks), 2, width=5.5 if len(stocks) == 1 else 9, height=4.4, left=0.7)
    for panel, (stock, rows) in zip(panels, stocks, strict=False):
        keys |= _kobe(panel, rows)
        panel.set_title(str(stock) * (len(stocks) > 1))
    figure.key(keys)
    return figure


@draws("fit")
def overview(fit: "Fit", /, *, stock: str | None = None) -> Figure:
    """One picture of an assessment: catch, spawning biomass, recruitment (or else F) and status."""
    stocks = [str(each) for each in needed(fit, "ssb", "stock", "year")["stock"].to_numpy()]
    (stock,) = chosen(stock, stocks, stocks[:1], "stock")
    figure, panels = style.panels(4, 2, height=2.8)
    keys = _catch(panels[0], fit)
    _unfished(panels[1], fit, stocks.index(stock))
    third, table = "recruitment" if "recruitment" in fit.derived_values else "f", fit.series
    rows = table[(table["quantity"] == third) & (table["stock"] == stock)]
    band(panels[2], rows)
    style.label(panels[2], x="Year", y=words.with_unit(third, fit.model.units))
    style.whole_numbers(panels[2])
    style.from_zero(panels[2], estimates=[rows["estimate"]])
    if (status := dict(_status(fit)).get(stock)) is not None:
        _kobe(panels[3], status, decades=False)
    of = f", {stock}" * (len(stocks) > 1)
    titles = ("Catch" + ", all stocks" * bool(of), words.title("ssb"), words.title(third, fit.model.units))
    for number, (panel, title) in enumerate(zip(panels, (*titles, "Status"), strict=True)):
        panel.set_title(title + of * bool(number))
    inside: dict[str, Any] = {"fontsize": 7.5, "labelspacing": 0.3, "borderaxespad": 0.1}
    if keys:
        panels[0].legend(keys.values(), [f" {style.shortened(name, 20)}" for name in keys], **inside)
    panels[1].set_ylim(top=1.15 * panels[1].get_ylim()[1])
    panels[1].legend(loc="upper left", ncols=2, columnspacing=1, **inside)
    return figure


def _runs(runs: Any) -> tuple[pd.DataFrame, list[Mapping[str, str]]]:
    """The series of several fits in one table, and each one's units."""
    if isinstance(runs, Mapping):
        named = list(runs.items())
    elif isinstance(runs, Sequence) and runs:
        named = [(Path(each).name if isinstance(each, str | PathLike) else None, each) for each in runs]
    else:
        raise InputError("jjm.plots.compare takes a list or a dict of fits, or what jjm.sensitivity returns")
    tables: dict[str, pd.DataFrame] = {}
    fits = [taken(each, "fit", "compare") for _, each in named]
    for (given, _), fit in zip(named, fits, strict=True):
        name = str(given or fit.model.name)
        name = f"{name} ({len(tables) + 1})" if name in tables else name
        tables[name] = fit.series.assign(run=name, converged=fit.converged)
    return pd.concat(tables.values()), [fit.model.units for fit in fits]


def _on_common_stocks(table: pd.DataFrame) -> pd.DataFrame:
    """A run's only stock, whatever its name, is compared with the others' only stocks or with their sums."""
    alone = table.groupby("run")["stock"].transform("nunique") <= 1
    split = table[~alone]
    whole = alone & ~table["stock"].isin(split["stock"])
    if not whole.any():
        return table
    summed = split[split["quantity"].isin(("ssb", "biomass", "recruitment"))]
    sums = summed.groupby(["run", "quantity", "year"], sort=False)["estimate"].sum(min_count=2).reset_index()
    totals = pd.concat([table[whole], sums]).assign(stock="All stocks")
    return pd.concat([totals, table[~whole]], ignore_index=True)


@styled
def compare(runs: Any, /, *, quantities: str | Iterable[str] | None = None, fit: Any = None) -> Figure:
    """Several runs' series, with the first one's 95% interval.

    `runs` is a list or a dict of fits, or the result of `jjm.sensitivity`, to which `fit` lends its units.
    """
    if isinstance(runs, pd.DataFrame | str | PathLike):
        runs = taken(runs, "sensitivity", "compare")
        if not isinstance(table := getattr(runs, "series", None), pd.DataFrame):
            raise NothingToDraw("these sensitivity runs have no series")
        units = [units_of(fit)]
    else:
        table, units = _runs(runs)
    good, order = converged_rows(table), list(dict.fromkeys(table["run"]))
    good = _on_common_stocks(good)
    shared = {name: unit for name, unit in units[0].items() if all(u.get(name, unit) == unit for u in units)}
    figure, cells = by_quantity_and_stock(good, quantities, shared, (*USUAL, "ssb_over_bmsy"))
    keys, mixed = dict[str | None, Any](), {}
    for panel, name, _, rows in cells:
        for run, own in rows.groupby("run", sort=False):
            if run == order[0] and own["se"].notna().any():
                limits = interval(own)
                keys[None] = panel.fill_between(own["year"], *limits, color=style.PALE, linewidth=0)
            (keys[run],) = panel.plot(own["year"], own["estimate"], **style.line(order.index(run)))
        style.from_zero(panel, estimates=[rows["estimate"]])
        if len(measures := dict.fromkeys(filter(None, (words.unit(name, each) for each in units)))) > 1:
            mixed[name] = f"{words.title(name).lower()} ({', '.join(measures)})"
            panel.set_ylabel(words.title(name))
    figure.key(
        {f"95% interval of {order[0]}" if r is None else r: keys[r] for r in [*order, None] if r in keys}
    )
    if mixed:
        figure.warn(f"The runs differ in the units of {' and '.join(mixed.values())}.")
    mention_failures(figure, table, "runs", "run")
    return figure
