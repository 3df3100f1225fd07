"""Refuse a catch-at-age specification that would give NaN or a model other than the one meant.

Every reader calls `check_spec`, with a function that finds a field in its own files. Only values that the
model uses are checked, since real files hold placeholders in the others.
"""

import warnings

import numpy as np

from jjm.errors import InputWarning
from jjm.io.files import limits
from jjm.io.model_files.catch_at_age.checker import HIGHEST_M, SMALLEST, Checker, FieldPath, Locate
from jjm.io.model_files.catch_at_age.fleet_checks import FleetChecks
from jjm.io.model_files.catch_at_age.option_checks import OptionChecks
from jjm.io.model_files.proportions import doubt_about_ageing_error
from jjm.models.catch_at_age.options import steepness_bounds
from jjm.models.catch_at_age.spec import (
    M_BOUNDS,
    M_OFFSET_BOUNDS,
    STEEPNESS_BOUNDS,
    CatchAtAgeSpec,
    Stock,
)

__all__ = ["FieldPath", "Locate", "check_spec"]

_LEAST_AGES = 3
_BIN_ROUNDING = 0.05  # the share by which rounding may make the gaps between equal bins differ


def _as_path(path: FieldPath) -> tuple[None, str]:
    return None, "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in path).lstrip(".")


class _Checks(Checker):
    def __init__(self, spec: CatchAtAgeSpec, locate: Locate, general: bool) -> None:
        super().__init__(spec, locate, general)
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
        bounds = steepness_bounds(spec) if self.general else STEEPNESS_BOUNDS
        for number, recruitment in enumerate(spec.recruitment_sets):
            path: FieldPath = ("recruitment_sets", number)
            self.estimable(recruitment.steepness, (*path, "steepness"), "steepness", bounds)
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


def check_spec(spec: CatchAtAgeSpec, locate: Locate = _as_path, *, general: bool = False) -> None:
    """Raise an `InputError` for the first fault; without one, give an `InputWarning` for each caveat.

    `locate` turns a field's path into the file and the place in it. A path may end in positions within a
    list or matrix, or stop at a whole one. The shapes of the data arrays are the reader's business.
    Unless the model is `general`, an index's years and steepness have the limits of a control file.
    """
    checks = _Checks(spec, locate, general)
    checks.dimensions()
    checks.names()
    checks.measurement()
    fleets, options = FleetChecks(spec, locate, general), OptionChecks(spec, locate, general)
    options.age_ranges()
    for number, fishery in enumerate(spec.fisheries):
        fleets.fishery(fishery, ("fisheries", number))
    for number, index in enumerate(spec.indices):
        fleets.index(index, ("indices", number))
    checks.sets()
    for number, stock in enumerate(spec.stocks):
        checks.stock(stock, ("stocks", number))
    fleets.zero_catches()
    options.run()
    for caution in checks.cautions + fleets.cautions + options.cautions:
        warnings.warn(caution, InputWarning, stacklevel=3)
