"""ADMB's `.par` file: blocks of numbers, each under a name. A `.bar` holds the bare numbers in binary."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from jjm.errors import InputError
from jjm.io.files.text import StrPath, read_bytes, read_text
from jjm.io.formats.jjm.tokens import NUMBER, number_fault
from jjm.models.spec import Floats

_FILE_BYTES = 50_000_000
_DOUBLE = np.dtype("<f8")
_NAME = re.compile(r"\s*#\s*(\w+(?:\[\d+\])?)\s*:\s*")
_OBJECTIVE = re.compile(rf"Objective function value\s*=\s*({NUMBER.pattern})", re.ASCII)
UNNAMED = ""  # the block of the numbers that come before any name


@dataclass(frozen=True, eq=False)
class ParFile:
    objective: float  # NaN where the header gives none
    blocks: dict[str, Floats]  # [rows, columns] as in the file, by its names, such as "Mest[1]"
    lines: dict[str, int]  # where each block starts


def read_par(path: StrPath) -> ParFile:
    """Read a `.par` or `.pin` file. A block whose lines differ in length becomes a single row."""
    text = read_text(path, limit=_FILE_BYTES)
    rows: dict[str, list[list[float]]] = {}
    lines: dict[str, int] = {}
    name = UNNAMED
    for number, line in enumerate(text.split("\n"), 1):
        if match := _NAME.fullmatch(line):
            name = match[1]
            if name in rows:
                raise InputError(f"this block is also on line {lines[name]}.", path, f"line {number}, {name}")
            lines[name] = number
        elif words := line.partition("#")[0].split():
            if fault := next(filter(None, map(number_fault, words)), None):
                raise InputError(fault, path, f"line {number}, {name}".rstrip(", "))
            lines.setdefault(name, number)
            rows.setdefault(name, []).append([*map(float, words)])
    if not rows:
        raise InputError("the file holds no parameter values.", path)
    blocks = {
        name: np.array(block) if len({*map(len, block)}) == 1 else np.concatenate(block)[None, :]
        for name, block in rows.items()
    }
    objective = _OBJECTIVE.search(text.partition("\n")[0])
    return ParFile(float(objective[1]) if objective else np.nan, blocks, lines)


def read_bar(path: StrPath) -> ParFile:
    """Read a `.bar` file: the values of a `.par` in its order, as doubles."""
    content = read_bytes(path, limit=_FILE_BYTES)
    if content.isascii() and b"\0" not in content and content.strip():
        raise InputError("this is text, and not a binary .bar file. Give a .par file with -ainp.", path)
    if not content or len(content) % _DOUBLE.itemsize:
        raise InputError(f"a .bar file holds numbers of 8 bytes, but this has {len(content):,} bytes.", path)
    values = np.frombuffer(content, _DOUBLE)
    if not np.isfinite(values).all():
        raise InputError("this is not a finite number.", path, f"value {np.argmin(np.isfinite(values)) + 1}")
    return ParFile(np.nan, {UNNAMED: values[None].astype(float)}, {UNNAMED: 1})


def bar_bytes(blocks: Mapping[str, Floats]) -> bytes:
    return np.concatenate(list(blocks.values()), axis=None).astype(_DOUBLE).tobytes()


def par_text(blocks: Mapping[str, Floats], count: int, objective: float, gradient: float) -> str:
    """A `.par` file with every digit kept; `count` is the number of estimated parameters."""
    lines = [
        f"# Number of parameters = {count} Objective function value = {objective:.15g}  "
        f"Maximum gradient component = {gradient:.15g}"
    ]
    for name, block in blocks.items():
        lines += [f"# {name}:", *(" ".join(map(repr, row)) for row in block.tolist())]
    return "\n".join(lines) + "\n"
