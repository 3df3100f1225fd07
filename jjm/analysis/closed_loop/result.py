"""`ClosedLoop`, and its tables from each rule's trial."""

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jjm.analysis.batch_table import BatchTable
from jjm.analysis.closed_loop import sampling
from jjm.analysis.closed_loop.trial import Design, Trial
from jjm.analysis.projection.paths import Paths
from jjm.analysis.projection.result import TAILS, performance_table
from jjm.engine import Fit, Model
from jjm.errors import InputError, suggest
from jjm.models.projection import whole_option
from jjm.models.spec import Floats

if TYPE_CHECKING:
    import xarray as xr

RATIO = "assessed_over_true"
RUNS = ["scenario", "replicate", "year", "converged", "status", "objective", "evaluations"]


class ClosedLoop(BatchTable):
    """One row for each rule and stock of the operating model."""

    series: pd.DataFrame  # scenario, quantity, stock, year, and the median and 95% range over replicates
    runs: pd.DataFrame  # one row for each refit
    sampling: pd.DataFrame  # how often each series of data is collected
    replicates: "xr.Dataset"  # every path
    settings: dict[str, Any]
    converged: bool  # whether the fits, or the posterior, that it starts from did
    _trials: dict[str, Trial]

    def assessment(self, scenario: str, replicate: int, year: int) -> Model:
        """The model that one replicate refitted to its data up to a year, starting at the estimates found."""
        refitted = {label: trial for label, trial in self._trials.items() if trial.refitted}
        if scenario not in refitted:
            raise InputError(f"no rule called '{scenario}' was refitted. {suggest(scenario, refitted)}")
        trial = refitted[scenario]
        first, last = map(int, trial.design.years[[0, -1]])
        r = whole_option("replicate", replicate, 1, trial.count) - 1
        n = whole_option("year", year, first, last) - first
        return trial.cell(r, n + 1)[0].with_start(trial.refits[n].starts[r])


def _limits(trial: Trial) -> Floats:
    """What the rule set [years, stocks, replicates], for the operating model's stocks."""
    design, projector = trial.design, trial.design.truth.projector
    members = np.equal.outer(np.arange(len(projector.stocks)), projector.fleet_stock)
    limits = np.einsum("sf,fg,ygr->ysr", members, design.fleets.to_operating, np.array(trial.limits))
    limits[:, np.isin(projector.stocks, projector.sharing)] = np.nan
    return limits


def _assessed_over_true(trial: Trial) -> Floats:
    """Of next year's SSB, by each year's assessment. Models with different stocks are compared in total."""
    truth, assessed = trial.design.truth.projector, trial.design.settings.projector
    shape = (trial.design.years.size, len(truth.stocks), trial.count)
    if not trial.refitted:
        return np.full(shape, np.nan)
    true, found = (
        np.array([year.next_ssb for year in trial.happened]),
        np.array([it.ssb for it in trial.refits]),
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        if list(truth.stocks) == list(assessed.stocks):
            return found / true
        return np.broadcast_to(found.sum(axis=1, keepdims=True) / true.sum(axis=1, keepdims=True), shape)


def _paths(trial: Trial) -> Paths:
    """A replicate that is not finite counts as a stock that is gone, as in a projection."""
    paths = {name: np.array([it.values[name] for it in trial.happened]) for name in trial.happened[0].values}
    paths = {name: np.where(np.isfinite(each), each, 0.0) for name, each in paths.items()}
    return paths | {"limit": _limits(trial), RATIO: _assessed_over_true(trial)}


def _median(values: Floats) -> float:
    finite = values[np.isfinite(values)]
    return float(np.median(finite)) if finite.size else np.nan


def _judged(trial: Trial, paths: Paths) -> Iterator[dict[str, float]]:
    """The columns that a projection's table has not, for each stock."""
    projector = trial.design.truth.projector
    outcomes = [row["converged"] for year in trial.refits for row in year.outcomes]
    for s in range(len(projector.stocks)):
        error = paths[RATIO][:, s] - 1
        yield {
            "p_above_bmsy": np.mean(paths[f"{projector.measure}_over_bmsy"][-1, s] > 1),
            "p_closed": np.mean((paths["limit"][:, s] == 0).any(axis=0)),
            "assessment_bias": _median(error),
            "assessment_error": _median(np.abs(error)),
            "refits": len(outcomes),
            "failed_refits": outcomes.count(False),
        }


def _series(paths: Mapping[str, Paths], design: Design) -> pd.DataFrame:
    parts = []
    for scenario, path in paths.items():
        for quantity in (name for name in path if name != "fleet_catch"):
            for s, stock in enumerate(design.truth.projector.stocks):
                by_year = pd.DataFrame(path[quantity][:, s].T).quantile([0.5, *TAILS]).to_numpy()
                if not np.isnan(by_year).all():
                    labels = {
                        "scenario": scenario,
                        "quantity": quantity,
                        "stock": stock,
                        "year": design.years,
                    }
                    parts.append(
                        pd.DataFrame(labels | dict(zip(("estimate", "lower", "upper"), by_year, strict=True)))
                    )
    return pd.concat(parts, ignore_index=True)


def _runs(trials: Mapping[str, Trial]) -> pd.DataFrame:
    rows = [
        {"scenario": scenario, "replicate": r + 1, "year": int(year), **outcome}
        for scenario, trial in trials.items()
        for year, refits in zip(trial.design.years, trial.refits, strict=False)
        for r, outcome in enumerate(refits.outcomes)
    ]
    return pd.DataFrame(rows, columns=RUNS)


def _replicates(paths: Mapping[str, Paths], design: Design) -> "xr.Dataset":
    import xarray as xr

    projector, variables = design.truth.projector, {}
    for name in next(iter(paths.values())):
        dims = ("scenario", "year", "fleet" if name == "fleet_catch" else "stock", "replicate")
        variables[name] = dims, np.stack([path[name] for path in paths.values()])
    coords = {
        "scenario": list(paths),
        "year": design.years,
        "replicate": 1 + np.arange(design.settings.replicates),
    }
    return xr.Dataset(variables, coords | {"stock": list(projector.stocks), "fleet": list(projector.fleets)})


def _caveats(trials: Mapping[str, Trial]) -> Iterator[str]:
    for scenario, trial in trials.items():
        statuses = [row["status"] for year in trial.refits for row in year.outcomes if not row["converged"]]
        if statuses:
            yield (
                f"Under '{scenario}', {len(statuses):,} of {trial.count * len(trial.refits):,} refits failed "
                f"({', '.join(sorted(set(statuses)))}), and each kept the advice of the year before."
            )
        if broken := trial.broken().sum():
            yield f"Under '{scenario}', {broken:,} replicates were not finite, and count as no stock."


def assemble(
    trials: Mapping[str, Trial], design: Design, operating: Fit, notes: list[str], **about: Any
) -> ClosedLoop:
    paths, truth = {label: _paths(trial) for label, trial in trials.items()}, design.truth
    table = performance_table(paths, truth.projector, operating, truth.start.b0, design.settings.limit)
    judged = pd.DataFrame([row for label, trial in trials.items() for row in _judged(trial, paths[label])])
    return ClosedLoop.of(
        table.join(judged.drop(columns=table.columns, errors="ignore")),
        series=_series(paths, design),
        runs=_runs(trials),
        sampling=sampling.table(design.sampling),
        replicates=_replicates(paths, design),
        warnings=[*notes, *_caveats(trials)],
        _trials=dict(trials),
        **about,
    )
