"""The arrays of a catch-at-age specification, from a model file's tables."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jjm.errors import InputWarning
from jjm.io.files import limits
from jjm.io.model_files.catch_at_age import plus_group
from jjm.io.model_files.catch_at_age.checks import FieldPath
from jjm.io.model_files.catch_at_age.schema import CatchAtAgeFile, FisheryTable, FleetTable, IndexTable
from jjm.io.model_files.rows import arrange, read_long, refuse_strangers
from jjm.io.model_files.source import Key, ModelFile
from jjm.io.tables import Column, Table
from jjm.io.tables.columns import fold
from jjm.models.catch_at_age.spec import Compositions

_YEAR = Column("year", "year")
_AGE = Column("age", "integer")
_FLEET = Column("fleet", "name")
_CV = Column("cv", required=False, missing=True)
_SE = Column("se", required=False, missing=True)
_SAMPLE_SIZE = Column("sample_size", required=False, missing=True)
_M = Column("M", words=("M", "natural_mortality"), required=False, missing=True)


class Data:
    """Reads the tables once, hands out each fleet's part, and remembers the line of every value.

    `path` is where an array goes in the specification, and `key` is its fleet's place in the model file.
    """

    def __init__(self, file: CatchAtAgeFile, source: ModelFile) -> None:
        self.file, self.source = file, source
        self.years = np.arange(file.first_year, file.last_year + 1)
        self.ages = np.arange(file.first_age, file.last_age + 1)
        self.origins: dict[FieldPath, tuple[Table, np.ndarray, str]] = {}
        self.labels = self._labels()
        self.tables = self._read()
        self.length_bins = np.array(file.length_bins or [], float)
        if file.length_bins is None and "lengths" in self.tables:
            self.length_bins = np.unique(self.tables["lengths"]["length"])
        limits.check_size(
            len(self.length_bins), limits.LENGTH_BINS, "length bins", *source.locate("length_bins")
        )
        cells = len(self.labels) * len(self.years) * max(len(self.ages), len(self.length_bins))
        limits.check_size(cells, limits.MODEL_CELLS, "cells (fleets × years × classes)", source.path)

    def _labels(self) -> dict[Key, str]:
        """What each fleet is called in the tables."""
        labels: dict[Key, str] = {}
        for group in ("fisheries", "indices"):
            for name, fleet in getattr(self.file, group).items():
                label = fleet.label or name
                if fold(label) in map(fold, labels.values()):
                    cause = (
                        f"two fleets are called '{label}' in the tables. Give one of them another 'label'."
                    )
                    raise self.source.error(cause, group, name)
                labels[group, name] = label
        return labels

    def _read(self) -> dict[str, Table]:
        ignored = list(self.file.tables.ignore_fleets)
        for key, dropped in self.source.dropped.items():
            if key[0] in ("fisheries", "indices") and len(key) <= 2 and isinstance(dropped, dict):
                fleets = {key[1]: dropped} if len(key) == 2 else dropped
                ignored += [str(it.get("label", name)) for name, it in fleets.items() if isinstance(it, dict)]
        any_year = Column("year", "year", required=False)
        layouts = {  # the keys, the column that may run across, the value, and whose rows these can be
            "catch": ([_YEAR, _CV, _SE], _FLEET, "catch", "fishery"),
            "index": ([_YEAR, _CV, _SE], _FLEET, "index", "index"),
            "ages": ([_FLEET, _YEAR, _SAMPLE_SIZE], _AGE, "value", "fleet"),
            "lengths": ([_FLEET, _YEAR, _SAMPLE_SIZE], Column("length"), "value", "fleet"),
            "weights": ([_FLEET, any_year], _AGE, "weight", None),
        }
        tables = {}
        for name, (keys, across, value, noun) in layouts.items():
            if (file := getattr(self.file.tables, name)) is None:
                continue
            table = read_long(file, keys, across, value)
            if noun:
                group = {"fishery": "fisheries", "index": "indices"}.get(noun)
                labels = [label for key, label in self.labels.items() if group in (None, key[0])]
                refuse_strangers(table, labels, ignored, noun)
            tables[name] = table
        return tables

    def _rows(self, name: str, label: str, fleet: FleetTable | None = None) -> Table:
        """One fleet's rows of a table, within the model's years. An index may reach the year after."""
        ahead = isinstance(fleet, IndexTable) and (fleet.next_year or not self.file.tables.ignore_other_years)
        return self._within_years(self.tables[name].where("fleet", label), ahead=ahead)

    def _within_years(self, table: Table, *, ahead: bool = False) -> Table:
        if "year" not in table:
            return table
        inside = np.isin(table["year"], self.years) | (ahead & (table["year"] == self.years[-1] + 1))
        if not self.file.tables.ignore_other_years and not inside.all():
            row = int(inside.argmin())
            cause = f"{table['year'][row]} is outside the model's years, {self.years[0]} to {self.years[-1]}."
            raise table.error(f"{cause} To leave such rows out, set tables.ignore_other_years.", row, "year")
        return table.take(inside)

    def seen(self, fleet: FleetTable) -> np.ndarray:
        """The ages that a fleet sees. A range that runs past the last age ends with the plus group."""
        if not isinstance(fleet, IndexTable) or fleet.ages is None:
            return self.ages
        first, last = fleet.ages.ends
        if not self.ages[0] <= first <= min(last, self.ages[-1]):
            name = next(name for name, each in self.file.indices.items() if each is fleet)
            cause = (
                f"ages {first} to {last} are no range within the model's, {self.ages[0]} to {self.ages[-1]}."
            )
            raise self.source.error(cause, "indices", name, "ages")
        return self.ages[(self.ages >= first) & (self.ages <= last)]

    def _over_all_ages(self, values: np.ndarray, seen: np.ndarray, mode: Any = "constant") -> np.ndarray:
        return np.pad(values, ((0, 0), (seen[0] - self.ages[0], self.ages[-1] - seen[-1])), mode)

    def _pick(self, path: FieldPath, table: Table, rows: np.ndarray, column: str) -> np.ndarray:
        self.origins[path] = (table, rows, column)
        return table[column][rows]

    def _filled(self, path: FieldPath, table: Table, rows: np.ndarray, column: str, key: Key) -> np.ndarray:
        """A column that stands in for the last part of `key`, which the model file has left out."""
        if column not in table:
            cause = f"the key '{key[-1]}' is missing, and {table.file.name} has no column '{column}'."
            raise self.source.error(cause, *key[:-1])
        table.take(rows.ravel()).check(~np.isnan(table[column][rows.ravel()]), "a value is missing.", column)
        return self._pick(path, table, rows, column)

    def _error_column(self, table: Table, rows: np.ndarray, key: Key) -> str:
        """Whether a fleet's rows give an "se" or a "cv"."""
        given = [name for name in ("se", "cv") if name in table and not np.isnan(table[name][rows]).all()]
        if len(given) == 2:
            raise table.error(f"{self.labels[key]} has both 'se' and 'cv'. Give one.", int(rows[0]))
        return given[0] if given else "cv"

    def _note_override(self, table: Table, columns: tuple[str, ...], name: str, key: Key) -> None:
        """Warn of a key that hides a filled column of table `name`. A variant does that on purpose."""
        filled = [column for column in columns if column in table and not np.isnan(table[column]).all()]
        if filled and self.source.file_of(*key) == self.source.file_of("tables", name):
            note = self.source.error(f"this replaces the column '{filled[0]}' of {table.file.name}.", *key)
            warnings.warn(str(note), InputWarning, stacklevel=2)

    def catches(self, path: FieldPath, key: Key, fishery: FisheryTable) -> dict[str, Any]:
        table = self._rows("catch", self.labels[key])
        rows = arrange(table, {"year": self.years}, "catch", f"the catch of {self.labels[key]}")
        catch = self._pick((*path, "catch"), table, rows, "catch")
        if fishery.cv is not None:
            self._note_override(table, ("se", "cv"), "catch", (*key, "cv"))
            cv = np.full(len(rows), fishery.cv)
        elif self._error_column(table, rows, key) == "se":
            se = self._filled((*path, "catch_cv"), table, rows, "se", (*key, "cv"))
            table.take(rows).check(
                (catch > 0) | (fishery.zero_catch == 0), "a zero catch that is replaced needs a 'cv'.", "se"
            )
            cv = se / np.where(catch > 0, catch, 1.0)
        else:
            cv = self._filled((*path, "catch_cv"), table, rows, "cv", (*key, "cv"))
        return {"catch": np.where(catch == 0, fishery.zero_catch, catch), "catch_cv": cv}

    def observations(self, path: FieldPath, key: Key, index: IndexTable) -> dict[str, Any]:
        if "index" not in self.tables:
            raise self.source.error("the key 'index' is missing, and the model has indices.", "tables")
        if not len(self.tables["index"].where("fleet", self.labels[key])):
            cause = f"{self.tables['index'].file.name} has no rows for '{self.labels[key]}'."
            raise self.source.error(cause, *key)
        table = self._rows("index", self.labels[key], index).sorted_by("year")
        rows = np.flatnonzero(~np.isnan(table["index"]))
        values = self._pick((*path, "values"), table, rows, "index")
        if index.cv is not None or not len(rows):
            self._note_override(table.take(rows), ("se", "cv"), "index", (*key, "cv"))
            se = values * (index.cv or 0)
        elif self._error_column(table, rows, key) == "se":
            se = self._filled((*path, "se"), table, rows, "se", (*key, "cv"))
        else:
            se = values * self._filled((*path, "se"), table, rows, "cv", (*key, "cv"))
        return {"years": self._pick((*path, "years"), table, rows, "year"), "values": values, "se": se}

    def compositions(self, path: FieldPath, key: Key, fleet: FleetTable, by: str) -> Compositions:
        """`by` is "age" or "length"."""
        name, label, size_key = f"{by}s", self.labels[key], f"{by}_sample_size"
        classes, size = self.ages if by == "age" else self.length_bins, getattr(fleet, size_key)
        if name not in self.tables or not len(self.tables[name].where("fleet", label)):
            if size:
                raise self.source.error(f"tables.{name} has no rows for '{label}'.", *key, size_key)
            return Compositions(np.zeros(0, np.int64), np.zeros(0), np.zeros((0, len(classes))))
        table = self._rows(name, label, fleet)
        if by == "age":
            classes = self.seen(fleet)
            table = self._of_ages(table, fleet, label)
        years = np.unique(table["year"][~np.isnan(table["value"])])
        whole = table.take(np.isin(table["year"], years))
        table = whole.take(whole["age"] <= self.ages[-1]) if by == "age" else whole
        rows = arrange(table, {"year": years, by: classes}, "value", f"the {by} composition of {label}")
        if size is None and len(years):
            sizes = self._filled((*path, name, "sample_size"), table, rows, "sample_size", (*key, size_key))
            differs = rows[sizes != sizes[:, :1]]
            if differs.size:
                raise table.error("the sample size varies within this year.", int(differs[0]), "sample_size")
            sizes = sizes[:, 0]
        else:
            self._note_override(table, ("sample_size",), name, (*key, size_key))
            sizes = np.full(len(years), size or 0.0)
        values = table["value"][rows]
        if by == "age":
            values[:, -1] += np.where(
                values[:, -1] < 0, 0.0, plus_group.older_numbers(whole, years, self.ages[-1])
            )
            values, rows = self._over_all_ages(values, classes), self._over_all_ages(rows, classes, "edge")
        self.origins[*path, name, "values"] = (table, rows, "value")
        return Compositions(years, sizes * getattr(fleet, f"{by}_sample_factor"), values)

    def _of_ages(self, table: Table, fleet: FleetTable, label: str) -> Table:
        """The rows of an index's compositions that lie within its ages."""
        if not isinstance(fleet, IndexTable):
            return table
        seen = self.seen(fleet)
        if fleet.ages is None:
            given = table["age"][~np.isnan(table["value"])].astype(int)
            first, last = given.min(initial=seen[-1]), given.max(initial=seen[0])
            if given.size and (first > seen[0] or last < seen[-1]):
                absent = seen[0] if first > seen[0] else last + 1
                raise table.error(
                    f"the age composition of {label} has no value for age {absent}. "
                    f'If the index covers only some ages, give it `ages = "{first}:{last}"`.',
                    0,
                )
            return table
        inside = (table["age"] >= seen[0]) & ((table["age"] <= seen[-1]) | (seen[-1] == self.ages[-1]))
        if (lost := np.flatnonzero(~inside & (table["value"] > 0))).size:
            note = f"{label} covers ages {seen[0]} to {seen[-1]}, so its values for other ages are left out."
            warnings.warn(str(table.error(note, int(lost[0]))), InputWarning, stacklevel=2)
        return table.take(inside)

    def _age_samples(self, labels: list[str]) -> list[Table]:
        return [self.tables["ages"].where("fleet", label) for label in labels if "ages" in self.tables]

    def _by_age(
        self, path: FieldPath, whole: Table, column: str, of: str, seen: np.ndarray, samples: list[Table]
    ) -> np.ndarray:
        """[years or 1, A] from a table by age, or by year and age. Ages that are not seen get zero."""
        years = None
        if "year" in whole:
            years = np.union1d(self.years, whole["year"]).astype(int)
        unseen = np.isin(whole["age"], np.setdiff1d(self.ages, seen))
        table = whole.take((whole["age"] <= self.ages[-1]) & ~unseen)
        axes = {"age": seen} if years is None else {"year": years, "age": seen}
        rows = np.atleast_2d(arrange(table, axes, column, of))
        values = table[column][rows]
        if seen[-1] == self.ages[-1]:
            values[:, -1] = plus_group.averaged(whole, column, values[:, -1], years, seen[-1], samples)
        self.origins[path] = (table, self._over_all_ages(rows, seen, "edge"), column)
        return self._over_all_ages(values, seen)

    def _fisheries_of(self, stock: str | None) -> list[str]:
        """Their labels."""
        fisheries = self.file.fisheries.items()
        return [
            self.labels["fisheries", name]
            for name, it in fisheries
            if stock is None or it.stock in (None, stock)
        ]

    def weights(self, path: FieldPath, key: Key, fleet: FleetTable, of_stock: np.ndarray) -> np.ndarray:
        """[Y, A], and for an index perhaps the year after. Without their table, a fleet has its stock's."""
        shape = (len(self.years), len(self.ages))
        if isinstance(fleet, IndexTable) and fleet.unit == "numbers":
            if fleet.weights_of is not None:
                note = self.source.error("an index in numbers has no use for weights.", *key, "weights_of")
                warnings.warn(str(note), InputWarning, stacklevel=2)
            return np.ones(shape)
        if "weights" not in self.tables and fleet.weights_of is None:
            return np.broadcast_to(of_stock, shape) * np.isin(self.ages, self.seen(fleet))
        label = fleet.weights_of or self.labels[key]
        if "weights" not in self.tables or not len(self.tables["weights"].where("fleet", label)):
            cause = f"tables.weights has no rows for '{label}'. 'weights_of' can name another fleet's rows."
            raise self.source.error(cause, *key, *["weights_of"] * bool(fleet.weights_of))
        samples = self._age_samples([self.labels[key]])
        if not any((each["age"] > self.ages[-1]).any() for each in samples):
            samples = self._age_samples(self._fisheries_of(fleet.stock))
        at, table = (*path, "weight"), self._rows("weights", label, fleet)
        weights = self._by_age(at, table, "weight", f"the weight of {label}", self.seen(fleet), samples)
        if len(weights) > 1:
            return weights
        table, rows, column = self.origins[at]
        self.origins[at] = (table, np.broadcast_to(rows, shape), column)
        return np.broadcast_to(weights, shape).copy()

    @cached_property
    def _biology(self) -> Table:
        stock = Column("stock", "name", required=len(self.file.stocks) > 1)
        optional = [
            Column("year", "year", required=False),
            Column("spawning_weight", required=False, missing=True),
            _M,
        ]
        return self.file.tables.biology.read([stock, _AGE, Column("weight"), Column("maturity"), *optional])

    def biology(self, number: int, name: str, *, with_m: bool) -> dict[str, Any]:
        """A stock's fields from the table: each [A], or [Y, A] if it changes."""
        label, whole = self.file.stocks[name].label or name, self._biology
        table = whole.where("stock", label) if "stock" in whole else whole
        if not len(table):
            raise self.source.error(f"{whole.file.name} has no rows for '{label}'.", "stocks", name)
        if "year" in table and len(set(table["year"])) == 1:  # one year's biology stands for all
            table = replace(table, columns={k: v for k, v in table.columns.items() if k != "year"})
        table = self._within_years(table)
        columns = {
            "weight": "weight",
            "maturity": "maturity",
            "spawning_weight": "spawning_weight",
            "m_table": "M",
        }
        given = {key: column for key, column in columns.items() if column in table}
        given = {
            key: it
            for key, it in given.items()
            if key in ("weight", "maturity") or not np.isnan(table[it]).all()
        }
        if "m_table" in given and not with_m:
            note = "the model file's M is used instead. To use this, drop that M or add `from_table = true`."
            warnings.warn(str(table.error(note, column=given.pop("m_table"))), InputWarning, stacklevel=2)
        samples, fields = self._age_samples(self._fisheries_of(name)), {}
        for key, column in given.items():
            path = ("stocks", number, key)
            fields[key] = values = self._by_age(path, table, column, name, self.ages, samples)
            if (values == values[0]).all():
                origin, rows, _ = self.origins[path]
                fields[key], self.origins[path] = values[0], (origin, rows[0], column)
        return fields

    def ageing_error(self) -> np.ndarray:
        if self.file.tables.ageing_error is None:
            if self.file.use_ageing_error:
                raise self.source.error("this needs the table tables.ageing_error.", "use_ageing_error")
            return np.eye(len(self.ages))
        observed, true = Column("observed_age", "integer"), Column("true_age", "integer")
        table = read_long(self.file.tables.ageing_error, [observed], true, "probability")
        rows = arrange(table, {"observed_age": self.ages, "true_age": self.ages}, "probability", "the matrix")
        return self._pick(("ageing_error",), table, rows, "probability")

    def locate(self, path: FieldPath) -> tuple[Any, str] | None:
        """The file and line of a value that came from a table."""
        for length in range(len(path), 0, -1):
            if path[:length] in self.origins:
                table, rows, column = self.origins[path[:length]]
                row = np.ravel(rows[path[length:]])  # type: ignore[index]
                return table.file, table.place(int(row[0]) if row.size else None, column)
        return None
