"""Convert between JJM's control and data files and a model file with tables."""

import warnings
from pathlib import Path

from jjm.errors import InputError, InputWarning
from jjm.io.files.atomic import safe_name, write_files
from jjm.io.files.text import StrPath
from jjm.io.load import read_source


def convert(source: StrPath, folder: StrPath, *, overwrite: bool = False) -> Path:
    """Write a `.ctl` model as TOML and CSV, or a TOML model as `.ctl` and `.dat`; return its path."""
    read = read_source(source)
    stem = safe_name(read.path.stem)
    if read.path.suffix.lower() == ".ctl":
        from jjm.io.model_files.catch_at_age.write import model_files

        write_files(folder, model_files(read.spec, stem), overwrite=overwrite)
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
