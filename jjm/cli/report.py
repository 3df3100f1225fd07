"""`jjm report`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from jjm.cli.common import finish, progress


def report(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A folder that other commands have written in.")
    ],
    others: Annotated[
        list[Path] | None, typer.Argument(metavar="[OTHER_DIR]...", help="Runs to compare it with.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="DIR", help="Write here, and not in the first folder.")
    ] = None,
) -> None:
    """Make one HTML page of all the results in a folder."""
    from jjm.report.page import build

    with progress("Drawing the report") as show:
        path, verdicts = build([folder, *(others or ())], out, show)
    for verdict in verdicts:
        if verdict.text:
            print(f"{verdict.run}: {verdict.text}")
        for check in verdict.checks:
            if check.outcome == "Concern":
                print(f"For review: {check.topic}: {check.finding}")
        for source, text in verdict.warnings:
            print(f"Warning: {source}: {text}", file=sys.stderr)
    finish(path.parent, path.name)
