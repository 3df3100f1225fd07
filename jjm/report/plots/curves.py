"""The relations that a fit estimates: stock and recruitment, selectivity, production and yield."""

from typing import TYPE_CHECKING, Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from jjm.report import style, words
from jjm.report.plots.common import NothingToDraw, array, draws, needed
from jjm.report.style import DARK, GREY, REFERENCE, Figure

if TYPE_CHECKING:
    from jjm.engine import Fit

BY_YEAR = ("stock", "year")
MOST_BLOCKS = 6  # a selectivity that changes more often is drawn as a map
LEAST_YIELD = 0.02  # of its maximum: where a yield curve ends
_MSY: dict[str, Any] = {"marker": "D", "color": style.GOLD, "markeredgecolor": "black", "markersize": 7}
_MSY |= {"linestyle": "", "label": "MSY", "zorder": 4}


def _by_time(panel: Axes, x: Any, y: Any, years: Any) -> None:
    """Points that darken with time, joined in order, with the first and last years named."""
    known = np.isfinite(x) & np.isfinite(y)
    x, y, years = x[known], y[known], years[known]
    if not known.any():
        return
    panel.plot(x, y, color=style.FAINT, linewidth=0.7, zorder=1)
    panel.scatter(x, y, 18, years, cmap="Blues", edgecolors=DARK, linewidths=0.5, zorder=3)
    panel.plot([], [], "o", color=style.PALE, markeredgecolor=DARK, label="Years; the later, the darker")
    for i in (0, -1):
        style.name_point(panel, str(years[i]), x[i], y[i])


@draws("fit")
def stock_recruit(fit: "Fit", /) -> Figure:
    """Each year's recruits against their parents' biomass, with the curve of each regime."""
    recruits = needed(fit, "recruitment", *BY_YEAR)
    sizes, curves = array(fit, "curve_ssb"), array(fit, "curve_recruitment")
    parents = (needed if curves is None else array)(fit, "parent_ssb", *BY_YEAR)
    if parents is None:  # recruitment follows the curve, which is then all there is to see
        parents = recruits * np.nan
    stocks, units = [str(each) for each in parents["stock"].to_numpy()], fit.model.units
    figure, panels = style.grid(len(stocks))
    for s, (panel, stock) in enumerate(zip(panels, stocks, strict=False)):
        _by_time(panel, parents[s].to_numpy(), recruits[s].to_numpy(), parents["year"].to_numpy())
        if sizes is not None and curves is not None:
            names = [str(each) for each in sizes[sizes.dims[0]].to_numpy()]  # STOCK, or STOCK,FIRST_YEAR
            own = [r for r, name in enumerate(names) if stock in (name, name.rpartition(",")[0])]
            for n, r in enumerate(own):
                name = f"Curve from {names[r].rpartition(',')[2]}" if len(own) > 1 else "Curve"
                name += f", {stock}" * (len(own) > 1 and len(stocks) > 1)
                panel.plot(sizes[r], curves[r], label=name, **style.line(n + 1))
        elif (expected := array(fit, "expected_recruitment", *BY_YEAR)) is not None:
            order = np.argsort(parents[s].to_numpy())
            panel.plot(parents[s][order], expected[s][order], label="Curve", **style.line(1))
        x, y = words.with_unit("ssb", units), words.with_unit("recruitment", units)
        style.label(panel, stock * (len(stocks) > 1), x, y)
        panel.set_xlim(left=0)
        style.from_zero(panel)
    figure.key()
    return figure


def _selectivity(panel: Axes, values: Any, years: Any, ages: Any) -> Any:
    """Draw one fleet's [years, ages], and return the map if it is one."""
    values = values / values.max(axis=1, keepdims=True)
    starts = np.flatnonzero(np.r_[True, np.abs(np.diff(values, axis=0)).max(axis=1) > 1e-6])
    style.whole_numbers(panel)
    if len(starts) > MOST_BLOCKS:
        style.whole_numbers(panel, "y")
        return panel.pcolormesh(ages, years, values, cmap="Blues", vmin=0, vmax=1, shading="nearest")
    for n, (first, last) in enumerate(zip(starts, [*starts[1:] - 1, len(years) - 1], strict=True)):
        name = f"{years[first]}–{years[last]}" if last > first else str(years[first])
        look = style.line(len(starts) - 1 - n)  # the latest is the solid one
        panel.plot(ages, values[first], label=name, **look)
    rows = -(-len(starts) // 2) if len(starts) > 1 else 0
    panel.set(ylim=(0, 1.05 + 0.14 * rows), yticks=[0, 0.5, 1])
    if rows:
        tight = {"borderaxespad": 0, "borderpad": 0, "labelspacing": 0.15, "columnspacing": 0.8}
        panel.legend(loc="upper left", ncols=2, fontsize=7, handletextpad=0.4, **tight)
    return None


@draws("fit")
def selectivity(fit: "Fit", /) -> Figure:
    """Selectivity at age through time, with a maximum of 1 in each year.

    A fleet with a few blocks has a line for each, and one that changes often has a map. An index that has a
    fishery's selectivity is left out.
    """
    fleets: list[tuple[str, Any]] = []
    for name, dim in (("selectivity", "fishery"), ("index_selectivity", "index")):
        if (found := array(fit, name, dim, "year", "age")) is not None:
            fisheries = [values for _, values in fleets]
            fleets += [
                (f"{values[dim].item()}{' (index)' * (dim == 'index')}", values)
                for values in found
                if not any(np.allclose(values, other, rtol=1e-9) for other in fisheries)
            ]
    if not fleets:
        raise NothingToDraw(f"'{fit.model.name}' reports no selectivity by fishery, year and age")
    figure, panels = style.grid(len(fleets), left=0.7, height=3.4 if len(fleets) == 1 else 2.7)
    for panel, (name, values) in zip(panels, fleets, strict=False):
        image = _selectivity(panel, values.to_numpy(), values["year"].to_numpy(), values["age"].to_numpy())
        style.label(panel, name, "Age", "Selectivity" if image is None else "Year")
    if any(panel.collections for panel in panels):
        swatches = panels[0].fill
        colours = matplotlib.colormaps["Blues"]
        figure.key({f"Selectivity {v:g}": swatches([], [], color=colours(v))[0] for v in (0.1, 0.5, 1.0)})
    return figure


def _current(fit: "Fit", name: str, stock: int) -> float:
    """A reference point under current conditions."""
    for each in (f"current_{name}", *["ssb_msy"] * (name == "bmsy"), name):
        if (found := array(fit, each, "stock")) is not None:
            return float(found[stock])
    return np.nan


def _equilibria(fit: "Fit", name: str) -> list[tuple[Any, Any]]:
    """For each stock, that quantity and the yield at equilibrium, up to the F at which the stock is gone."""
    x, y = (needed(fit, f"equilibrium_{each}", "stock", "curve_point").to_numpy() for each in (name, "yield"))
    return [
        (own[np.isfinite(own + catch)], catch[np.isfinite(own + catch)])
        for own, catch in zip(x, y, strict=True)
    ]


def _surplus(fit: "Fit") -> Any:
    """Each year's change in biomass plus its catch [stocks, years], where the catch is known by stock."""
    biomass, taken = array(fit, "biomass", *BY_YEAR), array(fit, "catch", "fishery", "year")
    if biomass is None or taken is None or len(biomass) > 1:
        return None
    return np.diff(biomass.to_numpy(), append=np.nan) + taken.to_numpy().sum(axis=0)


@draws("fit")
def production(fit: "Fit", /) -> Figure:
    """Equilibrium yield against spawning biomass. With one stock, each year's surplus production too."""
    curves, ssb, surplus = _equilibria(fit, "ssb"), needed(fit, "ssb", *BY_YEAR), _surplus(fit)
    figure, panels = style.grid(len(curves))
    for s, (panel, (x, y)) in enumerate(zip(panels, curves, strict=False)):
        panel.plot(x, y, color=style.RED, label="Equilibrium yield")
        if surplus is not None:
            _by_time(panel, ssb[s].to_numpy(), surplus[s], ssb["year"].to_numpy())
        panel.plot(_current(fit, "bmsy", s), _current(fit, "msy", s), **_MSY)
        panel.axvline(float(ssb[s, -1]), label=f"SSB in {ssb['year'].to_numpy()[-1]}", **REFERENCE)
        if panel.dataLim.y0 < 0:
            panel.axhline(0, color=GREY, linewidth=0.6)
        titles = (
            words.with_unit("ssb", fit.model.units),
            words.with_unit("catch", fit.model.units, "Production"),
        )
        style.label(panel, str(ssb["stock"].to_numpy()[s]) * (len(curves) > 1), *titles)
        panel.set_xlim(left=0)
        style.from_zero(panel)
    figure.key()
    return figure


@draws("fit")
def yield_curve(fit: "Fit", /) -> Figure:
    """Equilibrium yield against F under current conditions, with MSY and the last year's F."""
    curves, f, units = _equilibria(fit, "f"), needed(fit, "f", *BY_YEAR), fit.model.units
    figure, panels = style.grid(len(curves))
    for s, (panel, (x, y)) in enumerate(zip(panels, curves, strict=False)):
        fmsy, known = _current(fit, "fmsy", s), f[s].dropna("year")
        panel.plot(x, y, color=DARK, label="Equilibrium yield")
        panel.plot(fmsy, _current(fit, "msy", s), **_MSY)
        last = float(known[-1]) if known.size else 0.0
        if known.size:
            panel.axvline(last, label=f"Fishing in {known['year'].to_numpy()[-1]}", **REFERENCE)
        end = x[y > LEAST_YIELD * y.max(initial=0)].max(initial=0)
        if (end := max(np.fmin(1.05 * end, 4 * fmsy), 1.1 * last)) > 0:
            panel.set_xlim(0, end)
        titles = words.with_unit("f", units), words.with_unit("catch", units, "Yield")
        style.label(panel, str(f["stock"].to_numpy()[s]) * (len(curves) > 1), *titles)
        style.from_zero(panel)
        panel.set_ylim(bottom=0)
    figure.key()
    return figure


@draws("fit")
def yield_per_recruit(fit: "Fit", /) -> Figure:
    """Yield per recruit against instantaneous F, with F0.1."""
    curves = needed(fit, "yield_per_recruit", "stock", "fishing_mortality")
    figure, panels = style.grid(len(curves))
    for s, (panel, curve) in enumerate(zip(panels, curves, strict=False)):
        panel.plot(curve["fishing_mortality"], curve, color=DARK, label="Yield per recruit")
        if np.isfinite(f01 := _current(fit, "f01", s)):
            panel.axvline(f01, label=words.title("f01"), **REFERENCE)
        y = words.with_unit("yield_per_recruit", fit.model.units, "Yield per recruit")
        style.label(panel, str(curve["stock"].item()) * (len(curves) > 1), "Fishing mortality (per year)", y)
        style.from_zero(panel)
    figure.key()
    return figure
