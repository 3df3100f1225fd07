"""The report's sections on projections, diagnostics and posteriors."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import pandas as pd

from jjm.report import plots, words
from jjm.report.blocks import Section
from jjm.report.fit_sections import STATUS, worded
from jjm.report.plots.diagnostics import grid_of
from jjm.report.plots.stock import USUAL

if TYPE_CHECKING:
    from jjm.engine import Fit

_EVENTS = {"green": "the green quadrant", "above_bmsy": "a stock above Bmsy", "below_fmsy": "F below Fmsy"}
MOST_QUANTITIES = 6  # of a refit's, in its table


def _projection(section: Section, result: Any, fit: "Fit | None") -> None:
    section.picture("Projections", "One line for each scenario.", plots.projections, result, fit=fit)
    unit = f", in {fit.model.units['catch']}" if fit and fit.model.units.get("catch") else ""
    settings = getattr(result, "settings", {})
    if settings.get("conditions"):
        section.say(str(settings["conditions"]))
    for method, rows in _by_method(result, "risk"):
        # The shortfall is a mean over replicates, since its median is nearly always zero.
        means = ["shortfall"] if method == "simulated" else []
        how = "by the delta method" if method == "delta" else "from simulation (medians and probabilities)"
        section.table(f"Risk table {how}{unit}", rows.drop(columns=means, errors="ignore"))
        if means and "shortfall" in rows and rows["shortfall"].any():
            short = rows.filter(["scenario", "stock", "shortfall"]).rename(
                columns={"shortfall": "mean_shortfall"}
            )
            section.table(f"Catch that could not be taken{unit}", short)
    for method, rows in _by_method(result, "kobe_matrix")[-1:]:
        how = "by the delta method" if method == "delta" else "from simulation"
        if rows["scenario"].nunique() == 1:  # one catch makes no matrix, so show every scenario
            rows = _all_scenarios(dict(_by_method(result, "kobe"))[method])
        for event, own in rows.groupby("probability", sort=False):
            own = own.drop(columns=["probability", "catch"], errors="ignore")
            caption = f"Kobe II matrix, {how}: the probability of {_EVENTS.get(str(event), event)}"
            section.table(caption, own, like="probability")
    for _, rows in _by_method(result, "kobe")[-1:]:
        section.table("Probability of each Kobe quadrant by year", rows, folded=True)
    if (performance := getattr(result, "performance", None)) is not None:
        section.table("Performance over the replicates", worded(performance, {}), folded=True)


def _all_scenarios(kobe: pd.DataFrame) -> pd.DataFrame:
    """The yearly probabilities, in the form of the Kobe II matrix."""
    keys = [name for name in ("stock", "scenario") if name in kobe]
    tables = {event: kobe.pivot_table(f"p_{event}", keys, "year", sort=False) for event in _EVENTS}
    return pd.concat(tables, names=["probability"]).reset_index()


def _by_method(result: Any, name: str) -> list[tuple[str, pd.DataFrame]]:
    """One of a projection's tables, by the delta method and then from simulation."""
    table = getattr(result, name, None)
    if table is None or table.empty:
        return []
    return [
        (str(method), rows.drop(columns="method")) for method, rows in worded(table, {}).groupby("method")
    ]


def _residuals(section: Section, result: Any, _: Any) -> None:
    caption = "Each observation against its prediction from the earlier ones. No pattern should show."
    section.picture("One-step-ahead residuals", caption, plots.residuals, result)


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
            "Mohn's rho", worded(main if len(main) else rho, fit.model.units if fit else {}, words.title)
        )


def _hindcast(section: Section, result: Any, _: Any) -> None:
    caption = "Below a MASE of 1, the model forecasts better than the last observation does."
    section.picture("Hindcast", caption, plots.hindcast, result)
    section.table(
        "Mean absolute scaled error", worded(getattr(result, "mase", pd.DataFrame()), {}), folded=True
    )


def _jitter(section: Section, result: Any, _: Any) -> None:
    section.picture("Jitter", "Refits from scattered starts.", plots.jitter, result)
    section.table("The minima found", result.iloc[:, : 5 + MOST_QUANTITIES])


def _francis(section: Section, result: Any, _: Any) -> None:
    section.table("The last iteration", worded(result[result["iteration"] == result["iteration"].max()], {}))


def _self_test(section: Section, result: Any, _: Any) -> None:
    rows = result.dropna(subset="relative_bias").drop(columns=["mean", "bias"], errors="ignore")
    rows = rows[rows["year"].isna() | (rows["year"] == rows.groupby("quantity")["year"].transform("max"))]
    rows = rows[rows.groupby("quantity")["label"].transform("size") <= 3]
    section.table("Refits to simulated data: the last year, and what has no year", worded(rows, {}))


def _closed_loop(section: Section, result: Any, _: Any) -> None:
    section.picture("Catch rules in a closed loop", "", plots.closed_loop, result)
    section.table("How each rule did", worded(pd.DataFrame(result), {}))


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
    section.table("Status and risk in each run", worded(result.table, {}), folded=True)
    section.table("Priors against posteriors", getattr(result, "prior_posterior", None))


def _posterior(section: Section, result: Any, _: Any) -> None:
    about = result.diagnostics
    names = ("chains", "draws", "max_rhat", "min_ess_bulk", "min_ess_tail", "divergences")
    section.table("Diagnostics", pd.DataFrame([{name: about[name] for name in names if name in about}]))
    section.picture("The posterior against the MAP", "", plots.posterior, result)
    section.picture("The posterior's series", "", plots.posterior_series, result)
    section.picture("Traces", "The chains should overlie each other.", plots.traces, result)
    if (
        result.fit.model.spec is not None and result.fit.model.priors
    ):  # a stored model of one's own has no code
        section.picture(
            "Priors against posteriors",
            "Where they are alike, the data said little.",
            plots.prior_posterior,
            result,
        )


# In the order of the page.
RESULTS: dict[str, Callable[[Section, Any, "Fit | None"], None]] = {
    "projection": _projection,
    "closed_loop": _closed_loop,
    "residuals": _residuals,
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
