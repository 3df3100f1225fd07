"""Length and age frequencies of potting surveys: Francis (2011), equations 9 to 11."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys import potting
from jjm.surveys.frames import MOST_REPLICATES, Columns, Source, sources, warn, within
from jjm.surveys.keys import RULES, build_keys, length_classes, nearest, read_otoliths, subareas
from jjm.surveys.potting import SEXES, UNSEXED, LengthWeight, Survey, of_year, stack

MOST_LENGTH_CLASSES = 1_000


@dataclass(frozen=True, eq=False, repr=False)
class AgeFrequency:
    """Values are proportions of a survey's fish."""

    ages: pd.DataFrame  # year, age, value, cv, sample_size: what a model file and `total_mortality` read
    by_sex: pd.DataFrame
    keys: pd.DataFrame
    filled: pd.DataFrame  # lengths with fish but no otoliths, and the rule that filled each
    precision: pd.DataFrame  # the mean-weighted CV, and the sample size that is as precise

    def __repr__(self) -> str:
        return self.precision.to_string(index=False)


def _span(classes: np.ndarray, source: Source) -> np.ndarray:
    if np.ptp(classes) >= MOST_LENGTH_CLASSES:
        raise source.error(
            f"the lengths span over {MOST_LENGTH_CLASSES:,} classes. Check their units, or widen length_bin."
        )
    return np.arange(classes.min(), classes.max() + 1)


def _per_pot(
    survey: Survey, classes: np.ndarray, width: float, length_weight: LengthWeight
) -> tuple[np.ndarray, np.ndarray]:
    """Fish per pot, and the fish that were measured, both [sets, sexes, lengths]."""
    fish = survey.fish
    assert fish is not None
    counts = np.zeros((len(survey.sets), len(SEXES), len(classes)))
    np.add.at(
        counts, (fish["at"], fish["sex"], length_classes(fish["length"], width) - classes[0]), fish["count"]
    )
    if length_weight is None:
        scale = 1 / survey.sets["pots"].to_numpy()
    else:
        weighed = survey.by_set(potting.fish_weights(fish["length"], length_weight))
        scale = survey.sets["catch_rate"].to_numpy() / np.where(weighed > 0, weighed, np.inf)
        if (ratio := np.median(1 / (scale * survey.sets["pots"].to_numpy())[weighed > 0])) > 2:
            warn(
                f"By length_weight the measured fish{of_year(survey.year)} weigh {ratio:.3g} times "
                "the catch. Check the units."
            )
    return survey.borrow(counts * scale[:, None, None]), counts


def _set_weights(survey: Survey) -> np.ndarray:
    at = survey.sets["at"].to_numpy()
    return (survey.area_shares() / np.bincount(at))[at]


def length_frequency(
    pots: pd.DataFrame,
    strata: pd.DataFrame,
    lengths: pd.DataFrame,
    *,
    length_weight: LengthWeight = None,
    length_bin: float = 1,
    columns: Columns = None,
) -> pd.DataFrame:
    """Fish per pot by length class, with strata weighted by area: `value` in all, and a column for each sex.

    With `length_weight` (a, b), each set's lengths are scaled to its catch. Without it, every fish of a
    set that has lengths is taken to have been measured.
    """
    tables = sources(columns, potting.WORDS, pots=pots, strata=strata, lengths=lengths)
    surveys = list(potting.surveys(tables))
    classes = _span(length_classes(tables["lengths"].numbers("length"), length_bin), tables["lengths"])
    found = {}
    for survey in surveys:
        scaled = np.tensordot(
            _set_weights(survey), _per_pot(survey, classes, length_bin, length_weight)[0], 1
        )
        edges = {"lower": classes, "length": classes + 0.5}  # a model names a class by its centre
        table = {name: np.round(at * length_bin, 9) for name, at in edges.items()} | {
            "value": scaled.sum(axis=0)
        }
        found[survey.year] = pd.DataFrame(table | dict(zip(SEXES, scaled, strict=True)))
    return stack(found)


def _share_out_unsexed(lengths: np.ndarray) -> np.ndarray:
    """Divide unsexed fish [subareas, sexes, lengths] by the sex ratio at their length, or at the nearest.

    A key of both sexes would be biased wherever otoliths were sampled by sex.
    """
    shared = lengths.copy()
    for subarea in shared:
        sexed = subarea[:UNSEXED] if subarea[:UNSEXED].any() else lengths[:, :UNSEXED].sum(axis=0)
        if subarea[UNSEXED].any() and sexed.any():
            ratio = nearest(sexed.T).T
            subarea[:UNSEXED] += subarea[UNSEXED] * ratio / ratio.sum(axis=0)
            subarea[UNSEXED] = 0
    return shared


def _replicates(
    survey: Survey,
    per_pot: np.ndarray,
    measured: np.ndarray,
    weights: np.ndarray,
    otoliths: np.ndarray,
    count: int,
    seed: int,
) -> np.ndarray:
    """[replicates, ages], from new draws of sets within strata and of otoliths."""
    rng = np.random.default_rng([seed, survey.year])
    times, lone = np.ones((count, len(per_pot))), []
    for sets in survey.stratum_sets():
        if (n := len(sets)) == 1:
            lone.append(sets[0])
        else:  # drawing n - 1 of the n sets gives the variance of equation 6, where n would understate it
            times[:, sets] = rng.multinomial(n - 1, np.full(n, 1 / n), count) * n / (n - 1)
    cells, drawn, results = np.nonzero(otoliths), np.zeros_like(otoliths), []
    for row in times:
        sets = per_pot.copy()
        for at in lone:  # a stratum's only set can show no more than the sampling of its fish
            sets[at] *= np.where(
                measured[at] > 0, rng.poisson(measured[at]) / np.maximum(measured[at], 1e-12), 1
            )
        drawn[cells] = rng.multinomial(otoliths.sum(), otoliths[cells] / otoliths.sum())
        lengths = _share_out_unsexed(np.tensordot(weights * row, sets, 1))
        results.append(np.tensordot(lengths, build_keys(drawn)[0], 3))
    numbers = np.array(results)
    numbers = numbers[numbers.sum(axis=1) > 0]
    return numbers / numbers.sum(axis=1, keepdims=True)


def _long(values: np.ndarray, name: str, **axes: object) -> pd.DataFrame:
    return pd.Series(
        values.ravel(), pd.MultiIndex.from_product(list(axes.values()), names=list(axes)), name=name
    ).reset_index()


def age_frequency(
    pots: pd.DataFrame,
    strata: pd.DataFrame,
    lengths: pd.DataFrame,
    otoliths: pd.DataFrame,
    *,
    by_subarea: bool = False,
    ages: tuple[int, int] | None = None,
    length_weight: LengthWeight = None,
    length_bin: float = 1,
    replicates: int = 300,
    seed: int = 0,
    columns: Columns = None,
) -> AgeFrequency:
    """Turn each survey's length frequency into ages, with that year's keys by sex and, if asked, by subarea.

    `ages` (first, last) fits the result to a model's ages: younger fish join the first, and older the last.
    """
    within(replicates, 2, MOST_REPLICATES, "replicates")
    tables = sources(columns, potting.WORDS, pots=pots, strata=strata, lengths=lengths, otoliths=otoliths)
    source, surveys = tables["otoliths"], list(potting.surveys(tables))
    read = read_otoliths(source, length_bin)
    if read.empty:
        raise source.error("no otolith has an age.", word="age")
    read["year"] = potting.survey_years(source, tables["pots"])[read.index]
    source.refuse(
        np.isin(np.arange(len(source)), read.index[~read["year"].isin([s.year for s in surveys])]),
        "there are no pots in {}.",
        "year",
    )
    names = list(pd.unique(tables["strata"].labels("subarea"))) if by_subarea else ["all"]
    read["subarea"] = 0
    if by_subarea:
        place = pd.Index(names).get_indexer(subareas(source, tables["strata"]))
        source.refuse(place < 0, "no stratum lies in subarea {}.", "subarea")
        read["subarea"] = place[read.index]
    first, last = (read["age"].min(), read["age"].max()) if ages is None else ages
    if not 0 <= first <= last <= potting.OLDEST:
        raise InputError(
            f"{first} to {last} is not a range of ages from 0 to {potting.OLDEST}.", place="ages"
        )
    every_age = np.arange(first, last + 1)
    classes = _span(
        np.append(length_classes(tables["lengths"].numbers("length"), length_bin), read["class"]), source
    )
    axes = {"subarea": names, "sex": SEXES, "length": np.round(classes * length_bin, 9)}

    found: list[dict[int, pd.DataFrame]] = [{} for _ in range(5)]
    for survey in surveys:
        own = read[read["year"] == survey.year]
        if own.empty:
            warn(f"No otoliths{of_year(survey.year)}, so no ages: another year's key would be wrong.")
            continue
        counts = np.zeros((len(names), len(SEXES), len(classes), len(every_age)), int)
        np.add.at(
            counts,
            (own["subarea"], own["sex"], own["class"] - classes[0], own["age"].clip(first, last) - first),
            own["count"],
        )
        per_pot, measured = _per_pot(survey, classes, length_bin, length_weight)
        home = survey.strata["subarea"].to_numpy()[survey.sets["at"]]
        weights = np.array([(home == name) | (not by_subarea) for name in names]) * _set_weights(survey)
        shares = _share_out_unsexed(np.tensordot(weights, per_pot, 1))
        shares /= shares.sum()
        keys, rule = build_keys(counts)
        by_sex = np.einsum("gkl,gkla->ka", shares, keys)
        value = by_sex.sum(axis=0)
        sd = _replicates(survey, per_pot, measured, weights, counts, replicates, seed).std(axis=0, ddof=1)
        size = (np.sqrt(value * np.abs(1 - value)).sum() / sd.sum()) ** 2 if sd.sum() > 1e-12 else np.nan

        table = pd.DataFrame(
            {
                "age": every_age,
                "value": value,
                "cv": sd / np.where(value > 0, value, np.nan),
                "sample_size": size,
            }
        )
        if own["age"].min() < first:
            table["minus_group"] = every_age == first
        if own["age"].max() > last:
            table["plus_group"] = every_age == last
        cells = _long(shares, "share", **axes).assign(rule=np.array(RULES)[rule.ravel()])
        filled = cells[(cells["share"] > 0) & (rule.ravel() > 0)]
        if len(filled):
            warn(
                f"{filled['share'].sum():.1%} of the fish{of_year(survey.year)} are of lengths that "
                "have no otoliths of their own; the table of filled lengths says what each took."
            )
        for sex in np.flatnonzero(shares.any(axis=(0, 2)) & ~counts.any(axis=(0, 2, 3))):
            if sex != UNSEXED and counts[:, :UNSEXED].any():
                warn(f"No {SEXES[sex]} otoliths{of_year(survey.year)}: those fish take the key of the rest.")
        used = _long(keys * (shares > 0)[..., None], "proportion", **axes, age=every_age)
        summary = {
            "measured": measured.sum(),
            "otoliths": counts.sum(),
            "filled_share": filled["share"].sum(),
        }
        summary |= {"mean_age": value @ every_age, "mean_weighted_cv": sd.sum(), "sample_size": size}
        parts = (
            table,
            _long(by_sex, "value", sex=SEXES, age=every_age),
            used[used["proportion"] > 0],
            filled,
            pd.DataFrame([summary]),
        )
        for collected, part in zip(found, parts, strict=True):
            collected[survey.year] = part
    result = AgeFrequency(*map(stack, found))
    for flag in result.ages.columns.intersection(["minus_group", "plus_group"]):
        result.ages[flag] = result.ages[flag].eq(True)
    return result
