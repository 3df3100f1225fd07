"""The keys in a model file of the production model."""

from typing import Literal

from pydantic import Field

from jjm.io.model_files.catch_driven.schema import Cap, CatchDrivenFile, Parameter, Share, TimedIndexTable
from jjm.io.model_files.schema import NonNegative, Schema, TableFile
from jjm.models.production.spec import Curve, Meaning, ProductionSpec


class Peak(Parameter):
    domain = ("[", 0.01, 0.99, "]")


class Parameters(Schema):
    b0: Parameter | None = None
    r: Parameter | None = None
    p: Peak | None = None
    initial_depletion: Parameter | None = None
    sigma_process: Parameter | None = None


class WideIndices(Schema):
    """A table with the year and one column for each index, and another of the same form with their errors."""

    table: TableFile
    errors: TableFile | None = None
    errors_are: Literal["log_sd", "cv", "se"] = "log_sd"
    ignore: list[str] = Field(default_factory=list)
    timing: Share = 0.0

    @classmethod
    def expand(cls, value: object) -> object:
        return {"table": value} if isinstance(value, str) else value


class ProductionFile(CatchDrivenFile):
    stock: str = ProductionSpec.stock
    catch_unit: str = ProductionSpec.catch_unit
    catch: TableFile
    indices: dict[str, TimedIndexTable] = Field(default_factory=dict)
    wide_indices: WideIndices | None = None
    curve: Curve = ProductionSpec.curve
    r_is: Meaning = ProductionSpec.r_is
    parameters: Parameters = Field(default_factory=Parameters)
    max_exploitation: Cap = ProductionSpec.max_exploitation
    shortfall_penalty: NonNegative = ProductionSpec.shortfall_penalty
