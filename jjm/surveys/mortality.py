"""Total mortality from an age frequency: Francis (2011), sections 3.3.2 to 3.3.4."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr

from jjm.errors import InputError
from jjm.surveys.frames import MOST_REPLICATES, Columns, choose, sources, warn, within
from jjm.surveys.potting import OLDEST, of_year, stack, survey_years

WORDS = ("year", "age", "value", "sample_size")
METHODS = ("ml", "chapman-robson", "regression")


class Level(NamedTuple):
    ageing_cv: float
    z_cv: float
    recruitment_sd: float


LEVELS = {
    "low": Level(0.10, 0.0, 0.5),
    "medium": Level(0.15, 0.1, 0.7),
    "high": Level(0.20, 0.2, 1.0),
}  # Table 10


def estimate(numbers: np.ndarray, method: str) -> np.ndarray:
    """Z from numbers [..., ages] that start at the age of recruitment. Not finite where there is none."""
    ages = np.arange(numbers.shape[-1])
    with np.errstate(divide="ignore", invalid="ignore"):
        if method == "regression":  # on the ages that have fish
            seen = numbers > 0
            centred = seen * (ages - (seen @ ages / seen.sum(axis=-1))[..., None])
            return -(centred * np.log(np.where(seen, numbers, 1))).sum(axis=-1) / (centred**2).sum(axis=-1)
        total = numbers.sum(axis=-1)
        mean = numbers @ ages / total
        return np.log(
            (1 + mean - (1 / total if method == "chapman-robson" else 0)) / mean
        )  # equations 12 and 13


def simulate(
    numbers: np.ndarray,
    recruited: int,
    z: float,
    method: str,
    level: Level,
    replicates: int,
    rng: np.random.Generator,
) -> np.ndarray:
    """Estimates [replicates] from surveys of a stock with mortality `z`. `numbers` [ages] starts at age 0."""
    older = np.arange(min(int(12 / z) + 2, 2 * OLDEST))
    spread = np.sqrt(np.log1p(level.z_cv**2))
    yearly = z * rng.lognormal(-(spread**2) / 2, spread, (replicates, len(older)))
    survival = np.exp(yearly[:, :1] - yearly.cumsum(axis=1))  # every cohort met the same recent years
    total = numbers[recruited:].sum()
    # Younger fish matter because some are read as recruited. They keep their observed share.
    young = np.tile(numbers[:recruited] / (total * -np.expm1(-z)), (replicates, 1))
    stock = np.hstack(
        [
            young,
            survival * rng.lognormal(-(level.recruitment_sd**2) / 2, level.recruitment_sd, survival.shape),
        ]
    )
    true = np.arange(stock.shape[1])[:, None]
    edges = np.arange(recruited, 1.6 * stock.shape[1] + 2) - 0.5
    read = stock @ np.diff(ndtr((edges - true) / np.maximum(level.ageing_cv * true, 1e-9)), axis=1)
    return estimate(rng.multinomial(max(round(total), 2), read / read.sum(axis=1, keepdims=True)), method)


def _interval(z: float, draws: np.ndarray) -> tuple[float, float]:
    """Takes estimate / truth to vary as it does in the simulation, which allows for the estimator's bias."""
    low, high = np.quantile(np.where(np.isnan(draws), np.inf, draws), [0.025, 0.975], method="nearest")
    return z * z / high, z * z / low if low > 0 else np.inf


def total_mortality(
    ages: pd.DataFrame,
    recruitment_ages: Sequence[int],
    *,
    method: str = "ml",
    sample_size: float | None = None,
    replicates: int = 1000,
    seed: int = 0,
    columns: Columns = None,
) -> pd.DataFrame:
    """Z for each year and age of full recruitment, with 95% intervals at three levels of uncertainty.

    `method` is "ml", "chapman-robson" or "regression". The intervals and Chapman and Robson's estimate need
    the effective `sample_size` of the whole frequency: this argument, or else the column of that name.
    """
    choose(method, METHODS, "method")
    within(replicates, 40, MOST_REPLICATES, "replicates")
    recruitment_ages = list(np.atleast_1d(recruitment_ages))
    if not recruitment_ages or any(age not in range(OLDEST) for age in recruitment_ages):
        raise InputError(f"give whole ages from 0 to {OLDEST - 1}.", place="recruitment_ages")
    source = sources(columns, WORDS, ages=ages)["ages"]
    table = pd.DataFrame({"year": survey_years(source), "age": source.numbers("age", 0, OLDEST, whole=True)})
    source.refuse(table.duplicated().to_numpy(), "age {} is given twice. Give one frequency a year.", "age")
    table["value"] = source.numbers("value", 0)
    for group in ("minus", "plus"):
        if f"{group}_group" in source:
            grouped = source[f"{group}_group"].astype(str).str.lower().isin(["true", "1", "1.0"]).to_numpy()
            cause = f"age {{}} is a {group} group, which would bias Z. Use ages that are not grouped."
            used = (table["age"] >= min(recruitment_ages)).to_numpy() | (group == "plus")
            source.refuse(grouped & used, cause, "age")
    if sample_size is not None:
        within(sample_size, 2, 1e9, "sample_size")
        table["size"] = sample_size
    elif "sample_size" in source:
        table["size"] = source.numbers("sample_size", 1e-9, 1e9, missing=True)
    elif (table["value"] % 1 == 0).all() and table["value"].sum() < 1e9:
        table["size"] = table.groupby("year")["value"].transform("sum")
        warn("With no sample size given, the values are taken as counts of fish in a simple random sample.")
    else:
        table["size"] = np.nan
    if table["size"].isna().any():
        if method == "chapman-robson":
            raise source.error("Chapman and Robson's estimate needs a sample size.")
        warn("Without a sample size there are no intervals.")

    found = {}
    for year, own in table.groupby("year"):
        numbers, size, rows = np.bincount(own["age"], own["value"]), own["size"].iloc[0], []
        if size > 0 and numbers.any():
            numbers *= size / numbers.sum()
        for age in map(int, recruitment_ages):
            z = float(estimate(numbers[age:], method)) if np.count_nonzero(numbers[age:]) > 1 else np.nan
            if not z > 0:
                warn(f"The ages{of_year(year)} from {age} on are too few, or do not decline: there is no Z.")
                z = np.nan
            elif not numbers[: age + 1].any():
                warn(
                    f"No fish{of_year(year)} is as young as {age}, so that cannot be the age of recruitment."
                )
                z = np.nan
            row = {
                "recruitment_age": age,
                "method": method,
                "z": z,
                "recruited": numbers[age:].sum() if size > 0 else np.nan,
            }
            for name, level in LEVELS.items():
                row[f"{name}_lower"] = row[f"{name}_upper"] = np.nan
                if z > 0 and size > 0:
                    draws = simulate(
                        numbers, age, z, method, level, replicates, np.random.default_rng([seed, year, age])
                    )
                    row[f"{name}_lower"], row[f"{name}_upper"] = _interval(z, draws)
            rows.append(row)
        found[year] = pd.DataFrame(rows)
    return stack(found)
