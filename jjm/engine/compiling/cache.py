"""The folder in which compiled programs outlive a process: choosing it, and keeping it sound and small."""

import os
import stat
import sys
import time
import warnings
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory
from types import ModuleType

import jax
import platformdirs

from jjm.errors import InputWarning

MOST_BYTES = 500 * 2**20  # the least recently used programs go first
SAVED = "jjm-programs"  # the folder of `saved_programs`, inside the cache's

_CHECKED = ".jjm-checked"  # entries older than this file are known to be whole
_CLOCK_SECONDS = 5.0  # a file system's times may be coarse
_ZSTD_HEADER = b"\x28\xb5\x2f\xfd"


def is_off() -> bool:
    """By jjm's switch or by JAX's."""
    return os.environ.get("JJM_CACHE_DIR") == "" or not jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]


def is_private(path: Path) -> bool:
    """Whether no other user can write to a file or folder. What is in the cache is run as code."""
    try:
        about = path.stat()
    except OSError:
        return False
    if not hasattr(os, "getuid"):  # on Windows the mode says nothing, and a user's own folders are private
        return any(path.resolve().is_relative_to(own) for own in _own_folders())
    return about.st_uid == os.getuid() and not about.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def _own_folders() -> list[Path]:
    return [Path(os.path.expanduser("~")).resolve(), Path(platformdirs.user_cache_dir()).resolve()]


def set_up() -> None:
    """Compiling costs more than fitting, so keep programs on disk unless the user has chosen otherwise."""
    if is_off():
        return
    if jax.config.jax_compilation_cache_dir is None:  # type: ignore[attr-defined]
        folder = _usable_folder()
        if folder is None:
            return
        tidy(folder)
        jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def _usable_folder() -> Path | None:
    named = os.environ.get("JJM_CACHE_DIR")
    folder = Path(named or platformdirs.user_cache_dir("jjm", appauthor=False))
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not named and not is_private(folder):  # made under a generous umask
            folder.chmod(0o700)
    except OSError:  # a read-only home
        return None
    if not is_private(folder):
        cause = "others can write to this folder, so jjm keeps no compiled programs there and starts slowly."
        warnings.warn(f"{folder}: {cause} Set JJM_CACHE_DIR to a private folder.", InputWarning, stacklevel=2)
        return None
    return folder if os.access(folder, os.W_OK) else None


def imported_without_a_home(name: str) -> ModuleType:
    """Import a library that writes to the user's cache folder as it loads, even if that is read-only."""
    try:
        return import_module(name)
    except OSError:
        for loaded in [each for each in sys.modules if each.startswith(f"{name}.")]:
            del sys.modules[loaded]
    usual = platformdirs.user_cache_dir
    with TemporaryDirectory() as elsewhere:
        platformdirs.user_cache_dir = lambda *_, **__: elsewhere
        try:
            return import_module(name)
        finally:
            platformdirs.user_cache_dir = usual


def tidy(folder: Path, most_bytes: int = MOST_BYTES) -> None:
    """Delete the programs that do not fit, and any that a kill or a full disk has cut short.

    JAX writes an entry in place and never replaces one, so a torn entry would fail in every later process.
    """
    began, checked = time.time() - _CLOCK_SECONDS, 0.0
    with suppress(OSError):
        checked = (folder / _CHECKED).stat().st_mtime
    entries = []
    for path in (*folder.glob("*-cache"), *folder.glob(f"{SAVED}/*")):
        with suppress(OSError):  # another process may be tidying too
            entries.append((path, path.stat()))
    entries.sort(key=lambda entry: max(entry[1].st_atime, entry[1].st_mtime), reverse=True)
    total = 0
    for path, about in entries:
        total += about.st_size
        is_new = path.parent == folder and path.name.startswith("jit") and about.st_mtime >= checked
        with suppress(OSError):
            if total > most_bytes or (is_new and not _is_whole(path.read_bytes())):
                path.unlink()
    with suppress(OSError):
        (folder / _CHECKED).touch()
        os.utime(folder / _CHECKED, (began, began))


def _is_whole(entry: bytes) -> bool:
    """JAX compresses an entry by Zstandard if Python has that, and otherwise by zlib."""
    if not entry.startswith(_ZSTD_HEADER):
        return _decompresses("zlib", entry) is True
    return not any(_decompresses(name, entry) is False for name in ("compression.zstd", "zstandard"))


def _decompresses(module: str, entry: bytes) -> bool | None:
    """None where the module is not installed."""
    try:
        import_module(module).decompress(entry)
    except ImportError:
        return None
    except Exception:  # each module has an error of its own
        return False
    return True
