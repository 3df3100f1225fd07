"""The keys in a model file of the production model."""

from pydantic import Field

from jjm.io.model_files.catch_driven.schema import Cap, CatchDrivenFile, Parameter, TimedIndexTable
from jjm.io.model_files.schema import NonNegative, Schema, TableFile
from jjm.models.production.spec import Curve, ProductionSpec


class Peak(Parameter):
    domain = ("[", 0.01, 0.99, "]")


class Parameters(Schema):
    b0: Parameter | None = None
    r: Parameter | None = None
    p: Peak | None = None
    initial_depletion: Parameter | None = None
    sigma_process: Parameter | None = None


class ProductionFile(CatchDrivenFile):
    stock: str = ProductionSpec.stock
    catch_unit: str = ProductionSpec.catch_unit
    catch: TableFile
    indices: dict[str, TimedIndexTable]
    curve: Curve = ProductionSpec.curve
    parameters: Parameters = Field(default_factory=Parameters)
    max_exploitation: Cap = ProductionSpec.max_exploitation
    shortfall_penalty: NonNegative = ProductionSpec.shortfall_penalty
