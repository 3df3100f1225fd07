"""`jjm profile` and `jjm interval`."""

from types import SimpleNamespace
from typing import Annotated

import typer

import jjm
from jjm.cli.batch_options import (
    DeviceOption,
    RestartOption,
    SchedulerOption,
    ThoroughOption,
    about_base,
    batch,
)
from jjm.cli.common import DEFAULT_OUT, ModelArgument, OutOption, SetOption, base_fit, print_table, progress
from jjm.errors import InputError

MOST_PRINTED = 30
MOST_VALUES = 100_000


def parse_grid(axes: list[str]) -> dict[str, list[float]]:
    """`NAME=FIRST:LAST:COUNT` and `NAME=A,B,C` arguments as `jjm.profile` takes them."""
    import numpy as np

    grid = {}
    for axis in axes:
        name, _, text = (part.strip() for part in axis.rpartition("="))
        try:
            if ":" in text:
                first, last, count = text.split(":")
                if not 1 + (float(first) != float(last)) <= int(count) <= MOST_VALUES:
                    raise ValueError
                with np.errstate(all="ignore"):  # 12 digits make 0.3 of 0.30000000000000004
                    values = [float(f"{x:.12g}") for x in np.linspace(float(first), float(last), int(count))]
            else:
                values = [float(each) for each in text.split(",")]
            if not name or not np.isfinite(values).all():
                raise ValueError
        except ValueError:
            cause = (
                f"'{axis}' is neither NAME=FIRST:LAST:COUNT, with a count from 2 to {MOST_VALUES:,}, "
                "nor NAME=A,B,C. For example: M=0.2:0.38:10."
            )
            raise InputError(cause, "the command line", "--grid") from None
        if name in grid:
            raise InputError(f"'{name}' is given twice.", "the command line", "--grid")
        grid[name] = values
    return grid


def profile(
    source: ModelArgument,
    grid: Annotated[
        list[str],
        typer.Option(
            metavar="NAME=FIRST:LAST:COUNT", help="An axis of the grid; NAME=A,B,C lists its values."
        ),
    ],
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    keep_prior: Annotated[
        bool, typer.Option("--keep-prior", help="Keep the priors of the grid's parameters in the objective.")
    ] = False,
    device: DeviceOption = None,
    scheduler: SchedulerOption = None,
    restart: RestartOption = False,
    thorough: ThoroughOption = None,
) -> None:
    """Refit over a grid of fixed values."""
    axes = parse_grid(grid)
    with batch("profile", out, device, scheduler, restart, thorough) as run:
        from jjm.analysis.profiles import check_grid

        fit = base_fit(source, settings, check=lambda model: check_grid(model, axes), hessian=False)
        with run.running(f"Profiling {fit.model.name}") as options:
            result = jjm.profile(fit, axes, keep_prior=keep_prior, **options)
    shown = [*result.grid, "objective", "delta", *result.columns.intersection(["dropped_prior"]), "converged"]
    table = result[shown + result.quantities[:2]]
    if len(table) > MOST_PRINTED:
        print(f"The lowest {MOST_PRINTED // 3} of {len(table)} cells:")
        table = table.sort_values("delta").head(MOST_PRINTED // 3)
    print_table(table)
    print("\nIntervals read off the grid:")
    print_table(result.intervals)
    run.write(
        result,
        {"profile.csv": result, "profile_intervals.csv": result.intervals},
        converged=bool(result["converged"].all()),
        **about_base(fit),
        keep_prior=keep_prior,
        **{kind: getattr(result, kind) for kind in ("grid", "components", "sources", "quantities")},
    )


def interval(
    source: ModelArgument,
    names: Annotated[
        list[str],
        typer.Argument(metavar="NAME...", help="Parameters or derived quantities, such as M or ssb[2010]."),
    ],
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    level: Annotated[float, typer.Option(help="The confidence level.")] = 0.95,
    device: DeviceOption = None,
) -> None:
    """Find profile-likelihood intervals."""
    with batch("intervals", out, device, None) as run:
        from jjm.engine.results.intervals import rise_for

        rise_for(level)
        fit = base_fit(source, settings)
        if not fit.converged:
            typer.echo(f"An interval needs a verified minimum to be measured from. {fit.verdict}", err=True)
            raise typer.Exit(1)
        with progress(f"Profiling {fit.model.name}") as report:
            table = jjm.profile_interval(fit, names, level=level, progress=report)
    print_table(table)
    failed = table.loc[table[["lower", "upper"]].isna().any(axis=1), "name"]
    warnings = [f"A limit of {name} could not be found; its status says why." for name in failed]
    run.write(
        SimpleNamespace(warnings=warnings),
        {"intervals.csv": table},
        converged=not warnings,
        **about_base(fit),
    )
