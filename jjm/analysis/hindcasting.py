"""Hindcast cross-validation (Kell, Kimoto and Kitakado 2016), scored by the mean absolute scaled error."""

from collections.abc import Iterator
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, check_fit, failures
from jjm.analysis.retrospective import peeled
from jjm.analysis.sources import Source, sampled, with_entries, without_idle
from jjm.engine import Fit, Model
from jjm.engine.batches.batch import Options, check_count, refit
from jjm.engine.batches.refit import Refit
from jjm.errors import InputError

COLUMNS = [
    "peel",
    "last_year",
    "kind",
    "source",
    "year",
    "age",
    "observed",
    "predicted",
    "naive",
    "scored",
    "converged",
]


class Hindcast(BatchTable):
    """Each peel's predictions of each series, up to its forecast year. `scored` marks the forecasts."""

    mase: pd.DataFrame
    _printed = ("mase",)


def hindcast(fit: Fit, peels: int = 5, *, horizon: int = 1, **options: Unpack[Options]) -> Hindcast:
    """Hide all but the catches of the last years, refit, and predict what was observed `horizon` years on.

    There are `peels` refits, whose forecasts are of the last `peels` years. MASE is their mean absolute
    error over that of the last observation seen, so below 1 the model beats a random walk. Indices are
    scored on the log scale, each age against its own last value, and compositions by their mean age or
    length.
    """
    warnings = check_fit(fit, "hindcast")
    model, first = fit.model, check_count(horizon, "years ahead")
    numbers = range(first, first + check_count(peels, "peels"))
    series = [each for each in sampled(fit) if each.kind != "catch" and each.years is not None]
    if not series:
        raise InputError(f"'{model.name}' has no labelled observations to predict, apart from any catches")
    peeled(model, numbers[-1], "calendar")
    cells = []
    for number in numbers:
        peel = peeled(model, number, "calendar")
        hidden = with_entries(model, {each.entry: peel.observed(each.entry) for each in series})
        cells.append(without_idle(hidden, fit, peel.start).without_empty_sources(model))
    identity = [model], {"analysis": "hindcast", "number of peels": peels, "horizon": horizon}
    results = refit(cells, origin=fit.estimate, identity=identity, **options)

    rows = [
        (number, model.last_year - number, *row, result.converged)
        for number, cell, result in zip(numbers, cells, results, strict=True)
        for source in series
        for row in _predictions(model, cell, result, source, _end(model, source) - number + horizon)
    ]
    table = pd.DataFrame(rows, columns=COLUMNS)
    if table["age"].isna().all():
        table = table.drop(columns="age")
    held = np.any([model.free & ~cell.free for cell in cells], axis=0)
    if held.any():
        warnings.append(
            f"Only the hidden years inform {model.elements.listing(np.flatnonzero(held))}. They are held at "
            "their starting values, so a forecast that uses them, and its MASE, is no test of the model."
        )
    warnings += failures(results, (f"peel {number}" for number in numbers), "peels")
    return Hindcast.of(table, mase=mase(table), warnings=warnings)


def _end(model: Model, source: Source) -> int:
    """The year that a series is cut back from: a survey after the last catch keeps its lead."""
    return max(model.last_full_year, int(source.years[source.rows].max()))


def _predictions(
    model: Model, cell: Model, result: Refit, source: Source, target: int
) -> Iterator[tuple[Any, ...]]:
    value = np.asarray(model.observed(source.entry).value)
    seen = np.asarray(cell.observed(source.entry).weight)[source.rows] > 0
    observed, predicted = value[source.rows], result.expected.get(source.entry, value * np.nan)[source.rows]
    if observed.ndim > 1:
        bins = np.arange(observed.shape[1]) if source.bins is None else np.asarray(source.bins, dtype=float)
        observed, predicted = (each @ bins / each.sum(axis=1) for each in (observed, predicted))
    years = source.years[source.rows]
    age = model.labels[source.entry].age
    ages = np.broadcast_to(np.nan if age is None else age, source.rows.shape)[source.rows]
    for i in np.argsort(years, kind="stable"):
        if years[i] <= target:
            earlier = seen if age is None else seen & (ages == ages[i])
            scored = bool(years[i] == target and earlier.any() and not seen[i])
            naive = observed[earlier & (years == years[earlier].max())].mean() if scored else np.nan
            yield source.kind, source.name, years[i], ages[i], observed[i], predicted[i], naive, scored


def mase(table: pd.DataFrame) -> pd.DataFrame:
    """By series, over the forecasts of converged peels (Hyndman and Koehler 2006)."""
    rows = []
    for (kind, source), series in table.groupby(["kind", "source"], sort=False):
        values = series.loc[
            series["scored"] & series["converged"], ["observed", "predicted", "naive"]
        ].to_numpy()
        observed, predicted, naive = (np.log(values) if kind == "index" and (values > 0).all() else values).T
        scale = np.abs(observed - naive).sum()
        rows.append(
            (kind, source, np.abs(observed - predicted).sum() / scale if scale else np.nan, len(values))
        )
    return pd.DataFrame(rows, columns=["kind", "source", "mase", "predictions"])
