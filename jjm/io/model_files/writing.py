"""TOML as a person would write it, for `jjm convert`."""

import json
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from jjm.io.model_files.source import join_key

Section = tuple[tuple[str, ...], dict[str, Any]]  # a table's key and its entries; None is left out


def _toml(value: object) -> str:
    """A value on one line, which general TOML writers will not do for lists and small tables."""
    if isinstance(value, dict):
        entries = (f"{_key(str(key))} = {_toml(item)}" for key, item in value.items() if item is not None)
        return f"{{ {', '.join(entries)} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    return json.dumps(value.item() if isinstance(value, np.generic) else value, ensure_ascii=False)


def _key(name: str) -> str:
    return name if name.isascii() and join_key((name,)) == name else _toml(name)


def ranges(numbers: Sequence[float]) -> str | list[str | float]:
    """Runs of whole numbers as "first:last"."""
    items: list[str | float] = []
    for _, pairs in groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [number for _, number in pairs]
        whole = len(run) > 2 and run[0] % 1 == 0 and run[0] >= 0 and run[-1] <= 9999
        items += [f"{run[0]:.0f}:{run[-1]:.0f}"] if whole else run
    return items[0] if len(items) == 1 and isinstance(items[0], str) else items


def toml_text(heading: str, sections: Iterable[Section], comments: Mapping[str, str] | None = None) -> str:
    """A model file. Each of `comments` stands above the first entry of its name, or of `table.name`."""
    lines, unsaid = [heading], dict(comments or {})
    for key, entries in sections:
        if key:
            lines.append(f"\n[{'.'.join(map(_key, key))}]\n")
        for name, value in entries.items():
            if value is None:
                continue
            comment = unsaid.pop(".".join([*key[:1], name]), None) or unsaid.pop(name, None)
            if comment:
                lines.append(f"# {comment}\n")
            lines.append(f"{_key(name)} = {_toml(value)}\n")
    return "".join(lines)
