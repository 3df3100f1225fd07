"""Terms of a linear model. A categorical term is held as codes, never as columns of dummies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from jjm.errors import InputError
from jjm.surveys.frames import Source, label, natural

MOST_COEFFICIENTS = 5_000  # the cross-products are dense
MOST_DEGREE = 10
_CALL = re.compile(r"(poly|bins|cut|relative)\s*\((.*)\)")


@dataclass(frozen=True, eq=False)
class Term:
    """Codes [rows], whose first level is the reference, or a basis [coefficients, rows]."""

    name: str
    levels: list[str]
    values: np.ndarray

    @property
    def categorical(self) -> bool:
        return self.values.ndim == 1

    @property
    def width(self) -> int:
        return len(self.levels) - self.categorical

    def times(self, coefficients: np.ndarray) -> np.ndarray:
        """The term's effect on each row."""
        return np.append(0, coefficients)[self.values] if self.categorical else coefficients @ self.values

    def sums(self, weights: np.ndarray) -> np.ndarray:
        """The product of each of its columns with `weights`."""
        if self.categorical:
            return np.bincount(self.values, weights, len(self.levels))[1:]
        return self.values @ weights

    def row(self, row: int) -> np.ndarray:
        if self.categorical:
            return (np.arange(1, len(self.levels)) == self.values[row]).astype(float)
        return self.values[:, row]


def factor(name: str, values: np.ndarray | pd.Series) -> Term:
    codes, found = pd.factorize(values)
    texts = [label(value) for value in found]
    levels = sorted(set(texts), key=lambda text: (natural(text), text))
    position = {level: i for i, level in enumerate(levels)}
    return Term(name, levels, np.array([position[text] for text in texts], np.intp)[codes])


@dataclass(frozen=True)
class Recipe:
    """A term as written: `vessel`, `poly(depth, 3)`, `bins(depth, 10)` or `cut(hour, 6, 12, 18)`."""

    name: str
    kind: str
    column: str
    numbers: tuple[float, ...] = ()

    def build(self, values: np.ndarray | pd.Series, source: Source) -> Term:
        if self.kind == "factor":
            term = factor(self.name, values)
            source.check_spelling(term.levels, self.column)
            if values.dtype.kind == "f" and len(term.levels) > 50 and (np.floor(values) < values).any():
                ways = f"poly({self.column}, 2) or bins({self.column}, 10)"
                raise source.error(
                    f"a bare name is categorical, but these are measurements. Write {ways}.", word=self.column
                )
            return term
        values = np.asarray(values, float)
        if self.kind in ("poly", "relative"):
            return self._polynomial(values)
        if self.kind == "bins":
            edges = np.unique(np.quantile(values, np.linspace(0, 1, int(self.numbers[0]) + 1)[1:-1]))
        else:
            edges = np.array(self.numbers)
        names = [f"[{low:g}, {high:g})" for low, high in pairwise([-np.inf, *edges, np.inf])]
        term = factor(self.name, np.searchsorted(edges, values, side="right"))
        return Term(self.name, [names[int(level)] for level in term.levels], term.values)

    def _polynomial(self, values: np.ndarray) -> Term:
        """Orthonormal polynomials by their recurrence, which stays accurate where powers would not."""
        degree = min(int(self.numbers[0]) if self.numbers else 1, len(pd.unique(values)) - 1)
        centred = values - values.mean()
        basis = np.empty((degree + 1, len(values)))
        basis[0] = len(values) ** -0.5
        for k in range(1, degree + 1):
            column = centred * basis[k - 1]
            column -= (basis[:k] @ column) @ basis[:k]
            basis[k] = column / np.linalg.norm(column)
        return Term(self.name, [f"degree {k + 1}" for k in range(degree)], basis[1:])


def parse_term(text: str) -> Recipe:
    text = text.strip()
    if not (call := _CALL.fullmatch(text)):
        return Recipe(text, "factor", text)
    kind, (column, *rest) = call[1], (part.strip() for part in call[2].split(","))
    try:
        numbers = tuple(map(float, rest))
    except ValueError:
        numbers = (np.nan,)
    good, form = {
        "poly": (
            numbers in [(), *((k,) for k in range(1, MOST_DEGREE + 1))],
            "poly(COLUMN, DEGREE from 1 to 10)",
        ),
        "bins": (len(numbers) == 1 and numbers[0] in range(2, 1001), "bins(COLUMN, COUNT from 2 to 1000)"),
        "cut": (
            numbers and (np.diff([-np.inf, *numbers, np.inf]) > 0).all(),
            "cut(COLUMN, EDGES in rising order)",
        ),
        "relative": (not numbers, "relative(COLUMN)"),
    }[kind]
    if not good:
        raise InputError(f"'{text}' is not of the form {form}.", place="terms")
    return Recipe(f"{kind}({', '.join([column, *rest])})", kind, column, numbers)


def parse_terms(texts: Sequence[str] | str) -> list[Recipe]:
    return list(dict.fromkeys(map(parse_term, [texts] if isinstance(texts, str) else texts)))


def check_width(terms: Sequence[Term], source: Source) -> None:
    if (width := sum(term.width for term in terms)) > MOST_COEFFICIENTS:
        widest = max(terms, key=lambda term: term.width)
        raise source.error(
            f"the terms have {width:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. "
            f"'{widest.name}' has {len(widest.levels):,} levels."
        )
