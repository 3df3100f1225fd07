"""One-step-ahead residuals, and the deviations of recruitment and other processes."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.special import ndtri

from jjm.report import style, words
from jjm.report.estimates import Z95
from jjm.report.plots.common import NothingToDraw, array, draws
from jjm.report.plots.observations import bubble_key, bubbles
from jjm.report.style import DARK, REFERENCE, Figure

if TYPE_CHECKING:
    import xarray as xr

    from jjm.engine import Fit


def _stems(panel: Axes, years: Any, values: Any) -> None:
    panel.axhline(0, **REFERENCE)
    panel.vlines(years, 0, values, color=DARK, linewidth=0.8)
    panel.plot(years, values, "o", color=DARK, markersize=3)
    style.whole_numbers(panel)


def _quantile_plot(panel: Axes, residual: pd.Series) -> None:
    normal = ndtri((np.arange(len(residual)) + 0.5) / len(residual))
    panel.axline((0, 0), slope=1, **REFERENCE)
    panel.plot(normal, np.sort(residual), ".", color=DARK, markersize=3)
    style.label(panel, "", "Normal quantile", note=f"mean {residual.mean():z.2f}, SD {residual.std():.2f}")


@draws("residuals")
def residuals(result: Any, /) -> Figure:
    """One-step-ahead residuals of each series by year, and against a standard normal."""
    table = pd.DataFrame(result)
    table = table[np.isfinite(table["residual"].astype(float))].fillna({"kind": "", "source": ""})
    if table.empty:
        raise NothingToDraw("there are no residuals to draw")
    series = list(table.groupby(["kind", "source"], sort=False))
    figure, panels = style.panels(2 * len(series), 2, height=2.3, left=0.65)
    figure.axes[0].get_gridspec().set_width_ratios([3, 1.1])  # type: ignore[union-attr]
    figure.subplots_adjust()
    for left, right, ((kind, source), rows) in zip(panels[::2], panels[1::2], series, strict=False):
        dated = rows["year"].notna().all()
        along = rows["year"].to_numpy(float) if dated else np.arange(len(rows)) + 1
        if rows["bin"].notna().all():
            bubbles(left, along, rows["bin"].to_numpy(float), rows["residual"].to_numpy(float))
            up = "Length" if kind == "length" else "Age"
        else:
            left.axhspan(-Z95, Z95, color="#eeeeee", linewidth=0)
            _stems(left, along, rows["residual"])
            up = "Residual"
        style.label(left, words.series(str(kind), str(source)), "Year" if dated else "Observation", up)
        _quantile_plot(right, rows["residual"])
    if table["bin"].notna().any():
        bubble_key(figure, "more observed than predicted")
    return figure


def _deviations(fit: "Fit") -> dict[str, "xr.DataArray"]:
    """By title. A model may report its own, as details whose names end in `_deviation`."""
    found = {}
    for name in fit.detail_values:
        own = array(fit, name)
        if name.endswith("_deviation") and own is not None and "year" in own.dims:
            found[f"{words.title(name)}s"] = own
    recruits, expected = array(fit, "recruitment"), array(fit, "expected_recruitment")
    if "recruitment_deviation" not in fit.detail_values and recruits is not None and expected is not None:
        departure = recruits.copy(data=np.log(recruits / expected))
        if (np.abs(departure) > 1e-6).any():
            found = {"Recruitment deviations": departure} | found
    return found


@draws("fit")
def deviations(fit: "Fit", /) -> Figure:
    """How far recruitment, and any other process, departed from what the model expected, on the log scale."""
    shown = []
    for title, whole in _deviations(fit).items():
        for s in range(whole.sizes.get("stock", 1)):
            own = whole.isel(stock=s, missing_dims="ignore")
            several = whole.sizes.get("stock", 1) > 1
            if (np.abs(own) > 0).any() and own.ndim <= 2:
                shown.append(
                    (f"{title}, {own['stock'].item()}" if several else title, own.transpose("year", ...))
                )
    if not shown:
        raise NothingToDraw(f"'{fit.model.name}' reports no deviations")
    figure, panels = style.panels(len(shown), 1, height=2.6, left=0.75)
    for panel, (title, own) in zip(panels, shown, strict=False):
        years, values = own["year"].to_numpy(), own.to_numpy()
        spread = float(np.sqrt(np.nanmean(values**2)))
        if own.ndim == 1:
            _stems(panel, years, values)
        else:
            years, ages = np.meshgrid(years, own[own.dims[1]], indexing="ij")
            bubbles(panel, years, ages, values / spread)
        up = "Log scale" if own.ndim == 1 else words.title(str(own.dims[1]))
        style.label(panel, title, "Year", up, note=f"RMS {spread:.2f}")
    if any(own.ndim == 2 for _, own in shown):
        bubble_key(figure, "above expectation by one RMS", "below")
    return figure
