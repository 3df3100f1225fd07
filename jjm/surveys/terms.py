"""Terms of a linear model. A categorical term is held as codes, never as columns of dummies."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jjm.surveys.frames import Source, label, natural

MOST_COEFFICIENTS = 5_000  # the cross-products are dense
MOST_CELLS = 100_000_000  # of an interaction with a measurement, which is held as columns


@dataclass(frozen=True, eq=False)
class Term:
    """Codes [rows], whose first level is the reference, or a basis [coefficients, rows]."""

    name: str
    levels: list[str]
    values: np.ndarray
    needs: tuple[str, ...] = ()  # the terms that must be in a model before this interaction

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

    def columns(self) -> np.ndarray:
        """[coefficients, rows]"""
        return np.arange(1, len(self.levels))[:, None] == self.values if self.categorical else self.values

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


def interaction(a: Term, b: Term, source: Source) -> Term:
    """The products of two terms' columns, as in R's default coding."""
    name = f"{a.name}:{b.name}"
    if a.categorical and b.categorical:
        pairs = np.where((a.values > 0) & (b.values > 0), a.values * len(b.levels) + b.values, 0)
        seen = np.union1d(pairs, [0])
        levels = [f"{a.levels[pair // len(b.levels)]}:{b.levels[pair % len(b.levels)]}" for pair in seen]
        return Term(name, levels, np.searchsorted(seen, pairs))
    rows = a.values.shape[-1]
    if a.width * b.width * rows > MOST_CELLS:
        raise source.error(
            f"'{name}' has {a.width * b.width:,} coefficients, too many for {rows:,} rows. "
            "Put the measurement in classes with bins or cut."
        )
    levels = [f"{x}:{y}" for x in a.levels[a.categorical :] for y in b.levels[b.categorical :]]
    return Term(name, levels, (a.columns()[:, None] * b.columns()[None]).reshape(-1, rows))


def check_width(terms: Sequence[Term], source: Source) -> None:
    if (width := sum(term.width for term in terms)) > MOST_COEFFICIENTS:
        widest = max(terms, key=lambda term: term.width)
        raise source.error(
            f"the terms have {width:,} coefficients, and the limit is {MOST_COEFFICIENTS:,}. "
            f"'{widest.name}' has {len(widest.levels):,} levels."
        )
