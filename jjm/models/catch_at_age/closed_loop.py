"""The catch-at-age model in a closed loop: its later years, and the catches and compositions seen in them.

S counts the stocks, F the fisheries and A the ages.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jjm.blocks.likelihoods import KnownLogNormal
from jjm.engine import Distribution, Model, Observed
from jjm.engine.definition.layout import Vector
from jjm.models.catch_at_age import objective
from jjm.models.catch_at_age.dynamics import Parameters, take
from jjm.models.catch_at_age.selectivity import fleet_label
from jjm.models.catch_at_age.setup import Samples, Setup
from jjm.models.catch_at_age.spec import (
    CatchAtAgeSpec,
    Compositions,
    Fishery,
    Fleet,
    Index,
    Regime,
    Selectivity,
    Steps,
    Stock,
)
from jjm.models.closed_loop import Future, Observer, repeat_last, typical, years_to_add
from jjm.models.projection import Outcome
from jjm.models.spec import Floats, Ints

WALKS = ("log_selectivity", "logistic", "fishery_dome", "index_dome")


class _Later:
    """The parts of a specification with more years. Biology and weights stay as projections have them."""

    def __init__(self, spec: CatchAtAgeSpec, count: int) -> None:
        self.spec, self.count = spec, count
        self.years = tuple(range(spec.last_year + 1, spec.last_year + count + 1))

    def _yearly(self, years: Sequence[int]) -> bool:
        """What changed in each of the last two years goes on changing every year."""
        return {self.spec.last_year - 1, self.spec.last_year} <= set(years)

    def _held(self, table: Floats, row: Floats) -> Floats:
        return np.vstack([table, np.tile(row, (self.spec.years.size + self.count - len(table), 1))])

    def _biology(self, values: Any) -> Any:
        if values is None or np.ndim(values) == 1:
            return values
        table = self.spec.by_year(values)
        return self._held(table, table[-self.spec.biology_years :].mean(axis=0))

    def _steps(self, given: Steps) -> Steps:
        if not self._yearly(given.years):
            return given
        return replace(
            given, years=(*given.years, *self.years), sd=(*given.sd, *[typical(given.sd)] * self.count)
        )

    def _selectivity(self, given: Selectivity) -> Selectivity:
        if not (given.change_sd and self._yearly(given.change_years)):
            return given
        sd = (*given.change_sd, *[typical(given.change_sd)] * self.count)
        return replace(given, change_years=(*given.change_years, *self.years), change_sd=sd)

    def _compositions(self, given: Compositions) -> Compositions:
        added = years_to_add(given.years, self.spec.last_year, self.count)
        sizes = np.append(given.sample_size, np.full(added.size, typical(given.sample_size)))
        return Compositions(np.append(given.years, added), sizes, repeat_last(given.values, added.size))

    def _fleet(self, given: Fleet) -> dict[str, Any]:
        return {
            "ages": self._compositions(given.ages),
            "lengths": self._compositions(given.lengths),
            "selectivity": self._selectivity(given.selectivity),
        }

    def stock(self, given: Stock) -> Stock:
        def regime(each: Regime) -> Regime:
            up_to_date = self.spec.last_year in each.curve_years
            return replace(each, curve_years=(*each.curve_years, *self.years)) if up_to_date else each

        tables = ("weight", "maturity", "spawning_weight", "m_table")
        return replace(
            given,
            regimes=tuple(map(regime, given.regimes)),
            m_steps=self._steps(given.m_steps),
            **{name: self._biology(getattr(given, name)) for name in tables},
        )

    def fishery(self, given: Fishery, weight: Floats) -> Fishery:
        """The later catches only stand in for those of each replicate."""
        catch, cv = typical(given.catch) or 1.0, _future_cv(given)
        return replace(
            given,
            catch=np.append(given.catch, np.full(self.count, catch)),
            catch_cv=np.append(given.catch_cv, np.full(self.count, cv)),
            weight=self._held(given.weight, weight),
            **self._fleet(given),
        )

    def index(self, given: Index) -> Index:
        added = years_to_add(given.years, self.spec.last_year, self.count)
        values, se, last = given.values, given.se, -1
        if added.size:  # projections draw each year's error from all those of the past
            cv = np.sqrt(np.expm1(np.mean(np.log1p((se / values) ** 2))))
            values, se = repeat_last(values, added.size), np.append(se, np.full(added.size, cv * values[-1]))
            last = min(given.years[-1] - self.spec.first_year, len(given.weight) - 1)
        return replace(
            given,
            years=np.append(given.years, added),
            values=values,
            se=se,
            weight=self._held(given.weight, given.weight[last]),
            q_steps=self._steps(given.q_steps),
            **self._fleet(given),
        )


def _future_cv(fishery: Fishery) -> float:
    """One that has never fished may state none."""
    return typical(fishery.catch_cv[fishery.catch > 0]) or typical(fishery.catch_cv) or 0.05


def _with_catch(peel: Model, catch: Floats, start: Vector) -> tuple[Model, Vector]:
    """A fishery that takes nothing has no F. Any other's starts from its last, scaled by the catches."""
    setup: Setup = peel.data["setup"]
    later = np.arange(1 - len(catch), 1) + int(setup.last)
    value, weight = (each.copy() for each in peel.observed("catch"))
    fishing, log_f, start = setup.fishing.copy(), peel.layout.positions["log_f"], start.copy()
    value[:, later], fishing[:, later] = catch.T, catch.T > 0
    weight[:, later] *= fishing[:, later]
    for f in np.flatnonzero(fishing[:, later[-1]]):
        for before in np.flatnonzero(fishing[f, : later[-1]])[-1:]:
            start[log_f[f, later[-1]]] = start[log_f[f, before]] + np.log(
                value[f, later[-1]] / value[f, before]
            )
    closed = np.zeros(start.size, dtype=bool)
    closed[log_f[:, later]] = fishing[:, later] == 0
    data = {**peel.data, "catch": Observed(value, weight), "setup": setup._replace(fishing=fishing)}
    return peel.replace(data=data).hold(closed), start


def future(model: Any, years: int) -> Future:
    spec: CatchAtAgeSpec = model.fitted_spec
    later, projected = _Later(spec, years), model.projector().data["setup"]
    # A year without catch may hold placeholders for weights.
    fished = projected.fishing * projected.biology_window
    shares = np.where(fished.any(axis=1, keepdims=True), fished, projected.biology_window)
    weights = np.einsum("fy,fya->fa", shares / shares.sum(axis=1, keepdims=True), projected.fishery_weight)
    longer = replace(
        spec,
        last_year=spec.last_year + years,
        stocks=tuple(map(later.stock, spec.stocks)),
        fisheries=tuple(map(later.fishery, spec.fisheries, weights)),
        indices=tuple(map(later.index, spec.indices)),
    )
    names = {fleet_label(spec, index): index.name for index in spec.indices}
    return Future(model=type(model)(longer), with_catch=_with_catch, walks=WALKS, index_names=names)


class _Sampled(NamedTuple):
    """One year's compositions of one kind."""

    samples: Samples  # a row for each fishery that has any, and then for each such index
    indices: Ints


class _Settings(NamedTuple):
    catch_sd: Floats  # [F]
    ages: _Sampled
    lengths: _Sampled


def _observe(
    p: Parameters, fixed: Any, outcome: Outcome, data: dict[str, Any], settings: _Settings
) -> dict[str, Distribution]:
    """The objective's own predictions, for a setup that has one year."""
    setup: Setup = data["setup"]
    numbers, z, vulnerable = outcome.at_age
    seen = jnp.zeros((0, numbers.shape[1]))
    if len(setup.index_stock):
        alive = take(numbers, setup.index_stock) * jnp.exp(
            -take(z, setup.index_stock) * setup.index_timing[:, None]
        )
        seen = alive * fixed.indices[0] * setup.index_ages
    aged, measured = settings.ages.indices, settings.lengths.indices
    ranges = None if setup.sightings.ages is None else setup.index_ages[aged]
    sightings = setup.sightings._replace(index=np.zeros(0, int), ages=ranges)
    year = setup._replace(ages=settings.ages.samples, lengths=settings.lengths.samples, sightings=sightings)
    predicted = objective.compositions(p, vulnerable, seen[aged], seen[measured], year)
    found = {each.of: each for each in predicted if isinstance(each, Distribution)}
    return found | {"catch": KnownLogNormal("catch", outcome.catch, settings.catch_sd)}


def observer(model: Any) -> Observer:
    """Each series keeps its usual sample size, times any weight that it has been given."""
    spec: CatchAtAgeSpec = model.fitted_spec
    sources = {"catch": [fishery.name for fishery in spec.fisheries]}

    def sampled(field: str, kind: str) -> _Sampled:
        counts = np.array([len(getattr(fleet, field).years) for fleet in spec.fleets])
        fleets, sizes = np.flatnonzero(counts), []
        for fleet in (spec.fleets[k] for k in fleets):
            entry, name = (
                f"{'fishery' if isinstance(fleet, Fishery) else 'index'}_{kind}",
                fleet_label(spec, fleet),
            )
            sources.setdefault(entry, []).append(name)
            weight = model.observed(entry).weight[model.labels[entry].source == name]
            sizes.append(typical(getattr(fleet, field).sample_size) * (typical(weight) or 1.0))
        every = getattr(model.setup, field)._replace(fishery_year=None)
        last = jax.tree.map(lambda rows: rows[np.cumsum(counts)[fleets] - 1], every)
        fishes = fleets < len(spec.fisheries)
        samples = last._replace(fishery_year=fleets[fishes], size=np.array(sizes, dtype=float))
        return _Sampled(samples, fleets[~fishes] - len(spec.fisheries))

    weights = np.array([typical(row) or 1.0 for row in model.observed("catch").weight])
    variance = np.log1p(np.array([_future_cv(fishery) for fishery in spec.fisheries]) ** 2) / weights
    settings = _Settings(np.sqrt(variance), sampled("ages", "age"), sampled("lengths", "length"))
    return Observer(_observe, settings, sources)
