"""Kobe status: where a stock stands against Bmsy and Fmsy."""

import numpy as np
import pandas as pd

from jjm.engine import Fit
from jjm.errors import InputError


def kobe(fit: Fit) -> pd.DataFrame:
    """For each stock and year, SSB/Bmsy and F/Fmsy with their errors, and the quadrant of the Kobe plot.

    Red is below Bmsy and above Fmsy, yellow only the first, orange only the second, and green neither.
    A year whose yield curve has no maximum has no quadrant.
    """
    names = ["ssb_over_bmsy", "f_over_fmsy"]
    if not isinstance(fit, Fit) or not all(name in fit.derived_values for name in names):
        raise InputError(f"jjm.kobe takes a fit of a model that derives {' and '.join(names)}")
    series = fit.series.query(f"year <= {fit.model.last_year}").set_index(["stock", "year"])
    table = pd.DataFrame()
    for name in names:
        rows = series[series["quantity"] == name]
        table[name], table[f"{name}_se"] = rows["estimate"], rows["se"]
    low, heavy = table[names[0]] < 1, table[names[1]] > 1
    colour = np.select(
        [table[names].isna().any(axis=1), low & heavy, low, heavy], ["", "red", "yellow", "orange"], "green"
    )
    return table.assign(quadrant=colour).reset_index()
