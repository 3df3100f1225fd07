"""The statement of a state-space model: all that SAM's files, or a TOML file and its tables, say.

Y counts the model's years and A its ages. Ages are ages, never column numbers.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import groupby
from typing import Literal

import numpy as np

from jjm.models.spec import Floats, Ints

Curve = Literal["random_walk", "ricker", "beverton_holt", "mean"]
StepCorrelation = Literal["independent", "equal", "ar1"]
ErrorCorrelation = Literal["independent", "ar1", "unstructured"]
Measure = Literal["numbers_at_age", "ssb", "biomass", "numbers"]


@dataclass(frozen=True)
class Group:
    """Ages that share a parameter. Groups of different fleets share one too if they have the same name."""

    ages: tuple[int, ...]
    name: str = ""


Groups = tuple[Group, ...]


@dataclass(frozen=True)
class Scale:
    """Catches that were misreported by one unknown factor. Scales with the same name share it."""

    years: tuple[int, ...]
    ages: tuple[int, ...]
    name: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class Fleet:
    """Observations by year and age, and their errors."""

    name: str
    first_year: int
    first_age: int
    values: Floats  # [its years, its ages]; NaN where missing
    sd: Groups
    sd_link: Groups = ()  # ages whose variance follows their mean
    correlation: ErrorCorrelation = "independent"
    distance: Groups = ()  # for "ar1": an age stands for the gap between it and the next

    @property
    def years(self) -> Ints:
        return self.first_year + np.arange(self.values.shape[0])

    @property
    def ages(self) -> Ints:
        return self.first_age + np.arange(self.values.shape[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Catch(Fleet):
    weight: Floats  # these four are [its years, A]; NaN where missing
    landed_share: Floats
    landing_weight: Floats
    discard_weight: Floats
    scales: tuple[Scale, ...] = ()

    def every_year(self, table: str, years: Ints, last_year: int) -> Floats:
        """One of those four, from the nearest year up to `last_year`. A gap takes the mean of its age."""
        values = getattr(self, table)[self.years <= last_year]
        known = np.isfinite(values)
        means = np.nansum(values, axis=0) / np.maximum(known.sum(axis=0), 1)
        return np.where(known, values, means[None])[np.clip(years - self.first_year, 0, len(values) - 1)]


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey(Fleet):
    """An index of a total has one column, which counts as the model's first age."""

    timing: float  # as a share of the year
    measures: Measure = "numbers_at_age"
    plus_group: bool = False  # its last age sums all older ones
    q: Groups  # an age in no group has q = 1
    power: Groups = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Biology:
    """Each is [Y, A]."""

    natural_mortality: Floats
    maturity: Floats
    stock_weight: Floats
    f_before_spawning: Floats
    m_before_spawning: Floats


@dataclass(frozen=True, eq=False, kw_only=True)
class StateSpaceSpec:
    name: str
    first_age: int
    last_age: int
    plus_group: bool
    fbar_ages: tuple[int, int]  # first and last
    biology: Biology
    catch: Catch
    surveys: tuple[Survey, ...]
    f_states: Groups  # in the order that "ar1" measures distances in; an age in none has F = 0
    f_sd: Groups  # a state takes that of its first age
    f_correlation: StepCorrelation
    n_sd: Groups
    curve: Curve = "random_walk"
    breaks: tuple[int, ...] = ()  # for "mean": the last year of each period but the last
    # Reference points and forecasts take means over this many of the last years with a catch.
    biology_years: int = 5
    selectivity_years: int = 1
    fixed: dict[str, float] = field(default_factory=dict)  # by the names of parameters
    start: dict[str, float] = field(default_factory=dict)
    stock: str = "Stock"
    catch_unit: str = ""
    kind: Literal["state_space"] = "state_space"

    @property
    def fleets(self) -> tuple[Fleet, ...]:
        return (self.catch, *self.surveys)

    @property
    def years(self) -> Ints:
        return span(fleet.years for fleet in self.fleets)

    @property
    def ages(self) -> Ints:
        return np.arange(self.first_age, self.last_age + 1)

    def fitted_ages(self, fleet: Fleet) -> list[int]:
        """The ages of a fleet that the model predicts. Catches at an age without F are dropped."""
        fished = grouped(self.f_states)
        return [age for age in fleet.ages.tolist() if fleet is not self.catch or age in fished]


def span(ranges: Iterable[Ints]) -> Ints:
    """Every number from the lowest to the highest in some ranges."""
    every = np.concatenate(list(ranges))
    return np.arange(every.min(), every.max() + 1)


def grouped(groups: Groups) -> dict[int, Group]:
    """The group of each age that has one."""
    return {age: group for group in groups for age in group.ages}


def runs(numbers: Iterable[int]) -> list[tuple[int, int]]:
    """The first and last of each run of consecutive numbers."""
    by_offset = groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    each = [[number for _, number in pairs] for _, pairs in by_offset]
    return [(run[0], run[-1]) for run in each]


def in_words(numbers: Iterable[int]) -> str:
    """Ages or years as `1-3+5`, for labels and messages."""
    return "+".join(str(first) if first == last else f"{first}-{last}" for first, last in runs(numbers))


def one_for_all(ages: Iterable[int]) -> Groups:
    every = tuple(map(int, ages))
    return (Group(every),) if every else ()


def one_each(ages: Iterable[int]) -> Groups:
    return tuple(Group((int(age),)) for age in ages)


def last_two_shared(ages: Iterable[int]) -> Groups:
    """SAM's default for F and q."""
    every = list(ages)
    return one_each(every[:-2]) + one_for_all(every[-2:])


def recruits_apart(ages: Iterable[int]) -> Groups:
    """SAM's default for the process error in numbers."""
    first, *older = ages
    return one_each([first]) + one_for_all(older)
