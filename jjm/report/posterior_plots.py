"""Plots of posteriors against their priors, and of Bayesian sensitivity runs."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

if TYPE_CHECKING:
    from jjm.analysis.bayes.runs import BayesianSensitivity
    from jjm.engine.sampling.posterior import Posterior

_DARK, _PALE, _GREY, _RED = "#004488", "#a6c4e2", "#666666", "#bb5566"
MOST_PANELS = 24
_ACROSS = 4
_TITLES = {
    "ssb": "Spawning biomass",
    "depletion": "Depletion",
    "ssb_over_unfished": "SSB / unfished",
    "b_over_bmsy": "B / Bmsy",
    "ssb_over_bmsy": "SSB / Bmsy",
    "f_over_fmsy": "F / Fmsy",
}


def _grid(count: int, width: float, height: float, margin: float = 0.0) -> tuple[Figure, list[Axes]]:
    down = -(-count // _ACROSS)
    across = -(-count // down)
    figure = Figure(figsize=(max(margin + width * across, 5.5), height * down + 0.4), layout="constrained")
    panels = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.xaxis.set_major_locator(MaxNLocator(4))
    return figure, panels


def plot_prior_posterior(posterior: "Posterior") -> Figure:
    """Each prior's density over the histogram of its posterior. Of many, the first 24 are shown."""
    from jjm.analysis.bayes.priors import marginals

    found = marginals(posterior)
    figure, panels = _grid(max(min(len(found), MOST_PANELS), 1), 3.0, 2.2)
    if not found:
        panels[0].text(0.5, 0.5, "No estimated parameter has a prior.", ha="center")
        panels[0].set_axis_off()
        return figure
    for panel, (name, draws, grid, density) in zip(panels, found, strict=False):
        low, high = np.quantile(draws, [0.002, 0.998])
        counts, edges = np.histogram(draws, 30, (low, high))
        panel.stairs(counts / draws.size / np.diff(edges), edges, fill=True, color=_PALE, label="Posterior")
        # The prior's middle, unless it is so vague that the posterior would shrink to a line.
        ends = np.interp([0.005, 0.995], np.cumsum(density * np.gradient(grid)), grid)
        left, right = np.clip(ends, low - 2 * (high - low), high + 2 * (high - low))
        x = np.linspace(min(left, low), max(right, high), 300)
        panel.plot(x, np.interp(x, grid, density), color=_DARK, label="Prior")
        panel.set_title(name, loc="left", fontsize="medium", parse_math=False)
        panel.set(yticks=[], ylim=(0, None))
        panel.spines["left"].set_visible(False)
    more = f"The first {len(panels)} of {len(found)} parameters" if len(found) > len(panels) else None
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=2, title=more)
    return figure


def plot_bayesian_sensitivity(result: "BayesianSensitivity | pd.DataFrame") -> Figure:
    """Each run's median and 90% interval, with the probability of each risk. It takes the table too.

    A run that did not converge keeps its line, but shows no figures.
    """
    table = result if isinstance(result, pd.DataFrame) else result.table
    runs = table.drop_duplicates("run")
    place = {run: -i for i, run in enumerate(runs["run"])}
    names = [run if good else f"{run} (not converged)" for run, good in runs[["run", "converged"]].to_numpy()]
    groups = list(table.fillna({"label": ""}).groupby(["quantity", "label"], sort=False))[:MOST_PANELS]
    margin = 0.08 * max(map(len, names))
    figure, panels = _grid(max(len(groups), 1), 3.0, 1.0 + 0.3 * len(runs), margin)
    for panel, ((quantity, label), rows) in zip(panels, groups, strict=False):
        first = panel.get_subplotspec().is_first_col()  # type: ignore[union-attr]
        panel.set_yticks(list(place.values()), names if first else [""] * len(names), parse_math=False)
        panel.set_ylim(0.4 - len(runs), 0.6)
        years = rows["year"].dropna().astype(int).unique()
        when = ", ".join(map(str, years)) if len(years) < 3 else "last year"
        title = " ".join(filter(None, [_TITLES.get(quantity, quantity), when]))
        panel.set_title(f"{title}\n{label}".strip(), loc="left", fontsize="medium", parse_math=False)
        for row in rows[rows["converged"].astype(bool)].itertuples():
            y, face = place[row.run], _DARK if row.method == "NUTS" else "white"
            panel.plot([row.q5, row.q95], [y, y], color=_DARK)
            panel.plot(row.q50, y, "o", color=_DARK, markerfacecolor=face)
            if y == 0:
                panel.axvline(row.q50, color=_GREY, linewidth=0.6, zorder=0)
            if isinstance(row.risk, str):
                panel.text(
                    1.02, y, f"{row.probability:.2f}", transform=panel.get_yaxis_transform(), va="center"
                )
        for risk in rows["risk"].dropna().unique():
            panel.axvline(float(risk[1:]), color=_RED, linestyle="--", linewidth=1, zorder=0)
            panel.text(1.1, 1.02, f"P({risk})", transform=panel.transAxes, ha="center", color=_RED)
    keys = {"Median and 90% interval": Line2D([], [], color=_DARK, marker="o")}
    if (table["method"] == "PSIS").any():
        keys["By importance sampling"] = Line2D([], [], color=_DARK, marker="o", markerfacecolor="white")
    figure.legend(keys.values(), keys, loc="outside lower center", ncols=2, frameon=False)
    return figure
