"""Projections."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from jjm.report import style, words
from jjm.report.plots.common import band, chosen, draws, taken, units_of
from jjm.report.plots.stock import by_quantity_and_stock
from jjm.report.style import REFERENCE, Figure

YEARS_OF_HISTORY = 15
MOST_SCENARIOS = 12


def _history(fit: Any, quantity: str, stock: str) -> pd.DataFrame:
    table = fit.series
    if quantity == "catch" and table["stock"].nunique() == 1 and "catch" in fit.detail_values:
        total = fit.details["catch"].sum("fishery", skipna=False)
        return pd.DataFrame({"year": total["year"], "estimate": total})
    return table[(table["quantity"] == quantity) & (table["stock"] == stock)]


@draws("projection")
def projections(
    result: Any,
    /,
    *,
    quantities: str | Iterable[str] | None = None,
    scenarios: str | Iterable[str] | None = None,
    method: str | None = None,
    fit: Any = None,
) -> Figure:
    """Biomass and catch under each scenario, with each one's 95% interval in the last year at the right.

    `method` is "simulated", the default where there are replicates, or "delta". `fit` adds the years before.
    """
    table = result if isinstance(result, pd.DataFrame) else result.series
    table = table[table["quantity"] != "fleet_catch"]
    method = chosen(method, table["method"], ("simulated", "delta"), "method")[0]
    table = table[table["method"] == method].astype({"scenario": str})
    every = list(table["scenario"].unique())
    names = chosen(scenarios, every, every[:MOST_SCENARIOS], "scenario")
    fit = None if fit is None else taken(fit, "fit", "projections")
    measure = getattr(result, "settings", {}).get("measure", "ssb")
    figure, cells = by_quantity_and_stock(table, quantities, units_of(fit), (measure, "catch"), 3.0)
    first, last, risk = table["year"].min(), table["year"].max(), getattr(result, "risk", None)
    titles = words.scenarios(every)
    keys: dict[str, Any] = {}
    others: dict[str, Any] = {}
    for panel, quantity, stock, rows in cells:
        shown = [rows.loc[rows["scenario"].isin(names), "estimate"]]
        past = pd.DataFrame({"year": []}) if fit is None else _history(fit, quantity, stock)
        if len(past := past[past["year"].between(first - YEARS_OF_HISTORY, first - 1)]):
            band(panel, past)
            panel.lines[-1].set(color=style.GREY, linewidth=2.2)
            others["Estimated"] = panel.lines[-1]
            shown.append(past["estimate"])
            panel.axvline(first - 0.5, color=style.FAINT, linewidth=0.8, zorder=0)
        step = (last - first + len(past) + 1) * 0.016
        for n, name in enumerate(names):
            own, look = rows[rows["scenario"] == name], style.line(n, marked=True)
            (keys[titles[name]],) = panel.plot(own["year"], own["estimate"], markevery=[-1], **look)
            end, x = own.iloc[-1], last + step * (n + 1.5)
            panel.plot([x, x], [end["lower"], end["upper"]], color=look["color"], linewidth=1)
            panel.plot(x, end["estimate"], color=look["color"], marker=look["marker"])
        if quantity == measure and isinstance(risk, pd.DataFrame):
            for bmsy in risk.loc[(risk["stock"] == stock) & (risk["method"] == method), "bmsy"][:1].dropna():
                others["Bmsy"] = panel.axhline(bmsy, **REFERENCE)
        left, right = panel.get_xlim()
        panel.set_xticks([year for year in panel.get_xticks() if left <= year <= last])
        panel.set_xlim(left, right)
        style.from_zero(panel, estimates=shown)
    kind = "medians" if method == "simulated" else "delta method"
    note = f"{kind}; bars: 95% in {last}"
    cells[0][0].set_title(note, loc="right", weight="normal", size=8.5, color="#444444")
    figure.key(keys | others)
    if scenarios is None and len(every) > len(names):
        figure.warn(f"Only the first {len(names)} of {len(every)} scenarios are drawn.")
    return figure
