"""What each section of the report shows."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jjm.report import plots, words
from jjm.report.blocks import Section
from jjm.report.plots.common import NothingToDraw
from jjm.report.plots.diagnostics import grid_of
from jjm.report.plots.observations import compositions_of
from jjm.report.plots.stock import USUAL

if TYPE_CHECKING:
    from jjm.engine import Fit

STATUS = (
    "ssb",
    "biomass",
    "recruitment",
    "f",
    "depletion",
    "ssb_over_unfished",
    "ssb_over_bmsy",
    "f_over_fmsy",
)
MOST_QUANTITIES = 6  # of a refit's, in its table


def _latest(fit: "Fit") -> pd.DataFrame:
    """The main series in the last fitted year that has them."""
    table = fit.series.dropna(subset="estimate")
    if "year" in fit.model.coords:
        table = table[table["year"] <= fit.model.last_year]
    names = [name for name in STATUS if name in {*table["quantity"]}] or table["quantity"].unique()
    latest = table.groupby(["quantity", "stock"], sort=False).tail(1)
    return latest.set_index("quantity").loc[names].reset_index()


def _worded(
    table: pd.DataFrame, units: Mapping[str, str], name: Callable[..., str] = words.with_unit
) -> pd.DataFrame:
    """With quantities by their titles, and without the column of a lone stock."""
    if "stock" in table and table["stock"].nunique() == 1:
        table = table.drop(columns="stock")
    if "quantity" in table:
        table = table.assign(quantity=[name(each, units) for each in table["quantity"]])
    return table


def status(section: Section, fit: "Fit") -> None:
    units, others = fit.model.units, fit.quantities
    section.table("The last year", _worded(_latest(fit), units))
    if len(stocks := fit.model.coords.get("stock", ())) == 1:
        others["label"] = others["label"].replace(str(stocks[0]), "")
    section.table("Reference points and other quantities", _worded(others, units))
    section.picture(
        "Kobe plot", "Years at the left are below Bmsy, and those at the top above Fmsy.", plots.kobe, fit
    )
    ratios = [name for name in ("ssb_over_bmsy", "f_over_fmsy") if name in fit.derived_values]
    if ratios:
        section.picture("Status through time", "", plots.series, fit, quantities=ratios)


def history(section: Section, fit: "Fit") -> None:
    section.picture("Catch", "As the model takes it.", plots.catch, fit)
    section.picture("The stock through time", "", plots.series, fit)
    section.picture("The stock without fishing", "", plots.unfished, fit)
    section.picture("Stock and recruitment", "", plots.stock_recruit, fit)
    section.picture("Selectivity", "Scaled to a maximum of 1 in each year.", plots.selectivity, fit)
    surplus = "A year's surplus production is its change in biomass plus its catch."
    section.picture("Production", surplus, plots.production, fit)
    section.picture("Yield curve", "At equilibrium, under current conditions.", plots.yield_curve, fit)
    section.picture("Yield per recruit", "", plots.yield_per_recruit, fit)


def fits_to_data(section: Section, fit: "Fit") -> None:
    reach = "A bar reaches the line where the standardised residual is within ±1.96."
    section.picture("Indices", reach, plots.indices, fit)
    spread = "The root mean square (RMS) is near 1 where the assumed errors are right."
    section.picture("Residuals of the indices", spread, plots.index_residuals, fit)
    section.picture("Compositions", "Averaged over years.", plots.compositions, fit)
    section.picture("Mean age", "", plots.mean_age, fit)
    section.picture("Mean length", "", plots.mean_length, fit)
    bubbles = "A bubble's area is the size of the standardised residual."
    section.picture("Residuals of the compositions", bubbles, plots.composition_residuals, fit)
    try:
        found = compositions_of(fit)
    except NothingToDraw:
        return
    for source, kind in dict.fromkeys((each.source, each.kind) for each in found):
        title = f"{source}: {kind} compositions by year"
        section.picture(title, "", plots.compositions_by_year, fit, source, kind=kind, folded=True)


def details(section: Section, fit: "Fit") -> None:
    parts = fit.components | {"Total": fit.objective}
    section.table("The objective", pd.DataFrame({"component": list(parts), "value": list(parts.values())}))
    table = fit.parameter_table
    leaf = table["parameter"].str.partition("[")[0]
    notable = (leaf.map(leaf.value_counts()) <= 12) | table["status"].isin(["on bound", "confounded"])
    caption = "Parameters" + ", less the long series that are in parameters.csv" * (not notable.all())
    section.table(caption, table[notable].replace([float("inf"), -float("inf")], float("nan")), folded=True)
    inputs = pd.DataFrame({"file": list(fit.model.inputs), "SHA-256": list(fit.model.inputs.values())})
    section.table("Input files", inputs, folded=True)


def comparison(section: Section, fits: Mapping[str, "Fit"]) -> None:
    section.picture("The runs' series", "", plots.compare, fits)
    rows = []
    for run, fit in fits.items():
        latest = _worded(_latest(fit), fit.model.units)
        for row in latest.to_dict("records") if fit.converged else ():
            stock = f", {row['stock']}" if "stock" in row else ""
            rows.append((f"{row['quantity']}{stock}, {row['year']}", run, row["estimate"]))
    if rows:
        table = pd.DataFrame(rows, columns=["quantity", "run", "estimate"])
        table = table.pivot_table("estimate", "quantity", "run", sort=False)
        section.table("The last year of each converged run", table.reset_index(allow_duplicates=True))
    parts = pd.DataFrame({run: fit.components | {"Total": fit.objective} for run, fit in fits.items()})
    parts = parts.loc[[*parts.index.drop("Total"), "Total"]].rename_axis("component")
    caption = "Objectives, which compare only between runs with the same data, weights and priors"
    section.table(caption, parts.reset_index(allow_duplicates=True), like="objective")


def _risk_heading(name: str) -> str:
    stem, _, year = name.rpartition("_")
    if year.isdigit():
        return f"{ {'p_above_bmsy': 'P(>Bmsy)', 'ssb': 'SSB'}.get(stem, stem) } {year}"
    return {"p_shortfall": "P(shortfall)", "bmsy": "Bmsy"}.get(name, name)


def _projection(section: Section, result: Any, fit: "Fit | None") -> None:
    section.picture("Projections", "One line for each scenario.", plots.projections, result, fit=fit)
    unit = f", in {fit.model.units['catch']}" if fit and fit.model.units.get("catch") else ""
    if (risk := getattr(result, "risk", None)) is not None:
        for method, rows in _worded(risk, {}).groupby("method", sort=False):
            how = "by the delta method" if method == "delta" else "from simulation (medians)"
            section.table(
                f"Risk table {how}{unit}", rows.drop(columns="method").rename(columns=_risk_heading)
            )
    if (performance := getattr(result, "performance", None)) is not None:
        section.table("Performance over the replicates", _worded(performance, {}), folded=True)


def _profile(section: Section, result: Any, fit: "Fit | None") -> None:
    axes = grid_of(result)
    section.picture("The surface", "", plots.surface, result, fit=fit)
    caption = "Each part above its own minimum" + ", at the lowest cell over the other axes" * (len(axes) > 1)
    for name in axes:
        section.picture(f"Profile of {name}", f"{caption}.", plots.profile, result, along=name)
    section.table("Intervals read off the grid", getattr(result, "intervals", None))


def _retro(section: Section, result: Any, fit: "Fit | None") -> None:
    section.picture("Retrospective", "Refits without the last years.", plots.retro, result, fit=fit)
    if (rho := getattr(result, "rho", None)) is not None:
        main = rho[rho["quantity"].isin(STATUS)]
        section.table(
            "Mohn's rho", _worded(main if len(main) else rho, fit.model.units if fit else {}, words.title)
        )


def _hindcast(section: Section, result: Any, _: Any) -> None:
    caption = "Below a MASE of 1, the model forecasts better than the last observation does."
    section.picture("Hindcast", caption, plots.hindcast, result)
    section.table("Mean absolute scaled error", getattr(result, "mase", None), folded=True)


def _jitter(section: Section, result: Any, _: Any) -> None:
    section.picture("Jitter", "Refits from scattered starts.", plots.jitter, result)
    section.table("The minima found", result.iloc[:, : 5 + MOST_QUANTITIES])


def _francis(section: Section, result: Any, _: Any) -> None:
    section.table("The last iteration", result[result["iteration"] == result["iteration"].max()])


def _self_test(section: Section, result: Any, _: Any) -> None:
    rows = result.dropna(subset="relative_bias").drop(columns=["mean", "bias"], errors="ignore")
    rows = rows[rows["year"].isna() | (rows["year"] == rows.groupby("quantity")["year"].transform("max"))]
    rows = rows[rows.groupby("quantity")["label"].transform("size") <= 3]
    section.table("Refits to simulated data: the last year, and what has no year", rows)


def _sensitivity(section: Section, result: Any, fit: "Fit | None") -> None:
    section.picture("Sensitivity runs", "", plots.compare, result, fit=fit)
    values = [
        name for name in result.columns if name.partition("[")[0] in (*USUAL, "ssb_over_bmsy", "f_over_fmsy")
    ]
    values = [name for name in values if not name.endswith("_se")]
    table = pd.DataFrame(result).filter(["run", "converged", "objective", "parameters", "last_year", *values])
    table[values] = table[values].where(table["converged"], axis="index")
    section.table("The last year of each run", table)


def _bayesian_sensitivity(section: Section, result: Any, fit: "Fit | None") -> None:
    section.picture("Bayesian sensitivity runs", "", plots.bayesian_sensitivity, result, fit=fit)
    section.table("Status and risk in each run", result.table, folded=True)
    section.table("Priors against posteriors", getattr(result, "prior_posterior", None))


def _posterior(section: Section, result: Any, _: Any) -> None:
    about = result.diagnostics
    names = ("chains", "draws", "max_rhat", "min_ess_bulk", "min_ess_tail", "divergences")
    section.table("Diagnostics", pd.DataFrame([{name: about[name] for name in names if name in about}]))
    section.picture("The posterior against the MAP", "", plots.posterior, result)
    section.picture("The posterior's series", "", plots.posterior_series, result)


# In the order of the page.
RESULTS: dict[str, Callable[[Section, Any, "Fit | None"], None]] = {
    "projection": _projection,
    "retro": _retro,
    "hindcast": _hindcast,
    "profile": _profile,
    "intervals": lambda section, result, _: section.table("Profile-likelihood intervals", result),
    "jitter": _jitter,
    "francis": _francis,
    "self_test": _self_test,
    "sensitivity": _sensitivity,
    "posterior": _posterior,
    "bayesian_sensitivity": _bayesian_sensitivity,
}
