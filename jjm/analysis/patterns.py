"""Runs tests: whether residuals stay on one side of zero for longer than chance would have them."""

from math import comb
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jjm.errors import InputError

if TYPE_CHECKING:
    from jjm.engine import Fit

LEAST_YEARS = 8  # fewer cannot fail at the 5% level
COLUMNS = ["kind", "source", "age", "years", "runs", "expected_runs", "p", "rms"]


def _orders(above: int, below: int, runs: int) -> int:
    """How many orders of these signs have that many runs."""
    first, second = (runs - 1) // 2, runs // 2 - 1  # the breaks within the side that starts, and the other
    return comb(above - 1, first) * comb(below - 1, second) + comb(below - 1, first) * comb(above - 1, second)


def count_runs(residuals: ArrayLike) -> tuple[int, float, float]:
    """The runs of one sign, the number expected, and the exact chance of so few (Wald and Wolfowitz)."""
    signs = np.asarray(residuals) > 0
    runs, above, below = 1 + int(np.sum(signs[1:] != signs[:-1])), int(signs.sum()), int((~signs).sum())
    if not (above and below):  # the test takes the two counts as given, so the sign test must judge this
        return runs, (signs.size + 1) / 2, 0.5 ** (signs.size - 1)
    chance = sum(_orders(above, below, count) for count in range(2, runs + 1)) / comb(signs.size, above)
    return runs, 1 + 2 * above * below / signs.size, chance


def is_composition(fit: "Fit", entry: str) -> bool:
    """Whether a row of this entry of the data is one vector of proportions."""
    parts = fit.pointwise[entry]
    return np.ndim(parts["expected"]) > np.ndim(parts["loss"])


def _mean_bin_residuals(rows: pd.DataFrame) -> pd.Series:
    """The observed less the fitted mean age or length, by year."""
    parts = rows[["observed", "expected"]]
    means = (
        parts.mul(rows["bin"], axis="index").groupby(rows["year"]).sum() / parts.groupby(rows["year"]).sum()
    )
    return (means["observed"] - means["expected"]).dropna()


def _row(kind: str, source: str, age: float, by_year: pd.Series, rms: float) -> tuple[object, ...]:
    figures = count_runs(by_year) if len(by_year) >= LEAST_YEARS else (np.nan,) * 3
    return kind, source, age, len(by_year), *figures, rms


def runs_tests(fit: "Fit", residuals: pd.DataFrame | None = None) -> pd.DataFrame:
    """A runs test of each index, of each age of a series by age, and of each composition's mean.

    A small `p` says that the misfit persists from year to year. `rms` is the root mean square of the
    standardised residuals, near 1 where the assumed errors are right. With random effects, pass
    `jjm.residuals(fit)`: the residuals of the fit itself are then too small and not independent.
    """
    if not hasattr(fit, "pointwise"):
        raise InputError(f"jjm.runs_tests takes a fit, not {fit!r}: make one with jjm.fit")
    rows, table = [], fit.observations.dropna(subset="year")
    for (entry, kind, source), own in table.groupby(["data", "kind", "source"], sort=False):
        if is_composition(fit, entry):
            rows.append(_row(kind, source, np.nan, _mean_bin_residuals(own), np.nan))
            continue
        if kind == "catch" and own["bin"].isna().all():  # a total catch is all but given, and not predicted
            continue
        if residuals is not None:
            own = residuals[(residuals["data"] == entry) & (residuals["source"].astype(str) == str(source))]
        for age, series in own.dropna(subset="residual").groupby("bin", dropna=False):
            rms = float(np.sqrt(np.mean(series["residual"] ** 2)))
            rows.append(_row(kind, source, age, series.groupby("year")["residual"].mean(), rms))
    return pd.DataFrame(rows, columns=COLUMNS)
