"""What a catch-at-age fit says about its reference points: their years, and which are missing or stale."""

import numpy as np

from jjm.blocks.reference_points import HIGHEST_REPLACEMENT_F
from jjm.engine.definition.model import Findings
from jjm.models.catch_at_age.reference_points import HIGHEST_F, keeps_first_m
from jjm.models.catch_at_age.replacement import Status
from jjm.models.catch_at_age.setup import Setup

FAR = 0.1  # a reference point is far from the last year's if it differs by this share


def review(fit: Findings) -> list[str]:
    notes = []
    for s, stock in enumerate(fit.model.coords["stock"]):
        if np.isfinite(fit.derived_values["ssb"][s]).all():  # else the verdict says that it is not finite
            notes += _missing(fit, s, stock) + _far_from_the_last_year(fit, s, stock)
    return notes


def _spans(years: np.ndarray) -> str:
    runs = np.split(years, np.flatnonzero(np.diff(years) > 1) + 1)
    return ", ".join(f"{run[0]}–{run[-1]}" if run.size > 1 else str(run[0]) for run in runs)


def _biology_years(setup: Setup, last_year: int) -> str:
    count = min(setup.biology_years, int(setup.last) + 1)
    return _spans(np.arange(last_year - count, last_year) + 1)


def _selectivity_years(setup: Setup, last_year: int, averaged: int) -> str:
    count = min(averaged, int(setup.last))
    return _spans(np.arange(last_year - count, last_year)) if count else str(last_year)


def projected_conditions(setup: Setup, last_year: int) -> str:
    return (
        f"Projections take the M, weights and maturity of {_biology_years(setup, last_year)} and the "
        f"selectivity of {_selectivity_years(setup, last_year, setup.future_selectivity_years)}."
    )


def all_conditions(setup: Setup, last_year: int) -> str:
    """Which years the current reference points and the projections average."""
    biology = f"M, weights and maturity of {_biology_years(setup, last_year)}"
    if keeps_first_m(setup):
        biology = f"M of {last_year - int(setup.last)}, the weights and maturity of {last_year}"
    selectivity = _selectivity_years(setup, last_year, setup.msy_selectivity_years)
    current = f"Current reference points take the {biology} and the selectivity of {selectivity}."
    return f"{current} {projected_conditions(setup, last_year)}"


def _missing(fit: Findings, s: int, stock: str) -> list[str]:
    values, years = fit.derived_values, np.asarray(fit.model.coords["year"])
    limit, when, notes = f"for F between 0 and {HIGHEST_F:g}", [], []
    lacking = years[np.isnan(values["msy"][s]) & (years <= fit.model.last_year)]
    if lacking.size:
        when.append(f"in {_spans(lacking)}")
    if np.isnan(values["current_msy"][s]):
        when.append("under current conditions")
    if np.isnan(values["projection_msy"][s]):
        when.append("under those of projections")
    if when:
        notes.append(
            f"The yield curve of {stock} has no maximum {limit} {' or '.join(when)}, "
            "so MSY, Fmsy, Bmsy and the ratios to them are missing there."
        )
    titles = {"f35": "F35%", "f40": "F40%", "f01": "F0.1"}
    unmet = [title for name, title in titles.items() if np.isnan(values[name][s])]
    if unmet:
        notes.append(f"{stock} has no {' or '.join(unmet)} {limit}.")
    if fit.detail_values["replacement_status"][s] == Status.NO_ROOT:
        notes.append(
            f"The SSB of {stock} would grow at any F up to {HIGHEST_REPLACEMENT_F:g}, so its "
            "replacement_yield is only the catch at that F."
        )
    return notes


def _far_from_the_last_year(fit: Findings, s: int, stock: str) -> list[str]:
    setup: Setup = fit.model.data["setup"]
    values = fit.derived_values
    own = {f"current_{name}": values[name][s, setup.last] for name in ("fmsy", "bmsy", "msy")}
    own |= {name: values[f"last_year_{name}"][s] for name in ("f35", "f40", "f01")}
    pairs = [
        f"{name} is {_figure(values[name][s])} against {_figure(last)}"
        for name, last in own.items()
        if abs(values[name][s] - last) > FAR * last
    ]
    if not pairs:
        return []
    return [
        f"The current reference points of {stock} rest on {_differences(fit, s)}, and are far from those "
        f"under the conditions of {fit.model.last_year}: {', '.join(pairs)}. "
        "An Fmsy scenario uses projection_fmsy."
    ]


def _differences(fit: Findings, s: int) -> str:
    """How current conditions differ from the last year's."""
    setup: Setup = fit.model.data["setup"]
    m, last_year, causes = fit.detail_values["natural_mortality"][s], fit.model.last_year, []
    if setup.biology_years > 1:
        causes.append(f"the mean biology of {_biology_years(setup, last_year)} (biology_years)")
    if keeps_first_m(setup) and not np.allclose(m[0], m[setup.last]):
        causes.append(f"the first year's M ({m[0].mean():.3g}, now {m[setup.last].mean():.3g})")
    count = min(setup.msy_selectivity_years, int(setup.last))
    selectivity = fit.detail_values["selectivity"][setup.fishery_stock == s]
    if np.ptp(selectivity[:, setup.last - count : setup.last + 1], axis=1).max(initial=0) > 1e-9:
        span = _selectivity_years(setup, last_year, count)
        causes.append(f"the mean selectivity of {span} (msy_selectivity_years)")
    return " and ".join(causes) or "earlier years"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"
