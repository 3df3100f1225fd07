"""Whether draws can be trusted, by ArviZ's rank-normalised R-hat and effective sample sizes."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from jjm.engine.compiling.cache import imported_without_a_home

with warnings.catch_warnings():
    warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces its successor
    arviz = imported_without_a_home("arviz")

LEAST_ESS = 400
MOST_RHAT = {"parameter": 1.02, "derived": 1.01}  # by chance alone, some of a thousand parameters pass 1.01
AIM_RHAT = 1.01  # for all, where the number of draws is left open
NAMED = 5


def varies(draws: Any) -> Any:
    """Which columns of [..., columns] are finite and differ by more than rounding."""
    flat = draws.reshape(-1, draws.shape[-1])
    with np.errstate(invalid="ignore"):
        return np.isfinite(flat).all(axis=0) & (np.ptp(flat, axis=0) > 1e-13 * np.abs(flat).max(axis=0))


def checks(draws: np.ndarray) -> np.ndarray:
    """Bulk ESS, tail ESS and R-hat [3, columns] of `draws` [chain, draw, columns]. A constant has none."""
    moving, found = varies(draws), np.full((3, draws.shape[-1]), np.nan)
    if not moving.any():
        return found
    if len(draws) == 1:  # R-hat needs two chains, so one is compared with its other half
        draws = draws[:, : draws.shape[1] // 2 * 2].reshape(2, -1, draws.shape[-1])
    data = xr.Dataset({"x": (("column", "chain", "draw"), np.moveaxis(draws, -1, 0)[moving])})
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        sizes = arviz.ess(data, method="bulk"), arviz.ess(data, method="tail", prob=(0.05, 0.95))
        found[:, moving] = [each["x"].values for each in (*sizes, arviz.rhat(data))]
    return found


def summarise(
    draws: Any, names: Sequence[str], kinds: Sequence[str], checked: np.ndarray | None = None
) -> pd.DataFrame:
    """One row for each column of `draws`. `checked` has any known `checks` of the first columns."""
    flat, checked = draws.reshape(-1, draws.shape[-1]), np.zeros((3, 0)) if checked is None else checked
    if checked.shape[1] < len(names):
        checked = np.concatenate([checked, checks(draws[..., checked.shape[1] :])], axis=1)
    with np.errstate(all="ignore"):
        columns = {"name": names, "kind": kinds, "mean": flat.mean(axis=0), "sd": flat.std(axis=0, ddof=1)}
        columns |= dict(zip(("q5", "q50", "q95"), np.quantile(flat, [0.05, 0.5, 0.95], axis=0), strict=True))
    return pd.DataFrame(columns | dict(zip(("ess_bulk", "ess_tail", "rhat"), checked, strict=True)))


def _judged(table: pd.DataFrame) -> pd.DataFrame:
    """The rows that count. A parameter that never moved is as bad as can be."""
    rows = table[(table["kind"] == "parameter") | table["rhat"].notna()]
    rows = rows.fillna({"rhat": np.inf, "ess_bulk": 0.0})
    return rows.assign(excess=(rows["rhat"] - 1) / (rows["kind"].map(MOST_RHAT) - 1))


def shortfall(table: pd.DataFrame) -> float:
    """How many times as many draws the diagnostics ask for. R-hat's excess falls as one over their number."""
    rows = _judged(table)
    return float(max(rows["excess"].max(), LEAST_ESS / max(rows["ess_bulk"].min(), 1e-9)))


def short_of_aim(table: pd.DataFrame) -> float:
    """As `shortfall`, for the stricter limits to which drawing goes on by default."""
    rows = _judged(table)
    tail = rows.loc[rows["kind"] == "parameter", "ess_tail"].min()
    return float(np.nanmax([shortfall(table), (rows["rhat"].max() - 1) / (AIM_RHAT - 1), LEAST_ESS / tail]))


def _worst(rows: pd.DataFrame, column: str, form: str) -> str:
    """The first rows by name, parameters before what is derived from them."""
    first = rows.sort_values("kind", ascending=False, kind="stable").head(NAMED)
    listed = ", ".join(f"{name} ({value:{form}})" for name, value in first[["name", column]].to_numpy())
    return listed + (f" and {len(rows) - NAMED} more" if len(rows) > NAMED else "")


def furthest(table: pd.DataFrame, points: Sequence[Any]) -> dict[str, float]:
    """The parameters that typically lie the most sds from their means at some points, and how many."""
    own = table[table["kind"] == "parameter"].set_index("name")
    apart = (pd.DataFrame(points, columns=own.index, dtype=float) - own["mean"]) / own["sd"]
    apart = apart.replace([np.inf, -np.inf], np.nan).dropna(axis="columns", how="all").median()
    return {str(name): float(sds) for name, sds in apart.sort_values(key=np.abs)[::-1].head(NAMED).items()}


def faults(table: pd.DataFrame, diverging: Any, far_out: Mapping[str, float]) -> list[str]:
    """What is wrong with a posterior, if anything."""
    rows, found = _judged(table), []
    if len(poor := rows[rows["excess"] > 1].sort_values("rhat", ascending=False)):
        found.append(
            f"The chains disagree: R-hat is too high for {_worst(poor, 'rhat', '.3f')}. "
            "Draw more; if that does not help, the data do not limit these, and they need priors or bounds."
        )
    if len(few := rows[rows["ess_bulk"] < LEAST_ESS].sort_values("ess_bulk")):
        found.append(
            f"The effective sample size is below {LEAST_ESS} for {_worst(few, 'ess_bulk', '.0f')}. Draw more."
        )
    if diverging.any():
        places = ", ".join(f"{name} ({sds:+.1f})" for name, sds in far_out.items())
        found.append(
            f"{diverging.sum()} of {diverging.size} transitions diverged, so part of the posterior may be "
            f"missed. Where they did, these were the most sds from their means: {places}. "
            "Raise the target acceptance rate, or give bounds that keep the objective finite and smooth."
        )
    return found
