"""The parts that the specifications of catch-driven models share. Their field names are a stored format."""

from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from jjm.models.spec import Floats, Ints

Errors = Literal["lognormal", "normal", "robust", "sum_of_squares"]
MassUnit = Literal["kg", "t", "kt"]

GRAMS = {"kg": 1e3, "t": 1e6, "kt": 1e9}
LEAST_SIGMA = 1e-3  # keeps the objective finite where a model can fit an index exactly
SHORTFALL_PENALTY = 1e4


@dataclass(frozen=True)
class Prior:
    family: str  # a key of `jjm.priors.FAMILIES`
    settings: dict[str, float]


@dataclass(frozen=True)
class Setting:
    """One parameter, on its natural scale. What is None the model supplies."""

    value: float | None = None
    estimate: bool = False
    lower: float | None = None
    upper: float | None = None
    prior: Prior | None = None


ESTIMATED, ZERO, ONE = Setting(estimate=True), Setting(0.0), Setting(1.0)


@dataclass(frozen=True)
class Index:
    """An index of abundance. Where `q` or `sigma` is None it takes its closed form."""

    name: str
    years: Ints
    values: Floats
    cv: Floats | None = None  # with these, `sigma_add` takes the place of `sigma`
    q: Setting | None = None
    sigma: Setting | None = None
    sigma_add: Setting = ZERO
    sigma_floor: float = LEAST_SIGMA
    q_changes: dict[int, Setting] = field(default_factory=dict)  # from each year on, a ratio to the first q
    timing: float = 0.0  # the share of the year that has passed
    of: tuple[str, ...] = ()  # the species or the fleet whose biomass it follows
    relative_se: bool = False  # its table has standard errors that are unused, since that of a base year is 0


@dataclass(frozen=True)
class Growth:
    """Von Bertalanffy length at age, and weight in grams as a·length^b."""

    linf: float
    k: float
    t0: float
    a: float
    b: float

    def length(self, age: Any) -> Floats:
        return self.linf * -np.expm1(-self.k * np.maximum(age - self.t0, 0.0))

    def weight_of(self, length: Floats, unit: str) -> Floats:
        return self.a * length**self.b / GRAMS[unit]

    def weight(self, age: Any, unit: str) -> Floats:
        return self.weight_of(self.length(age), unit)
