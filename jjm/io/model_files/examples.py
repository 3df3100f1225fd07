"""The bundled examples: finding them by name, and listing them."""

import os
import re
from pathlib import Path

from jjm.errors import InputError, suggest
from jjm.io.files.text import StrPath, find_file, legible, read_text

_PACKAGE = Path(__file__).resolve().parents[2]
# A wheel carries models/ and data/ inside the package; a checkout has them beside it.
ROOT = _PACKAGE / "examples" if (_PACKAGE / "examples" / "models").is_dir() else _PACKAGE.parent


def _natural(name: str) -> list[tuple[int, str]]:
    return [(int(part), "") if part.isdigit() else (-1, part) for part in re.split(r"(\d+)", name)]


def example_files() -> dict[str, Path]:
    """Each example's name, which is its path under models/ without the ending, and its file."""
    folder = ROOT / "models"
    files = {
        path.relative_to(folder).as_posix().removesuffix(".toml"): path for path in folder.rglob("*.toml")
    }
    return {name: files[name] for name in sorted(files, key=_natural)}


def examples() -> dict[str, str]:
    """The names of the bundled examples, each with a line that describes it."""
    import tomllib

    return {
        name: tomllib.loads(read_text(path)).get("description", "") for name, path in example_files().items()
    }


def example_file(name: str) -> Path | None:
    wanted = name.replace("\\", "/").casefold().removesuffix(".toml")
    return next((path for known, path in example_files().items() if known.casefold() == wanted), None)


def find_model(
    name: StrPath, *folders: StrPath, file: StrPath | None = None, place: str | None = None
) -> Path:
    """A model's file or, where there is no such file, the example of that name."""
    name = os.fspath(name)
    try:
        return find_file(name, *folders, file=file, place=place)
    except InputError:
        if name.lower().endswith((".toml", ".ctl")):  # a lost file must never turn into an example
            raise
        for ending in (".toml", ".ctl"):  # an edited copy comes before the example of its name
            if os.path.isfile(Path(*folders[:1], name + ending)):
                return Path(*folders[:1], name + ending)
        if example := example_file(name):
            return example
        if os.path.isdir(Path(*folders[:1], name)):
            raise
        hint = suggest(name, example_files())
        hint = hint if hint.startswith("Did") else "`jjm examples` lists the examples."
        raise InputError(f"'{name}' is neither a file nor a bundled example. {hint}", file, place) from None


def model_name(path: Path) -> str:
    """The name of a model whose file states none."""
    resolved = path.resolve()
    if resolved.is_relative_to(ROOT / "models"):
        return resolved.relative_to(ROOT / "models").as_posix().removesuffix(".toml")
    return legible(path.stem)
