"""The kinds of model that a model file can state. Each is imported only when it is used."""

from pkgutil import resolve_name
from typing import Any, NamedTuple

from jjm.errors import InputError, suggest


class Kind(NamedTuple):
    """Where a kind's parts live, each as "module:name"."""

    schema: str  # a subclass of `jjm.io.model_files.schema.ModelSchema`: the keys of the file
    reader: str  # a function of the validated schema and its `ModelFile` that returns the specification
    spec: str  # the frozen dataclass, whose `kind` field is the key below
    model: str  # a subclass of `jjm.Model`, built from the specification
    writer: str = ""  # for `jjm convert`: from a specification and a name to the texts of its files


KINDS = {
    "catch_at_age": Kind(
        "jjm.io.model_files.catch_at_age.schema:CatchAtAgeFile",
        "jjm.io.model_files.catch_at_age.read:read_spec",
        "jjm.models.catch_at_age.spec:CatchAtAgeSpec",
        "jjm.models.catch_at_age.model:CatchAtAge",
        "jjm.io.model_files.catch_at_age.write:model_files",
    ),
    "production": Kind(
        "jjm.io.model_files.production.schema:ProductionFile",
        "jjm.io.model_files.production.read:read_spec",
        "jjm.models.production.spec:ProductionSpec",
        "jjm.models.production.model:Production",
    ),
    "stock_reduction": Kind(
        "jjm.io.model_files.stock_reduction.schema:StockReductionFile",
        "jjm.io.model_files.stock_reduction.read:read_spec",
        "jjm.models.stock_reduction.spec:StockReductionSpec",
        "jjm.models.stock_reduction.model:StockReduction",
    ),
    "aspm": Kind(
        "jjm.io.model_files.aspm.schema:AspmFile",
        "jjm.io.model_files.aspm.read:read_spec",
        "jjm.models.aspm.spec:AspmSpec",
        "jjm.models.aspm.model:Aspm",
    ),
    "state_space": Kind(
        "jjm.io.model_files.state_space.schema:StateSpaceFile",
        "jjm.io.model_files.state_space.read:read_spec",
        "jjm.models.state_space.spec:StateSpaceSpec",
        "jjm.models.state_space.model:StateSpace",
        "jjm.io.model_files.state_space.write:model_files",
    ),
}
# Functions that state the data of one kind of model as another.
RESTATEMENTS = {
    ("state_space", "catch_at_age"): "jjm.io.model_files.state_space.as_catch_at_age:as_catch_at_age",
}


def part(kind: str, name: str) -> Any:
    """Import one part of a kind: its "schema", "reader", "spec", "model" or "writer"."""
    if kind not in KINDS:
        raise InputError(f"'{kind}' is not a kind of model. {suggest(kind, KINDS)}")
    return resolve_name(getattr(KINDS[kind], name))


def restated(spec: Any, kind: str) -> Any:
    """The specification of another kind of model with the same data."""
    if (spec.kind, kind) not in RESTATEMENTS:
        known = ", ".join(f"{old} as {new}" for old, new in RESTATEMENTS)
        raise InputError(f"a {spec.kind} model cannot be written as '{kind}'. jjm can write {known}.")
    return resolve_name(RESTATEMENTS[spec.kind, kind])(spec)


def build_model(spec: Any) -> Any:
    """The model that a specification states."""
    return part(spec.kind, "model")(spec)
