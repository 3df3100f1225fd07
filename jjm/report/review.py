"""The questions that a reviewer would ask, answered from the diagnostics that were run."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from jjm.report import words
from jjm.report.blocks import Check

if TYPE_CHECKING:
    from jjm.engine import Fit

RHO_RANGE = (-0.15, 0.20)  # the usual rule of thumb for a long-lived stock
RHO_OF = ("ssb", "f", "fbar")
SIGNIFICANT = 0.05
LARGEST_RMS = 1.5  # of standardised residuals
LOWER = 1e-3  # an objective below the fit's by this much is another minimum
LARGEST_BIAS = 0.1
MOST_NAMED = 8


def _listed(items: Iterable[str]) -> str:
    items = list(items)
    more = f"; and {len(items) - MOST_NAMED} more" if len(items) > MOST_NAMED else ""
    return "; ".join(items[:MOST_NAMED]) + more


def _not_run(topic: str, command: str) -> Check:
    return Check(topic, "Not run", f"Run jjm {command} into this folder.")


def _convergence(fit: "Fit") -> Check:
    if not fit.converged:
        return Check("Convergence", "Concern", fit.verdict)
    if fit.covariance_matrix is None and fit.status != "evaluated":
        return Check("Convergence", "Concern", f"{fit.verdict} There are no standard errors.")
    return Check("Convergence", "Passed", fit.verdict)


def _bounds(fit: "Fit") -> Check:
    topic = "Parameters on bounds"
    if not fit.on_bound:
        return Check(topic, "Passed", "None is on a bound.")
    why = "The bound decides these and not the data, and the other errors treat them as known."
    return Check(topic, "Concern", f"{_listed(fit.on_bound)}. {why}")


def _of_stock(name: str, stock: str, several: bool) -> str:
    return f"{words.title(name)} of {stock}" if several else words.title(name)


def _retrospective(retro: Any) -> Check:
    topic, rho = "Retrospective pattern", getattr(retro, "rho", None)
    if rho is None:
        return _not_run(topic, "retro")
    main = rho[rho["quantity"].isin(RHO_OF)] if rho["quantity"].isin(RHO_OF).any() else rho
    if (main["quantity"] == "fbar").any():
        main = main[main["quantity"] != "f"]
    main, several = main.dropna(subset="rho"), rho["stock"].nunique() > 1
    if main.empty:
        return Check(topic, "Concern", "No peel gave a Mohn's ρ.")
    figures = _listed(
        f"{_of_stock(row.quantity, row.stock, several)} {row.rho:+.2f}" for row in main.itertuples()
    )
    usual = "{:+.2f} to {:+.2f}".format(*RHO_RANGE)
    if not main["rho"].between(*RHO_RANGE).all():
        why = "New years revise the estimates in one direction, and will probably revise this year's."
        return Check(topic, "Concern", f"Mohn's ρ is outside {usual}: {figures}. {why}")
    if failed := retro.loc[~retro["converged"], "peel"].nunique():
        return Check(
            topic, "Concern", f"{failed} of the peels did not converge. Mohn's ρ of the rest: {figures}."
        )
    return Check(topic, "Passed", f"Mohn's ρ is within {usual}: {figures}.")


def _prediction(hindcast: Any) -> Check:
    topic, mase = "Prediction skill", getattr(hindcast, "mase", None)
    if mase is None:
        return _not_run(topic, "hindcast")
    mase = mase.dropna(subset="mase")
    if mase.empty:
        return Check(topic, "Not run", "No series had an observation to predict.")
    poor = mase[mase["mase"] > 1]
    if poor.empty:
        return Check(
            topic, "Passed", f"Every series has a MASE below 1; the largest is {mase['mase'].max():.2f}."
        )
    named = _listed(f"{words.series(row.kind, row.source)} {row.mase:.2f}" for row in poor.itertuples())
    lead = f"For {len(poor)} of {len(mase)} series the last observation forecasts better than the model does"
    return Check(topic, "Concern", f"{lead}. MASE: {named}.")


def series_name(row: Any) -> str:
    name = words.series(row.kind, str(row.source))
    return name if pd.isna(row.age) else f"{name}, age {row.age:g}"


def _patterns(runs: pd.DataFrame) -> Check:
    topic, tested = "Patterns in residuals", runs.dropna(subset="p")
    if tested.empty:
        return Check(topic, "Not run", "No series is long enough for a runs test.")
    failed = tested[tested["p"] < SIGNIFICANT]
    if failed.empty:
        return Check(topic, "Passed", f"All {len(tested)} series pass the runs test.")
    named = _listed(f"{series_name(row)} (p = {row.p:.2g})" for row in failed.itertuples())
    lead = f"{len(failed)} of {len(tested)} series fail the runs test, where chance fails one in 20"
    return Check(topic, "Concern", f"{lead}: {named}. The misfit persists from year to year.")


def _spread(runs: pd.DataFrame) -> list[Check]:
    topic, known = "Size of residuals", runs.dropna(subset="rms")
    if known.empty:
        return []
    wide = known[known["rms"] > LARGEST_RMS]
    if wide.empty:
        return [
            Check(topic, "Passed", f"The largest RMS of standardised residuals is {known['rms'].max():.2f}.")
        ]
    named = _listed(f"{series_name(row)} {row.rms:.1f}" for row in wide.itertuples())
    why = "These scatter more than their stated errors allow, so they have too much weight."
    return [Check(topic, "Concern", f"The RMS of standardised residuals should be near 1: {named}. {why}")]


def _residuals(fit: "Fit", runs: pd.DataFrame, one_step_ahead: bool) -> list[Check]:
    if (fit.model.random & fit.model.free).any() and not one_step_ahead:
        why = "Random effects make ordinary residuals look too good. Run jjm residuals into this folder."
        return [Check("Patterns in residuals", "Not run", why)]
    return [_patterns(runs), *_spread(runs)]


def _lower_minimum(fit: "Fit", jitter: Any, profile: Any) -> Check:
    topic = "A lower minimum"
    reached = [objective for objective, _ in fit.ends]
    if jitter is not None:
        reached += list(jitter["objective"])
    for text in getattr(profile, "warnings", ()):
        if text.startswith("A cell reaches"):  # only the profile knows whether its cells compare with the fit
            return Check(topic, "Concern", text)
    lowest = pd.Series(reached, dtype=float).min()
    if lowest < fit.objective - LOWER:
        text = f"A refit reached {lowest:.3f}, below this fit's {fit.objective:.3f}. Try more starts."
        return Check(topic, "Concern", text)
    if jitter is None:
        return _not_run(topic, "jitter")
    starts = getattr(jitter, "starts", pd.DataFrame({"objective": [], "converged": []}))
    same = int(((starts["objective"] - fit.objective).abs() <= LOWER).sum())
    if not same:
        return Check(topic, "Concern", f"None of {len(starts)} scattered starts came back to this minimum.")
    return Check(
        topic, "Passed", f"{same} of {len(starts)} scattered starts came back to it, and none went lower."
    )


def _self_test(table: Any) -> list[Check]:
    if table is None or (rows := table[table["quantity"] == "ssb"].dropna(subset="relative_bias")).empty:
        return []
    last = rows[rows["year"] == rows["year"].max()]
    bias = last["relative_bias"].iloc[last["relative_bias"].abs().argmax()]
    text = f"Refits to simulated data miss the last spawning biomass by a median of {bias:+.0%}."
    return [Check("Self-test", "Concern" if abs(bias) > LARGEST_BIAS else "Passed", text)]


def _sampling(posterior: Any) -> list[Check]:
    if posterior is None:
        return []
    about = posterior.diagnostics
    text = (
        f"R-hat is at most {about['max_rhat']:.3f} and bulk ESS at least {about['min_ess_bulk']:.0f}, "
        f"with {about['divergences']} divergences."
    )
    return [Check("Sampling", "Passed" if posterior.converged else "Concern", text)]


def review(fit: "Fit", results: Mapping[str, Any], runs: pd.DataFrame) -> list[Check]:
    """Concerns first. `results` are those that belong with the fit."""
    checks = [
        _convergence(fit),
        _bounds(fit),
        _lower_minimum(fit, results.get("jitter"), results.get("profile")),
        _retrospective(results.get("retro")),
        _prediction(results.get("hindcast")),
        *_residuals(fit, runs, "residuals" in results),
        *_self_test(results.get("self_test")),
        *_sampling(results.get("posterior")),
    ]
    return sorted(checks, key=lambda check: ("Concern", "Not run", "Passed").index(check.outcome))
