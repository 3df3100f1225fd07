"""An ASAP3 file as named arrays, each of which knows its lines. Nothing here says what they mean.

Y counts the years, A the ages, G the fleets, B the selectivity blocks and I the indices.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from jjm.errors import InputError
from jjm.io.files import limits
from jjm.io.files.text import read_text
from jjm.io.formats.jjm.tokens import Count, Tokens
from jjm.models.spec import Floats

CHECK_VALUE = -23456
_CHECK_LINE = re.compile(rf"^[^#\n]*{CHECK_VALUE}\b.*$", re.MULTILINE)
_MOST_MATRICES = _MOST_BLOCKS = 1_000
_INDEX_SETTINGS = (
    "index unit",
    "index composition unit",
    "index weight pointer",
    "index month",
    "index link to a fleet",
    "index selectivity form",
    "index first age",
    "index last age",
    "index composition flag",
    "index use flag",
)
_PHASED = ("first F", "F steps", "recruit deviations", "first numbers", "q", "q steps", "scale", "steepness")


def is_asap(path: Path) -> bool:
    """Whether a `.dat` is ASAP's and not JJM's: by its check value or, if it is cut short, its beginning."""
    text = read_text(path)
    if _CHECK_LINE.search(text) or re.match(r"\W*ASAP", text):
        return True
    first = re.sub(r"#.*", "", text[:100_000]).split()[:6]
    # JJM's begin with a year, and ASAP's with the number of years.
    return (
        len(first) == 6
        and all(word.isdecimal() and len(word) < 5 for word in first)
        and 1 < int(first[0]) < 300
    )


class Fields:
    """`fields["M"]` is an array, and `fields["catch", 0]` that of the first fleet."""

    def __init__(self, file: Path) -> None:
        self.file, self.tokens = file, Tokens(file)
        self._arrays: dict[tuple[str | int, ...], Floats] = {}
        self._dimensions()
        self._biology()
        self._fleets()
        self._indices()
        self._weighting()
        self._guesses()
        self._settings()

    def __getitem__(self, key: str | tuple[str, int]) -> Floats:
        return self._arrays[key if isinstance(key, tuple) else (key,)]

    def number(self, name: str, position: int = 0) -> float:
        return float(self[name][position])

    def place(self, *path: str | int) -> str | None:
        return self.tokens.place(path)

    def error(self, cause: str, *path: str | int) -> InputError:
        return self.tokens.reconsider(InputError(cause, self.file, self.place(*path)))

    def choice(self, name: str, position: int, first: int, last: int) -> int:
        """A whole number that must lie in a range."""
        value = self.number(name, position)
        if not (value.is_integer() and first <= value <= last):
            raise self.error(f"{value:g} is not a whole number from {first} to {last}.", name, position)
        return int(value)

    def names(self) -> list[str] | None:
        """The names of the fleets and then the indices, if the file ends with one for each."""
        text = read_text(self.file)
        lines = [line.strip() for line in _CHECK_LINE.split(text)[-1].splitlines()]
        marked = [line[2:].strip() for line in lines if line.startswith("#$")]
        names = marked or [line for line in lines if line and not line.startswith("#")]
        return names if len(names) == self.fleets.size + self.indices.size else None

    def _list(self, name: str, count: Count | None = None, *, whole: bool = False) -> None:
        closes = count is not None and count.size > 1 and count.line is not None
        self._arrays[name,] = self.tokens.values(name, (name,), count or Count(1), whole=whole, closes=closes)

    def _matrix(self, name: str, rows: Sequence[object], width: int) -> None:
        self._arrays[name,] = self.tokens.matrix(name, (name,), rows, width)

    def _matrices(self, name: str, owner: str, count: Count, rows: Sequence[object], width: int) -> None:
        for k in range(count.size):
            self._arrays[name, k] = self.tokens.matrix(f"{name} of {owner} {k + 1}", (name, k), rows, width)

    def _dimensions(self) -> None:
        tokens = self.tokens
        count = tokens.count("number of years", (2, limits.YEARS), ("years",))
        first = tokens.integer(
            "first year", ("first year",), (limits.FIRST_YEAR, limits.LAST_YEAR - count.size)
        )
        self.year_count, self.years = count, list(range(first, first + count.size))
        self.ages = tokens.count("number of ages", (2, limits.AGES), ("ages",))
        self.fleets = tokens.count("number of fleets", (1, limits.FLEETS), ("fleets",))
        self.blocks = tokens.count("number of selectivity blocks", (1, _MOST_BLOCKS))
        self.indices = tokens.count("number of indices", (0, limits.FLEETS), ("indices",))
        curves = [
            "logistic's age at 50%",
            "logistic's width",
            *(f"double logistic {k}" for k in (1, 2, 3, 4)),
        ]
        self._selectivity_rows = [*(f"age {age + 1}" for age in range(self.ages.size)), *curves]

    def _biology(self) -> None:
        self._matrix("M", self.years, self.ages.size)
        self._list("fecundity flag", whole=True)
        self._list("share of the year before spawning")
        self._matrix("maturity", self.years, self.ages.size)
        self.matrices = self.tokens.count("number of weight matrices", (1, _MOST_MATRICES))
        self._matrices("weights", "matrix", self.matrices, self.years, self.ages.size)
        self._list("weight pointers", Count(2 * self.fleets.size + 4, self.fleets.line), whole=True)

    def _fleets(self) -> None:
        fleets, ages = self.fleets, self.ages.size
        self._matrix("selectivity blocks", [f"fleet {g + 1}" for g in range(fleets.size)], len(self.years))
        self._list("selectivity form", self.blocks, whole=True)
        self._matrices("selectivity", "block", self.blocks, self._selectivity_rows, 4)
        self._list("fleet first age", fleets, whole=True)
        self._list("fleet last age", fleets, whole=True)
        self._list("ages of average F", Count(2), whole=True)
        self._list("weighting of average F", whole=True)
        self._list("likelihood constants flag", whole=True)
        self._list("release mortality", fleets)
        self._matrices("catch", "fleet", fleets, self.years, ages + 1)
        self._matrices("discards", "fleet", fleets, self.years, ages + 1)
        self._matrices("proportion released", "fleet", fleets, self.years, ages)

    def _indices(self) -> None:
        for name in _INDEX_SETTINGS:
            self._list(name, self.indices, whole=name != "index month")
        self._matrices("index selectivity", "index", self.indices, self._selectivity_rows, 4)
        self._matrices("data", "index", self.indices, self.years, self.ages.size + 4)

    def _weighting(self) -> None:
        for name in _PHASED:
            self._list(f"phase of {name}", whole=True)
        self._list("recruitment CV", self.year_count)
        self._list("lambda of the index", self.indices)
        self._list("lambda of catch", self.fleets)
        self._list("lambda of discards", self.fleets)
        for name in ("catch CV", "discard CV", "catch sample size", "discard sample size"):
            self._matrix(name, self.years, self.fleets.size)
        self._priors(self.fleets, "first F", "F steps")
        self._priors(None, "first numbers")
        self._list("lambda of recruit deviations")
        self._priors(self.indices, "q", "q steps")
        self._priors(None, "steepness", "scale")

    def _priors(self, count: Count | None, *names: str) -> None:
        for name in names:
            self._list(f"lambda of {name}", count)
            self._list(f"CV of {name}", count)

    def _guesses(self) -> None:
        self._list("first numbers flag", whole=True)
        self._list("guess of first numbers", self.ages)
        self._list("guess of first F", self.fleets)
        self._list("guess of q", self.indices)
        for name in ("scale flag", "guess of scale", "guess of steepness", "cap on F", "ignore guesses flag"):
            self._list(name)

    def _settings(self) -> None:
        tokens = self.tokens
        self._list("projection flag", whole=True)
        self._list("directed fleets", self.fleets, whole=True)
        final = tokens.integer(
            "final year of projections", within=(0, self.years[-1] + limits.PROJECTION_YEARS)
        )
        self._matrix("projections", range(self.years[-1] + 1, final + 1), 5)
        self._list("MCMC flag")
        for name in ("MCMC year", "MCMC draws", "MCMC thinning", "MCMC seed", "AGEPRO recruits"):
            self._list(name)
        for name in ("AGEPRO first year", "AGEPRO last year", "R export flag"):
            self._list(name)
        check = tokens.number("check value", ("check value",))
        if check != CHECK_VALUE:
            raise tokens.refuse(
                f"expected {CHECK_VALUE}, not {check:g}: a value above is missing or surplus."
            )
