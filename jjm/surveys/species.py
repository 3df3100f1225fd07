"""The species in a mixed catch, from observers' samples: Taylor (1999), section 4.1.1 and Appendix 1."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys.frames import MOST_REPLICATES, Columns, Source, choose, listed, sources, warn, within

WORDS = ("trip", "date", "year", "quarter", "month", "catch")
SPLIT_WORDS = ("date", "year", "quarter", "month", "catch", "index", "cv", "se", "species", "proportion")
PERIODS = {"month": 12, "quarter": 4, "year": 1}
_NOT_SPECIES = ("year", "quarter", "month", "year_start", "interpolated", "tows", "trips")


def _periods(source: Source, by: str, year_start: int) -> np.ndarray:
    """Each row's period, as a count of periods since year 0. A table without months is taken as it stands."""
    if by == "year":
        dated = "month" in source or "date" in source
        if year_start > 1 and not dated and "quarter" in source:
            raise source.error("fishing years need a column 'month' or 'date', not quarters.")
        return source.years(year_start if dated else 1).astype(int)
    if by == "quarter" and "quarter" in source:
        return source.years() * 4 + source.numbers("quarter", 1, 4, whole=True) - 1
    # A month from a date goes with that date's year: a column of years beside it may hold fishing years.
    years = source.dates().year.to_numpy() if "date" in source else source.years()
    return (years * PERIODS[by] + (source.months() - 1) * PERIODS[by] // 12).astype(int)


def _keys(periods: np.ndarray, by: str) -> dict[str, np.ndarray]:
    years, parts = np.divmod(periods, PERIODS[by])
    return {"year": years} | ({} if by == "year" else {by: parts + 1})


def _named(periods: np.ndarray, by: str) -> str:
    rows = zip(*_keys(np.unique(periods), by).values(), strict=True)
    return listed(f" {by} ".join(map(str, row)) for row in rows)


def fill_gaps(known: pd.DataFrame) -> pd.DataFrame:
    """Give each period between two known ones their mean, however long the gap, as the paper does."""
    whole = known.reindex(range(known.index.min(), known.index.max() + 1))
    return (whole.ffill() + whole.bfill()) / 2


def _bootstrap(
    trips: list[tuple[np.ndarray, float]], replicates: int, rng: np.random.Generator
) -> np.ndarray:
    """[replicates, species], drawing trips and then, in each trip drawn, its sampled tows."""
    drawn = rng.multinomial(len(trips), np.full(len(trips), 1 / len(trips)), replicates)
    totals = np.zeros((replicates, trips[0][0].shape[1]))
    for (weights, catch), times in zip(trips, drawn.T, strict=True):
        tows = rng.multinomial(len(weights), np.full(len(weights), 1 / len(weights)), times.sum()) @ weights
        np.add.at(
            totals, np.repeat(np.arange(replicates), times), catch * tows / tows.sum(axis=1, keepdims=True)
        )
    return totals / totals.sum(axis=1, keepdims=True)


def species_proportions(
    tows: pd.DataFrame,
    species: Sequence[str],
    *,
    by: str = "quarter",
    year_start: int = 1,
    landings: pd.DataFrame | None = None,
    bootstrap: int = 0,
    seed: int = 0,
    columns: Columns = None,
) -> pd.DataFrame:
    """Scale samples to tows, tows to trips, and trips to each "month", "quarter" or "year".

    `tows` has every tow of the observed trips: trip, date, catch and, for each of `species`, its weight in
    the sample. These are blank where no sample was taken. `landings` gives the whole fishery's catch, for
    the finite-population correction. `bootstrap` is a number of replicates.
    """
    choose(by, PERIODS, "by")
    within(bootstrap, 0, MOST_REPLICATES, "bootstrap")
    within(year_start, 1, 12 if by == "year" else 1, f"year_start, by {by}")
    if isinstance(species, str) or len(set(species)) < max(len(species), 2):
        raise InputError("name two or more different columns of sample weights.", place="species")
    tables = sources(columns, WORDS, tows=tows, landings=landings)
    source = tables["tows"]
    periods, trips, catch = (
        _periods(source, by, year_start),
        source.labels("trip"),
        source.numbers("catch", 0),
    )
    samples = np.nan_to_num(np.column_stack([source.numbers(name, 0, missing=True) for name in species]))
    sampled = samples.sum(axis=1) > 0
    source.refuse(sampled & (catch == 0), "this tow has a sample but no catch.", "catch")
    if not sampled.any():
        raise source.error("no tow has a sample.")
    shares = samples / np.where(sampled, samples.sum(axis=1), 1)[:, None]
    landed = None
    if "landings" in tables:
        whole = tables["landings"]
        landed = pd.Series(whole.numbers("catch", 0)).groupby(_periods(whole, by, year_start)).sum()
    else:
        warn("Without the fishery's landings, the CVs have no finite-population correction.")

    rng, found = np.random.default_rng(seed), {}
    for period in np.unique(periods[sampled]):
        rows = np.flatnonzero(periods == period)
        taken = rows[sampled[rows]]
        by_trip = []
        for trip in pd.unique(trips[taken]):
            own = taken[trips[taken] == trip]
            by_trip.append((shares[own] * catch[own, None], catch[rows][trips[rows] == trip].sum()))
        weights = np.sum([tow.sum(axis=0) * total / tow.sum() for tow, total in by_trip], axis=0)
        examined = 0.0
        if landed is not None:
            if catch[taken].sum() > landed.get(period, 0) * (1 + 1e-9):
                raise tables["landings"].error(
                    f"the catch of {_named(period, by)}, {landed.get(period, 0):g}, is less than that of its "
                    f"sampled tows, {catch[taken].sum():g}. Both tables need the same units."
                )
            examined = min(catch[taken].sum() / landed[period], 1)
        each = pd.DataFrame(shares[taken])
        table = pd.DataFrame({"proportion": weights / weights.sum()})
        table["cv"] = each.sem() / each.mean() * np.sqrt(1 - examined)
        if bootstrap:
            draws = pd.DataFrame(_bootstrap(by_trip, bootstrap, rng) * (1 if len(taken) > 1 else np.nan))
            table["bootstrap_mean"], table["bootstrap_cv"] = draws.mean(), draws.std() / table["proportion"]
            table["lower"], table["upper"] = draws.quantile(0.025), draws.quantile(0.975)
        found[period] = table.assign(tows=len(taken), trips=len(by_trip))

    table = pd.concat(found)
    filled = fill_gaps(table["proportion"].unstack())
    table = table.reindex(pd.MultiIndex.from_product([filled.index, range(len(species))]))
    table["proportion"] = filled.to_numpy().ravel()
    table["interpolated"] = table["tows"].isna()
    table[["tows", "trips"]] = table[["tows", "trips"]].fillna(0).astype(int)
    every = np.repeat(filled.index.to_numpy(), len(species))
    if table["interpolated"].any():
        warn(f"No samples in {_named(every[table['interpolated']], by)}: the proportions are interpolated.")
    keys = pd.DataFrame(_keys(every, by) | {"species": list(species) * len(filled)})
    table = pd.concat([keys, table.reset_index(drop=True)], axis=1)
    return table.assign(year_start=year_start) if year_start > 1 else table


def read_proportions(source: Source) -> tuple[str, dict[str, pd.DataFrame]]:
    """The kind of period, and tables [period, species] from the long form or from a column per species."""
    by = next((word for word in ("month", "quarter") if word in source), "year")
    periods = _periods(source, by, 1)
    if "species" in source:
        long = pd.DataFrame({"period": periods, "species": source.labels("species")})
        source.refuse(long.duplicated().to_numpy(), "{} is given twice for this period.", "species")
        long["proportion"] = source.numbers("proportion", 0, 1, missing=True)
        long["cv"] = source.numbers("cv", 0, missing=True) if "cv" in source else np.nan
        wide = {
            word: long.pivot(index="period", columns="species", values=word) for word in ("proportion", "cv")
        }
    else:
        source.refuse(pd.Index(periods).duplicated(), "this period is given twice.", "year")
        names = [name for name in source.frame.columns if name not in map(source.header, _NOT_SPECIES)]
        shares = pd.DataFrame(
            {name: source.numbers(name, 0, 1, missing=True) for name in names}, index=periods
        )
        wide = {"proportion": shares.sort_index(), "cv": shares * np.nan}
    known = wide["proportion"] = wide["proportion"].dropna(how="all").fillna(0)
    if known.empty:
        raise source.error("there are no proportions.")
    if (odd := (known.sum(axis=1) - 1).abs() > 0.025).any():
        warn(
            f"{source.name}: the proportions of {_named(known.index[odd], by)} do not sum to 1. "
            "They are used as given."
        )
    flagged = (
        source["interpolated"].astype(str).str.lower().isin(["true", "1", "1.0"])
        if "interpolated" in source
        else []
    )
    wide["measured"] = known.drop(periods[np.flatnonzero(flagged)], errors="ignore")
    return by, wide


def split_by_species(
    table: pd.DataFrame,
    proportions: pd.DataFrame,
    *,
    species: Sequence[str] | None = None,
    extend: bool = False,
    columns: Columns = None,
) -> dict[str, pd.DataFrame]:
    """For each species, `table` with its catch and any index cut to that species' share.

    `table` may be a catch history, tows or an index. A name such as "JMD+JMN" in `species` adds shares.
    With `extend`, periods before the first proportions or after the last take the nearest.
    """
    tables = sources(columns, SPLIT_WORDS, table=table, proportions=proportions)
    source, given = tables["table"], tables["proportions"]
    by, wide = read_proportions(given)
    shares = fill_gaps(wide["proportion"])
    year_start = int(given.numbers("year_start", 1, 12, whole=True)[0]) if "year_start" in given else 1
    if by != "year" and not any(word in source for word in (by, "month", "date")):
        raise source.error(
            f"the proportions are by {by}, but this table has years alone. Estimate them by year."
        )
    periods = _periods(source, by, year_start)
    nearest = periods.clip(shares.index[0], shares.index[-1])
    if (outside := nearest != periods).any() and not extend:
        cause = (
            f"there are no proportions for {_named(periods[outside], by)}. `extend` gives them the nearest."
        )
        raise source.error(cause, int(outside.argmax()))
    if (guessed := ~np.isin(periods, wide["measured"].index)).any():
        warn(f"The proportions of {_named(periods[guessed], by)} come from neighbouring periods.")
    words = [word for word in ("catch", "index") if word in source] or ["catch"]
    values, parts = {source.header(word): source.numbers(word, missing=True) for word in words}, {}
    for name in [species] if isinstance(species, str) else species or shares.columns:
        members = [name] if name in shares else list(dict.fromkeys(part.strip() for part in name.split("+")))
        for member in members:
            choose(member, list(shares.columns), "species")
        share = shares.loc[nearest, members].sum(axis=1).to_numpy()
        part = table.assign(**{header: each * share for header, each in values.items()}, interpolated=guessed)
        if "index" in source and ("cv" in source or "se" in source):
            # The errors of several species are added in full, which can only overstate that of their sum.
            errors = (wide["cv"][members] * shares[members]).reindex(periods).sum(axis=1).to_numpy()
            extra = np.divide(errors, share, out=np.zeros(len(share)), where=share > 0)
            if "cv" in source:
                part[source.header("cv")] = np.hypot(source.numbers("cv", 0, missing=True), extra)
            if "se" in source:
                se, index = source.numbers("se", 0, missing=True), values[source.header("index")]
                part[source.header("se")] = share * np.hypot(se, extra * index)
        parts[name] = part
    return parts
