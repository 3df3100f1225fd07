"""From a validated model file to a catch-at-age specification."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jjm.errors import InputWarning, suggest
from jjm.io.files import limits
from jjm.io.model_files.catch_at_age import schema
from jjm.io.model_files.catch_at_age.checks import FieldPath, check_spec
from jjm.io.model_files.catch_at_age.data import Data
from jjm.io.model_files.source import Key, ModelFile
from jjm.models.catch_at_age import spec as s

SET_KINDS = ("recruitment", "growth", "mortality")
_KIND_OF = {"fisheries": "fishery", "indices": "index"}
# Stands in where no length is ever computed, since a specification always has a growth set.
_NO_GROWTH = s.GrowthSet("none", *map(s.Estimable, (100.0, 0.2, 10.0, 0.1)))
_KEYS_OF_FORM = {
    "coefficients": {"start", "flat_after", "curvature", "dome"},
    "logistic": {"slope", "age_50"},
    "double_logistic": {"p1", "p2", "p3", "flat_after"},
}
_FORM_KEYS = set().union(*_KEYS_OF_FORM.values())
_KEY_OF_FIELD: dict[str | int, Key] = {
    "m": ("M",),
    "change_ages": ("by_age", "from_age"),
    "change_values": ("by_age", "from_age"),
    "shares": ("selectivity_of",),
    "catch_cv": ("cv",),
    "se": ("cv",),
    "name": (),
}


def unused_selectivity(ages: np.ndarray) -> s.Selectivity:
    """The record of a fleet that takes another's selectivity and states none of its own."""
    return s.Selectivity("coefficients", (1.0,) * len(ages), -1, int(ages[-1]))


def _estimable(parameter: schema.Parameter) -> s.Estimable:
    return s.Estimable(parameter.value, 1.0 if parameter.cv is None else parameter.cv, parameter.signed_phase)


def _each(sd: float | list[float], years: list[int]) -> tuple[float, ...]:
    return tuple(sd) if isinstance(sd, list) else (sd,) * len(years)


def _steps(walk: schema.Walk | None) -> s.Steps:
    return s.Steps(tuple(walk.years), _each(walk.sd, walk.years), walk.signed_phase) if walk else s.Steps()


class _Reader:
    def __init__(self, file: schema.CatchAtAgeFile, source: ModelFile) -> None:
        self.file, self.source, self.error = file, source, source.error
        if file.last_year <= file.first_year:
            raise self.error(f"must come after the first year, {file.first_year}.", "last_year")
        if file.last_age <= file.first_age:
            raise self.error(f"must be above the first age, {file.first_age}.", "last_age")
        limits.check_size(
            file.last_year - file.first_year + 1, limits.YEARS, "years", *source.locate("last_year")
        )
        self.data = Data(file, source)

    def choose(self, given: str | None, among: Any, usual: str | None, noun: str, key: Key) -> str:
        """A name from `among`: the given one, or else the usual one, or else the only one."""
        if given is not None:
            if given not in among:
                raise self.error(f"there is no {noun} '{given}'. {suggest(given, among)}".strip(), *key)
            return given
        if usual is not None and usual in among:
            return usual
        if len(among) != 1:
            raise self.error(f"the key '{key[-1]}' is missing. {suggest('', among)}", *key[:-1])
        return str(next(iter(among)))

    def regimes(self, name: str, stock: schema.StockTable) -> tuple[s.Regime, ...]:
        starts = [self.file.first_year, *stock.regimes]
        limits.check_size(len(starts), limits.REGIMES, "regimes", *self.source.locate("stocks", name))
        for year in starts[1:]:
            if not self.file.first_year < year <= self.file.last_year:
                cause = f"a later regime starts from {self.file.first_year + 1} to {self.file.last_year}."
                raise self.error(cause, "stocks", name, "regimes", str(year))
        sets, regimes = dict.fromkeys(SET_KINDS, name), []
        ends = [*starts[1:], self.file.last_year + 1]
        for start, end, table in zip(starts, ends, (stock, *stock.regimes.values()), strict=True):
            key: Key = ("stocks", name) if table is stock else ("stocks", name, "regimes", str(start))
            for kind in SET_KINDS:
                among = getattr(self.file, kind) or [_NO_GROWTH.name]
                sets[kind] = self.choose(getattr(table, kind), among, sets[kind], f"{kind} set", (*key, kind))
            years = range(start, end) if table.curve_years is None else table.curve_years
            regimes.append(s.Regime(start, **sets, curve_years=tuple(years), r0_phase=table.r0.signed_phase))
        return tuple(regimes)

    def mortality(self, name: str, table: schema.MortalityTable, stocks: list[s.Stock]) -> s.MortalitySet:
        plain = s.MortalitySet(name, _estimable(table.M))
        if table.lorenzen is None:
            if table.by_age is None:
                return plain
            ages, values = tuple(table.by_age.from_age), tuple(table.by_age.from_age.values())
            return replace(
                plain, change_ages=ages, change_values=values, change_phase=table.by_age.signed_phase
            )
        key = ("mortality", name, "lorenzen")
        if table.by_age or table.M.estimate:
            raise self.error("Lorenzen's curve needs a fixed M, and no 'by_age' beside it.", *key)
        users = [it for it in stocks if any(regime.mortality == name for regime in it.regimes)]
        weight, *rest = [it.weight for it in users or stocks[:1]]
        if any((other != weight).any() for other in rest):
            raise self.error("stocks of different weights share this set. Give each its own.", *key)
        if not ((weight > 1e-30) & (weight < 1e30)).all():
            raise self.error("Lorenzen's curve needs the stock's weight above zero at every age.", *key)
        shape = weight**table.lorenzen.exponent
        curve = table.M.value * (
            shape / (shape[-1] if table.lorenzen.scaled_to == "oldest" else shape.mean())
        )
        return replace(plain, change_ages=tuple(self.data.ages.tolist()), change_values=tuple(curve.tolist()))

    def coefficients(self, start: dict[int, float] | None, key: Key) -> tuple[float, ...]:
        """Starting values at every age; each listed one holds from its age on."""
        ages = self.data.ages.tolist()
        start = {ages[0]: 1.0} if start is None else start
        if ages[0] not in start or not set(start) <= set(ages):
            raise self.error(f"must begin at age {ages[0]} and end by age {ages[-1]}.", *key, "start")
        return tuple(start[max(listed for listed in start if listed <= age)] for age in ages)

    def selectivity(self, fleet: schema.FleetTable, home: Key) -> s.Selectivity:
        table, key = fleet.selectivity, (*home, "selectivity")
        if table is None:
            if fleet.selectivity_of is None:
                raise self.error("a fleet needs a 'selectivity' table or 'selectivity_of'.", *home)
            return unused_selectivity(self.data.ages)
        # A variant that changes the form inherits the old form's keys, which then do no harm.
        for name in table.model_fields_set & _FORM_KEYS - _KEYS_OF_FORM[table.form]:
            if "form" not in table.model_fields_set or self.source.file_of(*key, name) == self.source.file_of(
                *key, "form"
            ):
                raise self.error(f"the form '{table.form}' has no use for this key.", *key, name)
        if table.form == "coefficients":
            start = self.coefficients(table.start, key)
        else:
            start = tuple(getattr(table, name) for name in schema.START_KEYS[table.form])
            if None in start:
                needed = " and ".join(f"'{name}'" for name in schema.START_KEYS[table.form])
                raise self.error(f"the form '{table.form}' needs the starting values {needed}.", *key)
        if table.change_years and table.change_sd is None:
            raise self.error("the key 'change_sd' is missing, which 'change_years' needs.", *key)
        flat_after = self.file.last_age if table.flat_after is None else table.flat_after
        return s.Selectivity(
            table.form,
            start,
            table.signed_phase,
            None if table.form == "logistic" else flat_after,
            tuple(table.change_years),
            () if table.change_sd is None else _each(table.change_sd, table.change_years),
            *((table.curvature, table.dome) if table.form == "coefficients" else ()),
        )

    def shares(self, name: str | None, home: Key) -> Any:
        """A fleet by its name or, where a fishery and an index are namesakes, as `fisheries.NAME`."""
        if name is None:
            return None
        fleets = list(self.data.labels)
        found = [key for key in fleets if f"{key[0]}.{key[1]}" == name] or [
            key for key in fleets if key[1] == name
        ]
        if len(found) != 1:
            hint = (
                f"Write 'fisheries.{name}' or 'indices.{name}'."
                if found
                else suggest(name, [str(key[1]) for key in fleets])
            )
            raise self.error(f"'{name}' does not name one fleet. {hint}", *home, "selectivity_of")
        return None if found[0] == home else (_KIND_OF[str(found[0][0])], found[0][1])

    def fleet(
        self, path: FieldPath, key: Key, table: schema.FleetTable, stocks: list[s.Stock]
    ) -> dict[str, Any]:
        weights = {stock.name: stock.weight for stock in stocks}
        stock = self.choose(table.stock, weights, None, "stock", (*key, "stock"))
        return {
            "name": key[1],
            "stock": stock,
            "weight": self.data.weights(path, key, table, weights[stock]),
            "ages": self.data.compositions(path, key, table, "age"),
            "lengths": self.data.compositions(path, key, table, "length"),
            "selectivity": self.selectivity(table, key),
            "shares": self.shares(table.selectivity_of, key),
        }

    def fishery(self, number: int, name: str, stocks: list[s.Stock]) -> s.Fishery:
        path, key, table = ("fisheries", number), ("fisheries", name), self.file.fisheries[name]
        return s.Fishery(**self.data.catches(path, key, table), **self.fleet(path, key, table, stocks))

    def index(self, number: int, name: str, stocks: list[s.Stock]) -> s.Index:
        path, key, table = ("indices", number), ("indices", name), self.file.indices[name]
        ages = table.q_ages
        return s.Index(
            **self.data.observations(path, key, table),
            **self.fleet(path, key, table, stocks),
            month=table.month,
            q=_estimable(table.q),
            q_power=_estimable(table.q_power) if table.q_power else s.Estimable(1.0),
            q_steps=_steps(table.q_steps),
            q_ages=(ages.first, ages.last) if ages else (self.file.first_age, self.file.last_age),
        )

    def spec(self) -> s.CatchAtAgeSpec:
        file = self.file
        stocks = [
            s.Stock(name, self.regimes(name, table), **biology, m_steps=_steps(table.m_steps))
            for (name, table), biology in zip(file.stocks.items(), self.data.biology(), strict=True)
        ]
        for kind in SET_KINDS:
            used = {getattr(regime, kind) for stock in stocks for regime in stock.regimes}
            for name in getattr(file, kind):
                if name not in used:  # most likely a variant that misspelt the set it meant to change
                    note = self.error(f"no stock uses this {kind} set. {suggest(name, used)}", kind, name)
                    warnings.warn(str(note), InputWarning, stacklevel=2)
        spec = s.CatchAtAgeSpec(
            **{key: getattr(file, key) for key in schema.SETTINGS},
            length_bins=self.data.length_bins,
            ageing_error=self.data.ageing_error(),
            stocks=tuple(stocks),
            recruitment_sets=tuple(
                s.RecruitmentSet(name, _estimable(table.steepness), _estimable(table.sigma_r))
                for name, table in file.recruitment.items()
            ),
            growth_sets=tuple(
                s.GrowthSet(name, **{key: _estimable(value) for key, value in table})
                for name, table in file.growth.items()
            )
            or (_NO_GROWTH,),
            mortality_sets=tuple(
                self.mortality(name, table, stocks) for name, table in file.mortality.items()
            ),
            fisheries=tuple(self.fishery(number, name, stocks) for number, name in enumerate(file.fisheries)),
            indices=tuple(self.index(number, name, stocks) for number, name in enumerate(file.indices)),
        )
        if not file.growth and (
            file.growth_curve_weights or any(len(it.lengths.years) for it in spec.fleets)
        ):
            raise self.error("length compositions and growth-curve weights need a [growth.NAME] table.")
        return spec

    def locate(self, path: FieldPath) -> tuple[Any, str | None]:
        """Where a field of the specification was stated."""
        if found := self.data.locate(path):
            return found
        group, rest = str(path[0]).removesuffix("_sets"), list(path[1:])
        key: list[str | int] = [group]
        if rest and isinstance(named := getattr(self.file, group, None), dict) and named:
            key.append(list(named)[int(rest.pop(0))])
            if rest[:1] == ["regimes"] and len(rest) > 1:
                later = list(named[key[1]].regimes)
                key += ["regimes", str(later[int(rest[1]) - 1])] if rest[1] else []
                rest = rest[2:]
        key += [part for name in rest if isinstance(name, str) for part in _KEY_OF_FIELD.get(name, (name,))]
        return self.source.locate(*self.source.stated(key))


def read_spec(file: schema.CatchAtAgeFile, source: ModelFile) -> s.CatchAtAgeSpec:
    reader = _Reader(file, source)
    spec = reader.spec()
    check_spec(spec, reader.locate)
    return spec
