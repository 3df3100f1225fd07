"""The state-space model in a closed loop: its later years, and the catches and surveys seen in them."""

from dataclasses import fields, replace
from typing import Any, TypeVar

import numpy as np

from jjm.engine import Distribution, Model
from jjm.engine.definition.layout import Vector
from jjm.models.closed_loop import RECENT, Future, Observer
from jjm.models.projection import Outcome
from jjm.models.spec import Floats
from jjm.models.state_space.equations import (
    Parameters,
    Population,
    expected_catch,
    expected_index,
    observed_about,
)
from jjm.models.state_space.projection import Fixed, Plan
from jjm.models.state_space.setup import Setup, mean_m
from jjm.models.state_space.spec import Biology, Fleet, StateSpaceSpec

AnyFleet = TypeVar("AnyFleet", bound=Fleet)


def _continued(table: Floats, row: Floats, length: int) -> Floats:
    return np.vstack([table[:length], np.tile(row, (max(length - len(table), 0), 1))])


def _as_it_is(peel: Model, catch: Floats, start: Vector) -> tuple[Model, Vector]:
    """Catches at age are observations like any other."""
    return peel, start


def future(model: Any, years: int) -> Future:
    """Biology is that of the forecast. An age goes on being observed if it has been of late."""
    spec: StateSpaceSpec = model.spec
    setup: Setup = model.setup
    last, weights = model.last_full_year + years, setup.recent.biology

    def fleet(given: AnyFleet) -> AnyFleet:
        lately = given.values[-RECENT:]
        row = np.where(np.isfinite(lately).any(axis=0), np.nan_to_num(lately).max(axis=0), np.nan)
        return replace(given, values=_continued(given.values, row, last - given.first_year + 1))

    tables = {each.name: getattr(spec.biology, each.name) for each in fields(Biology)}
    biology = {name: _continued(it, weights @ it, last - spec.years[0] + 1) for name, it in tables.items()}
    catch, fished = fleet(spec.catch), model.last_full_year - spec.catch.first_year + 1
    of_catch: dict[str, Any] = {
        name: _continued(getattr(spec.catch, name)[:fished], weights @ getattr(setup, own), len(catch.values))
        for name, own in (
            ("weight", "catch_weight"),
            ("landed_share", "landed_share"),
            ("landing_weight", "landing_weight"),
            ("discard_weight", "discard_weight"),
        )
    }
    values = _continued(spec.catch.values[:fished], catch.values[-1], len(catch.values))
    longer = replace(
        spec,
        biology=Biology(**biology),
        catch=replace(catch, values=values, **of_catch),
        surveys=tuple(map(fleet, spec.surveys)),
        fixed={},  # the loop copies these, and their names may hold the last year
        start={},
    )
    whole = type(model)(longer)
    # The parameter M stays the mean of the real years.
    same_m = whole.setup._replace(m_pattern=longer.biology.natural_mortality / mean_m(spec))
    return Future(
        model=whole.replace(data={**whole.data, "setup": same_m}),
        with_catch=_as_it_is,
        walks=("log_n", "log_f"),
    )


def _observe(p: Parameters, fixed: Fixed, outcome: Outcome, plan: Plan, _: object) -> dict[str, Distribution]:
    """The objective's own predictions, for a population of one year. Future catches are not misreported."""
    numbers, f, z = outcome.at_age
    stock = Population(numbers[None], f[None], z[None], outcome.series["ssb"])
    setup = plan.setup._replace(stock_weight=fixed.later.stock_weight[None])  # type: ignore[arg-type]
    catch = setup.catch._replace(rows=(0, 1), scale=None)
    found = {catch.entry: observed_about(expected_catch(p, stock, catch), p, catch)}
    for survey in (each._replace(rows=(0, 1)) for each in setup.surveys):
        found[survey.entry] = observed_about(expected_index(p, stock, survey, setup), p, survey)
    return found


def observer(model: Model) -> Observer:
    return Observer(_observe, (), {entry: [str(labels.source)] for entry, labels in model.labels.items()})
