"""`jjm fit`."""

from typing import Annotated

import typer

import jjm
from jjm.cli.common import (
    DEFAULT_OUT,
    ModelArgument,
    OutOption,
    SeedOption,
    SetOption,
    finish,
    load_model,
    progress,
)


def fit(
    source: ModelArgument,
    out: OutOption = DEFAULT_OUT,
    settings: SetOption = None,
    hessian: Annotated[bool, typer.Option(help="Compute standard errors and check for confounding.")] = True,
    starts: Annotated[
        int, typer.Option(min=1, max=10_000, help="Try this many starts and keep the best.")
    ] = 1,
    seed: SeedOption = 0,
) -> None:
    """Fit a model, with standard errors."""
    from jjm.io.atomic import check_writable

    check_writable(out)
    model = load_model(source, settings)
    with progress(f"Fitting {model.name}") as report:
        result = jjm.fit(model, hessian=hessian, starts=starts, seed=seed, progress=report)
    jjm.save_fit(result, out)
    print(result)
    finish(out, "summary.json, series.csv, parameters.csv and fit.nc", converged=result.converged)
