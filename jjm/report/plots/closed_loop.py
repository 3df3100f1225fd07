"""Catch rules compared in a closed loop."""

from collections.abc import Iterable
from typing import Any

from jjm.report import style
from jjm.report.plots.common import chosen, draws
from jjm.report.plots.stock import by_quantity_and_stock
from jjm.report.style import REFERENCE, Figure

MOST_RULES = 8
RATIO = "assessed_over_true"
SPREAD = 0.55  # of a year, over which the rules' bars are set side by side


@draws("closed_loop")
def closed_loop(
    result: Any, /, *, quantities: str | Iterable[str] | None = None, rules: str | Iterable[str] | None = None
) -> Figure:
    """The true stock, the catch and the assessment's error under each rule: medians and 95% ranges."""
    table = result.series.astype({"scenario": str})
    every = list(table["scenario"].unique())
    names = chosen(rules, every, every[:MOST_RULES], "rule")
    table, about = table[table["scenario"].isin(names)], getattr(result, "settings", {})
    measure = about.get("measure", "ssb")
    usual = (f"{measure}_over_bmsy", "catch", RATIO)
    figure, cells = by_quantity_and_stock(table, quantities, about.get("units", {}), usual, 2.5)
    keys = {}
    for panel, quantity, _, rows in cells:
        for n, name in enumerate(names):
            own, look = rows[rows["scenario"] == name], style.line(n, marked=True)
            year = own["year"] + SPREAD * ((n + 0.5) / len(names) - 0.5)
            panel.vlines(year, own["lower"], own["upper"], color=look["color"], linewidth=0.8, alpha=0.55)
            (keys[name],) = panel.plot(year, own["estimate"], **look)
        if quantity == RATIO:
            panel.axhline(1, **REFERENCE)
            panel.set_ylabel("Assessed / true SSB")
        style.from_zero(panel, estimates=[rows["estimate"]])
    cells[0][0].set_title(
        "medians; bars: 95% of replicates", loc="right", weight="normal", size=8.5, color="#444444"
    )
    figure.key(keys)
    counts = result[result["scenario"].astype(str).isin(names)].drop_duplicates("scenario")
    if failed := counts["failed_refits"].sum():
        figure.warn(
            f"{failed:,} of {counts['refits'].sum():,} refits failed, and kept the year before's advice."
        )
    if rules is None and len(every) > len(names):
        figure.warn(f"Only the first {len(names)} of {len(every)} rules are drawn.")
    return figure
