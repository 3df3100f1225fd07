"""The selectivity records and blocks of a catch-at-age model file."""

import warnings

import numpy as np

from jjm.errors import InputWarning, suggest
from jjm.io.model_files.catch_at_age import schema
from jjm.io.model_files.catch_at_age.records import in_blocks, unused_selectivity
from jjm.io.model_files.source import Key, ModelFile
from jjm.models.catch_at_age import spec as s

_CHANGES = {"change_years", "phase", "estimate"}
_TIED = {*_CHANGES, "change_sd", "independent"}
_AT_AGE = {"start", "fixed_ages", "flat_after", "cv", "phase", "estimate"}
_KEYS_OF_FORM = {
    "coefficients": {"start", "flat_after", "curvature", "dome", *_TIED},
    "logistic": {"slope", "age_50", *_TIED},
    "double_logistic": {"p1", "p2", "p3", "flat_after", *_TIED},
    "at_age": {"independent", *_AT_AGE, *_CHANGES},
    "blocks": {"blocks", "independent"},
}
_KEYS_OF_BLOCK = {"at_age": _AT_AGE, "logistic": {"age_50", "width"}}
_START_AT_AGE = 0.5


def one_for_each(sd: float | list[float], years: list[int]) -> tuple[float, ...]:
    return tuple(sd) if isinstance(sd, list) else (sd,) * len(years)


class SelectivityReader:
    """Collects the named blocks, and those that fleets state for themselves, with the key of each."""

    def __init__(self, file: schema.CatchAtAgeFile, source: ModelFile) -> None:
        self.file, self.source, self.error = file, source, source.error
        self.ages = list(range(file.first_age, file.last_age + 1))
        self.blocks: list[s.SelectivityBlock] = []
        self.keys: list[Key] = []
        for name, table in file.selectivity_blocks.items():
            self._named_block(name, table, ("selectivity_blocks", name))

    def _refuse_idle_keys(
        self, table: schema.BlockTable | schema.SelectivityTable, of_form: set[str], key: Key
    ) -> None:
        """A variant that changes the form inherits the old form's keys, which then do no harm."""
        chosen_by = (*key, "blocks" if table.form == "blocks" else "form")
        stated = self.source.stated(chosen_by) == list(chosen_by)
        for name in sorted(table.model_fields_set - of_form - {"form"}):
            if not stated or self.source.file_of(*key, name) == self.source.file_of(*chosen_by):
                raise self.error(f"the form '{table.form}' has no use for this key.", *key, name)

    def _named_block(self, name: str, table: schema.BlockTable, key: Key) -> None:
        self._refuse_idle_keys(table, _KEYS_OF_BLOCK[table.form], key)
        if table.form == "at_age":
            values = self._at_age(table, key)
        elif table.age_50 is None or table.width is None:
            raise self.error("the form 'logistic' needs the parameters 'age_50' and 'width'.", *key)
        else:
            values = (table.age_50.estimable(), table.width.estimable())
        self.blocks.append(s.SelectivityBlock(name, table.form, values))
        self.keys.append(key)

    def _by_age(self, start: dict[int, float], key: Key) -> tuple[float, ...]:
        """Starting values at every age; each listed one holds from its age on."""
        ages = self.ages
        if ages[0] not in start or not set(start) <= set(ages):
            raise self.error(f"must begin at age {ages[0]} and end by age {ages[-1]}.", *key, "start")
        return tuple(start[max(listed for listed in start if listed <= age)] for age in ages)

    def _at_age(
        self, table: schema.BlockTable | schema.SelectivityTable, key: Key
    ) -> tuple[s.Estimable, ...]:
        last = self.ages[-1] if table.flat_after is None else table.flat_after
        if last not in self.ages:
            cause = f"selectivity must be flat after an age from {self.ages[0]} to {self.ages[-1]}."
            raise self.error(cause, *key, "flat_after")
        ages, cv = self.ages[: self.ages.index(last) + 1], table.cv or {}
        for name, listed in (("fixed_ages", table.fixed_ages), ("cv", cv)):
            if beyond := [age for age in listed if age not in ages]:
                cause = f"age {beyond[0]} has no value of its own; those run from {ages[0]} to {last}."
                raise self.error(cause, *key, name)
        usual = {age: 1.0 if age in table.fixed_ages or not table.estimate else _START_AT_AGE for age in ages}
        start = self._by_age(table.start or usual, key)
        return tuple(
            s.Estimable(value)
            if age in table.fixed_ages or not table.estimate
            else s.Estimable(value, cv.get(age, 1.0), table.phase, prior=age in cv)
            for age, value in zip(ages, start, strict=False)
        )

    def _own_blocks(self, table: schema.SelectivityTable, label: str, key: Key) -> s.Selectivity:
        values, years = self._at_age(table, key), [self.file.first_year, *table.change_years]
        if len(set(years)) < len(years):
            raise self.error("each change needs a year of its own, after the first.", *key, "change_years")
        names = {year: f"{label},{year}" for year in years}
        self.blocks += [s.SelectivityBlock(name, "at_age", values) for name in names.values()]
        self.keys += [key] * len(names)
        return in_blocks(names)

    def record(self, fleet: schema.FleetTable, label: str, home: Key, flat_after: int) -> s.Selectivity:
        """`flat_after` is the last age that the fleet sees."""
        table, key = fleet.selectivity, (*home, "selectivity")
        if table is None:
            if fleet.selectivity_of is None:
                raise self.error("a fleet needs a 'selectivity' table or 'selectivity_of'.", *home)
            return unused_selectivity(np.array(self.ages))
        self._refuse_idle_keys(table, _KEYS_OF_FORM[table.form], key)
        if table.form == "at_age":
            return self._own_blocks(table, label, key)
        if table.form == "blocks":
            if not table.blocks or min(table.blocks) != self.file.first_year:
                cause = (
                    f'the blocks must begin in the first year, as in {{ {self.file.first_year} = "NAME" }}.'
                )
                raise self.error(cause, *key)
            return in_blocks(table.blocks)
        if table.form == "coefficients":
            start = self._by_age({self.ages[0]: 1.0} if table.start is None else table.start, key)
        else:
            start = tuple(getattr(table, name) for name in schema.START_KEYS[table.form])
            if None in start:
                needed = " and ".join(f"'{name}'" for name in schema.START_KEYS[table.form])
                raise self.error(f"the form '{table.form}' needs the starting values {needed}.", *key)
        if table.change_years and table.change_sd is None and not table.independent:
            cause = "the key 'change_sd' is missing, which 'change_years' needs unless `independent = true`."
            raise self.error(cause, *key)
        if table.independent and table.change_sd is not None:
            self._caution("independent blocks have no use for this key.", *key, "change_sd")
        elif table.change_sd and "change_years" not in table.model_fields_set:
            self._caution("this has no effect without 'change_years'.", *key, "change_sd")
        flat_after = flat_after if table.flat_after is None else table.flat_after
        return s.Selectivity(
            table.form,
            start,
            table.signed_phase,
            None if table.form == "logistic" else flat_after,
            tuple(table.change_years),
            ()
            if table.change_sd is None or table.independent
            else one_for_each(table.change_sd, table.change_years),
            table.curvature if table.form == "coefficients" else 1.0,
            table.dome if table.form == "coefficients" else 1.0,
            independent=table.independent,
        )

    def _caution(self, note: str, *key: str | int) -> None:
        warnings.warn(str(self.error(note, *key)), InputWarning, stacklevel=3)

    def warn_of_unused(self, fleets: tuple[s.Fleet, ...]) -> None:
        used = {name for fleet in fleets if fleet.shares is None for name in fleet.selectivity.blocks}
        for block, key in zip(self.blocks, self.keys, strict=True):
            if block.name not in used:
                self._caution(f"no fleet uses this selectivity. {suggest(block.name, used)}".strip(), *key)
