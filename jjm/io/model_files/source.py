"""Model files: TOML that may extend other TOML, with each key remembering the file that stated it."""

import os
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from jjm.errors import InputError, suggest
from jjm.io.files import limits
from jjm.io.files.text import read_text
from jjm.io.model_files.examples import find_model
from jjm.io.model_files.kinds import KINDS
from jjm.io.tables.frames import Frame, is_frame

Key = tuple[str | int, ...]

FORMAT = 1
COMMAND_LINE = "--set"
IN_PYTHON = Path("the model's dict")  # in place of a file. Paths in it start from the working folder
_DEEPEST = 12  # tables and lists inside one another
_NOT_INHERITED = ("name", "description")
_PART = r"""(?:[\w-]+|"[^"\n]*"|'[^'\n]*')"""
_KEY = rf"{_PART}(?:[ \t]*\.[ \t]*{_PART})*"
_TOML_HINTS = (
    (r"[\u00a0\u202f]", "This line has a no-break space; type a plain one."),
    (r"[“”‘’]", "Use straight quotation marks."),
    (r'=\s*"[^"]*\\', "Write folders with / in place of \\."),
    (r"=\s*-?\d+,\d", "Numbers here take a decimal point and no thousands commas."),
    (r"=\s*(True|False|TRUE|FALSE)\b", "Write true and false in lower case."),
    (r"^[^=\"']*=\s*(?!true|false)[^\W\d]", "Text needs quotation marks."),
    (r"^[^=\"'#]*[^\x00-\x7f]", "A name with accents needs quotation marks."),
)


class Stated(str):
    """Text from a model file that knows where it stood, since a path is relative to that file."""

    file: Path | None = None
    key: Key = ()
    frame: Frame | None = None  # where a data frame stood in place of a file's name

    @classmethod
    def at(cls, text: str, file: Path | None, key: Key) -> "Stated":
        stated = cls(text)
        stated.file, stated.key = file, key
        return stated


def split_key(text: str) -> tuple[str, ...] | None:
    """The parts of a dotted key such as `indices."Peru acoustic".q`, or None if it is not one."""
    if not re.fullmatch(_KEY, text.strip()):
        return None
    return tuple(part[1:-1] if part[0] in "\"'" else part for part in re.findall(_PART, text))


def join_key(key: Key) -> str:
    parts = (
        f"[{part + 1}]"
        if isinstance(part, int)
        else f".{part}"
        if re.fullmatch(r"[\w-]+", part)
        else f'."{part}"'
        for part in key
    )
    return "".join(parts).removeprefix(".")


def parse_toml(text: str, path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (RecursionError, ValueError) as error:
        found = re.fullmatch(r"(.*) \(at line (\d+), column (\d+)\)", str(error), re.DOTALL)
        if not found:
            cause = "it is nested too deeply" if isinstance(error, RecursionError) else str(error)[:200]
            raise InputError(f"not valid TOML: {cause}.", path) from None
        line = text.split("\n")[int(found[2]) - 1][:500]
        hint = next((f" {hint}" for pattern, hint in _TOML_HINTS if re.search(pattern, line)), "")
        raise InputError(
            f"not valid TOML: {found[1]}.{hint}", path, f"line {found[2]}, column {found[3]}"
        ) from None


def _line_of(text: str, key: Key) -> int | None:
    """The line that states the most of `key`. tomllib keeps no positions."""
    table: tuple[str, ...] = ()
    best, best_line = 0, None
    for number, line in enumerate(text.split("\n"), 1):
        if header := re.match(rf"\s*\[+\s*({_KEY})\s*\]", line):
            here = table = split_key(header[1]) or ()
        elif assignment := re.match(rf"\s*({_KEY})\s*=", line):
            here = table + (split_key(assignment[1]) or ())
        else:
            continue
        shared = min(len(here), len(key))
        if shared > best and here[:shared] == key[:shared]:
            best, best_line = shared, number
    return best_line


def _place(text: str, key: Key) -> str:
    line = _line_of(text, key)
    return f"line {line}, {join_key(key)}" if line else join_key(key)


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, str) else value


@dataclass
class ModelFile:
    """A model file merged with all that it extends."""

    path: Path
    data: dict[str, Any] = field(default_factory=dict)
    texts: dict[Path, str] = field(default_factory=dict)  # of every file in the chain, the base first
    dropped: dict[Key, Any] = field(default_factory=dict)  # what `drop` removed
    frames: list[Frame] = field(default_factory=list)
    _origins: dict[Key, Path | None] = field(default_factory=dict)  # None for the command line

    @property
    def kind(self) -> str:
        kind = self.data.get("kind")
        if kind is None:
            raise InputError(f"the key 'kind' is missing. {suggest('', KINDS)}", self.path)
        if not isinstance(kind, str) or kind not in KINDS:
            raise self.error(f"'{kind}' is not a kind of model. {suggest(str(kind), KINDS)}", "kind")
        return str(kind)

    @property
    def projection(self) -> dict[str, Any]:
        """The `[projection]` table as it was written."""
        return dict(_plain(self.data.get("projection", {})))

    def locate(self, *key: str | int) -> tuple[Path | str, str | None]:
        """The file that states a key, or the nearest table round it, and the place in that file."""
        known = next((key[:n] for n in range(len(key), 0, -1) if key[:n] in self._origins), None)
        file = self._origins[known] if known else self.path
        if file is None:
            return COMMAND_LINE, join_key(key)
        return file, _place(self.texts[file], key) or None

    def error(self, cause: str, *key: str | int) -> InputError:
        return InputError(cause, *self.locate(*key))

    def stated(self, path: Sequence[str | int]) -> list[str | int]:
        """The parts of a path that are keys of the file, and not a short form's or a default's."""
        key: list[str | int] = []
        data: Any = self.data
        for part in path:
            if isinstance(data, dict):
                part = str(part)
            if part in (
                range(len(data)) if isinstance(data, list) else data if isinstance(data, dict) else ()
            ):
                key.append(part)
                data = data[part]
        return key

    def file_of(self, *key: str | int) -> Path | None:
        """The file that states a key; None for the command line and for a key that is not stated."""
        return self._origins.get(key)

    def override(self, key: tuple[str, ...], value: Any) -> None:
        """Set one key from the command line. A path given so is relative to the working folder."""
        for part in reversed(key):
            value = {part: value}
        self.data = self._merge(self.data, value, None, ())

    def _merge(self, old: Any, new: Any, file: Path | None, key: Key) -> Any:
        """Tables merge key by key; anything else, lists too, replaces what was there."""
        if len(key) > _DEEPEST:
            raise InputError("this is nested too deeply.", file or COMMAND_LINE, join_key(key))
        self._origins[key] = file
        if is_frame(new):
            frame = Frame.of(new, join_key(key))
            self.frames.append(frame)
            stated = Stated.at(frame.name, file, key)
            stated.frame = frame
            return stated
        if isinstance(new, os.PathLike):
            new = os.fspath(new)
        elif hasattr(new, "tolist"):  # NumPy's arrays and numbers
            new = new.tolist()
        if isinstance(new, Mapping):
            merged = dict(old) if isinstance(old, dict) else {}
            for name, item in new.items():
                merged[str(name)] = self._merge(merged.get(str(name)), item, file, (*key, str(name)))
            return merged
        if isinstance(new, list | tuple | range):
            return [self._merge(None, item, file, (*key, i)) for i, item in enumerate(new)]
        return Stated.at(new, file, key) if isinstance(new, str) else new

    def _drop(self, keys: Any, file: Path) -> None:
        place = _place(self.texts[file], ("drop",))
        if not isinstance(keys, list) or not all(isinstance(key, str) for key in keys):
            raise InputError('must be a list of keys of the base, such as ["indices.survey"].', file, place)
        for text in keys:
            key, table = split_key(text) or tuple(text.split(".")), self.data
            for depth, part in enumerate(key):
                if not isinstance(table, dict) or part not in table:
                    hint = suggest(part, table) if isinstance(table, dict) else ""
                    raise InputError(
                        f"the base has no '{join_key(key[: depth + 1])}'. {hint}".strip(), file, place
                    )
                table = table.pop(part) if depth == len(key) - 1 else table[part]
            self.dropped[key] = table
            self._origins = {k: origin for k, origin in self._origins.items() if k[: len(key)] != key}

    def _read(self, path: Path, chain: tuple[Path, ...]) -> None:
        text = read_text(path, limit=limits.MODEL_FILE_BYTES)
        self._take(parse_toml(text, path), text, path, (*chain, path))

    def _take(self, own: dict[str, Any], text: str, path: Path, chain: tuple[Path, ...]) -> None:
        """Merge one file's keys over its bases'. `chain` has the files that are being read."""
        version = own.pop("format", FORMAT)
        if version != FORMAT:
            cause = f"this version of jjm reads format {FORMAT}, not {version!r}. A newer jjm may read it."
            raise InputError(cause, path, "format")
        if (base := own.pop("extends", None)) is not None:
            place = _place(text, ("extends",))
            if not isinstance(base, str):
                raise InputError("must be one file's or example's name, in quotation marks.", path, place)
            found = find_model(base, path.parent, file=path, place=place)
            if found.suffix.lower() in (".ctl", ".cfg"):
                raise InputError("a control file cannot be extended; `jjm convert` it first.", path, place)
            if any(os.path.samefile(found, earlier) for earlier in chain):
                cycle = " → ".join(file.name for file in (*chain, found))
                raise InputError(f"these files extend one another in a cycle: {cycle}.", path, place)
            limits.check_size(len(chain), limits.EXTENDS_DEPTH, "files that extend one another", path, place)
            self._read(found, chain)
        self.texts[path] = text
        for name in _NOT_INHERITED:
            self.data.pop(name, None)
        if "drop" in own:
            self._drop(own.pop("drop"), path)
        self.data = self._merge(self.data, own, path, ())


def read_model_file(path: Path) -> ModelFile:
    """Read a TOML model file and its bases. Nothing in them is ever run."""
    model_file = ModelFile(path)
    model_file._read(path, ())
    return model_file


def from_dict(keys: Mapping[str, Any]) -> ModelFile:
    """The keys of a model file, given in Python."""
    model_file = ModelFile(IN_PYTHON)
    model_file._take(dict(keys), "", IN_PYTHON, ())
    model_file.data.setdefault("name", "model")
    return model_file
