"""`jjm.load`: from a control file, a model file or an example's name to a model."""

import hashlib
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jjm.errors import InputError, InputWarning, suggest
from jjm.io.files.text import StrPath, legible, record_inputs
from jjm.io.formats import format_of
from jjm.io.model_files import kinds
from jjm.io.model_files.examples import find_model, model_name
from jjm.io.model_files.source import (
    COMMAND_LINE,
    IN_PYTHON,
    ModelFile,
    from_dict,
    parse_toml,
    read_model_file,
    split_key,
)
from jjm.io.tables.frames import is_frame
from jjm.io.tables.unread import warning_of_unread

if TYPE_CHECKING:
    from jjm.engine import Model

_NOT_MODELS = {
    ".dat": "this is a data file. Give the control file (.ctl) that names it, or SAM's model.cfg.",
    ".csv": "this is a table. Give the model file (.toml) that names it.",
    ".xlsx": "this is a table. Give the model file (.toml) that names it.",
    ".nc": "this is a stored result. Give a model file (.toml) or a control file (.ctl).",
    ".par": "this is a result. Give the control file (.ctl).",
}


@dataclass(frozen=True)
class Source:
    """All that was read for one model."""

    path: Path
    spec: Any
    fixed: dict[str, Any]  # the settings that name parameters, and not keys of the file
    projection: dict[str, Any]
    inputs: dict[str, str]  # name and SHA-256 of each file, and of each setting that overrides a key
    notes: tuple[str, ...]


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """`NAME=VALUE` arguments as `load` takes them. A value is TOML, or else plain text."""
    parsed: dict[str, Any] = {}
    for setting in settings:
        name, equals, text = (part.strip() for part in setting.partition("="))
        if not (name and equals and text):
            raise InputError(f"'{setting}' is not of the form NAME=VALUE, such as M=0.3.", COMMAND_LINE)
        if name in parsed:
            raise InputError(f"'{name}' is set twice.", COMMAND_LINE)
        try:
            parsed[name] = parse_toml(f"value = {text}", Path())["value"]
        except InputError:
            try:
                parsed[name] = float(text)  # TOML has no `.3`
            except ValueError:
                parsed[name] = text
    return parsed


def _read_keys(source: ModelFile, settings: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The specification, and the settings that name parameters."""
    from jjm.io.model_files.schema import validate

    fixed = {}
    schema = kinds.part(source.kind, "schema")
    for name, value in settings.items():
        key = split_key(legible(name))
        parts = key or tuple(legible(name).split("."))  # a shell removes the quotation marks round a name
        if parts[0] in schema.key_names() and parts[0] != "kind":
            source.override(parts, value)
        elif key and len(key) > 2:  # too deep for a parameter's name
            raise InputError(f"unknown key. {suggest(key[0], schema.key_names())}", COMMAND_LINE, key[0])
        else:
            fixed[name] = value
    source.data.setdefault("name", model_name(source.path))
    with warning_of_unread():
        spec = kinds.part(source.kind, "reader")(validate(schema, source), source)
    return spec, fixed


def _located(source: StrPath) -> Path:
    if Path(source).is_dir() and format_of(Path(source)):
        return Path(source)
    path = find_model(source)
    if path.suffix.lower() in _NOT_MODELS and format_of(path) is None:
        raise InputError(_NOT_MODELS[path.suffix.lower()], path)
    return path


def read_source(source: StrPath | Mapping[str, Any], settings: Mapping[str, Any] | None = None) -> Source:
    """Read a model's files into its specification, without building the model or importing JAX."""
    settings = settings or {}
    path = IN_PYTHON if isinstance(source, Mapping) else _located(source)
    foreign = format_of(path)
    with record_inputs() as inputs, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        if foreign is not None:
            spec, fixed, projection = foreign.read(path), dict(settings), dict[str, Any]()
        else:
            keys = from_dict(source) if isinstance(source, Mapping) else read_model_file(path)
            spec, fixed = _read_keys(keys, settings)
            projection = keys.projection
            inputs.update({frame.name: frame.checksum for frame in keys.frames})
    for name, value in settings.items():
        if name not in fixed and not is_frame(value):
            text = legible(f"{name}={value}")
            inputs[f"{COMMAND_LINE} {text}"] = hashlib.sha256(text.encode()).hexdigest()
    distinct = {str(warning.message): warning for warning in caught}
    for warning in distinct.values():
        warnings.warn(warning.message, stacklevel=3)
    notes = tuple(text for text, warning in distinct.items() if issubclass(warning.category, InputWarning))
    return Source(path, spec, fixed, projection, inputs, notes)


def load(source: StrPath | Mapping[str, Any], *, set: Mapping[str, Any] | None = None) -> "Model":
    """The model in a TOML model file, in another program's files, or in the bundled example of that name.

    `source` may also be a dict with a model file's keys. `set` fixes parameters, as in `{"M": 0.3}`, or
    overrides keys, as in `{"indices.DEPM.cv": 0.3}`. In both, a data frame may stand for a table's file.
    """
    read = read_source(source, set)
    for name, value in read.fixed.items():
        if (
            isinstance(value, str | bool)
            or is_frame(value)
            or (isinstance(value, int | float) and not abs(value) < 1e300)
        ):
            cause = (
                f"this is not a key of the model file, and a parameter needs a finite number, not {value!r}."
            )
            raise InputError(cause, COMMAND_LINE, name)
    try:
        model: Model = kinds.build_model(read.spec)
    except InputError as error:
        raise InputError(error.cause, error.file or read.path, error.place) from None
    model = model.replace(inputs=read.inputs, notes=read.notes, projection=read.projection)
    return model.fix(read.fixed) if read.fixed else model
