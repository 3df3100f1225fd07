"""Which years each fleet has data in."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from jjm.engine import Model


def _declared(model: "Model") -> Iterator[pd.DataFrame]:
    for entry, labels in model.labels.items():
        value, weight = map(np.asarray, model.observed(entry))
        if labels.bins is not None:
            value = np.ones(value.shape[:-1])
        source, year, value, weight = np.broadcast_arrays(labels.source, labels.year, value, weight)
        counts = (weight > 0) & np.isfinite(value)
        yield pd.DataFrame(
            {"kind": labels.kind, "source": source[counts], "year": year[counts], "value": value[counts]}
        )


def _given_catches(model: "Model") -> Iterator[pd.DataFrame]:
    """Those of a model that takes its catches as exact, and so does not declare them as observations."""
    if "catch" in model.labels or model.spec is None or "catch" not in model.data:
        return
    for fleet, catch in zip(model.coords["fishery"], model.data["catch"], strict=True):
        years = np.asarray(model.coords["year"])[: len(catch)]
        yield pd.DataFrame({"kind": "catch", "source": fleet, "year": years, "value": catch})


def coverage(model: "Model") -> pd.DataFrame:
    """A row for each kind, source and year that counts. `value` is summed over ages; a composition's is 1."""
    parts = [*_given_catches(model), *_declared(model)]
    if not parts:
        return pd.DataFrame(columns=["kind", "source", "year", "value"])
    table = pd.concat(parts).astype({"source": str})
    table = table[(table["kind"] != "catch") | (table["value"] > 0)]
    return table.groupby(["kind", "source", "year"], sort=False, as_index=False)["value"].sum()
