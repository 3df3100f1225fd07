"""Whether site, depth or the weather affect a survey's outputs: Francis (2011), section 3.1."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import logit

from jjm.errors import InputError
from jjm.surveys.formulas import parse_interactions, parse_terms
from jjm.surveys.frames import MOST_REPLICATES, Columns, Source, choose, sources, warn, within
from jjm.surveys.linear import Products
from jjm.surveys.potting import survey_years
from jjm.surveys.selection import entered, forward
from jjm.surveys.terms import check_width, factor

WORDS = ("year", "stratum", "site")
TRANSFORMS = ("log", "logit", "none")
MOST_SETS = 20_000
_CELL = "survey and stratum"


def _cells(source: Source) -> np.ndarray:
    return pd.MultiIndex.from_arrays([survey_years(source), source.labels("stratum")]).factorize()[0]


def _response(source: Source, name: str, transform: str, zero: float) -> np.ndarray:
    choose(transform, TRANSFORMS, "transform")
    within(zero, 1e-300, 1e300, "zero")
    values = source.numbers(name, -np.inf if transform == "none" else 0, missing=True)
    if transform == "logit":
        source.refuse((values == 0) | (values >= 1), "{} has no logit. Leave it blank to omit the set.", name)
        return logit(values)
    return np.log(np.where(values == 0, zero, values)) if transform == "log" else values


def variance_explained(
    sets: pd.DataFrame,
    predictors: Sequence[str],
    *,
    response: str = "catch_rate",
    transform: str = "log",
    screen: bool = True,
    zero: float = 0.01,
    columns: Columns = None,
) -> pd.DataFrame:
    """Leave-one-out percent variance explained by `predictors`, beyond the mean of each survey and stratum.

    Predictors are written as CPUE terms are; `relative(depth)` divides by the mean of the survey and stratum.
    With `screen`, forward selection by AIC is run again without each set. The result has a row for each
    predictor, with the share of those fits that used it; `sets` and `pve` are those of the group.
    """
    source = sources(columns, WORDS, sets=sets)["sets"]
    headers = set(sets.columns)
    if not (recipes := parse_terms(predictors, headers)):
        raise InputError("name at least one.", place="predictors")
    if parse_interactions(predictors, recipes, headers):
        raise InputError(
            "interactions are for CPUE only. Give a column that joins the parts.", place="predictors"
        )
    if any(source.header(recipe.column) == source.header(response) for recipe in recipes):
        raise InputError(f"'{response}' cannot predict itself.", place="predictors")
    observed, cells, values = _response(source, response, transform, zero), _cells(source), {}
    for recipe in recipes:
        column = (
            source[recipe.column].to_numpy()
            if recipe.kind == "factor"
            else source.numbers(recipe.column, missing=True)
        )
        if recipe.transforms:
            known, column = ~np.isnan(column), recipe.transformed(column)
            source.refuse(
                known & np.isnan(column), f"{{}} is outside the range of {recipe.name}.", recipe.column
            )
        if recipe.kind == "relative":
            source.refuse(column <= 0, "{} must be above zero to be made relative.", recipe.column)
            column = column / pd.Series(column).groupby(cells).transform("mean").to_numpy()
        values[recipe.name] = column
    kept = ~np.any([pd.isna(column) for column in (observed, *values.values())], axis=0)
    # The others cannot predict a set that is alone in its stratum, or at a level that must be used.
    groups = [cells, *(values[recipe.name] for recipe in recipes if recipe.kind == "factor" and not screen)]
    while (
        alone := np.any([~pd.Series(group[kept]).duplicated(keep=False) for group in groups], axis=0)
    ).any():
        kept[np.flatnonzero(kept)[alone]] = False
    if not 3 <= kept.sum() <= MOST_SETS:
        raise source.error(
            f"{kept.sum():,} sets can be predicted from others; it takes from 3 to {MOST_SETS:,}."
        )
    if not kept.all():
        warn(f"Left out {(~kept).sum()} of {len(kept)} sets: a value is missing, or no other is like them.")

    observed, names = observed[kept], [recipe.name for recipe in recipes]
    terms = [
        factor(_CELL, cells[kept]),
        *(recipe.build(values[recipe.name][kept], source) for recipe in recipes),
    ]
    check_width(terms, source)
    products = Products.of(terms, observed, np.ones(len(observed)))
    cell = pd.Series(observed).groupby(cells[kept])
    null = ((cell.transform("sum") - observed) / (cell.transform("size") - 1)).to_numpy()
    full, uses = null.copy(), dict.fromkeys(names, 0)
    for i in range(len(observed)):
        row = np.concatenate([[1], *(term.row(i) for term in terms), observed[i : i + 1]])
        rest = products.without(row)
        usable = [t.name for t in terms[1:] if not t.categorical or (t.values == t.values[i]).sum() > 1]
        chosen = (
            [trial["term"] for trial in entered(forward(rest, [_CELL], usable, "aic"))][1:]
            if screen
            else usable
        )
        while chosen:  # the latest terms give way until the other sets determine this one's prediction
            solution = rest.solve([_CELL, *chosen])
            if np.allclose(row[:-1] @ solution.null_space, 0, atol=1e-6):
                full[i] = row[:-1] @ solution.coefficients
                break
            chosen.pop()
        for name in chosen:
            uses[name] += 1
    if (baseline := ((null - observed) ** 2).sum()) < 1e-20:
        raise source.error("this does not vary within strata, so there is nothing to explain.", word=response)
    pve = 100 * (1 - ((full - observed) ** 2).sum() / baseline)
    used = np.array(list(uses.values())) / len(observed)
    return pd.DataFrame(
        {"response": response, "predictor": names, "used": used, "sets": len(observed), "pve": pve}
    )


def _correlations(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    a, b = a - a.mean(axis=-1, keepdims=True), b - b.mean(axis=-1, keepdims=True)
    with np.errstate(invalid="ignore"):
        return (a * b).sum(axis=-1) / np.sqrt((a**2).sum(axis=-1) * (b**2).sum(axis=-1))


def site_rank_test(
    sets: pd.DataFrame,
    *,
    response: str = "catch_rate",
    replicates: int = 1999,
    seed: int = 0,
    columns: Columns = None,
) -> pd.DataFrame:
    """For each pair of surveys, the correlation between the ranks that shared sites have within their strata.

    `p` is the chance of a correlation as high, were each stratum's catches dealt to its sites at random.
    """
    within(replicates, 19, MOST_REPLICATES, "replicates")
    source = sources(columns, WORDS, sets=sets)["sets"]
    table = pd.DataFrame(
        {"year": source.years(), "stratum": source.labels("stratum"), "site": source.labels("site")}
    )
    source.refuse(
        table.duplicated().to_numpy(), "site {} is given twice in this survey. Give one row a set.", "site"
    )
    table = table.assign(value=source.numbers(response, missing=True)).dropna().reset_index(drop=True)
    groups = table.groupby(["year", "stratum"])
    ranks, rng = groups["value"].rank().to_numpy(), np.random.default_rng(seed)
    dealt = np.tile(ranks, (replicates, 1))
    for rows in groups.indices.values():
        dealt[:, rows] = rng.permuted(dealt[:, rows], axis=1)
    results = []
    for (first, a), (second, b) in combinations(table.reset_index().groupby("year"), 2):
        i, j = a.merge(b, on=["stratum", "site"])[["index_x", "index_y"]].to_numpy().T
        correlation = p = np.nan
        if len(i) > 2 and np.isfinite(correlation := float(_correlations(ranks[i], ranks[j]))):
            p = (1 + (_correlations(dealt[:, i], dealt[:, j]) >= correlation - 1e-12).sum()) / (
                replicates + 1
            )
        results.append((first, second, len(i), correlation, p))
    if not results:
        raise source.error("the test needs two surveys or more.", word="year")
    return pd.DataFrame(results, columns=["first_year", "second_year", "sites", "correlation", "p"])
