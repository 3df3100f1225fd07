"""Compiled programs kept on disk under a key that needs no tracing.

JAX's own cache is keyed on the traced program, and tracing takes longer than a fit. This key holds the state
of jjm's source files instead, which says all about a program only where no other Python code can have shaped
it. So only the command line turns it on. The files are pickles, so only private ones are read.
"""

import hashlib
import os
import pickle
import platform
import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any
from uuid import uuid4

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable

from jjm.engine.compiling.cache import SAVED, is_off, is_private

MOST_FILES = 400  # the least recently used go first

# The command line sets it to its process id, so that children do not inherit it.
_SWITCH = "JJM_SAVED_PROGRAMS"
_CHECKSUM = hashlib.sha256().digest_size  # bytes at the start of a file
_FUNCTION = re.compile(r"<function ([\w.]+) at 0x[0-9a-fA-F]+>")


def _processor() -> str:
    """The instructions that this CPU has. A cluster's nodes may differ in them, and share a cache."""
    features = repr((platform.machine(), np.show_config(mode="dicts").get("SIMD Extensions")))
    with suppress(OSError), open("/proc/cpuinfo") as lines:
        return features + next((line for line in lines if line.startswith(("flags", "Features"))), "")
    return features + platform.processor()


@cache
def _environment() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = [version(name) for name in ("jax", "jaxlib", "numpy", "optax", "numpyro")]
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_", "JJM_QUICK")))
    system = (platform.system(), platform.release(), platform.python_version(), _processor())
    return repr((code, versions, system, settings, jax.device_count()))


def path_for(description: str) -> Path | None:
    """Where the program so described is kept, or None if it must not be."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if os.environ.get(_SWITCH) != str(os.getpid()) or is_off() or not folder or "://" in folder:
        return None
    with suppress(OSError):  # JAX makes a folder that the user names only when it first compiles
        Path(folder).mkdir(mode=0o700, parents=True, exist_ok=True)
    if not is_private(Path(folder)):
        return None
    description = _FUNCTION.sub(r"\1", description)
    if any(sign in description for sign in (" at 0x", "<locals>", "<lambda>", "...")):  # it says too little
        return None
    path = Path(folder) / SAVED / hashlib.sha256((_environment() + description).encode()).hexdigest()
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, exist_ok=True)
    return path if is_private(path.parent) and os.access(path.parent, os.W_OK) else None


def unseen(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under a new name, so that JAX's cache does not have it.

    A program that came out of that cache loses its machine code when it is saved again.
    """

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    renamed.__name__ = f"{function.__name__}_{uuid4().hex}"
    return renamed


@cache
def _load_lapack() -> None:
    """JAX loads LAPACK only when it lowers a call to it. A saved program would crash without."""
    jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), float))


def load(path: Path, arguments: tuple[Any, ...], device: jax.Device) -> Any:
    """The saved program, or None."""
    if not is_private(path):
        return None
    try:
        content = path.read_bytes()
        if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
            return None
        executable, outputs = pickle.loads(content[_CHECKSUM:])
        path.touch()
        if b"lapack_" in executable:
            _load_lapack()
        inputs = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(executable, inputs, outputs, device.client, [device])
    except Exception:  # compiling is always right
        return None


def save(path: Path, compiled: Any) -> None:
    unfinished = path.with_suffix(f".{uuid4().hex}")
    with suppress(Exception):  # a full disk or a program that cannot be saved only costs time
        executable, _, outputs = serialize_executable.serialize(compiled)
        content = pickle.dumps((executable, outputs))
        unfinished.touch(mode=0o600)
        unfinished.write_bytes(hashlib.sha256(content).digest() + content)
        os.replace(unfinished, path)
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-MOST_FILES]:
            old.unlink()
