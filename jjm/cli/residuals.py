"""`jjm residuals`."""

from typing import TYPE_CHECKING

import jjm
from jjm.cli.batch_options import about_base, batch
from jjm.cli.common import (
    DEFAULT_OUT,
    ModelArgument,
    OutOption,
    SeedOption,
    SetOption,
    base_fit,
    print_table,
    progress,
)

if TYPE_CHECKING:
    import pandas as pd


def residuals(
    source: ModelArgument, seed: SeedOption = 0, out: OutOption = DEFAULT_OUT, settings: SetOption = None
) -> None:
    """One-step-ahead residuals: independent and standard normal if the model is right."""
    with batch("residuals", out, None, None) as run:
        fit = base_fit(source, settings, hessian=False)
        with progress(f"Predicting the observations of {fit.model.name}"):
            result = jjm.residuals(fit, seed=seed)
    print_table(_by_source(result))
    run.write(result, {"residuals.csv": result}, converged=fit.converged, **about_base(fit), seed=seed)


def _by_source(table: "pd.DataFrame") -> "pd.DataFrame":
    residuals = table.groupby(["kind", "source"], sort=False)["residual"]
    return residuals.agg(count="count", mean="mean", sd="std", lowest="min", highest="max").reset_index()
