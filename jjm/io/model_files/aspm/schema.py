"""The keys in a model file of the age-structured production model."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from jjm.io.files import limits
from jjm.io.model_files.catch_driven.schema import (
    ByYear,
    Cap,
    CatchDrivenFile,
    GrowthTable,
    IndexTable,
    NonNegativeParameter,
    Ogive,
    Parameter,
    Steepness,
)
from jjm.io.model_files.schema import NonNegative, Positive, Schema, TableFile, Years
from jjm.models.aspm.spec import AspmSpec
from jjm.models.catch_driven.spec import MassUnit

Span = Annotated[list[NonNegative], Field(min_length=2, max_length=2)]


class PeriodTable(Schema):
    """A list gives selectivity at age. Anything else is Gaussian at length."""

    at_age: list[NonNegative] | None = None
    centre: NonNegativeParameter | None = None
    width: Parameter | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"at_age": value} if isinstance(value, list) else value

    @model_validator(mode="after")
    def _is_one_form(self) -> Self:
        if self.at_age is not None and (self.centre or self.width):
            raise ValueError("give selectivity at age, or a centre and a width at length, but not both.")
        return self


class FleetTable(Schema):
    catch: TableFile | None = None  # a survey has none
    selectivity: Annotated[dict[int, PeriodTable], ByYear, Field(min_length=1)]
    selected_lengths: Span | None = None
    mean_one_over: Span | None = None


class AspmIndexTable(IndexTable):
    follows: str


class LengthsTable(Schema):
    table: TableFile
    fleet: str
    weight: NonNegative = 1.0
    sigma: Parameter | None = None


class LengthGrowthTable(GrowthTable):
    length_cv: Annotated[float, Field(ge=0.005, le=0.5)] = 0.1
    length_step: Positive = 1.0
    max_length: Positive | None = None


class RecruitmentTable(Schema):
    years: Years = Field(default_factory=list)
    random: bool = False


class DyingShare(Parameter):
    domain = ("[", 0.0, 1.0, ")")


class Parameters(Schema):
    b0: Parameter | None = None
    M: Parameter
    steepness: Steepness
    sigma_r: Parameter | None = None


class AspmFile(CatchDrivenFile):
    stock: str = AspmSpec.stock
    catch_unit: MassUnit = AspmSpec.catch_unit
    last_age: Annotated[int, Field(ge=2, le=limits.AGES)]
    growth: LengthGrowthTable
    maturity: Ogive
    parameters: Parameters
    recruitment: RecruitmentTable = Field(default_factory=RecruitmentTable)
    extra_mortalities: Annotated[dict[int, DyingShare], ByYear] = Field(default_factory=dict)
    fleets: dict[str, FleetTable]
    indices: dict[str, AspmIndexTable]
    lengths: dict[str, LengthsTable] = Field(default_factory=dict)
    max_exploitation: Cap = AspmSpec.max_exploitation
    shortfall_penalty: NonNegative = AspmSpec.shortfall_penalty
