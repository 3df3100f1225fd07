"""The keys in a model file of the stock reduction model."""

from typing import Annotated

from pydantic import Field

from jjm.io.files import limits
from jjm.io.model_files.catch_driven.schema import (
    Cap,
    CatchDrivenFile,
    GrowthTable,
    Ogive,
    Parameter,
    Steepness,
    TimedIndexTable,
)
from jjm.io.model_files.schema import NonNegative, Positive, Schema, TableFile
from jjm.models.catch_driven.spec import MassUnit
from jjm.models.stock_reduction.spec import StockReductionSpec


class MaleTable(Schema):
    """Where males differ from females."""

    growth: GrowthTable | None = None
    vulnerability: Ogive | None = None
    relative_M: Annotated[float, Field(ge=0.1, le=10)] = 1.0


class SpeciesTable(Schema):
    catch: TableFile | None = None
    b0: Parameter | None = None
    M: Parameter
    steepness: Steepness
    growth: GrowthTable
    maturity: Ogive
    vulnerability: Ogive
    male: MaleTable = Field(default_factory=MaleTable)
    year_class_strengths: TableFile | None = None
    reference_f: Positive | None = None


class SpeciesIndexTable(TimedIndexTable):
    species: str | list[str] = Field(default_factory=list)


class StockReductionFile(CatchDrivenFile):
    catch_unit: MassUnit = StockReductionSpec.catch_unit
    catch: TableFile | None = None
    last_age: Annotated[int, Field(ge=2, le=limits.AGES)]
    plus_group: bool = StockReductionSpec.plus_group
    species: dict[str, SpeciesTable]
    indices: dict[str, SpeciesIndexTable]
    max_exploitation: Cap = StockReductionSpec.max_exploitation
    shortfall_penalty: NonNegative = StockReductionSpec.shortfall_penalty
