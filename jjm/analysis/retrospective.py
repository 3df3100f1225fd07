"""Retrospective analysis: refits without the last years, and Mohn's (1999) rho."""

from typing import Unpack

import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, Quantities, check_fit, failures, outcome, side_by_side
from jjm.engine import Fit
from jjm.engine.batches.batch import Options, check_count, refit


class Retro(BatchTable):
    """The series of each peel up to its last year. `peels` has one row a peel, with that year's values."""

    rho: pd.DataFrame
    peels: pd.DataFrame
    _printed = ("rho",)


def retro(fit: Fit, peels: int = 5, *, errors: bool = False, **options: Unpack[Options]) -> Retro:
    """Refit without the last 0, 1, … `peels` years.

    Peel 0 has the base fit's standard errors. With `errors`, every peel has its own.
    """
    warnings = check_fit(fit, "retro")
    model, numbers = fit.model, range(check_count(peels, "peels") + 1)
    model.peel(peels)  # refuses too many before the rest are built
    cells = [model.peel(number) for number in numbers]
    identity = [model], {"analysis": "retro", "number of peels": peels}
    results = refit(cells, origin=fit.estimate, errors=errors, identity=identity, **options)
    if results[0].converged and abs(results[0].objective - fit.objective) > 1e-3:
        warnings.append(
            f"Peel 0 reaches {results[0].objective:.4f}, and the base fit {fit.objective:.4f}. "
            "Rho is measured from peel 0."
        )
    elif not errors:
        results[0].derived_errors = fit.derived_errors

    quantities, last = Quantities(model, fit.derived_values), [cell.last_year for cell in cells]
    summary = pd.DataFrame({"peel": numbers, "last_year": last}).join(pd.DataFrame(map(outcome, results)))
    series = [
        quantities.series(r, year).assign(peel=n) for n, r, year in zip(numbers, results, last, strict=True)
    ]
    table = summary[["peel", "last_year"]].merge(pd.concat(series), how="left")
    table = table.merge(summary[["peel", "objective", "converged"]])
    latest = [quantities.headline([r.derived], year) for r, year in zip(results, last, strict=True)]
    summary = side_by_side({"outcome": summary, "quantities": pd.concat(latest)})[0]
    warnings += failures(results, (f"peel {number}" for number in numbers), "peels")
    return Retro.of(table, rho=mohns_rho(table), peels=summary, warnings=warnings)


def mohns_rho(table: pd.DataFrame) -> pd.DataFrame:
    """The mean over converged peels of (peel − peel 0) / peel 0, each in the peel's last year."""
    keys, good = ["quantity", "stock"], table[table["converged"]].dropna(subset="year")
    ends = good[(good["peel"] > 0) & (good["year"] == good["last_year"])]
    pairs = ends.merge(good[good["peel"] == 0], on=[*keys, "year"], suffixes=("", "_0"))
    pairs["error"] = (pairs["estimate"] / pairs["estimate_0"] - 1).replace([np.inf, -np.inf], np.nan)
    rho = pairs.groupby(keys)["error"].agg(rho="mean", peels="count").reset_index()
    rho = table[keys].dropna().drop_duplicates().merge(rho, how="left")
    return rho.assign(peels=rho["peels"].fillna(0).astype(int))
