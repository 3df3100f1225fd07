"""Year effects from a fitted model: which can be estimated, their variance, and each term's influence."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit

from jjm.surveys.frames import listed
from jjm.surveys.linear import Products, Solution
from jjm.surveys.terms import Term

_SAME = 1e-6


class Effects(NamedTuple):
    logs: np.ndarray  # [years], up to a constant
    covariance: np.ndarray  # [years, years]


def relative_effects(logs: np.ndarray, covariance: np.ndarray, base: int) -> tuple[np.ndarray, np.ndarray]:
    """Effects against the base year, with standard errors: Vignaux and Gilbert's equations 7 to 9."""
    effects = np.exp(logs - logs[base])
    variance = np.maximum(covariance.diagonal() + covariance[base, base] - 2 * covariance[base], 0)
    return effects, effects * np.sqrt(np.exp(variance) * np.expm1(variance))


def canonical_cv(covariance: np.ndarray) -> np.ndarray:
    """The CV of each year against the geometric mean of all, which no choice of base year changes."""
    centre = np.eye(len(covariance)) - 1 / len(covariance)
    return np.sqrt(np.expm1(np.maximum((centre @ covariance @ centre).diagonal(), 0)))


def linear_effects(products: Products, solution: Solution, variance: float) -> Effects:
    span = products.spans["year"]
    covariance = variance * solution.unscaled_covariance[np.ix_(span, span)]
    return Effects(np.append(0, solution.coefficients[span]), np.pad(covariance, (1, 0)))


def presence_effects(products: Products, solution: Solution, terms: Sequence[Term]) -> Effects:
    """The log of the chance of a catch, averaged over all tows as if each were made in the year."""
    span, others = products.spans["year"], [term for term in terms if term.name != "year"]
    rest = products.predict(others, solution.coefficients)
    logs, gradients = [], np.zeros((len(span) + 1, len(solution.coefficients)))
    for year, effect in enumerate(np.append(0, solution.coefficients[span])):
        chance = expit(rest + effect)
        slope = chance * (1 - chance) / chance.sum()
        logs.append(np.log(chance.mean()))
        gradients[year, [0, *span[year - 1 : year][: year > 0]]] = slope.sum()
        for term in others:
            gradients[year, products.spans[term.name]] = term.sums(slope)
    return Effects(np.array(logs), gradients @ solution.unscaled_covariance @ gradients.T)


def comparable(products: Products, solution: Solution) -> np.ndarray:
    """[years, years]: whether the difference between two years is determined by the data."""
    loadings = np.pad(solution.null_space[products.spans["year"]], ((1, 0), (0, 0)))
    return np.array([(np.abs(loadings - row) < _SAME).all(axis=1) for row in loadings])


def describe_confounding(year: Term, apart: np.ndarray, terms: Sequence[Term], rows: np.ndarray) -> str:
    """Name the years that stand apart, and the levels of `terms` that occur in those years alone."""
    inside, causes = apart[year.values], []
    for term in terms:
        own: Any = (
            np.setdiff1d(term.values[rows & inside], term.values[rows & ~inside]) if term.categorical else []
        )
        causes.append(f"'{term.name}'" + (f" ({listed(term.levels[i] for i in own)})" if len(own) else ""))
    years = listed(np.array(year.levels)[apart])
    return f"year {years} {'is' if apart.sum() == 1 else 'are'} confounded with {' and '.join(causes)}"


def influence(
    products: Products, solution: Solution, terms: Sequence[Term], year: Term, weights: np.ndarray, base: int
) -> pd.DataFrame:
    """For each term and year: its influence, and the index once it has entered.

    Influence is the factor by which the year's mix of the term's values raises the raw catch rate.
    """
    tows, tables, names = np.bincount(year.values, weights), [], []
    for term in (year, *(term for term in terms if term is not year)):
        names.append(term.name)
        effect = term.times(solution.coefficients[products.spans[term.name]]) * weights
        shift = np.bincount(year.values, effect) / tows - effect.sum() / tows.sum()
        logs = linear_effects(products, products.solve(names), 0).logs
        table: dict[str, Any] = {"term": term.name, "year": list(map(int, year.levels))}
        table |= {"influence": np.nan if term is year else np.exp(shift), "index": np.exp(logs - logs[base])}
        tables.append(pd.DataFrame(table))
    return pd.concat(tables, ignore_index=True)
