"""What a user's function can read besides its array arguments: globals, closures and objects in the data.

Tracing freezes those into a compiled program, so a digest of them is part of the program's key.
"""

import dis
import hashlib
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import lru_cache, partial
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import jax
import numpy as np

_LIBRARIES = {"jjm", "jax", "jaxlib", "numpy", "numpyro", "pandas", "scipy", *sys.stdlib_module_names}
_DEEPEST = 50


def digest(values: Any) -> str:
    """It changes with any number, array, table or function that can be reached from `values`."""
    total = hashlib.sha256()
    for piece in _pieces(values, {}, 0):
        total.update(piece)
    return total.hexdigest()


def _pieces(value: Any, seen: dict[int, Any], depth: int) -> Iterator[bytes]:
    if value is None or isinstance(value, int | float | str | range | slice):
        yield f"{value!r},".encode()
    elif id(value) in seen:
        yield f"#{seen[id(value)][0]},".encode()
    elif depth < _DEEPEST and not isinstance(value, jax.core.Tracer | ModuleType):
        seen[id(value)] = len(seen), value  # kept, so that no other value takes its id
        if isinstance(value, np.ndarray | np.generic) and not value.dtype.hasobject:
            yield f"{value.dtype}{value.shape}".encode() + value.tobytes()
        else:
            for part in _parts(value):
                yield from _pieces(part, seen, depth + 1)
            yield b";"


def _parts(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return np.ravel(value)
    if isinstance(value, list | tuple):
        return value
    if isinstance(value, Mapping):
        return value.items()
    if isinstance(value, partial):
        return value.func, value.args, value.keywords
    if isinstance(value, MethodType):
        return value.__func__, value.__self__
    if isinstance(value, CodeType):
        return value.co_code.hex(), value.co_names, value.co_consts
    if isinstance(value, type):
        return [v for k, v in vars(value).items() if k == "__call__" or k[:2] != "__"] if _own(value) else ()
    if isinstance(value, FunctionType):
        if not _own(value):
            return [value.__qualname__]
        return value.__code__, value.__defaults__, value.__kwdefaults__, *_variables(value)
    if hasattr(type(value), "columns"):  # a data frame
        return [(name, value[name].to_numpy()) for name in value.columns]
    if hasattr(type(value), "__array__"):
        with suppress(TypeError, RuntimeError):  # a random key, or an array that is deleted
            return [np.asarray(value)]
    if isinstance(value, SimpleNamespace) or _own(type(value)):
        return getattr(value, "__dict__", None), type(value).__mro__
    return ()


def _own(value: Any) -> bool:
    return str(value.__module__).partition(".")[0] not in _LIBRARIES


def _variables(function: FunctionType) -> Iterator[Any]:
    cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
    for name in _only_read(function.__code__):
        with suppress(ValueError):  # a cell that is not filled yet
            yield cells[name].cell_contents if name in cells else function.__globals__.get(name)


@lru_cache(maxsize=1024)
def _only_read(code: CodeType) -> list[str]:
    """The outer variables of some code, less those that it writes to, such as a counter or a log."""
    steps = list(_instructions(code))
    begins = [step.positions and (step.positions.lineno, step.positions.col_offset) for step in steps]
    changed = {
        begin
        for step, begin in zip(steps, begins, strict=True)
        if step.opname in ("STORE_SUBSCR", "STORE_ATTR") or step.argval == "append"
    }
    read, written = set[str](), set[str]()
    for step, begin in zip(steps, begins, strict=True):
        if step.opname.endswith("_GLOBAL") or (
            step.opname.endswith("_DEREF") and step.argval in code.co_freevars
        ):
            (written if step.opname.startswith("STORE") or begin in changed else read).add(step.argval)
    return sorted(read - written)


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _instructions(inner)
