"""Tables by year and age, from either kind of file, and whether they agree with one another."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from jjm.errors import InputError, InputWarning
from jjm.io.files import limits
from jjm.models.spec import Floats, Ints
from jjm.models.state_space.spec import Biology, in_words, span


class Quantity(NamedTuple):
    title: str
    highest: float = np.inf


BIOLOGY = {
    "natural_mortality": Quantity("M", 20.0),
    "maturity": Quantity("the share mature", 1.0),
    "stock_weight": Quantity("the stock weight"),
    "f_before_spawning": Quantity("the share of F before spawning", 1.0),
    "m_before_spawning": Quantity("the share of M before spawning", 1.0),
}
OF_CATCH = {
    "weight": Quantity("the catch weight"),
    "landed_share": Quantity("the share landed", 1.0),
    "landing_weight": Quantity("the weight of landings"),
    "discard_weight": Quantity("the weight of discards"),
}
ROUNDING = 1.001  # a share that was worked out from rounded figures may pass 1 by a little


@dataclass(frozen=True, eq=False)
class AgeTable:
    """Values [years, ages], NaN where missing, and where each stood."""

    values: Floats
    first_year: int
    first_age: int
    file: Path | str
    years_place: str | None  # where the file states its years
    ages_place: str | None
    place: Callable[[int, int], str | None]  # of a row and a column

    @property
    def years(self) -> Ints:
        return self.first_year + np.arange(self.values.shape[0])

    @property
    def ages(self) -> Ints:
        return self.first_age + np.arange(self.values.shape[1])

    @property
    def observations(self) -> Floats:
        """Zero or less is missing, as it has no logarithm."""
        return np.where(self.values > 0, self.values, np.nan)

    def about_first(self, cells: NDArray[np.bool_], cause: str) -> InputError:
        """An error at the first of some cells. `cause` may name its {value}, {year} and {age}."""
        row, column = np.argwhere(cells)[0]
        text = cause.format(
            value=f"{self.values[row, column]:g}", year=self.years[row], age=self.ages[column]
        )
        return InputError(text, self.file, self.place(row, column))


def caution(error: InputError) -> None:
    """Warn in the form of an error, with the file's bare name, as the warning is stored with the fit."""
    file = Path(error.file).name if error.file else None
    warnings.warn(str(InputError(error.cause, file, error.place)), InputWarning, stacklevel=2)


def model_years(fleets: Sequence[AgeTable]) -> Ints:
    years = span(table.years for table in fleets)
    limits.check_size(len(years), limits.YEARS, "years", fleets[0].file, fleets[0].years_place)
    return years


def check_fleet(table: AgeTable, name: str, ages: Ints, whose_ages: str) -> None:
    if not np.isin(table.ages, ages).all():
        cause = f"{name} has ages {in_words(table.ages)}, but {whose_ages} has {in_words(ages)}."
        raise InputError(f"{cause} Sum or cut the ages that lie outside.", table.file, table.ages_place)
    if np.isnan(table.observations).all():
        raise InputError(f"{name} has no value above zero.", table.file, table.years_place)


def _check_ages(table: AgeTable, ages: Ints, whose_ages: str) -> None:
    if not np.array_equal(table.ages, ages):
        cause = f"this table has ages {in_words(table.ages)}, but {whose_ages} has {in_words(ages)}."
        raise InputError(cause, table.file, table.ages_place)


def _check_range(table: AgeTable, quantity: Quantity, cells: NDArray[np.bool_]) -> None:
    wrong = cells & ((table.values < 0) | (table.values > ROUNDING * quantity.highest))
    if wrong.any():
        allowed = f"from 0 to {quantity.highest:g}" if np.isfinite(quantity.highest) else "0 or more"
        raise table.about_first(wrong, f"{quantity.title} must be {allowed}, not {{value}}, at age {{age}}.")


def _check_years(table: AgeTable, fleets: Sequence[AgeTable]) -> None:
    for fleet in fleets:
        if not np.isin(fleet.years, table.years).all():
            cause = (
                f"this table has the years {in_words(table.years)}, but {Path(fleet.file).name} has "
                f"{in_words(fleet.years)}. It needs a row for every year with a catch or a survey."
            )
            raise InputError(cause, table.file, table.years_place)
    years = model_years(fleets)
    if len(table.years) > len(years):
        cause = f"only the years {in_words(years)} have a catch or a survey, so the others are not used."
        caution(InputError(cause, table.file, table.years_place))


def biology(tables: Mapping[str, AgeTable], fleets: Sequence[AgeTable], ages: Ints, whose: str) -> Biology:
    """The stock's tables, cut to the years of the fleets. An absent share before spawning is 0."""
    years = model_years(fleets)
    arrays = {name: np.zeros((len(years), len(ages))) for name in BIOLOGY}
    for name, table in tables.items():
        _check_ages(table, ages, whose)
        _check_years(table, fleets)
        used = np.isin(table.years, years)
        gaps = used[:, None] & np.isnan(table.values)
        if gaps.any():
            raise table.about_first(gaps, f"{BIOLOGY[name].title} is missing for age {{age}} in {{year}}.")
        _check_range(table, BIOLOGY[name], used[:, None])
        arrays[name] = table.values[used]
    if not (arrays["natural_mortality"][:, -1] > 0).all():
        table = tables["natural_mortality"]
        oldest = (table.ages == ages[-1])[None] & (table.values == 0)
        raise table.about_first(oldest, "M must be above 0 at the oldest age, and is 0 in {year}.")
    barren = years[~(arrays["maturity"] * arrays["stock_weight"]).any(axis=1)]
    if barren.size:
        table = tables["maturity"]
        cause = "no age has both maturity and a stock weight in {year}, so there is no SSB."
        raise table.about_first((table.years == barren[0])[:, None], cause)
    return Biology(**arrays)


def catch_weights(
    tables: Mapping[str, AgeTable], catch: AgeTable, ages: Ints, whose: str
) -> dict[str, Floats]:
    """The weights and the share landed. Without tables, all is landed and has the weight of the catch."""
    arrays = {}
    for name, table in tables.items():
        _check_ages(table, ages, whose)
        if not np.array_equal(table.years, catch.years):
            cause = (
                f"this table has the years {in_words(table.years)}, "
                f"but {Path(catch.file).name} has {in_words(catch.years)}."
            )
            raise InputError(cause, table.file, table.years_place)
        known = table.values >= 0
        above = table.values > ROUNDING * OF_CATCH[name].highest
        if above.any():  # it has no part in the fit
            caution(
                table.about_first(above, f"{OF_CATCH[name].title} is {{value}}, so discards are negative.")
            )
        if not known.all():
            cause = "is missing for age {age} in {year}. Each gap takes the mean of its age, or else 0."
            caution(table.about_first(~known, f"{OF_CATCH[name].title} {cause}"))
        arrays[name] = np.where(known, table.values, np.nan)
    weight = arrays["weight"]
    return {"landed_share": np.ones_like(weight), "landing_weight": weight, "discard_weight": weight} | arrays
