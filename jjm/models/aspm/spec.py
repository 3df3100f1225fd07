"""The whole statement of an age-structured production model. Ages run from 0 to a plus group."""

from dataclasses import dataclass, field
from typing import Literal

from jjm.models.catch_driven.spec import (
    ESTIMATED,
    SHORTFALL_PENALTY,
    Errors,
    Growth,
    Index,
    MassUnit,
    Setting,
)
from jjm.models.spec import Floats, Ints

STOCK_SERIES = ("ssb", "recruitment")  # what an index may follow, besides a fleet


@dataclass(frozen=True)
class Period:
    """A fleet's selectivity from a year on: given at age, or else Gaussian at length."""

    first_year: int
    at_age: Floats | None = None
    centre: Setting = ESTIMATED
    width: Setting = ESTIMATED


@dataclass(frozen=True)
class Fleet:
    name: str
    catch: Floats  # [years]; zeros for a survey
    periods: tuple[Period, ...]
    selected_lengths: tuple[float, float]  # selectivity at length is zero outside these
    mean_one_over: tuple[float, float]


@dataclass(frozen=True)
class Lengths:
    """One set of length compositions. Where `sigma` is None it takes its closed form."""

    name: str
    fleet: str
    years: Ints
    proportions: Floats  # [years, bins]
    weight: float = 1.0
    sigma: Setting | None = None


@dataclass(frozen=True, kw_only=True)
class AspmSpec:
    kind: Literal["aspm"] = "aspm"
    name: str = "aspm"
    stock: str = "Stock"
    catch_unit: MassUnit = "t"
    first_year: int
    growth: Growth
    length_cv: float
    length_classes: Floats  # evenly spaced
    length_bins: Floats  # lower edges; the first bin is a minus group and the last a plus group
    maturity: Floats  # [ages]
    fleets: tuple[Fleet, ...]
    indices: tuple[Index, ...]
    lengths: tuple[Lengths, ...] = ()
    errors: Errors = "lognormal"
    b0: Setting = ESTIMATED
    M: Setting
    steepness: Setting
    sigma_r: Setting | None = None
    deviation_years: Ints
    random_deviations: bool = False
    extra_mortality: dict[int, Setting] = field(default_factory=dict)  # the share that dies as a year starts
    max_exploitation: float = 0.95
    shortfall_penalty: float = SHORTFALL_PENALTY
