"""The whole statement of a production model."""

from dataclasses import dataclass
from typing import Literal

from jjm.models.catch_driven.spec import ESTIMATED, ONE, SHORTFALL_PENALTY, Errors, Index, Setting
from jjm.models.spec import Floats

Curve = Literal["schaefer", "fox", "pella_tomlinson", "parabola"]
Meaning = Literal["by_curve", "intrinsic"]  # of r; by curve it is intrinsic for Schaefer's, and else Fmsy
SHAPED = ("pella_tomlinson", "parabola")  # the curves that have a parameter p


@dataclass(frozen=True, kw_only=True)
class ProductionSpec:
    kind: Literal["production"] = "production"
    name: str = "production"
    stock: str = "Stock"
    catch_unit: str = "t"
    first_year: int
    catch: Floats  # [years]
    indices: tuple[Index, ...]
    errors: Errors = "lognormal"
    curve: Curve = "schaefer"
    b0: Setting = ESTIMATED
    r: Setting = ESTIMATED
    r_is: Meaning = "by_curve"
    p: Setting = ESTIMATED
    initial_depletion: Setting = ONE
    sigma_process: Setting | None = None  # with it, log biomass is a random effect
    max_exploitation: float = 0.95
    shortfall_penalty: float = SHORTFALL_PENALTY
