"""Posteriors against the fit and against their priors, and Bayesian sensitivity runs."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from jjm.report import style, words
from jjm.report.estimates import interval, status_draws
from jjm.report.plots.common import NothingToDraw, chosen, draws, units_of
from jjm.report.plots.stock import by_quantity_and_stock, kobe_ground
from jjm.report.style import DARK, GREY, PALE, RED, Figure

if TYPE_CHECKING:
    from jjm.engine.sampling.posterior import Posterior

MOST_PANELS = 24
USUAL_PANELS = 12
MOST_IN_CLOUD = 2000
_STATUS = ("ssb", "ssb_over_bmsy", "f_over_fmsy")
_BY_STOCK = ("b0", "msy", "current_msy")


def _histogram(panel: Axes, values: Any, title: str) -> tuple[float, float]:
    values = values[np.isfinite(values)]
    low, high = np.quantile(values, [0.002, 0.998]) if values.size else (0.0, 0.0)
    if high - low > 1e-9 * abs(high):
        counts, edges = np.histogram(values, 30, (low, high))
        panel.stairs(counts / values.size / np.diff(edges), edges, fill=True, color=PALE, label="Posterior")
    style.label(panel, title)
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)
    return low, high


def _densities(count: int) -> tuple[Figure, list[Axes]]:
    return style.panels(
        count, 3, width=min(3.0 * count + 2, 9), height=2.0, left=0.25, right=0.25, below=0.35
    )


def _usual(fit: Any, names: list[str], kinds: list[str]) -> list[str]:
    """The last year's status, the stock's size and yield, then the parameters that stand alone."""
    stems = pd.Series([name.partition("[")[0] for name in names])
    table = pd.DataFrame(
        {"name": names, "stem": stems, "kind": kinds, "size": stems.map(stems.value_counts())}
    )
    few, usual = table[table["size"] <= 3], []
    if "year" in fit.model.coords:
        series = fit.series.dropna(subset="estimate")
        series = series[series["quantity"].isin(_STATUS) & (series["year"] <= fit.model.last_year)]
        latest = series.groupby(["quantity", "stock"], sort=False).tail(1)
        usual = [
            f"{row.quantity}[{f'{row.stock},' * bool(row.stock)}{row.year}]" for row in latest.itertuples()
        ]
    usual += [*few.loc[few["stem"].isin(_BY_STOCK), "name"], *few.loc[few["kind"] == "parameter", "name"]]
    return list(dict.fromkeys(usual))[:USUAL_PANELS]


def _named_draws(result: "Posterior", names: str | Iterable[str] | None) -> list[tuple[int, str, Any]]:
    """For each name, its position among the posterior's columns, its title and its draws [chain, draw]."""
    from jjm.engine.sampling.posterior import columns

    fit = result.fit
    values, every, kinds = columns(fit, result.group_data("posterior"))
    stocks, found = fit.model.coords.get("stock", ()), []
    for name in chosen(names, every, _usual(fit, every, kinds), "parameter or derived value"):
        at, (stem, _, label) = every.index(name), name.removesuffix("]").partition("[")
        if kinds[at] == "derived":
            if len(stocks) == 1:
                label = label.removeprefix(str(stocks[0])).lstrip(",")
            name = ", ".join(filter(None, [words.with_unit(stem, fit.model.units), label]))
        else:
            name = words.parameter(name)
        found.append((at, name, values[..., at]))
    return found


@draws("posterior")
def posterior(result: "Posterior", /, *, names: str | Iterable[str] | None = None) -> Figure:
    """Marginal posteriors against the fit (the MAP) and the normal density of its standard error.

    `names` are those of the posterior's table, such as "log_b0" or "ssb[North,2016]".
    """
    from jjm.engine.sampling.posterior import estimated_positions

    fit, shown = result.fit, _named_draws(result, names)
    # In the order of the columns: the estimated elements, then the derived values.
    estimates, errors = (
        np.concatenate(
            [own[estimated_positions(fit)], *(np.ravel(derived[name]) for name in fit.derived_values)]
        )
        for own, derived in ((fit.estimate, fit.derived_values), (fit.errors, fit.derived_errors))
    )
    figure, panels = _densities(len(shown))
    for panel, (at, name, values) in zip(panels, shown, strict=False):
        low, high = _histogram(panel, values.ravel(), name)
        estimate, se = estimates[at], errors[at]
        panel.axvline(estimate, color=RED, label="MAP")
        if se > 0:
            x = np.linspace(min(low, estimate - 3 * se), max(high, estimate + 3 * se), 400)
            density = np.exp(-0.5 * ((x - estimate) / se) ** 2) / se / np.sqrt(2 * np.pi)
            panel.plot(x, density, color=DARK, linestyle="--", linewidth=1.1, label="Normal approximation")
        panel.set_ylim(bottom=0)
    figure.key()
    return figure


@draws("posterior")
def traces(result: "Posterior", /, *, names: str | Iterable[str] | None = None) -> Figure:
    """Each chain's draws in order. Chains that agree overlie each other, with no trend and no long stays."""
    shown = _named_draws(result, names)
    figure, panels = style.panels(len(shown), 3, height=2.0, left=0.75)
    for panel, (_, name, values) in zip(panels, shown, strict=False):
        for number, (chain, colour) in enumerate(zip(values, style.shades(len(values)), strict=True), 1):
            panel.plot(chain, color=colour, linewidth=0.4, alpha=0.8, label=f"Chain {number}")
        style.label(panel, name, "Draw")
    figure.key({str(line.get_label()): Line2D([], [], color=line.get_color()) for line in panels[0].lines})
    return figure


def _quadrant_shares(panel: Axes, x: Any, y: Any) -> None:
    corners = {
        (0.02, 0.97, "left", "top"): (x < 1) & (y > 1),
        (0.98, 0.97, "right", "top"): (x >= 1) & (y > 1),
        (0.02, 0.02, "left", "bottom"): (x < 1) & (y <= 1),
        (0.98, 0.02, "right", "bottom"): (x >= 1) & (y <= 1),
    }
    for (across, up, ha, va), inside in corners.items():
        look: dict[str, Any] = {
            "transform": panel.transAxes,
            "ha": ha,
            "va": va,
            "size": 11,
            "weight": "bold",
        }
        panel.text(across, up, f"{inside.mean():.2f}", **look)


@draws("posterior")
def posterior_kobe(result: "Posterior", /) -> Figure:
    """The last year's draws of SSB/Bmsy and F/Fmsy, each quadrant's probability, and the medians' path."""
    stocks = status_draws(result)
    if not stocks:
        raise NothingToDraw("this posterior has no draws with both Bmsy and Fmsy")
    figure, panels = style.panels(len(stocks), 2, width=5.5 if len(stocks) == 1 else 9, height=4.4, left=0.7)
    for panel, each in zip(panels, stocks, strict=False):
        (x, y), path = each.last, each.medians
        right, top = (
            1.15 * max(1.4, np.nanmax(medians), np.quantile(values, 0.995))
            for medians, values in zip(path, each.last, strict=True)
        )
        kobe_ground(panel, right, top)
        step = -(-len(x) // MOST_IN_CLOUD)
        panel.plot(
            x[::step], y[::step], ".", color=DARK, markersize=2.5, alpha=0.3, label=f"Draws of {each.year}"
        )
        panel.plot(*path, ".-", color="#333333", linewidth=0.7, markersize=4, label="Yearly medians")
        panel.plot(
            *path[:, -1],
            "o",
            color="white",
            markeredgecolor="black",
            markersize=7,
            label=f"Median of {each.year}",
        )
        _quadrant_shares(panel, x, y)
        panel.set_title(each.stock if len(stocks) > 1 else "")
    figure.key()
    return figure


@draws("posterior")
def posterior_series(result: "Posterior", /, *, quantities: str | Iterable[str] | None = None) -> Figure:
    """The posterior's median and 95% interval of each series, against the fit's estimate and interval."""
    from jjm.engine.sampling.groups import variables

    fit = result.fit
    figure, cells = by_quantity_and_stock(fit.series, quantities, fit.model.units)
    for panel, name, stock, rows in cells:
        own = result["posterior"][variables(fit)["derived", name]].transpose("chain", "draw", ..., "year")
        stocks = list(fit.series.query("quantity == @name")["stock"].unique())
        values = own.to_numpy().reshape(-1, len(stocks), own.sizes["year"])[
            :, stocks.index(stock), : len(rows)
        ]
        lower, median, upper = np.quantile(values, [0.025, 0.5, 0.975], axis=0)
        panel.fill_between(rows["year"], lower, upper, color=PALE, linewidth=0, label="Posterior 95%")
        panel.plot(rows["year"], median, color=DARK, label="Posterior median")
        panel.plot(rows["year"], rows["estimate"], label="MAP", **style.line(1))
        for limit in interval(rows) if rows["se"].notna().any() else ():
            panel.plot(rows["year"], limit, ":", color=RED, linewidth=1, label="MAP 95%")
        style.from_zero(panel, estimates=[median, rows["estimate"]])
    figure.key()
    return figure


@draws("posterior")
def prior_posterior(result: "Posterior", /) -> Figure:
    """Each prior's density over the histogram of its posterior. Of many, the first 24 are shown."""
    from jjm.analysis.bayes.priors import marginals

    found = marginals(result)
    figure, panels = _densities(int(np.clip(len(found), 1, MOST_PANELS)))
    if not found:
        panels[0].text(0.5, 0.5, "No estimated parameter has a prior.", ha="center")
        panels[0].set_axis_off()
    for panel, (name, values, grid, density) in zip(panels, found, strict=False):
        low, high = _histogram(panel, values, words.parameter(name))
        # The prior's middle, unless it is so vague that the posterior would shrink to a line.
        ends = np.interp([0.005, 0.995], np.cumsum(density * np.gradient(grid)), grid)
        left, right = np.clip(ends, low - 2 * (high - low), high + 2 * (high - low))
        x = np.linspace(min(left, low), max(right, high), 300)
        panel.plot(x, np.interp(x, grid, density), color=DARK, label="Prior")
        panel.set_ylim(bottom=0)
    figure.key()
    if len(found) > len(panels):
        figure.warn(f"Only the first {len(panels)} of {len(found)} parameters are drawn.")
    return figure


@draws("bayesian_sensitivity")
def bayesian_sensitivity(result: Any, /, *, fit: Any = None) -> Figure:
    """Each run's median and 90% interval, with the probability of each risk.

    A run that did not converge keeps its line, but shows no figures. `fit` lends its units.
    """
    table = result if isinstance(result, pd.DataFrame) else result.table
    runs, units = table.drop_duplicates("run"), units_of(fit)
    place = {run: -i for i, run in enumerate(runs["run"])}
    names = [
        style.shortened(run, 36) + " (not converged)" * (not good)
        for run, good in runs[["run", "converged"]].to_numpy()
    ]
    table = table.fillna({"label": "", "quantity": ""})
    groups = list(table[table["quantity"] != ""].groupby(["quantity", "label"], sort=False))
    sizes = {
        "height": 1.0 + 0.27 * len(runs),
        "left": 0.15,
        "right": 0.8,
        "indent": 0.07 * max(map(len, names)),
    }
    figure, panels = style.panels(max(len(groups), 1), 2, width=9 if len(groups) > 1 else 7, **sizes)
    for panel, ((quantity, label), rows) in zip(panels, groups, strict=False):
        first = panel.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        panel.set_yticks(list(place.values()), names if first else [""] * len(names))
        panel.set_ylim(0.4 - len(runs), 0.6)
        years = rows["year"].dropna().astype(int).unique()
        when = ", ".join(map(str, years)) if len(years) < 3 else "last year"
        several = table.loc[table["quantity"] == quantity, "label"].nunique() > 1
        style.label(panel, ", ".join(filter(None, [words.with_unit(quantity, units), label * several, when])))
        beside: dict[str, Any] = {"transform": panel.get_yaxis_transform(), "va": "center"}
        for run, own in rows[rows["converged"].astype(bool)].groupby("run", sort=False):
            y, row = place[run], own.iloc[0]
            panel.plot([row["q5"], row["q95"]], [y, y], color=DARK)
            face = DARK if row["method"] == "NUTS" else "white"
            panel.plot(row["q50"], y, "o", color=DARK, markerfacecolor=face, markersize=5.5)
            if y == 0:
                panel.axvline(row["q50"], color=GREY, linewidth=0.6, zorder=0)
            panel.text(1.03, y, " ".join(f"{p:.2f}" for p in own["probability"].dropna()), **beside)
        risks = [risk for risk in rows["risk"].dropna().unique() if risk]
        for risk in risks:
            panel.axvline(float(risk[1:]), color=RED, linestyle="--", linewidth=1, zorder=0)
        if not panel.texts:
            panel.set_xticks([])
        if risks:
            panel.text(1.03, 1.02, f"P({', '.join(risks)})", transform=panel.transAxes, color=RED)
    keys = {"Median and 90% interval": Line2D([], [], color=DARK, marker="o")}
    if (table["method"] == "PSIS").any():
        keys["By importance sampling"] = Line2D([], [], color=DARK, marker="o", markerfacecolor="white")
    figure.key(keys)
    return figure
