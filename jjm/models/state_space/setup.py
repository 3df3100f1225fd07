"""A specification as the arrays that the equations take.

Y counts the years, A the ages and K the states of F. A key is a matrix of zeros and ones that takes a vector
of parameters to one value for each age, which is 0 for an age that has none.
"""

from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from jjm.engine import Labels, Observed
from jjm.models.spec import Floats
from jjm.models.state_space.spec import (
    Curve,
    ErrorCorrelation,
    Fleet,
    Group,
    Groups,
    Measure,
    Scale,
    StateSpaceSpec,
    StepCorrelation,
    Survey,
    grouped,
    in_words,
)

CATCH = "catch"  # its entry in the data


class Errors(NamedTuple):
    """How one fleet's observations, of G ages, scatter."""

    correlation: ErrorCorrelation
    sd: Floats  # key [G, parameters]
    link: Floats | None  # likewise
    position: Floats | None  # [G, parameters]: the gaps that lie before each age, for "ar1"
    loading: Floats | None  # key [G, G, parameters], for "unstructured"


class Sampling(NamedTuple):
    """What one fleet observes."""

    entry: str  # of the data
    component: str  # of the objective
    rows: tuple[int, int]  # its years, as the start and stop of a slice
    ages: Floats  # [A, G]: the ages that each of its columns sums
    errors: Errors
    measures: Measure = "numbers_at_age"
    timing: float = 0.0
    q: Floats | None = None  # key [G, parameters]
    power: Floats | None = None
    scale: Floats | None = None  # key [its years, G, parameters]


class Recent(NamedTuple):
    """Weights [Y] of the means that reference points and forecasts use."""

    biology: Floats
    selectivity: Floats


class Setup(NamedTuple):
    m_pattern: Floats  # [Y, A]: M over the parameter M
    maturity: Floats  # [Y, A], as are the next seven
    stock_weight: Floats
    f_before_spawning: Floats
    m_before_spawning: Floats
    catch_weight: Floats  # the nearest year's, where there is no catch
    landed_share: Floats
    landing_weight: Floats
    discard_weight: Floats
    has_catch: Floats  # [Y]
    plus_group: bool
    fbar: Floats  # [A]: the weights of its mean
    states: Floats  # [K, A]
    f_sd: Floats  # key [K, parameters]
    f_correlation: StepCorrelation
    n_sd: Floats  # key [A, parameters], whose first is the recruits'
    curve: Curve
    first_age: int
    periods: Floats  # key [Y, periods]
    catch: Sampling
    surveys: tuple[Sampling, ...]
    recent: Recent


class Keys:
    """The parameters of one kind that some fleets use, each with its label."""

    def __init__(self, fleets: Iterable[tuple[str, Groups, Sequence[int]]]) -> None:
        """Each fleet comes as a prefix for its labels, its groups, and the ages that count."""
        self.of_fleet = []
        for prefix, groups, ages in fleets:
            by_age = grouped(groups)
            self.of_fleet.append([_label(prefix, by_age[age]) if age in by_age else "" for age in ages])
        self.labels = [
            label for label in dict.fromkeys(np.concatenate([[], *self.of_fleet]).tolist()) if label
        ]

    def key(self, fleet: int) -> Floats:
        return np.array([[own == label for label in self.labels] for own in self.of_fleet[fleet]], float)

    def used(self, fleet: int) -> Floats | None:
        return self.key(fleet) if any(self.of_fleet[fleet]) else None


def _label(prefix: str, group: Group) -> str:
    return group.name or ",".join(filter(None, (prefix, in_words(group.ages))))


def _scale_label(scale: Scale, fleet: Fleet) -> str:
    ages = "" if len(scale.ages) == len(fleet.ages) else f",{in_words(scale.ages)}"
    return scale.name or f"{in_words(scale.years)}{ages}"


def mean_m(spec: StateSpaceSpec, last_year: int | None = None) -> float:
    """The parameter M: the mean over all years and the ages of Fbar, or over all ages if that is 0."""
    m = spec.biology.natural_mortality[spec.years <= (last_year or spec.years[-1])]
    within = m[:, (spec.ages >= spec.fbar_ages[0]) & (spec.ages <= spec.fbar_ages[1])]
    return float(f"{within.mean() or m.mean():.12g}")  # so that a constant M is its own mean


def recent(spec: StateSpaceSpec, last_year: int, biology_years: int, selectivity_years: int) -> Recent:
    def mean_over(count: int) -> Floats:
        within = (spec.years > last_year - count) & (spec.years <= last_year)
        return within / max(within.sum(), 1)

    return Recent(mean_over(biology_years), mean_over(selectivity_years))


def catch_tables(spec: StateSpaceSpec, last_year: int) -> dict[str, Any]:
    """The fields of `Setup` that come from the catch's tables, of which nothing after `last_year` is used."""
    names = {name: name for name in ("landed_share", "landing_weight", "discard_weight")}
    return {
        field: spec.catch.every_year(name, spec.years, last_year)
        for field, name in (names | {"catch_weight": "weight"}).items()
    }


class Arrangement:
    """The `setup`, the `observed` entries with their `labels`, and the `coords` of the parameters."""

    def __init__(self, spec: StateSpaceSpec) -> None:
        self.spec = spec
        self.fitted = [spec.fitted_ages(fleet) for fleet in spec.fleets]
        self.entries = [CATCH, *(f"index_{number}" for number in range(1, len(spec.fleets)))]
        self.keys = {name: self._fleet_keys(name) for name in ("sd", "sd_link", "distance", "q", "power")}
        self.keys["f_sd"] = Keys([("", spec.f_sd, [min(state.ages) for state in spec.f_states])])
        self.keys["n_sd"] = Keys([("", spec.n_sd, spec.ages.tolist())])
        self.pairs = [
            (fleet.name, later, earlier)
            for fleet, ages in zip(spec.fleets, self.fitted, strict=True)
            if fleet.correlation == "unstructured"
            for later in ages
            for earlier in ages[: ages.index(later)]
        ]
        self.scales = list(dict.fromkeys(filter(None, map(self._scale_of, spec.catch.scales))))
        self.observed, self.labels = self._observations()
        self.setup = self._setup()

    @property
    def coords(self) -> dict[str, list[str]]:
        years = self.spec.years
        ends = [years[0] - 1, *self.spec.breaks, years[-1]]
        coords = {f"{name}_group": keys.labels for name, keys in self.keys.items()}
        coords["survival_group"] = coords.pop("n_sd_group")[1:]
        return coords | {
            "f_state": [_label("", state) for state in self.spec.f_states],
            "age_pair": [f"{name},{earlier}~{later}" for name, later, earlier in self.pairs],
            "scale_group": self.scales,
            "period": [f"{before + 1}-{last}" for before, last in pairwise(ends)],
        }

    def _fleet_keys(self, name: str) -> Keys:
        fleets = []
        for fleet, ages in zip(self.spec.fleets, self.fitted, strict=True):
            groups: Groups = getattr(fleet, name, ())
            if _is_total(fleet):  # it has no age to put in a label
                groups = tuple(Group(group.ages, group.name or fleet.name) for group in groups)
            fleets.append((fleet.name, groups, ages[:-1] if name == "distance" else ages))
        return Keys(fleets)

    def _scale_of(self, scale: Scale) -> str:
        """Its label, or nothing if it covers no catch that is fitted."""
        catch = self.spec.catch
        ages = np.isin(catch.ages, scale.ages) & np.isin(catch.ages, self.fitted[0])
        covered = catch.values[np.isin(catch.years, scale.years)][:, ages]
        return _scale_label(scale, catch) if np.isfinite(covered).any() else ""

    def _observations(self) -> tuple[dict[str, Observed], dict[str, Labels]]:
        observed, labels = {}, {}
        for entry, fleet, ages in zip(self.entries, self.spec.fleets, self.fitted, strict=True):
            values = fleet.values[:, np.isin(fleet.ages, ages)]
            seen = np.isfinite(values)
            observed[entry] = Observed(np.where(seen, values, 1.0), seen.astype(float))
            kind = "catch" if entry == CATCH else "index"
            age = None if _is_total(fleet) else np.array(ages)
            labels[entry] = Labels(kind, fleet.name, fleet.years[:, None], age=age)
        return observed, labels

    def _errors(self, number: int) -> Errors:
        fleet, ages = self.spec.fleets[number], self.fitted[number]
        position = loading = None
        if fleet.correlation == "ar1":
            position = np.pad(np.cumsum(self.keys["distance"].key(number), axis=0), ((1, 0), (0, 0)))
        if fleet.correlation == "unstructured":
            loading = np.zeros((len(ages), len(ages), len(self.pairs)))
            for i, (name, later, earlier) in enumerate(self.pairs):
                if name == fleet.name:
                    loading[ages.index(later), ages.index(earlier), i] = 1.0
        sd, link = self.keys["sd"].key(number), self.keys["sd_link"].used(number)
        return Errors(fleet.correlation, sd, link, position, loading)

    def _scale_key(self) -> Floats | None:
        catch, ages = self.spec.catch, self.fitted[0]
        key = np.zeros((len(catch.years), len(ages), len(self.scales)))
        for scale in catch.scales:
            if label := self._scale_of(scale):
                cells = np.outer(np.isin(catch.years, scale.years), np.isin(ages, scale.ages))
                key[cells, self.scales.index(label)] = 1.0
        return key if self.scales else None

    def _sampling(self, number: int) -> Sampling:
        spec, fleet = self.spec, self.spec.fleets[number]
        first = int(fleet.first_year - spec.years[0])
        ages = np.equal.outer(spec.ages, self.fitted[number]).astype(float)
        common = Sampling(
            self.entries[number], CATCH, (first, first + len(fleet.years)), ages, self._errors(number)
        )
        if not isinstance(fleet, Survey):
            return common._replace(scale=self._scale_key())
        if fleet.plus_group or _is_total(fleet):
            ages[spec.ages >= fleet.ages[-1], -1] = 1.0
        return common._replace(
            component=f"index_{fleet.name}",
            measures=fleet.measures,
            timing=float(fleet.timing),
            q=self.keys["q"].used(number),
            power=self.keys["power"].used(number),
        )

    def _setup(self) -> Setup:
        spec, biology, catch, ages = self.spec, self.spec.biology, self.spec.catch, self.spec.ages
        in_fbar = (ages >= spec.fbar_ages[0]) & (ages <= spec.fbar_ages[1])
        last_catch = int(catch.years[self.observed[CATCH].weight.any(axis=1)][-1])
        return Setup(
            m_pattern=biology.natural_mortality / mean_m(spec),
            maturity=biology.maturity,
            stock_weight=biology.stock_weight,
            f_before_spawning=biology.f_before_spawning,
            m_before_spawning=biology.m_before_spawning,
            **catch_tables(spec, int(catch.years[-1])),
            has_catch=np.isin(spec.years, catch.years).astype(float),
            plus_group=bool(spec.plus_group),
            fbar=in_fbar / in_fbar.sum(),
            states=np.array([np.isin(ages, state.ages) for state in spec.f_states], float),
            f_sd=self.keys["f_sd"].key(0),
            f_correlation=spec.f_correlation if len(spec.f_states) > 1 else "independent",
            n_sd=self.keys["n_sd"].key(0),
            curve=spec.curve,
            first_age=int(spec.first_age),
            periods=np.eye(len(spec.breaks) + 1)[np.searchsorted(spec.breaks, spec.years)],
            catch=self._sampling(0),
            surveys=tuple(self._sampling(number) for number in range(1, len(spec.fleets))),
            recent=recent(spec, last_catch, spec.biology_years, spec.selectivity_years),
        )


def _is_total(fleet: Fleet) -> bool:
    return isinstance(fleet, Survey) and fleet.measures != "numbers_at_age"
