"""The arrays of a catch-at-age specification, from a model file's tables."""

from typing import Any

import numpy as np

from jjm.io.files import limits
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
            "catch": ([_YEAR, _CV], _FLEET, "catch", "fishery"),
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

    def _rows(self, name: str, label: str) -> Table:
        """One fleet's rows of a table, within the model's years."""
        table = self.tables[name].where("fleet", label)
        if "year" not in table:
            return table
        inside = np.isin(table["year"], self.years)
        if not self.file.tables.ignore_other_years and not inside.all():
            row = int(inside.argmin())
            cause = f"{table['year'][row]} is outside the model's years, {self.years[0]} to {self.years[-1]}."
            raise table.error(f"{cause} To leave such rows out, set tables.ignore_other_years.", row, "year")
        return table.take(inside)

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

    def catches(self, path: FieldPath, key: Key, fishery: FisheryTable) -> dict[str, Any]:
        table = self._rows("catch", self.labels[key])
        rows = arrange(table, {"year": self.years}, "catch", f"the catch of {self.labels[key]}")
        catch = self._pick((*path, "catch"), table, rows, "catch")
        if fishery.cv is None:
            cv = self._filled((*path, "catch_cv"), table, rows, "cv", (*key, "cv"))
        else:
            cv = np.full(len(rows), fishery.cv)
        return {"catch": np.where(catch == 0, fishery.zero_catch, catch), "catch_cv": cv}

    def observations(self, path: FieldPath, key: Key, index: IndexTable) -> dict[str, Any]:
        if "index" not in self.tables:
            raise self.source.error("the key 'index' is missing, and the model has indices.", "tables")
        if not len(self.tables["index"].where("fleet", self.labels[key])):
            cause = f"{self.tables['index'].file.name} has no rows for '{self.labels[key]}'."
            raise self.source.error(cause, *key)
        table = self._rows("index", self.labels[key]).sorted_by("year")
        rows = np.flatnonzero(~np.isnan(table["index"]))
        values = self._pick((*path, "values"), table, rows, "index")
        given = [name for name in ("se", "cv") if name in table and not np.isnan(table[name][rows]).all()]
        if index.cv is not None or not len(rows):
            se = values * (index.cv or 0)
        elif len(given) == 2:
            raise table.error(f"{self.labels[key]} has both 'se' and 'cv'. Give one.", int(rows[0]))
        elif given == ["se"]:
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
        table = self._rows(name, label)
        years = np.unique(table["year"][~np.isnan(table["value"])])
        table = table.take(np.isin(table["year"], years))
        rows = arrange(table, {"year": years, by: classes}, "value", f"the {by} composition of {label}")
        if size is None and len(years):
            sizes = self._filled((*path, name, "sample_size"), table, rows, "sample_size", (*key, size_key))
            differs = rows[sizes != sizes[:, :1]]
            if differs.size:
                raise table.error("the sample size varies within this year.", int(differs[0]), "sample_size")
            sizes = sizes[:, 0]
        else:
            sizes = np.full(len(years), size or 0.0)
        values = self._pick((*path, name, "values"), table, rows, "value")
        return Compositions(years, sizes * getattr(fleet, f"{by}_sample_factor"), values)

    def weights(self, path: FieldPath, key: Key, fleet: FleetTable, of_stock: np.ndarray) -> np.ndarray:
        """[Y, A]. Without a table of weights, a fleet has its stock's."""
        if "weights" not in self.tables and fleet.weights_of is None:
            return np.tile(of_stock, (len(self.years), 1))
        label = fleet.weights_of or self.labels[key]
        if "weights" not in self.tables or not len(self.tables["weights"].where("fleet", label)):
            cause = f"tables.weights has no rows for '{label}'. 'weights_of' can name another fleet's rows."
            raise self.source.error(cause, *key, *["weights_of"] * bool(fleet.weights_of))
        table = self._rows("weights", label)
        axes = {"year": self.years, "age": self.ages} if "year" in table else {"age": self.ages}
        rows = arrange(table, axes, "weight", f"the weight of {label}")
        rows = np.broadcast_to(rows, (len(self.years), len(self.ages)))
        return self._pick((*path, "weight"), table, rows, "weight")

    def biology(self) -> list[dict[str, Any]]:
        """Each stock's weight and maturity at age."""
        stock_column = Column("stock", "name", required=len(self.file.stocks) > 1)
        whole = self.file.tables.biology.read([stock_column, _AGE, Column("weight"), Column("maturity")])
        stocks = []
        for number, (name, stock) in enumerate(self.file.stocks.items()):
            table = whole.where("stock", stock.label or name) if "stock" in whole else whole
            if not len(table):
                cause = f"{whole.file.name} has no rows for '{stock.label or name}'."
                raise self.source.error(cause, "stocks", name)
            rows = arrange(table, {"age": self.ages}, "weight", name)
            stocks.append(
                {key: self._pick(("stocks", number, key), table, rows, key) for key in ("weight", "maturity")}
            )
        return stocks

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
