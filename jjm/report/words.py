"""What plots and tables call a model's quantities."""

import re
from collections.abc import Iterable, Mapping

_TITLES = {
    "ssb": "Spawning biomass",
    "biomass": "Biomass",
    "recruitment": "Recruitment",
    "f": "Fishing mortality",
    "catch": "Catch",
    "depletion": "Depletion",
    "ssb_unfished": "SSB without fishing",
    "ssb_over_unfished": "SSB / SSB without fishing",
    "ssb_over_bmsy": "SSB / Bmsy",
    "biomass_over_bmsy": "Biomass / Bmsy",
    "f_over_fmsy": "F / Fmsy",
    "spr": "Spawning potential ratio",
    "b0": "B0",
    "r0": "R0",
    "ssb0": "Unfished SSB",
    "ssb_msy": "SSB at MSY",
    "msy": "MSY",
    "bmsy": "Bmsy",
    "fmsy": "Fmsy",
    "current_msy": "Current MSY",
    "current_bmsy": "Current Bmsy",
    "current_fmsy": "Current Fmsy",
    "current_biomass": "Current biomass",
    "current_depletion": "Current depletion",
    "current_surplus_production": "Current surplus production",
    "replacement_yield": "Replacement yield",
    "f35": "F35%",
    "f40": "F40%",
    "f01": "F0.1",
    "mcy": "MCY",
    "cay": "CAY",
    "cay_equilibrium": "Equilibrium CAY",
    "fbar": "Fbar",
    "fbar35": "F35% as Fbar",
    "fbar40": "F40% as Fbar",
    "fbar01": "F0.1 as Fbar",
    "current_fbar_msy": "Current Fmsy as Fbar",
    "projection_fbar_msy": "Projections' Fmsy as Fbar",
    "projection_fmsy": "Projections' Fmsy",
    "projection_bmsy": "Projections' Bmsy",
    "projection_msy": "Projections' MSY",
    "replacement_f": "F at replacement yield",
    "blim": "Blim",
    "mean_bmsy": "Mean Bmsy of the last ten years",
    "bmsy_over_b0": "Mean Bmsy over B0",
    "ssb_at_f40": "SSB at F40%",
    "last_year_f35": "Last year's F35%",
    "last_year_f40": "Last year's F40%",
    "last_year_f01": "Last year's F0.1",
    "fbar_msy": "Fmsy as Fbar",
    "numbers": "Numbers",
    "numbers_deviation": "Process deviation",
    "q": "Catchability",
    "sigma": "Observation error",
    "length_sigma": "Error of length compositions",
}
POSITIVE = frozenset(_TITLES)  # as a series, each has a lognormal interval
_COMPONENTS = {
    "catch_like": "Catches",
    "age_like_fsh": "Fishery ages",
    "length_like_fsh": "Fishery lengths",
    "sel_like_fsh": "Fishery selectivity penalties",
    "ind_like": "Indices",
    "index": "Indices",
    "age_like_ind": "Index ages",
    "length_like_ind": "Index lengths",
    "sel_like_ind": "Index selectivity penalties",
    "rec_like": "Recruitment",
    "fpen": "Penalty on high F",
    "post_priors_indq": "Priors on catchability",
    "post_priors": "Other priors",
    "residual": "Other penalties",
    "prior": "Priors",
    "laplace": "Integral over random effects",
}
_KINDS = {"age": "age compositions", "length": "length compositions"}
_HEADINGS = {
    "se": "Standard error",
    "sd": "SD",
    "cv": "CV",
    "p": "p",
    "df": "Degrees of freedom",
    "r2": "R²",
    "ss": "Sum of squares",
    "aic": "AIC",
    "rho": "Mohn's ρ",
    "mase": "MASE",
    "rms": "RMS residual",
    "delta": "Above the base fit",
    "label": "Of",
    "q5": "5%",
    "q50": "Median",
    "q95": "95%",
    "prior_q5": "Prior 5%",
    "prior_q50": "Prior median",
    "prior_q95": "Prior 95%",
    "prior_sd": "Prior SD",
    "mean_se": "Mean standard error",
    "pareto_k": "Pareto k",
    "max_rhat": "Largest R-hat",
    "min_ess_bulk": "Least bulk ESS",
    "min_ess_tail": "Least tail ESS",
    "p_above_bmsy": "P(above Bmsy)",
    "p_below_fmsy": "P(below Fmsy)",
    "p_below_blim": "P(below Blim)",
    "p_below_limit": "P(below the limit)",
    "p_shortfall": "P(shortfall)",
    **{f"p_{colour}": f"P({colour})" for colour in ("green", "yellow", "orange", "red")},
    "final_depletion_lower": "2.5%",
    "final_depletion_upper": "97.5%",
    "ssb": "SSB",
    "f": "F",
}
HARVEST_RATE = "harvest rate"
# With weights in kg, as a catch-at-age model's are, the unit of the catch decides that of the numbers.
_NUMBERS = {"kg": "fish", "t": "thousands", "kt": "millions"}


def unit(name: str, units: Mapping[str, str]) -> str:
    if name == "recruitment" and name not in units:
        return _NUMBERS.get(units.get("catch", ""), "")
    return units.get(name, "")


def title(name: str, units: Mapping[str, str] | None = None) -> str:
    if name == "f" and (units or {}).get(name) == HARVEST_RATE:
        return HARVEST_RATE.capitalize()
    return _TITLES.get(name, _plain(name))


def _plain(name: str) -> str:
    """`catch_penalty` as "Catch penalty". A short symbol, or text that is no name in code, stays."""
    if len(name) < 3 or not re.fullmatch(r"[a-z][a-z0-9_]*", name):
        return name
    return name.replace("_", " ").capitalize()


def component(name: str) -> str:
    """A part of the objective, or a source of data as `kind:fleet`."""
    kind, colon, fleet = re.sub(r"^index_(?=[A-Z])", "index:", name).partition(":")
    return series(kind, fleet) if colon else _COMPONENTS.get(name, _plain(name))


def data_kind(kind: str) -> str:
    return _KINDS.get(kind, kind.replace("_", " "))


def series(kind: str, source: str) -> str:
    return source if kind in ("", source.lower()) else f"{source} {data_kind(kind)}"


def heading(name: str) -> str:
    """A column's name, which may end in a year or have a stock in brackets."""
    if labelled := re.fullmatch(r"([a-z]\w*)\[(.*)\]", name):
        return f"{heading(labelled[1])}, {labelled[2]}"
    if dated := re.fullmatch(r"([a-z]\w*)_(\d{4})", name):
        return f"{heading(dated[1])} {dated[2]}"
    return _HEADINGS.get(name) or title(name)


def parameter(name: str) -> str:
    """`log_q[Survey]` as "ln q, Survey"."""
    stem, _, label = name.removesuffix("]").partition("[")
    plain = stem.removeprefix("log_")
    text = _TITLES[plain] if plain in ("b0", "r0") else plain.replace("_", " ")
    return ", ".join(filter(None, [text if plain == stem else f"ln {text}", *label.split(",")]))


def scenarios(names: Iterable[str]) -> dict[str, str]:
    """Each scenario's name with its catches rounded, unless that would make two alike."""

    def rounded(found: re.Match[str]) -> str:
        value = float(found[0])
        return f"{value:,.0f}" if value >= 1000 else f"{value:.4g}"

    short = {
        name: re.sub(r"(?<=[ =/])\d+(\.\d+)?(?=$|[ /])", rounded, name) if name.startswith("Catch ") else name
        for name in map(str, names)
    }
    return short if len(set(short.values())) == len(short) else {name: name for name in short}


def with_unit(name: str, units: Mapping[str, str], words: str = "") -> str:
    """`words` stand in for the quantity's own title."""
    words, measure = words or title(name, units), unit(name, units)
    return f"{words} ({measure})" if measure and measure != words.lower() else words
