"""From the fields of an ASAP3 file to a catch-at-age specification. Its age classes become ages 1 to A."""

import warnings
from collections.abc import Callable, Collection
from dataclasses import replace
from pathlib import Path

import numpy as np

from jjm.errors import InputError, InputWarning
from jjm.io.files.text import StrPath, legible
from jjm.io.formats.asap import support
from jjm.io.formats.asap.fields import Fields
from jjm.io.model_files.catch_at_age.checks import FieldPath, check_spec
from jjm.io.model_files.catch_at_age.records import NO_GROWTH, in_blocks, unused_selectivity
from jjm.io.tables.columns import clean, fold
from jjm.models.catch_at_age import spec as s
from jjm.models.spec import Floats, Ints

STOCK, SET = "Stock", "main"
VAGUE_CV = 100.0  # what ASAP takes a CV of zero or less for
# The file's phases suit ASAP's start and search. Only their signs are kept, and these order ours.
PHASES = {"q": 1, "first F": 1, "scale": 1, "selectivity": 2, "steepness": 3, "q steps": 3}

Origin = Callable[..., FieldPath]  # from positions within a specification's field to a place in the file


def _cv(cv: Floats) -> Floats:
    return np.where(cv > 0, cv, VAGUE_CV)


def _sd(cv: Floats | float) -> Floats:
    return np.sqrt(np.log1p(_cv(np.asarray(cv)) ** 2))


def _estimable(guess: float, phase: int, emphasis: float, cv: float) -> s.Estimable:
    """A prior times λ is one whose variance is divided by λ."""
    if phase <= 0:
        return s.Estimable(guess)
    if emphasis == 0:
        return s.Estimable(guess, phase=phase, prior=False)
    return s.Estimable(guess, float(_sd(cv) / np.sqrt(emphasis)), phase)


def _by_age(values: Floats) -> Floats:
    """[A] where no year differs, and else [Y, A]."""
    return values[0] if (values == values[0]).all() else values


def _no_compositions(classes: int) -> s.Compositions:
    return s.Compositions(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, classes)))


class _Builder:
    def __init__(self, fields: Fields) -> None:
        self.fields, self.years, self.ages = (
            fields,
            np.array(fields.years),
            np.arange(1, fields.ages.size + 1),
        )
        self.origins: dict[FieldPath, Origin] = {}
        self.blocks: dict[str, s.SelectivityBlock] = {}
        self.names = self._names()

    def _names(self) -> list[str]:
        """Those of the fleets and then the indices, made distinct."""
        usual = [f"Fleet-{g + 1}" for g in range(self.fields.fleets.size)]
        usual += [f"Index-{i + 1}" for i in range(self.fields.indices.size)]
        names: list[str] = []
        for given, numbered in zip(self.fields.names() or usual, usual, strict=True):
            name = clean(legible(given)) or numbered
            while fold(name) in map(fold, names):
                name = f"{name} ({numbered})"
            names.append(name)
        return names

    def stated(self, path: FieldPath, *field: str | int) -> None:
        """Note that a field of the specification, cell for cell, is this one of the file."""
        self.origins[path] = lambda *cell: (*field, *cell)

    def stated_whole(self, path: FieldPath, *field: str | int) -> None:
        self.origins[path] = lambda *_: field

    def stated_rows(self, path: FieldPath, field: FieldPath, rows: Ints, column: int) -> None:
        """Note that a field is some rows of a matrix in the file, from this column on."""
        self.origins[path] = lambda row=0, offset=0: (
            *field,
            int(rows[row]) if len(rows) else 0,
            column + offset,
        )

    def stated_by_age(self, path: FieldPath, values: Floats, *field: str | int) -> Floats:
        values = _by_age(values)
        self.stated(path, *field, *([0] if values.ndim == 1 else []))
        return values

    def emphasis(self, name: str, position: int = 0) -> float:
        value = self.fields.number(f"lambda of {name}", position)
        if value < 0:
            raise self.fields.error(f"λ is {value:g}; it cannot be negative.", f"lambda of {name}", position)
        return value

    def parameter(self, name: str, path: FieldPath, position: int = 0) -> s.Estimable:
        number = self.fields.number
        self.stated_whole(path, f"guess of {name}", position)
        phase = PHASES[name] if number(f"phase of {name}") > 0 else 0
        guess, cv = number(f"guess of {name}", position), number(f"CV of {name}", position)
        return _estimable(guess, phase, self.emphasis(name, position), cv)

    def weights(self, pointers: str, position: int) -> tuple[str, int]:
        """The field that a pointer leads to."""
        return "weights", self.fields.choice(pointers, position, 1, self.fields.matrices.size) - 1

    def block(self, name: str, field: str, k: int, unseen: Collection[int] = ()) -> str:
        """Add a block or an index's selectivity, which is 0 at `unseen` ages, and return its name."""
        if name in self.blocks:
            return name
        fields, count = self.fields, self.ages.size
        form = fields.choice(f"{field} form", k, support.BY_AGE, support.DOUBLE_LOGISTIC)
        support.refuse(fields, form == support.DOUBLE_LOGISTIC, "the double logistic", f"{field} form", k)
        first, rows = (0, count) if form == support.BY_AGE else (count, 2)
        values = []
        for row, (guess, phase, emphasis, cv) in enumerate(
            fields[field, k][first : first + rows].tolist(), first
        ):
            if row + 1 in unseen:
                guess, phase = 0.0, 0
            if emphasis < 0 and phase >= 1:
                raise fields.error(f"λ is {emphasis:g}; it cannot be negative.", field, k, row, 2)
            values.append(_estimable(guess, PHASES["selectivity"] if phase >= 1 else 0, emphasis, cv))
        self.origins["selectivity_blocks", len(self.blocks)] = lambda row=0: (field, k, first + row)
        self.blocks[name] = s.SelectivityBlock(
            name, "at_age" if form == support.BY_AGE else "logistic", tuple(values)
        )
        return name

    def fleet_selectivity(self, g: int) -> s.Selectivity:
        numbers, names = self.fields["selectivity blocks"][g], {}
        for y, number in enumerate(numbers.tolist()):
            if not (number.is_integer() and 1 <= number <= self.fields.blocks.size):
                cause = f"{number:g} is not a block from 1 to {self.fields.blocks.size}."
                raise self.fields.error(cause, "selectivity blocks", g, y)
            if y == 0 or number != numbers[y - 1]:
                names[int(self.years[y])] = self.block(f"Block-{number:g}", "selectivity", int(number) - 1)
        return in_blocks(names)

    def compositions(
        self, path: FieldPath, field: FieldPath, column: int, years: Ints, values: Floats, sizes: Floats
    ) -> Ints:
        """The rows that have a sample. The others may hold −999."""
        sampled = (sizes != 0) & (values.sum(axis=1) > 0)
        for row in np.flatnonzero((sizes > 0) & (values.sum(axis=1) < 0) & (path[0] == "fisheries"))[
            :1
        ].tolist():
            note = (
                f"the composition of {years[row]} is missing, yet has a sample size. It is left out; ASAP "
                "would fit the negative numbers as shares, so its results will differ."
            )
            warnings.warn(str(self.fields.error(note, *field, row)), InputWarning, stacklevel=2)
        rows = np.flatnonzero(sampled)
        self.stated_rows((*path, "ages"), field, rows, column)
        return rows

    def fishery(self, g: int) -> s.Fishery:
        fields, path, everything = self.fields, ("fisheries", g), np.arange(self.years.size)
        at_age, total = fields["catch", g][:, :-1], fields["catch", g][:, -1]
        sizes = np.where(total > 0, fields["catch sample size"][:, g], 0.0)
        rows = self.compositions(path, ("catch", g), 0, self.years, at_age, sizes)
        weights = self.weights("weight pointers", 2 * g)
        self.stated_whole(path, "catch", g)
        self.stated((*path, "weight"), *weights)
        self.stated_whole((*path, "selectivity"), "selectivity blocks", g)
        self.stated_rows((*path, "catch"), ("catch", g), everything, self.ages.size)
        self.stated_rows((*path, "catch_cv"), ("catch CV",), everything, g)
        self.stated_rows((*path, "ages", "sample_size"), ("catch sample size",), rows, g)
        return s.Fishery(
            name=self.names[g],
            stock=STOCK,
            weight=fields[weights],
            ages=s.Compositions(self.years[rows], sizes[rows], at_age[rows]),
            lengths=_no_compositions(0),
            selectivity=self.fleet_selectivity(g),
            emphasis=self.emphasis("catch", g),
            catch=total,
            catch_cv=_cv(fields["catch CV"][:, g]),
        )

    def q_steps(self, i: int, years: Ints) -> s.Steps:
        """A step before each observation but the first."""
        if self.fields.number("phase of q steps") <= 0 or years.size < 2:
            return s.Steps()
        sd = float(_sd(self.fields.number("CV of q steps", i)) / np.sqrt(self.emphasis("q steps", i)))
        return s.Steps(tuple(years[1:].tolist()), (sd,) * (years.size - 1), PHASES["q steps"])

    def index(self, number: int, i: int) -> s.Index:
        """The file's index `i`, which is this number among those in use."""
        fields, path, field, count = self.fields, ("indices", number), ("data", i), self.ages.size
        support.check_index(fields, i)
        name, table = self.names[fields.fleets.size + i], fields[field]
        first = fields.choice("index first age", i, 1, count)
        last = fields.choice("index last age", i, first, count)
        seen, observed = (self.ages >= first) & (self.ages <= last), table[:, 1] > 0
        for row in np.flatnonzero(observed & ~np.isin(table[:, 0], self.years)).tolist():
            cause = f"{table[row, 0]:g} is not one of the model's years, {self.years[0]} to {self.years[-1]}."
            raise fields.error(cause, *field, row, 0)
        years, rows = np.where(observed, table[:, 0], 0).astype(np.int64), np.flatnonzero(observed)
        at_age = np.where(seen, table[:, 3:-1], 0.0)
        sizes = np.where(observed & (fields.number("index composition flag", i) == 1), table[:, -1], 0.0)
        sampled = self.compositions(path, field, 3, years, at_age, sizes)

        in_weight = fields.choice("index unit", i, support.WEIGHT, support.NUMBERS) == support.WEIGHT
        weight = np.ones(at_age.shape)
        if in_weight:
            weights = self.weights("index weight pointer", i)
            weight = np.where(seen, fields[weights], 0.0)
            self.stated((*path, "weight"), *weights)
        shares: tuple[s.FleetKind, str] | None = None
        if fields.number("index link to a fleet", i) > 0:
            shares = (
                "fishery",
                self.names[fields.choice("index link to a fleet", i, 1, fields.fleets.size) - 1],
            )
            selectivity = unused_selectivity(self.ages)
        else:
            label = name if not name.startswith("Block-") else f"Index {name}"
            selectivity = in_blocks(
                {fields.years[0]: self.block(label, "index selectivity", i, self.ages[~seen].tolist())}
            )

        self.stated_whole(path, *field)
        self.stated_whole((*path, "month"), "index month", i)
        self.stated_whole((*path, "selectivity"), "index selectivity", i)
        self.stated_rows((*path, "ages", "sample_size"), field, sampled, count + 3)
        self.stated_rows((*path, "ages", "years"), field, sampled, 0)
        for column, key in enumerate(("years", "values", "se")):
            self.stated_rows((*path, key), field, rows, column)
        return s.Index(
            name=name,
            stock=STOCK,
            weight=weight,
            ages=s.Compositions(years[sampled], sizes[sampled], at_age[sampled]),
            lengths=_no_compositions(0),
            selectivity=selectivity,
            shares=shares,
            emphasis=self.emphasis("the index", i),
            years=years[rows],
            values=table[rows, 1],
            se=table[rows, 1] * _cv(table[rows, 2]),
            month=fields.number("index month", i),
            q=self.parameter("q", (*path, "q"), i),
            q_power=s.Estimable(1.0),
            q_steps=self.q_steps(i, years[rows]),
            q_ages=(first, last),
            unit="weight" if in_weight else "numbers",
            age_range=None if seen.all() else (first, last),
        )

    def stock(self) -> tuple[s.Stock, s.MortalitySet]:
        fields, path, last = self.fields, ("stocks", 0), 2 * self.fields.fleets.size + 3
        january, spawning = self.weights("weight pointers", last), self.weights("weight pointers", last - 1)
        self.stated_whole(path, "catch", 0)
        self.stated_whole(("mortality_sets",), "M")
        r0_phase = PHASES["scale"] if fields.number("phase of scale") > 0 else -1
        stock = s.Stock(
            STOCK,
            (s.Regime(fields.years[0], SET, NO_GROWTH.name, SET, tuple(fields.years), r0_phase),),
            self.stated_by_age((*path, "weight"), fields[january], *january),
            self.stated_by_age((*path, "maturity"), fields["maturity"], "maturity"),
        )
        if fields.choice("fecundity flag", 0, 0, 1):  # maturity is then fecundity itself
            stock = replace(stock, spawning_weight=np.ones(self.ages.size))
        elif spawning != january:
            weight = self.stated_by_age((*path, "spawning_weight"), fields[spawning], *spawning)
            stock = replace(stock, spawning_weight=weight)
        for cell in np.argwhere(fields["M"] <= 0).tolist():
            raise fields.error(f"M is {fields['M'][tuple(cell)]:g}; it must be above zero.", "M", *cell)
        m = self.stated_by_age((*path, "m_table"), fields["M"], "M")
        if (m == m.flat[0]).all():
            return stock, s.MortalitySet(SET, s.Estimable(float(m.flat[0])))
        mean = float(m.mean())
        return replace(stock, m_table=m), s.MortalitySet(SET, s.Estimable(mean), table_mean=mean)

    def terms(self, sigma_factors: Floats) -> s.AsapTerms:
        fields = self.fields
        scale = self.parameter("scale", ("asap", "scale"))
        first_f = [self.parameter("first F", ("asap", "first_f", g), g) for g in range(fields.fleets.size)]
        changes = np.flatnonzero(np.diff(sigma_factors, prepend=1.0))
        estimated, emphasis = fields.number("phase of first numbers") > 0, self.emphasis("first numbers")
        about_guesses = estimated and emphasis > 0 and fields.choice("first numbers flag", 0, 1, 2) == 2
        self.stated_whole(("asap", "f_cap"), "cap on F")
        self.stated(("asap", "first_numbers"), "guess of first numbers")
        return s.AsapTerms(
            f_cap=fields.number("cap on F"),
            scale=scale.value,
            scale_is="r0" if fields.choice("scale flag", 0, 0, 1) else "b0",
            scale_sd=scale.cv if scale.phase > 0 and scale.prior else None,
            recruitment_emphasis=self.emphasis("recruit deviations"),
            sigma_r_factors=tuple(
                zip(self.years[changes].tolist(), sigma_factors[changes].tolist(), strict=True)
            ),
            likelihood_constants=fields.number("likelihood constants flag") == 1,
            first_f=tuple(first_f) if any(it.prior or it.phase <= 0 for it in first_f) else (),
            first_numbers=tuple(fields["guess of first numbers"].tolist())
            if about_guesses or not estimated
            else (),
            estimate_first_numbers=estimated,
            first_numbers_about="guesses" if about_guesses else "equilibrium",
            first_numbers_emphasis=emphasis,
            first_numbers_sd=float(_sd(fields.number("CV of first numbers"))),
        )

    def spec(self) -> s.CatchAtAgeSpec:
        fields, count = self.fields, self.ages.size
        support.check_model(fields)
        stock, mortality = self.stock()
        in_use = [i for i in range(fields.indices.size) if fields.choice("index use flag", i, 0, 1)]
        sigma = _sd(fields["recruitment CV"])
        sigma_r = float(np.sort(sigma)[sigma.size // 2])
        steepness = self.parameter("steepness", ("recruitment_sets",))
        spawning = fields.number("share of the year before spawning")
        if not 0 <= spawning <= 1:
            raise fields.error(f"{spawning:g} is not between 0 and 1.", "share of the year before spawning")
        first = fields.choice("ages of average F", 0, 1, count)
        self.stated_whole(("last_age",), "ages")
        return s.CatchAtAgeSpec(
            name=legible(fields.file.stem),
            first_year=fields.years[0],
            last_year=fields.years[-1],
            first_age=1,
            last_age=count,
            length_bins=np.zeros(0),
            spawning_month=1 + 12 * spawning,
            ageing_error=np.eye(count),
            use_ageing_error=False,
            curve="beverton_holt",
            stocks=(stock,),
            recruitment_sets=(s.RecruitmentSet(SET, steepness, s.Estimable(sigma_r)),),
            growth_sets=(NO_GROWTH,),
            mortality_sets=(mortality,),
            fisheries=tuple(self.fishery(g) for g in range(fields.fleets.size)),
            indices=tuple(self.index(number, i) for number, i in enumerate(in_use)),
            selectivity_blocks=tuple(self.blocks.values()),
            recruitment_density="normalised",
            start="free",
            compositions="multinomial",
            fbar_ages=(first, fields.choice("ages of average F", 1, first, count)),
            asap=self.terms(sigma / sigma_r),
        )

    def locate(self, path: FieldPath) -> tuple[Path, str | None]:
        for length in range(len(path), 0, -1):
            if path[:length] in self.origins:
                cell = [step for step in path[length:] if isinstance(step, int)]
                return self.fields.file, self.fields.place(*self.origins[path[:length]](*cell))
        return self.fields.file, None


def read_asap(path: StrPath) -> s.CatchAtAgeSpec:
    """The model that an ASAP3 input file states."""
    fields = Fields(Path(path))
    builder = _Builder(fields)
    spec = builder.spec()
    try:
        check_spec(spec, builder.locate, general=True)
    except InputError as error:
        raise fields.tokens.reconsider(error) from None
    return spec
