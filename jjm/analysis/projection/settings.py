"""A projection's settings: the arguments given, then the model file's [projection] table, then defaults."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from inspect import signature
from typing import Any, NamedTuple

import numpy as np

from jjm.analysis.projection.keys import table_of, under
from jjm.analysis.projection.scenarios import KEYS, Scenario, limit_by_fleet, scenarios
from jjm.engine import Model
from jjm.errors import InputError
from jjm.models.projection import Projector, number_option, whole_option

MOST_YEARS, MOST_REPLICATES = 1_000, 1_000_000
MOST_VALUES = 300_000_000  # that a projection may hold, at 8 bytes each


class Settings(NamedTuple):
    projector: Projector
    scenarios: list[Scenario]
    chosen: bool  # whether those are the user's, and not the defaults
    last_year: int  # the one before the first that is projected
    years: int
    replicates: int
    seed: int
    bmsy: Any  # [stocks], or None for the model's
    limit: float
    options: dict[str, Any]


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


def _bmsy(value: Any, stocks: list[str]) -> Any:
    if value is None:
        return None
    if not isinstance(value, Mapping) and len(stocks) == 1:
        return np.array([number_option("", value, 1e-300)])
    if not isinstance(value, Mapping) or len(table_of(value, stocks)) < len(stocks):
        raise InputError(f"must be a table with a value for each of {', '.join(stocks)}.")
    return np.array([number_option(stock, value[stock], 1e-300) for stock in stocks])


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

    years = setting("years", whole_option, projector.years, 1, MOST_YEARS)
    replicates = setting("replicates", whole_option, 1000, 0, MOST_REPLICATES)
    with source("bmsy"), under("bmsy"):
        bmsy = _bmsy((stated | given).get("bmsy"), list(projector.stocks))

    asked = given if given.keys() & KEYS else stated
    chosen, last_catch = bool(asked.keys() & KEYS), float(f"{np.sum(projector.past_catch[-1]):.10g}")
    usual = {"f_multipliers": [0, 0.75, 1, 1.25], "fmsy_multipliers": [1], "catches": [last_catch]}
    last_year = model.last_year if projector.last_catch_year is None else projector.last_catch_year
    with source("last_limit"), under("last_limit"):
        last_limit = limit_by_fleet((stated | given).get("last_limit"), projector)
    with source(*KEYS):
        listed = scenarios(asked if chosen else usual, projector, last_year, years, last_limit)
    if "last_limit" in given and all(each.rule is None for each in listed):
        raise InputError("only a catch rule starts from this, and there is none.", place="last_limit")
    if not replicates and any(each.rule is not None for each in listed):
        raise InputError("a harvest rule can only be simulated, so this cannot be 0.", place="replicates")
    a_year = len(listed) * (len(projector.fleets) + 8 * len(projector.stocks)) + 2 * projector.normals
    if replicates * (years * a_year + model.start.size) > MOST_VALUES:
        raise InputError(
            f"{len(listed):,} scenarios of {replicates:,} replicates of {years:,} years would take too "
            "much memory. Run fewer scenarios at a time: with one seed they share their random numbers."
        )
    seed, limit = setting("seed", whole_option, 0, 0, 2**63 - 1), setting("limit", number_option, 0.2, 0, 1)
    return Settings(projector, listed, chosen, last_year, years, replicates, seed, bmsy, limit, options)
