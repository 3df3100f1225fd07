"""One rule, year by year: advise, fish, collect data, refit.

R counts the replicates, which lie along the last axis, and F the assessment's fleets.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from jjm.analysis.closed_loop import advising
from jjm.analysis.closed_loop.advising import View
from jjm.analysis.closed_loop.assessment import Assessment, Data
from jjm.analysis.closed_loop.operating import FleetMap, Happened, OperatingModel
from jjm.analysis.closed_loop.sampling import Key, Series
from jjm.analysis.projection.feedback import Needs
from jjm.analysis.projection.rules import MEMORY, Seen, first_seen, limit_or_catch
from jjm.analysis.projection.scenarios import Scenario
from jjm.analysis.projection.settings import Settings
from jjm.engine import Model
from jjm.engine.batches.batch import Options, refit
from jjm.engine.batches.preconditioner import Preconditioner
from jjm.engine.batches.refit import Refit
from jjm.engine.definition.layout import Vector
from jjm.engine.optimising.curvature import Matrix
from jjm.errors import InputError
from jjm.models.spec import Floats


@dataclass(frozen=True, kw_only=True)
class Design:
    """What all the rules of a closed loop share."""

    settings: Settings  # of the assessment
    years: NDArray[np.int_]
    truth: OperatingModel
    fleets: FleetMap
    sampling: Mapping[Key, Series]
    base: View  # the fit that the loop starts from
    assessment: Assessment | None
    lag: int
    overrun: Floats  # [years, R]: the catch that fishers aim for, over the limit
    batch: Options
    folder: Path | None  # for checkpoints
    identity: dict[str, Any]  # what a checkpoint is checked by, beside the data of each refit
    report: Callable[[str], None]


class Refits(NamedTuple):
    """One year's assessments."""

    outcomes: list[dict[str, Any]]  # a row for each replicate
    starts: Matrix  # [R, elements]: the estimates, or where a refit that failed began
    ssb: Floats  # [stocks, R]: the next year's; NaN where it failed


class Trial:
    def __init__(self, design: Design, scenario: Scenario, needs: Needs, number: int) -> None:
        self.design, self.kind, self.number = design, needs.kind, number
        self.scenario = scenario._replace(rule=needs.rule)
        self.refitted, self.count = bool(needs.stock), design.settings.replicates
        self.limits: list[Floats] = []  # by year [F, R]
        self.happened: list[Happened] = []
        self.data: list[Data] = []
        self.refits: list[Refits] = []

    def run(self) -> "Trial":
        design, truth = self.design, self.design.truth
        standing, preconditioner = truth.first, Preconditioner()
        # By the number of future years in their data. None stands for a refit that failed.
        views: dict[int, list[View | None]] = {0: [design.base] * self.count}
        for n, year in enumerate(design.years):
            design.report(f"{self.scenario.label}, {year}")
            known = max(n - design.lag, 0)
            self.limits.append(self._advise(n, known, views.get(known, [])))
            views.pop(known - 1, None)
            aimed_for = design.fleets.to_operating @ self.limits[n] * design.overrun[n]
            standing, happened = truth.fish(standing, n, self.kind, aimed_for, self.refitted)
            self.happened.append(happened)
            self.data.append(self._collect(n, happened))
            if self.refitted:
                views[n + 1] = self._refit(int(year), preconditioner)
        return self

    def _last_limit(self) -> Floats:
        if self.limits:
            return self.limits[-1]
        first = limit_or_catch(self.design.settings.projector, self.scenario.last_limit)
        return np.repeat(first[:, None], self.count, axis=1)

    def _seen(self, n: int, known: int) -> Seen:
        """What is known in the year at position `n`, from so many years of future data."""
        projector, data, last = self.design.settings.projector, self.data[:known], self._last_limit()
        real, unseen = first_seen(projector, 0), np.full(self.count, np.nan)

        def series(past: Floats, later: list[Floats]) -> Floats:
            return np.vstack([np.repeat(past[:, None], self.count, axis=1), *later])[-MEMORY:]

        indices = {
            name: series(past, [year.observed.get(("index", name), unseen) for year in data])
            for name, past in real.indices.items()
        }
        catch = {
            name: series(past, [year.catch[f] for year in data])
            for f, (name, past) in enumerate(real.catch.items())
        }
        members = np.equal.outer(np.arange(len(projector.stocks)), projector.fleet_stock)
        return Seen(
            np.full(self.count, self.design.years[n]), indices, catch, last.sum(axis=0), members @ last
        )

    def _advise(self, n: int, known: int, views: list[View | None]) -> Floats:
        seen = self._seen(n, known)
        if self.refitted:
            limit = self._last_limit().copy()
            for r, view in enumerate(views):
                if view is not None:
                    own = jax.tree.map(lambda leaf, r=r: leaf[..., r], seen)
                    meanwhile = [each[:, r] for each in self.limits[known:n]]
                    limit[:, r] = advising.from_assessment(view, self.scenario, self.kind, own, meanwhile)
        else:
            limit = advising.from_data(self.design.base.problem, self.scenario, seen)
        undefined = ~np.isfinite(limit).all(axis=0)
        if (undefined & ~self.broken()).any():
            raise InputError(
                f"the catch for {self.design.years[n]} is not a finite number. "
                "An index is NaN in the years that it was not observed: use jnp.nanmean and the like."
            )
        return np.where(undefined, 0.0, limit)

    def broken(self) -> NDArray[np.bool_]:
        """The replicates whose true stock has not been finite."""
        measure, broken = self.design.truth.projector.measure, np.zeros(self.count, dtype=bool)
        for year in self.happened:
            broken |= ~np.isfinite(year.values[measure]).all(axis=0)
        return broken

    def _collect(self, n: int, happened: Happened) -> Data:
        design = self.design
        due = [key for key, series in design.sampling.items() if series.due(design.years)[n]]
        observed = {
            key: happened.observed[key] for key in happened.observed if key in due or key[0] == "catch"
        }
        return Data(design.fleets.to_assessment @ np.nan_to_num(happened.reported), observed)

    def cell(self, replicate: int, years: int) -> tuple[Model, Vector]:
        """A replicate's model with so many years of future data, and where its refit starts."""
        assessment = self.design.assessment
        assert assessment is not None
        previous = self.refits[years - 2].starts[replicate] if years > 1 else assessment.estimate
        return assessment.cell(self.data[:years], replicate, previous)

    def _refit(self, year: int, preconditioner: Preconditioner) -> list[View | None]:
        design, title = self.design, f"{self.scenario.label}, {year}"
        cells, starts = zip(*(self.cell(r, len(self.data)) for r in range(self.count)), strict=True)
        options: Options = {**design.batch, "progress": lambda text: design.report(f"{title}: {text}")}
        if design.folder is not None:
            options["checkpoint"] = design.folder / f"rule-{self.number + 1}-{year}.checkpoint"
        results = refit(
            cells,
            origin=np.array(starts),
            other_starts=bool(options.get("thorough")),
            identity=(cells, design.identity),
            preconditioner=preconditioner,
            reports="none",
            **options,
        )
        views = [self._view(cell, result, year) for cell, result in zip(cells, results, strict=True)]
        outcomes = [_outcome(result, view) for result, view in zip(results, views, strict=True)]
        kept = [
            x if view is None else each.estimate for x, view, each in zip(starts, views, results, strict=True)
        ]
        ssb = [np.nan * design.base.ssb if view is None else view.ssb for view in views]
        self.refits.append(Refits(outcomes, np.array(kept), np.transpose(ssb)))
        return views

    def _view(self, cell: Model, result: Refit, year: int) -> View | None:
        if not result.converged:
            return None
        settings = self.design.settings
        view = advising.view_of(cell, result.estimate, settings.options, settings.bmsy, year)
        finite = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((view.start, view.ssb)))
        return view if finite else None


def _outcome(result: Refit, view: View | None) -> dict[str, Any]:
    status = "not finite" if result.converged and view is None else result.status
    return {
        "converged": view is not None,
        "status": status,
        "objective": result.objective,
        "evaluations": result.evaluations,
    }
