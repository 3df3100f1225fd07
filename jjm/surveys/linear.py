"""Least squares and logistic regression from cross-products.

The rows are read once, and any subset of terms is then fitted in a time that does not depend on their number.
A design matrix for a million tows would take gigabytes, which is why statsmodels is not used here.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack, solve_triangular
from scipy.special import expit, logit

from jjm.surveys.terms import Term

ALIASED = 1e-10  # a column that keeps less of its sum of squares is a combination of others
_RIDGE = 1e-6  # keeps the logit finite in a level that has no zeros
_MOST_ITERATIONS = 200
_CONVERGED = 1e-5  # the fall in deviance that a Newton step promises


def _cross(a: Term, b: Term, weights: np.ndarray) -> np.ndarray:
    """Of two categorical terms."""
    shape = len(a.levels), len(b.levels)
    cells = np.bincount(a.values * shape[1] + b.values, weights, shape[0] * shape[1])
    return cells.reshape(shape)[1:, 1:]


def independent(block: np.ndarray, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions of a largest independent set of columns, and the Cholesky factor of their cross-products."""
    scaled = block / np.outer(scale, scale)
    if not len(block) or scaled.diagonal().max() <= ALIASED:  # LAPACK does not test its first pivot
        return np.zeros(0, int), np.zeros((0, 0))
    lower, pivots, rank, _ = lapack.dpstrf(scaled, tol=ALIASED, lower=1)
    kept = pivots[:rank] - 1
    return kept, np.tril(lower[:rank, :rank]) * scale[kept, None]


class Solution(NamedTuple):
    """Arrays span every column of the cross-products but the response; those not fitted hold zeros."""

    coefficients: np.ndarray  # [P]
    unscaled_covariance: np.ndarray  # [P, P]
    kept: np.ndarray  # the columns that were fitted
    null_space: np.ndarray  # [P, aliased]: changes to the coefficients that leave the fit as it is
    sse: float


@dataclass(frozen=True, eq=False)
class Products:
    """Cross-products [P + 1, P + 1] of the intercept, each term's columns and, last, the response."""

    matrix: np.ndarray
    spans: dict[str, np.ndarray]
    rows: float
    needs: dict[str, tuple[str, ...]]  # see `Term`

    @classmethod
    def of(cls, terms: Sequence[Term], response: np.ndarray, weights: np.ndarray) -> "Products":
        ends = np.cumsum([1, *(term.width for term in terms)])
        spans = {term.name: np.arange(ends[i], ends[i + 1]) for i, term in enumerate(terms)}
        matrix = np.zeros((ends[-1] + 1, ends[-1] + 1))
        weighted = weights * response
        matrix[0, 0], matrix[0, -1], matrix[-1, -1] = weights.sum(), weighted.sum(), weighted @ response
        ordered = sorted(terms, key=lambda term: term.categorical)  # so that a basis is weighted only once
        for i, a in enumerate(ordered):
            own = spans[a.name]
            matrix[0, own], matrix[own, -1] = a.sums(weights), a.sums(weighted)
            columns = weights if a.categorical else a.values * weights
            for b in ordered[i:]:
                if a.categorical:
                    block = _cross(a, b, weights)
                elif b.categorical:
                    block = np.reshape([b.sums(column) for column in columns], (a.width, b.width))
                else:
                    block = columns @ b.values.T
                matrix[np.ix_(own, spans[b.name])], matrix[np.ix_(spans[b.name], own)] = block, block.T
        needs = {term.name: term.needs for term in terms}
        return cls(np.triu(matrix) + np.triu(matrix, 1).T, spans, float(weights.sum()), needs)

    @property
    def scale(self) -> np.ndarray:
        squares = self.matrix.diagonal()
        return np.sqrt(np.where(squares > 1e-14, squares, 1))

    def without(self, row: np.ndarray) -> "Products":
        return replace(self, matrix=self.matrix - np.outer(row, row), rows=self.rows - 1)

    def solve(self, names: Sequence[str]) -> Solution:
        size = len(self.matrix) - 1
        used = np.concatenate([[0], *(self.spans[name] for name in names)]).astype(int)
        positions, lower = independent(self.matrix[np.ix_(used, used)], self.scale[used])
        kept, aliased = used[positions], np.delete(used, positions)
        coefficients, covariance = np.zeros(size), np.zeros((size, size))
        coefficients[kept] = cho_solve((lower, True), self.matrix[kept, -1])
        covariance[np.ix_(kept, kept)] = cho_solve((lower, True), np.eye(len(kept)))
        null_space = -covariance @ self.matrix[:-1, aliased]
        null_space[aliased, np.arange(len(aliased))] = 1
        sse = max(self.matrix[-1, -1] - coefficients @ self.matrix[:-1, -1], 0)
        return Solution(coefficients, covariance, kept, null_space, sse)

    def predict(self, terms: Sequence[Term], coefficients: np.ndarray) -> np.ndarray:
        return sum((term.times(coefficients[self.spans[term.name]]) for term in terms), coefficients[:1])


class Sweep:
    """What is left of the cross-products as terms enter a model that starts with the intercept."""

    def __init__(self, products: Products) -> None:
        self.products, self.scale = products, products.scale
        first = products.matrix[0]
        self.left = products.matrix - np.outer(first, first) / first[0]
        self.rank, self.total = 1, self.sse

    @property
    def sse(self) -> float:
        return max(float(self.left[-1, -1]), 0.0)

    def _projection(self, name: str, onto: slice) -> np.ndarray:
        span = self.products.spans[name]
        kept, lower = independent(self.left[np.ix_(span, span)], self.scale[span])
        block = self.left[span[kept], onto]
        return solve_triangular(lower, block, lower=True, check_finite=False) if len(kept) else block

    def gain(self, name: str) -> tuple[float, int]:
        """The sum of squares that a term would explain, and its degrees of freedom."""
        projection = self._projection(name, slice(-1, None))
        return float((projection**2).sum()), len(projection)

    def add(self, name: str) -> None:
        projection = self._projection(name, slice(None))
        self.left -= projection.T @ projection
        self.rank += len(projection)


def logistic(products: Products, terms: Sequence[Term], present: np.ndarray) -> tuple[Solution, bool]:
    """Newton's method, and whether it converged. `products` are unweighted, and may hold further terms.

    The curvature costs far more than the gradient, so it is kept for as long as it gives quick progress.
    """
    shape = products.solve([term.name for term in terms])
    ridge = _RIDGE * products.scale[:-1] ** 2 / products.rows  # the same whatever a column's scale
    used = np.concatenate([[0], *(products.spans[term.name] for term in terms)])
    kept = np.ix_(shape.kept, shape.kept)

    def deviance(trial: np.ndarray) -> tuple[float, np.ndarray]:
        logits = products.predict(terms, trial)
        return 2 * (np.logaddexp(0, logits) - present * logits).sum() + ridge @ trial**2, expit(logits)

    def inverse_curvature(chance: np.ndarray) -> np.ndarray:
        curvature, inverse = np.diag(ridge), np.zeros((len(ridge), len(ridge)))
        curvature[np.ix_(used, used)] += Products.of(terms, present, chance * (1 - chance)).matrix[:-1, :-1]
        inverse[kept] = np.linalg.inv(curvature[kept])
        return inverse

    coefficients, gradient = np.zeros(len(ridge)), np.zeros(len(ridge))
    coefficients[0] = logit(present.mean())
    covariance, before = shape.unscaled_covariance / present.var(), np.inf
    current, chance = deviance(coefficients)
    for _ in range(_MOST_ITERATIONS):
        misses = present - chance
        gradient[used] = np.concatenate([[misses.sum()], *(term.sums(misses) for term in terms)])
        gradient -= ridge * coefficients
        if (left := gradient @ covariance @ gradient) > before / 4 or left < _CONVERGED:
            covariance = inverse_curvature(chance)
        step = covariance @ gradient
        if (before := step @ gradient) < _CONVERGED:
            return shape._replace(coefficients=coefficients + step, unscaled_covariance=covariance), True
        while (trial := deviance(coefficients + step))[0] > current and step @ gradient > 1e-3 * _CONVERGED:
            step /= 2
        coefficients, (current, chance) = coefficients + step, trial
    return shape, False
