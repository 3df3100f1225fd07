"""Finding and decoding input files, however an editor or a spreadsheet saved them."""

import codecs
import hashlib
import os
import unicodedata
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from os import PathLike
from pathlib import Path

from jjm.errors import InputError, suggest
from jjm.io.files import limits

StrPath = str | PathLike[str]

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_records: ContextVar[tuple[dict[str, str], ...]] = ContextVar("records", default=())


@contextmanager
def record_inputs() -> Iterator[dict[str, str]]:
    """Collect the name and SHA-256 of every file read inside the block."""
    record: dict[str, str] = {}
    token = _records.set((*_records.get(), record))
    try:
        yield record
    finally:
        _records.reset(token)


def legible(name: str) -> str:
    """A file name or an argument as text that can be stored, even if its bytes were not UTF-8."""
    content = name.encode(errors="surrogateescape")
    return unicodedata.normalize("NFC", content.decode(errors="jjm-windows-1252"))


def _note_input(path: Path, content: bytes) -> None:
    for record in _records.get():
        checksum = hashlib.sha256(content).hexdigest()
        # Bare names keep a user's folders out of shared results; a folder only tells namesakes apart.
        names = (
            legible(Path(*path.absolute().parts[-n:]).as_posix())
            for n in range(1, len(path.absolute().parts) + 1)
        )
        record[next((name for name in names if record.get(name, checksum) == checksum), str(path))] = checksum


def read_bytes(path: StrPath, *, limit: int = limits.FILE_BYTES) -> bytes:
    """The content of an input file. Every reader comes through here, so that it is checksummed."""
    path = Path(path)
    try:
        if path.is_dir():
            raise InputError("this is a folder, where a file is needed.", path)
        if path.exists() and not path.is_file():  # a pipe or a device may never end
            raise InputError("this is not an ordinary file.", path)
        limits.check_size(path.stat().st_size, limit, "bytes", path)
        content = path.read_bytes()
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("no such file.", path) from None
    except (OSError, ValueError) as error:
        raise InputError(f"cannot be read: {getattr(error, 'strerror', None) or error}.", path) from None
    _note_input(path, content)
    return content


def _encoding(content: bytes) -> str | None:
    """A wide encoding, from its mark or from where the zero bytes of ASCII characters fall."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _as_windows_1252(error: UnicodeError) -> tuple[str, int]:
    """Bytes that are not UTF-8, taken one run at a time: a file edited on two machines may mix the two."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("jjm-windows-1252", _as_windows_1252)


def decode(content: bytes, path: StrPath) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252 as text in which every line ends with a line feed alone."""
    if encoding := _encoding(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            raise InputError(
                f"the file starts as {encoding.upper()} but is damaged or cut short.", path
            ) from None
    else:
        text = content.decode("utf-8-sig", errors="jjm-windows-1252")
    text = text.rstrip("\x00\x1a")  # padding, and the end-of-file mark of DOS
    if "\x00" in text:
        raise InputError("this is not a text file. Save it as plain text or CSV.", path)
    if "\r" in text:
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text if text.isascii() else unicodedata.normalize("NFC", text.replace("\ufeff", ""))


def read_text(path: StrPath, *, limit: int = limits.FILE_BYTES) -> str:
    """The text of an input file, in any of the encodings and line ends that `decode` takes."""
    return decode(read_bytes(path, limit=limit), path)


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _entries(folder: Path) -> list[str]:
    try:
        return sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []


def _ignoring_case(path: Path) -> list[Path]:
    """The existing paths that differ from this one at most in letter case."""
    if os.path.exists(path):
        return [path]
    found = [Path(path.anchor)]
    for part in path.parts[bool(path.anchor) :]:
        found = [
            folder / entry
            for folder in found
            for entry in ([part] if os.path.exists(folder / part) else _entries(folder))
            if _fold(entry) == _fold(part)
        ]
    return found


def find_file(
    name: StrPath, *folders: StrPath, file: StrPath | None = None, place: str | None = None
) -> Path:
    """Find `name` in the first of `folders` that has it (by default the working one), ignoring letter case.

    Backslashes separate folders on every system. An error cites `file` and `place`, where the name stands.
    """
    relative = os.fspath(name).replace("\\", "/")
    candidates = [Path(folder, relative) for folder in folders or (".",)]
    for candidate in candidates:
        matches = [match for match in _ignoring_case(candidate) if not os.path.isdir(match)]
        if len(matches) > 1:
            listed = " and ".join(f"'{match}'" for match in matches)
            raise InputError(f"'{name}' could be {listed}, which differ only in letter case.", file, place)
        if matches:
            return matches[0]
    if os.path.isdir(candidates[0]):
        raise InputError(f"'{name}' is a folder, where a file is needed.", file, place)
    nearest = suggest(candidates[0].name, [entry for path in candidates for entry in _entries(path.parent)])
    where = " in " + " or ".join(f"'{folder}'" for folder in folders) if folders else ""
    hint = f" {nearest}" if nearest.startswith("Did") else ""
    raise InputError(f"cannot find the file '{name}'{where}.{hint}", file, place)
