"""Sensitivity runs: other models, and the base with less of its data, in one table."""

from collections.abc import Iterable, Mapping
from typing import Unpack

import pandas as pd

from jjm.analysis.batch_table import BatchTable, Quantities, check_fit, failures, outcome, side_by_side
from jjm.analysis.sources import Source, sources, weights, with_entries, without_idle
from jjm.engine import Fit, Model, Observed
from jjm.engine.batches.batch import Options, refit
from jjm.engine.batches.refit import Refit
from jjm.errors import InputError, suggest


class Sensitivity(BatchTable):
    """One row a run, the base first. `series` has every run's quantities by year."""

    series: pd.DataFrame
    components: list[str]
    quantities: list[str]


def sensitivity(
    fit: Fit,
    models: Iterable[Model] | Mapping[str, Model] = (),
    *,
    drop: bool | Iterable[str] = False,
    alone: bool | Iterable[str] = False,
    errors: bool = True,
    **options: Unpack[Options],
) -> Sensitivity:
    """Compare a fit with other models' fits, each from its own start.

    `drop=True` adds a run without each source of data but the catches. A list names the runs: "DEPM" leaves
    out all of that fleet's data but its catch, "index:DEPM" one kind, and "age" that kind in every fleet.

    `alone=True` adds a run for each index, in which it is the only one. A list names the indices. Catches
    and compositions stay, the other surveys' too.
    """
    warnings = check_fit(fit, "sensitivity")
    runs = {"base": fit.model}
    others = [models] if isinstance(models, Model | str) else models
    named = others.items() if isinstance(others, Mapping) else [(getattr(m, "name", m), m) for m in others]
    for name, model in [*named, *_dropped(fit, drop), *_alone(fit, alone)]:
        if not isinstance(model, Model):
            raise InputError(f"jjm.sensitivity takes models, not {model!r}: make one with jjm.load")
        runs[f"{name} ({len(runs)})" if name in runs else str(name)] = model.snapshot()
    if len(runs) == 1:
        raise InputError(
            "there is nothing to compare with: give other models, data to drop, or indices to run alone"
        )
    cells = list(runs.values())[1:]
    identity = cells, {"analysis": "sensitivity", "list of runs": list(runs)}
    results = [Refit.of(fit), *refit(cells, errors=errors, identity=identity, **options)]

    summary, headlines, series = [], [], []
    for (name, model), result in zip(runs.items(), results, strict=True):
        quantities = Quantities(model, result.derived)
        last = model.last_year if "year" in model.coords else None
        summary.append(
            {"run": name, **outcome(result), "parameters": int(model.free.sum()), "last_year": last}
        )
        both = quantities.headline([result.derived, result.derived_errors])
        headlines.append({f"{q}{end}": both[q][i] for q in both for i, end in enumerate(("", "_se"))})
        series.append(quantities.series(result).assign(run=name, converged=result.converged))
    parts = {"outcome": summary, "quantities": headlines, "components": [each.components for each in results]}
    table, columns = side_by_side({part: pd.DataFrame(rows) for part, rows in parts.items()})
    by_year = pd.concat(series, ignore_index=True)
    by_year.insert(0, "run", by_year.pop("run"))
    warnings += failures(results, runs, "runs")
    for name, result in list(zip(runs, results, strict=True))[1:]:
        warnings += [f"{name}: {w}" for w in result.warnings if result.converged and w not in fit.warnings]
    del columns["outcome"]
    return Sensitivity.of(table, series=by_year, warnings=warnings, **columns)


def _dropped(fit: Fit, drop: bool | Iterable[str]) -> list[tuple[str, Model]]:
    if drop is False:
        return []
    every = [each for each in sources(fit) if each.kind != "catch"]
    if not every:
        raise InputError(f"'{fit.model.name}' declares no observations that could be dropped")
    runs = []
    for name in [each.title for each in every] if drop is True else [drop] if isinstance(drop, str) else drop:
        chosen = [each for each in every if name in (each.title, each.name, each.kind)]
        if not chosen:
            known = [name for each in every for name in (each.title, each.name, each.kind)]
            raise InputError(f"there is no source of data '{name}' to drop. {suggest(name, known)}")
        runs.append((f"without {name}", _without(fit, chosen)))
    return runs


def _alone(fit: Fit, alone: bool | Iterable[str]) -> list[tuple[str, Model]]:
    if alone is False:
        return []
    indices = [each for each in sources(fit) if each.kind == "index"]
    names = list(dict.fromkeys(each.name for each in indices))
    if len(names) < 2:
        raise InputError(f"'{fit.model.name}' has fewer than two indices, so none can be run alone")
    runs = []
    for given in names if alone is True else [alone] if isinstance(alone, str) else alone:
        name = given if given in names else str(given).removeprefix("index:")
        if name not in names:
            raise InputError(f"there is no index '{name}' to run alone. {suggest(name, names)}")
        runs.append((f"only index:{name}", _without(fit, [each for each in indices if each.name != name])))
    return runs


def _without(fit: Fit, gone: list[Source]) -> Model:
    left = {each.entry: weights(fit, each.entry) for each in gone}
    for each in gone:
        left[each.entry] = left[each.entry] * ~each.rows
    entries = {entry: Observed(fit.model.observed(entry).value, weight) for entry, weight in left.items()}
    return without_idle(with_entries(fit.model, entries), fit, fit.estimate)
