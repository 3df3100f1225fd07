"""Fits from many scattered starts, and the minima that they find."""

from typing import Any, Unpack

import numpy as np
import pandas as pd

from jjm.analysis.batch_table import (
    SAME_OBJECTIVE,
    BatchTable,
    Quantities,
    check_fit,
    failures,
    outcome,
    side_by_side,
)
from jjm.engine import Fit
from jjm.engine.batches.batch import Options, check_count, refit
from jjm.engine.batches.refit import Refit
from jjm.engine.optimising.starts import jittered
from jjm.errors import InputError

APART = 0.5  # standard errors between two estimates that make them different minima, however level


class Jitter(BatchTable):
    """One row a minimum, lowest first. `starts` has one row a start; `best` holds the lowest's parameters."""

    starts: pd.DataFrame
    best: Any


def jitter(
    fit: Fit, starts: int = 20, *, sd: float = 0.3, seed: int = 0, **options: Unpack[Options]
) -> Jitter:
    """Refit from starts scattered about the estimates.

    A parameter on a log scale moves by `sd` times a normal draw, and a very large or small one by that share.
    """
    warnings = check_fit(fit, "jitter")
    if not 0 < sd < np.inf:
        raise InputError(f"the sd of the starts must be a positive number, not {sd}")
    model, count = fit.model, check_count(starts, "starts")
    cells = [model.with_start(x) for x in jittered(model, fit.estimate, count, sd, seed)]
    identity = [model], {"analysis": "jitter", "number of starts": count, "sd": sd, "seed": seed}
    results = refit(cells, other_starts=False, identity=identity, **options)

    minima: list[Refit] = []
    found = pd.array([None] * count, dtype="Int64")
    for i in sorted((i for i in range(count) if results[i].converged), key=lambda i: results[i].objective):
        known = (n for n, minimum in enumerate(minima) if _same(minimum, results[i], fit.errors))
        found[i] = (number := next(known, len(minima))) + 1
        minima += [results[i]] * (number == len(minima))
    quantities = Quantities(model, fit.derived_values)

    def table(rows: pd.DataFrame, refits: list[Refit]) -> pd.DataFrame:
        return side_by_side(
            {"outcome": rows, "quantities": quantities.headline([r.derived for r in refits])}
        )[0]

    each = pd.DataFrame({"start": range(1, count + 1), "minimum": found}).join(
        pd.DataFrame(map(outcome, results))
    )
    objective = np.array([minimum.objective for minimum in minima])
    summary = {
        "minimum": np.arange(len(minima)) + 1,
        "objective": objective,
        "delta": objective - fit.objective,
    }
    summary |= {"starts": each.groupby("minimum").size().to_numpy(), "converged": np.ones(len(minima), bool)}
    lower = bool(minima) and minima[0].objective < fit.objective - SAME_OBJECTIVE
    if lower:
        warnings.append(
            f"A lower minimum exists: {minima[0].objective:.4f}, against the base fit's {fit.objective:.4f}."
        )
    return Jitter.of(
        table(pd.DataFrame(summary), minima),
        starts=table(each, results).assign(minimum=found),
        best=model.layout.unflatten(minima[0].estimate if lower else fit.estimate),
        warnings=warnings + failures(results, (f"start {i}" for i in each["start"]), "starts"),
    )


def _same(one: Refit, other: Refit, errors: Any) -> bool:
    apart = np.abs(one.estimate - other.estimate) > APART * errors
    return abs(one.objective - other.objective) < SAME_OBJECTIVE and not apart.any()
