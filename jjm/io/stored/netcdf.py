"""Named arrays and JSON in one netCDF file, which xarray opens too.

h5netcdf is used directly, since going through xarray would add most of a second to every command.
"""

import dataclasses
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from jjm.errors import InputError
from jjm.io.files.text import StrPath

MOST_VALUES = 10**9  # in one array: a covariance of 30,000 parameters


def plain(value: Any) -> Any:
    """For `json.dumps(default=plain)`: arrays as lists and dataclasses as dicts."""
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(value, "__array__") or isinstance(value, range):
        return np.asarray(value).tolist()
    raise TypeError(f"{type(value).__name__} cannot be stored")


def _free_name(name: str, taken: Any) -> str:
    safe = re.sub(r"[^A-Za-z0-9_.]", "_", name).lstrip("_.") or "unnamed"
    while safe in taken:
        safe += "_"
    return safe


def put(
    group: Any, name: str, value: Any, dims: Sequence[str], coords: Mapping[str, Any] | None = None
) -> None:
    """Add an array, and the labels of its dimensions. Any name will do: the true one is an attribute."""
    value = np.asarray(value)
    stored_dims = []
    for dim, size in zip(dims, value.shape, strict=True):
        stored = _free_name(dim, ())
        while stored in group.dimensions and group.dimensions[stored].size != size:
            stored += "_"
        if stored not in group.dimensions:
            stored = _free_name(stored, [*group.variables, *group.dimensions])
            group.dimensions[stored] = size
            if coords and len(coords.get(dim, ())) == size > 0:
                _create(group, stored, np.asarray(coords[dim]), [stored])
        stored_dims.append(stored)
    _create(group, _free_name(name, [*group.variables, *group.dimensions]), value, stored_dims).attrs[
        "key"
    ] = name


def _create(group: Any, name: str, value: Any, dims: Sequence[str]) -> Any:
    import h5py

    if value.dtype.kind in "biuf":
        return group.create_variable(name, dims, data=value.astype(np.int8) if value.dtype == bool else value)
    return group.create_variable(name, dims, h5py.string_dtype(), data=value.astype(str).astype(object))


def put_json(group: Any, name: str, value: Any) -> None:
    put(group, name, json.dumps(value, default=plain), ())


def arrays(group: Any) -> dict[str, Any]:
    """The arrays that `put` added to a group, in order. Text comes back as `str`."""
    result = {}
    for variable in group.variables.values():
        if "key" in variable.attrs:
            if prod(variable.shape) > MOST_VALUES:
                raise ValueError(f"'{variable.name}' has more than {MOST_VALUES:,} values")
            value = np.asarray(variable[...])
            text = value.dtype.kind in "OS"
            result[variable.attrs["key"]] = (
                np.vectorize(bytes.decode, otypes=[object])(value)[()] if text else value
            )
    return result


@contextmanager
def writing(path: StrPath, kind: str, version: int) -> Iterator[Any]:
    """A new file, marked with what it holds and the version of its format."""
    import io

    import h5netcdf

    # HDF5 reports a full disk late and obscurely, so the file is built in memory.
    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        file.attrs.update(format=kind, format_version=version)
        yield file
    Path(path).write_bytes(buffer.getbuffer())


@contextmanager
def reading(path: StrPath, kind: str, newest: int) -> Iterator[Any]:
    """A file of that kind. Whatever goes wrong in reading it is reported as damage to the file."""
    import h5netcdf

    if not Path(path).is_file():
        raise InputError("there is no such file.", path)
    try:
        with h5netcdf.File(str(path), "r") as file:
            if file.attrs.get("format") != kind:
                raise InputError(f"this is not a {kind}.", path)
            if (version := int(file.attrs["format_version"])) > newest:
                cause = f"its format is version {version}, and this jjm reads up to {newest}. Upgrade jjm."
                raise InputError(cause, path)
            yield file
    except InputError:
        raise
    except (OSError, LookupError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise InputError(f"this is not a {kind}, or it is damaged ({error}).", path) from None
