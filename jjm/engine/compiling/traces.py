"""What a user's function computes now, read from a fresh trace of it.

Tracing freezes globals, closures and helpers into a compiled program. So a program is reused only if a new
trace has the same operations and constants.
"""

import hashlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

# JAX remembers the traces of inner functions, such as the body of a scan, for each value of this.
_VERSION = jax.make_user_context(None)
_FRESH = count()
_LIBRARIES = (str(Path(jax.__file__).parent), str(Path(__file__).parents[2]))


def is_ours(value: object) -> bool:
    """Whether a function or a setting is part of jjm or a plain value, and so cannot change unseen."""
    if value is None or isinstance(value, str | int):
        return True
    return str(getattr(value, "__module__", "")).startswith("jjm.")


@dataclass(frozen=True)
class Pinned:
    """A function as it was when its trace had this digest. It is never given an older trace of a helper."""

    function: Callable[..., Any]
    digest: str

    def __call__(self, *arguments: Any) -> Any:
        with _VERSION(self.digest):
            return self.function(*arguments)


def digest(function: Callable[..., Any], *arguments: Any) -> str:
    """It changes with any operation, constant or name in the trace of `function` at these pytrees."""
    with _VERSION(next(_FRESH)):
        # The lambda is new, so JAX has no trace of it.
        traced, shapes = jax.make_jaxpr(lambda *given: function(*given), return_shape=True)(*arguments)
        reader = _Reader()
        reader.add(traced)
        reader.add(str(jax.tree.structure(shapes)))
        if reader.has_own_derivative:  # such a rule is traced only when it is used
            reader.add(jax.make_jaxpr(lambda *given: _pulled_back(function, given))(*arguments))
    return reader.total.hexdigest()


def current(function: Any, *arguments: Any) -> Any:
    """A user's `Partial` as it would be traced now, to pass to a compiled program. Other pytrees pass."""
    if not isinstance(function, Partial):
        return function
    pinned = Pinned(function.func, digest(function, *arguments))
    return Partial(pinned, *function.args, **function.keywords)


def _pulled_back(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    """A derivative by the last argument."""
    values, pull = jax.vjp(lambda last: function(*arguments[:-1], last), arguments[-1])
    return pull(values)


class _Reader:
    """Feeds a trace to a hash. Printing it would be slower, and would leave out its constants."""

    def __init__(self) -> None:
        self.total = hashlib.sha256()
        self.has_own_derivative = False

    def add(self, value: Any) -> None:
        if hasattr(value, "eqns"):
            self.add(list(getattr(value, "consts", ())))
            for piece in self._pieces(getattr(value, "jaxpr", value)):
                self.add(piece)
        elif isinstance(value, list | tuple):
            for item in value:
                self.add(item)
            self.total.update(b";")
        elif isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            self.add(jax.random.key_data(value))
        elif hasattr(value, "__array__") and not isinstance(value, type):
            array = np.asarray(value)
            self.total.update(f"{array.dtype.str}{array.shape}".encode() + array.tobytes())
        else:
            self.total.update(f"{value!r},".encode())

    def _pieces(self, trace: Any) -> Iterator[Any]:
        numbers = {variable: n for n, variable in enumerate([*trace.constvars, *trace.invars])}

        def operands(atoms: Any) -> list[Any]:
            return [("literal", atom.val) if hasattr(atom, "val") else numbers[atom] for atom in atoms]

        yield [(each.aval.shape, each.aval.dtype) for each in trace.invars if hasattr(each.aval, "shape")]
        for step in trace.eqns:
            settings = step.params
            if step.primitive.name.startswith(("custom_jvp", "custom_vjp")):
                settings = {name: each for name, each in settings.items() if hasattr(each, "eqns")}
                self.has_own_derivative |= not all(map(_from_a_library, settings.values()))
            yield step.primitive.name, operands(step.invars), list(settings.items())
            for variable in step.outvars:
                numbers[variable] = len(numbers)
        yield operands(trace.outvars)


def _from_a_library(trace: Any) -> bool:
    source = getattr(trace, "jaxpr", trace).debug_info.func_src_info
    return any(folder in source for folder in _LIBRARIES)
