"""Convert between other programs' files and a model file with tables."""

import warnings
from pathlib import Path

from jjm.errors import InputError, InputWarning
from jjm.io.files.atomic import safe_name, write_files
from jjm.io.files.text import StrPath
from jjm.io.formats import format_of
from jjm.io.load import read_source
from jjm.io.model_files import kinds


def convert(source: StrPath, folder: StrPath, *, overwrite: bool = False, kind: str | None = None) -> Path:
    """Write another program's model as TOML and CSV, or a TOML model as JJM's files; return its path.

    With `kind`, the same data are written as a TOML model of that kind.
    """
    read = read_source(source)
    stem = safe_name(read.path.resolve().name if read.path.is_dir() else read.path.stem)
    if kind is not None or format_of(read.path) is not None:
        spec = read.spec
        if kind is not None and (kind != spec.kind or format_of(read.path) is None):
            spec, stem = kinds.restated(spec, kind), f"{stem}_{kind}"
        write_files(folder, kinds.part(spec.kind, "writer")(spec, stem), overwrite=overwrite)
        return Path(folder, f"{stem}.toml")
    from jjm.io.formats.jjm import write_control

    if read.spec.kind != "catch_at_age":
        raise InputError(
            f"a control file states only catch-at-age models, not '{read.spec.kind}'.", read.path
        )
    try:
        path = write_control(read.spec, folder, name=stem, overwrite=overwrite)
    except InputError as error:
        raise InputError(error.cause, error.file or read.path, error.place) from None
    if read.projection:
        warnings.warn(
            f"{path.name}: a control file has no place for [projection].", InputWarning, stacklevel=2
        )
    return path
