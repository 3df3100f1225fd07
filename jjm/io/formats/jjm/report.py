"""A stock's `_R.rep` file: named blocks, which jjmR reads with `PBSmodelling::readList`."""

import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jjm.engine import Fit
from jjm.io.formats.jjm.control import FORMS
from jjm.io.formats.jjm.fleet_blocks import Block, columns, fishery_blocks, francis_blocks, index_blocks
from jjm.io.formats.jjm.parameters import selected_classes
from jjm.io.formats.jjm.quantities import Quantities
from jjm.io.formats.jjm.reported import SCENARIOS
from jjm.io.formats.jjm.write import token
from jjm.models.catch_at_age.spec import Estimable, Fleet

MISSING = "NA"
_COMPONENTS = (
    *("catch_like", "age_like_fsh", "length_like_fsh", "sel_like_fsh"),
    *("ind_like", "age_like_ind", "length_like_ind", "sel_like_ind"),
    *("rec_like", "fpen", "post_priors_indq", "post_priors"),
)
_NO_CURVE = 999, 99  # expected recruits where R0 is fixed: by year, and along the curve
_CATCH_CV = 0.05  # a constant that the official program reports and uses only in its early phases
# The official phases of the three forms, by kind of fleet and the form in use; None is the fleet's phase.
_PHASES = {
    "fishery": ((None, -1, -1), (-1, None, -1), (-1, -1, None)),
    "survey": ((None, -3, -2), (-1, None, -1), (-3, -3, None)),
}


def number_text(value: float) -> str:
    return f"{value + 0.0:.8g}" if np.isfinite(value) else MISSING


def _lines(content: Any) -> list[str]:
    rows = content if np.ndim(content) == 2 else [np.ravel(content).tolist()]
    rows = rows.tolist() if isinstance(rows, np.ndarray) else rows
    return [" ".join(cell if isinstance(cell, str) else number_text(cell) for cell in row) for row in rows]


def report_text(blocks: Iterable[Block]) -> str:
    """The blocks as text.

    `readList` takes a block that holds NA for text, unless a `$$` line declares its type; simpler readers
    stumble over that line. So such a block is repeated at the end with its type, as `$name$`, which only
    `readList` takes for the same name.
    """
    plain, typed = [], []
    for name, content in blocks:
        lines = _lines(content)
        plain += [f"${name}", *lines]
        if not name.endswith(("_names", "df1", "df2")) and any(MISSING in line for line in lines):
            kind = f"matrix ncol={len(lines[0].split())}" if len(lines) > 1 else "vector"
            typed += [f"${name}$", f"$${kind} mode=numeric", *lines]
    return "\n".join(plain + typed) + "\n"


def _names(fleets: Sequence[Fleet]) -> list[list[str]]:
    # `readList` runs a file as R code if any line starts with one of these words.
    return [[re.sub("^(?=list|structure)", "_", token(fleet.name))] for fleet in fleets]


def _series(found: Quantities, name: str, s: int, years: Any) -> Any:
    """Year, estimate, standard error and interval, for some years of one of the `.std` file's quantities."""
    at = years - found.first_year(name)
    value, error = found.values[name][s, at], found.errors[name][s, at]
    factor = np.exp(2 * np.sqrt(np.log1p((error / value) ** 2)))
    return columns(years, value, error, value / factor, value * factor)


def _stacked(found: Quantities, s: int, years: Any, names: dict[str, str]) -> list[list[Any]]:
    series = {label: _series(found, name, s, years).tolist() for label, name in names.items()}
    return [[label, *rows[y]] for y in range(len(years)) for label, rows in series.items()]


def _series_blocks(found: Quantities, s: int) -> Iterator[Block]:
    spec = found.model.fitted_spec
    years, future = spec.years, spec.last_year + 1 + np.arange(spec.projection_years)
    labels = {
        "Total_Biom_Nofishing": "totbiom_NoFish",
        "SSB0_Dynamic": "Sp_Biom_NoFishRatio",
        "SSB_Nofishing": "Sp_Biom_NoFish",
        "Total_Biom": "totbiom",
        "SSB": "Sp_Biom",
        "Recruits": "recruits",
    }
    has_errors = found.fit.covariance_matrix is not None
    if has_errors:
        yield "df1", _stacked(found, s, years[1:], labels)
    yield "TotBiom_NoFish", _series(found, "totbiom_NoFish", s, years)
    yield "SSB_NoFishR", _series(found, "Sp_Biom_NoFishRatio", s, years[1:])
    yield "TotBiom", _series(found, "totbiom", s, years)
    if future.size:
        scenarios = [f"SSB_fut_{number + 1}" for number in range(SCENARIOS)]
        if has_errors:
            yield "df2", _stacked(found, s, future, {name: name for name in scenarios[:-1]})
        for name in scenarios:
            yield name, _series(found, name, s, future)
        for number, catch in enumerate(found.more["future_catch"][:, s], 1):
            yield f"Catch_fut_{number}", columns(future, catch)
    yield "SSB", _series(found, "Sp_Biom", s, np.arange(found.first_year("Sp_Biom"), spec.last_year + 2))
    yield "R", _series(found, "recruits", s, years)


def _advice_blocks(fit: Fit, found: Quantities, s: int) -> Iterator[Block]:
    more, spec = found.more, found.model.fitted_spec
    years, last = spec.years, spec.last_year
    for name in ("Fmsy_global", "Bmsy_global", "MSY_global", "Fmsy_proj", "Bmsy_proj", "MSY_proj"):
        yield name, found.values[name][s]
    yield "msy_proj_status", 1 if np.isfinite(found.values["Fmsy_proj"][s]) else -1
    for name, count in (("msy", spec.msy_selectivity_years), ("fut", spec.future_selectivity_years)):
        yield f"{name}_sel_years", [max(last - count, spec.first_year), last - 1] if count else [last, last]
    for name in ("sel_msy", "sel_fut", "Ftot_fut"):
        yield name, more[name]
    for name in ("F", "yld", "SSB", "target_SSB", "SSB_residual", "status"):
        yield f"repl_{name}", more[f"repl_{name}"][s]
    yield "repl_years", [last + 1, last + 2]
    for name in ("F40_est", "F35_est"):
        yield name, more[name][s]
    f, ssb = fit.derived_values["f"][s], fit.derived_values["ssb"][s]
    b0 = fit.derived_values["b0"][found.model.setup.regimes.of_year[s, -years.size :]]
    spr, _, fmsy, at_fmsy, msy, bmsy = more["msy_by_year"][:, s]
    yield (
        "msy_mt",
        columns(years, spr, 1 - spr, f / fmsy, fmsy, f, at_fmsy, msy, bmsy / b0, bmsy, b0, ssb, ssb / bmsy),
    )
    spr, unfished, fmsy, at_fmsy, msy, bmsy = more["msy_by_year_first_m"][:, s]
    share = (1 - unfished) / (1 - spr)
    yield (
        "msy_m0",
        columns(years, spr, unfished, share, f / fmsy, fmsy, f, at_fmsy, msy, bmsy, bmsy / b0, ssb / bmsy),
    )


def _recruitment_blocks(fit: Fit, found: Quantities, s: int) -> Iterator[Block]:
    model, more = found.model, found.more
    spec, regimes = model.fitted_spec, model.setup.regimes
    stock, years, first = spec.stocks[s], np.asarray(model.coords["recruit_year"]), regimes.first[s]
    has_curve = np.array([regime.r0_phase > 0 for regime in stock.regimes])
    expected = np.where(has_curve[regimes.of_year[s] - first], more["expected_recruits"][s], _NO_CURVE[0])
    yield "Stock_Rec", columns(years, more["parents"][s], expected, more["all_recruits"][s])
    yield "rec_dev", columns(years, fit.parameters["recruit_deviation"][s])
    spread = []
    for r, regime in enumerate(stock.regimes):
        ssb, recruits = more["curve_ssb"][first + r], more["curve_recruits"][first + r]
        yield f"SR_Curve_years_{r + 1}", regime.curve_years
        yield f"SR_Curve_fit__in_styr_endyr_{r + 1}", [regime.curve_years[0], regime.curve_years[-1]]
        yield (
            f"stock_Rec_Curve_{r + 1}",
            columns(ssb, np.where(ssb > 0, recruits if has_curve[r] else _NO_CURVE[1], 0)),
        )
        spread.append(np.sqrt(np.mean(more["from_curve"][s, np.array(regime.curve_years) - years[0]] ** 2)))
    sigma = np.exp(fit.parameters["log_sigma_r"][regimes.recruitment_set[first : first + len(stock.regimes)]])
    parts = [found.recruitment_penalties(other) for other in range(len(spec.stocks))]
    yield "m_sigmar", spread
    yield "sigmar", sigma
    yield "Rec_Pen", [*sigma, *parts[s]]
    yield "Rec_estimated_in_styr_endyr", [years[0], years[-1]]
    for number, values in enumerate(parts, 1):
        for label, value in zip(("SRR", "pen", "fut"), values, strict=False):
            yield f"rec_like_{label}_stock_{number}", value


def _prior_rows(priors: Iterable[Estimable]) -> list[list[float]]:
    return [[it.value, it.cv, it.phase] for it in priors]


def _regime_blocks(fit: Fit, found: Quantities, s: int) -> Iterator[Block]:
    spec, setup, p = found.model.fitted_spec, found.model.setup, fit.parameters
    own = slice(setup.regimes.first[s], setup.regimes.first[s] + len(spec.stocks[s].regimes))
    walk = found.prior("m_step", setup.mortality.steps[s].any(axis=0))
    sets = [(i, spec.mortality_sets[i].m) for i in setup.regimes.mortality_set[own]]
    by_age = [found.prior("m_offset", setup.mortality.offset[i].any(axis=0)) for i in range(len(p["M"]))]
    yield "Mest", [[found.prior("M", i) + by_age[i] + walk, p["M"][i], it.value, it.cv] for i, it in sets]
    yield "M_prior", _prior_rows(it for _, it in sets)
    for name, prior_name, field, leaf, values in (
        ("Steep", "Steep_Prior", "steepness", "steepness", p["steepness"]),
        ("Sigmar", "sigmarPrior", "sigma_r", "log_sigma_r", np.exp(p["log_sigma_r"])),
    ):
        sets = [(i, getattr(spec.recruitment_sets[i], field)) for i in setup.regimes.recruitment_set[own]]
        yield name, [[found.prior(leaf, i), values[i], it.value, it.cv] for i, it in sets]
        yield prior_name, _prior_rows(it for _, it in sets)
    for i in dict.fromkeys(setup.regimes.growth_set[own].tolist()):
        yield f"P_age2len_{i + 1}", found.more["length_key"][i]
        yield f"age2len_{i + 1}", found.more["length_key"][i]


def _setting_blocks(found: Quantities, fisheries: list[Any], indices: list[Any]) -> Iterator[Block]:
    """The control file's settings, repeated."""
    model, spec = found.model, found.model.fitted_spec
    yield "Model_styr_endyr", [spec.first_year, spec.last_year]
    yield "Projection_years", spec.projection_years
    yield "cv_catchbiomass", _CATCH_CV
    yield "qprior", _prior_rows(index.q for index in indices)
    yield "q_power_prior", _prior_rows(index.q_power for index in indices)
    forms = {fleet: FORMS.index(fleet.selectivity.form) for fleet in spec.fleets}
    first = spec.years == spec.first_year
    rows = [[spec.fisheries.index(it) + 1, forms[it] + 1, *(first * (forms[it] == 0))] for it in fisheries]
    yield "Fsh_sel_opt_fish", rows
    yield "Survey_Sel_Opt_Survey", [[spec.indices.index(it) + 1, forms[it] + 1] for it in indices]
    yield "Fshry_Selages", [selected_classes(model, fleet) for fleet in fisheries]
    yield "Survy_Selages", [selected_classes(model, fleet) for fleet in indices]
    for kind, fleets in (("fishery", fisheries), ("survey", indices)):
        for column, form in enumerate(("age_spec", "logistic", "dble_logistic")):
            phases = [_PHASES[kind][forms[it]][column] or it.selectivity.phase for it in fleets]
            name = f"Phase_for_{form}_{kind}".replace("dble_logistic_survey", "dble_logistic_indy")
            yield name, phases
            if name == "Phase_for_age_spec_survey":
                yield "Phase_survey_Sel_Coffs", [[phase] for phase in phases]


def stock_blocks(fit: Fit, found: Quantities, s: int) -> Iterator[Block]:
    """Every block of the official report for the stock at position `s`."""
    spec, details = found.model.fitted_spec, fit.detail_values
    stock = spec.stocks[s]
    fisheries = [fleet for fleet in spec.fisheries if fleet.stock == stock.name]
    indices = [fleet for fleet in spec.indices if fleet.stock == stock.name]
    if not fit.converged:
        yield "Not_converged", 1
    yield "Yr", spec.years
    yield "Fshry_names", _names(fisheries)
    yield "Index_names", _names(indices)
    parts = [fit.components[name] for name in _COMPONENTS]
    yield "Like_Comp", [*parts, fit.objective - sum(parts), fit.objective]
    yield "Like_Comp_names", [[name] for name in (*_COMPONENTS, "residual", "total")]
    yield "F_Pen", [fit.components["fpen"], 0]
    yield "Num_parameters_Est", found.parameter_count
    yield from _series_blocks(found, s)
    yield "N", columns(spec.years, details["numbers"][s])
    yield "M", details["natural_mortality"][s]
    yield "TotF", details["f_at_age"][s]
    yield "wt_a_pop", stock.weight
    yield "mature_a", stock.maturity
    yield "len_bins", spec.length_bins
    yield "SurvNextYr", [found.values["pred_ind_nextyr"][spec.indices.index(index)] for index in indices]
    yield from _advice_blocks(fit, found, s)
    yield from _recruitment_blocks(fit, found, s)
    yield from _regime_blocks(fit, found, s)
    for fishery in fisheries:
        yield from fishery_blocks(fit, found, fishery)
    for index in indices:
        yield from index_blocks(fit, found, index)
    yield from francis_blocks(fit, spec.fleets)
    yield from _setting_blocks(found, fisheries, indices)
