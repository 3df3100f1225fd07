"""Whether crowding lowers catch rates: Tables 2 and 3 of Vignaux and Gilbert (1993)."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy.special import stdtr

from jjm.surveys.frames import Columns, Ranges, sources, within
from jjm.surveys.grooming import Grooming

WORDS = ("date", "vessel", "area", "latitude", "longitude", "catch", "hours", "speed", "distance")


def differs(
    mean: np.ndarray, se: np.ndarray, tows: np.ndarray, overall: float, overall_se: float
) -> np.ndarray:
    """The p value of a mean against the overall one. Both errors count, as the paper's stars imply."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return 2 * stdtr(tows - 1, -np.abs(mean - overall) / np.hypot(se, overall_se))


def crowding_table(
    tows: pd.DataFrame,
    *,
    means: Sequence[str] = (),
    per: str = "hour",
    cell: float | None = None,
    ranges: Ranges = None,
    columns: Columns = None,
) -> pd.DataFrame:
    """Mean catch, effort, catch rate and the columns `means`, by the number of vessels in an area on a day.

    Areas are the column `area` or squares of `cell` degrees. Vessels are counted before `ranges` applies,
    so a table of daytime tows still counts those that fished at night.
    """
    source = sources(columns, WORDS, tows=tows)["tows"]
    grooming = Grooming(source)
    places = {"date": source.dates(missing=True).to_numpy(), "vessel": source["vessel"].to_numpy()}
    if cell is None:
        places["area"] = source["area"].to_numpy()
    else:
        within(cell, 1e-6, 360, "cell")
        for word in ("latitude", "longitude"):
            places[word] = np.floor(np.round(source.numbers(word, missing=True) / cell, 9))
    for word, values in places.items():
        grooming.drop(pd.isna(values), word, "missing")
    groups = pd.DataFrame(places).groupby([word for word in places if word != "vessel"])
    vessels = groups["vessel"].transform("nunique").to_numpy()
    grooming.ranges(ranges)
    catch, effort = grooming.catch_and_effort(per)
    grooming.report()

    kept = grooming.kept
    quantities = {"catch": catch[kept], "effort": effort[kept], "catch_rate": catch[kept] / effort[kept]}
    quantities |= {word: source.numbers(word, missing=True)[kept] for word in means}
    tables = []
    for name, values in quantities.items():
        series = pd.Series(values)
        table = series.groupby(vessels[kept].astype(int)).agg(tows="count", mean="mean", se="sem")
        table["p"] = differs(table["mean"], table["se"], table["tows"], series.mean(), series.sem())
        table = table.set_axis(table.index.astype(str))
        table.loc["any"] = series.count(), series.mean(), series.sem(), np.nan
        tables.append(table.rename_axis("vessels").reset_index().assign(quantity=name))
    table = pd.concat(tables, ignore_index=True).astype({"tows": int})
    return table[["quantity", "vessels", "tows", "mean", "se", "p"]].assign(significant=table["p"] < 0.05)
