"""`jjm assess`: the usual commands, one after another in one process."""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from jjm.cli import diagnostics
from jjm.cli.batch_options import RestartOption
from jjm.cli.common import DEFAULT_OUT, ModelArgument, OutOption, SeedOption, SetOption
from jjm.cli.fit import fit
from jjm.cli.project import project
from jjm.cli.report import report
from jjm.cli.residuals import residuals
from jjm.cli.sample import sample
from jjm.errors import InputError, suggest

OPTIONAL = ("residuals", "retro", "hindcast", "jitter", "project")


def _ran(name: str, command: Callable[[], None]) -> bool:
    """Whether a command converged. An optional one that does not suit the model says why, and no more."""
    print(f"\n== jjm {name}")
    try:
        command()
    except typer.Exit as end:
        if end.exit_code not in (0, 1):
            raise
        return end.exit_code == 0
    except InputError as error:
        if name not in OPTIONAL:  # a posterior that was asked for must not give way to an earlier run's
            raise
        print(f"Warning: jjm {name} was not run: {error}", file=sys.stderr)
    return True


def assess(
    source: ModelArgument,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    peels: diagnostics.PeelsOption = 5,
    starts: Annotated[int, typer.Option(min=1, help="How many scattered starts to try.")] = 10,
    posterior: Annotated[
        bool, typer.Option("--sample", help="Also sample the posterior, and take status and advice from it.")
    ] = False,
    skip: Annotated[
        list[str] | None, typer.Option(metavar="STEP", help=f"Leave out any of {', '.join(OPTIONAL)}.")
    ] = None,
    seed: SeedOption = 0,
    restart: RestartOption = False,
) -> None:
    """Fit, run the usual diagnostics and the projections, and write the report."""
    for name in skip or ():
        if name not in OPTIONAL:
            raise InputError(
                f"'{name}' is not a step that can be left out. {suggest(name, OPTIONAL)}", "--skip"
            )
    stored = str(Path(out, "fit.nc"))
    steps = {
        "residuals": partial(residuals, stored, seed=seed, out=out),
        "retro": partial(diagnostics.retro, stored, peels=peels, out=out, restart=restart),
        "hindcast": partial(diagnostics.hindcast, stored, peels=peels, out=out, restart=restart),
        "jitter": partial(diagnostics.jitter, stored, starts=starts, seed=seed, out=out, restart=restart),
    }
    if posterior:
        steps["sample"] = partial(sample, stored, seed=seed, out=out)
    steps["project"] = partial(project, str(Path(out, "posterior.nc")) if posterior else stored, out=out)

    failed = []
    if _ran("fit", partial(fit, source, out=out, settings=settings, seed=seed)):
        failed = [name for name, step in steps.items() if name not in (skip or ()) and not _ran(name, step)]
    else:
        failed = ["fit"]
        print("Warning: the fit did not converge, so nothing else was run.", file=sys.stderr)
    print("\n== jjm report")
    report(out)
    if failed:
        print(f"Not converged, in whole or in part: {', '.join(failed)}.", file=sys.stderr)
    # A scattered start or a peel that fails is a finding, which the report lists, and no failure of the run.
    if {"fit", "sample", "project"} & set(failed):
        raise typer.Exit(1)
