"""Writing results: a set of files appears whole or not at all, and text in them stays text."""

import hashlib
import os
import re
import shutil
import signal
import threading
import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from uuid import uuid4

from jjm.errors import InputError
from jjm.io.files.text import StrPath

if TYPE_CHECKING:
    import pandas as pd

_STAGE_PREFIX = ".jjm-writing-"
_ABANDONED_SECONDS = 24 * 3600
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # reserved on Windows
# What a spreadsheet would run. Apostrophes before it are escaped too, so that reading back is exact.
FORMULA = re.compile(r"'*\s*[=+\-@]")


def safe_name(name: str) -> str:
    """A model's or fleet's name as a file name that stays inside its folder on every system."""
    safe = re.sub(r"[^\w.+-]+|\.{2,}", "_", name).encode()[:120].decode(errors="ignore").strip("._-+")
    return f"_{safe}" if _DEVICE.match(safe) else safe or "model"


def _cannot_write(error: OSError, folder: Path) -> InputError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return InputError(f"cannot write here: {cause}. Earlier results are untouched.", folder)


@contextmanager
def _scratch(folder: Path) -> Iterator[Path]:
    """A new folder inside this one, for the length of a block.

    On Windows, what is made in a folder of `tempfile`'s stays private when it is moved out, and `tempfile`
    answers "access denied" by trying two billion other names.
    """
    scratch = folder / f"{_STAGE_PREFIX}{uuid4().hex[:12]}"
    scratch.mkdir()
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def check_writable(folder: StrPath) -> None:
    """Refuse an output folder that cannot be written, before any long computation. Leaves nothing behind."""
    folder = Path(folder)
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not existing.is_dir():
        raise InputError(f"cannot write here: '{existing}' is not a folder.", folder)
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError("cannot write here: permission denied.", folder)
    try:
        with _scratch(existing):  # on Windows, `os.access` is true of every folder
            pass
    except OSError as error:
        raise _cannot_write(error, folder) from error


def check_spares_inputs(folder: StrPath, names: Iterable[str], checksums: Collection[str]) -> None:
    """Refuse to write a result over a file that the model was read from."""
    for path in (Path(folder, name) for name in names):
        with suppress(OSError):
            if path.is_file() and hashlib.sha256(path.read_bytes()).hexdigest() in checksums:
                raise InputError(
                    "a result would replace this input of the model. Choose another --out.", path
                )


@contextmanager
def _uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and a polite kill until the block ends."""
    caught: list[int] = []
    main = threading.current_thread() is threading.main_thread()
    numbers = [n for n in (signal.SIGINT, signal.SIGTERM) if main and signal.getsignal(n) is not None]
    handlers = {n: signal.signal(n, lambda number, _: caught.append(number)) for n in numbers}
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


def _publish(new: Path, old: Path, folder: Path, overwrite: bool) -> None:
    """Rename the files of `new` into `folder`. `old` holds what they replace, in case one rename fails."""
    names = sorted(path.relative_to(new) for path in new.rglob("*") if path.is_file())
    for name in names:
        if (folder / name).is_dir():
            raise InputError("a folder is in the way of this result. Nothing was written.", folder / name)
        if not overwrite and os.path.lexists(folder / name):
            raise InputError(
                "this file exists already. Nothing was written; choose another folder.", folder / name
            )
    for number, name in enumerate(names):
        with open(new / name, "r+b") as stream:
            os.fsync(stream.fileno())  # a full disk may show only now
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        if (folder / name).exists():
            try:
                os.link(folder / name, old / str(number))
            except OSError:
                shutil.copy2(folder / name, old / str(number))
    with _uninterrupted():
        for count, name in enumerate(names):
            try:
                os.replace(new / name, folder / name)
            except OSError:  # on Windows, a result that is open in a spreadsheet
                for number, done in enumerate(names[:count]):
                    if (old / str(number)).exists():
                        os.replace(old / str(number), folder / done)
                    else:
                        (folder / done).unlink()
                raise


@contextmanager
def staged(folder: StrPath, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield an empty folder to write in. Its files move to `folder` together if the block succeeds.

    Other files in `folder` are left alone. With `overwrite=False`, an existing file refuses the whole set.
    """
    folder = Path(folder)
    check_writable(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for left in folder.glob(f"{_STAGE_PREFIX}*"):  # by a killed run
            with suppress(OSError):
                if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:
                    shutil.rmtree(left)
        with _scratch(folder) as stage:
            new, old = Path(stage, "new"), Path(stage, "old")
            new.mkdir()
            old.mkdir()
            yield new
            _publish(new, old, folder, overwrite)
    except OSError as error:
        raise _cannot_write(error, folder) from error


def write_files(folder: StrPath, files: Mapping[str, str | bytes], *, overwrite: bool = True) -> None:
    """Write named contents into `folder`, all or none. Text is written as UTF-8."""
    with staged(folder, overwrite=overwrite) as stage:
        for name, content in files.items():
            if not (stage / name).resolve().is_relative_to(stage.resolve()):
                raise InputError(f"the name '{name}' leads outside the output folder.", folder)
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(content.encode() if isinstance(content, str) else content)


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    return f"'{value}" if isinstance(value, str) and FORMULA.match(value) else value


def csv_text(frame: "pd.DataFrame") -> str:
    """A data frame, without its index, as CSV with every digit kept and no cell that is a formula."""
    safe = frame.rename(columns=as_text)
    for position, dtype in enumerate(safe.dtypes):
        if dtype.kind == "O":
            safe.isetitem(position, safe.iloc[:, position].astype(object).map(as_text))
    text: str = safe.to_csv(index=False, lineterminator="\n")
    return text


def write_csv(frame: "pd.DataFrame", path: StrPath) -> None:
    """Write `csv_text` to a file, usually one inside `staged`."""
    Path(path).write_bytes(csv_text(frame).encode())
