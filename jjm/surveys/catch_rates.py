"""Stratified catch rates of potting surveys and their precision: Francis (2011), section 3.2."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys import potting
from jjm.surveys.frames import MOST_REPLICATES, Columns, Source, choose, listed, sources, warn, within
from jjm.surveys.potting import FEMALE, MALE, LengthWeight, Survey, of_year, stack

METHODS = ("set", "pot", "bootstrap", "finite-bootstrap")
LEAST_OF_EACH_SEX, LEAST_SEXED = 10, 12  # for a set's mean length and its proportion male (section 2.2)


@dataclass(frozen=True, eq=False, repr=False)
class CatchRates:
    """Catch per pot, by survey, stratum and set."""

    index: pd.DataFrame  # year, index, cv, for all fish
    recruited: pd.DataFrame | None  # the same for recruited fish
    strata: pd.DataFrame
    sets: pd.DataFrame

    def __repr__(self) -> str:
        tables = {"All fish": self.index, "Recruited fish": self.recruited}
        return "\n\n".join(
            f"{name}\n{t.to_string(index=False)}" for name, t in tables.items() if t is not None
        )


def _bootstrap(sets: list[np.ndarray], sites: int | None, replicates: int, rng: np.random.Generator) -> float:
    n = len(sets)
    if sites is None:
        drawn = rng.integers(n, size=(replicates, n))
    else:  # steps 1A and 1B: the fished sites repeat, in a new random order, to fill the potential ones
        order = rng.permuted(np.tile(np.arange(n), (replicates, 1)), axis=1)
        places = np.array([rng.choice(sites, n, replace=False) for _ in range(replicates)])
        drawn = np.take_along_axis(order, places % n, axis=1)
    means = np.empty(drawn.shape)
    for at, pots in enumerate(sets):
        means[drawn == at] = rng.choice(pots, ((drawn == at).sum(), len(pots))).mean(axis=1)
    return float(means.mean(axis=1).std(ddof=1))


def _standard_error(
    sets: list[np.ndarray], method: str, sites: float, replicates: int, rng: np.random.Generator
) -> float:
    """Of one stratum's mean. NaN where the stratum cannot show it."""
    pots = np.concatenate(sets)
    if len(pots if method == "pot" else sets) < 2:
        return np.nan
    if method == "pot":  # equation 4, if every set has the same number of pots
        return float(np.sqrt(pots.var(ddof=1) * sum(1 / len(each) for each in sets)) / len(sets))
    if method == "set":  # equation 6
        return float(np.std([each.mean() for each in sets], ddof=1) / np.sqrt(len(sets)))
    return _bootstrap(sets, int(sites) if method == "finite-bootstrap" else None, replicates, rng)


def _by_stratum(survey: Survey, catch: np.ndarray, method: str, replicates: int, seed: int) -> pd.DataFrame:
    rng, at, rows = np.random.default_rng([seed, survey.year]), survey.pots["at"].to_numpy(), []
    for members, sites in zip(survey.stratum_sets(), survey.strata["sites"], strict=True):
        sets = [catch[at == member] for member in members]
        se = _standard_error(sets, method, sites, replicates, rng)
        rows.append((len(sets), sum(map(len, sets)), np.mean([each.mean() for each in sets]), se))
    table = pd.DataFrame(rows, columns=["sets", "pots", "catch_rate", "se"])
    table["se_borrowed"] = lone = table["se"].isna()
    others = table[~lone & (table["catch_rate"] > 0)]
    if lone.any() and len(others):
        squared_cv = others["sets"] * (others["se"] / others["catch_rate"]) ** 2  # of a single set
        pooled = np.average(squared_cv, weights=others["pots" if method == "pot" else "sets"] - 1)
        table.loc[lone, "se"] = np.sqrt(pooled) * table["catch_rate"]
    table["cv"] = table["se"] / table["catch_rate"]
    return pd.concat([survey.strata[["stratum", "area"]], table], axis=1)


def _overall(survey: Survey, strata: pd.DataFrame) -> pd.DataFrame:
    """Equations 3 and 5."""
    shares = survey.area_shares()
    mean, se = shares @ strata["catch_rate"].to_numpy(), np.linalg.norm(shares * strata["se"].to_numpy())
    return pd.DataFrame({"index": [mean], "cv": [se / mean if mean else np.nan]})


def _describe_sets(survey: Survey, pots: Source) -> pd.DataFrame:
    """Each set's outputs, beside the pots' other columns. Numbers that vary within a set are averaged."""
    table = survey.sets.drop(columns="at")
    if (fish := survey.fish) is not None:
        counts = np.array([survey.by_set(fish["sex"] == sex) for sex in (MALE, FEMALE)])
        sums = np.array([survey.by_set((fish["sex"] == sex) * fish["length"]) for sex in (MALE, FEMALE)])
        sexed = counts.sum(axis=0)
        table["proportion_male"] = counts[MALE] / np.where(sexed >= LEAST_SEXED, sexed, np.nan)
        table["mean_length"] = (sums / np.where(counts >= LEAST_OF_EACH_SEX, counts, np.nan)).mean(axis=0)
    ours = [*map(pots.header, ("year", "stratum", "set", "pot", "catch")), "year", *table.columns]
    groups = pots.frame.iloc[survey.pots["row"]].groupby(survey.pots["at"].to_numpy())
    for name in (name for name in pots.frame.columns if name not in ours):
        if (groups[name].nunique() <= 1).all():
            table[name] = groups[name].first()
        elif pots.frame[name].dtype.kind in "iuf":
            table[name] = groups[name].mean()
    return table


def _check_sites(survey: Survey, strata: Source) -> None:
    for (_, stratum), sets in zip(survey.strata.iterrows(), survey.stratum_sets(), strict=True):
        if not stratum["sites"] >= len(sets):
            cause = (
                f"the finite bootstrap needs the number of potential sites, at least the {len(sets)} fished."
            )
            raise strata.error(cause, stratum["row"], "sites")


def pot_catch_rates(
    pots: pd.DataFrame,
    strata: pd.DataFrame,
    *,
    lengths: pd.DataFrame | None = None,
    recruited_length: float | None = None,
    length_weight: LengthWeight = None,
    cv: str = "set",
    replicates: int = 1000,
    seed: int = 0,
    columns: Columns = None,
) -> CatchRates:
    """Catch per pot: the mean over each set's pots, then over each stratum's sets, then over strata by area.

    `cv` is "set", "pot", "bootstrap" or "finite-bootstrap". With `lengths`, `recruited_length` and
    `length_weight` (a, b), the catch rate of fish of that length or more is given too.
    """
    choose(cv, METHODS, "cv")
    within(replicates, 2, MOST_REPLICATES, "replicates")
    if recruited_length is not None:
        within(recruited_length, 0, 1e5, "recruited_length")
        if lengths is None:
            raise InputError(
                "the catch rate of recruited fish needs the table of lengths.", place="recruited_length"
            )
    tables = sources(columns, potting.WORDS, pots=pots, strata=strata, lengths=lengths)
    indices: dict[str, dict[int, pd.DataFrame]] = {"all": {}, "recruited": {}}
    by_stratum, by_set = {}, {}
    for survey in potting.surveys(tables):
        if cv == "finite-bootstrap":
            _check_sites(survey, tables["strata"])
        catches = {"all": survey.pots["catch"].to_numpy()}
        sets = by_set[survey.year] = _describe_sets(survey, tables["pots"])
        if survey.fish is not None and recruited_length is not None:
            weights, rates = (
                potting.fish_weights(survey.fish["length"], length_weight),
                sets["catch_rate"].to_numpy(),
            )
            large, total = (
                survey.by_set(weights * (survey.fish["length"] >= recruited_length)),
                survey.by_set(weights),
            )
            recruited = survey.borrow(rates * large / np.where(total > 0, total, 1))
            sets["recruited_rate"] = recruited
            catches["recruited"] = (
                catches["all"] * (recruited / np.where(rates > 0, rates, 1))[survey.pots["at"]]
            )
        parts = {fish: _by_stratum(survey, catch, cv, replicates, seed) for fish, catch in catches.items()}
        for fish, part in parts.items():
            indices[fish][survey.year] = _overall(survey, part)
        by_stratum[survey.year] = pd.concat(parts, names=["fish"]).reset_index(0)
        if (lone := parts["all"]["se_borrowed"]).any():
            cure = (
                "and takes the other strata's CV between sets"
                if parts["all"]["se"].notna().all()
                else "so there is no CV"
            )
            warn(
                f"Stratum {listed(survey.strata['stratum'][lone])}{of_year(survey.year)} has one set, {cure}."
            )
    recruits = stack(indices["recruited"]) if indices["recruited"] else None
    return CatchRates(stack(indices["all"]), recruits, stack(by_stratum), stack(by_set))
