"""`jjm examples` and `jjm convert`."""

from pathlib import Path
from typing import Annotated

import typer

from jjm.cli.common import OutOption


def examples(
    name: Annotated[str | None, typer.Argument(metavar="[NAME]", help="The example to copy.")] = None,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="The folder to copy it to; by default its group's name."),
    ] = None,
) -> None:
    """List the bundled examples, or copy one out to edit."""
    from jjm.errors import InputError
    from jjm.io.model_files import examples as bundled
    from jjm.io.model_files.copying import copy_example

    if name is not None:
        path = copy_example(name, out or Path(name.replace("\\", "/").split("/")[0]))
        print(f"Wrote {path} and the files that it needs. To run it: jjm fit {path}")
    elif out is not None:
        raise InputError("name the example to copy; `jjm examples` lists them.", "--out")
    else:
        described = bundled.examples()
        width = max(map(len, described), default=0)
        for example, description in described.items():
            print(f"{example:{width}}  {description}")


def convert(
    source: Annotated[
        str,
        typer.Argument(
            metavar="MODEL", help="JJM's, ASAP's or SAM's files, a TOML model file or an example's name."
        ),
    ],
    out: OutOption = Path("converted"),
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")] = False,
    kind: Annotated[
        str | None,
        typer.Option(
            "--kind", metavar="KIND", help="Write SAM's data as another kind of model: catch_at_age."
        ),
    ] = None,
) -> None:
    """Turn another program's files into TOML and CSV, or a TOML model into JJM's .ctl and .dat."""
    from jjm.io import convert as conversion

    path = conversion.convert(source, out, overwrite=overwrite, kind=kind)
    print(f"Wrote {path} and its {'tables' if path.suffix == '.toml' else 'data file'}")
