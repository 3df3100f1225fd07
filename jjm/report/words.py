"""What plots and tables call a model's quantities."""

from collections.abc import Mapping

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
}
POSITIVE = frozenset(_TITLES)  # as a series, each has a lognormal interval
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
    return _TITLES.get(name, name)


def with_unit(name: str, units: Mapping[str, str], words: str = "") -> str:
    """`words` stand in for the quantity's own title."""
    words, measure = words or title(name, units), unit(name, units)
    return f"{words} ({measure})" if measure and measure != words.lower() else words
