"""Refuse a catch-at-age specification that would give NaN or a model other than the one meant.

Every reader calls `check_spec`, with a function that finds a field in its own files. Only values that the
model uses are checked, since real files hold placeholders in the others.
"""

import warnings
from typing import Any

import numpy as np

from jjm.errors import InputWarning
from jjm.io.files import limits
from jjm.io.model_files.catch_at_age.checker import HIGHEST_M, SMALLEST, Checker, FieldPath, Locate
from jjm.io.model_files.catch_at_age.option_checks import OptionChecks
from jjm.io.model_files.proportions import doubt_about_ageing_error, doubt_about_rows
from jjm.models.catch_at_age.options import steepness_bounds
from jjm.models.catch_at_age.spec import (
    LOG_P3_BOUNDS,
    M_BOUNDS,
    M_OFFSET_BOUNDS,
    CatchAtAgeSpec,
    Compositions,
    Fishery,
    Fleet,
    Index,
    Stock,
)

__all__ = ["FieldPath", "Locate", "check_spec"]

_LEAST_AGES = 3
_BIN_ROUNDING = 0.05  # the share by which rounding may make the gaps between equal bins differ
_LEAST_CV = 1e-6  # ln(1 + cv²) is lost to rounding not far below


def _as_path(path: FieldPath) -> tuple[None, str]:
    return None, "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")


class _Checks(Checker):
    def __init__(self, spec: CatchAtAgeSpec, locate: Locate) -> None:
        super().__init__(spec, locate)
        self.has_lengths = any(len(fleet.lengths.years) for fleet in spec.fleets)

    def dimensions(self) -> None:
        spec = self.spec
        years, ages = spec.last_year - spec.first_year + 1, spec.last_age - spec.first_age + 1
        self.require(
            years >= 2, ("last_year",), f"the last year must come after the first, {spec.first_year}."
        )
        self.require(spec.first_age >= 0, ("first_age",), "the first age cannot be negative.")
        self.require(ages >= _LEAST_AGES, ("last_age",), f"the model needs at least {_LEAST_AGES} ages.")
        self.require(
            spec.first_age <= ages, ("first_age",), f"the first age cannot exceed the number of ages, {ages}."
        )
        self.require(spec.stocks, ("stocks",), "the model needs a stock.")
        self.require(spec.fisheries, ("fisheries",), "the model needs a fishery.")
        self.require(spec.peel >= 0, ("peel",), "the peel cannot be negative.")
        self.require(
            years - spec.peel >= 2, ("peel",), f"a peel of {spec.peel} is too much for {years} years."
        )
        for key, least in (
            ("projection_years", 0),
            ("msy_selectivity_years", 1),
            ("future_selectivity_years", 0),
            ("biology_years", 1),
        ):
            self.require(
                getattr(spec, key) >= least, (key,), f"the number of years must be at least {least}."
            )

        records = [fleet.selectivity for fleet in spec.fleets if fleet.shares is None]
        parameters = (len(spec.fisheries) + len(spec.stocks)) * years
        parameters += sum((len(it.change_years) + 1) * len(it.start) for it in records if it.phase > 0)
        for count, limit, what, key in (
            (years, limits.YEARS, "years", "last_year"),
            (spec.last_age, limits.AGES, "ages", "last_age"),
            (len(spec.length_bins), limits.LENGTH_BINS, "length bins", "length_bins"),
            (len(spec.stocks), limits.STOCKS, "stocks", "stocks"),
            (len(spec.fisheries), limits.FLEETS, "fisheries", "fisheries"),
            (len(spec.indices), limits.FLEETS, "indices", "indices"),
            (spec.projection_years, limits.PROJECTION_YEARS, "projection years", "projection_years"),
            (parameters, limits.PARAMETERS, "parameters", "fisheries"),
        ):
            if count > limit:
                limits.check_size(count, limit, what, *self.locate((key,)))

    def names(self) -> None:
        sets = ("recruitment_sets", "growth_sets", "mortality_sets", "selectivity_blocks")
        for key in ("stocks", "fisheries", "indices", *sets):
            names = [item.name for item in getattr(self.spec, key)]
            for number, name in enumerate(names):
                self.require(name, (key, number, "name"), "a name is empty.")
                self.require(name not in names[:number], (key, number, "name"), f"'{name}' is used twice.")

    def measurement(self) -> None:
        spec = self.spec
        self.month(spec.spawning_month, ("spawning_month",))
        if spec.use_ageing_error:
            self.positive(
                spec.ageing_error, ("ageing_error",), "an entry of the ageing-error matrix", zero=True
            )
            for column, total in enumerate(spec.ageing_error.sum(axis=0)):
                cause = f"the column for true age {spec.ages[column]} is all zero."
                self.require(total > 0, ("ageing_error", column), cause)
            if doubt := doubt_about_ageing_error(spec.ageing_error, spec.ages):
                self.caution(("ageing_error",), doubt)
        if self.has_lengths:
            bins = spec.length_bins
            self.require(len(bins) >= 2, ("length_bins",), "length compositions need at least 2 length bins.")
            self.positive(bins, ("length_bins",), "a length bin", zero=True)
            for position in np.flatnonzero(np.diff(bins) <= 0).tolist():
                cause = f"length bin {bins[position + 1]:g} follows {bins[position]:g}; they must ascend."
                self.require(False, ("length_bins", position + 1), cause)
            gaps = np.diff(bins)
            if (uneven := np.flatnonzero(np.abs(gaps / gaps[0] - 1) > _BIN_ROUNDING)).size:
                position = int(uneven[0])
                self.caution(
                    ("length_bins", position + 1),
                    f"length bin {bins[position + 1]:g} follows {bins[position]:g}, but as in the official "
                    f"program every bin is taken to be {gaps[0]:g} wide, like the first. If the widths "
                    "differ, the predicted lengths are wrong: regroup the lengths into equal bins.",
                )

    def sets(self) -> None:
        spec = self.spec
        for number, recruitment in enumerate(spec.recruitment_sets):
            path: FieldPath = ("recruitment_sets", number)
            self.estimable(recruitment.steepness, (*path, "steepness"), "steepness", steepness_bounds(spec))
            self.estimable(recruitment.sigma_r, (*path, "sigma_r"), "σR")
            h = recruitment.steepness.value
            fits, span = {
                "beverton_holt": (0.2 < h <= 1, "above 0.2 and at most 1"),
                "ricker": (0.2 < h < 1, "between 0.2 and 1"),
                "ricker_fifth": (h > 0.2, "above 0.2"),
                "mean": (True, ""),
            }[spec.curve]
            self.require(
                fits, (*path, "steepness", "value"), f"steepness is {h:g}; this curve needs it {span}."
            )
        for number, growth in enumerate(spec.growth_sets):
            labels = {
                "linf": "Linf",
                "k": "k",
                "first_length": "the first length",
                "length_cv": "the CV of length",
            }
            for key, label in labels.items():
                given = getattr(growth, key)
                if self.has_lengths or spec.growth_curve_weights or given.phase > 0:
                    self.estimable(given, ("growth_sets", number, key), label)
        for number, mortality in enumerate(spec.mortality_sets):
            path, values = ("mortality_sets", number), mortality.change_values
            self.estimable(mortality.m, (*path, "m"), "M", M_BOUNDS)
            ages = (spec.first_age, spec.last_age)
            self.ascending(mortality.change_ages, (*path, "change_ages"), "age", ages, "the model's ages")
            self.same_length(values, len(mortality.change_ages), (*path, "change_values"), "values of M")
            self.positive(values, (*path, "change_values"), "M")
            for at, highest in (
                (("m", "value"), mortality.m.value),
                (("change_values",), max(values, default=0)),
            ):
                self.require(highest <= HIGHEST_M, (*path, *at), f"M is {highest:g}; it is a rate per year.")
            if values and mortality.change_phase > 0:
                self.positive(mortality.m.cv, (*path, "m", "cv"), "M by age is estimated, and the CV of M")
                for position, value in enumerate(values):
                    self.require(
                        abs(np.log(value / mortality.m.value)) <= M_OFFSET_BOUNDS[1],
                        (*path, "change_values", position),
                        f"M by age starts at {value:g}, beyond M ×/÷ exp({M_OFFSET_BOUNDS[1]:g}).",
                    )

    def regimes(self, stock: Stock, home: FieldPath) -> None:
        spec = self.spec
        self.require(stock.regimes, (*home, "regimes"), "a stock needs a regime.")
        starts = [regime.first_year for regime in stock.regimes]
        cause = f"the first regime must start in the model's first year, {spec.first_year}."
        self.require(starts[0] == spec.first_year, (*home, "regimes", 0, "first_year"), cause)
        for number in range(1, len(starts)):
            low, year = starts[number - 1] + 1, starts[number]
            cause = f"a regime starts in {year}; it must start from {low} to {spec.last_year}."
            self.require(low <= year <= spec.last_year, (*home, "regimes", number, "first_year"), cause)
        ends = [*(start - 1 for start in starts[1:]), spec.last_year]
        for number, regime in enumerate(stock.regimes):
            path = (*home, "regimes", number)
            for key in ("recruitment", "growth", "mortality"):
                self.known(getattr(regime, key), getattr(spec, f"{key}_sets"), (*path, key), f"{key} set")
            self.require(regime.curve_years, (*path, "curve_years"), "a regime needs a curve year.")
            years, at = regime.curve_years, (*path, "curve_years")
            self.years(years, at)
            cause = f"year {years[0]} does not come after the curve years of the regime before."
            self.require(number == 0 or years[0] > stock.regimes[number - 1].curve_years[-1], (*at, 0), cause)
            own = range(starts[number], ends[number] + 1)
            span = f"their regime's years, {own[0]} to {own[-1]}"
            self.require(any(year in own for year in years), at, f"the curve years are all outside {span}.")
            if years[0] not in own or years[-1] not in own:
                self.caution(
                    at, f"some curve years are outside {span}, and are fitted to another regime's curve."
                )
        cause = f"a peel of {spec.peel} ends before the last regime of {stock.name} starts."
        self.require(starts[-1] <= spec.last_year - spec.peel, ("peel",), cause)
        self.require(
            len(stock.regimes[-1].curve_years) > spec.peel,
            ("peel",),
            f"a peel of {spec.peel} leaves the last regime of {stock.name} without a curve year.",
        )

    def stock(self, stock: Stock, path: FieldPath) -> None:
        spec = self.spec
        self.regimes(stock, path)
        nouns = {
            "weight": "a weight",
            "maturity": "a maturity",
            "spawning_weight": "a weight",
            "m_table": "M",
        }
        for key, noun in nouns.items():
            if (values := getattr(stock, key)) is not None:
                self.same_length(values.T, len(spec.ages), (*path, key), "values, one for each age")
                by_year = spec.years if values.ndim > 1 else None
                if by_year is not None:
                    self.same_length(values, len(by_year), (*path, key), "rows, one for each year")
                self.positive(
                    values, (*path, key), f"{noun} of {stock.name}", zero=key != "m_table", years=by_year
                )
        weight_key = "weight" if stock.spawning_weight is None else "spawning_weight"
        weight = spec.by_year(getattr(stock, weight_key))
        barren = (weight * spec.by_year(stock.maturity))[:, 1:].sum(axis=1) <= SMALLEST
        for row in np.flatnonzero(barren).tolist():
            key = "maturity" if weight[row, 1:].any() else weight_key
            when = "" if barren.all() else f" in {spec.years[row]}"
            at = (*path, key, row) if getattr(stock, key).ndim > 1 else (*path, key)
            self.require(
                False, at, f"{stock.name} cannot spawn{when}: weight × maturity is zero beyond the first age."
            )
        if stock.maturity.max() > 1:
            self.caution((*path, "maturity"), "maturity is above 1, and scales spawning biomass as given.")
        self.steps(stock.m_steps, (*path, "m_steps"), "M")
        years = len(spec.years) - spec.peel
        fished = any(fishery.catch[:years].any() for fishery in spec.fisheries if fishery.stock == stock.name)
        self.require(fished, (*path, "name"), f"{stock.name} has no catch, so its size cannot be estimated.")

    def compositions(self, rows: Compositions, path: FieldPath, what: str) -> None:
        self.years(rows.years, (*path, "years"), ahead=path[0] == "indices")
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
        self.years(index.years, (*path, "years"), ahead=True)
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


def check_spec(spec: CatchAtAgeSpec, locate: Locate = _as_path) -> None:
    """Raise an `InputError` for the first fault; without one, give an `InputWarning` for each caveat.

    `locate` turns a field's path into the file and the place in it. A path may end in positions within a
    list or matrix, or stop at a whole one. The shapes of the data arrays are the reader's business.
    """
    checks = _Checks(spec, locate)
    checks.dimensions()
    checks.names()
    checks.measurement()
    options = OptionChecks(spec, locate)
    options.age_ranges()
    for number, fishery in enumerate(spec.fisheries):
        checks.fishery(fishery, ("fisheries", number))
    for number, index in enumerate(spec.indices):
        checks.index(index, ("indices", number))
    checks.sets()
    for number, stock in enumerate(spec.stocks):
        checks.stock(stock, ("stocks", number))
    checks.zero_catches()
    options.run()
    for caution in checks.cautions + options.cautions:
        warnings.warn(caution, InputWarning, stacklevel=3)
