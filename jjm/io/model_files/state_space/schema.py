"""The keys of a state-space model file. Whether their values make sense together is `check_spec`'s job."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from jjm.io.files import limits
from jjm.io.model_files.schema import Age, ModelSchema, NonNegative, Schema, TableFile, Years, expand_ranges
from jjm.models.state_space.spec import Curve, ErrorCorrelation, Measure, StateSpaceSpec, StepCorrelation

Ages = Annotated[list[Age], BeforeValidator(expand_ranges), Field(min_length=1)]
Count = Annotated[int, Field(ge=1, le=limits.YEARS)]


def _group(value: Any) -> Any:
    return [] if value == "all" else expand_ranges(value) or None


def _grouping(value: Any) -> Any:
    if isinstance(value, str) and value not in ("each", "all"):
        raise ValueError(
            f'must be "each", "all" or a list of groups of ages such as [1, "2:6"], not {value!r}.'
        )
    return value


AgeGroup = Annotated[list[Age], BeforeValidator(_group)]  # empty for "all"
Grouping = Annotated[
    list[AgeGroup] | dict[str, AgeGroup] | Literal["each", "all"], BeforeValidator(_grouping)
]
Values = TableFile | NonNegative | list[NonNegative]  # by year and age, one for all, or one an age


class BiologyTable(Schema):
    natural_mortality: Values
    maturity: Values
    stock_weight: Values
    f_before_spawning: Values = 0.0
    m_before_spawning: Values = 0.0


class RecruitmentTable(Schema):
    curve: Curve = "random_walk"
    breaks: Years = Field(default_factory=list)


class NumbersTable(Schema):
    sd: Grouping | None = None


class FTable(Schema):
    states: Grouping | None = None
    sd: Grouping = "all"
    correlation: StepCorrelation = "ar1"


class FleetTable(Schema):
    table: TableFile
    sd: Grouping = "all"
    sd_link: Grouping | None = None
    correlation: ErrorCorrelation = "independent"
    distance: Grouping | None = None


class ScaleTable(Schema):
    years: Annotated[Years, Field(min_length=1)]
    ages: Ages | None = None
    each_year: bool = False
    name: str = ""


class CatchTable(FleetTable):
    name: str = "Catch"
    weight: Values
    landed_share: Values | None = None
    landing_weight: Values | None = None
    discard_weight: Values | None = None
    scales: list[ScaleTable] = Field(default_factory=list)


class SurveyTable(FleetTable):
    timing: Annotated[float, Field(ge=0, le=1)] | None = None
    measures: Measure = "numbers_at_age"
    plus_group: bool | None = None
    q: Grouping | None = None
    power: Grouping | None = None


class StateSpaceFile(ModelSchema):
    stock: str = StateSpaceSpec.stock
    catch_unit: str = ""
    first_age: Age
    last_age: Age
    plus_group: bool = True
    fbar_ages: Ages
    biology_years: Count = StateSpaceSpec.biology_years
    selectivity_years: Count = StateSpaceSpec.selectivity_years
    biology: BiologyTable
    recruitment: RecruitmentTable = Field(default_factory=RecruitmentTable)
    numbers: NumbersTable = Field(default_factory=NumbersTable)
    f: FTable = Field(default_factory=FTable)
    catch: CatchTable
    surveys: Annotated[dict[str, SurveyTable], Field(max_length=limits.FLEETS)] = Field(default_factory=dict)
    fixed: dict[str, float] = Field(default_factory=dict)
    start: dict[str, float] = Field(default_factory=dict)


# Keys that the file and the specification have in common.
SETTINGS = (
    "name",
    "stock",
    "catch_unit",
    "first_age",
    "last_age",
    "plus_group",
    "biology_years",
    "selectivity_years",
)
