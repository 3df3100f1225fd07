"""Checks of the fisheries and indices of a catch-at-age specification."""

from typing import Any

import numpy as np

from jjm.io.files import limits
from jjm.io.model_files.catch_at_age.checker import SMALLEST, Checker, FieldPath
from jjm.io.model_files.proportions import doubt_about_rows
from jjm.models.catch_at_age.spec import (
    LOG_P3_BOUNDS,
    Compositions,
    Fishery,
    Fleet,
    Index,
)

_LEAST_CV = 1e-6  # ln(1 + cv²) is lost to rounding not far below


class FleetChecks(Checker):
    def compositions(self, rows: Compositions, path: FieldPath, what: str) -> None:
        self.years(rows.years, (*path, "years"), ahead=self.general and path[0] == "indices")
        self.positive(
            rows.sample_size, (*path, "sample_size"), "the sample size", zero=True, years=rows.years
        )
        if len(rows.years):
            self.positive(rows.values, (*path, "values"), f"a value of {what}", zero=True, years=rows.years)
            for row in np.flatnonzero(rows.values.sum(axis=1) < SMALLEST).tolist():
                cause = f"{what} in {rows.years[row]} is all zero. Leave out a year that has no sample."
                self.require(False, (*path, "values", row), cause)
            doubt = doubt_about_rows(rows.values, rows.years, what)
            if doubt and self.spec.asap is None:  # ASAP's are cut to an index's ages, and sum to anything
                self.caution((*path, "values"), doubt)

    def selectivity(self, fleet: Fleet, home: FieldPath) -> None:
        spec, record, path = self.spec, fleet.selectivity, (*home, "selectivity")
        size = {"coefficients": len(spec.ages), "logistic": 2, "double_logistic": 3, "blocks": 0}[record.form]
        self.same_length(record.start, size, (*path, "start"), "starting values")
        ties = 0 if record.independent or record.form == "blocks" else len(record.change_years)
        self.same_length(record.change_sd, ties, (*path, "change_sd"), "standard deviations")
        if record.form in ("coefficients", "double_logistic"):
            self.require(
                record.flat_after is not None and spec.first_age <= record.flat_after <= spec.last_age,
                (*path, "flat_after"),
                f"selectivity must be flat after an age from {spec.first_age} to {spec.last_age}.",
            )
        if fleet.shares is not None:
            kind, name = fleet.shares
            source = self.known(
                name, spec.fisheries if kind == "fishery" else spec.indices, (*home, "shares"), kind
            )
            cause = f"{name} has no selectivity of its own. Name the fleet that has it."
            self.require(source.shares is None, (*home, "shares"), cause)
        if record.phase > 0:
            self.change_years(record.change_years, (*path, "change_years"))
            if record.form in ("coefficients", "logistic" if isinstance(fleet, Index) else "double_logistic"):
                what = "the sd of the selectivity change"
                self.positive(record.change_sd, (*path, "change_sd"), what, years=record.change_years)
            if record.form == "coefficients":
                self.positive(record.curvature, (*path, "curvature"), "the curvature penalty")
                self.positive(record.dome, (*path, "dome"), "the dome penalty")
        if fleet.shares is None and record.form != "blocks":
            self.selectivity_start(fleet, (*path, "start"))

    def selectivity_start(self, fleet: Fleet, path: FieldPath) -> None:
        record, is_index = fleet.selectivity, isinstance(fleet, Index)
        start, estimated = record.start, record.phase > 0
        if record.form == "coefficients":
            used = start[: (record.flat_after or 0) - self.spec.first_age + 1]
            self.positive(used, path, "a selectivity", zero=True)
            self.require(estimated or any(used), path, "the fixed selectivity is zero at every age.")
        elif record.form == "logistic":
            self.positive(start[0], (*path, 0), "the slope")
            top = len(self.spec.ages)
            cause = f"the age at 50% starts at {start[1]:g}, outside its bounds of 0 and {top}."
            self.require(not (is_index and estimated) or 0 <= start[1] <= top, (*path, 1), cause)
        else:
            for position in (0, 2) if is_index else (0, 1, 2):
                self.positive(start[position], (*path, position), f"p{position + 1}")
            cause = f"p3 starts at {start[2]:g}, outside its bounds of exp(±{LOG_P3_BOUNDS[1]:g})."
            self.require(
                is_index or not estimated or abs(np.log(start[2])) <= LOG_P3_BOUNDS[1], (*path, 2), cause
            )

    def fleet(
        self, fleet: Fleet, path: FieldPath, observed: Any, ages: tuple[int, int] | None = None
    ) -> None:
        """The fleet's weights are used in the years `observed`, at these ages."""
        spec = self.spec
        self.known(fleet.stock, spec.stocks, (*path, "stock"), "stock")
        self.compositions(fleet.ages, (*path, "ages"), "the age composition")
        self.compositions(fleet.lengths, (*path, "lengths"), "the length composition")
        if not spec.growth_curve_weights:
            at = (*path, "weight")
            years = spec.first_year + np.arange(len(fleet.weight))
            used = np.isin(years, np.minimum(observed, years[-1]))[:, None] & spec.within(ages)
            self.positive(fleet.weight, at, "a weight", zero=True, years=years, used=used)
            for row in np.flatnonzero(
                used.any(axis=1) & (np.sum(fleet.weight, axis=1, where=used) < SMALLEST)
            ).tolist():
                self.require(False, (*at, row), f"the weights in {years[row]} are all zero.")
        self.positive(fleet.emphasis, (*path, "emphasis"), "the emphasis", zero=True)
        self.selectivity(fleet, path)

    def percentages(self, cv: Any, path: FieldPath) -> None:
        if doubt := limits.doubt_about_cvs(cv):
            self.caution(path, doubt)

    def fishery(self, fishery: Fishery, path: FieldPath) -> None:
        years, fished = self.spec.years, fishery.catch > 0
        self.positive(fishery.catch, (*path, "catch"), "the catch", zero=True, years=years)
        self.positive(fishery.catch_cv, (*path, "catch_cv"), "the CV of the catch", years=years, used=fished)
        for row in np.flatnonzero(fished & (fishery.catch_cv < _LEAST_CV)).tolist():
            self.require(False, (*path, "catch_cv", row), f"the CV in {years[row]} is below {_LEAST_CV:g}.")
        self.percentages(fishery.catch_cv[fished], (*path, "catch_cv"))
        self.fleet(fishery, path, years[fished])

    def index(self, index: Index, path: FieldPath) -> None:
        spec = self.spec
        self.years(index.years, (*path, "years"), ahead=self.general)
        self.month(index.month, (*path, "month"))
        self.positive(index.values, (*path, "values"), "the index", years=index.years)
        self.positive(index.se, (*path, "se"), "the standard error", years=index.years)
        for row in np.flatnonzero(index.se < _LEAST_CV * index.values).tolist():
            cause = f"the standard error in {index.years[row]} is below {_LEAST_CV:g} of the index."
            self.require(False, (*path, "se", row), cause)
        self.percentages(index.se / index.values, (*path, "se"))
        self.estimable(index.q, (*path, "q"), "q")
        self.estimable(index.q_power, (*path, "q_power"), "the power of q")
        self.steps(index.q_steps, (*path, "q_steps"), "q")
        if index.shares is None and index.selectivity.form == "coefficients":
            for end, (age, low) in enumerate(
                zip(index.q_ages, (spec.first_age, index.q_ages[0]), strict=True)
            ):
                cause = f"q age {age} is outside the range from {low} to {spec.last_age}."
                self.require(low <= age <= spec.last_age, (*path, "q_ages", end), cause)
        self.fleet(index, path, index.years, index.age_range)

    def zero_catches(self) -> None:
        years = len(self.spec.years) - self.spec.peel
        zeros = np.argwhere([fishery.catch[:years] == 0 for fishery in self.spec.fisheries]).tolist()
        if zeros:
            difference = "the official program's penalty on such years, which shrinks the stock, is left out."
            if self.spec.asap is not None:
                difference = (
                    "ASAP cannot reach zero, and its bounds on F distort its fit, so its results will differ."
                )
            self.caution(
                ("fisheries", zeros[0][0], "catch", zeros[0][1]),
                f"{len(zeros)} catch{'es are' if len(zeros) > 1 else ' is'} zero. "
                f"F is set to exactly zero there; {difference}",
            )
