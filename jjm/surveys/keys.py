"""Age-length keys, and whether two groups need separate ones: Francis (2011), sections 3.3.1 and 3.4."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys import potting
from jjm.surveys.frames import Columns, Source, choose, label, listed, natural, sources, within
from jjm.surveys.potting import SEXES, UNSEXED

RULES = ("own otoliths", "other subareas", "unsexed otoliths", "nearest length")


def length_classes(lengths: np.ndarray, width: float) -> np.ndarray:
    """Each length's class, counted from zero in steps of `width`."""
    within(width, 1e-3, 1e4, "length_bin")
    return np.floor(np.round(np.asarray(lengths) / width, 9)).astype(int)


def read_otoliths(source: Source, width: float) -> pd.DataFrame:
    """Otoliths without an age, which could not be read, are no part of a key."""
    table = pd.DataFrame({"age": source.numbers("age", 0, potting.OLDEST, missing=True, whole=True)})
    table["class"] = length_classes(source.numbers("length", 1e-9, 1e5), width)
    table["sex"] = potting.sexes(source)
    table["count"] = source.numbers("count", 0, 1e6, whole=True) if "count" in source else 1
    return table[table["age"].notna() & (table["count"] > 0)].astype({"age": int})


def nearest(counts: np.ndarray) -> np.ndarray:
    """Fill the empty rows of [lengths, ...] from the nearest other, pooling two that are as near."""
    present = np.flatnonzero(counts.sum(axis=1) > 0)
    if not present.size:
        return counts
    distance = np.abs(np.subtract.outer(np.arange(len(counts)), present))
    return (distance == distance.min(axis=1, keepdims=True)) @ counts[present]


def build_keys(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """From otoliths [subareas, sexes, lengths, ages]: proportions at age, and the rule behind each row.

    The key of unsexed fish, and that of a sex without any otoliths, pool the sexes.
    """
    own = counts.astype(float)
    own[:, UNSEXED] = counts.sum(axis=1)
    own[:, counts.sum(axis=(0, 2, 3)) == 0] = own[:, UNSEXED, None]
    everywhere = own.sum(axis=0)
    unsexed = counts[:, UNSEXED].sum(axis=0)
    usable = np.where(everywhere.sum(axis=2, keepdims=True) > 0, everywhere, unsexed)
    options = np.stack(
        np.broadcast_arrays(own, everywhere, unsexed, np.array([nearest(sex) for sex in usable]))
    )
    rule = (options.sum(axis=-1) > 0).argmax(axis=0)
    chosen = np.take_along_axis(options, rule[None, ..., None], axis=0)[0]
    return chosen / chosen.sum(axis=-1, keepdims=True), rule


def _difference(ages: pd.DataFrame) -> dict[str, float]:
    """The second group's mean age less the first's, at equal length, by least squares."""
    from statsmodels.regression.linear_model import OLS

    design = np.column_stack([ages["second"], pd.get_dummies(ages["class"])]).astype(float)
    fit = OLS(ages["age"].to_numpy(float), design).fit()
    row = {
        "first_otoliths": (~ages["second"]).sum(),
        "second_otoliths": ages["second"].sum(),
        "difference": fit.params[0],
    }
    if fit.df_resid > 0 and fit.ssr > 1e-9:
        row |= dict(zip(("lower", "upper"), fit.conf_int()[0], strict=True)) | {"p": fit.pvalues[0]}
    return row


def compare_keys(
    otoliths: pd.DataFrame,
    *,
    by: str = "sex",
    groups: Sequence[str] | None = None,
    strata: pd.DataFrame | None = None,
    length_bin: float = 1,
    columns: Columns = None,
) -> pd.DataFrame:
    """The second group's mean age at length less the first's, with 95% intervals, by year and sex.

    `by` is a column, or "subarea" with `strata` to look it up. `groups` picks and orders two of its values.
    The row whose length is "all" is the difference common to the lengths that both groups have.
    """
    tables = sources(columns, potting.WORDS, otoliths=otoliths, strata=strata)
    source = tables["otoliths"]
    table = read_otoliths(source, length_bin)
    sex = np.array(SEXES, object)[potting.sexes(source)]
    if by in ("sex", source.header("sex")):
        member, groups, sex = sex, groups or SEXES[:2], np.full(len(source), "both")
    else:
        member = subareas(source, tables.get("strata")) if by == "subarea" else source.labels(by)
    found = sorted(set(member), key=natural)
    pair = found if groups is None else list(map(label, groups))
    if len(pair) != 2 or pair[0] == pair[1]:
        raise InputError(
            f"name two different values of '{by}' to compare, from {listed(found)}.", place="groups"
        )
    for group in pair:
        choose(group, found, "groups")
    years = (
        np.zeros(len(source), int)
        if source.header(by) == source.header("year")
        else potting.survey_years(source)
    )
    table = table.assign(year=years[table.index], sex=sex[table.index], second=member[table.index] == pair[1])
    table = table[np.isin(member[table.index], pair)]
    table = table.loc[table.index.repeat(table["count"])]
    table = table[table.groupby(["year", "sex", "class"])["second"].transform("nunique") == 2]
    if table.empty:
        raise source.error(f"'{pair[0]}' and '{pair[1]}' have no length in common.")
    rows = []
    for (year, name), ages in table.groupby(["year", "sex"]):
        parts = [(f"{at * length_bin:g}", part) for at, part in ages.groupby("class")]
        for length, part in [*parts, ("all", ages)]:
            rows.append(
                {"year": year, "sex": name, "length": length, "first": pair[0], "second": pair[1]}
                | _difference(part)
            )
    result = pd.DataFrame(rows)
    result = result.reindex(columns=list(dict.fromkeys([*result.columns, "lower", "upper", "p"])))
    return result if years.any() else result.drop(columns="year")


def subareas(otoliths: Source, strata: Source | None) -> np.ndarray:
    """Each otolith's subarea, from its own column or else from its stratum."""
    if "subarea" in otoliths or strata is None:
        return otoliths.labels("subarea")
    pairs = pd.DataFrame({word: strata.labels(word) for word in ("stratum", "subarea")})
    clash = pairs["stratum"].duplicated() & ~pairs.duplicated()
    strata.refuse(clash.to_numpy(), "{} lies in two subareas.", "stratum")
    found = pd.Series(otoliths.labels("stratum")).map(dict(pairs.to_numpy()))
    otoliths.refuse(found.isna().to_numpy(), f"{strata.name} has no stratum {{}}.", "stratum")
    return found.to_numpy(object)
