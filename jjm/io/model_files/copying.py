"""Copying a bundled example or an empty model out, to edit."""

import posixpath
import re
from pathlib import Path

from jjm.errors import InputError, suggest
from jjm.io.files.atomic import write_files
from jjm.io.files.text import StrPath, read_bytes
from jjm.io.model_files.examples import ROOT, example_file, example_files
from jjm.io.model_files.kinds import KINDS
from jjm.io.model_files.source import read_model_file


def copy_example(name: str, folder: StrPath) -> Path:
    """Copy an example into `folder`, its bases into base/ and its tables into data/. Returns its file.

    A file that is already there is never changed: it may hold edits.
    """
    path = example_file(name)
    if path is None:
        raise InputError(f"there is no example '{name}'. {suggest(name, example_files())}")
    texts = read_model_file(path).texts
    homes = {file.resolve(): file.name if file == path else f"base/{file.name}" for file in texts}
    files: dict[str, bytes] = {}
    for file, text in texts.items():
        home = homes[file.resolve()]
        for literal in set(re.findall(r'"([^"\n]+\.(?:toml|csv|xlsx))"', text)):
            target = (file.parent / literal).resolve()
            if not target.is_file():
                continue
            if target not in homes:
                beside = [target, *target.parent.glob("README.md")]  # which credits the source
                for table in beside:
                    homes[table] = table.relative_to(ROOT).as_posix()
                    files[homes[table]] = read_bytes(table)
            text = text.replace(
                f'"{literal}"', f'"{posixpath.relpath(homes[target], posixpath.dirname(home) or ".")}"'
            )
        files[home] = text.encode()
    there = {
        name
        for name, content in files.items()
        if Path(folder, name).is_file() and read_bytes(Path(folder, name)) == content
    }
    write_files(folder, {name: files[name] for name in files.keys() - there}, overwrite=False)
    return Path(folder, path.name)


def write_template(kind: str, folder: StrPath | None = None) -> list[Path]:
    """Write the `template` folder of a kind, and return its files, the model's first. Nothing is replaced."""
    name = kind.lower().replace("-", "_")
    if name not in KINDS:
        raise InputError(f"'{kind}' is not a kind of model. {suggest(name, KINDS)}")
    folder = name if folder is None else folder
    template = Path(__file__).parent / name / "template"
    paths = [template / "model.toml", *sorted(template.glob("*.csv"))]
    write_files(folder, {path.name: read_bytes(path) for path in paths}, overwrite=False)
    return [Path(folder, path.name) for path in paths]
