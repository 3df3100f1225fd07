"""What the schemas of all kinds of model file are made of, and their errors in a user's words."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from operator import getitem
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from jjm.errors import InputError, suggest
from jjm.io.files import limits
from jjm.io.files.text import StrPath, find_file
from jjm.io.model_files.source import COMMAND_LINE, ModelFile, Stated, join_key
from jjm.io.tables import Column, Table, read_table

Year = Annotated[int, Field(ge=limits.FIRST_YEAR, le=limits.LAST_YEAR)]
Age = Annotated[int, Field(ge=0, le=limits.AGES)]
Positive = Annotated[float, Field(gt=0)]
NonNegative = Annotated[float, Field(ge=0)]

_FILE_KEYS = ("extends", "drop", "format")  # used up before validation
_EXPECTED = {
    "model_type": "must be a table of keys",
    "dict_type": "must be a table of keys",
    "list_type": "must be a list in square brackets",
    "string_type": "must be text in quotation marks",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "bool_type": "must be true or false",
}


def expand_ranges(value: Any) -> Any:
    """`"1984:1986"`, or a list of such ranges and numbers, as a list of numbers."""
    numbers: list[Any] = []
    for item in value if isinstance(value, list) else [value]:
        if isinstance(item, str):
            ends = re.fullmatch(r"\s*(\d{1,4})\s*:\s*(\d{1,4})\s*", item)
            if not ends or int(ends[1]) > int(ends[2]):
                raise ValueError(f"'{item}' is not a range such as \"1984:2015\".")
            numbers.extend(range(int(ends[1]), int(ends[2]) + 1))
        else:
            numbers.append(item)
        if len(numbers) > max(limits.YEARS, limits.LENGTH_BINS):
            raise ValueError(f"{len(numbers):,} or more entries are past the limit.")
    return numbers


def numbered(value: Any) -> Any:
    """A table whose keys are ages or years, with those as numbers and in order."""
    if not isinstance(value, dict):
        return value
    for key in value:
        if not re.fullmatch(r"0|[1-9][0-9]{0,3}", key):
            raise ValueError(f"the keys here are whole numbers (ages or years), and '{key}' is not.")
    return {int(key): value[key] for key in sorted(value, key=int)}


Years = Annotated[list[Year], BeforeValidator(expand_ranges)]


class _UnknownKey(ValueError):
    """Carries the key and the advice."""


class Schema(BaseModel):
    """A table of a model file. Types are strict, so use `list` and not `tuple`; an integer is a float."""

    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, defer_build=True)

    @classmethod
    def key_names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def expand(cls, value: Any) -> Any:
        """Override this to accept a short form, such as a bare number, by returning the full table."""
        return value

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, value: Any) -> Any:
        value = cls.expand(value)
        for key in value if isinstance(value, dict) else ():
            if key in _FILE_KEYS and key not in cls.key_names():
                raise _UnknownKey(key, "It belongs at the top of a file, above the first [table].")
            if key not in cls.key_names():
                raise _UnknownKey(
                    key, suggest(key, [*cls.key_names(), *_FILE_KEYS * issubclass(cls, ModelSchema)])
                )
        return value


class ModelSchema(Schema):
    """The top of a model file. Keep parameters in tables below it: `--set` takes a bare top key as a key."""

    kind: str
    name: str = ""  # filled in from the file's or the example's name
    description: str = ""
    projection: dict[str, Any] = Field(default_factory=dict)


class TableFile(Schema):
    """A table: `"catch.csv"`, or `{file = "data.xlsx", sheet = "catch", columns = {year = "Temporada"}}`."""

    file: str
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    columns: dict[str, str] = Field(default_factory=dict)  # our name for a column, and the file's
    _stated: Stated = PrivateAttr()

    @classmethod
    def expand(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str) else value

    @model_validator(mode="wrap")
    @classmethod
    def _keep_origin(cls, value: Any, handler: Any) -> Self:
        table: Self = handler(value)
        if not isinstance(value, cls):
            name = value["file"] if isinstance(value, dict) else value
            table._stated = name if isinstance(name, Stated) else Stated(name)
        return table

    def _origin(self) -> dict[str, Any]:
        return {"file": self._stated.file or COMMAND_LINE, "place": join_key(self._stated.key)}

    @property
    def path(self) -> StrPath:
        """The file, looked for from the folder of the model file that names it."""
        if self._stated.frame is not None:
            return self._stated.frame
        folders = [self._stated.file.parent] if self._stated.file else []
        return find_file(self.file, *folders, **self._origin())

    def read(
        self, columns: Sequence[Column], *, others: Column | None = None, allow_empty: bool = False
    ) -> Table:
        names = [column.name for column in columns]
        for name in self.columns:
            if name not in names:
                raise InputError(
                    f"this table has no use for a column '{name}'. {suggest(name, names)}", **self._origin()
                )
        columns = [
            replace(column, header=self.columns[column.name], required=True)
            if column.name in self.columns
            else column
            for column in columns
        ]
        return read_table(
            self.path, columns, others=others, sheet=self.sheet, decimal=self.decimal, allow_empty=allow_empty
        )


def _meant(source: ModelFile, key: list[str | int]) -> str:
    """A variant that misspells a fleet starts a new, incomplete one. Offer the base's name."""
    siblings = reduce(getitem, key[:-1], source.data)  # type: ignore[arg-type]
    if not key or not isinstance(siblings, dict):
        return ""
    others = [name for name in siblings if source.file_of(*key[:-1], name) != source.file_of(*key)]
    hint = suggest(str(key[-1]), others)
    return f" {hint}" if hint.startswith("Did") else ""


def _explain(problem: Any, source: ModelFile) -> tuple[int, InputError]:
    """A problem as an error, with a rank: of a union's branches, the one that got furthest is meant."""
    key, raised = source.stated(problem["loc"]), problem.get("ctx", {}).get("error")
    if isinstance(raised, _UnknownKey):
        return 1000, source.error(f"unknown key. {raised.args[1]}", *key, raised.args[0])
    given = problem["input"]
    shown = "a table" if isinstance(given, dict) else repr(given)[:60]
    if problem["type"] == "missing":
        cause = f"the key '{problem['loc'][-1]}' is missing.{_meant(source, key)}"
    elif raised is not None:
        cause = str(raised)
    elif problem["type"] in _EXPECTED:
        return 2 * len(key), source.error(f"{_EXPECTED[problem['type']]}, not {shown}.", *key)
    else:
        rule = problem["msg"].replace("Input should", "must").replace(" after validation", "")
        cause = f"{rule}; it is {shown}."
    return 2 * len(key) + 1, source.error(cause, *key)


S = TypeVar("S", bound=Schema)


def validate(schema: type[S], source: ModelFile) -> S:
    """Check a model file against its schema. The error names the file that holds the offending key."""
    try:
        return schema.model_validate(source.data)
    except ValidationError as invalid:
        explained = [_explain(problem, source) for problem in invalid.errors()[:20]]
        raise max(explained, key=lambda pair: pair[0])[1] from None
