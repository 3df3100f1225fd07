"""From a validated model file to a catch-at-age specification."""

import re
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jjm.errors import InputWarning, suggest
from jjm.io.files import limits
from jjm.io.model_files.catch_at_age import schema
from jjm.io.model_files.catch_at_age.checks import FieldPath, check_spec
from jjm.io.model_files.catch_at_age.data import Data
from jjm.io.model_files.catch_at_age.read_selectivity import SelectivityReader, one_for_each
from jjm.io.model_files.catch_at_age.records import NO_GROWTH
from jjm.io.model_files.source import Key, ModelFile
from jjm.models.catch_at_age import spec as s

SET_KINDS = ("recruitment", "growth", "mortality")
_KIND_OF = {"fisheries": "fishery", "indices": "index"}
_ESTIMATED = s.Estimable(1.0, phase=1, prior=False)
_KEY_OF_FIELD: dict[str | int, Key] = {
    "m": ("M",),
    "change_ages": ("by_age", "from_age"),
    "change_values": ("by_age", "from_age"),
    "shares": ("selectivity_of",),
    "catch_cv": ("cv",),
    "se": ("cv",),
    "name": (),
    "age_range": ("ages",),
}


def _steps(walk: schema.Walk | None) -> s.Steps:
    return (
        s.Steps(tuple(walk.years), one_for_each(walk.sd, walk.years), walk.signed_phase)
        if walk
        else s.Steps()
    )


def _from_table(table: schema.MortalityTable) -> bool:
    return table.from_table or table.M is None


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
        self.selectivity = SelectivityReader(file, source)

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
                among = getattr(self.file, kind) or [NO_GROWTH.name]
                sets[kind] = self.choose(getattr(table, kind), among, sets[kind], f"{kind} set", (*key, kind))
            years = range(start, end) if table.curve_years is None else table.curve_years
            regimes.append(s.Regime(start, **sets, curve_years=tuple(years), r0_phase=table.r0.signed_phase))
        return tuple(regimes)

    def mortality(self, name: str, table: schema.MortalityTable, stocks: list[s.Stock]) -> s.MortalitySet:
        if table.M is None or table.from_table:
            mean = self.table_mean(name, stocks)
            if table.by_age or table.lorenzen:
                raise self.error("M from the table takes no 'by_age' or 'lorenzen'.", "mortality", name)
            return s.MortalitySet(
                name, table.M.estimable() if table.M else s.Estimable(mean), table_mean=mean
            )
        plain = s.MortalitySet(name, table.M.estimable())
        if table.lorenzen is None:
            if table.by_age is None:
                return plain
            ages, values = tuple(table.by_age.from_age), tuple(table.by_age.from_age.values())
            idle = not (table.M.estimate or table.by_age.estimate) and ages[:1] == (self.file.first_age,)
            if idle and table.M.value not in values:
                note = "M has no effect, as 'by_age' covers every age. Start that at the second age."
                self.caution(note, "mortality", name, "M")
            return replace(
                plain, change_ages=ages, change_values=values, change_phase=table.by_age.signed_phase
            )
        key = ("mortality", name, "lorenzen")
        if table.by_age or table.M.estimate:
            raise self.error("Lorenzen's curve needs a fixed M, and no 'by_age' beside it.", *key)
        users = [it for it in stocks if any(regime.mortality == name for regime in it.regimes)]
        weight, *rest = [it.weight for it in users or stocks[:1]]
        if any(each.ndim > 1 for each in (weight, *rest)):
            raise self.error("the weights change by year. Give M as a column of tables.biology.", *key)
        if any((other != weight).any() for other in rest):
            raise self.error("stocks of different weights share this set. Give each its own.", *key)
        if not ((weight > 1e-30) & (weight < 1e30)).all():
            raise self.error("Lorenzen's curve needs the stock's weight above zero at every age.", *key)
        shape = weight**table.lorenzen.exponent
        curve = table.M.value * (
            shape / (shape[-1] if table.lorenzen.scaled_to == "oldest" else shape.mean())
        )
        return replace(plain, change_ages=tuple(self.data.ages.tolist()), change_values=tuple(curve.tolist()))

    def table_mean(self, name: str, stocks: list[s.Stock]) -> float:
        """The mean M, over years and ages, of the stocks that use this set."""
        users = [it for it in stocks if any(regime.mortality == name for regime in it.regimes)] or stocks
        tables = [it.m_table for it in users if it.m_table is not None]
        if len(tables) < len(users):
            cause = f"M is missing: give mortality.{name}.M, or a column 'M' in tables.biology."
            raise self.error(cause, *self.source.stated(("mortality", name)))
        return float(np.mean([table.mean() for table in tables]))

    def recruitment(self, name: str, table: schema.RecruitmentTable) -> s.RecruitmentSet:
        if table.steepness is None and self.file.curve != "mean":
            raise self.error("the key 'steepness' is missing.", "recruitment", name)
        steepness = table.steepness.estimable() if table.steepness else s.Estimable(1.0)
        autocorrelation = table.autocorrelation.estimable() if table.autocorrelation else None
        return s.RecruitmentSet(name, steepness, table.sigma_r.estimable(), autocorrelation)

    def stock(self, number: int, name: str, table: schema.StockTable) -> s.Stock:
        regimes = self.regimes(name, table)
        tabled = any(_from_table(self.file.mortality[regime.mortality]) for regime in regimes)
        biology = self.data.biology(number, name, with_m=tabled)
        stock = s.Stock(name, regimes, **biology, m_steps=_steps(table.m_steps))
        if table.initial_f is None:
            return stock
        if self.file.start != "equilibrium":
            self.caution('this has no effect without `start = "equilibrium"`.', "stocks", name, "initial_f")
        return replace(stock, initial_f=table.initial_f.estimable())

    def asap(self) -> s.AsapTerms | None:
        table = self.file.asap
        if table is None:
            return None
        for name in table.first_f:
            self.choose(name, self.file.fisheries, None, "fishery", ("asap", "first_f", name))
        first_f = [
            table.first_f[name].estimable() if name in table.first_f else _ESTIMATED
            for name in self.file.fisheries
        ]
        lists: dict[str, Any] = {
            "sigma_r_factors": tuple(table.sigma_r_factors.items()),
            "first_f": tuple(first_f) if table.first_f else (),
            "first_numbers": tuple(table.first_numbers),
        }
        return s.AsapTerms(**dict(table) | lists)

    def settings(self) -> dict[str, Any]:
        """The top-level keys. Options that need the normalised density make it the default."""
        file = self.file
        settings = {key: getattr(file, key) for key in schema.SETTINGS}
        correlated = any(table.autocorrelation for table in file.recruitment.values())
        if "recruitment_density" not in file.model_fields_set and (
            correlated or file.bias_correction or file.asap
        ):
            settings["recruitment_density"] = "normalised"
        return settings

    def caution_unless_converted(self, note: str, *key: str | int) -> None:
        """`jjm convert` states the format, and keeps a control file's idle fields to write them back."""
        file = self.source.file_of(*key)
        if file is None or not re.search(r"^format *=", self.source.texts.get(file, ""), re.MULTILINE):
            self.caution(note, *key)

    def caution(self, note: str, *key: str | int) -> None:
        warnings.warn(str(self.error(note, *key)), InputWarning, stacklevel=3)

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
            "selectivity": self.selectivity.record(
                table, self.data.labels[key], key, self.data.seen(table)[-1].item()
            ),
            "emphasis": table.emphasis,
            "shares": self.shares(table.selectivity_of, key),
        }

    def fishery(self, number: int, name: str, stocks: list[s.Stock]) -> s.Fishery:
        path, key, table = ("fisheries", number), ("fisheries", name), self.file.fisheries[name]
        return s.Fishery(**self.data.catches(path, key, table), **self.fleet(path, key, table, stocks))

    def index(self, number: int, name: str, stocks: list[s.Stock]) -> s.Index:
        path, key, table = ("indices", number), ("indices", name), self.file.indices[name]
        own_coefficients = (
            not table.selectivity_of and table.selectivity and table.selectivity.form == "coefficients"
        )
        seen = self.data.seen(table)
        ages = (int(seen[0]), int(seen[-1]))
        if table.q_ages and table.q_ages.ends != ages and not own_coefficients:
            note = "this scales only an index's own coefficients. To limit the ages that it sees, use 'ages'."
            self.caution_unless_converted(note, *key, "q_ages")
        return s.Index(
            **self.data.observations(path, key, table),
            **self.fleet(path, key, table, stocks),
            month=table.month,
            q=table.q.estimable() if table.q else _ESTIMATED,
            q_power=table.q_power.estimable() if table.q_power else s.Estimable(1.0),
            q_steps=_steps(table.q_steps),
            q_ages=table.q_ages.ends if table.q_ages else ages,
            unit=table.unit,
            age_range=ages if table.ages else None,
        )

    def spec(self) -> s.CatchAtAgeSpec:
        file = self.file
        stocks = [self.stock(number, name, table) for number, (name, table) in enumerate(file.stocks.items())]
        for kind in SET_KINDS:
            used = {getattr(regime, kind) for stock in stocks for regime in stock.regimes}
            for name in getattr(file, kind):
                if name not in used:  # most likely a variant that misspelt the set it meant to change
                    self.caution(f"no stock uses this {kind} set. {suggest(name, used)}", kind, name)
        spec = s.CatchAtAgeSpec(
            **self.settings(),
            length_bins=self.data.length_bins,
            ageing_error=self.data.ageing_error(),
            stocks=tuple(stocks),
            recruitment_sets=tuple(self.recruitment(name, table) for name, table in file.recruitment.items()),
            growth_sets=tuple(
                s.GrowthSet(name, **{key: value.estimable() for key, value in table})
                for name, table in file.growth.items()
            )
            or (NO_GROWTH,),
            mortality_sets=tuple(
                self.mortality(name, table, stocks) for name, table in file.mortality.items()
            ),
            fisheries=tuple(self.fishery(number, name, stocks) for number, name in enumerate(file.fisheries)),
            indices=tuple(self.index(number, name, stocks) for number, name in enumerate(file.indices)),
            selectivity_blocks=tuple(self.selectivity.blocks),
            fbar_ages=file.fbar_ages.ends if file.fbar_ages else None,
            asap=self.asap(),
        )
        self.selectivity.warn_of_unused(spec.fleets)
        needs_growth = file.growth_curve_weights or any(len(it.lengths.years) for it in spec.fleets)
        if file.growth and not needs_growth and spec.growth_sets != (NO_GROWTH,) and not self.source.dropped:
            self.caution_unless_converted(
                "growth has no effect on the fit without length compositions.", "growth"
            )
        if file.tables.ageing_error and "use_ageing_error" not in file.model_fields_set:
            self.caution("this has no effect without `use_ageing_error = true`.", "tables", "ageing_error")
        if needs_growth and not file.growth:
            raise self.error("length compositions and growth-curve weights need a [growth.NAME] table.")
        return spec

    def locate(self, path: FieldPath) -> tuple[Any, str | None]:
        """Where a field of the specification was stated."""
        if found := self.data.locate(path):
            return found
        if path[0] == "selectivity_blocks":
            return self.source.locate(*self.selectivity.keys[int(path[1])])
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
    check_spec(spec, reader.locate, general=True)
    return spec
