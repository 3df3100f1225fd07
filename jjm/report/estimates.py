"""A stock's estimates with their 95% intervals, in one form whether from a fit or from a posterior."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from jjm.report.words import POSITIVE

if TYPE_CHECKING:
    from jjm.engine import Fit
    from jjm.engine.sampling.posterior import Posterior

Z95 = 1.96
LEVELS = (0.5, 0.025, 0.975)
RATIOS = ("ssb_over_bmsy", "f_over_fmsy")


def interval(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
    """95% limits: lognormal for a stock's own quantities, as in JJM's results, and normal for any other."""
    estimate, se = rows["estimate"].to_numpy(float), rows["se"].to_numpy(float)
    if (estimate < 0).any() or not rows["quantity"].isin(POSITIVE).all():
        return estimate - Z95 * se, estimate + Z95 * se
    spread = np.exp(Z95 * np.sqrt(np.log1p((se / np.where(estimate > 0, estimate, np.inf)) ** 2)))
    return estimate / spread, estimate * spread


def _draws(posterior: "Posterior", name: str) -> np.ndarray:
    """[draws, ...], with any axis of years last."""
    from jjm.engine.sampling.groups import variables

    array = posterior.group_data("posterior")[variables(posterior.fit)["derived", name]]
    values = array.transpose("chain", "draw", ..., "year", missing_dims="ignore").to_numpy()
    return values.reshape(-1, *values.shape[2:])


def _quantiles(draws: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # a quantity that exists in no draw stays empty
        return np.nanquantile(draws, LEVELS, axis=0)


def with_intervals(table: pd.DataFrame, posterior: "Posterior | None") -> pd.DataFrame:
    """`fit.series` or `fit.quantities` with `lower` and `upper`. A posterior's `estimate` is its median."""
    parts = []
    for name, rows in table.groupby("quantity", sort=False):
        if posterior is None:
            lower, upper = interval(rows)
            parts.append(rows.assign(lower=lower, upper=upper))
            continue
        draws = _draws(posterior, str(name))
        if "year" in rows:  # a peel's table ends before its arrays do
            draws = draws[..., : rows["year"].nunique()]
        empty = rows["estimate"].isna().to_numpy() & bool(posterior.fit.model.peeled)
        median, lower, upper = np.where(empty, np.nan, _quantiles(draws).reshape(3, -1))
        parts.append(rows.assign(estimate=median, se=np.nan, lower=lower, upper=upper))
    return pd.concat(parts) if parts else table.assign(lower=np.nan, upper=np.nan)


def fitted_years(fit: "Fit", posterior: "Posterior | None" = None) -> pd.DataFrame:
    """The series that exist, with intervals."""
    return with_intervals(fit.series, posterior).dropna(subset="estimate")


class Status(NamedTuple):
    """One stock's SSB/Bmsy and F/Fmsy in a posterior, up to the last year that has both."""

    stock: str
    year: int
    last: np.ndarray  # [2, draws]
    medians: np.ndarray  # [2, years]


def status_draws(posterior: "Posterior") -> list[Status]:
    model = posterior.fit.model
    if any(model.dims.get(name) != ("stock", "year") for name in RATIOS):
        return []
    if any(name not in posterior.fit.derived_values for name in RATIOS):
        return []
    years, found = np.asarray(model.coords["year"]), []
    both = np.stack([_draws(posterior, name) for name in RATIOS])  # [2, draws, stocks, years]
    for s, stock in enumerate(model.coords.get("stock", [""])):
        exists = np.isfinite(both[:, :, s]).all(axis=0)
        usable = np.flatnonzero(exists.any(axis=0) & (years <= model.last_year))
        if usable.size:
            last = usable[-1]
            medians = _quantiles(both[:, :, s][..., usable].swapaxes(0, 1))[0]
            found.append(Status(str(stock), int(years[last]), both[:, exists[:, last], s, last], medians))
    return found
