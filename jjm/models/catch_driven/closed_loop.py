"""The later years of a catch-driven model, for refits in a closed loop."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jjm.engine import Model
from jjm.engine.definition.layout import Vector
from jjm.models.catch_driven.spec import Index
from jjm.models.closed_loop import Future, repeat_last, years_to_add
from jjm.models.spec import Floats


def later_zeros(catch: Floats, years: int) -> Floats:
    return np.concatenate([catch, np.zeros((*catch.shape[:-1], years))], axis=-1)


def future(model: Any, years: int, walks: Sequence[str] = (), **longer: object) -> Future:
    """`longer` has the fields of the specification, other than its indices, that the later years change."""
    spec, known = model.spec, model.data["catch"].shape[1]

    def index(given: Index) -> Index:
        added = years_to_add(given.years, model.last_catch_year, years)
        cv = given.cv
        if cv is not None and added.size:  # projections draw each year's error from all those of the past
            lognormal = spec.errors != "normal"
            mean = np.expm1(np.mean(np.log1p(cv**2))) if lognormal else np.mean(cv**2)
            cv = np.append(cv, np.full(added.size, np.sqrt(mean)))
        values = repeat_last(given.values, added.size)
        return replace(given, years=np.append(given.years, added), values=values, cv=cv)

    def with_catch(peel: Model, catch: Floats, start: Vector) -> tuple[Model, Vector]:
        table = peel.data["catch"].copy()
        table[:, known : known + len(catch)] = catch.T
        return peel.replace(data={**peel.data, "catch": table}), start

    whole = type(model)(replace(spec, indices=tuple(map(index, spec.indices)), **longer))
    return Future(model=whole, with_catch=with_catch, walks=walks)
