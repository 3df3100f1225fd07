"""The report's sections on the fit itself."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from jjm.report import plots, words
from jjm.report.blocks import Section
from jjm.report.estimates import fitted_years, status_draws, with_intervals
from jjm.report.plots.common import NothingToDraw
from jjm.report.plots.observations import compositions_of, series_at_age
from jjm.report.review import series_name

if TYPE_CHECKING:
    from jjm.engine import Fit
    from jjm.engine.sampling.posterior import Posterior

STATUS = (
    "ssb",
    "biomass",
    "recruitment",
    "f",
    "fbar",
    "depletion",
    "ssb_over_unfished",
    "ssb_over_bmsy",
    "f_over_fmsy",
)
_LIMITS = {"lower": "2.5%", "upper": "97.5%"}


def _f_is_fbar(fit: "Fit") -> bool:
    return np.array_equal(fit.derived_values["f"], fit.derived_values["fbar"], equal_nan=True)


def _latest(fit: "Fit", posterior: "Posterior | None") -> pd.DataFrame:
    """The main series in the last fitted year that has them."""
    table = fitted_years(fit, posterior)
    if "year" in fit.model.coords:
        table = table[table["year"] <= fit.model.last_year]
    names = [name for name in STATUS if name in {*table["quantity"]}] or list(table["quantity"].unique())
    latest = table.groupby(["quantity", "stock"], sort=False).tail(1)
    if "fbar" in names and "f" in names and _f_is_fbar(fit):
        names.remove("f")
    return latest.set_index("quantity").loc[names].reset_index()


def worded(
    table: pd.DataFrame, units: Mapping[str, str], name: Callable[..., str] = words.with_unit
) -> pd.DataFrame:
    """With quantities by their titles, and without the column of a lone stock."""
    if "stock" in table and table["stock"].nunique() == 1:
        table = table.drop(columns="stock")
    if "quantity" in table:
        table = table.assign(quantity=[name(each, units) for each in table["quantity"]])
    if "scenario" in table:
        table = table.assign(scenario=table["scenario"].map(words.scenarios(table["scenario"].unique())))
    if "kind" in table:
        table = table.assign(kind=table["kind"].map(words.data_kind))
    return table


def _quadrants(posterior: "Posterior") -> pd.DataFrame:
    rows = []
    for each in status_draws(posterior):
        low, heavy = each.last[0] < 1, each.last[1] > 1
        quadrants = {
            "green": ~low & ~heavy,
            "yellow": low & ~heavy,
            "orange": ~low & heavy,
            "red": low & heavy,
        }
        rows.append(
            {"stock": each.stock, "year": each.year} | {f"p_{k}": v.mean() for k, v in quadrants.items()}
        )
    return pd.DataFrame(rows)


def status(section: Section, fit: "Fit", posterior: "Posterior | None") -> None:
    """From the posterior where there is one, and else from the fit."""
    fit = fit if posterior is None else posterior.fit
    units, others = fit.model.units, with_intervals(fit.quantities, posterior)
    headings = _LIMITS if posterior is None else _LIMITS | {"estimate": "Median"}
    if conditions := getattr(fit.model, "conditions", ""):
        section.say(conditions)
    if posterior is not None:
        section.say("Status is from the posterior: medians and 95% intervals of its draws.")
    section.table("The last year", worded(_latest(fit, posterior), units).rename(columns=headings))
    if len(stocks := fit.model.coords.get("stock", ())) == 1:
        others["label"] = others["label"].replace(str(stocks[0]), "")
    section.table("Reference points and other quantities", worded(others, units).rename(columns=headings))
    reading = "At the left the stock is below Bmsy, and at the top it is fished above Fmsy."
    if posterior is None:
        section.picture("Kobe plot", reading, plots.kobe, fit)
    else:
        section.picture(
            "Kobe plot",
            f"{reading} The corners give each quadrant's probability.",
            plots.posterior_kobe,
            posterior,
        )
        section.table("Probability of each Kobe quadrant", worded(_quadrants(posterior), units))
    ratios = [name for name in ("ssb_over_bmsy", "f_over_fmsy") if name in fit.derived_values]
    if ratios:
        plot = plots.series if posterior is None else plots.posterior_series
        section.picture(
            "Status through time", "", plot, fit if posterior is None else posterior, quantities=ratios
        )


def _summary(fit: "Fit", table: pd.DataFrame) -> pd.DataFrame:
    """One stock's main series side by side, each with its limits."""
    known = list(table["quantity"].unique())
    usual = ("recruitment", "ssb", "biomass", "fbar" if "fbar" in known else "f")
    names = [name for name in usual if name in known] or known[:4]
    if "recruitment" not in known and "biomass" in names and "ssb" in names:  # then they are one and the same
        names.remove("ssb")
    columns = []
    for name in names:
        rows = table[table["quantity"] == name].set_index("year")[["estimate", "lower", "upper"]]
        columns.append(rows.rename(columns=_LIMITS | {"estimate": words.with_unit(name, fit.model.units)}))
    if (
        len(fit.model.coords.get("stock", ())) == 1
        and fit.model.dims.get("catch") == ("fishery", "year")
        and "catch" in fit.detail_values
    ):
        catch = fit.details["catch"].sum("fishery", skipna=False).to_series()
        columns.append(
            catch.rename(words.with_unit("catch", fit.model.units)).reindex(table["year"].unique())
        )
    return (
        pd.concat(columns, axis="columns").sort_index().rename_axis("year").reset_index(allow_duplicates=True)
    )


def yearly_tables(section: Section, fit: "Fit", posterior: "Posterior | None") -> None:
    """What a working group prints."""
    source = fit if posterior is None else posterior.fit
    stocks = list(fitted_years(source, posterior).groupby("stock", sort=False))
    basis = "estimates" if posterior is None else "posterior medians"
    for stock, rows in stocks:
        of = f" of {stock}" if len(stocks) > 1 else ""
        caption = f"Summary{of} by year: {basis} and 95% intervals"
        if posterior is None:
            section.table(caption, _summary(source, rows), folded=False)
        else:  # the fit's catch is no median
            table = _summary(source, rows)
            section.table(
                caption,
                table.drop(columns=words.with_unit("catch", fit.model.units), errors="ignore"),
                folded=False,
            )
    at_age = fit.at_age
    titles = {
        "numbers": words.with_unit("recruitment", fit.model.units, "Numbers at age"),
        "f": f"{words.title('f', fit.model.units)} at age",
    }
    for (name, stock), rows in at_age[at_age["quantity"].isin(list(titles))].groupby(
        ["quantity", "stock"], sort=False
    ):
        wide = rows.pivot(index="year", columns="age", values="estimate").reset_index()
        caption = f"{titles[name]}, {stock}" if len(stocks) > 1 else titles[name]
        section.table(caption, wide, folded=True)


def history(section: Section, fit: "Fit") -> None:
    section.picture("Catch", "As the model takes it.", plots.catch, fit)
    section.picture("The stock through time", "", plots.series, fit)
    section.picture("The stock without fishing", "", plots.unfished, fit)
    section.picture("Stock and recruitment", "", plots.stock_recruit, fit)
    section.picture("Deviations", "Departures from what the model expected.", plots.deviations, fit)
    section.picture("Numbers and F at age", "A bubble's area is the number of fish.", plots.at_age, fit)
    section.picture("Selectivity", "Scaled to a maximum of 1 in each year.", plots.selectivity, fit)
    surplus = "A year's surplus production is its change in biomass plus its catch."
    section.picture("Production", surplus, plots.production, fit)
    section.picture("Yield curve", "At equilibrium, under current conditions.", plots.yield_curve, fit)
    section.picture("Yield per recruit", "", plots.yield_per_recruit, fit)


def fits_to_data(section: Section, fit: "Fit", runs: pd.DataFrame) -> None:
    section.picture("The data", "The years that each fleet has.", plots.data, fit)
    reach = "A bar reaches the line where the standardised residual is within ±1.96."
    section.picture("Indices", reach, plots.indices, fit)
    spread = "The root mean square (RMS) is near 1 where the assumed errors are right."
    section.picture("Residuals of the indices", spread, plots.index_residuals, fit)
    section.picture("Compositions", "Averaged over years.", plots.compositions, fit)
    section.picture("Mean age", "", plots.mean_age, fit)
    section.picture("Mean length", "", plots.mean_length, fit)
    bubbles = "A bubble's area is the size of the standardised residual."
    section.picture("Residuals of the compositions", bubbles, plots.composition_residuals, fit)
    for number, source in enumerate(series_at_age(fit)["source"].unique()):
        section.picture(f"{source}: numbers at age", "", plots.fits_at_age, fit, source, folded=number > 0)
    names = pd.Series([series_name(row) for row in runs.itertuples()], name="series")
    caption = "Runs tests. A small p means too few changes of sign; a composition is tested by its mean"
    section.table(caption, pd.concat([names, runs.drop(columns=["kind", "source", "age"])], axis="columns"))
    try:
        found = compositions_of(fit)
    except NothingToDraw:
        return
    for source, kind in dict.fromkeys((each.source, each.kind) for each in found):
        title = f"{source}: {kind} compositions by year"
        section.picture(title, "", plots.compositions_by_year, fit, source, kind=kind, folded=True)


def details(section: Section, fit: "Fit") -> None:
    parts = fit.components | {"Total": fit.objective}
    section.table(
        "The objective",
        pd.DataFrame({"component": list(map(words.component, parts)), "value": list(parts.values())}),
    )
    table = fit.parameter_table
    leaf = table["parameter"].str.partition("[")[0]
    notable = (leaf.map(leaf.value_counts()) <= 12) | table["status"].isin(["on bound", "confounded"])
    caption = "Parameters" if notable.all() else "Parameters, less the long series that are in parameters.csv"
    section.table(caption, table[notable].replace([float("inf"), -float("inf")], float("nan")), folded=True)
    inputs = pd.DataFrame({"file": list(fit.model.inputs), "SHA-256": list(fit.model.inputs.values())})
    section.table("Input files", inputs, folded=True)


def comparison(section: Section, fits: Mapping[str, "Fit"]) -> None:
    section.picture("The runs' series", "", plots.compare, fits)
    rows = []
    for run, fit in fits.items():
        latest = worded(_latest(fit, None), fit.model.units)
        for row in latest.to_dict("records") if fit.converged else ():
            stock = f", {row['stock']}" if "stock" in row else ""
            rows.append((f"{row['quantity']}{stock}, {row['year']}", run, row["estimate"]))
    if rows:
        table = pd.DataFrame(rows, columns=["quantity", "run", "estimate"])
        table = table.pivot_table("estimate", "quantity", "run", sort=False)
        section.table(
            "The last year of each converged run", table.reset_index(allow_duplicates=True), names=fits
        )
    parts = pd.DataFrame({run: fit.components | {"Total": fit.objective} for run, fit in fits.items()})
    parts = (
        parts.loc[[*parts.index.drop("Total"), "Total"]]
        .rename(index=words.component)
        .rename_axis("component")
    )
    caption = "Objectives, which compare only between runs with the same data, weights and priors"
    section.table(caption, parts.reset_index(allow_duplicates=True), like="objective", names=fits)
