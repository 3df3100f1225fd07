"""The keys of a catch-at-age model file. Whether their values make sense together is `check_spec`'s job."""

from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from jjm.io.files import limits
from jjm.io.model_files.schema import (
    Age,
    ModelSchema,
    NonNegative,
    Positive,
    Schema,
    TableFile,
    Year,
    Years,
    expand_ranges,
    numbered,
)
from jjm.models.catch_at_age.spec import CompositionLikelihood, Curve, Estimable, Start

LORENZEN_EXPONENT = -0.288  # of weight, over all natural ecosystems (Lorenzen 1996)
START_KEYS = {
    "coefficients": ("start",),
    "logistic": ("slope", "age_50"),
    "double_logistic": ("p1", "p2", "p3"),
}


ByAge = Annotated[dict[int, float], BeforeValidator(numbered)]
Ages = Annotated[list[Age], BeforeValidator(expand_ranges)]
Factor = Annotated[float, Field(ge=0, le=1e6)]
Phase = Annotated[int, Field(ge=0, le=1000)]
Count = Annotated[int, Field(ge=0, le=limits.YEARS)]


class Phased(Schema):
    """Something that is estimated unless `estimate = false`."""

    estimate: bool = True
    phase: Phase = 4

    @model_validator(mode="after")
    def _phase_is_reached(self) -> Self:
        if self.estimate and self.phase == 0:
            raise ValueError("phases start at 1. To fix this, write estimate = false.")
        return self

    @property
    def signed_phase(self) -> int:
        return self.phase if self.estimate else -self.phase


class Parameter(Phased):
    """A bare number is fixed. A table is estimated, with `value` the start and its prior's median."""

    value: float
    cv: float | None = None
    prior: bool = True

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"value": value, "estimate": False, "phase": 1}

    @model_validator(mode="after")
    def _has_prior(self) -> Self:
        if self.estimate and self.prior and self.cv is None:
            raise ValueError(
                "an estimated parameter needs the 'cv' of its prior, or `prior = false`. "
                "A bare number is fixed."
            )
        if not self.prior and self.cv is not None:
            raise ValueError("a parameter with `prior = false` has no use for a 'cv'.")
        return self

    def estimable(self) -> Estimable:
        return Estimable(self.value, 1.0 if self.cv is None else self.cv, self.signed_phase, self.prior)


class AgeRange(Schema):
    """`"2:4"`, `[2, 4]`, one age, or `{ first = 2, last = 4 }`."""

    first: int
    last: int

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, dict):
            return value
        ages = expand_ranges(value)
        consecutive = all(isinstance(age, int) for age in ages) and all(b == a + 1 for a, b in pairwise(ages))
        if not ages or not (len(ages) == 2 or consecutive):
            raise ValueError('this is not a range of ages such as "2:4".')
        return {"first": ages[0], "last": ages[-1]}

    @property
    def ends(self) -> tuple[int, int]:
        return self.first, self.last


class Walk(Phased):
    years: Years
    sd: float | list[float]


class RecruitmentTable(Schema):
    steepness: Parameter | None = None  # which recruitment about a mean does not need
    sigma_r: Parameter
    autocorrelation: Parameter | None = None


class GrowthTable(Schema):
    linf: Parameter
    k: Parameter
    first_length: Parameter
    length_cv: Parameter


class MortalityByAge(Phased):
    estimate: bool = False
    from_age: ByAge


class Lorenzen(Schema):
    scaled_to: Literal["oldest", "mean"]
    exponent: Annotated[float, Field(ge=-5, le=5)] = LORENZEN_EXPONENT


class MortalityTable(Schema):
    M: Parameter | None = None
    from_table: bool = False  # which a set without an M implies
    by_age: MortalityByAge | None = None
    lorenzen: Lorenzen | None = None


class RegimeTable(Schema):
    recruitment: str | None = None
    growth: str | None = None
    mortality: str | None = None
    curve_years: Years | None = None
    r0: Phased = Field(default_factory=Phased)


class StockTable(RegimeTable):
    """A stock states its first regime itself, and later ones under the years in which they start."""

    label: str | None = None
    regimes: Annotated[dict[int, RegimeTable], BeforeValidator(numbered)] = Field(default_factory=dict)
    m_steps: Walk | None = None
    initial_f: Parameter | None = None


class BlockTable(Phased):
    """A selectivity between 0 and 1, under a name by which fleets use it."""

    form: Literal["at_age", "logistic"] = "at_age"
    phase: Phase = 2
    start: ByAge | None = None
    fixed_ages: Ages = Field(default_factory=list)
    flat_after: int | None = None
    cv: ByAge | None = None
    age_50: Parameter | None = None
    width: Parameter | None = None


class SelectivityTable(Phased):
    form: Literal["coefficients", "logistic", "double_logistic", "at_age", "blocks"] = "coefficients"
    phase: Phase = 2
    flat_after: int | None = None
    change_years: Years = Field(default_factory=list)
    change_sd: float | list[float] | None = None
    curvature: float = 1.0
    dome: float = 1.0
    start: ByAge | None = None
    slope: float | None = None
    age_50: float | None = None
    p1: float | None = None
    p2: float | None = None
    p3: float | None = None
    independent: bool = False
    fixed_ages: Ages = Field(default_factory=list)
    cv: ByAge | None = None
    blocks: Annotated[dict[int, str], BeforeValidator(numbered)] | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {**value, "form": "blocks"} if isinstance(value, dict) and "blocks" in value else value


class FleetTable(Schema):
    stock: str | None = None
    label: str | None = None
    weights_of: str | None = None
    selectivity_of: str | None = None
    selectivity: SelectivityTable | None = None
    cv: Annotated[Positive, Field(le=1e6)] | None = None
    age_sample_size: NonNegative | None = None
    length_sample_size: NonNegative | None = None
    age_sample_factor: Factor = 1.0
    length_sample_factor: Factor = 1.0
    emphasis: Factor = 1.0


class FisheryTable(FleetTable):
    zero_catch: NonNegative = 0.0


class IndexTable(FleetTable):
    month: float
    q: Parameter | None = None
    q_power: Parameter | None = None
    q_steps: Walk | None = None
    q_ages: AgeRange | None = None
    unit: Literal["weight", "numbers"] = "weight"
    ages: AgeRange | None = None
    next_year: bool = False  # keeps the year after the last, where `ignore_other_years` would drop it


class AsapTable(Schema):
    f_cap: Positive
    scale: Positive
    scale_is: Literal["r0", "b0"] = "r0"
    scale_sd: Positive | None = None
    recruitment_emphasis: Factor = 1.0
    sigma_r_factors: Annotated[dict[int, Positive], BeforeValidator(numbered)] = Field(default_factory=dict)
    likelihood_constants: bool = False
    first_f: dict[str, Parameter] = Field(default_factory=dict)
    first_numbers: list[float] = Field(default_factory=list)
    estimate_first_numbers: bool = True
    first_numbers_about: Literal["equilibrium", "guesses"] = "equilibrium"
    first_numbers_emphasis: Factor = 0.0
    first_numbers_sd: Positive = 1.0


class Tables(Schema):
    catch: TableFile
    biology: TableFile
    index: TableFile | None = None
    ages: TableFile | None = None
    lengths: TableFile | None = None
    weights: TableFile | None = None
    ageing_error: TableFile | None = None
    ignore_fleets: list[str] = Field(default_factory=list)
    ignore_other_years: bool = False


class CatchAtAgeFile(ModelSchema):
    first_year: Year
    last_year: Year
    first_age: Age
    last_age: Age
    length_bins: Annotated[list[float], BeforeValidator(expand_ranges)] | None = None
    spawning_month: float
    catch_unit: str = ""
    curve: Curve = "beverton_holt"
    recruitment_density: Literal["jjm", "normalised"] = "jjm"
    random_recruitment: bool = False
    use_ageing_error: bool = False
    growth_curve_weights: bool = False
    peel: Count = 0
    projection_years: Count = 10
    msy_selectivity_years: Count = 15
    future_selectivity_years: Count = 0
    start: Start = "unfished"
    compositions: CompositionLikelihood = "jjm"
    bias_correction: bool = False
    fbar_ages: AgeRange | None = None
    biology_years: Count = 1
    asap: AsapTable | None = None
    selectivity_blocks: dict[str, BlockTable] = Field(default_factory=dict)
    tables: Tables
    stocks: Annotated[dict[str, StockTable], Field(min_length=1, max_length=limits.STOCKS)]
    recruitment: Annotated[dict[str, RecruitmentTable], Field(min_length=1)]
    mortality: Annotated[dict[str, MortalityTable], Field(min_length=1)] = Field(
        default_factory=lambda: {"main": MortalityTable()}
    )
    growth: dict[str, GrowthTable] = Field(default_factory=dict)
    fisheries: Annotated[dict[str, FisheryTable], Field(min_length=1, max_length=limits.FLEETS)]
    indices: Annotated[dict[str, IndexTable], Field(max_length=limits.FLEETS)] = Field(default_factory=dict)


# Keys that the file and the specification have in common.
SETTINGS = (
    "name",
    "catch_unit",
    "first_year",
    "last_year",
    "first_age",
    "last_age",
    "spawning_month",
    "curve",
    "recruitment_density",
    "random_recruitment",
    "use_ageing_error",
    "growth_curve_weights",
    "peel",
    "projection_years",
    "msy_selectivity_years",
    "future_selectivity_years",
    "start",
    "compositions",
    "bias_correction",
    "biology_years",
)
