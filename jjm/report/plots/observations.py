"""How well a model fits its declared observations: indices, and compositions by age or length."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from jjm.analysis.patterns import is_composition
from jjm.errors import InputError
from jjm.report import style
from jjm.report.estimates import Z95
from jjm.report.plots.common import NothingToDraw, chosen, draws
from jjm.report.style import DARK, PALE, RED, REFERENCE, Figure

if TYPE_CHECKING:
    from jjm.engine import Fit

Sources = str | Iterable[str] | None
MOST_BARS = 200  # in a longer series, intervals would hide the points
LONGEST_GAP = 4  # years
YEARS_IN_COLUMN = 5  # before another column begins
BUBBLE = 16  # square points for a residual of 1
LARGEST_BUBBLE = 6  # a larger residual is drawn at this size, so that it does not cover its neighbours
_FITTED: dict[str, Any] = {"color": RED, "label": "Fitted"}


def _indices(fit: "Fit", sources: Sources) -> list[tuple[str, pd.DataFrame]]:
    """Every series that is neither a catch nor a composition. One without years goes by its order."""
    table = fit.observations
    table = table[table["bin"].isna() & (table["kind"] != "catch")].astype({"source": str})
    names = chosen(sources, table["source"], table["source"].unique(), "index")
    found = []
    for (name, _), rows in table[table["source"].isin(names)].groupby(["source", "data"], sort=False):
        x = rows["year"] if rows["year"].notna().all() else np.arange(len(rows)) + 1
        found.append((name, rows.assign(x=x).sort_values("x", kind="stable")))
    return found


def _along(panel: Axes, rows: pd.DataFrame) -> str:
    style.whole_numbers(panel)
    panel.margins(x=0.05)
    if rows["x"].nunique() == 1:
        panel.set_xlim(rows["x"].iloc[0] - 1.5, rows["x"].iloc[0] + 1.5)
    return "Year" if rows["year"].notna().all() else "Observation"


def _observed(panel: Axes, x: Any, values: Any, lower: Any, upper: Any) -> None:
    many = len(x) > MOST_BARS
    if not many and np.isfinite(lower).any():
        panel.vlines(x, lower, upper, color="#7ea6cf", linewidth=1, label="95% interval")
    panel.plot(x, values, "o", color=DARK, markersize=1.5 if many else 3.5, label="Observed")


def _fitted(panel: Axes, x: Any, values: Any) -> None:
    """The line breaks at a long gap, where the model's course is not known from its ends."""
    x, values = np.asarray(x, float), np.asarray(values, float)
    gaps = np.flatnonzero(np.diff(x) > LONGEST_GAP) + 1
    marks: dict[str, Any] = {
        "marker": "_" if gaps.size or len(x) == 1 else "",
        "markersize": 6,
        "markeredgewidth": 1.5,
    }
    panel.plot(np.insert(x, gaps, np.nan), np.insert(values, gaps, np.nan), **marks, **_FITTED)


@draws("fit")
def indices(fit: "Fit", /, *, sources: Sources = None) -> Figure:
    """Each index and its fitted values. A bar reaches the line where the residual is within ±1.96."""
    found = _indices(fit, sources)
    figure, panels = style.grid(len(found))
    for panel, (name, rows) in zip(panels, found, strict=False):
        observed, expected = rows["observed"].to_numpy(float), rows["expected"].to_numpy(float)
        # A fit keeps standardised residuals and not the errors, which therefore come from the residuals.
        scale, back = (np.log, np.exp) if (np.minimum(observed, expected) > 0).all() else (np.array, np.array)
        reach = Z95 * np.abs((scale(observed) - scale(expected)) / rows["residual"].to_numpy(float))
        _observed(panel, rows["x"], observed, back(scale(observed) - reach), back(scale(observed) + reach))
        _fitted(panel, rows["x"], expected)
        style.label(panel, name, _along(panel, rows), str(rows["kind"].iloc[0]).capitalize() or "Value")
        style.from_zero(panel, estimates=[observed, expected])
    figure.key()
    return figure


@draws("fit")
def index_residuals(fit: "Fit", /, *, sources: Sources = None) -> Figure:
    """Standardised residuals of each index. Their root mean square is near 1 where the errors are right."""
    found = _indices(fit, sources)
    figure, panels = style.grid(len(found), left=0.65)
    residuals = np.concatenate([rows["residual"].to_numpy(float) for _, rows in found])
    limit = 1.1 * np.abs(residuals[np.isfinite(residuals)]).max(initial=2.2)
    for panel, (name, rows) in zip(panels, found, strict=False):
        panel.axhspan(-Z95, Z95, color="#eeeeee", linewidth=0, label="±1.96")
        panel.axhline(0, **REFERENCE)
        panel.vlines(rows["x"], 0, rows["residual"], color=DARK, linewidth=0.8)
        panel.plot(rows["x"], rows["residual"], "o", color=DARK, markersize=3, label="Observed less fitted")
        panel.set_ylim(-limit, limit)
        spread = np.sqrt(np.mean(rows["residual"] ** 2))
        style.label(panel, name, _along(panel, rows), "Standardised residual", note=f"RMS {spread:.2f}")
    figure.key()
    return figure


class Composition(NamedTuple):
    """One source's compositions of one kind."""

    source: str
    kind: str
    years: Any  # [rows]
    bins: Any  # [bins]
    observed: Any  # [rows, bins], as are the next two
    expected: Any
    residual: Any

    @property
    def axis(self) -> str:
        return self.kind.capitalize() or "Bin"


def compositions_of(fit: "Fit", kind: str | None = None, sources: Sources = None) -> list[Composition]:
    table = fit.observations
    table = table[table["data"].isin([name for name in fit.pointwise if is_composition(fit, name)])]
    table = table.astype({"source": str})
    table = table if kind is None else table[table["kind"] == kind]
    names = chosen(sources, table["source"], table["source"].unique(), f"{kind or ''} composition".strip())
    found = []
    for (_, own, name), rows in table[table["source"].isin(names)].groupby(
        ["data", "kind", "source"], sort=False
    ):
        bins = rows["bin"].unique()
        years, *values = (
            rows[column].to_numpy(float).reshape(-1, len(bins))
            for column in ("year", "observed", "expected", "residual")
        )
        years = years[:, 0] if np.isfinite(years).all() else np.arange(len(years)) + 1.0
        used = np.flatnonzero(np.fmax(values[0], values[1]).max(axis=0) > 1e-4)
        kept = slice(used[0], used[-1] + 1) if used.size else slice(None)
        order = np.argsort(years, kind="stable")
        found.append(Composition(name, own, years[order], bins[kept], *(v[order, kept] for v in values)))
    return found


def _edges(bins: Any) -> Any:
    steps = np.diff(bins) if len(bins) > 1 else np.ones(1)
    return np.r_[bins[0] - steps[0] / 2, (bins[1:] + bins[:-1]) / 2, bins[-1] + steps[-1] / 2]


@draws("fit")
def compositions(fit: "Fit", /, *, kind: str | None = None, sources: Sources = None) -> Figure:
    """Observed and fitted proportions by age or length, averaged over years."""
    found = compositions_of(fit, kind, sources)
    figure, panels = style.grid(len(found), left=0.75)
    for panel, each in zip(panels, found, strict=False):
        panel.stairs(each.observed.mean(axis=0), _edges(each.bins), fill=True, color=PALE, label="Observed")
        panel.plot(each.bins, each.expected.mean(axis=0), **_FITTED)
        years = f"{len(each.years)} year{'s' * (len(each.years) > 1)}"
        style.label(panel, each.source, each.axis, "Mean proportion", note=years)
        style.whole_numbers(panel)
        style.from_zero(panel)
    figure.key()
    return figure


@draws("fit")
def compositions_by_year(fit: "Fit", /, source: str | None = None, *, kind: str | None = None) -> Figure:
    """One source's observed and fitted proportions in every year, all on one scale."""
    each, *others = compositions_of(fit, kind, source)
    if others:
        names = ", ".join(f"{one.source} ({one.kind})" for one in (each, *others))
        raise InputError(f"give the source, and if need be the kind, of one of these compositions: {names}")
    across = int(np.clip(-(-len(each.years) // YEARS_IN_COLUMN), 1, 5))
    down = -(-len(each.years) // across)
    columns = [np.arange(len(each.years))[first : first + down] for first in range(0, len(each.years), down)]
    sizes = {"width": max(1.8 * len(columns), 5.0), "height": 0.85 + min(0.55 * down, 14), "left": 0.5}
    figure, panels = style.panels(len(columns), across, right=0.1, **sizes)
    tallest, edges = np.nanmax([each.observed, each.expected]), np.repeat(_edges(each.bins), 2)
    for panel, rows in zip(panels, columns, strict=True):
        floors = -1.08 * tallest * np.arange(len(rows))
        tops = np.pad(np.repeat(each.observed[rows], 2, axis=1), ((0, 0), (1, 1))) + floors[:, None]
        panel.add_collection(PolyCollection([np.c_[edges, top] for top in tops], color=PALE, linewidth=0.4))
        lines = [np.c_[each.bins, fitted] for fitted in each.expected[rows] + floors[:, None]]
        panel.add_collection(LineCollection(lines, color=RED, linewidth=1.1))
        panel.set(xlim=edges[[0, -1]], ylim=(-1.08 * tallest * (down - 0.95), tallest), xlabel=each.axis)
        panel.set_yticks(floors + 0.15 * tallest, [f"{year:.0f}" for year in each.years[rows]])
        panel.tick_params(axis="y", length=0)
        panel.spines["left"].set_visible(False)
        style.whole_numbers(panel)
    panels[0].set_title(style.shortened(each.source, 50))
    observed = f"Observed (a row is {1.08 * tallest:.2f} high)"
    figure.key({observed: Patch(color=PALE), "Fitted": Line2D([], [], color=RED)})
    return figure


def bubbles(panel: Axes, years: Any, bins: Any, residuals: Any) -> None:
    """Residuals by year and age or length, as areas."""
    looks: dict[bool, Any] = {True: {"facecolor": DARK, "alpha": 0.75}, False: {"facecolor": "none"}}
    for above, look in looks.items():
        own = np.isfinite(residuals) & ((residuals > 0) == above)
        sizes = BUBBLE * np.minimum(np.abs(residuals[own]), LARGEST_BUBBLE)
        panel.scatter(years[own], bins[own], sizes, edgecolor=DARK if above else RED, linewidth=0.6, **look)
    style.whole_numbers(panel)
    style.whole_numbers(panel, "y")
    panel.margins(y=0.08)


def bubble_key(figure: Figure, more: str = "more observed than fitted", fewer: str = "fewer") -> None:
    def bubble(size: float) -> Line2D:
        colours: dict[str, Any] = {"color": DARK} if size > 0 else {"color": RED, "markerfacecolor": "none"}
        return Line2D([], [], marker="o", linestyle="", markersize=np.sqrt(BUBBLE * abs(size)), **colours)

    names = {f"+1: {more}": 1, "+3": 3, f"+{LARGEST_BUBBLE} or more": LARGEST_BUBBLE}
    figure.key({name: bubble(size) for name, size in (names | {f"−1: {fewer}": -1, "−3": -3}).items()})


@draws("fit")
def composition_residuals(fit: "Fit", /, *, kind: str | None = None, sources: Sources = None) -> Figure:
    """Bubbles of the standardised residuals, whose area is their size. A cohort runs along a diagonal."""
    found = compositions_of(fit, kind, sources)
    height = float(np.clip(0.8 + 0.1 * max(len(each.bins) for each in found), 2.8, 3.6))
    figure, panels = style.panels(len(found), 1, height=height, left=0.65)
    for panel, each in zip(panels, found, strict=False):
        years, bins = np.meshgrid(each.years, each.bins, indexing="ij")
        bubbles(panel, years, bins, each.residual)
        largest = np.abs(each.residual[np.isfinite(each.residual)]).max(initial=0)
        style.label(panel, each.source, "Year", each.axis, note=f"largest {largest:.1f}")
        panel.set_xlim(min(one.years[0] for one in found) - 1, max(one.years[-1] for one in found) + 1)
    bubble_key(figure)
    return figure


def series_at_age(fit: "Fit") -> pd.DataFrame:
    """The observations that are numbers at age, and not compositions."""
    table = fit.observations.dropna(subset=["bin", "year"]).astype({"source": str})
    return table[table["data"].isin([name for name in fit.pointwise if not is_composition(fit, name)])]


@draws("fit")
def fits_at_age(fit: "Fit", /, source: str | None = None) -> Figure:
    """One source's observed and fitted numbers at each age, on a log scale. By default, the first source."""
    table = series_at_age(fit)
    (source,) = chosen(source, table["source"], table["source"].unique()[:1], "series by age")
    ages = list(table[table["source"] == source].groupby("bin"))
    figure, panels = style.panels(len(ages), 3, height=2.0, left=0.75)
    for panel, (age, rows) in zip(panels, ages, strict=False):
        panel.plot(rows["year"], rows["observed"], "o", color=DARK, markersize=3, label="Observed")
        _fitted(panel, rows["year"], rows["expected"])
        if (rows["observed"] > 0).all():
            style.log_scale(panel)
        style.label(panel, f"{style.shortened(source, 18)}, age {age:g}", "Year")
        style.whole_numbers(panel)
    figure.key()
    return figure


def _sample_sizes(each: Composition) -> Any:
    """The effective sample sizes [rows] that the residuals imply, or NaN unless they are Pearson's."""
    p, misfit = each.expected, each.observed - each.expected
    implied = pd.DataFrame(each.residual**2 * p * (1 - p) / misfit**2).where((p > 0.05) & (p < 0.95))
    size = implied.median(axis="columns").to_numpy()
    alike = (implied.max(axis="columns") / implied.min(axis="columns")).median() < 1.03
    return size if alike else np.full_like(size, np.nan)


def _means(fit: "Fit", kind: str, sources: Sources) -> Figure:
    found = compositions_of(fit, kind, sources)
    if not any(np.isfinite(each.expected).any() for each in found):
        raise NothingToDraw(f"the fitted {kind} compositions are not finite")
    figure, panels = style.grid(len(found), left=0.7)
    for panel, each in zip(panels, found, strict=False):
        observed, fitted = (p @ each.bins / p.sum(axis=1) for p in (each.observed, each.expected))
        variance = each.expected @ each.bins**2 / each.expected.sum(axis=1) - fitted**2
        reach = Z95 * np.sqrt(variance / _sample_sizes(each))
        _observed(panel, each.years, observed, observed - reach, observed + reach)
        _fitted(panel, each.years, fitted)
        along = _along(panel, pd.DataFrame({"x": each.years, "year": each.years}))
        style.label(panel, each.source, along, f"Mean {kind}" + " (years)" * (kind == "age"))
    figure.key()
    return figure


@draws("fit")
def mean_age(fit: "Fit", /, *, sources: Sources = None) -> Figure:
    """Observed and fitted mean age. A multinomial's has 95% intervals, from the effective sample size."""
    return _means(fit, "age", sources)


@draws("fit")
def mean_length(fit: "Fit", /, *, sources: Sources = None) -> Figure:
    """Observed and fitted mean length, with intervals as in `mean_age`."""
    return _means(fit, "length", sources)
