"""The statement of a catch-at-age model: all that a `.ctl` and `.dat`, or a TOML file and its tables, say.

Y counts the years, A the ages and L the length bins. Ages are ages, never class numbers. A parameter is
estimated when its phase is positive. The readers in `jjm.io` check a specification, since they know the
file and the line.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from jjm.models.spec import Floats, Ints

Curve = Literal["ricker", "beverton_holt", "mean", "ricker_fifth"]  # JJM's types 1 to 4
FleetKind = Literal["fishery", "index"]

LOG_F_BOUNDS = DEVIATION_BOUNDS = (-15.0, 15.0)
STEEPNESS_BOUNDS = (0.21, 0.9999)
M_BOUNDS = (0.02, 4.8)
M_OFFSET_BOUNDS = (-3.0, 3.0)
M_STEP_BOUNDS = LOG_P3_BOUNDS = (-10.0, 10.0)


@dataclass(frozen=True)
class Estimable:
    """A starting value that is also the median of a lognormal prior."""

    value: float
    cv: float = 1.0
    phase: int = -1


@dataclass(frozen=True)
class Steps:
    """A random walk on the log scale, with a step in each listed year."""

    years: tuple[int, ...] = ()
    sd: tuple[float, ...] = ()
    phase: int = -1


@dataclass(frozen=True)
class RecruitmentSet:
    name: str
    steepness: Estimable
    sigma_r: Estimable


@dataclass(frozen=True)
class GrowthSet:
    name: str
    linf: Estimable
    k: Estimable
    first_length: Estimable  # mean length of the first age class
    length_cv: Estimable


@dataclass(frozen=True)
class MortalitySet:
    name: str
    m: Estimable
    change_ages: tuple[int, ...] = ()  # from each of these ages on, M is the matching value
    change_values: tuple[float, ...] = ()
    change_phase: int = -1


@dataclass(frozen=True)
class Regime:
    first_year: int  # the model's first year for a stock's first regime
    recruitment: str  # the names of its three sets
    growth: str
    mortality: str
    curve_years: tuple[int, ...]
    r0_phase: int


@dataclass(frozen=True, eq=False)
class Stock:
    name: str
    regimes: tuple[Regime, ...]
    weight: Floats  # [A]
    maturity: Floats  # [A]
    m_steps: Steps = Steps()


@dataclass(frozen=True)
class Selectivity:
    """One selectivity record. `start` holds, by form: A values; slope and x50; or p1, p2 and p3."""

    form: Literal["coefficients", "logistic", "double_logistic"]
    start: tuple[float, ...]
    phase: int
    flat_after: int | None = None  # the age of class n; None for the logistic, where n is fixed
    change_years: tuple[int, ...] = ()
    change_sd: tuple[float, ...] = ()
    curvature: float = 1.0  # the two penalties of the coefficients, as the control file gives them
    dome: float = 1.0


@dataclass(frozen=True, eq=False)
class Compositions:
    """Age or length compositions as given: rows need not sum to one."""

    years: Ints  # [rows]
    sample_size: Floats  # [rows]
    values: Floats  # [rows, A] or [rows, L]


@dataclass(frozen=True, eq=False, kw_only=True)
class Fleet:
    """What fisheries and indices have in common. A name is unique among the fleets of its kind."""

    name: str
    stock: str
    weight: Floats  # [Y, A]
    ages: Compositions
    lengths: Compositions
    selectivity: Selectivity  # a control file has a record even for a fleet that shares another's
    shares: tuple[FleetKind, str] | None = None  # the fleet whose selectivity this one takes


@dataclass(frozen=True, eq=False, kw_only=True)
class Fishery(Fleet):
    catch: Floats  # [Y]
    catch_cv: Floats  # [Y]


@dataclass(frozen=True, eq=False, kw_only=True)
class Index(Fleet):
    years: Ints  # [observations]
    values: Floats
    se: Floats
    month: float
    q: Estimable
    q_power: Estimable
    q_steps: Steps
    q_ages: tuple[int, int]  # first and last, inclusive


@dataclass(frozen=True, eq=False, kw_only=True)
class CatchAtAgeSpec:
    name: str
    first_year: int
    last_year: int  # of the data, before `peel`
    first_age: int
    last_age: int
    length_bins: Floats  # [L] centres
    spawning_month: float
    ageing_error: Floats  # [A, A]; row i gives observed class i
    use_ageing_error: bool
    curve: Curve
    stocks: tuple[Stock, ...]
    recruitment_sets: tuple[RecruitmentSet, ...]
    growth_sets: tuple[GrowthSet, ...]
    mortality_sets: tuple[MortalitySet, ...]
    fisheries: tuple[Fishery, ...]
    indices: tuple[Index, ...]
    peel: int = 0  # the control file's own rule; `jjm.retro` has a cleaner one
    growth_curve_weights: bool = False
    projection_years: int = 10
    msy_selectivity_years: int = 15  # current MSY averages selectivity over this many years before the last
    future_selectivity_years: int = 0  # projections do so over this many; 0 takes the last year's
    # "normalised" swaps JJM's recruitment penalties for a proper density, as estimating σR needs.
    recruitment_density: Literal["jjm", "normalised"] = "jjm"
    random_recruitment: bool = False  # integrates the deviations out, under the normalised density
    catch_unit: str = ""
    kind: Literal["catch_at_age"] = "catch_at_age"

    @property
    def years(self) -> Ints:
        return np.arange(self.first_year, self.last_year + 1)

    @property
    def ages(self) -> Ints:
        return np.arange(self.first_age, self.last_age + 1)

    @property
    def fleets(self) -> tuple[Fleet, ...]:
        return (*self.fisheries, *self.indices)
