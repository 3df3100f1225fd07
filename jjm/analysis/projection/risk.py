"""The tables that advice is read from: risks at chosen years, Kobe probabilities and the Kobe II matrix."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jjm.analysis.projection.result import Summary
from jjm.analysis.projection.scenarios import Scenario
from jjm.analysis.quadrants import QUADRANTS
from jjm.models.projection import Projector
from jjm.models.spec import Floats, Ints

CATCH_YEARS = 2  # the risk table has the catches of this many first years
KOBE = [*QUADRANTS, "p_above_bmsy", "p_below_fmsy", "p_below_blim"]
IN_MATRIX = ("green", "above_bmsy", "below_fmsy")


def risk_table(
    summaries: list[Summary], projector: Projector, years: Ints, risk_years: Sequence[int], fmsy: Floats
) -> pd.DataFrame:
    """`fmsy` [stocks] is that of the Fmsy scenario, or NaN."""
    rows, measure, chosen = [], projector.measure, np.searchsorted(years, risk_years)
    for each in summaries:
        for s, stock in enumerate(projector.stocks):
            row = {"scenario": each.scenario, "method": each.method, "stock": stock, "bmsy": each.bmsy[s]}
            for y in chosen:
                row[f"{measure}_{years[y]}"] = each.series[measure][0, y, s]
                row[f"p_above_bmsy_{years[y]}"] = each.probabilities["p_above_bmsy"][y, s]
            for y, year in enumerate(years[:CATCH_YEARS]):
                row[f"catch_{year}"] = each.series["catch"][0, y, s]
            row |= {"shortfall": each.shortfall[s], "p_shortfall": each.p_shortfall[s], "fmsy": fmsy[s]}
            if "blim" in each.series:
                row["blim"] = each.series["blim"][0, 0, s]
                row |= {f"p_below_blim_{years[y]}": each.probabilities["p_below_blim"][y, s] for y in chosen}
            rows.append(row)
    return pd.DataFrame(rows)


def kobe_table(summaries: list[Summary], projector: Projector, years: Ints, fmsy: Floats) -> pd.DataFrame:
    """A stock that has no Fmsy is in no quadrant."""
    unknown = np.full((years.size, fmsy.size), np.nan)
    columns = {  # each [summaries, stocks, years]
        name: np.stack([each.probabilities.get(name, unknown).T for each in summaries]) for name in KOBE
    }
    for name in QUADRANTS:
        columns[name][:, np.isnan(fmsy)] = np.nan
    columns["p_below_fmsy"] = np.minimum(columns["p_green"] + columns["p_yellow"], 1.0)
    labels = [
        (each.scenario, each.method, stock, year)
        for each in summaries
        for stock in projector.stocks
        for year in years.tolist()
    ]
    table = pd.DataFrame(labels, columns=["scenario", "method", "stock", "year"])
    return table.assign(**{name: values.ravel() for name, values in columns.items()})


def kobe_matrix(
    kobe: pd.DataFrame, summaries: list[Summary], scenarios: list[Scenario], projector: Projector
) -> pd.DataFrame:
    """Over the fixed catches, or all scenarios if there is none. `catch` is the first after any interim."""
    fixed = {each.label for each in scenarios if each.rule is None and each.kind in ("total", "by_fleet")}
    first, years = int(scenarios[0].interim is not None), kobe["year"].unique().tolist()
    shape = (len(summaries), len(projector.stocks), len(years))
    chances = {name: kobe[f"p_{name}"].to_numpy().reshape(shape) for name in IN_MATRIX}
    rows = [
        (method, stock, name, each.scenario, each.series["catch"][0, first, s], *chances[name][n, s])
        for method in dict.fromkeys(each.method for each in summaries)
        for s, stock in enumerate(projector.stocks)
        for name in IN_MATRIX
        for n, each in enumerate(summaries)
        if each.method == method and (each.scenario in fixed or not fixed)
    ]
    return pd.DataFrame(rows, columns=["method", "stock", "probability", "scenario", "catch", *years])
