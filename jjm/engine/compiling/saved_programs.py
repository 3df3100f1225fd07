"""Compiled programs kept on disk under a key that needs no tracing.

JAX's own cache is keyed on the traced program, and tracing takes longer than a fit. This key holds the state
of jjm's source files instead, which says all about a program only where no other Python code can have shaped
it. So only the command line turns it on. Like JAX's cache, the folder holds machine code: keep it private.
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
from tempfile import NamedTemporaryFile
from typing import Any
from uuid import uuid4

import jax
from jax.experimental import serialize_executable

MOST_FILES = 400  # the least recently used go first

_SWITCH = (
    "JJM_SAVED_PROGRAMS"  # the command line sets it to its process id, so that children do not inherit it
)
_UNSAVED = ".unsaved"  # marks a program that is left to JAX's cache
_FUNCTION = re.compile(r"<function ([\w.]+) at 0x[0-9a-fA-F]+>")


@cache
def _environment() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    versions = [version(name) for name in ("jax", "jaxlib", "numpy", "optax", "numpyro")]
    settings = sorted((k, v) for k, v in os.environ.items() if k.startswith(("XLA_", "JAX_", "JJM_QUICK")))
    return repr(
        (code, versions, platform.uname()[:], platform.python_version(), settings, jax.device_count())
    )


def path_for(description: str) -> Path | None:
    """Where the program so described is kept, or None if it must not be."""
    folder = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if os.environ.get(_SWITCH) != str(os.getpid()) or not folder or "://" in folder:
        return None
    description = _FUNCTION.sub(r"\1", description)
    if any(sign in description for sign in (" at 0x", "<locals>", "<lambda>", "...")):  # it says too little
        return None
    path = Path(folder) / "jjm-programs" / hashlib.sha256((_environment() + description).encode()).hexdigest()
    with suppress(OSError):
        path.parent.mkdir(mode=0o700, exist_ok=True)
    return path if os.access(path.parent, os.W_OK) and not path.with_suffix(_UNSAVED).exists() else None


def unseen(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function under a new name, so that JAX's cache does not have it.

    A program that came out of that cache loses its machine code when it is saved again.
    """

    def renamed(*arguments: Any) -> Any:
        return function(*arguments)

    renamed.__name__ = f"{function.__name__}_{uuid4().hex}"
    return renamed


def load(path: Path, arguments: tuple[Any, ...]) -> Any:
    """The saved program, or None."""
    try:
        executable, outputs = pickle.loads(path.read_bytes())
        path.touch()
        inputs = jax.tree.structure((arguments, {}))
        return serialize_executable.deserialize_and_load(executable, inputs, outputs, None, jax.devices()[:1])
    except Exception:  # missing, cut short or from another machine: compiling is always right
        return None


def save(path: Path, compiled: Any) -> None:
    with suppress(Exception):  # a full disk or a program that cannot be saved only costs time
        executable, _, outputs = serialize_executable.serialize(compiled)
        if b"lapack_" in executable:  # JAX loads LAPACK while tracing, so this would crash untraced
            path.with_suffix(_UNSAVED).touch()
            return
        content = pickle.dumps((executable, outputs))
        with NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(content)
        os.replace(file.name, path)
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-MOST_FILES]:
            old.unlink()
