"""What the checks of a catch-at-age specification are made of: rules for one value or list, and its place."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import numpy as np

from jjm.errors import InputError, suggest
from jjm.models.catch_at_age.spec import CatchAtAgeSpec, Estimable, Steps

# Attribute names and positions that lead from the specification to a value: ("fisheries", 0, "catch", 12).
FieldPath = tuple[str | int, ...]
Locate = Callable[[FieldPath], tuple[str | PathLike[str] | None, str | None]]

SMALLEST, LARGEST = 1e-30, 1e30  # beyond these, squares and products leave the range of floats
HIGHEST_M = 20.0  # even a fixed one; next to nothing survives a year of it


class Checker:
    def __init__(self, spec: CatchAtAgeSpec, locate: Locate, general: bool) -> None:
        self.spec, self.locate, self.general = spec, locate, general
        self.cautions: list[str] = []

    def require(self, condition: Any, path: FieldPath, cause: str) -> None:
        if not condition:
            raise InputError(cause, *self.locate(path))

    def caution(self, path: FieldPath, note: str) -> None:
        self.cautions.append(str(InputError(note, *self.locate(path))))

    def positive(
        self,
        values: Any,
        path: FieldPath,
        what: str,
        *,
        zero: bool = False,
        years: Any = None,
        used: Any = True,
    ) -> None:
        """Values of any shape are above zero, or at it if `zero`; `years` labels their first axis."""
        array = np.asarray(values, dtype=float)
        good = (array >= (0 if zero else SMALLEST)) & (array <= LARGEST)
        if len(faults := np.argwhere(~good & used)):
            where = tuple(faults[0].tolist())
            value = array[where]
            rule = "it cannot be negative" if zero else "it must be above zero"
            rule = rule if value <= 0 else "that is beyond any plausible value"
            year = "" if years is None else f" in {years[where[0]]}"
            self.require(False, (*path, *where), f"{what}{year} is {value:g}; {rule}.")

    def ascending(self, values: Any, path: FieldPath, noun: str, span: tuple[int, int], scope: str) -> None:
        for position, value in enumerate(values):
            at = (*path, position)
            self.require(
                span[0] <= value <= span[1], at, f"{noun} {value} is outside {scope}, {span[0]} to {span[1]}."
            )
            if position and value <= values[position - 1]:
                twice = value in values[:position]
                fault = "is listed twice" if twice else f"follows {values[position - 1]}; they must ascend"
                self.require(False, at, f"{noun} {value} {fault}.")

    def years(self, values: Any, path: FieldPath, *, ahead: bool = False) -> None:
        """With `ahead`, the last of them may be the year after the model's."""
        if ahead and len(values) and values[-1] == self.spec.last_year + 1:
            values = values[:-1]
        self.ascending(values, path, "year", (self.spec.first_year, self.spec.last_year), "the model's years")

    def change_years(self, values: Any, path: FieldPath) -> None:
        span = (self.spec.first_year + 1, self.spec.last_year)
        self.ascending(values, path, "year", span, "the years in which a change can fall")

    def same_length(self, values: Sequence[Any], size: int, path: FieldPath, what: str) -> None:
        self.require(len(values) == size, path, f"expected {size} {what}, but there are {len(values)}.")

    def estimable(
        self, it: Estimable, path: FieldPath, what: str, bounds: tuple[float, float] = (0, np.inf)
    ) -> None:
        self.positive(it.value, (*path, "value"), what)
        if it.phase > 0:
            self.positive(
                it.cv, (*path, "cv"), f"{what} is estimated, and the CV of its prior", used=it.prior
            )
            self.require(
                bounds[0] <= it.value <= bounds[1],
                (*path, "value"),
                f"{what} starts at {it.value:g}, outside its bounds of {bounds[0]:g} and {bounds[1]:g}.",
            )

    def steps(self, steps: Steps, path: FieldPath, what: str) -> None:
        self.same_length(steps.sd, len(steps.years), (*path, "sd"), "standard deviations, one for each step")
        if steps.phase > 0:
            self.change_years(steps.years, (*path, "years"))
            self.positive(steps.sd, (*path, "sd"), f"the sd of the step of {what}", years=steps.years)

    def month(self, month: float, path: FieldPath) -> None:
        scale = "Months run from 1, the start of the year, to 13, its end."
        self.require(0 <= month <= 13, path, f"{month:g} is not a month. {scale}")
        if month < 1:
            self.caution(path, f"month {month:g} falls before the year begins. {scale}")

    def known(self, name: str, among: Sequence[Any], path: FieldPath, what: str) -> Any:
        names = [item.name for item in among]
        self.require(name in names, path, f"there is no {what} '{name}'. {suggest(name, names)}".strip())
        return among[names.index(name)]
