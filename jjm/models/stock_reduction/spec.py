"""The whole statement of a stock reduction model. Ages run from 1, and sexes are female then male."""

from dataclasses import dataclass
from typing import Literal

from jjm.models.catch_driven.spec import ESTIMATED, Errors, Growth, Index, MassUnit, Setting
from jjm.models.spec import Floats


@dataclass(frozen=True, kw_only=True)
class Species:
    name: str
    fishery: str  # several species may share one catch, and with it one exploitation rate
    b0: Setting = ESTIMATED
    M: Setting  # of females
    steepness: Setting
    growth: tuple[Growth, Growth]
    vulnerability: Floats  # [sexes, ages]
    maturity: Floats  # [ages], of females
    male_relative_m: float = 1.0
    year_class_strength: Floats  # [years], by the year of recruitment at age 1
    reference_f: float | None = None  # stands in for F0.1 in MCY and CAY


@dataclass(frozen=True, kw_only=True)
class StockReductionSpec:
    kind: Literal["stock_reduction"] = "stock_reduction"
    name: str = "stock_reduction"
    catch_unit: MassUnit = "t"
    first_year: int
    fisheries: tuple[str, ...]
    catch: Floats  # [fisheries, years]
    species: tuple[Species, ...]
    indices: tuple[Index, ...]
    errors: Errors = "lognormal"
    plus_group: bool = False
    max_exploitation: float = 0.8
    shortfall_penalty: float = 0.0
