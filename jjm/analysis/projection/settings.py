"""A projection's settings: the arguments given, then the model file's [projection] table, then defaults."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from dataclasses import replace
from inspect import signature
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from jjm.analysis.bmsy import Bmsy, read_bmsy
from jjm.analysis.projection.keys import table_of, under
from jjm.analysis.projection.scenarios import KEYS, Scenario, limit_by_fleet, read_interim, scenarios
from jjm.engine import Model
from jjm.errors import InputError
from jjm.models.projection import Projector, number_option, whole_option

MOST_YEARS, MOST_REPLICATES = 1_000, 1_000_000
MOST_VALUES = 300_000_000  # that a projection may hold, at 8 bytes each
RISK_HORIZONS = (2, 6, 10)  # years after the last


class Settings(NamedTuple):
    projector: Projector
    scenarios: list[Scenario]
    chosen: bool  # whether those are the user's, and not the defaults
    last_year: int  # the one before the first that is projected
    years: int
    replicates: int
    seed: int
    bmsy: Bmsy
    limit: float
    options: dict[str, Any]
    risk_years: list[int]
    interim: Any  # as given


def _option_names(model: Model) -> list[str]:
    return list(signature(model.projector).parameters)  # type: ignore[attr-defined]


def _projector(model: Model, stated: Any, given: Any, file: str) -> tuple[Projector, dict[str, Any]]:
    known = _option_names(model)
    with under("options"):
        given = table_of(given, known)
    with under("projection.options", file):
        options = table_of(stated, known) | given
    try:
        return model.projector(**options), options  # type: ignore[attr-defined]
    except InputError as error:
        if error.place not in options:
            raise
        with under("options") if error.place in given else under("projection.options", file):
            raise


def _risk_years(value: Any, last_year: int, years: int) -> list[int]:
    """A projection that is too short for a default horizon reports its last year instead."""
    if value is None:
        return sorted({last_year + min(horizon, years) for horizon in RISK_HORIZONS})
    listed = list(value) if isinstance(value, list | tuple | range | np.ndarray) else [value]
    first, last = last_year + 1, last_year + years
    for year in listed or [None]:
        if not isinstance(year, Integral) or not first <= int(year) <= last:
            raise InputError(f"must be years that are projected, from {first} to {last}, not {year!r}.")
    return sorted(set(map(int, listed)))


def read_settings(model: Model, arguments: Mapping[str, Any]) -> Settings:
    """An argument that is None is not given. Any scenario among them replaces all those of the file."""
    if not hasattr(model, "projector"):
        raise InputError(f"'{model.name}' cannot be projected: its class has no `projector` method.")
    file = next(iter(model.inputs), model.name)
    with under("projection", file):
        for key in set(model.projection or {}) & set(_option_names(model)):
            raise InputError("this is an option of the model: put it under [projection.options].", place=key)
        stated = table_of(model.projection or {}, list(arguments))
    given = {key: value for key, value in arguments.items() if value is not None}
    projector, options = _projector(model, stated.get("options", {}), given.get("options", {}), file)

    def source(*keys: str) -> AbstractContextManager[None]:
        return under("") if given.keys() & keys else under("projection", file)

    def setting(key: str, check: Any, default: Any, *limits: float) -> Any:
        with source(key):
            return check(key, (stated | given).get(key, default), *limits)

    last_year = model.last_year if projector.last_catch_year is None else projector.last_catch_year
    projector = replace(projector, last_catch_year=last_year)
    years = setting("years", whole_option, projector.years, 1, MOST_YEARS)
    with source("risk_years"), under("risk_years"):
        reach = years if "years" in stated | given else MOST_YEARS
        wanted = (stated | given).get("risk_years")
        risk_years = _risk_years(wanted, last_year, years if wanted is None else reach)
    years = max(years, risk_years[-1] - last_year)
    replicates = setting("replicates", whole_option, 1000, 0, MOST_REPLICATES)
    with source("bmsy"), under("bmsy"):
        bmsy = read_bmsy((stated | given).get("bmsy"), model, list(projector.stocks))

    asked = given if given.keys() & KEYS else stated
    chosen, last_catch = bool(asked.keys() & KEYS), float(f"{np.sum(projector.past_catch[-1]):.10g}")
    usual = {"f_multipliers": [0, 0.75, 1, 1.25], "fmsy_multipliers": [1], "catches": [last_catch]}
    if projector.bmsy_proxy:
        del usual["fmsy_multipliers"]
    with source("interim"), under("interim"):
        interim = read_interim((stated | given).get("interim"), projector)
        if interim is not None and years == 1:
            raise InputError("this takes up the only year that is projected. Project more years.")
    with source("last_limit"), under("last_limit"):
        last_limit = limit_by_fleet((stated | given).get("last_limit"), projector)
    with source(*KEYS):
        listed = scenarios(asked if chosen else usual, projector, last_year, years, last_limit)
    listed = [scenario._replace(interim=interim) for scenario in listed]
    if "last_limit" in given and all(each.rule is None for each in listed):
        raise InputError("only a catch rule starts from this, and there is none.", place="last_limit")
    if not replicates and any(each.rule is not None for each in listed):
        raise InputError("a harvest rule can only be simulated, so this cannot be 0.", place="replicates")
    a_year = len(listed) * (len(projector.fleets) + 12 * len(projector.stocks)) + 2 * projector.normals
    if replicates * (years * a_year + model.start.size) > MOST_VALUES:
        raise InputError(
            f"{len(listed):,} scenarios of {replicates:,} replicates of {years:,} years would take too "
            "much memory. Run fewer scenarios at a time: with one seed they share their random numbers."
        )
    seed, limit = setting("seed", whole_option, 0, 0, 2**63 - 1), setting("limit", number_option, 0.2, 0, 1)
    return Settings(
        projector,
        listed,
        chosen,
        last_year,
        years,
        replicates,
        seed,
        bmsy,
        limit,
        options,
        risk_years,
        (stated | given).get("interim"),
    )
