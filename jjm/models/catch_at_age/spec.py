"""The statement of a catch-at-age model: all that JJM's or ASAP's files, or a TOML file and its tables, say.

Y counts the years, A the ages and L the length bins. Ages are ages, never class numbers. A parameter is
estimated when its phase is positive. The readers in `jjm.io` check a specification, since they know the
file and the line.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from jjm.models.spec import Floats, Ints

Curve = Literal["ricker", "beverton_holt", "mean", "ricker_fifth"]  # JJM's types 1 to 4
FleetKind = Literal["fishery", "index"]
Start = Literal["unfished", "equilibrium", "free"]
CompositionLikelihood = Literal["jjm", "multinomial", "dirichlet_multinomial"]

LOG_F_BOUNDS = DEVIATION_BOUNDS = (-15.0, 15.0)
STEEPNESS_BOUNDS = (0.21, 0.9999)  # JJM's
WIDE_STEEPNESS_BOUNDS = (0.20001, 1.0)
AUTOCORRELATION_BOUNDS = (-0.99, 0.99)
INITIAL_F_BOUNDS = (0.0, 5.0)
LOG_THETA_BOUNDS = (-10.0, 7.0)  # at the upper one, a sample counts for 99.9% of its size
LEAST_WIDTH = 0.05  # of an estimated logistic: a steeper one is a step, on which a search finds no slope
M_BOUNDS = (0.02, 4.8)
M_OFFSET_BOUNDS = (-3.0, 3.0)
M_STEP_BOUNDS = LOG_P3_BOUNDS = (-10.0, 10.0)


@dataclass(frozen=True)
class Estimable:
    """A starting value that is also the median of a lognormal prior."""

    value: float
    cv: float = 1.0
    phase: int = -1
    prior: bool = True  # false for none

    @property
    def prior_sd(self) -> float:
        return self.cv if self.prior else np.nan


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
    autocorrelation: Estimable | None = None  # its prior is normal, with `cv` as the sd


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
    table_mean: float | None = None  # if given, M at age is the stock's `m_table` times M over this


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
    weight: Floats  # [A] or [Y, A], as are the other arrays
    maturity: Floats
    m_steps: Steps = Steps()
    spawning_weight: Floats | None = None  # for SSB, where that differs from `weight`
    m_table: Floats | None = None
    initial_f: Estimable = Estimable(0.2, phase=1, prior=False)  # of a start in equilibrium


@dataclass(frozen=True)
class SelectivityBlock:
    """A selectivity between 0 and 1, which no penalty ties to any other."""

    name: str
    form: Literal["at_age", "logistic"]
    # By age from the first, with the last holding for any older; or the age at 50% and the width.
    values: tuple[Estimable, ...]


@dataclass(frozen=True)
class Selectivity:
    """One selectivity record. `start` holds, by form: A values; slope and x50; p1, p2 and p3; or nothing."""

    form: Literal["coefficients", "logistic", "double_logistic", "blocks"]
    start: tuple[float, ...]
    phase: int
    flat_after: int | None = None  # the age of class n; None for the logistic, where n is fixed
    change_years: tuple[int, ...] = ()
    change_sd: tuple[float, ...] = ()
    curvature: float = 1.0  # the two penalties of the coefficients, as the control file gives them
    dome: float = 1.0
    independent: bool = False  # no penalty on the steps between blocks, and so no `change_sd`
    blocks: tuple[str, ...] = ()  # of the form "blocks": the first year's, then one for each change year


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
    weight: Floats  # [Y, A]; an index may have a row for the year after
    ages: Compositions
    lengths: Compositions
    selectivity: Selectivity  # a control file has a record even for a fleet that shares another's
    shares: tuple[FleetKind, str] | None = None  # the fleet whose selectivity this one takes
    emphasis: float = 1.0  # multiplies the likelihood of its catches or its index


@dataclass(frozen=True, eq=False, kw_only=True)
class Fishery(Fleet):
    catch: Floats  # [Y]
    catch_cv: Floats  # [Y]


@dataclass(frozen=True, eq=False, kw_only=True)
class Index(Fleet):
    years: Ints  # [observations]; these and its compositions may reach the year after the model's last
    values: Floats
    se: Floats
    month: float
    q: Estimable
    q_power: Estimable
    q_steps: Steps
    q_ages: tuple[int, int]  # first and last, inclusive
    unit: Literal["weight", "numbers"] = "weight"
    age_range: tuple[int, int] | None = None  # the ages that it sees, where not all


@dataclass(frozen=True, kw_only=True)
class AsapTerms:
    """What only ASAP's objective has. Each sd is on the log scale."""

    f_cap: float
    scale: float  # the guess of R0 or B0
    scale_is: Literal["r0", "b0"] = "r0"
    scale_sd: float | None = None  # of its prior, if it has one
    recruitment_emphasis: float = 1.0
    sigma_r_factors: tuple[tuple[int, float], ...] = ()  # from each year on, σR is multiplied by this
    likelihood_constants: bool = False
    first_f: tuple[Estimable, ...] = ()  # for each fishery, or for none
    first_numbers: tuple[float, ...] = ()  # [A] guesses, needed if they are held or centre the prior
    estimate_first_numbers: bool = True
    first_numbers_about: Literal["equilibrium", "guesses"] = "equilibrium"
    first_numbers_emphasis: float = 0.0
    first_numbers_sd: float = 1.0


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
    start: Start = "unfished"
    compositions: CompositionLikelihood = "jjm"
    bias_correction: bool = False  # the curve gives mean recruitment, and not the median
    fbar_ages: tuple[int, int] | None = None
    biology_years: int = 1  # reference points and projections average biology over this many last years
    selectivity_blocks: tuple[SelectivityBlock, ...] = ()
    asap: AsapTerms | None = None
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

    def within(self, ages: tuple[int, int] | None) -> NDArray[np.bool_]:
        """[A]: which ages lie from the first to the last of a range. None stands for all."""
        first, last = ages or (self.first_age, self.last_age)
        return (self.ages >= first) & (self.ages <= last)

    def by_year(self, values: Floats) -> Floats:
        """[Y, A] from values by age, or by year and age."""
        if np.ndim(values) == 1:
            return np.tile(np.asarray(values, dtype=float), (self.years.size, 1))
        return np.asarray(values, dtype=float)[: self.years.size]
