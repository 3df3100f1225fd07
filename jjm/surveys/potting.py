"""The tables of potting surveys, checked against each other and arranged by survey, stratum and set."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys.frames import Source, label, listed, natural, warn, within

WORDS = (
    "year",
    "stratum",
    "set",
    "pot",
    "catch",
    "area",
    "sites",
    "subarea",
    "length",
    "sex",
    "count",
    "age",
)
SEXES = ("male", "female", "unsexed")
MALE, FEMALE, UNSEXED = range(3)
OLDEST = 200
_SEX_CODES = {
    **dict.fromkeys(("m", "male", "1"), MALE),
    **dict.fromkeys(("f", "female", "2"), FEMALE),
    **dict.fromkeys(("u", "unsexed", "unknown", "i", "immature", "0", "3", "4", ""), UNSEXED),
}
LengthWeight = tuple[float, float] | None


def sexes(source: Source) -> np.ndarray:
    if "sex" not in source:
        return np.full(len(source), UNSEXED)
    codes, values = pd.factorize(source["sex"])
    found = np.array([*(_SEX_CODES.get(label(value).lower(), -1) for value in values), UNSEXED])[codes]
    source.refuse(found < 0, "{} is not a sex. Write M or 1, F or 2, and U or nothing if unsexed.", "sex")
    return found


def survey_years(source: Source, pots: Source | None = None) -> np.ndarray:
    """A table without years belongs to the only survey there is. That is year 0 if no table names it."""
    if "year" in source:
        if pots is not None and "year" not in pots:
            if len(np.unique(source.years())) > 1:
                raise pots.error(f"there is no column 'year', but {source.name} has several years.")
            return np.zeros(len(source), int)
        return source.years()
    years = np.unique(pots.years()) if pots is not None and "year" in pots else [0]
    if len(years) > 1:
        raise source.error("there is no column 'year', but the pots come from several years.")
    return np.full(len(source), years[0])


def of_year(year: int) -> str:
    return f" of {year}" if year else ""


@dataclass(frozen=True, eq=False)
class Survey:
    """One year's survey. Rows of `strata` and `sets` are referred to by position."""

    year: int
    strata: pd.DataFrame  # stratum, area, sites, subarea, row (in the user's table)
    sets: pd.DataFrame  # stratum, set, pots, catch_rate, at (its stratum)
    pots: pd.DataFrame  # catch, at (its set), row
    fish: pd.DataFrame | None  # length, sex, count, at (its set)

    def stratum_sets(self) -> list[np.ndarray]:
        return [np.flatnonzero(self.sets["at"] == at) for at in range(len(self.strata))]

    def area_shares(self) -> np.ndarray:
        return (self.strata["area"] / self.strata["area"].sum()).to_numpy()

    def by_set(self, values: np.ndarray) -> np.ndarray:
        """[sets]: the sum over measured fish of a value for each row of `fish`."""
        assert self.fish is not None
        return np.bincount(self.fish["at"], self.fish["count"] * values, len(self.sets))

    def borrow(self, per_pot: np.ndarray) -> np.ndarray:
        """Fill the rows [sets, ...] of sets with a catch but no lengths, in proportion to that catch."""
        rates, measured = self.sets["catch_rate"].to_numpy(), self.by_set(np.array(1.0)) > 0
        wanting, donors, filled = ~measured & (rates > 0), measured & (rates > 0), per_pot.copy()
        for at in np.flatnonzero(wanting):
            near = donors & (self.sets["at"] == self.sets["at"][at]).to_numpy()
            near = near if near.any() else donors
            filled[at] = rates[at] * per_pot[near].sum(axis=0) / rates[near].sum()
        if wanting.any():
            warn(
                f"Set {listed(self.sets['set'][wanting])}{of_year(self.year)} had a catch but no lengths, "
                "and takes those of its stratum (or, if that has none, of the survey)."
            )
        return filled


def fish_weights(lengths: pd.Series, length_weight: LengthWeight) -> np.ndarray:
    if length_weight is None or len(length_weight) != 2:
        raise InputError(
            "give a and b of weight = a × length^b, in the catch's units.", place="length_weight"
        )
    within(length_weight[0], 1e-30, 1e6, "length_weight a")
    within(length_weight[1], 1, 5, "length_weight b")
    return length_weight[0] * lengths.to_numpy() ** length_weight[1]


def _strata(source: Source, year: int) -> pd.DataFrame:
    table = pd.DataFrame({"stratum": source.labels("stratum"), "area": source.numbers("area", 0)})
    source.refuse((table["area"] == 0).to_numpy(), "an area must be above zero.", "area")
    table["sites"] = (
        source.numbers("sites", 1, 1e9, missing=True, whole=True) if "sites" in source else np.nan
    )
    table["subarea"] = source.labels("subarea") if "subarea" in source else "all"
    table["row"] = np.arange(len(table))
    if "year" in source and (year or len(np.unique(source.years())) > 1):
        table = table[source.years() == year]
    source.refuse(
        np.isin(np.arange(len(source)), table["row"][table["stratum"].duplicated()]),
        "{} is given twice.",
        "stratum",
    )
    return table


def _fish(source: Source, mine: np.ndarray, sets: pd.DataFrame, year: int) -> pd.DataFrame:
    keys = ["stratum", "set"] if "stratum" in source else ["set"]
    known = pd.MultiIndex.from_frame(sets[keys])
    if known.has_duplicates:
        raise source.error(
            f"there is no column 'stratum', but set numbers{of_year(year)} repeat between strata."
        )
    at = known.get_indexer(pd.MultiIndex.from_arrays([source.labels(key) for key in keys]))
    source.refuse(
        mine & (at < 0),
        f"the pots{of_year(year)} have no set {{}}{' in this stratum' * (len(keys) - 1)}.",
        "set",
    )
    fish = pd.DataFrame({"length": source.numbers("length", 1e-9, 1e5), "sex": sexes(source), "at": at})
    fish["count"] = source.numbers("count", 0) if "count" in source else 1.0
    mine = mine & (fish["count"] > 0).to_numpy()
    empty = (sets["catch_rate"] == 0).to_numpy()[at]
    source.refuse(mine & empty, "fish were measured in set {}, but its pots have no catch.", "set")
    if not mine.any():
        raise source.error(f"there are no measured fish{of_year(year)}.")
    return fish[mine].reset_index(drop=True)


def surveys(tables: dict[str, Source]) -> Iterator[Survey]:
    source, lengths = tables["pots"], tables.get("lengths")
    pots = pd.DataFrame(
        {"year": survey_years(source), "stratum": source.labels("stratum"), "set": source.labels("set")}
    )
    if "pot" in source:
        twice = pots.assign(pot=source.labels("pot")).duplicated().to_numpy()
        source.refuse(twice, "pot {} is given twice in this set.", "pot")
    pots["catch"], pots["row"] = source.numbers("catch", 0, missing=True), np.arange(len(pots))
    if (lost := pots["catch"].isna()).all():
        raise source.error("every catch is blank.", word="catch")
    if lost.any():
        where = f"{source.frame.index.name or 'row'} {listed(source.frame.index[lost])}"
        warn(f"{source.name}: a blank catch is taken as a lost pot ({where}). Write 0 for an empty one.")
    pots = pots[~lost]
    if lengths is not None:
        measured_in = survey_years(lengths, source)
        lengths.refuse(~np.isin(measured_in, pots["year"]), "there are no pots in {}.", "year")
    for year, own in pots.groupby("year"):
        strata = _strata(tables["strata"], year)
        strangers = own["row"][~own["stratum"].isin(strata["stratum"])]
        cause = f"{tables['strata'].name} has no stratum {{}}{of_year(year)}."
        source.refuse(np.isin(np.arange(len(source)), strangers), cause, "stratum")
        if not (fished := strata["stratum"].isin(own["stratum"])).all():
            warn(
                f"Stratum {listed(strata['stratum'][~fished])} has no sets in the survey{of_year(year)}, "
                "whose results therefore stand for the other strata alone."
            )
        strata = (
            strata[fished].set_index("stratum").loc[sorted(set(own["stratum"]), key=natural)].reset_index()
        )
        groups = own.groupby(["stratum", "set"], sort=False)
        sets = groups["catch"].agg(pots="size", catch_rate="mean").reset_index()
        sets["at"] = pd.Index(strata["stratum"]).get_indexer(sets["stratum"])
        fish = None if lengths is None else _fish(lengths, measured_in == year, sets, year)
        yield Survey(year, strata, sets, own[["catch", "row"]].assign(at=groups.ngroup()), fish)


def stack(tables: dict[int, pd.DataFrame]) -> pd.DataFrame:
    """The surveys' tables as one, with the year first unless the input had none."""
    table = pd.concat(tables, names=["year"]).reset_index(0).reset_index(drop=True)
    return table.drop(columns="year") if list(tables) == [0] else table
