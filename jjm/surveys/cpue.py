"""An index from tows, by the log-linear models of Vignaux and Gilbert (1993) and Taylor (1999)."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys import year_effects as effects
from jjm.surveys.formulas import Interaction, Recipe, parse_interactions, parse_terms
from jjm.surveys.frames import Columns, Ranges, Source, choose, listed, sources, warn, within
from jjm.surveys.grooming import Grooming
from jjm.surveys.linear import Products, Solution, logistic
from jjm.surveys.selection import RULES, select
from jjm.surveys.terms import Term, check_width, factor

WORDS = ("year", "month", "date", "catch", "hours", "speed", "distance")
ZEROS = ("delta", "replace", "add", "drop")
ADDED_SHARE = 0.01  # Taylor: of the smallest catch rate above zero


@dataclass(frozen=True, eq=False, repr=False)
class Standardisation:
    """The tables of a CPUE standardisation."""

    index: pd.DataFrame  # year, index, cv: what a model file reads
    year_effects: pd.DataFrame  # against the base year, with the raw catch rate beside them
    terms: tuple[str, ...]  # of the log-linear model, in their order of entry
    steps: pd.DataFrame
    coefficients: pd.DataFrame
    influence: pd.DataFrame
    residuals: pd.DataFrame  # a row for each tow in the log-linear model
    dropped: pd.DataFrame  # a row for each tow left out

    def __repr__(self) -> str:
        table = self.year_effects.to_string(index=False, float_format="{:.4g}".format, na_rep="-")
        return f"log(CPUE) ~ {' + '.join(self.terms)}\n\n{table}"


class _Part(NamedTuple):
    """The log-linear model, or the model of whether a tow caught anything."""

    name: str
    terms: list[Term]
    steps: pd.DataFrame
    products: Products
    solution: Solution
    variance: float
    effects: effects.Effects


def _log_rates(catch: np.ndarray, effort: np.ndarray, zeros: str, zero_catch: float) -> np.ndarray:
    """NaN for a tow that is no part of the log-linear model."""
    empty, rates = catch == 0, catch / effort
    if empty.any() and zeros == "replace" and zero_catch > np.quantile(catch[~empty], 0.1):
        warn(
            f"Zero catches became {zero_catch:g}, which exceeds a tenth of the real catches. Check the units."
        )
    if zeros == "replace":
        return np.log(np.where(empty, zero_catch / effort, rates))
    if zeros == "add":
        return np.log(rates + ADDED_SHARE * rates[~empty].min())
    return np.log(np.where(empty, np.nan, rates))


def _covariate(recipe: Recipe, grooming: Grooming) -> pd.Series:
    tows = grooming.tows
    if recipe.kind == "relative":
        raise InputError(f"'{recipe.name}' applies only to the sets of a survey.", place="terms")
    if tows.header(recipe.column) in (tows.header("catch"), tows.header("year")):
        raise InputError(
            f"'{recipe.name}' cannot be a term beside the year and the catch rate.", place="terms"
        )
    if recipe.column == "month":
        values = pd.Series(tows.months(missing=True))
    elif recipe.kind == "factor":
        values = tows[recipe.column]
    else:
        values = pd.Series(tows.numbers(recipe.column, missing=True), copy=False)
    grooming.drop(values.isna().to_numpy(), recipe.column, "missing")
    if recipe.transforms:
        values = pd.Series(recipe.transformed(values.to_numpy(float)), copy=False)
        grooming.drop(values.isna().to_numpy(), recipe.column, f"outside the range of {recipe.name}")
    return values


def _formula(
    terms: Sequence[str], candidates: Sequence[str], tows: Source
) -> tuple[list[Recipe], list[Interaction], list[str]]:
    """The terms beside the year, their interactions, and the names of those that are always fitted."""
    headers, year = set(tows.frame.columns), ("year", tows.header("year"))
    forced = parse_terms(terms, headers)
    recipes = list(dict.fromkeys(forced + parse_terms(candidates, headers)))
    forced_joint = parse_interactions(terms, recipes, headers)
    joint = list(dict.fromkeys(forced_joint + parse_interactions(candidates, recipes, headers)))
    for each in joint:
        if any(part.name in year for part in each.parts):
            raise InputError(
                f"'{each.name}' would give each level a trend of its own, and so no one index. "
                "Standardise each level's tows apart, and weigh their indices as the stock requires.",
                place="terms",
            )
    always = [each.name for each in forced if each.name not in year] + [each.name for each in forced_joint]
    return [each for each in recipes if each.name not in year], joint, always


def _fit_lognormal(
    terms: dict[str, Term], forced: list[str], logs: np.ndarray, stop: str, tows: Source
) -> _Part:
    used = ~np.isnan(logs)
    products = Products.of(list(terms.values()), np.where(used, logs, 0), used.astype(float))
    names, steps = select(products, forced, [name for name in terms if name not in ("year", *forced)], stop)
    solution = products.solve(names)
    if (left := products.rows - len(solution.kept)) < 1:
        raise tows.error(f"{products.rows:.0f} tows are too few for {len(solution.kept)} coefficients.")
    variance = solution.sse / left
    found = effects.linear_effects(products, solution, variance)
    return _Part("lognormal", [terms[name] for name in names], steps, products, solution, variance, found)


def _fit_presence(
    terms: dict[str, Term], forced: list[str], present: np.ndarray, stop: str, tows: Source
) -> _Part:
    # Least squares on the zeros and ones screens terms in one pass, where logistic fits would take hundreds.
    products = Products.of(list(terms.values()), present, np.ones(len(present)))
    names, steps = select(products, forced, [name for name in terms if name not in ("year", *forced)], stop)
    chosen = [terms[name] for name in names]
    solution, converged = logistic(products, chosen, present)
    if not converged:
        raise tows.error(
            "the model of zero catches did not converge. Use fewer terms, or treat zeros another way."
        )
    found = effects.presence_effects(products, solution, chosen)
    return _Part("presence", chosen, steps, products, solution, 1.0, found)


def _comparable_years(
    parts: list[_Part], terms: dict[str, Term], used: np.ndarray, base_year: int | None, tows: Source
) -> tuple[int, np.ndarray]:
    """The base year's position, and the years that can be compared with it. Reports the others."""
    year, products = terms["year"], parts[0].products
    linked = np.all([effects.comparable(part.products, part.solution) for part in parts], axis=0)
    if base_year is not None and str(base_year) not in year.levels:
        raise InputError(
            f"there are no usable tows in {base_year}. The years are {listed(year.levels, 40)}.",
            place="base_year",
        )
    base = int(linked.sum(axis=1).argmax()) if base_year is None else year.levels.index(str(base_year))
    fitted, culprits = {term.name: term for part in parts for term in part.terms if term is not year}, []
    for term in (term for term in terms.values() if term is not year):
        pair = effects.comparable(products, products.solve(["year", term.name]))
        if pair.all():
            continue
        if term.name in fitted:
            culprits.append(term)
        else:
            cause = effects.describe_confounding(year, ~pair[pair.sum(axis=1).argmax()], [term], used)
            warn(f"The {cause}. That term was not chosen, so the index takes any such effect for abundance.")
    if not linked[base].all():
        apart = ~linked[base] if base_year is None or linked[base].sum() > 1 else linked[base]
        cause = effects.describe_confounding(year, apart, culprits or list(fitted.values()), used)
        if linked[base].sum() < 2:
            raise tows.error(f"{cause}, so no year can be compared with {year.levels[base]}.")
        warn(f"The {cause}: left out of the index, as not comparable with {year.levels[base]}.")
    return base, linked[base]


def _coefficients(part: _Part) -> pd.DataFrame:
    rows = [("intercept", "", 0)]
    for term in part.terms:
        levels = term.levels[term.categorical :]
        rows += [(term.name, *pair) for pair in zip(levels, part.products.spans[term.name], strict=True)]
    table = pd.DataFrame(rows, columns=["term", "level", "at"])
    at, solution = table.pop("at").to_numpy(), part.solution
    known = np.where((np.abs(solution.null_space[at]) < 1e-6).all(axis=1), 1, np.nan)
    table.insert(0, "part", part.name)
    se = np.sqrt(part.variance * solution.unscaled_covariance.diagonal()[at])
    return table.assign(estimate=solution.coefficients[at] * known, se=se * known)


def standardise_cpue(
    tows: pd.DataFrame,
    *,
    terms: Sequence[str] = (),
    candidates: Sequence[str] = (),
    stop: str = "aic",
    per: str = "hour",
    zeros: str = "delta",
    zero_catch: float = 1.0,
    ranges: Ranges = None,
    months: Sequence[int] | None = None,
    year_start: int = 1,
    base_year: int | None = None,
    columns: Columns = None,
) -> Standardisation:
    """Regress log catch rate on the year, on `terms`, and on those `candidates` that forward selection takes.

    A term is a column's name (categorical), `poly(depth, 3)`, `bins(depth, 10)` or `cut(hour, 6, 12, 18)`.
    A column may be transformed, as in `poly(log(depth), 2)`, and `vessel:month` adds an interaction.
    `stop` is "aic", "vignaux" or "taylor", and `per` is "hour", "distance" or "tow". `zeros` is "delta"
    (delta-lognormal), "replace" (by `zero_catch`), "add" (1% of the smallest rate, to every rate) or "drop".
    `ranges` gives inclusive limits by column, `months` a season, `year_start` a fishing year's start.
    `columns` gives the table's own names for year, month, date, catch, hours, speed and distance.
    """
    choose(stop, RULES, "stop")
    choose(zeros, ZEROS, "zeros")
    within(zero_catch, 1e-300, 1e300, "zero_catch")
    source = sources(columns, WORDS, tows=tows)["tows"]
    recipes, interactions, names = _formula(terms, candidates, source)

    grooming = Grooming(source)
    years = source.years(year_start, missing=True)
    grooming.drop(np.isnan(years), "year", "missing")
    if months is not None:
        for month in months:
            within(month, 1, 12, "months")
        grooming.drop(~np.isin(source.months(missing=True), list(months)), "month", "outside the season")
    grooming.ranges(ranges)
    catch, effort = grooming.catch_and_effort(per)
    covariates = {recipe.name: _covariate(recipe, grooming) for recipe in recipes}
    barren = ~np.isin(years, years[grooming.kept & (catch > 0)])
    grooming.drop(barren, "year", "in a year without any catch")
    if zeros == "drop":
        grooming.drop(catch == 0, "catch", "zero")
    dropped, kept = grooming.report(), grooming.kept

    catch, effort, year = catch[kept], effort[kept], factor("year", years[kept])
    if len(year.levels) < 2:
        raise source.error(
            f"an index needs two years or more, and the usable tows are all from {year.levels[0]}."
        )
    built = {"year": year} | {r.name: r.build(covariates[r.name][kept], source) for r in recipes}
    built |= {each.name: each.build(built, source) for each in interactions}
    check_width(list(built.values()), source)
    logs = _log_rates(catch, effort, zeros, zero_catch)
    used = ~np.isnan(logs)
    parts = [_fit_lognormal(built, names, logs, stop, source)]
    if not used.all():
        parts.append(_fit_presence(built, names, used.astype(float), stop, source))
    base, good = _comparable_years(parts, built, used, base_year, source)

    covariance = np.sum([part.effects.covariance for part in parts], axis=0)
    index, se = effects.relative_effects(
        np.sum([part.effects.logs for part in parts], axis=0), covariance, base
    )
    raw = np.bincount(year.values, catch) / np.bincount(year.values, effort)
    table = pd.DataFrame({"year": list(map(int, year.levels)), "tows": np.bincount(year.values)})
    table["zeros"], table["raw"] = np.bincount(year.values, catch == 0).astype(int), raw / raw[base]
    table["index"], table["se"] = np.where(good, index, np.nan), np.where(good, se, np.nan)
    table.loc[good, "cv"] = effects.canonical_cv(covariance[np.ix_(good, good)])
    if len(parts) == 2:
        table["presence"] = np.where(good, np.exp(parts[1].effects.logs), np.nan)
    table["confounded"] = ~good

    main = parts[0]
    fitted = main.products.predict(main.terms, main.solution.coefficients)[used]
    residuals = pd.DataFrame(
        {"row": tows.index[kept][used], "fitted": fitted, "residual": logs[used] - fitted}
    )
    for term in (term for term in main.terms if not term.needs):
        residuals[term.name + "_" * (term.name in residuals)] = (
            pd.Categorical.from_codes(term.values[used], pd.Index(term.levels))
            if term.categorical
            else covariates[term.name].to_numpy()[kept][used]
        )
    influence = effects.influence(main.products, main.solution, main.terms, year, used.astype(float), base)
    return Standardisation(
        index=table.loc[good, ["year", "index", "cv"]].reset_index(drop=True),
        year_effects=table,
        terms=tuple(term.name for term in main.terms),
        steps=pd.concat({part.name: part.steps for part in parts}, names=["part"])
        .reset_index(0)
        .reset_index(drop=True),
        coefficients=pd.concat(map(_coefficients, parts), ignore_index=True),
        influence=influence[influence["year"].isin(table["year"][good])].reset_index(drop=True),
        residuals=residuals,
        dropped=dropped,
    )
