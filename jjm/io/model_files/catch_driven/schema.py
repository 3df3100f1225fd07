"""The keys that the model files of catch-driven models share."""

from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from jjm.io.model_files.schema import (
    Age,
    ModelSchema,
    NonNegative,
    Positive,
    Schema,
    TableFile,
    Year,
    numbered,
)
from jjm.models.catch_driven import spec

Share = Annotated[float, Field(ge=0, le=1)]
Cap = Annotated[float, Field(gt=0, lt=1)]
ByYear = BeforeValidator(numbered)

PRIOR_KEYS = {
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sd"),
    "beta": ("a", "b"),
    "gamma": ("shape", "rate"),
}


class PriorTable(Schema):
    family: Literal["normal", "lognormal", "beta", "gamma"]
    mean: float | None = None
    median: Positive | None = None
    sd: Positive | None = None
    a: Positive | None = None
    b: Positive | None = None
    lower: float | None = None
    upper: float | None = None
    shape: Positive | None = None
    rate: Positive | None = None

    @model_validator(mode="after")
    def _has_its_keys(self) -> Self:
        needed, given = PRIOR_KEYS[self.family], set(self.prior().settings)
        ends = {"lower", "upper"} if self.family == "beta" else set()
        if given - ends != set(needed):
            raise ValueError(f"a {self.family} prior takes the keys '{needed[0]}' and '{needed[1]}'.")
        return self

    def prior(self) -> spec.Prior:
        return spec.Prior(self.family, self.model_dump(exclude={"family"}, exclude_none=True))


class Parameter(Schema):
    """A bare number is fixed. A table is estimated, from `value` or from a start that the model finds."""

    value: float | None = None
    estimate: bool = True
    lower: float | None = None
    upper: float | None = None
    prior: PriorTable | None = None

    domain: ClassVar[tuple[str, float, float, str]] = ("(", 0.0, float("inf"), ")")

    @classmethod
    def expand(cls, value: Any) -> Any:
        if isinstance(value, str | bool | list):
            raise ValueError(f"must be a number, or a table such as {{}} to estimate it, not {value!r}.")
        return value if isinstance(value, dict) else {"value": value, "estimate": False}

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        opens, low, high, closes = self.domain
        for key in ("value", "lower", "upper"):
            if (x := getattr(self, key)) is None or (key == "lower" and x == low == 0):
                continue
            if not ((x > low or (x == low and opens == "[")) and (x < high or (x == high and closes == "]"))):
                rule = f"{'at least' if opens == '[' else 'above'} {low:g}"
                rule += f" and {'at most' if closes == ']' else 'below'} {high:g}" * (high < float("inf"))
                raise ValueError(f"its {key} must be {rule}; it is {x:g}.")
        if self.value is None and not self.estimate:
            raise ValueError("a fixed parameter needs a value.")
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError(f"the lower bound, {self.lower:g}, must be below the upper, {self.upper:g}.")
        if self.value is not None and (self.value < (self.lower or low) or self.value > (self.upper or high)):
            raise ValueError(f"the value, {self.value:g}, is outside the bounds.")
        return self

    def setting(self) -> spec.Setting:
        prior = self.prior.prior() if self.prior else None
        return spec.Setting(self.value, self.estimate, self.lower, self.upper, prior)


class NonNegativeParameter(Parameter):
    domain = ("[", 0.0, float("inf"), ")")


class Steepness(Parameter):
    domain = ("(", 0.2, 1.0, "]")


def setting(parameter: Parameter | None) -> spec.Setting | None:
    return parameter.setting() if parameter else None


class IndexTable(Schema):
    table: TableFile | None = None  # without one, the index is only simulated in projections
    scale: Positive = 1.0
    zeros: Literal["refuse", "drop"] | Positive = "refuse"
    use_cv: bool = True
    q: Parameter | None = None
    sigma: Parameter | None = None
    sigma_add: NonNegativeParameter | None = None
    sigma_floor: Annotated[float, Field(ge=spec.LEAST_SIGMA, le=5)] = spec.LEAST_SIGMA
    q_changes: Annotated[dict[int, Parameter], ByYear] = Field(default_factory=dict)

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"table": value} if isinstance(value, str) else value


class TimedIndexTable(IndexTable):
    timing: Share = 0.0


class GrowthTable(Schema):
    linf: Positive
    k: Positive
    t0: float = 0.0
    a: Positive
    b: Annotated[float, Field(gt=0, le=10)]

    def growth(self) -> spec.Growth:
        return spec.Growth(self.linf, self.k, self.t0, self.a, self.b)


class Ogive(Schema):
    """A bare age is a knife edge, a list gives every age, and `{a50, a95}` is logistic."""

    age: Age | None = None
    values: list[Share] | None = None
    a50: NonNegative | None = None
    a95: NonNegative | None = None

    @classmethod
    def expand(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else {"values" if isinstance(value, list) else "age": value}

    @model_validator(mode="after")
    def _is_one_form(self) -> Self:
        if self.model_fields_set not in ({"age"}, {"values"}, {"a50", "a95"}):
            raise ValueError("give an age, a list with a value for every age, or a table of a50 and a95.")
        if self.a50 is not None and self.a95 is not None and self.a95 <= self.a50:
            raise ValueError("a95 must be above a50.")
        return self


class CatchDrivenFile(ModelSchema):
    errors: spec.Errors = "lognormal"
    first_year: Year | None = None  # by default the catch table's
    last_year: Year | None = None
