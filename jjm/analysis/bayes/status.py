"""Stock status and its risks, from draws that may carry importance weights."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jjm.engine.sampling.groups import SAMPLE
from jjm.engine.sampling.posterior import Posterior
from jjm.errors import InputError

STATUS = ("ssb", "depletion", "ssb_over_unfished", "b_over_bmsy", "ssb_over_bmsy", "f_over_fmsy")
MOST_VALUES = 12  # of one variable, for it to be shown unasked in a model with no status


class Risk(NamedTuple):
    sign: str  # "<" or ">"
    limit: float

    def __str__(self) -> str:
        return f"{self.sign} {self.limit:g}"


RISKS = {
    **dict.fromkeys(("depletion", "ssb_over_unfished"), Risk("<", 0.2)),
    **dict.fromkeys(("b_over_bmsy", "ssb_over_bmsy"), Risk("<", 1.0)),
    "f_over_fmsy": Risk(">", 1.0),
}


def parse_risks(texts: Iterable[str]) -> dict[str, Risk]:
    risks = {}
    for text in [texts] if isinstance(texts, str) else texts:
        try:
            name, sign, limit = (part.strip() for part in re.split("([<>])", text))
            risk = Risk(sign, float(limit))
        except (ValueError, TypeError):
            name = ""
        if not name or not np.isfinite(risk.limit):
            raise InputError(f"a risk is a quantity, < or > and a number, as in 'ssb < 3000', not {text!r}")
        if name in risks:
            raise InputError(f"'{name}' has two risks: give one for each quantity")
        risks[name] = risk
    return risks


def _latest(posterior: Posterior, name: str) -> Any:
    """A variable's draws, for the last fitted year if it is by year."""
    array = posterior.group_data("posterior")[name]
    if "year" not in array.dims:
        return array
    model = posterior.fit.model
    return array.sel(year=model.last_year) if "year" in model.coords else array.isel(year=-1)


def headline(posterior: Posterior) -> list[str]:
    """The variables that tell a stock's status, or, in a model with none of them, all the short ones."""
    data = posterior.group_data("posterior")
    most = MOST_VALUES * data.sizes["chain"] * data.sizes["draw"]
    short = [str(name) for name in data if _latest(posterior, str(name)).size <= most]
    return [name for name in STATUS if name in data] or short or [str(name) for name in data]


def _series(posterior: Posterior, names: Iterable[str]) -> Iterator[tuple[dict[str, Any], Any]]:
    for name in names:
        if name in posterior.group_data("posterior"):
            array = _latest(posterior, name).transpose(..., *SAMPLE)
            year = int(array["year"]) if "year" in array.coords else None
            for at in np.ndindex(array.shape[:-2]):
                label = ",".join(str(array[dim].values[i]) for dim, i in zip(array.dims, at, strict=False))
                yield {"quantity": name, "label": label, "year": year}, array.values[at].ravel()


def summarise(
    posterior: Posterior, names: Iterable[str], risks: Mapping[str, Risk], weights: Any = None
) -> pd.DataFrame:
    """One row a value. `missing` is the share of the posterior in which it does not exist, as MSY may not."""
    rows = []
    for row, values in _series(posterior, names):
        share = np.ones(values.size) if weights is None else weights
        known = np.isfinite(values)
        row["missing"] = share[~known].sum() / share.sum()
        if share[known].sum() > 0:
            values, share = values[known], share[known] / share[known].sum()
            row["mean"] = share @ values
            row["sd"] = np.sqrt(share @ (values - row["mean"]) ** 2)
            quantiles = np.quantile(values, [0.05, 0.5, 0.95], weights=share, method="inverted_cdf")
            row |= dict(zip(("q5", "q50", "q95"), quantiles, strict=True))
            if risk := risks.get(row["quantity"]):
                beyond = values < risk.limit if risk.sign == "<" else values > risk.limit
                row |= {"risk": str(risk), "probability": min(share @ beyond, 1.0)}
        rows.append(row)
    columns = [
        "quantity",
        "label",
        "year",
        "mean",
        "sd",
        "q5",
        "q50",
        "q95",
        "risk",
        "probability",
        "missing",
    ]
    return pd.DataFrame(rows, columns=columns).astype({"year": "Int64"})
