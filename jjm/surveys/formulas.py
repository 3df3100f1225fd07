"""Terms as users write them, in the manner of R's formulas."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from jjm.errors import InputError, suggest
from jjm.surveys.frames import Source
from jjm.surveys.terms import Term, factor, interaction

MOST_DEGREE = 10
MOST_PARTS = 4  # of an interaction
TRANSFORMS = {"log": np.log, "log10": np.log10, "log1p": np.log1p, "sqrt": np.sqrt, "abs": np.abs}
_FORMS = {
    "poly": "poly(COLUMN, DEGREE from 1 to 10)",
    "bins": "bins(COLUMN, COUNT from 2 to 1000)",
    "cut": "cut(COLUMN, EDGES in rising order)",
    "relative": "relative(COLUMN)",
}
_CALL = re.compile(rf"({'|'.join([*_FORMS, *TRANSFORMS])})\s*\((.*)\)")


@dataclass(frozen=True)
class Recipe:
    """A term as written: `vessel`, `poly(log(depth), 3)`, `bins(depth, 10)` or `cut(hour, 6, 12, 18)`."""

    name: str
    kind: str
    column: str
    numbers: tuple[float, ...] = ()
    transforms: tuple[str, ...] = ()  # the innermost first

    def transformed(self, values: np.ndarray) -> np.ndarray:
        """NaN where a transform is undefined, as the log of zero is."""
        with np.errstate(all="ignore"):
            for name in self.transforms:
                values = TRANSFORMS[name](values)
        return np.where(np.isfinite(values), values, np.nan)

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
        if self.kind == "line":
            return Term(self.name, ["slope"], values[None])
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


@dataclass(frozen=True)
class Interaction:
    """`vessel:month`. It enters a model only after its parts."""

    parts: tuple[Recipe, ...]

    @property
    def name(self) -> str:
        return ":".join(part.name for part in self.parts)

    def build(self, built: Mapping[str, Term], source: Source) -> Term:
        """From the terms that are built already, which include all of lower order."""
        product = reduce(lambda a, b: interaction(a, b, source), (built[part.name] for part in self.parts))
        lower = combinations(self.parts, len(self.parts) - 1)
        return replace(product, needs=tuple(Interaction(parts).name for parts in lower))


def _split(text: str, separators: str) -> list[str]:
    """At the separators that stand outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += {"(": 1, ")": -1}.get(character, 0)
        if depth == 0 and character in separators:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _measurement(text: str, headers: Container[str]) -> tuple[str, tuple[str, ...]]:
    """The column of `sqrt(log(depth))`, and its transforms."""
    call = None if text in headers else _CALL.fullmatch(text)
    if call is None:
        return text, ()
    if call[1] not in TRANSFORMS:
        raise InputError(f"{call[1]} cannot stand inside a term. {suggest('', TRANSFORMS)}", place="terms")
    column, inner = _measurement(call[2].strip(), headers)
    return column, (*inner, call[1])


def _suits(kind: str, numbers: tuple[float, ...]) -> bool:
    if kind == "poly":
        return not numbers or (len(numbers) == 1 and numbers[0] in range(1, MOST_DEGREE + 1))
    if kind == "bins":
        return len(numbers) == 1 and numbers[0] in range(2, 1001)
    if kind == "cut":
        return bool(numbers and (np.diff([-np.inf, *numbers, np.inf]) > 0).all())
    return not numbers


def _recipe(text: str, headers: Container[str]) -> Recipe:
    call = None if text in headers else _CALL.fullmatch(text)
    if call is None:
        return Recipe(text, "factor", text)
    kind = call[1]
    if kind in TRANSFORMS:
        column, transforms = _measurement(text, headers)
        return Recipe(text, "line", column, (), transforms)
    inner, *rest = _split(call[2], ",")
    try:
        numbers = tuple(map(float, rest))
    except ValueError:
        numbers = (np.nan,)
    if not _suits(kind, numbers):
        raise InputError(f"'{text}' is not of the form {_FORMS[kind]}.", place="terms")
    column, transforms = _measurement(inner, headers)
    return Recipe(f"{kind}({', '.join([inner, *rest])})", kind, column, numbers, transforms)


def parse_terms(texts: Sequence[str] | str, headers: Container[str] = ()) -> list[Recipe]:
    """The terms, and the parts of interactions. Text that is one of `headers` is that column as it stands."""
    return list(dict.fromkeys(part for parts in _parsed(texts, headers) for part in parts))


def parse_interactions(
    texts: Sequence[str] | str, order: Sequence[Recipe], headers: Container[str] = ()
) -> list[Interaction]:
    """The interactions and all of lower order within them. `order` makes `a:b` and `b:a` one."""
    found = [
        Interaction(some)
        for parts in _parsed(texts, headers)
        for count in range(2, len(parts) + 1)
        for some in combinations(sorted(parts, key=order.index), count)
    ]
    return list(dict.fromkeys(found))


def _parsed(texts: Sequence[str] | str, headers: Container[str]) -> list[list[Recipe]]:
    terms = []
    for text in map(str.strip, [texts] if isinstance(texts, str) else texts):
        parts = [text] if text in headers else _split(text, ":*")
        if len(parts) > 1 and not (all(parts) and len(set(parts)) == len(parts) <= MOST_PARTS):
            cause = (
                f"'{text}' is not an interaction of 2 to {MOST_PARTS} different terms, as vessel:month is."
            )
            raise InputError(cause, place="terms")
        terms.append([_recipe(part, headers) for part in parts])
    return terms
