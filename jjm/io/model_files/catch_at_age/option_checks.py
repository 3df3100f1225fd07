"""Checks of the options that a control file does not have."""

import numpy as np

from jjm.io.model_files.catch_at_age.checker import HIGHEST_M, Checker, FieldPath
from jjm.models.catch_at_age.spec import (
    AUTOCORRELATION_BOUNDS,
    INITIAL_F_BOUNDS,
    AsapTerms,
    Estimable,
    Fishery,
    Fleet,
    Index,
    SelectivityBlock,
)


class OptionChecks(Checker):
    def age_ranges(self) -> None:
        spec = self.spec
        ranges: dict[FieldPath, tuple[int, int] | None] = {("fbar_ages",): spec.fbar_ages}
        ranges |= {("indices", i, "age_range"): index.age_range for i, index in enumerate(spec.indices)}
        for path, ends in ranges.items():
            first, last = ends or (spec.first_age, spec.last_age)
            cause = f"ages {first} to {last} are no range within {spec.first_age} to {spec.last_age}."
            self.require(spec.first_age <= first <= last <= spec.last_age, path, cause)

    def run(self) -> None:
        """All the others, once the general checks have passed."""
        spec = self.spec
        self.recruitment()
        self.biology()
        for number, block in enumerate(spec.selectivity_blocks):
            self.block(block, ("selectivity_blocks", number))
        for group in ("fisheries", "indices"):
            for number, fleet in enumerate(getattr(spec, group)):
                if fleet.selectivity.form == "blocks" and fleet.shares is None:
                    self.use_of_blocks(fleet, (group, number))
                if spec.compositions == "dirichlet_multinomial":
                    self.real_sample_sizes(fleet, (group, number))
        if spec.asap is not None:
            self.asap(spec.asap)

    def within(self, it: Estimable, path: FieldPath, what: str, bounds: tuple[float, float]) -> None:
        cause = f"{what} is {it.value:g}, outside its bounds of {bounds[0]:g} and {bounds[1]:g}."
        self.require(bounds[0] <= it.value <= bounds[1], (*path, "value"), cause)
        if it.phase > 0 and it.prior:
            self.positive(it.cv, (*path, "cv"), f"{what} is estimated, and the CV of its prior")

    def lognormal(self, it: Estimable, path: FieldPath, what: str, bounds: tuple[float, float]) -> None:
        self.within(it, path, what, bounds)
        if it.phase > 0 and it.prior:
            self.positive(it.value, (*path, "value"), f"{what} has a lognormal prior, and its median")

    def recruitment(self) -> None:
        spec, correlated = self.spec, False
        for number, each in enumerate(spec.recruitment_sets):
            if each.autocorrelation is not None:
                path, correlated = ("recruitment_sets", number, "autocorrelation"), True
                self.within(each.autocorrelation, path, "the autocorrelation", AUTOCORRELATION_BOUNDS)
        if correlated or spec.bias_correction or spec.asap is not None:
            self.require(
                spec.recruitment_density == "normalised",
                ("recruitment_density",),
                'autocorrelation, the bias correction and ASAP\'s terms need "normalised".',
            )

    def biology(self) -> None:
        spec = self.spec
        if spec.biology_years > spec.years.size:
            self.caution(("biology_years",), f"the model has only {spec.years.size} years to average.")
        tabled = [each.name for each in spec.mortality_sets if each.table_mean is not None]
        for number, stock in enumerate(spec.stocks):
            path = ("stocks", number)
            if spec.start == "equilibrium":
                self.lognormal(stock.initial_f, (*path, "initial_f"), "the initial F", INITIAL_F_BOUNDS)
            if stock.m_table is None:
                cause = f"{stock.name} takes M from a table, and has none."
                self.require(
                    all(it.mortality not in tabled for it in stock.regimes), (*path, "m_table"), cause
                )
                continue
            for cell in np.argwhere(stock.m_table > HIGHEST_M).tolist():
                cause = f"M is {stock.m_table[tuple(cell)]:g}; it is a rate per year."
                self.require(False, (*path, "m_table", *cell), cause)

    def block(self, block: SelectivityBlock, home: FieldPath) -> None:
        spec, path = self.spec, (*home, "values")
        if block.form == "at_age":
            self.require(
                0 < len(block.values) <= spec.ages.size, path, "there is at most one value for each age."
            )
            for position, (age, it) in enumerate(zip(spec.ages, block.values, strict=False)):
                self.lognormal(it, (*path, position), f"the selectivity at age {age}", (0.0, 1.0))
            cause = "the fixed selectivity is zero at every age."
            self.require(any(it.phase > 0 or it.value > 0 for it in block.values), (*path, 0, "value"), cause)
            return
        self.same_length(block.values, 2, path, "parameters")
        ranges = {"the age at 50%": (spec.first_age - 1, spec.last_age), "the width": (0, spec.ages.size)}
        for position, (it, (what, bounds)) in enumerate(zip(block.values, ranges.items(), strict=True)):
            self.lognormal(it, (*path, position), what, bounds if it.phase > 0 else (-1e6, 1e6))
        self.positive(block.values[1].value, (*path, 1, "value"), "the width")

    def use_of_blocks(self, fleet: Fleet, home: FieldPath) -> None:
        spec, record, path = self.spec, fleet.selectivity, (*home, "selectivity")
        self.same_length(record.blocks, len(record.change_years) + 1, (*path, "blocks"), "blocks")
        seen = np.flatnonzero(spec.within(getattr(fleet, "age_range", None)))
        for name in dict.fromkeys(record.blocks):
            block = self.known(name, spec.selectivity_blocks, (*path, "blocks"), "selectivity block")
            if block.form != "at_age":
                continue
            values = [block.values[min(position, len(block.values) - 1)] for position in seen]
            blind = np.array([it.phase <= 0 and it.value == 0 for it in values])
            self.require(not blind.all(), path, f"the selectivity of {fleet.name} is zero at all its ages.")
            level_known = any(it.prior if it.phase > 0 else it.value > 0 for it in values)
            if isinstance(fleet, Index):  # q, or another of its blocks, may set the level
                level_known |= fleet.q.phase <= 0 or fleet.q.prior or len(record.blocks) > 1
            if not level_known:
                self.caution(
                    path,
                    f"no age of the selectivity '{name}' is fixed, so its level is confounded with "
                    f"{'F' if isinstance(fleet, Fishery) else 'q'}. Fix a fully selected age at 1.",
                )
            blocks = np.array(record.blocks)[np.searchsorted(record.change_years, fleet.ages.years, "right")]
            unexpected = fleet.ages.values[:, seen[blind]].any(axis=1) & (blocks == name)
            if unexpected.any() and spec.compositions != "jjm" and not spec.use_ageing_error:
                self.caution(
                    (*home, "ages", "values", int(unexpected.argmax())),
                    f"{fleet.name} has fish at an age whose selectivity is fixed at zero. They add a "
                    "constant to the objective, and say nothing of the stock.",
                )

    def real_sample_sizes(self, fleet: Fleet, home: FieldPath) -> None:
        for field in ("ages", "lengths"):
            sizes = getattr(fleet, field).sample_size
            if sizes.any() and sizes.max() <= 1:
                cause = "the Dirichlet-multinomial needs the numbers of fish sampled, and none is above 1."
                self.require(False, (*home, field, "sample_size"), cause)

    def asap(self, terms: AsapTerms) -> None:
        spec = self.spec
        alone = len(spec.stocks) == 1 and len(spec.stocks[0].regimes) == 1
        self.require(
            alone and spec.start == "free" and spec.curve != "mean",
            ("asap",),
            'ASAP\'s terms need one stock with one regime, `start = "free"` and a stock-recruit curve. '
            "Drop the table [asap] to model it otherwise.",
        )
        self.require(
            len(spec.stocks[0].regimes[0].curve_years) == spec.years.size,
            ("stocks", 0, "regimes", 0, "curve_years"),
            "under ASAP's terms every year is a curve year.",
        )
        self.positive(terms.f_cap, ("asap", "f_cap"), "the cap on F")
        self.positive(terms.scale, ("asap", "scale"), "the stock-recruit scale")
        for number, first_f in enumerate(terms.first_f):
            self.estimable(first_f, ("asap", "first_f", number), "the first F")
        about_guesses = terms.first_numbers_about == "guesses"
        if about_guesses or not terms.estimate_first_numbers:
            path = ("asap", "first_numbers")
            self.same_length(terms.first_numbers, spec.ages.size, path, "first numbers, one for each age")
            used = (spec.ages > spec.first_age) | about_guesses
            self.positive(terms.first_numbers, path, "a first number", used=used)
