"""From a state-space specification to a model file and its tables, which read back to the same one."""

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from jjm.io.files.atomic import csv_text, safe_name
from jjm.io.model_files.source import FORMAT
from jjm.io.model_files.state_space.schema import SETTINGS
from jjm.io.model_files.writing import Section, ranges, toml_text
from jjm.models.spec import Floats, Ints
from jjm.models.state_space import spec as s

_HEADING = """\
# A state-space model. Fit it with `jjm fit FILE`. Paths are relative to this file.
# Ages in one group share a parameter: [1, "2:6"] is one for age 1 and one for ages 2 to 6. "each" is one
# an age, and "all" is one for all. Named groups, { young = "1:2" }, are shared by name between fleets.
"""
_COMMENTS = {
    "plus_group": "Whether the last age holds all older fish.",
    "fbar_ages": "Fbar is the mean F over these ages.",
    "biology_years": "Reference points and forecasts take means over this many last years of catch.",
    "natural_mortality": "Each is a table by year and age, a list by age, or one number.",
    "curve": '"random_walk", "ricker", "beverton_holt", or "mean" with breaks = [years that end periods].',
    "numbers.sd": "The process error in ln N. That of the first age is the recruits'.",
    "states": "Ages in a group have the same F. An age in no group has none.",
    "f.sd": "Of the yearly steps in ln F.",
    "f.correlation": 'Between the steps of different states: "independent", "equal" or "ar1".',
    "catch.sd": "Of the logs of the observations.",
    "catch.correlation": 'Between the ages of one year: "independent", "ar1" or "unstructured".',
    "distance": "From each of these ages to the next. The correlation halves with each unit of distance.",
    "sd_link": "At these ages the variance follows the predicted value.",
    "scales": "The true catch of these years is the reported one times an estimated factor.",
    "timing": "The share of the year that has gone when the survey is made.",
    "q": "Catchability. An age in no group has q = 1.",
    "power": "The index is q times the stock to this power.",
}


def _ages(ages: Sequence[int]) -> Any:
    listed = [first if first == last else f"{first}:{last}" for first, last in s.runs(ages)]
    return listed[0] if len(listed) == 1 else listed


def _groups(groups: s.Groups, ages: Ints) -> Any:
    def one(group: s.Group) -> Any:
        return "all" if group.ages == tuple(ages) else _ages(group.ages)

    if any(group.name for group in groups):
        return {group.name: one(group) for group in groups}
    if groups and groups == s.one_for_all(ages):
        return "all"
    return "each" if groups and groups == s.one_each(ages) else [one(group) for group in groups]


def _scales(catch: s.Catch) -> Iterator[dict[str, Any]]:
    for (ages, single), run in groupby(
        catch.scales, lambda it: (it.ages, len(it.years) == 1 and not it.name)
    ):
        scales, stated = list(run), None if ages == tuple(catch.ages) else _ages(ages)
        if single:
            yield {"years": ranges([it.years[0] for it in scales]), "ages": stated, "each_year": True}
        else:
            yield from ({"years": ranges(it.years), "ages": stated, "name": it.name or None} for it in scales)


class _Writer:
    def __init__(self, spec: s.StateSpaceSpec, stem: str) -> None:
        self.spec, self.stem = spec, stem
        self.tables: dict[str, str] = {}

    def table(self, name: str, values: Floats, years: Ints, columns: Sequence[object] | Ints) -> str:
        path = f"data/{self.stem}/{safe_name(name)}.csv"
        while path.casefold() in map(str.casefold, self.tables):
            path = path.removesuffix(".csv") + "_.csv"
        frame = pd.DataFrame(values, columns=[str(column) for column in columns])
        frame.insert(0, "year", years)
        self.tables[path] = csv_text(frame)
        return path

    def values(self, name: str, values: Floats, years: Ints) -> Any:
        """One number or a list by age where that says it all, and else a table."""
        if not (values == values[:1]).all():
            return self.table(name, values, years, self.spec.ages)
        return values[0, 0] if (values == values[0, 0]).all() else values[0].tolist()

    def errors(self, fleet: s.Fleet) -> dict[str, Any]:
        return {
            "sd": _groups(fleet.sd, fleet.ages),
            "sd_link": _groups(fleet.sd_link, fleet.ages) or None,
            "correlation": fleet.correlation,
            "distance": _groups(fleet.distance, fleet.ages[:-1]) or None,
        }

    def catch(self, catch: s.Catch) -> dict[str, Any]:
        entries = {"name": catch.name, "table": self.table("catch", catch.values, catch.years, catch.ages)}
        entries["weight"] = self.values("catch_weight", catch.weight, catch.years)
        usual = {
            "landed_share": np.ones_like(catch.weight),
            "landing_weight": catch.weight,
            "discard_weight": catch.weight,
        }
        for name, default in usual.items():
            if not np.array_equal(getattr(catch, name), default, equal_nan=True):
                entries[name] = self.values(name, getattr(catch, name), catch.years)
        return entries | self.errors(catch) | {"scales": list(_scales(catch)) or None}

    def survey(self, survey: s.Survey) -> dict[str, Any]:
        by_age = survey.measures == "numbers_at_age"
        return {
            "table": self.table(
                survey.name, survey.values, survey.years, survey.ages if by_age else ["index"]
            ),
            "measures": None if by_age else survey.measures,
            "timing": None if survey.measures == "ssb" else survey.timing,
            "plus_group": survey.plus_group if by_age else None,
            "q": _groups(survey.q, survey.ages),
            "power": _groups(survey.power, survey.ages) or None,
        } | self.errors(survey)

    def sections(self) -> Iterator[Section]:
        spec = self.spec
        top = {"format": FORMAT, "kind": spec.kind, **{key: getattr(spec, key) for key in SETTINGS}}
        yield (), top | {"fbar_ages": "{}:{}".format(*spec.fbar_ages)}
        yield (
            ("biology",),
            {name: self.values(name, each, spec.years) for name, each in vars(spec.biology).items()},
        )
        yield ("recruitment",), {"curve": spec.curve, "breaks": spec.breaks or None}
        yield ("numbers",), {"sd": _groups(spec.n_sd, spec.ages)}
        states = [_ages(state.ages) for state in spec.f_states]
        yield (
            ("f",),
            {"states": states, "sd": _groups(spec.f_sd, spec.ages), "correlation": spec.f_correlation},
        )
        yield ("catch",), self.catch(spec.catch)
        for survey in spec.surveys:
            yield ("surveys", survey.name), self.survey(survey)
        for table in ("fixed", "start"):
            if getattr(spec, table):
                yield (table,), getattr(spec, table)


def model_files(spec: s.StateSpaceSpec, stem: str) -> dict[str, str]:
    """The names and contents of `stem`.toml and its tables, which go under data/`stem`/."""
    writer = _Writer(spec, stem)
    return {f"{stem}.toml": toml_text(_HEADING, writer.sections(), _COMMENTS), **writer.tables}
