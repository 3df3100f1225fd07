"""`residuals`: the observations in the order in which they are predicted, and the table of results."""

import jax
import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable, check_fit
from jjm.analysis.residuals import filtering, laws
from jjm.analysis.residuals.past import Past
from jjm.analysis.sources import weights
from jjm.engine import Fit
from jjm.engine.definition.observations import spread_over
from jjm.errors import InputError

COLUMNS = ["data", "kind", "source", "year", "bin", "observed", "residual"]


def residuals(fit: Fit, *, seed: int = 0) -> BatchTable:
    """One-step-ahead residuals, which are independent and standard normal if the model is right.

    Each compares an observation with its prediction from the earlier ones, at the estimated fixed effects.
    They come in order of year, entry of the data, row and bin. Counts and compositions get randomised
    quantile residuals, which depend on `seed`. A residual is NaN where there is nothing to predict, as in the
    last bin of a composition, or nothing yet to predict from, as at the start of a random walk.
    """
    warnings, model = check_fit(fit, "residuals"), fit.model
    if not fit.pointwise:
        raise InputError(
            f"'{model.name}' declares no observations, so it has no residuals. "
            'Return a distribution for them, as in jjm.Normal("y", mean, sd).'
        )
    by_entry, foreign = jax.device_get(laws.describe(model.problem, fit.estimate))
    values = laws.joined(by_entry, np)
    table = _in_order(fit, list(by_entry))
    chance = np.random.default_rng(seed).uniform(size=values.law.size)
    order = table.index.to_numpy()
    if (model.random & model.free).any() and order.size:
        shapes = {name: each.law.shape for name, each in by_entry.items()}
        series = table.groupby(["data", "source", "bin"], dropna=False).ngroup().to_numpy()
        past = Past(fit, shapes, order)
        found, notes = filtering.one_step_ahead(past, table["turn"].to_numpy(), series, chance)
        warnings += notes
    else:
        found = laws.scores(values, chance)[order]
    if foreign:
        warnings.append(
            f"jjm does not know the distribution function of {', '.join(foreign)}, so it takes the "
            "distribution's own residuals to be normal."
        )
    table = table.assign(residual=found)[COLUMNS].reset_index(drop=True)
    return BatchTable.of(table, warnings=warnings)


def _in_order(fit: Fit, names: list[str]) -> pd.DataFrame:
    """The values that count, indexed by their place in all the entries laid end to end.

    `turn` numbers the years. Entries without labels follow, a row of their first axis at a time: side by side
    if they are equally long, or else one after another.
    """
    tables = [_entry(fit, name) for name in names]
    plain = [table for name, table in zip(names, tables, strict=True) if name not in fit.model.labels]
    if len({table["row"].max() for table in plain}) > 1:
        for number, table in enumerate(plain):
            table["row"] += number * sum(map(len, plain))
    table = pd.concat(tables, ignore_index=True)
    table = table[table["counts"]]
    turn = table.groupby(["year", "row"], dropna=False).ngroup()
    return table.assign(turn=turn).sort_values("turn", kind="stable")


def _entry(fit: Fit, name: str) -> pd.DataFrame:
    value, labels = np.asarray(fit.model.observed(name).value), fit.model.labels.get(name)
    weight = weights(fit, name)
    by_row = {"counts": weight > 0, "kind": "", "source": name, "year": np.nan, "bin": np.nan, "row": 0}
    if labels is not None:
        by_row |= {"kind": labels.kind, "source": labels.source, "year": labels.year}
        by_row["bin"] = np.nan if labels.age is None else labels.age
    columns = {key: spread_over(np.broadcast_to(each, weight.shape), value) for key, each in by_row.items()}
    if value.ndim > weight.ndim or (labels is None and value.ndim > 1):
        columns["bin"] = np.arange(value.shape[-1]) if labels is None or labels.bins is None else labels.bins
    if labels is None and weight.ndim:
        columns["row"] = spread_over(np.arange(len(value)), value)
    table = pd.DataFrame({key: np.broadcast_to(each, value.shape).ravel() for key, each in columns.items()})
    return table.assign(data=name, observed=value.ravel(), bin=table["bin"].astype(float))
